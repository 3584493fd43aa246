"""The multivariate random-effects model (MREM) of a test with several thresholds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from metalib.engines.arrays import Array, correlations
from metalib.engines.likelihood import Fit, Likelihood, shrunken_estimates
from metalib.engines.ordered import TwoMultinomials
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.engines.threshold_structures import FORMS, ThresholdStructure
from metalib.errors import FitError, InputError
from metalib.models.accuracy_counts import MEASURES
from metalib.models.delta import Delta
from metalib.models.inference import (
    as_rate,
    as_ratio,
    chi_squared_p,
    convergence_of,
    critical_value,
    variance_estimate,
    wald,
)
from metalib.models.options import check_level, choose, listed, rates_of, yes_or_no
from metalib.models.result import Estimate, Result
from metalib.models.roc_lines import area, area_estimate
from metalib.models.threshold_design import (
    MIN_STUDIES,
    Group,
    ThresholdDesign,
    covariate_rows,
    design_of,
)
from metalib.models.threshold_fallback import pool_each
from metalib.tables import check
from metalib.tables.cutoffs import Cutoffs, cutoffs_of

_ADVICE = "Try fewer thresholds, or analyse one of them as accuracy."
# On the logit scale, an interval this wide holds every rate from 0% to 100%.
_LARGEST_SE = 10


@dataclass(frozen=True, eq=False)
class _Fitted:
    design: ThresholdDesign
    likelihood: OrderedLikelihood
    fit: Fit
    level: float
    given: dict[str, object]

    @cached_property
    def delta(self) -> Delta:
        return Delta(self.fit)

    def means(self, group: Group | None) -> Array:
        """α, β and the thresholds at each of the Delta's points; for None, of all studies."""
        members = np.arange(len(self.likelihood.design)) if group is None else group.members
        # A group's own terms stay its own, whichever group the overall ones are set to.
        given = {
            k: v for k, v in self.given.items() if group is None or k != self.design.grouped_by
        }
        rows = covariate_rows(self.design, members, given)
        return self.delta.coefficients @ self.design.rows(group or self.design.groups[0], rows).T

    def wald(self, values: Array) -> Estimate:
        estimate, se = Delta.scalar(values)
        # A covariance beside a variance of 0 has no first-order error.
        return wald(estimate, se, self.level) if se > 1e-9 else Estimate(estimate)

    def variance(self, values: Array) -> Estimate:
        return variance_estimate(*Delta.scalar(values), self.level)

    def pooled(self) -> dict[str, Estimate]:
        terms = {}
        for group in dict.fromkeys([None, *(g for g in self.design.groups if g.name)]):
            alpha, beta = self.means(group).T[:2]
            suffix = f"[{group.name}]" if group else ""
            terms[f"alpha{suffix}"], terms[f"beta{suffix}"] = self.wald(alpha), self.wald(beta)
            terms[f"auc{suffix}"] = area_estimate(area(alpha, beta), self.level)
        for group, rows in zip(
            self.design.groups, self.likelihood.structure.threshold_rows, strict=True
        ):
            means = self.means(group)
            xi = means[:, rows]
            eta = means[:, :1] + means[:, 1:2] * xi
            for name, values, transform in (
                ("sensitivity", eta, as_rate),
                ("specificity", -xi, as_rate),
                ("dor", eta - xi, as_ratio),
                ("xi", xi, lambda found: found),
            ):
                for number, column in zip(group.thresholds, values.T, strict=True):
                    terms[group.term(name, number)] = transform(self.wald(column))
        for term, odds_ratio in self.unobserved():
            terms[term], terms[odds_ratio] = Estimate(terms[term].estimate), Estimate()
        return terms

    def unobserved(self) -> list[tuple[str, str]]:
        """The rates that are 0% or 100% in every study, each with its odds ratio's term."""
        cutoffs, found = self.design.cutoffs, []
        for group in self.design.groups:
            for number, (at, rate) in product(group.thresholds, enumerate(MEASURES)):
                positive = cutoffs.positives[group.members, at, number - 1]
                if 0 in (
                    np.nansum(positive),
                    np.nansum(cutoffs.totals[group.members, at] - positive),
                ):
                    found.append((group.term(rate, number), group.term("dor", number)))
        return found

    def spread(self) -> dict[str, Estimate]:
        structure = self.likelihood.structure
        between = structure.covariance(self.delta.parameters)
        terms = {"var_alpha": self.variance(between[:, 0, 0])}
        if structure.random_slope:
            terms["var_beta"] = self.variance(between[:, 1, 1])
        for group, rows in zip(self.design.groups, structure.threshold_rows, strict=True):
            block, ties = between[:, rows[:, None], rows], between[:, 0, rows]
            if structure.form == "compound":
                shared = block[:, 0, -1]
                terms[group.term("var_delta")] = self.variance(shared)
                if len(rows) > 1:
                    terms[group.term("var_residual")] = self.variance(block[:, 0, 0] - shared)
                if structure.correlated:
                    terms[group.term("cov_alpha_delta")] = self.wald(ties[:, 0])
                continue
            each = structure.form == "unstructured"
            for at, number in enumerate(group.thresholds if each else group.thresholds[:1]):
                index = (number,) * each
                terms[group.term("var_xi", *index)] = self.variance(block[:, at, at])
                if structure.correlated:
                    terms[group.term("cov_alpha_xi", *index)] = self.wald(ties[:, at])
            for (a, first), (b, second) in combinations(enumerate(group.thresholds), 2):
                if each or a == 0:
                    found = Delta.scalar(correlations(block)[:, a, b])
                    terms[group.term("corr_xi", first, second)] = Estimate(*found)
        return terms

    def coefficients(self) -> dict[str, Estimate]:
        plain = [
            f"coefficient[{p},Intercept]"
            for p, c in self.design.covariates.items()
            if not c.columns
        ]
        return {
            name: self.wald(values)
            for name, values in zip(self.design.names, self.delta.coefficients.T, strict=True)
            if name.startswith("coefficient[") and name not in plain
        }


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ThresholdsResult(Result):
    """The result of `fit_thresholds`."""

    thresholds: dict[str, tuple[int, ...]]
    """The numbers of the modelled thresholds by group; without groups the key is ""."""
    _cutoffs: Cutoffs
    _fitted: _Fitted | None

    @property
    def has_curve(self) -> bool:
        """False if the thresholds had to be pooled one at a time."""
        return self._fitted is not None

    @property
    def participants(self) -> tuple[int, int]:
        """With and without the disease."""
        diseased, healthy = self._cutoffs.totals.sum(0)
        return int(diseased), int(healthy)

    @property
    def parameters(self) -> int:
        """How many were estimated."""
        return self._model.fit.covariance.shape[-1]

    @property
    def cutoffs(self) -> dict[int, float]:
        """The cut-off behind each threshold number; empty for a wide table."""
        return dict(enumerate(self._cutoffs.values or (), 1))

    def at(self, covariates: Mapping[str, object]) -> Self:
        """The same fit, with its curve and pooled terms at these values of the covariates."""
        known = {name for part in self._model.design.covariates.values() for name in part.columns}
        if unknown := set(covariates) - known:
            raise InputError(f"{sorted(unknown)[0]!r} is not in a formula of this fit.")
        fitted = replace(self._model, given=dict(covariates))
        return self._moved(covariates, fitted.pooled(), _fitted=fitted)

    def curve(
        self, specificities: Array | list[float] | None = None, group: str | None = None
    ) -> pd.DataFrame:
        """The summary curve, with pointwise confidence and prediction bands for the sensitivity.

        The prediction band is for a new study's own curve, from a t distribution.
        """
        specificities = expit(np.linspace(8, -8, 161)) if specificities is None else specificities
        specificities = rates_of("specificities", specificities)
        groups = {found.name: found for found in self._model.design.groups}
        chosen = None if group is None else groups[choose("group", group, groups)]
        xi, means = -logit(specificities), self._model.means(chosen)
        eta, se = Delta.summary(means[:, :1] + means[:, 1:2] * xi)
        between = self._model.fit.between[0]
        df = self.studies - len(self._model.design.covariates["alpha"].names) - 1
        margin = critical_value(self.level) * se
        wider = critical_value(self.level, df) * np.sqrt(
            se**2 + between[0, 0] + between[1, 1] * xi**2
        )
        values = expit([eta, eta - margin, eta + margin, eta - wider, eta + wider]).T
        names = ["sensitivity", "lower", "upper", "prediction_lower", "prediction_upper"]
        return pd.DataFrame(values, pd.Index(specificities, name="specificity"), names)

    def study_curves(self) -> pd.DataFrame:
        """Each study's own `alpha`, `beta` and `auc`: its empirical Bayes line."""
        alpha, beta = shrunken_estimates(self._model.likelihood, self._model.fit)[0][0].T[:2]
        labels = pd.Index(self._cutoffs.studies.frame.study)
        return pd.DataFrame({"alpha": alpha, "beta": beta, "auc": area(alpha, beta)}, labels)

    def study_points(self) -> pd.DataFrame:
        """The observed sensitivity and specificity, by study and reported threshold."""
        cutoffs = self._cutoffs
        with np.errstate(invalid="ignore"):
            rates = cutoffs.positives / cutoffs.totals[..., None]
        levels = [cutoffs.studies.frame.study, range(1, rates.shape[-1] + 1)]
        index = pd.MultiIndex.from_product(levels, names=["study", "threshold"])
        columns = {"sensitivity": rates[:, 0].ravel(), "specificity": 1 - rates[:, 1].ravel()}
        return pd.DataFrame(columns, index).dropna(how="all")

    def likelihood_ratio_tests(self) -> pd.DataFrame:
        """Tests that the thresholds are unrelated to α (σαΔ = 0), and that the slope is not random.

        A variance of 0 is on the boundary, so the slope's p is from an equal mixture of χ²₀ and
        χ²₁ (Self and Liang 1987, JASA 82:605). NaN marks a test whose other fit failed.
        """
        likelihood, rows = self._model.likelihood, {}
        for name, option in (("cov_alpha_delta", "correlated"), ("random_slope", "random_slope")):
            own = likelihood.structure
            other = replace(own, **{option: not getattr(own, option)})  # type: ignore[arg-type]
            fit = likelihood.with_structure(other).fit()
            gain = (fit.log_likelihood[0] - self.log_likelihood) * np.sign(other.size - own.size)
            statistic, df = (
                max(2 * gain, 0) if fit.converged[0] else math.nan,
                abs(other.size - own.size),
            )
            p = chi_squared_p(statistic, df)
            if name == "random_slope":
                larger = fit if other.random_slope else self._model.fit
                statistic *= larger.between[0, 1, 1] > 0
                p = 1.0 if statistic == 0 else p / 2
            rows[name] = {"statistic": statistic, "df": df, "p": p}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("term")

    def _core(self) -> tuple[Likelihood, Fit, Sequence[str]] | None:
        fitted, labels = self._fitted, list(self._cutoffs.studies.frame.study)
        return (fitted.likelihood, fitted.fit, labels) if fitted else None

    @property
    def _model(self) -> _Fitted:
        if self._fitted is None:
            raise InputError(f"This result has no curve. {self.simplified[0]}")
        return self._fitted


