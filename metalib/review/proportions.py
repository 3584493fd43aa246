"""Tables and sentences for a meta-analysis of proportions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from metalib import plots
from metalib.formatting import interval_table, limits, number, percent, rate_unit
from metalib.models.proportions.model import ProportionsResult
from metalib.plots.forest import Subgroups
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import Names, by_row
from metalib.words import counted


def studies_sentence(fit: ProportionsResult, measure: str) -> str:
    """How much evidence there is, and how many studies have an empty cell."""
    studies = fit.study_estimates()
    extreme = int(studies.proportion.isin([0, 1]).sum())
    sentence = (
        f"The {measure} rests on {studies.total.sum():,} people in "
        f"{fit.extent} (@fig:forest-{measure})"
    )
    return sentence + (f", {extreme} of which observed 0% or 100%." if extreme else ".")


def evidence_sentence(fit: ProportionsResult) -> str:
    """How many studies, events and participants there are."""
    events, people = fit.study_estimates()[["events", "total"]].sum()
    return (
        f"In all, {fit.extent} reported "
        f"{counted(events, 'event', 'events')} among {people:,} participants{by_row(fit)}."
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
    fit, *others = sorted(fits.values(), key=lambda each: not each.modelled)
    how = "The random effects are normal on the logit scale." if fit.modelled else ""
    return page.text(sentences.methods(fit, "We pooled the proportions", how, others))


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


def approximation_sentence(fit: ProportionsResult, normal: ProportionsResult) -> str:
    """What most other software would give."""
    if not normal.modelled:
        return ""
    found = rate_unit(fit).sentence(normal["proportion"], normal.level)
    return (
        f"The normal approximation, which much other software fits, gives {found}. It is "
        "biased towards 50%."
    )


def review_of(table: pd.DataFrame, fit: ProportionsResult, names: Names) -> Review:
    """A review that follows the pooled proportion."""
    rate = Quantity.rate("Proportion", "proportion", fit, fit.study_estimates().proportion)
    measure = f"proportion with {names.condition}" if names.condition else "proportion"

    def figures(order: Sequence[str] | None, subgroups: Subgroups) -> dict[str, Figure]:
        fits = {fit.family: fit}
        forest = plots.proportions_forest(fits, "proportion", order=order, subgroups=subgroups)
        return {"A forest plot of the proportions": forest}

    return Review(
        table,
        fit,
        partial(refit_like, fit),
        [rate],
        most_refits=60,
        details=[replace(rate, name="Prediction for a new study", term="prediction")],
        findings={"Result": pooled_sentence(fit, measure), "Evidence": evidence_sentence(fit)},
        methods=methods_sentence({measure: fit}),
        figures=figures,
    )
