"""Random-effects meta-analysis of one proportion per study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit

from metalib.engines.arrays import Array
from metalib.engines.families import Binomial
from metalib.engines.likelihood import Fit, Likelihood, between_covariance
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.moments import moment_se, truncated_moments, typical_variance
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import Profile, profile_of_mean, profile_of_sd
from metalib.engines.structures import Unstructured
from metalib.errors import InputError
from metalib.models.shared import by_study, counts
from metalib.models.shared.covariates import Covariates, covariates_of
from metalib.models.shared.inference import (
    as_logit,
    as_rate,
    convergence_of,
    pooled_exactly,
    variance_estimate,
    wald,
)
from metalib.models.shared.options import check_level, choose
from metalib.models.shared.result import Estimate, Result
from metalib.tables import StudyTable, check, proportions_of

_ADVICE = "Check the counts of the most extreme studies, or use fewer covariates."


@dataclass(frozen=True)
class _Fitted:
    """A fit, with the likelihood that it maximises or (for DerSimonian-Laird) stands in for."""

    likelihood: Likelihood
    fit: Fit
    tau2_se: float
    variances: Array
    """The within-study variances behind I²."""

    def profile(self, contrast: Array | None) -> Profile:
        """The profile of a contrast of the coefficients, or of τ for None."""
        likelihood, fit = self.likelihood, self.fit
        if isinstance(likelihood, NormalLikelihood):
            restricted = likelihood.restricted and contrast is None
            # DerSimonian-Laird's fit has no parameters, and is the maximum of nothing.
            if restricted != likelihood.restricted or not fit.parameters.size:
                likelihood = replace(likelihood, restricted=restricted)
                fit = likelihood.fit()
        if contrast is None:
            return profile_of_sd(likelihood, fit)
        return profile_of_mean(likelihood, fit, contrast)

    def contrast(self, row: Array, level: float, interval: str) -> Estimate:
        se = math.sqrt(row @ self.fit.coefficient_covariance[0] @ row)
        found = wald(self.fit.coefficients[0] @ row, se, level)
        if interval == "wald" or se == 0:
            return found
        lower, upper = self.profile(row).limits(level)[0].tolist()
        return found._replace(lower=lower, upper=upper)

    def tau2(self, level: float, interval: str) -> Estimate:
        found = variance_estimate(self.fit.between[0, 0, 0], self.tau2_se, level)
        if interval == "wald":
            return found
        lower, upper = (self.profile(None).limits(level)[0] ** 2).tolist()
        return found._replace(lower=lower, upper=upper)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProportionsResult(Result):
    """The result of `fit_proportions`."""

    interval: str
    _covariates: Covariates
    _fitted: _Fitted | None = field(default=None)

    @property
    def modelled(self) -> bool:
        """False where the studies allow an exact interval only."""
        return self._fitted is not None

    def study_estimates(self) -> pd.DataFrame:
        """Each study's observed proportion with its exact interval, weight and shrunken estimate.

        The weight is the study's share of the information on the mean. The shrunken estimate is
        the empirical Bayes mean of its logit (Morris 1983, JASA 78:47), as a proportion.
        """
        frame = self._covariates.frame
        events, totals = _counts(frame)
        weights, logits = totals, np.full((3, len(frame)), np.nan)
        if self._fitted is not None:
            likelihood, fit = self._fitted.likelihood, self._fitted.fit
            weights = -likelihood.study_scores(fit)[1].ravel()
            logits = by_study.shrunken(likelihood, fit, self.level)[..., 0]
        columns = by_study.observed_rates(events, totals, self.level)
        columns["weight"] = weights / weights.sum()
        columns |= zip(by_study.SHRUNKEN, expit(logits), strict=True)
        return pd.DataFrame(columns, pd.Index(frame.study))

    def predict(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """The pooled proportion, with its SE and interval, at each row of covariate values."""
        fitted, covariates = self._require_model("predictions"), pd.DataFrame(covariates)
        rows = self._covariates.rows_for(covariates)
        rates = [_bounded_rate(fitted.contrast(row, self.level, self.interval)) for row in rows]
        return pd.DataFrame(rates, index=covariates.index)

    def at(self, covariates: Mapping[str, object]) -> Self:
        fitted, row = self._require_model("covariates"), self._covariates.row_at(covariates)
        mean = fitted.contrast(row, self.level, self.interval)
        return self._moved(covariates, _pooled(mean, self["tau2"], self._covariates, self.level))

    def _core(self) -> tuple[Likelihood, Fit, Sequence[str]] | None:
        fitted = self._fitted
        return (
            (fitted.likelihood, fitted.fit, list(self._covariates.frame.study)) if fitted else None
        )

    def profile(self, term: str, values: Array | list[float] | None = None) -> pd.Series:
        """Twice the drop in log-likelihood at values of "logit_mean" or "tau2".

        By default the values run a little beyond the interval.
        """
        is_mean = choose("term", term, ("logit_mean", "tau2")) == "logit_mean"
        profile = self._require_model("a profile likelihood").profile(
            self._covariates.average if is_mean else None
        )
        if values is None:
            lower, upper = profile.limits(1 - (1 - self.level) / 4)[0]
            values = np.linspace(lower, upper, 81) if is_mean else np.linspace(0, upper, 81) ** 2
        values = np.atleast_1d(np.asarray(values, dtype=float))
        if not is_mean and (values < 0).any():
            raise InputError("tau2 cannot be negative. Give values of 0 or more.")
        held = values if is_mean else np.sqrt(values)
        deviance = profile.deviance(held, np.zeros(len(values), dtype=int))
        return pd.Series(deviance, index=pd.Index(values, name=term), name="deviance")

    def _require_model(self, wanted: str) -> _Fitted:
        if self._fitted is None:
            raise InputError(f"These studies have an exact interval only, not {wanted}.")
        return self._fitted


def fit_proportions(
    table: pd.DataFrame,
    *,
    model: str = "binomial",
    method: str | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: str | None = None,
    measure: str | None = None,
    correction: float | None = None,
    correct: str | None = None,
    nodes: int | None = None,
) -> ProportionsResult:
    """Pool proportions whose logits vary normally between studies.

    Both models are from Hamza, van Houwelingen and Stijnen 2008 (J Clin Epidemiol 61:41,
    section 2); the prediction interval is from Higgins, Thompson and Spiegelhalter 2009
    (JRSS A 172:137).

    Args:
        table: columns `study`, `events` and `total`; any others are covariates.
        model: "binomial" (exact), or "normal" (the approximation on the logit scale).
        method: "ML"; for the normal model also "REML" (its default) or "DL".
        formula: covariates, such as "year + C(setting)".
        level: the confidence level.
        interval: "profile" (the default with ML) or "wald".
        measure: "sensitivity" or "specificity", to pool one side of an accuracy table.
        correction: what the normal model adds to each cell; 0.5 by default.
        correct: where it adds it: "zeros" (studies with a zero cell; the default) or "all".
        nodes: a fixed number of quadrature nodes, in place of as many as are needed.

    >>> import metalib
    >>> fit = fit_proportions(metalib.load("pet"), measure="specificity")
    >>> [round(value, 2) for value in fit["proportion"]]
    [0.91, 0.04, 0.79, 0.97]
    """
    model = choose("model", model, ("binomial", "normal"))
    methods = ("ML",) if model == "binomial" else ("REML", "ML", "DL")
    method = choose(f"The {model} model's method", method or methods[0], methods)
    default_interval = "profile" if method == "ML" else "wald"
    interval = choose("interval", interval or default_interval, ("profile", "wald"))
    check_level(level)
    counts.check_options(model, correction, correct, nodes)

    checked = _proportions_table(table, measure)
    covariates = covariates_of(checked, formula)
    events, totals = _counts(covariates.frame)
    if reason := counts.why_not_modelled(events, totals, measure or "proportion", model):
        return _exact_result(checked, reason, level, formula)

    labels, design = covariates.frame.study, covariates.for_outcomes(1)
    if model == "binomial":
        counts.check_maximum_exists(
            events, totals, covariates.matrix, labels, checked.source, measure or "proportion"
        )
        fitted = _fit_binomial(events, totals, design, nodes)
        notes = counts.fixed_nodes_note(nodes, fitted.fit.integration_error[0])
    else:
        logits, variances, notes = counts.logits_with_note(
            events[:, None], totals[:, None], labels, checked.source, correction, correct
        )
        fitted = _fit_normal(logits, variances, design, method)
    if not fitted.fit.converged[0] and not covariates.columns:
        return _exact_result(checked, counts.NOT_CONVERGED, level, formula)
    convergence = convergence_of(fitted.fit, checked.source, _ADVICE)
    estimates = _estimates(fitted, covariates, level, interval)
    return ProportionsResult(
        kind="proportions",
        model=model,
        method=method,
        scale="logit",
        level=level,
        studies=len(events),
        estimates=estimates,
        log_likelihood=math.nan if method == "DL" else float(fitted.fit.log_likelihood[0]),
        convergence=convergence,
        definitions=_definitions(model, method, interval),
        notes=(*checked.notes, *covariates.notes, *notes, *_cautions(estimates, interval)),
        interval=interval,
        _covariates=covariates,
        _fitted=fitted,
    )


def _proportions_table(table: pd.DataFrame, measure: str | None) -> StudyTable:
    if measure is None:
        return check(table, "proportions")
    measure = choose("measure", measure, ("sensitivity", "specificity"))
    sides = proportions_of(table)
    if measure not in sides:
        raise InputError(
            "measure needs the columns tp, fn, fp and tn. Leave it out for this table."
        )
    return check(sides[measure], "proportions")


def _counts(frame: pd.DataFrame) -> tuple[Array, Array]:
    return frame["events"].to_numpy(dtype=float), frame["total"].to_numpy(dtype=float)


def _fit_binomial(events: Array, totals: Array, design: Array, nodes: int | None) -> _Fitted:
    cells = np.column_stack([events, totals])[None, :, None]
    likelihood = MixedLikelihood(Binomial(), cells, design, Unstructured(1), nodes=nodes)
    fit = likelihood.fit()
    variances = counts.corrected_logits(events[:, None], totals[:, None])[1]
    se = math.sqrt(between_covariance(likelihood.structure, fit).item())
    return _Fitted(likelihood, fit, se, variances.T)


def _fit_normal(logits: Array, variances: Array, design: Array, method: str) -> _Fitted:
    likelihood = NormalLikelihood(
        logits[None], variances[None, ..., None], design, Unstructured(1), method == "REML"
    )
    if method == "DL":
        moments = truncated_moments(likelihood.estimates, likelihood.covariances, design[:, 0])
        fit = likelihood.fit_at(moments)
        se = moment_se(variances.T, design[:, 0], fit.between[:, 0, 0]).item()
    else:
        fit = likelihood.fit()
        se = math.sqrt(between_covariance(likelihood.structure, fit).item())
    return _Fitted(likelihood, fit, se, variances.T)


def _bounded_rate(logit: Estimate) -> Estimate:
    """Where a profile limit was not found, the proportion's interval runs to 0 or 1."""
    rate = as_rate(logit)
    return rate._replace(lower=float(np.fmax(rate.lower, 0)), upper=float(np.fmin(rate.upper, 1)))


