"""Tables and sentences for a test with several thresholds."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from metalib import plots
from metalib.formatting import (
    UNDEFINED,
    RateUnit,
    enough_decimals,
    in_percent,
    limits,
    number,
    p_value,
    percent,
    ratio_text,
    with_interval,
    with_se,
)
from metalib.models.accuracy.counts import MEASURES
from metalib.models.accuracy.roc_lines import LINES
from metalib.models.shared.result import Estimate
from metalib.models.thresholds.choices import fit_each_covariance as fit_each_covariance
from metalib.models.thresholds.model import ThresholdsResult
from metalib.plots.forest import Subgroups
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import UNNAMED, Names, people_tested

METHODS = LINES | {"mrem": "MREM"}
_PARAMETERS = {
    "alpha": "Intercept α",
    "beta": "Slope β",
    "auc": "Area under the curve",
    "var_alpha": "Variance of α",
    "var_beta": "Variance of β",
    "cov_alpha_beta": "Covariance of α and β",
    "var_delta": "Variance of Δ",
    "cov_alpha_delta": "Covariance of α and Δ",
    "cov_beta_delta": "Covariance of β and Δ",
    "var_residual": "Variance of δ",
}


def thresholds_table(fit: ThresholdsResult) -> pd.DataFrame:
    """Sensitivity, specificity and the diagnostic odds ratio at each threshold."""
    rows = {}
    for group, numbers in fit.thresholds.items():
        for j in numbers:
            index = f"{group},{j}" if group else str(j)
            label = f"{group} {threshold_name(fit, j)}".strip()
            rows[label] = {
                "Sensitivity (%)": in_percent(fit[f"sensitivity[{index}]"]),
                "Specificity (%)": in_percent(fit[f"specificity[{index}]"]),
                "Diagnostic odds ratio": ratio_text(fit[f"dor[{index}]"], 1),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Threshold")


def parameters_table(fits: Mapping[str, ThresholdsResult]) -> pd.DataFrame:
    """The curve's parameters and the between-study variances, with SEs, a column for each fit."""
    columns = {
        label: {
            name: with_se(*fit[term][:2], 3)
            for term, name in _PARAMETERS.items()
            if term in fit.estimates
        }
        for label, fit in fits.items()
    }
    return pd.DataFrame(columns).fillna(UNDEFINED)


