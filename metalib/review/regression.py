"""Sentences on a meta-regression: its tests, and how much of the heterogeneity it explains."""

import math
from collections.abc import Mapping

from metalib.base.words import counted, joined, lowered
from metalib.formatting import (
    decimals_for,
    limits,
    number,
    p_value,
    percent,
    variance_limits,
    variance_text,
)
from metalib.models.outcomes.result import OutcomesResult
from metalib.models.shared.covariate_tests import Test
from metalib.models.shared.result import Result
from metalib.models.thresholds.continuous_result import ContinuousResult
from metalib.publishing import page

# Fewer studies than this for each coefficient make a meta-regression fragile.
_STUDIES_PER_COEFFICIENT = 10
# With fewer residual degrees of freedom, a small-sample test all but never rejects.
_FEWEST_TELLING_DF = 4
# More than this are left to the table of coefficients.
_MOST_SLOPES = 4
_METHODS = {
    "hartung_knapp": "Hartung-Knapp F tests (Knapp and Hartung 2003)",
    "robust": "cluster-robust F tests (Tipton and Pustejovsky 2015)",
}


def results_sentence(fit: Result, named: str, is_line: bool = False) -> str:
    """What the tests found, what they could not have found, and the heterogeneity that is left.

    `is_line` says that the only covariate is a number, whose slopes are then given too.
    """
    tests = fit.term_tests
    if not (overall := tests.pop("all", None)) or not _phrase(fit, overall):
        return (
            f"A meta-regression on {named} gave no test, since the studies are too few or too "
            "uniform."
        )
    outcomes = {outcome for outcome, _ in fit.coefficient_terms}
    jointly = f", in a joint test for all {len(outcomes)} outcomes" if len(outcomes) > 2 else ""
    if len(outcomes) == 2:
        jointly = (
            f", in a joint test for {joined(_outcome(fit, each) for each in sorted(outcomes))}"
        )
    parts = [f"A meta-regression on {named} gave {_phrase(fit, overall)}{jointly}."]
    if is_line:
        parts.append(_slopes_sentence(fit, named))
    if len(tests) > 1:
        each = (
            f"{page.text(t)} gave {_phrase(fit, test) or 'no test'}" for t, test in tests.items()
        )
        parts.append(f"Given the other terms, {joined(each)}.")
    if not _is_conventional(fit):
        parts += _doubts(fit, overall, tests)
    return " ".join(filter(None, [*parts, _explained_sentence(fit)]))


def scale_name(fit: Result) -> str:
    """The scale of the coefficients, such as "the logit scale"; empty if it is the results' own."""
    if isinstance(fit, ContinuousResult):
        return "the scale of the marker" + ("'s logarithm" if fit.transform == "log" else "")
    if not isinstance(fit, OutcomesResult):
        return f"the {fit.scale} scale" if fit.scale in ("log", "logit") else ""
    if fit.ratios:
        return "the log scale" + ("" if len(fit.ratios) == len(fit.outcomes) else " for a ratio")
    return "Fisher's z scale" if fit.correlations else ""


def caveats(fit: Result) -> str:
    """What a reader must bear in mind, and what the conventional test would have said."""
    text = "It compares studies, not people, and so cannot show a cause."
    if not (overall := fit.term_tests.get("all")):
        return text
    if fit.studies < _STUDIES_PER_COEFFICIENT * overall.df:
        text += " With so few studies, treat it as exploratory."
    if not _is_conventional(fit) and (fit.rows == fit.studies or overall.method == "robust"):
        text += (
            " The conventional test, which rejects too often when studies are few, gives "
            f"{_by_chi_squared(overall) or 'no result'}."
        )
    return text