def fit_thresholds(
    table: pd.DataFrame,
    *,
    thresholds: str | None = None,
    covariance: str = "compound",
    random_slope: bool = False,
    correlated: bool = True,
    formula: str | None = None,
    slope_formula: str | None = None,
    threshold_formula: str | None = None,
    groups: str | None = None,
    level: float = 0.95,
) -> ThresholdsResult:
    """Fit one ROC curve per study through all its thresholds, and pool the curves.

    In study i, logit sensitivity = αᵢ + β ξᵢⱼ, where ξᵢⱼ is logit(1 − specificity) at threshold j.
    This is the MREM of Hamza et al. 2009 (BMC Med Res Methodol 9:73, equations 5 to 11), by maximum
    likelihood on the multinomial counts.

    Args:
        table: `diseased_1..J` and `healthy_1..J`, or rows of `threshold`, `tp`, `fn`, `fp`, `tn`.
        thresholds: the cut-offs to use, as "10,20,30" or a list; for a wide table, their numbers.
        covariance: of a study's thresholds: "compound", "unstructured", "toeplitz" or
            "autoregressive".
        random_slope: whether β varies between studies, independently of the rest.
        correlated: False makes a study's thresholds unrelated to its intercept (σαΔ = 0).
        formula: covariates of the intercept α.
        slope_formula: covariates of the slope β.
        threshold_formula: covariates that shift all thresholds alike.
        groups: a column whose every value has a threshold model of its own, such as the test.
        level: the confidence level.

    >>> import metalib
    >>> fit = fit_thresholds(metalib.load("wells"))
    >>> round(fit["alpha"].estimate, 2), round(fit["beta"].estimate, 2)
    (2.13, 1.13)
    """
    form = choose("covariance", covariance, FORMS)
    random_slope, correlated = (
        yes_or_no("random_slope", random_slope),
        yes_or_no("correlated", correlated),
    )
    check_level(level)
    cutoffs = cutoffs_of(check(table, "thresholds"), thresholds, groups)
    formulas = {"alpha": formula, "beta": slope_formula, "xi": threshold_formula}
    # Pooling each threshold alone would not answer a question about covariates or groups.
    plain = not (groups or any(formulas.values()))
    if plain and len(cutoffs.totals) < MIN_STUDIES:
        return _one_at_a_time(cutoffs, level, f"A curve needs at least {MIN_STUDIES} studies")
    design = design_of(cutoffs, formulas, groups)
    try:
        return _fit_curve(design, form, random_slope, correlated, level)
    except FitError:
        if not plain:
            raise
        return _one_at_a_time(cutoffs, level, "These studies do not determine a summary curve")


