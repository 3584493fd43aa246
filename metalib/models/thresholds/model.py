"""The multivariate random-effects model (MREM) of a test with several thresholds."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from metalib.engines.ordered import TwoMultinomials
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.engines.threshold_structures import FORMS, ThresholdStructure
from metalib.errors import FitError
from metalib.models.shared.inference import convergence_of
from metalib.models.shared.options import check_level, choose, yes_or_no
from metalib.models.shared.result import Estimate
from metalib.models.thresholds.design import MIN_STUDIES, ThresholdDesign, design_of
from metalib.models.thresholds.fallback import pool_each
from metalib.models.thresholds.result import FittedCurve, ThresholdsResult
from metalib.tables import check
from metalib.tables.cutoffs import Cutoffs, cutoffs_of
from metalib.words import listed

__all__ = ["ThresholdsResult", "fit_thresholds"]

_ADVICE = "Try fewer thresholds, or analyse one of them as accuracy."
# On the logit scale, an interval this wide holds every rate from 0% to 100%.
_LARGEST_SE = 10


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
    fitted = FittedCurve(design, likelihood, fit, level, {})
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


def _cautions(fitted: FittedCurve, estimates: dict[str, Estimate]) -> list[str]:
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
