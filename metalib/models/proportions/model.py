"""Random-effects meta-analysis of one proportion per study."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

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
from metalib.models.shared.delta import Delta
from metalib.models.shared.fitted import FittedModel
from metalib.models.shared.inference import (
    as_logit,
    as_rate,
    convergence_of,
    critical_value,
    interval_definition,
    variance_estimate,
    with_errors_from,
)
from metalib.models.shared.options import Correct, Rows, check_level, choose, choose_or_first
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate, Result
from metalib.notes import Note
from metalib.tables import StudyTable, check, proportions_of

_Interval = Literal["profile", "wald", "small_sample"]
_INTERVALS: tuple[_Interval, ...] = ("profile", "wald", "small_sample")
_ADVICE = "Check the counts of the most extreme studies, or use fewer covariates."


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fitted(FittedModel):
    """A fit, with the likelihood that it maximises or (for DerSimonian-Laird) stands in for."""

    method: str
    row: Array
    tau2_se: float
    variances: Array
    """The within-study variances behind I²."""
    _limits: dict[bytes, list[float]] = field(default_factory=dict)
    """The profile limits found so far, which copies with another interval share."""

    @property
    def profiled(self) -> bool:
        """A small-sample interval takes in the profile one, if that is the method's default."""
        return self.interval == "profile" or (self.interval, self.method) == ("small_sample", "ML")

    def profile(self, contrast: Array | None) -> Profile:
        """The profile of a contrast of the coefficients, or of τ for None."""
        likelihood, fit = self.likelihood, self.fit
        if isinstance(likelihood, NormalLikelihood):
            restricted = likelihood.restricted if contrast is None else 0
            # DerSimonian-Laird's fit has no parameters, and is the maximum of nothing.
            if restricted != likelihood.restricted or not fit.parameters.size:
                likelihood = replace(likelihood, restricted=restricted)
                fit = likelihood.fit()
        if contrast is None:
            return profile_of_sd(likelihood, fit)
        return profile_of_mean(likelihood, fit, contrast)

    def contrast(self, row: Array) -> Estimate:
        found = self.estimate(values := self.delta.coefficients @ row)
        if not self.profiled or found.se == 0:
            return found
        if (key := row.tobytes()) not in self._limits:
            inflation = Delta.scalar(values)[1] ** 2 / (
                row @ self.fit.coefficient_covariance[0] @ row
            )
            profile = self.profile(row)
            if self.uses_jackknife:
                # One refit usually shows that the profile interval is inside, and spares a search.
                deviance = profile.deviance(np.array(found[2:]), np.zeros(2, dtype=int))
                if (deviance >= inflation * critical_value(self.level) ** 2).all():
                    return found
            self._limits[key] = profile.limits(self.level, inflation)[0].tolist()
        lower, upper = self._limits[key]
        if self.uses_jackknife:
            lower, upper = np.minimum(lower, found.lower), np.maximum(upper, found.upper)
        return found._replace(lower=float(lower), upper=float(upper))

    def pooled(self) -> dict[str, Estimate]:
        mean = self.contrast(self.row)
        new_study = self.prediction(self.delta.coefficients @ self.row, self.fit.between.item())
        return {
            "logit_mean": mean,
            "proportion": _bounded_rate(mean),
            "prediction": as_rate(new_study),
        }

    def spread(self) -> dict[str, Estimate]:
        inflation = self.covariates.inflation
        se = self.tau2_se * math.sqrt(inflation)
        tau2 = variance_estimate(self.fit.between.item(), se, self.level)
        if self.profiled:
            lower, upper = (self.profile(None).limits(self.level, inflation)[0] ** 2).tolist()
            tau2 = tau2._replace(lower=lower, upper=upper)
        within = typical_variance(self.variances, self.covariates.matrix).item()
        i2 = Estimate(*(1 - within / (value + within) for value in tau2))
        return {"tau2": tau2, "i2": i2._replace(se=math.nan)}

    def coefficients(self) -> dict[str, Estimate]:
        terms = self.covariates.terms([""]).values()
        return dict(zip(terms, map(self.contrast, np.eye(len(terms))), strict=True))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProportionsResult(Result):
    """The result of `fit_proportions`."""

    _covariates: Covariates
    _fitted: _Fitted | None = None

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
        rates = [_bounded_rate(fitted.contrast(row)) for row in rows]
        return pd.DataFrame(rates, index=covariates.index)

    def at(self, covariates: Mapping[str, object]) -> Self:
        fitted = replace(self._require_model("covariates"), row=self._covariates.row_at(covariates))
        return self._moved(covariates, fitted.pooled(), _fitted=fitted)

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

    @property
    def _intervals(self) -> tuple[str, ...]:
        return _INTERVALS

    def _pooled(self, model: _Fitted) -> dict[str, Estimate]:
        return model.pooled() | model.coefficients()

    def _headline(self) -> list[str]:
        return ["proportion"]

    def _require_model(self, wanted: str) -> _Fitted:
        if self._fitted is None:
            raise InputError(f"These studies have an exact interval only, not {wanted}.")
        return self._fitted