def _one_at_a_time(cutoffs: Cutoffs, level: float, reason: str) -> ThresholdsResult:
    numbers, estimates, further = pool_each(cutoffs, level)
    simplified = (
        f"{reason}, so each threshold was pooled on its own. There is no area under the curve, and "
        "the thresholds' results need not be in order.",
        *further,
    )
    return ThresholdsResult(
        kind="thresholds",
        model="each threshold separately",
        method="ML",
        scale="logit",
        level=level,
        studies=len(cutoffs.totals),
        estimates=estimates,
        definitions=(
            "Threshold 1 is the strictest. Each is a bivariate binomial fit, or simpler.",
        ),
        notes=(*cutoffs.studies.notes, *simplified),
        simplified=simplified,
        thresholds={"": numbers},
        _cutoffs=cutoffs,
        _fitted=None,
    )


def _fit_curve(
    design: ThresholdDesign, form: str, random_slope: bool, correlated: bool, level: float
) -> ThresholdsResult:
    cutoffs, source = design.cutoffs, design.cutoffs.studies.source
    structure = ThresholdStructure(
        2 + sum(design.sizes), design.sizes, form, random_slope, correlated
    )
    likelihood = OrderedLikelihood(
        TwoMultinomials(), design.counts()[None], design.matrix(), structure
    )
    fit, simplified = likelihood.fit(), []
    plainest = replace(structure, form="compound", random_slope=False, correlated=False)
    if not fit.converged[0] and structure != plainest:
        structure, form, random_slope = plainest, "compound", False
        likelihood = likelihood.with_structure(plainest)
        fit = likelihood.fit()
        simplified.append(
            "The model did not converge, so a simpler one was fitted: compound symmetry, one "
            "slope, and thresholds unrelated to the intercept."
        )
    varying = [row for row in range(structure.dimension) if row != 1 or random_slope]
    convergence = convergence_of(fit, source, _ADVICE, varying)
    fitted = _Fitted(design, likelihood, fit, level, {})
    estimates = fitted.pooled() | fitted.spread() | fitted.coefficients()
    _check_order(design, estimates)
    if any(
        e.se > _LARGEST_SE for t, e in estimates.items() if t.startswith(("alpha", "beta", "xi"))
    ):
        raise FitError(f"{source}: the studies say almost nothing about the curve. {_ADVICE}")
    notes = [*cutoffs.studies.notes, *design.notes, *simplified, *_cautions(fitted, estimates)]
    return ThresholdsResult(
        kind="thresholds",
        model="MREM"
        + ("" if form == "compound" else f" ({form})")
        + " with a random slope" * random_slope,
        method="ML",
        scale="logit",
        level=level,
        studies=len(likelihood.design),
        estimates=estimates,
        log_likelihood=float(fit.log_likelihood[0]),
        convergence=convergence,
        definitions=(
            "The summary curve is logit sensitivity = alpha + beta xi, where xi is logit(1 − "
            "specificity); auc is the area under it. Threshold 1 is the strictest.",
            "Intervals are Wald intervals, on the logit scale for rates and areas and the log "
            "scale for odds ratios (dor) and variances.",
        ),
        notes=tuple(notes),
        simplified=tuple(simplified),
        thresholds={group.name: group.thresholds for group in design.groups},
        _cutoffs=cutoffs,
        _fitted=fitted,
    )