def _pooled(
    mean: Estimate, tau2: Estimate, covariates: Covariates, level: float
) -> dict[str, Estimate]:
    studies, size = covariates.matrix.shape
    new_study = wald(
        mean.estimate, math.sqrt(tau2.estimate + mean.se**2), level, studies - size - 1
    )
    prediction = as_rate(new_study)._replace(se=math.nan)
    return {"logit_mean": mean, "proportion": _bounded_rate(mean), "prediction": prediction}


def _estimates(
    fitted: _Fitted, covariates: Covariates, level: float, interval: str
) -> dict[str, Estimate]:
    mean, tau2 = fitted.contrast(covariates.average, level, interval), fitted.tau2(level, interval)
    within = typical_variance(fitted.variances, covariates.matrix).item()
    i2 = Estimate(*(1 - within / (value + within) for value in tau2))
    estimates = _pooled(mean, tau2, covariates, level) | {
        "tau2": tau2,
        "i2": i2._replace(se=math.nan),
    }
    if covariates.columns:
        for name, row in zip(covariates.names, np.eye(len(covariates.names)), strict=True):
            estimates[f"coefficient[{name}]"] = fitted.contrast(row, level, interval)
    return estimates


def _exact_result(
    table: StudyTable, reason: str, level: float, formula: str | None
) -> ProportionsResult:
    """For tables in which the variation between studies cannot be estimated."""
    events, totals = _counts(table.frame)
    if covariates_of(table, formula).columns:
        raise InputError(
            f"{table.source}: {reason}. Leave out the formula, which has nothing to fit."
        )
    rate, note = pooled_exactly(events, totals, level), counts.exact_note(reason, totals)
    undefined = dict.fromkeys(("prediction", "tau2", "i2"), Estimate())
    return ProportionsResult(
        kind="proportions",
        model="common proportion",
        method="exact",
        scale="proportion",
        level=level,
        studies=len(events),
        estimates={"logit_mean": as_logit(rate), "proportion": rate, **undefined},
        definitions=("The interval is Clopper and Pearson's.",),
        notes=(*table.notes, note),
        simplified=(note,),
        interval="exact",
        _covariates=covariates_of(table, None),
    )