@refittable
def fit_proportions(
    table: pd.DataFrame,
    *,
    model: Literal["binomial", "normal"] = "binomial",
    method: Literal["ML", "REML", "DL"] | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: _Interval | None = None,
    rows: Rows = "clustered",
    measure: Literal["sensitivity", "specificity"] | None = None,
    correction: float | None = None,
    correct: Correct | None = None,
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
        interval: "profile" (the default with ML), "wald" or "small_sample".
        rows: "clustered" takes rows with one label as one study, and "independent" each row.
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
    method = choose_or_first(
        f"The {model} model's method",
        method,
        ("ML",) if model == "binomial" else ("REML", "ML", "DL"),
    )
    interval = choose("interval", interval or ("profile" if method == "ML" else "wald"), _INTERVALS)
    check_level(level)
    counts.check_options(model, correction, correct, nodes)

    checked = _proportions_table(table, measure)
    covariates = covariates_of(checked, formula, rows)
    (events, totals), rate = _counts(covariates.frame), measure or "proportion"
    if reason := counts.why_not_modelled(events, totals, rate, model):
        return _exact_result(checked, covariates, reason, level)

    cells = events[:, None], totals[:, None]
    if model == "binomial":
        counts.check_maximum_exists(events, totals, covariates, rate)
        variances = counts.corrected_logits(*cells)[1]
        likelihood, fit = _fit_binomial(events, totals, covariates.for_outcomes(1), nodes)
        notes = counts.fixed_nodes_note(nodes, fit.integration_error[0])
    else:
        logits, variances, notes = counts.logits_with_note(*cells, covariates, correction, correct)
        likelihood, fit = _fit_normal(logits, variances, covariates, method)
    if not fit.converged[0] and not covariates.columns:
        return _exact_result(checked, covariates, counts.NOT_CONVERGED, level)
    convergence = convergence_of(fit, checked.source, _ADVICE)
    if method == "DL":
        tau2_se = moment_se(variances.T, covariates.matrix, fit.between[:, 0, 0]).item()
    else:
        tau2_se = math.sqrt(between_covariance(likelihood.structure, fit).item())
    fitted = _Fitted(
        likelihood=likelihood,
        fit=fit if model == "binomial" else with_errors_from("least_squares", fit),
        covariates=covariates,
        reported=np.ones((len(events), 1), dtype=bool),
        level=level,
        interval=interval,
        method=method,
        row=covariates.average,
        tau2_se=tau2_se,
        variances=variances.T,
    )
    estimates = fitted.pooled() | fitted.spread() | fitted.coefficients()
    return ProportionsResult(
        kind="proportions",
        model=model,
        description=f"a {model} model with random effects",
        family=model,
        method=method,
        scale="logit",
        level=level,
        interval=interval,
        studies=covariates.studies,
        rows=len(events),
        estimates=estimates,
        log_likelihood=math.nan if method == "DL" else float(fit.log_likelihood[0]),
        convergence=convergence,
        definitions=_definitions(model, fitted),
        notes=(*checked.notes, *covariates.notes, *notes, *_cautions(estimates, fitted)),
        coefficient_terms=covariates.terms([""]),
        _covariates=covariates,
        _fitted=fitted,
    ).with_findings()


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


def _fit_binomial(
    events: Array, totals: Array, design: Array, nodes: int | None
) -> tuple[Likelihood, Fit]:
    cells = np.column_stack([events, totals])[None, :, None]
    likelihood = MixedLikelihood(Binomial(), cells, design, Unstructured(1), nodes=nodes)
    return likelihood, likelihood.fit()


def _fit_normal(
    logits: Array, variances: Array, covariates: Covariates, method: str
) -> tuple[Likelihood, Fit]:
    design, restricted = covariates.for_outcomes(1), covariates.restriction(method, variances > 0)
    likelihood = NormalLikelihood(
        logits[None], variances[None, ..., None], design, Unstructured(1), restricted
    )
    if method != "DL":
        return likelihood, likelihood.fit()
    moments = truncated_moments(likelihood.estimates, likelihood.covariances, design[:, 0])
    return likelihood, likelihood.fit_at(moments)


def _bounded_rate(logit: Estimate) -> Estimate:
    """Where a profile limit was not found, the proportion's interval runs to 0 or 1."""
    rate = as_rate(logit)
    return rate._replace(lower=float(np.fmax(rate.lower, 0)), upper=float(np.fmin(rate.upper, 1)))


def _exact_result(
    table: StudyTable, covariates: Covariates, reason: str, level: float
) -> ProportionsResult:
    """For tables in which the variation between studies cannot be estimated."""
    if covariates.columns:
        raise InputError(
            f"{table.source}: {reason}. Leave out the formula, which has nothing to fit."
        )
    rate, note = counts.exact_rate(reason, *_counts(table.frame), covariates, level)
    undefined = dict.fromkeys(("prediction", "tau2", "i2"), Estimate())
    return ProportionsResult(
        kind="proportions",
        model="common proportion",
        description="one common proportion",
        family="binomial",
        method="exact",
        scale="proportion",
        level=level,
        studies=covariates.studies,
        rows=len(table.frame),
        estimates={"logit_mean": as_logit(rate), "proportion": rate, **undefined},
        definitions=("The interval is Clopper and Pearson's.",),
        notes=(*table.notes, *covariates.notes, note),
        interval="exact",
        _covariates=covariates,
    )


def _definitions(model: str, fitted: _Fitted) -> tuple[str, ...]:
    intervals = "Intervals are Wald's; that of tau2 is taken on the log scale."
    if fitted.uses_jackknife:
        tau2 = "from the profile likelihood" if fitted.profiled else "taken on the log scale"
        intervals = f"{interval_definition(fitted.interval, True)}; that of tau2 is {tau2}."
    elif fitted.profiled:
        which = {"ML": "", "DL": " (ML)", "REML": " (ML for the mean, REML for tau2)"}
        intervals = f"Intervals are from the profile likelihood{which[fitted.method]}."
    variances = " (0.5 added where a cell is zero)" if model == "binomial" else ""
    return (
        intervals,
        "proportion is that of the median study. prediction is the range for the true proportion "
        "in a new study, from a t distribution.",
        "i2 = tau2 / (tau2 + v), where v is Higgins and Thompson's typical variance of the "
        f"observed logits{variances}.",
    )


def _cautions(estimates: dict[str, Estimate], fitted: _Fitted) -> list[Note]:
    notes = []
    if estimates["tau2"].estimate == 0:
        notes.append(
            "τ² is estimated at its boundary, 0: the studies differ no more than chance allows. "
            "That does not show that they share one proportion"
            + ("." if fitted.profiled else "; the profile interval gives τ² an upper limit.")
        )
    if math.isnan(estimates["prediction"].lower):
        notes.append("There are too few studies for a prediction interval.")
    for term in ("logit_mean", "tau2", *fitted.covariates.terms([""]).values()):
        if fitted.profiled and math.isnan(estimates[term].lower + estimates[term].upper):
            notes.append(
                f"A profile limit of {term} could not be found, as the data barely bound it."
            )
            if term == "logit_mean":
                notes[-1] += " The proportion's interval runs to the end of the scale there."
    return [Note("caution", text) for text in notes]