def _check_order(design: ThresholdDesign, estimates: dict[str, Estimate]) -> None:
    """Within a study the likelihood keeps thresholds in order, but not those that never meet."""
    for group in design.groups:
        means = [estimates[group.term("xi", number)].estimate for number in group.thresholds]
        if (wrong := np.flatnonzero(np.diff(means) <= 0)).size:
            first, second = group.thresholds[wrong[0] : wrong[0] + 2]
            raise FitError(
                f"{design.cutoffs.studies.source}: thresholds {first} and {second}, from the "
                "strictest, come out in the wrong order, because no study reports both. Leave one "
                "of them out with the option thresholds."
            )


def _cautions(fitted: _Fitted, estimates: dict[str, Estimate]) -> list[str]:
    notes = []
    if any(covariates.columns for covariates in fitted.design.covariates.values()):
        notes.append("Pooled values are for a study with average covariates.")
    if zero := [
        t for t, found in estimates.items() if t.startswith("var_") and found.estimate == 0
    ]:
        notes.append(f"Estimated at the boundary, 0: {listed(zero, 12)}.")
    for group in fitted.design.groups:
        variances = [
            estimates.get(t, Estimate()).estimate for t in ("var_alpha", group.term("var_delta"))
        ]
        tie = estimates.get(group.term("cov_alpha_delta"), Estimate()).estimate
        if all(variances) and math.isclose(tie**2, math.prod(variances)):
            where = f" in {group.name}" if group.name else ""
            notes.append(
                f"The correlation of intercept and thresholds{where} is estimated at its boundary, "
                f"{'1' if tie > 0 else '−1'}, as is common with few studies."
            )
    if unobserved := [term for term, _ in fitted.unobserved()]:
        notes.append(
            f"Every study observed 0% or 100% for {listed(unobserved)}, so the model only "
            "extrapolates there, and gives no interval. The slope and area rest on the other "
            "thresholds; if only one is left, do not report them."
        )
    if (error := fitted.fit.integration_error[0]) > 2e-3:
        notes.append(
            f"The integral is approximate: its last refinement moved an estimate or the "
            f"log-likelihood by {error:.1g}, and the estimates by under 5% of a standard error."
        )
    if estimates["auc"].estimate < 0.5:
        notes.append(
            "The area is below one half. Check that category 1 is the one most suggestive of "
            "disease, and that the two groups are not swapped."
        )
    return notes
