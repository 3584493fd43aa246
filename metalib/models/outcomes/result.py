"""The result of pooling outcomes, whichever model gave it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.engines.arrays import Array, diagonals, outer
from metalib.engines.likelihood import Fit
from metalib.engines.moments import cochran_q, typical_variance
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Homogeneous, Unconstrained
from metalib.models.bayes.posterior import Posterior
from metalib.models.outcomes.multilevel import MultilevelModel
from metalib.models.shared import by_study
from metalib.models.shared.inference import (
    as_correlation,
    as_ratio,
    chi_squared_p,
    critical_value,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.result import Estimate
from metalib.models.shared.within_study import WithinStudy, without_gaps

_MOST_OUTCOMES_FOR_EVERY_START = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OutcomesResult(JointResult):
    """The result of `fit_outcomes`."""

    ratios: Mapping[str, str]
    """The outcomes that are known to be log ratios, each with its measure, as "odds ratio"."""
    correlations: tuple[str, ...] = ()
    """The outcomes that are correlations, on Fisher's z scale."""
    tau2_interval: str = "wald"
    arms_model: str = "normal"
    """The value of the option `model` that was fitted in the end."""
    _within: WithinStudy
    _weights: Array | None
    _offered: tuple[str, ...]
    _settled: Mapping[str, str]
    _se: str
    _correlation: float | None

    @property
    def is_common_effect(self) -> bool:
        """Whether the model has no variation between studies."""
        return not self._model.likelihood.structure.size

    def terms_of(self, outcome: str) -> tuple[str, str]:
        """The terms of an outcome's pooled value and prediction, on the scale that is reported."""
        if outcome in self.ratios:
            return f"ratio[{outcome}]", f"prediction_ratio[{outcome}]"
        if outcome in self.correlations:
            return f"correlation[{outcome}]", f"prediction_correlation[{outcome}]"
        return f"mean[{outcome}]", f"prediction[{outcome}]"

    def with_wald_tau2(self) -> "OutcomesResult":
        """The same fit with the default limits of τ², and so with none of I²."""
        if self.tau2_interval == "wald" or self.multilevel:
            return self
        estimates = dict(self.estimates)
        for at, name in enumerate(self.outcomes):
            if estimates.pop(f"i2[{name}]", None):
                estimates[f"tau2[{name}]"] = self._model.tau2(at)
        origin = self._origin_with(tau2_interval=None)
        return replace(self, estimates=estimates, tau2_interval="wald", _origin=origin)

    def reported(self, outcome: str) -> pd.DataFrame:
        """The `estimate` and `se` of each study that reports an outcome."""
        at = self._model.index(outcome)
        columns = {"estimate": self._observed[:, at], "se": self._within.errors[:, at]}
        return pd.DataFrame(columns, pd.Index(self._within.labels, name="study")).dropna()

    def heterogeneity(self) -> pd.DataFrame:
        """By outcome: Cochran's `q` with its `df` and `p`, and `i2`, after any covariates.

        I² is τ² / (τ² + v), where v is the typical within-study variance (Higgins and Thompson
        2002, Stat Med 21:1539), or (Q − df) / Q if no τ² was fitted. With three levels it counts
        both variances. Where rows share a study, Q has no p value. The exact model with random
        effects has no Q, which rests on the approximation that it avoids.

        >>> import metalib
        >>> fit = metalib.fit_outcomes(metalib.load("periodontal"))
        >>> fit.heterogeneity().loc["depth"].round(2).tolist()
        [12.82, 4.0, 0.01, 0.72]
        """
        table, model = {}, self._model
        for at, name in enumerate(self.outcomes):
            design = model.covariates.matrix[self._within.reported[:, at]]
            estimates, errors = self.reported(name).to_numpy().T[:, None]
            q, i2, df = 0.0, math.nan, len(design) - design.shape[1]
            if df:
                q = cochran_q(estimates, errors**2, design).item()
                if self._weights is not None:
                    # Mantel-Haenszel's Q is taken about its own estimate, as in RevMan.
                    q = (((estimates - model.means[at]) / errors) ** 2).sum()
                i2 = 1 - df / max(q, df)
                if model.between[at, at] or not math.isnan(self[f"tau2[{name}]"].estimate):
                    tau2 = model.between[at, at]
                    i2 = tau2 / (tau2 + typical_variance(errors**2, design).item())
                    q = q if self.family == "normal" else math.nan
            p = chi_squared_p(q, df) if self.rows == self.studies else math.nan
            table[name] = {"q": q, "df": df, "p": p, "i2": i2}
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("outcome")

    def study_estimates(self) -> pd.DataFrame:
        """By outcome and study: the estimate and the shrunken estimate with limits, and the weight.

        A study has a shrunken estimate even of an outcome that it does not report. Its weight is
        its share of the information on that outcome's mean, or its Mantel-Haenszel weight.
        """
        model, estimates, critical = self._model, self._observed, critical_value(self.level)
        if isinstance(model, MultilevelModel):
            weights, means, variances = (
                part.T for part in model.likelihood.row_estimates(model.fit)
            )
            shrunken = means + critical * np.sqrt(variances) * np.array([0, -1, 1])[:, None, None]
        else:
            weights = -diagonals(model.likelihood.study_scores(model.fit)[1][0])
            # In the exact model, a large τ² can leave a study's log-likelihood slightly convex.
            weights = np.maximum(weights, 0) if self._weights is None else self._weights[:, None]
            shrunken = by_study.shrunken(model.likelihood, model.fit, self.level)
        margin = critical * self._within.errors
        columns = {"estimate": estimates, "lower": estimates - margin, "upper": estimates + margin}
        columns |= zip(by_study.SHRUNKEN, shrunken, strict=True)
        columns["weight"] = weights / weights.sum(0)
        return by_study.stacked(columns, "outcome", self.outcomes, self._within.labels)

    def influence(self) -> pd.Series:
        if not isinstance(model := self._model, MultilevelModel):
            return super().influence()
        # A study is left out whole, and is named by its first row.
        shifts = np.abs(model.sandwich.shifts[0] / model.fit.coefficient_se).max(-1)
        labels = model.covariates.frame.study.groupby(model.covariates.clusters).first()
        return pd.Series(shifts, pd.Index(labels), name="influence")

    def degrees_of_freedom(self, outcome: str) -> float:
        """Those of the t distribution behind a pooled value's interval; infinite for Wald's."""
        model = replace(self._model, interval=self.interval)
        at = model.index(outcome)
        return model.degrees_of_freedom(model.nearby[0][:, at], [at])

    def predict_outcome(
        self, outcome: str, given: Mapping[str, float], se: Mapping[str, float] | None = None
    ) -> Estimate:
        """A new study's true effect on `outcome`, from its results on surrogates.

        This is the conditional normal distribution (Daniels and Hughes 1997, Stat Med 16:1965),
        widened by the delta method for the uncertainty in the fit. `se` holds the standard errors
        of the given results, taken as independent; without it they count as exact.
        """
        errors = dict.fromkeys(given, 0.0) | dict(se or {})
        if not given or outcome in given or len(errors) > len(given):
            raise InputError("Give values of other outcomes, and standard errors of only those.")
        values, spread = np.array([list(given.values()), list(errors.values())], dtype=float)
        if not (np.isfinite(values + spread) & (spread >= 0)).all():
            raise InputError("The given values must be numbers, and their errors 0 or more.")
        model = self._model
        target, others = model.index(outcome), [model.index(name) for name in given]
        if isinstance(model.likelihood.structure, Unconstrained | Homogeneous) or not all(
            model.informs_rho(*pair) for pair in combinations([target, *others], 2)
        ):
            raise InputError("This fit has no valid between-study covariance of these outcomes.")
        return model.conditional(target, others, values, spread**2)

    def correlation_sensitivity(
        self, values: Sequence[float] | Array | None = None
    ) -> pd.DataFrame:
        """The pooled values and their SEs under other values of the unknown correlations.

        If none is unknown, each value replaces them all. Impossible values are left out. With three
        levels, the correlation is that between the sampling errors of a study's rows.
        """
        models = self._models_assuming(values)
        rows = [
            (name, value, *(model.mean(at) if model.fit.converged[0] else Estimate()))
            for at, name in enumerate(self.outcomes)
            for value, model in models.items()
        ]
        columns = ["outcome", "correlation", *Estimate._fields]
        return pd.DataFrame(rows, columns=columns).set_index(["outcome", "correlation"])

    def _models_assuming(self, values: Sequence[float] | Array | None) -> dict[float, JointModel]:
        model = self._model
        if isinstance(model, MultilevelModel):
            lowest = -1 / (np.bincount(model.covariates.clusters).max() - 1)
            values = np.arange(0, 10, 2) / 10 if values is None else values
            others = {r: replace(model.likelihood, correlation=r) for r in values if lowest < r < 1}
            return {
                r: replace(model, likelihood=each, fit=each.fit()) for r, each in others.items()
            }
        within, tried = self._within.trials(values)
        # The fit at hand need not be repeated, and a lone outcome has no correlations to vary.
        assumed = (self._correlation or 0.0) if self._within.unknown.any() else math.nan
        models = dict.fromkeys(tried.tolist(), model)
        if len(self.outcomes) > 1 and (new := [value for value in models if value != assumed]):
            assert isinstance(model.likelihood, NormalLikelihood)
            likelihood = replace(
                model.likelihood.take(np.zeros(len(new), dtype=int)),
                covariances=np.stack([within.covariances(value) for value in new]),
            )
            fit = with_errors_from(self._se, _fit_near(model, likelihood))
            for value, at in zip(new, np.arange(len(new))[:, None], strict=True):
                models[value] = replace(model, likelihood=likelihood.take(at), fit=fit.take(at))
        return models

    @property
    def _observed(self) -> Array:
        assert self._within.estimates is not None
        return self._within.estimates

    @property
    def _intervals(self) -> tuple[str, ...]:
        return self._offered

    def _for_part(self, part: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        settled: dict[str, Any] = dict(self._settled)
        if len(self.outcomes) > 1:
            part, settled["correlation"] = (
                without_gaps(part, self.outcomes, self._correlation),
                None,
            )
        return part, {name: value for name, value in settled.items() if name in self.options}

    def _within_study(self) -> tuple[WithinStudy, float | None]:
        return self._within, self._correlation if len(self.outcomes) > 1 else None

    def _pooled(self, model: JointModel | Posterior) -> dict[str, Estimate]:
        assert isinstance(model, JointModel)
        return pooled_terms(model, tuple(self.ratios), self.correlations) | model.coefficients()

    def _headline(self) -> list[str]:
        return [self.terms_of(name)[0] for name in self.outcomes]


def pooled_terms(
    model: JointModel, ratios: Sequence[str], correlations: Sequence[str]
) -> dict[str, Estimate]:
    """The means and predictions, those of `ratios` and `correlations` as such, and efficiencies."""
    terms = {f"mean[{name}]": model.mean(at) for at, name in enumerate(model.names)}
    if not isinstance(model.likelihood.structure, Homogeneous):
        terms |= {f"prediction[{name}]": model.new_study(at) for at, name in enumerate(model.names)}
    scales = (("ratio", ratios, as_ratio), ("correlation", correlations, as_correlation))
    for scale, names, transform in scales:
        for given, shown in (("mean", scale), ("prediction", f"prediction_{scale}")):
            terms |= {
                f"{shown}[{name}]": transform(terms[f"{given}[{name}]"])
                for name in names
                if f"{given}[{name}]" in terms
            }
    efficiencies = zip(model.names, _efficiencies(model), strict=True)
    return terms | {f"efficiency[{name}]": Estimate(value) for name, value in efficiencies}


def _fit_near(model: JointModel, likelihood: NormalLikelihood) -> Fit:
    """The fit of like data sets. With many outcomes, two starts do where the model had a dozen."""
    structure, between = likelihood.structure, model.fit.between
    is_plain = model.fit.parameters.size and not isinstance(structure, Unconstrained)
    if len(model.names) <= _MOST_OUTCOMES_FOR_EVERY_START or not is_plain:
        return model.estimator(likelihood)
    typical = outer(likelihood.spreads()[0]) * np.eye(len(model.names))
    return likelihood.fit(structure.parameters_near(np.stack([between + typical / 100, typical])))


def _efficiencies(model: JointModel) -> list[float]:
    if len(model.names) == 1:
        return [1.0]
    likelihood, identity = model.likelihood, np.eye(len(model.names))
    assert isinstance(likelihood, NormalLikelihood)
    alone = replace(likelihood, covariances=likelihood.covariances * identity)
    fits = likelihood.fit_at(model.fit.between), alone.fit_at(model.fit.between * identity)
    jointly, singly = (diagonals(model.of_means(fit.covariance[0])) for fit in fits)
    return (jointly / singly).tolist()