def covariances_table(fits: Mapping[str, ThresholdsResult | None]) -> pd.DataFrame:
    """How much the choice of covariance matters. None is a fit that did not converge."""
    rows = {
        form.capitalize(): {
            "Parameters": str(fit.parameters) if fit else "",
            "AIC": number(2 * (fit.parameters - fit.log_likelihood), 1) if fit else "no fit",
            "Slope β (SE)": with_se(*fit["beta"][:2]) if fit else "",
            "Area": with_interval(fit["auc"], 3, ends=(1,)) if fit else "",
        }
        for form, fit in fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def tests_sentence(tests: pd.DataFrame) -> str:
    """The two likelihood-ratio tests."""

    def result(term: str) -> str:
        statistic, _, p = tests.loc[term]
        return (
            "did not converge"
            if math.isnan(p)
            else f"gives a statistic of {number(statistic)} ({p_value(p)})"
        )

    text = (
        f"The test that thresholds are unrelated to the intercept {result('cov_alpha_delta')}, and "
        f"the test that all studies share one slope {result('random_slope')}."
    )
    if tests.p["random_slope"] < 0.05:
        return f"{text} So the slopes differ, which calls for `random_slope`."
    return text


def covariances_sentence(fits: Mapping[str, ThresholdsResult | None], table: str) -> str:
    """Which covariance AIC prefers, and how far the choice moves the area."""
    fitted = {form: fit for form, fit in fits.items() if fit}
    if len(fitted) < 2:
        return ""
    form = min(fitted, key=lambda form: fitted[form].parameters - fitted[form].log_likelihood)
    areas = [fit["auc"].estimate for fit in fitted.values()]
    return (
        f"Among the models of {table}, “{form}” has the lowest AIC, and the area runs from "
        f"{number(min(areas), 3)} to {number(max(areas), 3)}."
    )


def headline(fit: ThresholdsResult) -> str:
    """The area under the curve, as a phrase."""
    if not fit.has_curve:
        return "no summary curve in these studies"
    decimals = enough_decimals(fit["auc"], 2, ends=(1,))
    return (
        f"an area under the summary curve of {number(fit['auc'].estimate, decimals)} "
        f"({percent(fit.level, None)} CI {limits(fit['auc'], decimals)})"
    )


def evidence_sentence(fit: ThresholdsResult, names: Names = UNNAMED) -> str:
    """How many studies and people there are."""
    diseased, healthy = fit.participants
    return f"In all, {people_tested(fit, diseased, healthy, names)}."


def heterogeneity_sentence(fit: ThresholdsResult) -> str:
    """The prediction band, at the middle threshold's specificity."""
    if not fit.has_curve:
        return "With no curve there is no prediction band; the forest plots show the spread."
    specificities = fit.summary_points().specificity
    specificity = specificities.iloc[len(specificities) // 2]
    band = fit.curve(specificity).iloc[0]
    span = RateUnit().span(Estimate(lower=band.prediction_lower, upper=band.prediction_upper))
    return (
        f"At a specificity of {RateUnit()(specificity)}, the {percent(fit.level, None)} prediction "
        f"interval for a new study's sensitivity was {span}."
    )


def _slope_caution(fit: ThresholdsResult) -> str:
    """Empty unless the fit has one slope and the studies reject that."""
    if not fit.has_curve or "var_beta" in fit.estimates:
        return ""
    p = fit.likelihood_ratio_tests().p["random_slope"]
    if not p < 0.05:
        return ""
    return f"The model has one slope for all studies, but their slopes differed ({p_value(p)})."


def threshold_name(fit: ThresholdsResult, threshold: int) -> str:
    """A threshold's number, with its cut-off if the table gives one."""
    return f"{threshold} (cut-off {fit.cutoffs[threshold]:g})" if fit.cutoffs else str(threshold)


def methods_paragraph(fit: ThresholdsResult) -> str:
    """The method, as it could stand in a manuscript."""
    how = "Its counts are multinomial (Hamza et al. 2009)." if fit.has_curve else ""
    return page.text(sentences.methods(fit, "We pooled the studies", how))


def results_paragraph(fit: ThresholdsResult, names: Names = UNNAMED) -> str:
    """The result, as it could stand in a manuscript."""
    spread = heterogeneity_sentence(fit) if fit.has_curve else ""
    return f"{evidence_sentence(fit, names)} {_result(fit, names)} {spread}".strip()


def _result(fit: ThresholdsResult, names: Names) -> str:
    ends, points = [], fit.summary_points()
    for at, otherwise in ((0, "the strictest threshold"), (-1, "the most lenient")):
        sensitivity, specificity = map(RateUnit(), points.iloc[at])
        where = f"the cut-off {fit.cutoffs[points.index[at][1]]:g}" if fit.cutoffs else otherwise
        ends.append(f"sensitivity {sensitivity} and specificity {specificity} at {where}")
    return f"{names.subject} had {headline(fit)}. Accuracy ran from {ends[0]} to {ends[1]}."


def review_of(table: pd.DataFrame, fit: ThresholdsResult, names: Names) -> Review:
    """A review that follows the curve or, if there is none, the last threshold's accuracy."""
    numbers = fit.thresholds[""]
    rates = [
        Quantity(
            f"{m} at threshold {threshold_name(fit, j)}", f"{m}[{j}]", 100, 1, {}, "%", (0, 100)
        )
        for j in numbers
        for m in MEASURES
    ]
    followed, details = rates[-2:], rates[:-2]
    if fit.has_curve:
        curve = {"Area under the curve": "auc", "Slope β": "beta"}
        followed, details = [Quantity.plain(*each, fit) for each in curve.items()], rates

    def figures(_: Sequence[str] | None, subgroups: Subgroups) -> dict[str, Figure]:
        if subgroups or not fit.has_curve:
            return {}
        return {"The summary curve, and each study's own curve": plots.summary_and_studies(fit)}

    return Review(
        table,
        fit,
        partial(refit_like, fit),
        followed,
        most_refits={2: 30, 3: 20, 4: 10}.get(len(numbers), 3),
        details=details,
        findings={
            "Result": _result(fit, names),
            "Evidence": evidence_sentence(fit, names),
            "Heterogeneity": f"{heterogeneity_sentence(fit)} {_slope_caution(fit)}".strip(),
        },
        methods=methods_paragraph(fit),
        figures=figures,
    )
