"""Tables and sentences for a meta-analysis of proportions."""

import math
from functools import partial

import pandas as pd

from metalib.formatting import interval_table, limits, number, percent, rate_unit
from metalib.models.proportions.model import ProportionsResult, fit_proportions
from metalib.review.refits import Quantity, Review
from metalib.words import counted


def studies_sentence(fit: ProportionsResult, measure: str) -> str:
    """How much evidence there is, and how many studies have an empty cell."""
    studies = fit.study_estimates()
    extreme = int(studies.proportion.isin([0, 1]).sum())
    sentence = (
        f"The {measure} rests on {studies.total.sum():,} people in "
        f"{counted(fit.studies, 'study', 'studies')} (@fig:forest-{measure})"
    )
    return sentence + (f", {extreme} of which observed 0% or 100%." if extreme else ".")


def evidence_sentence(fit: ProportionsResult) -> str:
    """How many studies, events and participants there are."""
    events, people = fit.study_estimates()[["events", "total"]].sum()
    return (
        f"In all, {counted(fit.studies, 'study', 'studies')} reported "
        f"{counted(events, 'event', 'events')} among {people:,} participants."
    )


def summary_table(fit: ProportionsResult) -> pd.DataFrame:
    """The pooled proportion and the measures of heterogeneity."""
    unit = rate_unit(fit)
    rows = {
        f"Pooled proportion ({unit.name})": (fit["proportion"].times(unit.factor), unit.decimals),
        f"Prediction for a new study ({unit.name})": (
            fit["prediction"].times(unit.factor),
            unit.decimals,
        ),
        "τ², on the logit scale": (fit["tau2"], 2),
        "I² (%)": (fit["i2"].times(100), 0),
    }
    return interval_table(rows, fit.level)


def studies_table(fit: ProportionsResult) -> pd.DataFrame:
    """Each study's counts, with its observed and shrunken proportions."""
    unit, studies = rate_unit(fit), fit.study_estimates()
    columns = {name.capitalize(): studies[name].map("{:,}".format) for name in ("events", "total")}
    for heading, names in {
        "Observed": ["proportion", "lower", "upper"],
        "Shrunken": ["shrunken", "shrunken_lower", "shrunken_upper"],
    }.items():
        columns[f"{heading} ({unit.name})"] = [unit.cell(*row) for row in studies[names].to_numpy()]
    return pd.DataFrame(columns).rename_axis("Study")


def methods_sentence(fits: dict[str, ProportionsResult]) -> str:
    """The method, as it could stand in a manuscript."""
    if not any(fit.modelled for fit in fits.values()):
        return "No random-effects model could be fitted, so we give an exact interval."
    return (
        "We pooled proportions with a binomial model with normal random effects on the logit "
        "scale, fitted by maximum likelihood, and give profile-likelihood intervals."
    )


def pooled_sentence(fit: ProportionsResult, measure: str) -> str:
    """The result, as it could stand in a manuscript."""
    unit = rate_unit(fit)
    pooled = f"The pooled {measure} was {unit.sentence(fit['proportion'], fit.level)}"
    if not fit.modelled:
        return f"{pooled}, by an exact interval for all participants together."
    sentence = (
        f"{pooled}, with a between-study variance of {number(fit['tau2'].estimate)} "
        f"({limits(fit['tau2'])}) on the logit scale and I² = {percent(fit['i2'].estimate, 0)}."
    )
    if math.isnan(fit["prediction"].lower):
        return sentence
    level = percent(fit.level, None)
    return f"{sentence} Its {level} prediction interval was {unit.span(fit['prediction'])}."


def review_of(table: pd.DataFrame, fit: ProportionsResult) -> Review:
    """A review that follows the pooled proportion."""
    refit = partial(fit_proportions, level=fit.level, interval="wald")
    rate = Quantity.rate("Proportion", "proportion", fit, fit.study_estimates().proportion)
    return Review(table, refit(table), refit, [rate], most_refits=60)
