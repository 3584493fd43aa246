"""Pool estimates: one or several outcomes, two arms of counts, or several rows from each study."""

import math
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Literal, get_args

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import joined, listed
from metalib.engines.moments import typical_variance
from metalib.models.outcomes import arms, multilevel, normal
from metalib.models.outcomes.pooling import Pooling
from metalib.models.outcomes.result import OutcomesResult as OutcomesResult
from metalib.models.outcomes.result import pooled_terms
from metalib.models.shared import heterogeneity
from metalib.models.shared.covariates import Covariates, covariates_of
from metalib.models.shared.inference import (
    convergence_of,
    fit_by,
    interval_definition,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import cautions
from metalib.models.shared.options import (
    HARTUNG_KNAPP,
    INTERVALS,
    HartungKnapp,
    Information,
    Interval,
    RhoInterval,
    Rows,
    Tau2Interval,
    check_level,
    choose,
    refuse_unused,
)
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate
from metalib.models.shared.within_study import WithinStudy
from metalib.tables import FISHER_Z, StudyTable, check

_Method = Literal["REML", "ML", "DL", "common"]
_Interval = Interval | HartungKnapp | Literal["robust"]
_FROM_RESIDUALS = (*HARTUNG_KNAPP, "robust")
_TRIAL_CORRELATIONS = np.array([-0.8, -0.4, 0, 0.4, 0.8])


@refittable
def fit_outcomes(
    table: pd.DataFrame,
    *,
    effect: Literal["OR", "RR", "RD", "IRR", "MD", "SMD"] | None = None,
    reference: str | None = None,
    model: arms.Model | None = None,
    method: _Method | None = None,
    covariance: normal.Covariance | None = None,
    correlation: float | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: _Interval = "wald",
    rows: Rows | Literal["multilevel"] = "clustered",
    se: Information = "least_squares",
    rho_interval: RhoInterval | None = None,
    tau2_interval: Tau2Interval | None = None,
    correction: float | None = None,
    correct: arms.Correct | None = None,
) -> OutcomesResult:
    """Pool one outcome, or several jointly: yᵢ ~ N(μ, Sᵢ + Σ), with each Sᵢ known.

    The model is equation 1 of Riley et al. 2007 (BMC Med Res Methodol 7:3), for any number of
    outcomes. Outcomes that a study does not report are taken as missing at random. Two arms of
    counts also have models of their own, which docs/models.md describes.

    Args:
        table: columns `study`, `A_estimate`, `A_se`, `B_estimate`, `B_se`, `corr_A_B`, and so on;
            or the results of two arms; or correlations with their sample sizes.
        effect: what compares two arms, if not what the table was read with.
        reference: the arm to compare with, in a table that has not been read yet.
        model: for two arms of counts, "normal", "exact", "mantel_haenszel" or "peto". The default
            is "normal" or, for an odds ratio or a rate ratio with an empty cell, "exact".
        method: "REML" (the default), "ML", "DL" (DerSimonian-Laird), or "common" for no
            between-study variation. The exact model has "ML" and "common".
        covariance: the form of Σ: "unstructured" (the default), "diagonal", "compound" (one
            variance and one correlation) or, for teaching, "unconstrained".
        correlation: the value of every within-study correlation that the table lacks; 0 by default.
            With three levels, that between the sampling errors of a study's rows.
        formula: covariates, each with a coefficient for each outcome.
        level: the confidence level.
        interval: "wald", "t" on each outcome's studies less coefficients, "small_sample",
            "hartung_knapp", "modified_hartung_knapp" or "robust" (CR2).
        rows: "clustered" takes rows with one label as one study, and "independent" each row.
            "multilevel" fits a variance between a study's rows as well as one between studies.
        se: "least_squares" takes Σ as known; "observed" uses the observed information.
        rho_interval: "profile" (the default for two outcomes) or "wald".
        tau2_interval: "wald" (the default), or "q_profile" or "profile", which give I² limits too.
        correction: what the normal model adds to each cell of two arms; 0.5 by default.
        correct: where it adds it: "zeros" (studies with an empty cell), "all", or "treatment_arm",
            which shares it by the arms' sizes and gives no ratio to a study without events.

    >>> studies = pd.DataFrame({"study": list("ABC"), "gain_estimate": [0, 2, 4], "gain_se": 1})
    >>> fit = fit_outcomes(studies)  # synthetic
    >>> round(fit["mean[gain]"].estimate, 3), round(fit["tau2[gain]"].estimate, 3)
    (2.0, 3.0)
    """
    method = method and choose("method", method, get_args(_Method))
    interval = choose("interval", interval, (*INTERVALS, *_FROM_RESIDUALS))
    rows = choose("rows", rows, (*get_args(Rows), "multilevel"))
    se = choose("se", se, get_args(Information))
    tau2_interval = choose("tau2_interval", tau2_interval or "wald", get_args(Tau2Interval))
    check_level(level)
    observed = se if se == "observed" else None
    if method == "DL":
        refuse_unused("DL, which has no likelihood", se=observed)
    if interval in _FROM_RESIDUALS or rows == "multilevel":
        refuse_unused("three levels, or to Hartung-Knapp or robust intervals", se=observed)

    of_normal = {
        "interval": interval if interval in _FROM_RESIDUALS else None,
        "tau2_interval": tau2_interval if tau2_interval == "q_profile" else None,
        "rows": rows if rows == "multilevel" else None,
        "covariance": covariance,
    }
    checked = check(table, "outcomes", effect=effect, reference=reference, rows=rows)
    choice = arms.choose_model(checked, model, method, correction, correct, of_normal)
    covariates, within = _studies(choice.table, formula, rows)
    in_levels = rows == "multilevel" and covariates.clustered
    pooling = _pool(choice, covariates, within, rows, covariance, correlation)
    offered = _intervals_of(choice.model, in_levels, covariates, interval)
    if interval in _FROM_RESIDUALS and covariates.studies_with(within.reported) <= len(
        covariates.names
    ):
        text = "The studies leave no residual to take an interval from, so it is the model's own."
        interval, pooling = (
            "wald",
            pooling._replace(notes=[*pooling.notes, Note("simplification", text)]),
        )
    form, random = pooling.form, pooling.random
    convergence = convergence_of(pooling.fit, checked.source, "Try a simpler model.", random)
    se = se if pooling.family == "normal" else "observed"
    model_type: type[JointModel] = multilevel.MultilevelModel if in_levels else JointModel
    fitted = model_type(
        likelihood=pooling.likelihood,
        fit=with_errors_from(se, pooling.fit),
        estimator=partial(fit_by, choice.method),
        covariates=covariates,
        reported=within.reported,
        level=level,
        interval=interval,
        names=within.outcomes,
        row=covariates.average,
    )
    has_profile = form == "unstructured" and choice.method != "DL"
    default = "profile" if has_profile and len(random) == 2 else "wald"
    rho_interval = choose("rho_interval", rho_interval or default, ("profile", "wald"))
    spread = _spread(fitted, pooling, within, rho_interval, tau2_interval)
    z_scaled = tuple(name for name in within.outcomes if checked.scales.get(name) == FISHER_Z)
    result = OutcomesResult(
        kind="outcomes",
        model=pooling.model,
        description=pooling.description,
        family=pooling.family,
        correlated=len(random) > 1 and form != "diagonal",
        method=pooling.method,
        scale="as given",
        level=level,
        interval=interval,
        tau2_interval=tau2_interval,
        arms_model=choice.model,
        studies=covariates.studies,
        rows=len(within.labels),
        estimates=pooled_terms(fitted, tuple(checked.ratios), z_scaled)
        | spread
        | fitted.coefficients(),
        log_likelihood=math.nan if method == "DL" else float(pooling.fit.log_likelihood[0]),
        convergence=convergence,
        coefficient_terms=covariates.terms(fitted.names),
        ratios=dict(checked.ratios),
        correlations=z_scaled,
        _fitted=fitted,
        _within=within,
        _weights=pooling.weights,
        _offered=offered,
        _settled=choice.settled,
        _se=se,
        _correlation=correlation,
    )
    notes = [*choice.table.notes, *choice.notes, *covariates.notes, *pooling.notes]
    if correlation is None and within.unknown.any():
        notes += _sensitivity_note(result)
    if not in_levels:
        notes += _cautions(fitted, form, random) + cautions(fitted, random)
    for name in within.outcomes:
        which = name if len(within.outcomes) > 1 else ""
        notes += heterogeneity.empty_interval_note(spread[f"tau2[{name}]"], tau2_interval, which)
    definitions = (*_definitions(result, fitted, rho_interval), *pooling.definitions)
    notes += fitted.robust_cautions()
    return replace(result, definitions=definitions, notes=tuple(notes)).with_findings()


@refittable
def fit_separately(
    table: pd.DataFrame,
    *,
    method: _Method | None = None,
    level: float = 0.95,
    interval: _Interval = "wald",
    rows: Rows = "clustered",
    correction: float | None = None,
    correct: arms.Correct | None = None,
) -> OutcomesResult:
    """Each outcome pooled on its own: no correlation within studies, and none between."""
    checked = check(table, "outcomes")
    unrelated = {f"corr_{a}_{b}": 0.0 for a, b in combinations(checked.outcomes, 2)}
    return fit_outcomes(
        checked.frame.assign(**unrelated),
        method=method,
        covariance=None if str(method).lower() == "common" else "diagonal",
        level=level,
        interval=interval,
        rows=rows,
        correction=correction,
        correct=correct,
    )


def _studies(table: StudyTable, formula: str | None, rows: str) -> tuple[Covariates, WithinStudy]:
    """The rows that can be analysed, with their design and their estimates."""
    if rows == "multilevel":
        errors = [f"{name}_se" for name in table.outcomes]
        table = replace(
            table, frame=table.frame.dropna(how="all", subset=errors, ignore_index=True)
        )
        covariates = covariates_of(table, formula, multilevel=True)
    else:
        covariates = covariates_of(table, formula, rows)
    within = WithinStudy.of(covariates.frame, table.outcomes, table.source)
    if within.estimates is None:
        raise InputError(
            f"{table.source} has standard errors but no estimates, so there is nothing to pool. "
            f"Add the column {table.outcomes[0]}_estimate and its like, or use "
            "borrowing_of_strength, which needs none."
        )
    for name, reported in zip(within.outcomes, within.reported.T, strict=True):
        covariates.check_estimable(reported, f"outcome {name}", spare=0)
    return covariates, within


def _pool(
    choice: arms.Choice,
    covariates: Covariates,
    within: WithinStudy,
    rows: str,
    covariance: str | None,
    correlation: float | None,
) -> Pooling:
    if choice.model != "normal":
        refuse_unused("a model of two arms' counts", correlation=correlation)
        return arms.pool_counts(choice, covariates)
    if rows != "multilevel":
        return normal.pool_estimates(within, covariates, choice.method, covariance, correlation)
    refuse_unused("the three-level model", covariance=covariance)
    if covariates.clustered:
        return multilevel.pool_in_levels(within, covariates, choice.method, correlation)
    assumed = correlation if within.unknown.any() else None
    pooling = normal.pool_estimates(within, covariates, choice.method, None, assumed)
    text = "Each study has one row, so the model has no variance between a study's rows."
    return pooling._replace(notes=[Note("simplification", text), *pooling.notes])


def _intervals_of(
    model: str, in_levels: bool, covariates: Covariates, asked: str
) -> tuple[str, ...]:
    """The intervals that the model can give for these rows. `asked` is refused unless it is one."""
    offered: tuple[str, ...] = (*INTERVALS, *_FROM_RESIDUALS) if model == "normal" else INTERVALS
    if in_levels:
        offered = multilevel.INTERVALS
        choose("With three levels, interval", asked, offered)
    elif covariates.clustered:
        offered = tuple(interval for interval in offered if interval not in HARTUNG_KNAPP)
        choose(f"{covariates.source} has rows that share a study, so interval", asked, offered)
    return offered


def _spread(
    model: JointModel, pooling: Pooling, within: WithinStudy, rho_interval: str, tau2_interval: str
) -> dict[str, Estimate]:
    """τ², I² and ρ. What the model sets to zero, and so does not estimate, is undefined."""
    form, random = pooling.form, pooling.random
    if tau2_interval == "profile" and form in ("compound", "unconstrained"):
        raise InputError(f"tau2_interval cannot be profile with the {form} covariance.")

    def tau2(effect: int) -> Estimate:
        if effect not in random:
            return Estimate()
        return heterogeneity.with_limits(model.tau2(effect), model, effect, tau2_interval)

    terms = {f"tau2[{name}]": tau2(at) for at, name in enumerate(model.names)}
    if isinstance(model, multilevel.MultilevelModel):
        return terms | {f"tau2_within[{model.names[0]}]": tau2(1)}
    for at in random if tau2_interval != "wald" else ():
        name, rows = model.names[at], within.reported[:, at]
        typical = typical_variance(
            within.errors[None, rows, at] ** 2, model.covariates.matrix[rows]
        )
        terms[f"i2[{name}]"] = heterogeneity.i_squared(terms[f"tau2[{name}]"], typical.item())
    for (i, a), (j, b) in combinations(enumerate(model.names), 2):
        estimated = form != "diagonal" and {i, j} <= set(random)
        terms[f"rho[{a},{b}]"] = model.rho(i, j, rho_interval) if estimated else Estimate()
    return terms


def _sensitivity_note(result: OutcomesResult) -> list[Note]:
    means = result.correlation_sensitivity(_TRIAL_CORRELATIONS).dropna(subset="estimate")
    tried = means.index.unique("correlation")
    if len(tried) < 2:
        return []
    ranges = [
        f"{name}{', as a log ratio,' if name in result.ratios else ''} "
        f"from {rows.estimate.min():.4g} to {rows.estimate.max():.4g} "
        f"(SE {rows.se.min():.3g} to {rows.se.max():.3g})"
        for name, rows in means.groupby("outcome", sort=False)
    ]
    text = (
        f"Assumed correlations from {tried.min():g} to {tried.max():g} move the mean of "
        f"{'; '.join(ranges)}. Set one with the option correlation."
    )
    return [Note("caution", text)]


def _cautions(model: JointModel, form: str, random: tuple[int, ...]) -> list[Note]:
    notes = []
    if form == "unconstrained":
        notes.append(
            "The unconstrained fit is for teaching: it allows negative variances and correlations "
            "beyond ±1. Do not report it."
        )
    if form == "compound":
        notes.append("Compound symmetry gives all outcomes one τ², so they must share one scale.")
    apart = [
        f"{model.names[a]} and {model.names[b]}"
        for a, b in combinations(random, 2)
        if not model.informs_rho(a, b)
    ]
    if apart and form != "diagonal":
        notes.append(f"Too few studies report both {listed(apart, 6)} for their ρ to be given.")
    return [Note("caution", text) for text in notes]


def _definitions(result: OutcomesResult, model: JointModel, rho_interval: str) -> list[str]:
    intervals = interval_definition(model.interval, model.clustered)
    if result.method != "common effect" and model.adjusted is None:
        errors = "the observed information" if result._se == "observed" else "least squares"
        intervals += f", with standard errors from {errors}"
    elif model.interval == "robust":
        intervals += (
            f" ({joined(f'{result.degrees_of_freedom(name):.2f}' for name in model.names)})"
        )
    definitions = [f"{intervals}."]
    if model.likelihood.structure.size:
        rho = "by profile likelihood" if rho_interval == "profile" else "on the z scale"
        definitions += [
            f"That of tau2 is {heterogeneity.TAU2_INTERVAL_NAME[result.tau2_interval]}"
            + (f", and that of rho {rho}." if result.correlated else "."),
            "prediction is the range for the true value in a new study, from a t distribution.",
        ]
    if len(model.names) > 1:
        definitions.append(
            "efficiency is the variance of the joint estimate over that of the outcome pooled "
            "alone, at the same tau2: below 1, the other outcomes help."
        )
    if result.ratios:
        measures = joined(f"the {measure} of {name}" for name, measure in result.ratios.items())
        definitions.append(f"ratio is exp(mean): {measures}.")
    if result.correlations:
        definitions.append("correlation is tanh(mean). The mean and tau2 are on Fisher's z scale.")
    return definitions
