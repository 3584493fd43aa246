"""`fit_thresholds`, and the multivariate random-effects model (MREM) of a few thresholds."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Literal, get_args

import numpy as np
import pandas as pd

from metalib.base.errors import FitError, InputError, MetalibError
from metalib.base.notes import Note, prefixed
from metalib.base.words import counted, joined, listed
from metalib.engines.arrays import correlations
from metalib.engines.ordered import TwoMultinomials
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.engines.threshold_structures import RandomSlope, ThresholdStructure
from metalib.models.accuracy.model import fit_accuracy
from metalib.models.shared.covariates import covariates_of
from metalib.models.shared.inference import convergence_of, interval_definition
from metalib.models.shared.options import INTERVALS, Interval, Rows, check_level, choose, yes_or_no
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate
from metalib.models.shared.stepping import Step, step_down
from metalib.models.thresholds.continuous import fit_continuous
from metalib.models.thresholds.continuous_result import Transform, checked_weight, cutoff_name
from metalib.models.thresholds.design import MIN_STUDIES, PARTS, ThresholdDesign, design_of
from metalib.models.thresholds.result import FittedCurve, ThresholdsResult, terms_at_each
from metalib.tables import StudyTable, check
from metalib.tables.cutoffs import Cutoffs, TooManyCutoffs, cutoffs_of
from metalib.tables.limits import MAX_CUTOFFS

__all__ = ["ThresholdsResult", "fit_thresholds"]

_ADVICE = "Try fewer thresholds, or analyse one of them as accuracy."
_OFFER = "The continuous model uses every cut-off: choose it with -p model continuous."
_PLAINEST = (
    "the simpler model with compound symmetry, one slope, and thresholds unrelated to the intercept"
)
# The search stops this near a singular matrix of correlations, as measured by its determinant.
_SINGULAR = 1e-6
_RANDOM_SLOPES: dict[str, RandomSlope] = {"false": False, "true": True, "correlated": "correlated"}
_SLOPE_NAMES = {
    False: "",
    True: " with a random slope",
    "correlated": " with a correlated random slope",
}
Model = Literal["mrem", "continuous"]
Covariance = Literal["compound", "unstructured", "toeplitz", "autoregressive"]


@refittable
def fit_thresholds(
    table: pd.DataFrame,
    *,
    model: Model | None = None,
    thresholds: str | None = None,
    covariance: Covariance = "compound",
    random_slope: RandomSlope = False,
    correlated: bool = True,
    negative_covariance: bool = False,
    formula: str | None = None,
    slope_formula: str | None = None,
    threshold_formula: str | None = None,
    groups: str | None = None,
    transform: Transform | None = None,
    random_scale: bool = True,
    cutoffs: str | None = None,
    weight: float = 0.5,
    level: float = 0.95,
    interval: Interval = "wald",
    rows: Rows = "clustered",
) -> ThresholdsResult:
    """Fit one ROC curve per study through all its thresholds, and pool the curves.

    In study i, logit sensitivity = αᵢ + β ξᵢⱼ, where ξᵢⱼ is logit(1 − specificity) at threshold j.
    This is the MREM of Hamza et al. 2009 (BMC Med Res Methodol 9:73, equations 5 to 11), by maximum
    likelihood on the multinomial counts.

    The continuous model uses the cut-offs' values: P(result ≥ c) = expit((mᵢ − x(c)) / sᵢ) in each
    group, with normal m and log s (after Jones et al. 2019). It gives a `ContinuousResult`.

    Args:
        table: `diseased_1..J` and `healthy_1..J`, or rows of `threshold`, `tp`, `fn`, `fp`, `tn`.
        model: "mrem", or "continuous", which is the default where there are more than 9 cut-offs
            or one of its own options is given.
        thresholds: the cut-offs to use, as "10,20,30" or a list; for a wide table, their numbers.
        covariance: of a study's thresholds: "compound", "unstructured", "toeplitz" or
            "autoregressive".
        random_slope: True lets β vary between studies, independently of the rest. With
            "correlated" it may also be correlated with α and with the thresholds.
        correlated: False makes a study's thresholds unrelated to its intercept (σαΔ = 0).
        negative_covariance: whether, under compound symmetry, two thresholds may be negatively
            correlated (σ²Δ < 0), as far as the whole covariance matrix stays valid.
        formula: covariates of the intercept α, or of the continuous model's two locations.
        slope_formula: covariates of the slope β.
        threshold_formula: covariates that shift all thresholds alike.
        groups: a column whose every value has a threshold model of its own, such as the test.
        transform: the continuous model's x, "log" or "identity". By default AIC chooses.
        random_scale: whether its scales s vary between studies.
        cutoffs: those at which it gives sensitivity and specificity, as "25,50" or a list.
        weight: on sensitivity, for its best cut-off. Youden's index has 0.5.
        level: the confidence level.
        interval: "wald", "small_sample", or "t" on the studies less the coefficients of α.
        rows: "clustered" takes rows with one label as one study, and "independent" each row.

    >>> import metalib
    >>> fit = fit_thresholds(metalib.load("wells"))
    >>> round(fit["alpha"].estimate, 2), round(fit["beta"].estimate, 2)
    (2.13, 1.13)
    """
    form = choose("covariance", covariance, get_args(Covariance))
    interval = choose("interval", interval, INTERVALS)
    random_slope = _RANDOM_SLOPES[choose("random_slope", random_slope, _RANDOM_SLOPES)]
    correlated = yes_or_no("correlated", correlated)
    negative_covariance = yes_or_no("negative_covariance", negative_covariance)
    check_level(level)
    random_scale, weight = yes_or_no("random_scale", random_scale), checked_weight(weight)
    own_options = {
        "mrem": {
            "covariance": form != "compound",
            "random_slope": bool(random_slope),
            "negative_covariance": negative_covariance,
            "correlated": not correlated,
            "slope_formula": slope_formula is not None,
            "threshold_formula": threshold_formula is not None,
            "groups": groups is not None,
        },
        "continuous": {
            "transform": transform is not None,
            "random_scale": not random_scale,
            "cutoffs": cutoffs is not None,
            "weight": weight != 0.5,
        },
    }
    model, data = _model_and_data(
        check(table, "thresholds"), model, own_options, thresholds, groups
    )
    if model == "continuous":
        return fit_continuous(
            data,
            transform=transform,
            random_scale=random_scale,
            cutoffs=cutoffs,
            weight=weight,
            formula=formula,
            level=level,
            interval=interval,
            rows=rows,
        )
    formulas = {"alpha": formula, "beta": slope_formula, "xi": threshold_formula}
    # Pooling each threshold alone would not answer a question about covariates or groups.
    plain = not (groups or any(formulas.values()))
    if plain and len(data.totals) < MIN_STUDIES:
        reason = f"A curve needs at least {MIN_STUDIES} studies"
        return _one_at_a_time(data, reason, level, interval, rows)
    design = design_of(data, formulas, groups, rows)
    structure = ThresholdStructure(
        2 + sum(design.sizes), design.sizes, form, random_slope, correlated, negative_covariance
    )
    try:
        return _fit_curve(design, structure, level, interval)
    except FitError as error:
        advice = _offer_of_continuous(data, structure if plain else None, rows)
        if not plain:
            raise FitError(" ".join([str(error), *advice])) from None
        reason = "These studies do not determine a summary curve"
        separate = _one_at_a_time(data, reason, level, interval, rows)
        return replace(separate, notes=(*separate.notes, *advice))


def _model_and_data(
    table: StudyTable,
    model: str | None,
    own_options: dict[str, dict[str, bool]],
    thresholds: str | None,
    groups: str | None,
) -> tuple[Model, Cutoffs]:
    """The model that is named, or whose own options are given, or that the cut-offs allow."""
    given = {owner: [n for n, used in own.items() if used] for owner, own in own_options.items()}
    if model is None:
        model = next((owner for owner, names in given.items() if names), None)
    else:
        model = choose("model", model, get_args(Model))
    for owner, names in given.items():
        if names and owner != model:
            raise InputError(
                f"{names[0]} is an option of the {owner} model, not of the {model} model. Leave it "
                "out, or change the model."
            )
    if model != "continuous":
        try:
            return "mrem", cutoffs_of(table, thresholds, groups)
        except TooManyCutoffs as error:
            if model == "mrem":
                raise TooManyCutoffs(f"{error} {_OFFER}") from None
    return "continuous", cutoffs_of(table, thresholds, most=MAX_CUTOFFS)


def _offer_of_continuous(
    data: Cutoffs, structure: ThresholdStructure | None, rows: Rows
) -> list[Note]:
    """Where the MREM fails on numeric cut-offs: the one at fault, and the other model.

    Only a study with several cut-offs ties them to each other, so suspicion falls on the cut-off
    that fewest such studies report. Given a `structure`, a refit without it confirms that.
    """
    if data.values is None:
        return []
    reported = ~np.isnan(data.positives[:, 0])
    linking = reported[reported.sum(1) > 1].sum(0)
    suspect = int(np.lexsort([reported.sum(0), linking])[0])
    others = np.delete(np.arange(len(linking)), suspect)
    name, values = cutoff_name(data.values[suspect]), [data.values[at] for at in others]
    support = f"it appears beside another in {counted(linking[suspect], 'study', 'studies')}"
    text = f"The cut-off with the least support is {name}; {support}."
    if structure is not None and len(others) > 1:
        kept = reported[:, others].any(1)
        studies = replace(data.studies, frame=data.studies.frame[kept].reset_index(drop=True))
        rest = Cutoffs(studies, data.positives[kept][..., others], data.totals[kept], tuple(values))
        with suppress(MetalibError):
            design = design_of(rest, dict.fromkeys(PARTS), None, rows)
            smaller = replace(structure, dimension=2 + sum(design.sizes), sizes=design.sizes)
            _fit_curve(design, smaller, 0.95, "wald")
            text = (
                f"The cut-off at fault is {name}; {support}. The MREM gives a curve without it "
                f"(-p thresholds {','.join(map(cutoff_name, sorted(values)))})."
            )
    about = {"cutoff": data.values[suspect], "finding": text, "offer": "continuous"}
    return [Note("caution", f"{text} {_OFFER}", **about)]


def _one_at_a_time(
    cutoffs: Cutoffs, reason: str, level: float, interval: Interval, rows: Rows
) -> ThresholdsResult:
    """The last step down: each threshold is pooled as a table of accuracy."""
    numbers = np.flatnonzero(~np.isnan(cutoffs.positives[:, 0]).all(0)) + 1
    fits = {
        j: fit_accuracy(
            cutoffs.at(j), level=level, interval=interval, rows=rows, rho_interval="wald"
        )
        for j in numbers.tolist()
    }
    covariates = covariates_of(cutoffs.studies, None, rows)
    estimates = dict.fromkeys(("alpha", "beta", "auc"), Estimate())
    estimates |= terms_at_each({j: fit.estimates for j, fit in fits.items()})
    text = (
        f"{reason}, so each threshold was pooled on its own. There is no area under the curve, and "
        "the thresholds' results need not be in order."
    )
    notes = [*cutoffs.studies.notes, *covariates.notes, Note("simplification", text)]
    notes += [prefixed(f"At threshold {j}: ", n) for j, fit in fits.items() for n in fit.simplified]
    return ThresholdsResult(
        kind="thresholds",
        model="each threshold separately",
        description="a binomial model of each threshold on its own",
        family="binomial",
        method="ML",
        scale="logit",
        level=level,
        interval=interval,
        studies=covariates.studies,
        rows=len(cutoffs.totals),
        estimates=estimates,
        definitions=(
            "Threshold 1 is the strictest. Each is a bivariate binomial fit, or simpler.",
        ),
        notes=tuple(notes),
        thresholds={"": tuple(fits)},
        _cutoffs=cutoffs,
        _separate=fits,
    ).with_findings()


def _fit_curve(
    design: ThresholdDesign, structure: ThresholdStructure, level: float, interval: str
) -> ThresholdsResult:
    cutoffs, covariates = design.cutoffs, design.covariates["alpha"]
    asked = OrderedLikelihood(TwoMultinomials(), design.counts()[None], design.matrix(), structure)
    step, fit, simplified = step_down(_steps(asked))
    assert isinstance(step.likelihood, OrderedLikelihood)
    structure = step.likelihood.structure
    varying = [row for row in range(structure.dimension) if row != 1 or structure.random_slope]
    convergence = convergence_of(fit, covariates.source, _ADVICE, varying)
    fitted = FittedCurve(
        likelihood=step.likelihood,
        fit=fit,
        covariates=covariates,
        reported=design.reported(),
        level=level,
        interval=interval,
        design=design,
        given={},
    )
    spread, variances = fitted.spread()
    boundaries = [
        note
        for g in design.groups
        for note in _at_the_boundary(fitted.shared_covariance(g), g.name)
    ]
    estimates = fitted.pooled() | spread | fitted.coefficients()
    _check_order(design, estimates)
    if not fitted.is_determined():
        raise FitError(
            f"{covariates.source}: the studies say almost nothing about the curve. {_ADVICE}"
        )
    notes = [*cutoffs.studies.notes, *design.notes, *simplified]
    if design.coefficient_terms():
        notes.append(
            Note("covariate_values", "Pooled values are for a study with average covariates.")
        )
    form = "" if structure.form == "compound" else f" ({structure.form})"
    slope = _SLOPE_NAMES[structure.random_slope]
    return ThresholdsResult(
        kind="thresholds",
        model=f"MREM{form}{slope}",
        description=f"a multivariate random-effects model of all thresholds{form}{slope}",
        family="multinomial",
        correlated=structure.correlated,
        method="ML",
        scale="logit",
        level=level,
        interval=interval,
        studies=covariates.studies,
        rows=len(cutoffs.totals),
        estimates=estimates,
        log_likelihood=float(fit.log_likelihood[0]),
        convergence=replace(convergence, boundary=convergence.boundary or bool(boundaries)),
        definitions=(
            "The summary curve is logit sensitivity = alpha + beta xi, where xi is logit(1 − "
            "specificity); auc is the area under it. Threshold 1 is the strictest.",
            f"{interval_definition(interval, covariates.clustered)}, on the logit scale for rates "
            "and areas and the log scale for odds ratios (dor) and variances.",
        ),
        notes=(*notes, *boundaries, *_cautions(fitted, estimates, variances)),
        coefficient_terms=design.coefficient_terms(),
        thresholds={group.name: group.thresholds for group in design.groups},
        _cutoffs=cutoffs,
        _fitted=fitted,
    ).with_findings()


def _steps(asked: OrderedLikelihood) -> list[Step]:
    """The model that was asked for, and then those to try if it does not converge."""
    structure = asked.structure
    steps = [Step(structure.form, "", asked)]
    if structure.random_slope == "correlated":
        independent = asked.with_structure(replace(structure, random_slope=True))
        steps = [
            Step("correlated random slope", "", asked),
            Step("random slope", "the model with an independent random slope", independent),
        ]
    plainest = ThresholdStructure(structure.dimension, structure.sizes, correlated=False)
    if structure != plainest:
        steps.append(Step("", _PLAINEST, asked.with_structure(plainest)))
    return steps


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


def _cautions(
    fitted: FittedCurve, estimates: dict[str, Estimate], variances: list[str]
) -> list[Note]:
    notes: list[str] = []
    if zero := [term for term in variances if estimates[term].estimate == 0]:
        notes.append(f"Estimated at the boundary, 0: {listed(zero, 12)}.")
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
    return [Note("caution", text) for text in notes]


def _at_the_boundary(between: pd.DataFrame, group: str) -> list[Note]:
    """Where one random effect is a function of the others. Variances of 0 are noted elsewhere."""
    varying = between.index[np.diag(between) > 1e-12]
    correlation = correlations(between.loc[varying, varying].to_numpy())
    where = f" in {group}" if group else ""
    notes = [
        f"The correlation of {varying[a]} and {varying[b]}{where} is estimated at its boundary, "
        f"{'1' if correlation[a, b] > 0 else '−1'}, as is common with few studies."
        for a, b in combinations(range(len(varying)), 2)
        if 1 - correlation[a, b] ** 2 < _SINGULAR
    ]
    if not notes and np.linalg.det(correlation) < _SINGULAR:
        notes.append(
            f"The correlations of {joined(varying)}{where} are estimated at their boundary, where "
            "any two determine the third, as is common with few studies."
        )
    return [Note("caution", text) for text in notes]
