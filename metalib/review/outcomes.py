"""Tables for a meta-analysis of several outcomes."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import combinations

import pandas as pd

from metalib.formatting import decimals_for, limits, number, percent, with_se
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.outcomes.model import fit_separately as fit_separately
from metalib.models.shared.result import Estimate
from metalib.review.borrowing import display_names
from metalib.review.refits import Quantity, Review, refit_outcomes
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.words import METHOD_NAME, counted, joined


def pooled_table(fits: Mapping[str, OutcomesResult], names: Mapping[str, str]) -> pd.DataFrame:
    """Each outcome's pooled value and spread under several fits."""
    rows = {}
    for outcome, name in names.items():
        decimals = decimals_for(min(fit[f"mean[{outcome}]"].se for fit in fits.values()))
        for label, fit in fits.items():
            mean = fit[f"mean[{outcome}]"]
            new_study = fit.estimates.get(f"prediction[{outcome}]", Estimate())
            rows[name, label] = {
                "Mean (SE)": with_se(mean.estimate, mean.se, decimals),
                f"{percent(fit.level, None)} CI": limits(mean, decimals),
                "τ": number(fit[f"tau2[{outcome}]"].estimate ** 0.5, decimals),
                "Prediction interval": limits(new_study, decimals),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def between_table(fit: OutcomesResult, names: Mapping[str, str]) -> pd.DataFrame:
    """Between-study variances on the diagonal, covariances above it and correlations below."""
    cells = fit.between.map(lambda value: number(value, decimals_for(abs(value)) + 1))
    for first, second in combinations(fit.outcomes, 2):
        cells.loc[second, first] = number(fit[f"rho[{first},{second}]"].estimate)
    return cells.rename(index=names, columns=names)


def evidence_sentence(table: pd.DataFrame, names: Mapping[str, str]) -> str:
    """How many studies, and if the table says so how many people. Plain text."""
    sizes = table.filter(regex="(?i)^(participants|patients|n|sample.?size)$").select_dtypes(
        "number"
    )
    people = (
        f" of {sizes.iloc[:, 0].sum():,.0f} participants"
        if sizes.size and sizes.notna().all(axis=None)
        else ""
    )
    counts = {name: table[f"{outcome}_se"].count() for outcome, name in names.items()}
    sentence = f"The table has {counted(len(table), 'study', 'studies')}{people}"
    if set(counts.values()) == {len(table)}:
        return f"{sentence}."
    return f"{sentence}: {joined(f'{count} with {name}' for name, count in counts.items())}."


def methods_paragraph(fit: OutcomesResult) -> str:
    """The method, as it could stand in a manuscript."""
    several = len(fit.outcomes) > 1
    model = "a common-effect model"
    if fit.method in METHOD_NAME:
        form = f" (between-study covariance: {fit.model})" * several
        model = f"a random-effects model{form}, fitted by {METHOD_NAME[fit.method]}"
    assumed = [note for note in fit.notes if note.startswith("Within-study correlations are not")]
    return (
        f"We pooled the {'outcomes jointly' if several else 'estimates'} with {model}, and give "
        f"{percent(fit.level, None)} Wald intervals."
        + "".join(
            f" Unknown within-study correlations were set to {n.split()[-3]}." for n in assumed
        )
    )


def pooled_sentence(fit: OutcomesResult, outcome: str, name: str) -> str:
    """One outcome's result, as it could stand in a manuscript."""
    mean, new_study = (
        fit[f"mean[{outcome}]"],
        fit.estimates.get(f"prediction[{outcome}]", Estimate()),
    )
    decimals, level = decimals_for(mean.se), percent(fit.level, None)
    interval = f"{level} CI {limits(mean, decimals)}"
    sentence = f"The pooled value of {name} was {number(mean.estimate, decimals)} ({interval})"
    if math.isnan(new_study.lower):
        return f"{sentence}."
    return f"{sentence}, with a prediction interval of {limits(new_study, decimals)}."


def names_in(table: pd.DataFrame) -> dict[str, str]:
    """The outcomes of a table, each with its name in words."""
    return display_names(tuple(outcomes_in(table)))


def review_of(table: pd.DataFrame, fit: OutcomesResult, correlation: float | None = None) -> Review:
    """A review that follows each outcome's pooled value."""
    observed = fit.study_estimates().estimate
    means = [
        Quantity.plain(f"Value of {name}", f"mean[{outcome}]", fit, observed[outcome])
        for outcome, name in display_names(fit.outcomes).items()
    ]
    refit = partial(refit_outcomes, method=fit.method, correlation=correlation, level=fit.level)
    return Review(table, fit, refit, means, most_refits=40 if len(means) < 5 else 10)
