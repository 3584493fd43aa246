"""Random-effects meta-analysis of one proportion, or one rate in person-time, from each study."""

import math
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.engines.arrays import Array
from metalib.engines.likelihood import Likelihood, between_covariance
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.moments import moment_se
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unstructured
from metalib.models.proportions.result import FittedRate, intervals_of
from metalib.models.proportions.result import ProportionsResult as ProportionsResult
from metalib.models.proportions.scales import PROPORTION, RATE, Scale
from metalib.models.shared import counts, heterogeneity
from metalib.models.shared.covariates import Covariates, covariates_of
from metalib.models.shared.inference import (
    as_logit,
    convergence_of,
    fit_by,
    interval_definition,
    with_errors_from,
)
from metalib.models.shared.options import (
    Correct,
    HartungKnapp,
    Interval,
    Rows,
    Tau2Interval,
    check_level,
    choose,
    choose_or_first,
)
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate
from metalib.tables import StudyTable, check, proportions_of

_ADVICE = "Check the counts of the most extreme studies, or use fewer covariates."


@refittable
def fit_proportions(
    table: pd.DataFrame,
    *,
    model: Literal["binomial", "poisson", "normal"] | None = None,
    method: Literal["ML", "REML", "DL"] | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: Interval | HartungKnapp | Literal["profile"] | None = None,
    tau2_interval: Tau2Interval | None = None,
    rows: Rows = "clustered",
    measure: Literal["sensitivity", "specificity"] | None = None,
    correction: float | None = None,
    correct: Correct | None = None,
    nodes: int | None = None,
) -> ProportionsResult:
    """Pool proportions whose logits vary normally between studies, or rates whose logarithms do.

    The models of proportions are from Hamza, van Houwelingen and Stijnen 2008 (J Clin Epidemiol
    61:41, section 2), and that of rates from Stijnen, Hamza and Özdemir 2010 (Stat Med 29:3046).
    The prediction interval is from Higgins, Thompson and Spiegelhalter 2009 (JRSS A 172:137).

    Args:
        table: columns `study`, `events`, and `total` or `time`; any others are covariates.
        model: the exact "binomial" or, for person-time, "poisson"; or the "normal" approximation.
        method: "ML"; for the normal model also "REML" (its default) or "DL".
        formula: covariates, such as "year + C(setting)".
        level: the confidence level.
        interval: "profile" (the default with ML), "wald", "t" or "small_sample"; for the normal
            model also "hartung_knapp" or "modified_hartung_knapp".
        tau2_interval: "profile" (the default if the mean's interval is profiled), "wald" or, for
            the normal model, "q_profile". I² has the same.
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
    check_level(level)
    checked = _proportions_table(table, measure)
    scale = RATE if checked.is_rate else PROPORTION
    model = choose_or_first("model", model, (scale.model, "normal"))
    methods = ("REML", "ML", "DL") if model == "normal" else ("ML",)
    method = choose_or_first(f"The {model} model's method", method, methods)
    counts.check_options(model, correction, correct, nodes)
    covariates = covariates_of(checked, formula, rows)
    offered = intervals_of(model == "normal", covariates.clustered)
    interval = choose("interval", interval or ("profile" if method == "ML" else "wald"), offered)
    tau2_interval = tau2_interval and choose("tau2_interval", tau2_interval, get_args(Tau2Interval))

    events, sizes = covariates.frame[["events", scale.size]].to_numpy(dtype=float).T
    # No count in person-time is too high to be possible, which an infinite total expresses.
    totals, name = sizes if scale is PROPORTION else np.inf + sizes, measure or scale.term
    if reason := counts.why_not_modelled(events, totals, name, model):
        return _exact_result(checked, covariates, scale, reason, level)
    observed, variances, notes = _observed(events, sizes, covariates, scale, correction, correct)
    design = covariates.for_outcomes(1)
    likelihood: Likelihood
    if model == "normal":
        restricted = covariates.restriction(method, variances > 0)
        within = variances[None, ..., None]
        likelihood = NormalLikelihood(observed[None], within, design, Unstructured(1), restricted)
    else:
        counts.check_maximum_exists(events, totals, covariates, name)
        cells = np.column_stack([events, sizes])[None, :, None]
        likelihood = MixedLikelihood(scale.family, cells, design, Unstructured(1), nodes=nodes)
    fit = fit_by(method, likelihood)
    if not fit.converged[0] and not covariates.columns:
        return _exact_result(checked, covariates, scale, counts.NOT_CONVERGED, level)
    convergence = convergence_of(fit, checked.source, _ADVICE)
    if model != "normal":
        notes = counts.fixed_nodes_note(nodes, fit.integration_error[0])
    if method == "DL":
        tau2_se = moment_se(variances.T, covariates.matrix, fit.between[:, 0, 0]).item()
    else:
        tau2_se = math.sqrt(between_covariance(likelihood.structure, fit).item())
    fitted = FittedRate(
        likelihood=likelihood,
        fit=with_errors_from("least_squares", fit) if model == "normal" else fit,
        estimator=partial(fit_by, method),
        covariates=covariates,
        reported=np.ones((len(events), 1), dtype=bool),
        level=level,
        interval=interval,
        scale=scale,
        method=method,
        row=covariates.average,
        tau2_se=tau2_se,
        variances=variances.T,
    )
    spread_by = tau2_interval or ("profile" if fitted.profiled else "wald")
    estimates = fitted.pooled() | fitted.spread(spread_by) | fitted.coefficients()
    notes += _cautions(estimates, fitted, spread_by)
    return ProportionsResult(
        kind="proportions",
        model=model,
        description=f"a {'Poisson' if model == 'poisson' else model} model with random effects",
        family=model,
        method=method,
        scale=scale.link,
        level=level,
        interval=interval,
        tau2_interval=spread_by,
        studies=covariates.studies,
        rows=len(events),
        estimates=estimates,
        log_likelihood=math.nan if method == "DL" else float(fit.log_likelihood[0]),
        convergence=convergence,
        definitions=_definitions(model, fitted, spread_by),
        notes=(*checked.notes, *covariates.notes, *notes),
        coefficient_terms=covariates.terms([""]),
        _scale=scale,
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


def _observed(
    events: Array,
    sizes: Array,
    covariates: Covariates,
    scale: Scale,
    correction: float | None,
    correct: str | None,
) -> tuple[Array, Array, list[Note]]:
    """Each study's logit or log rate (k, 1), its variance, and a note on what was added."""
    if scale is PROPORTION:
        return counts.logits_with_note(
            events[:, None], sizes[:, None], covariates, correction, correct
        )
    # A log rate is the limit of a logit, as the people at risk grow without bound.
    many = np.full((len(events), 1), 1e20)
    logits, variances, notes = counts.logits_with_note(
        events[:, None], many, covariates, correction, correct
    )
    return logits + np.log(many / sizes[:, None]), variances, notes