def _definitions(model: str, method: str, interval: str) -> tuple[str, ...]:
    intervals = "Intervals are Wald's; that of tau2 is taken on the log scale."
    if interval == "profile":
        which = {"ML": "", "DL": " (ML)", "REML": " (ML for the mean, REML for tau2)"}[method]
        intervals = f"Intervals are from the profile likelihood{which}."
    variances = " (0.5 added where a cell is zero)" if model == "binomial" else ""
    return (
        intervals,
        "proportion is that of the median study. prediction is the range for the true proportion "
        "in a new study, from a t distribution.",
        "i2 = tau2 / (tau2 + v), where v is Higgins and Thompson's typical variance of the "
        f"observed logits{variances}.",
    )


def _cautions(estimates: dict[str, Estimate], interval: str) -> list[str]:
    notes = []
    if estimates["tau2"].estimate == 0:
        notes.append(
            "τ² is estimated at its boundary, 0: the studies differ no more than chance allows. "
            "That does not show that they share one proportion"
            + ("; the profile interval gives τ² an upper limit." if interval == "wald" else ".")
        )
    if math.isnan(estimates["prediction"].lower):
        notes.append("There are too few studies for a prediction interval.")
    if interval == "profile":
        notes += [
            f"A profile limit of {term} could not be found, as the data barely bound it."
            + " The proportion's interval runs to the end of the scale there."
            * (term == "logit_mean")
            for term, found in estimates.items()
            if term not in ("proportion", "prediction", "i2")
            and math.isnan(found.lower + found.upper)
        ]
    return notes
