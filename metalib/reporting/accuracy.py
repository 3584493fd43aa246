"""Tables and sentences for a meta-analysis of test accuracy."""

import math
from collections.abc import Mapping

import pandas as pd

from metalib.models.accuracy import MEASURES, AccuracyResult
from metalib.models.result import Estimate
from metalib.reporting.numbers import (
    RateUnit,
    counted,
    joined,
    limits,
    number,
    p_value,
    percent,
    with_interval,
    with_se,
)


def studies_table(normal: AccuracyResult) -> pd.DataFrame:
    """Each study's counts, and the logits that the normal model works from."""
    studies = normal.study_estimates()
    logits = normal.as_outcomes() if normal.outcomes else pd.DataFrame()
    columns = {}
    for measure in MEASURES:
        rows, heading = studies.loc[measure], measure.capitalize()
        columns[heading, "Count"] = [f"{row.events:,}/{row.total:,}" for row in rows.itertuples()]
        columns[heading, "%"] = [number(100 * rate, 1) for rate in rows.proportion]
        if measure in normal.outcomes:
            pairs = logits[[f"{measure}_estimate", f"{measure}_se"]].to_numpy()
            columns[heading, "Logit (SE)"] = [with_se(logit, se, 3) for logit, se in pairs]
    return pd.DataFrame(columns, index=rows.index.rename("Study"))


def models_table(fits: Mapping[str, AccuracyResult]) -> pd.DataFrame:
    """The parameters of several fits."""
    rows: dict[str, dict[tuple[str, str], str]] = {}
    for name, fit in fits.items():
        rows[name] = {}
        for measure in MEASURES:
            heading = f"Logit {measure}"
            rows[name][heading, "Mean (SE)"] = with_se(*fit[f"logit_{measure}"][:2], 3)
            rows[name][heading, "τ²"] = number(fit[f"tau2_{measure}"].estimate, 3)
        rows[name]["", "ρ"] = number(fit["rho"].estimate)
    return pd.DataFrame.from_dict(rows, orient="index")


def summary_table(fit: AccuracyResult) -> pd.DataFrame:
    """What a clinician reads, then the same fit in the HSROC parameters."""
    rows: dict[tuple[str, str], tuple[Estimate, int]] = {}
    for measure in MEASURES:
        rows["Summary point", f"{measure.capitalize()} (%)"] = fit[measure].times(100), 1
    rows["Summary point", "Likelihood ratio of a positive test"] = fit["lr_positive"], 2
    rows["Summary point", "Likelihood ratio of a negative test"] = fit["lr_negative"], 2
    rows["Summary point", "Diagnostic odds ratio"] = fit["dor"], 1
    for measure in MEASURES:
        found = fit[f"prediction_{measure}"].times(100)
        rows["Prediction for a new study", f"{measure.capitalize()} (%)"] = found, 1
    for term, name in {
        "lambda": "Accuracy Λ",
        "theta": "Threshold Θ",
        "beta": "Shape β",
        "var_accuracy": "Variance of accuracy",
        "var_threshold": "Variance of threshold",
    }.items():
        rows["HSROC parameters", name] = fit[f"hsroc_{term}"], 2
    interval = f"{percent(fit.level, None)} interval"
    cells = {
        key: {"Estimate": number(found.estimate, decimals), interval: limits(found, decimals)}
        for key, (found, decimals) in rows.items()
    }
    return pd.DataFrame.from_dict(cells, orient="index")


def studies_sentence(fit: AccuracyResult) -> str:
    people = fit.study_estimates().groupby("measure").total.sum()
    return (
        f"{counted(fit.studies, 'study', 'studies')} tested {people['sensitivity']:,} people with "
        f"the disease and {people['specificity']:,} without it"
    )


def pooled_phrase(fit: AccuracyResult) -> str:
    """Both measures with their intervals."""
    return joined(
        f"{measure} {RateUnit.suiting(fit[measure].estimate).sentence(fit[measure], fit.level)}"
        for measure in MEASURES
        if not math.isnan(fit[measure].estimate)
    )


def report_paragraph(fit: AccuracyResult) -> str:
    """Method and result, as they could stand in a manuscript."""
    if not fit.outcomes:
        return (
            f"No random-effects model could be fitted. Exact intervals gave {pooled_phrase(fit)}."
        )
    model = "a bivariate binomial model" if "bivariate" in fit.model else "separate binomial models"
    text = (
        f"We fitted {model} with normal random effects on the logit scale, by maximum likelihood "
        f"with adaptive quadrature. This gave a summary {pooled_phrase(fit)}."
    )
    if not math.isnan(fit["dor"].estimate):
        text += (
            f" The likelihood ratio was {with_interval(fit['lr_positive'], 1)} for a positive test "
            f"and {with_interval(fit['lr_negative'])} for a negative one."
        )
    if not math.isnan(fit["rho"].estimate):
        edge = ", on the boundary" if abs(fit["rho"].estimate) == 1 else ""
        text += (
            f" The between-study correlation was {number(fit['rho'].estimate)}{edge} (profile "
            f"interval {limits(fit['rho'])})."
        )
    return text


def correlation_sentence(fit: AccuracyResult) -> str:
    """What the studies say about ρ."""
    statistic, _, p = fit.likelihood_ratio_tests().loc["rho", "all"]
    return (
        f"The binomial model puts $\\rho$ at {number(fit['rho'].estimate)}, but the studies are "
        f"compatible with anything from {limits(fit['rho'])}. Against separate analyses, the "
        f"likelihood-ratio statistic is {number(statistic)} ({p_value(p)})."
    )