def methods_phrase(fit: Result) -> str:
    """The kind of test that a meta-regression has, for the methods."""
    if not (overall := fit.term_tests.get("all")):
        return ""
    if _is_conventional(fit):
        return "likelihood-ratio tests" if overall.method == "likelihood_ratio" else "Wald tests"
    if overall.method == "likelihood_ratio":
        shared = (
            ", and by the design effect of the shared studies," if fit.rows > fit.studies else ""
        )
        return (
            f"likelihood-ratio tests, whose statistic was divided by its degrees of freedom"
            f"{shared} and referred to F, with the studies less the coefficients as its denominator"
        )
    return _METHODS[overall.method]


def _doubts(fit: Result, overall: Test, of_terms: Mapping[str, Test]) -> list[str]:
    if overall.doubt:
        return [f"This robust test cannot be trusted: {overall.doubt}."]
    doubts = [
        f"The test of {page.text(term)} cannot be trusted: {test.doubt}."
        for term, test in of_terms.items()
        if test.doubt
    ]
    if overall.residual_df < _FEWEST_TELLING_DF and overall.p_small_sample >= 1 - fit.level:
        doubts.append(
            f"With only {fit.studies} studies the test can hardly reject, whatever the truth, so "
            "it says nothing about whether there is a difference."
        )
    return doubts


def _slopes_sentence(fit: Result, named: str) -> str:
    """A test alone does not say which way, or by how much."""
    slopes = {key[0]: value for key, value in fit.coefficients.items() if key[1] != "Intercept"}
    if fit.kind == "thresholds" or not 0 < len(slopes) <= _MOST_SLOPES:
        return ""
    parts = []
    for outcome, slope in slopes.items():
        decimals = decimals_for(slope.se)
        parts.append(
            f"{number(slope.estimate, decimals)} ({percent(fit.level, None)} CI "
            f"{limits(slope, decimals)})"
            + (f" for {_outcome(fit, outcome)}" if len(slopes) > 1 else "")
        )
    scale = f", on {scale_name(fit)}" if scale_name(fit) else ""
    return f"The change with each unit of {named} was {joined(parts)}{scale}."


def _outcome(fit: Result, outcome: str) -> str:
    return page.text(lowered(getattr(fit, "labels", {}).get(outcome, outcome)))


def _is_conventional(fit: Result) -> bool:
    return fit.interval_rule in ("wald", "profile", "exact")


def _phrase(fit: Result, test: Test) -> str:
    """A test in the form that matches the fit's intervals; or empty."""
    if _is_conventional(fit):
        return _by_chi_squared(test)
    if math.isnan(test.p_small_sample):
        return ""
    return (
        f"F = {number(test.f)} on {test.df} and {test.denominator} degrees of freedom "
        f"({p_value(test.p_small_sample)})"
    )


def _by_chi_squared(test: Test) -> str:
    if math.isnan(test.p):
        return ""
    degrees = counted(test.df, "degree", "degrees")
    return f"χ² = {number(test.statistic)} on {degrees} of freedom ({p_value(test.p)})"


def _explained_sentence(fit: Result) -> str:
    """The residual τ² and R², for the kinds whose every outcome has a τ² of its own."""
    if fit.kind not in ("proportions", "outcomes", "accuracy"):
        return ""
    table, parts = fit.explained_variance(), []
    for outcome, (without, residual, r2) in table.dropna(subset="r2").iterrows():
        tau2 = fit.estimates.get(f"tau2[{outcome}]" if outcome else "tau2")
        span = ""
        if tau2 and getattr(fit, "tau2_interval", "wald") != "wald" and not fit.multilevel:
            span = f"{percent(fit.level, None)} CI {variance_limits(tau2)}; "
        which = f" for {_outcome(fit, str(outcome))}" if len(table) > 1 else ""
        parts.append(
            f"{variance_text(residual)}{which} ({span}{variance_text(without)} without "
            f"covariates; R² = {percent(r2, 0)})"
        )
    name = "variance, at both levels together," if fit.multilevel else "τ²"
    return f"The residual {name} was {joined(parts)}." if parts else ""
