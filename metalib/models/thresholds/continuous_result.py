"""The result of the continuous model: accuracy at any cut-off, the ROC curve, the best cut-off."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import expit, log_expit, logit

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import joined
from metalib.engines.arrays import Array, correlations
from metalib.engines.likelihood import shrunken_estimates
from metalib.models.accuracy.counts import MEASURES
from metalib.models.accuracy.model import AccuracyResult, fit_accuracy
from metalib.models.accuracy.roc_lines import area
from metalib.models.shared.delta import Delta
from metalib.models.shared.fitted import FittedModel, Outcomes
from metalib.models.shared.inference import as_rate, as_ratio, critical_value
from metalib.models.shared.options import rates_of
from metalib.models.shared.result import Estimate
from metalib.models.thresholds.result import ThresholdsResult

Transform = Literal["log", "identity"]
GROUPS = ("diseased", "healthy")
# With unequal scales the densities also cross far out in a tail, even for a useless test.
_LEAST_GAIN = 0.005
_LIMITS = ["lower", "upper", "prediction_lower", "prediction_upper"]


@dataclass(frozen=True)
class MarkerAxis:
    """The engine's scale, (x(cut-off) − centre) / unit. A negative unit means that low is ill."""

    transform: Transform
    centre: float
    unit: float

    def of(self, cutoffs: ArrayLike) -> Array:
        values = np.atleast_1d(np.asarray(cutoffs, dtype=float))
        if self.transform == "log" and (values <= 0).any():
            raise InputError("This model is on the log scale. Give cut-offs above 0.")
        return ((np.log(values) if self.transform == "log" else values) - self.centre) / self.unit

    def marker(self, standard: Array) -> Array:
        values = self.centre + self.unit * standard
        return np.exp(values) if self.transform == "log" else values


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMarker(FittedModel):
    """A fit and its terms, with the pooled ones at a design `row` of the covariates."""

    axis: MarkerAxis
    row: Array
    cutoffs: tuple[float, ...]
    weight: float

    @property
    def aic(self) -> float:
        return 2 * (self.fit.covariance.shape[-1] - float(self.fit.log_likelihood[0]))

    @property
    def varying(self) -> range:
        """Which of the two locations and two log scales are random."""
        return range(self.likelihood.structure.factor(self.fit.parameters).shape[-1])

    @cached_property
    def means(self) -> Array:
        """The locations and log scales (points, 4) at each of the Delta's points."""
        return self.delta.coefficients @ block_diag(self.row, self.row, 1, 1).T

    def bands(self, logits: Callable[[Array], Array], outcomes: Outcomes = None) -> Array:
        """A rate's estimate, SE and four limits (6, ...), given its logits as a function of means.

        The variance between studies of such a logit is by the delta method.
        """
        values, step = logits(self.means), 1e-5 * np.eye(4)
        slopes = (logits(self.means[0] + step) - logits(self.means[0] - step)) / 2e-5
        between = (slopes * (self.fit.between[0] @ slopes)).sum(0)
        (se, margin), centre = self.margin(values, outcomes), values[0]
        variance = self.new_study_variance(between, Delta.summary(values)[1] ** 2, outcomes)
        wider = critical_value(self.level, self.spare(outcomes) - 1) * np.sqrt(variance)
        rate, *limits = expit(centre + np.array([0 * margin, -margin, margin, -wider, wider]))
        return np.array([rate, rate * (1 - rate) * se, *limits])

    def rates(self, cutoffs: ArrayLike) -> dict[str, Array]:
        x = self.axis.of(cutoffs)
        return {
            measure: self.bands(partial(_correct_logits, x=x, group=group), [group])
            for group, measure in enumerate(MEASURES)
        }

    def best_cutoff(self, weight: float) -> Estimate:
        """Undefined if no cut-off beats calling everybody positive, or everybody negative."""
        locations, scales = self.means[:, :2], np.exp(self.means[:, 2:])
        grid = (locations[0] + scales[0] * np.linspace(-12, 12, 961)[:, None]).ravel()
        rates = expit([_correct_logits(self.means[:1], grid, group)[0] for group in (0, 1)])
        index = [weight, 1 - weight] @ rates
        if index.max() < max(weight, 1 - weight) + _LEAST_GAIN:
            return Estimate()
        # At the maximum the weighted densities are equal, which Newton's method solves exactly.
        x = np.full((len(locations), 1), grid[index.argmax()])
        for _ in range(8):
            t = (locations - x) / scales
            log_ratio = (log_expit(t) + log_expit(-t) - np.log(scales)) @ [1, -1] + logit(weight)
            x -= (log_ratio / ((np.tanh(t / 2) / scales) @ [1, -1]))[:, None]
        standard, values = self.estimate(x[:, 0]), self.axis.marker(x[:, 0])
        with np.errstate(over="ignore"):
            limits = np.sort(self.axis.marker(np.array(standard[2:]))).tolist()
        return Estimate(float(values[0]), self.estimate(values).se, *limits)

    def pooled(self) -> dict[str, Estimate]:
        alpha, beta = _line(self.means)
        best = self.best_cutoff(self.weight)
        terms = {"auc": as_rate(self.estimate(logit(area(alpha, beta)))), "best_cutoff": best}
        rates = self.rates([best.estimate, *self.cutoffs])
        for prefix in ("", "prediction_"):
            for at, name in enumerate(["best", *map(cutoff_name, self.cutoffs)]):
                for measure in MEASURES:
                    rate, se, *limits = rates[measure][:, at].tolist()
                    parts = (np.nan, *limits[2:]) if prefix else (se, *limits[:2])
                    terms[f"{prefix}{measure}_at[{name}]"] = Estimate(rate, *parts)
        terms |= {"alpha": self.estimate(alpha), "beta": self.estimate(beta)}
        centre, unit = self.axis.centre, self.axis.unit
        for g, group in enumerate(GROUPS):
            terms[f"location[{group}]"] = self.estimate(centre + unit * self.means[:, g], [g])
        for g, group in enumerate(GROUPS):
            log_scale = np.log(abs(unit)) + self.means[:, g + 2]
            terms[f"scale[{group}]"] = as_ratio(self.estimate(log_scale, [g]))
        shift = centre * np.tile(self.covariates.restrictions()[None].sum(1), 2)
        coefficients = shift + unit * self.delta.coefficients[:, :-2]
        for at, term in enumerate(self.covariates.terms(GROUPS).values()):
            terms[term] = self.estimate(coefficients[:, at], [at // len(self.row)])
        return terms

    def spread(self) -> dict[str, Estimate]:
        between = self.likelihood.structure.covariance(self.delta.parameters)
        names = [f"var_{part}[{group}]" for part in ("location", "log_scale") for group in GROUPS]
        units = [self.axis.unit**2] * 2 + [1, 1]
        terms = {names[j]: self.variance(units[j] * between[:, j, j]) for j in self.varying}
        return terms | {"corr_location": Estimate(*Delta.scalar(correlations(between)[:, 0, 1]))}

    def restrictions(self) -> dict[str | None, Array]:
        return {
            term: block_diag(kept, kept, 1, 1)
            for term, kept in self.covariates.restrictions().items()
        }


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ContinuousResult(ThresholdsResult):
    """The result of `fit_thresholds` under the continuous model.

    >>> import metalib
    >>> fit = metalib.fit_thresholds(metalib.load("feno_all_cutoffs"), random_scale=False)
    >>> fit.rates([25, 50]).estimate.round(2).tolist()
    [0.69, 0.34, 0.78, 0.97]
    >>> round(fit.best_cutoff(weight=0.5).estimate, 1)
    26.1
    """

    aic: dict[Transform, float]
    """Akaike's criterion on each scale that was tried and converged."""
    _fitted: FittedMarker  # type: ignore[assignment]

    @property
    def transform(self) -> Transform:
        return self._fitted.axis.transform

    @property
    def random_scale(self) -> bool:
        """Whether the scales vary between studies in the model that was fitted."""
        return len(self._fitted.varying) == 4

    def _for_part(self, part: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        settled = {"transform": self.transform, "random_scale": self.random_scale}
        return part, {"model": "continuous", "cutoffs": self.chosen_cutoffs, **settled}

    @property
    def high(self) -> bool:
        """Whether high values mean disease."""
        return self._cutoffs.high

    @property
    def weight(self) -> float:
        """The weight on sensitivity behind the term `best_cutoff`."""
        return self._fitted.weight

    @property
    def chosen_cutoffs(self) -> tuple[float, ...]:
        """The cut-offs that have terms: those asked for, or else the commonest."""
        return self._fitted.cutoffs

    @property
    def reporting(self) -> pd.Series:
        """How many studies report each cut-off, from the lowest."""
        counts = (~np.isnan(self._cutoffs.positives[:, 0])).sum(0)
        cutoffs = pd.Index(self._cutoffs.values, name="cutoff")
        return pd.Series(counts, cutoffs, name="studies").sort_index()

    def rates(self, cutoffs: ArrayLike) -> pd.DataFrame:
        """Sensitivity and specificity at any cut-offs, with confidence and prediction limits.

        `extrapolated` marks a cut-off outside the range that the studies report.
        """
        index = pd.Index(np.atleast_1d(cutoffs), name="cutoff")
        frames = {
            measure: pd.DataFrame(values.T, index, ["estimate", "se", *_LIMITS])
            for measure, values in self._fitted.rates(index).items()
        }
        rates = pd.concat(frames, names=["measure"])
        return rates.assign(extrapolated=np.tile(self._is_outside(index.to_numpy()), 2))

    def best_cutoff(self, weight: float = 0.5) -> Estimate:
        """The cut-off that maximises weight × sensitivity + (1 − weight) × specificity."""
        return self._fitted.best_cutoff(checked_weight(weight))

    def quantiles(self, shares: ArrayLike) -> pd.DataFrame:
        """The marker's quantiles in each group of the typical study."""
        model, shares = self._fitted, rates_of("shares", shares)
        spread = np.sign(model.axis.unit) * logit(shares)[:, None] * np.exp(model.means[0, 2:])
        return pd.DataFrame(model.axis.marker(model.means[0, :2] + spread), shares, list(GROUPS))

    def densities(self, values: ArrayLike) -> pd.DataFrame:
        """Each group's density at values of the marker; on the log scale, that of its logarithm."""
        axis, means = self._fitted.axis, self._fitted.means[0]
        scales = np.exp(means[2:])
        t = (means[:2] - axis.of(values)[:, None]) / scales
        densities = expit(t) * expit(-t) / (scales * abs(axis.unit))
        return pd.DataFrame(densities, np.atleast_1d(values), list(GROUPS))

    def pooled_alone(self) -> dict[float, AccuracyResult]:
        """The accuracy fit at each of the `chosen_cutoffs` that some study reports."""
        numbers = {cutoff: number for number, cutoff in self.cutoffs.items()}
        options: dict[str, Any] = {"level": self.level, "interval": self.interval}
        options["rows"] = "clustered" if self.rows > self.studies else "independent"
        return {
            cutoff: fit_accuracy(self._cutoffs.at(numbers[cutoff]), rho_interval="wald", **options)
            for cutoff in self.chosen_cutoffs
            if cutoff in numbers
        }

    def curve(
        self, specificities: Array | list[float] | None = None, group: str | None = None
    ) -> pd.DataFrame:
        """The summary curve, with pointwise confidence and prediction bands for the sensitivity."""
        if group is not None:
            raise InputError("The continuous model has no groups. Use a formula, and `at`.")
        specificities = expit(np.linspace(8, -8, 161)) if specificities is None else specificities
        index = pd.Index(rates_of("specificities", specificities), name="specificity")
        basis = np.stack([np.ones(len(index)), -logit(index.to_numpy())])
        values = self._fitted.bands(lambda means: np.column_stack(_line(means)) @ basis)
        return pd.DataFrame(np.delete(values, 1, 0).T, index, ["sensitivity", *_LIMITS])

    def study_curves(self) -> pd.DataFrame:
        """Each study's own `alpha`, `beta` and `auc`, from its empirical Bayes distributions."""
        alpha, beta = _line(shrunken_estimates(self._fitted.likelihood, self._fitted.fit)[0][0])
        labels = pd.Index(self._cutoffs.studies.frame.study)
        return pd.DataFrame({"alpha": alpha, "beta": beta, "auc": area(alpha, beta)}, labels)

    def summary_points(self) -> pd.DataFrame:
        """The pooled sensitivity and specificity, by group (always "") and chosen cut-off."""
        points = self.rates(self.chosen_cutoffs).estimate.unstack("measure")
        return pd.concat({"": points}, names=["group", "threshold"])

    def at(self, covariates: Mapping[str, object]) -> Self:
        """The same fit, with its curve and pooled terms at these values of the covariates."""
        fitted = replace(self._fitted, row=self._fitted.covariates.row_at(covariates))
        return self._moved(covariates, fitted.pooled(), _fitted=fitted).with_cautions()

    def likelihood_ratio_tests(self) -> pd.DataFrame:
        raise InputError("These tests are the MREM's. Compare continuous models by their `aic`.")

    def with_cautions(self) -> Self:
        """The result with fresh notes on those of its pooled terms that need care."""
        texts, best = [], self["best_cutoff"].estimate
        named = {cutoff_name(c): c for c in self.chosen_cutoffs} | {f"the best, {best:.3g}": best}
        if outside := [name for name, cutoff in named.items() if self._is_outside(cutoff)]:
            lowest, highest = map(cutoff_name, self.reporting.index[[0, -1]])
            texts.append(
                f"The studies report cut-offs from {lowest} to {highest}. Results outside that "
                f"range ({joined(outside)}) are extrapolated, and rest on the logistic shape alone."
            )
        if np.isnan(best):
            texts.append(
                "There is no best cut-off: with this weight on sensitivity, none does clearly "
                "better than giving everybody the same result."
            )
        if self["auc"].estimate < 0.5:
            texts.append("The area is below one half. Check that the two groups are not swapped.")
        kept = [n for n in self.notes if not (isinstance(n, Note) and "of_pooled" in n.values)]
        return replace(self, notes=(*kept, *(Note("caution", t, of_pooled=True) for t in texts)))

    def _is_outside(self, cutoffs: Array | float) -> Array:
        lowest, highest = self.reporting.index[[0, -1]]
        return np.less(cutoffs, lowest) | np.greater(cutoffs, highest)

    def _pooled(self, model: FittedMarker) -> dict[str, Estimate]:  # type: ignore[override]
        return model.pooled()

    def _headline(self) -> list[str]:
        return ["auc", "best_cutoff", *(f"{measure}_at[best]" for measure in MEASURES)]


def cutoff_name(cutoff: float) -> str:
    """A cut-off as it stands in a term, such as 25 in `sensitivity_at[25]`."""
    return f"{cutoff:z.12g}"


def checked_weight(weight: float) -> float:
    if not (isinstance(weight, Real) and 0 < weight < 1):
        raise InputError(
            f"weight cannot be {weight!r}. Give the weight on sensitivity as a fraction between 0 "
            "and 1, such as 0.5 for Youden's index."
        )
    return float(weight)


def _correct_logits(means: Array, x: Array, group: int) -> Array:
    """Logit sensitivity (group 0) or specificity (group 1), for each row of means and each x."""
    return (1 - 2 * group) * (means[:, [group]] - x) / np.exp(means[:, [group + 2]])


def _line(means: Array) -> tuple[Array, Array]:
    """The intercept and slope of the ROC curve, which is straight on the logit scale."""
    return (means[:, 0] - means[:, 1]) / np.exp(means[:, 2]), np.exp(means[:, 3] - means[:, 2])