def _exact_result(
    table: StudyTable, covariates: Covariates, scale: Scale, reason: str, level: float
) -> ProportionsResult:
    """For tables in which the variation between studies cannot be estimated."""
    if covariates.columns:
        raise InputError(
            f"{table.source}: {reason}. Leave out the formula, which has nothing to fit."
        )
    events, sizes = table.frame[["events", scale.size]].to_numpy(dtype=float).T
    if scale is PROPORTION:
        pooled, note = counts.exact_rate(reason, events, sizes, covariates, level)
        mean = as_logit(pooled)
    else:
        pooled, mean, note = _exact_in_person_time(reason, events, sizes, covariates, level)
    undefined = dict.fromkeys(("prediction", "tau2", "i2"), Estimate())
    return ProportionsResult(
        kind="proportions",
        model=f"common {scale.term}",
        description=f"one common {scale.term}",
        family=scale.model,
        method="exact",
        scale=scale.term,
        level=level,
        studies=covariates.studies,
        rows=len(table.frame),
        estimates={scale.mean_term: mean, scale.term: pooled, **undefined},
        definitions=(f"The interval is {scale.exact_name}.",),
        notes=(*table.notes, *covariates.notes, note),
        interval="exact",
        _scale=scale,
        _covariates=covariates,
    )


def _exact_in_person_time(
    reason: str, events: Array, times: Array, covariates: Covariates, level: float
) -> tuple[Estimate, Estimate, Note]:
    """One common rate, its logarithm, and the note that says why. A study's rows are averaged."""
    repeats = np.bincount(covariates.clusters)[covariates.clusters]
    count, time = (events / repeats).sum(), (times / repeats).sum()
    limits = map(float, RATE.exact_limits(count, time, level))
    rate = Estimate(float(count / time), math.sqrt(count) / time if count else math.nan, *limits)
    logarithm = Estimate(*np.log(rate).tolist())._replace(se=count**-0.5) if count else Estimate()
    text = (
        f"{reason}. The interval is the exact one for all the person-time together, and allows for "
        "no variation between studies."
    )
    return rate, logarithm, Note("simplification", text)


def _definitions(model: str, fitted: FittedRate, tau2_interval: str) -> tuple[str, ...]:
    intervals, scale = interval_definition(fitted.interval, fitted.clustered), fitted.scale
    intervals += f"; that of tau2 is {heterogeneity.TAU2_INTERVAL_NAME[tau2_interval]}."
    if fitted.profiled and not fitted.uses_jackknife:
        which = {"ML": "", "DL": " (ML)", "REML": " (ML for the mean, REML for tau2)"}
        intervals = f"Intervals are from the profile likelihood{which[fitted.method]}."
        if tau2_interval != "profile":
            intervals += f" That of tau2 is {heterogeneity.TAU2_INTERVAL_NAME[tau2_interval]}."
    unit = ", in events for each unit of the table's person-time" if scale is RATE else ""
    observed = "log rates" if scale is RATE else "logits"
    added = "" if model == "normal" else " (0.5 added where a cell is zero)"
    return (
        intervals,
        f"{scale.term} is that of the median study{unit}. prediction is the range for the true "
        f"{scale.term} in a new study, from a t distribution.",
        "i2 = tau2 / (tau2 + v), where v is Higgins and Thompson's typical variance of the "
        f"observed {observed}{added}.",
    )


def _cautions(estimates: dict[str, Estimate], fitted: FittedRate, tau2_interval: str) -> list[Note]:
    notes, scale = [], fitted.scale
    if estimates["tau2"].estimate == 0:
        notes.append(
            "τ² is estimated at its boundary, 0: the studies differ no more than chance allows. "
            f"That does not show that they share one {scale.term}"
            + (
                "; the profile interval gives τ² an upper limit."
                if tau2_interval == "wald"
                else "."
            )
        )
    if math.isnan(estimates["prediction"].lower):
        notes.append("There are too few studies for a prediction interval.")
    profiled = [scale.mean_term, *fitted.covariates.terms([""]).values()] if fitted.profiled else []
    for term in profiled + (["tau2"] if tau2_interval == "profile" else []):
        if math.isnan(estimates[term].lower + estimates[term].upper):
            notes.append(
                f"A profile limit of {term} could not be found, as the data barely bound it."
            )
            if term == scale.mean_term:
                notes[-1] += f" The {scale.term}'s interval runs to the end of the scale there."
    empty = heterogeneity.empty_interval_note(estimates["tau2"], tau2_interval)
    return [Note("caution", text) for text in notes] + empty
