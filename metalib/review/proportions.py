"""Tables and sentences for a meta-analysis of proportions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from metalib import plots
from metalib.base.words import counted
from metalib.formatting import (
    decimals_for,
    interval_table,
    limits,
    percent,
    rate_unit,
    variance_limits,
    variance_text,
)
from metalib.models.proportions.model import ProportionsResult
from metalib.plots.forest import Subgroups
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import Names, by_row

_SOURCE = {"binomial": " (Hamza et al. 2008)", "poisson": " (Stijnen et al. 2010)"}


def studies_sentence(fit: ProportionsResult, measure: str) -> str:
    """How much evidence there is, and how many studies have an empty cell."""
    studies = fit.study_estimates()
    if fit.is_rate:
        extreme, observed = int((studies.events == 0).sum()), "no event"
        size = f"{studies.time.sum():,.0f} units of person-time"
    else:
        extreme, observed = int(studies.proportion.isin([0, 1]).sum()), "0% or 100%"
        size = f"{studies.total.sum():,} people"
    sentence = f"The {measure} rests on {size} in {fit.extent} (@fig:forest-{measure})"
    return sentence + (f", {extreme} of which observed {observed}." if extreme else ".")


def evidence_sentence(fit: ProportionsResult) -> str:
    """How many studies, events and participants there are."""
    sums = fit.study_estimates().sum()
    size = (
        f"in {sums.time:,.0f} units of person-time"
        if fit.is_rate
        else f"among {sums.total:,.0f} participants"
    )
    events = counted(int(sums.events), "event", "events")
    return f"In all, {fit.extent} reported {events} {size}{by_row(fit)}."


def summary_table(fit: ProportionsResult) -> pd.DataFrame:
    """The pooled proportion and the measures of heterogeneity."""
    unit = rate_unit(fit)
    rows = {
        f"Pooled {fit.term} ({unit.name})": (fit[fit.term].times(unit.factor), unit.decimals),
        f"Prediction for a new study ({unit.name})": (
            fit["prediction"].times(unit.factor),
            unit.decimals,
        ),
        f"τ², on the {_link(fit)} scale": (fit["tau2"], max(decimals_for(fit["tau2"].estimate), 2)),
        "I² (%)": (fit["i2"].times(100), 0),
    }
    return interval_table(rows, fit.level)


def studies_table(fit: ProportionsResult) -> pd.DataFrame:
    """Each study's counts, with its observed and shrunken proportions."""
    unit, studies = rate_unit(fit), fit.study_estimates()
    size = ("Person-time", "time") if fit.is_rate else ("Total", "total")
    columns = {
        heading: studies[name].map("{:,.10g}".format)
        for heading, name in (("Events", "events"), size)
    }
    for heading, names in {
        "Observed": [fit.term, "lower", "upper"],
        "Shrunken": ["shrunken", "shrunken_lower", "shrunken_upper"],
    }.items():
        columns[f"{heading} ({unit.name})"] = [unit.cell(*row) for row in studies[names].to_numpy()]
    return pd.DataFrame(columns).rename_axis("Study")


def methods_sentence(fits: dict[str, ProportionsResult]) -> str:
    """The method, as it could stand in a manuscript."""
    fit, *others = sorted(fits.values(), key=lambda each: not each.modelled)
    how = f"The random effects are normal on the {_link(fit)} scale{_SOURCE.get(fit.family, '')}."
    return page.text(
        sentences.methods(fit, f"We pooled the {fit.term}s", how if fit.modelled else "", others)
    )


def pooled_sentence(fit: ProportionsResult, measure: str) -> str:
    """The result, as it could stand in a manuscript."""
    unit = rate_unit(fit)
    pooled = f"The pooled {measure} was {unit.sentence(fit[fit.term], fit.level)}"
    if not fit.modelled:
        whole = "studies" if fit.is_rate else "participants"
        return f"{pooled}, by an exact interval for all {whole} together."
    sentence = (
        f"{pooled}, with a between-study variance of {variance_text(fit['tau2'].estimate)} "
        f"({variance_limits(fit['tau2'])}) on the {_link(fit)} scale and I² = "
        f"{percent(fit['i2'].estimate, 0)} ({limits(fit['i2'].times(100), 0)}%)."
    )
    if math.isnan(fit["prediction"].lower):
        return sentence
    level = percent(fit.level, None)
    return f"{sentence} Its {level} prediction interval was {unit.span(fit['prediction'])}."


def approximation_sentence(fit: ProportionsResult, normal: ProportionsResult) -> str:
    """What most other software would give."""
    if not normal.modelled:
        return ""
    value = rate_unit(fit).sentence(normal[fit.term], normal.level)
    bias = "upwards when events are few" if fit.is_rate else "towards 50%"
    text = f"The normal approximation, which much other software fits, gives {value}."
    return f"{text} It is biased {bias}."


def review_of(table: pd.DataFrame, fit: ProportionsResult, names: Names) -> Review:
    """A review that follows the pooled proportion."""
    term, unit = fit.term, rate_unit(fit)
    studies = fit.study_estimates()
    observed, ends = studies[term], (0, unit.factor * unit.highest)
    name = str(fit.options.get("measure") or term).lower()
    rate = Quantity(name.capitalize(), term, unit.factor, unit.decimals, observed, unit.name, ends)
    rate = replace(rate, weights=studies.weight)
    link = {"proportion": "with", "rate": "of"}.get(name, "for")
    measure = f"{name} {link} {names.condition}" if names.condition else name

    def figures(order: Sequence[str] | None, subgroups: Subgroups) -> dict[str, Figure]:
        fits = {fit.family: fit}
        forest = plots.proportions_forest(fits, name, order=order, subgroups=subgroups)
        return {f"A forest plot of the {name}": forest}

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


def _link(fit: ProportionsResult) -> str:
    return "log" if fit.is_rate else "logit"
