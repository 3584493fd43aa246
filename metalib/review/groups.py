"""The sections of a report on several analyses from one sheet."""

from collections.abc import Iterable, Mapping
from typing import Any

from metalib.analysis import Analysis
from metalib.errors import InputError
from metalib.models.shared.result import Result
from metalib.models.thresholds.result import ThresholdsResult
from metalib.notes import DISCLOSED, without
from metalib.publishing import page
from metalib.review import sections
from metalib.review.cutoffs import with_curve
from metalib.review.figures import MOST_PANELS, fits_forest
from metalib.review.other_methods import other_methods
from metalib.review.refits import Quantity, Review, of
from metalib.review.sensitivity import covariates, fits_table, study_figures
from metalib.review.sentences import disclosed, interval_name
from metalib.tables import Groups
from metalib.words import capitalised, joined

Reviews = Mapping[str, Review | str]
"""Each group's review, or the reason why it has none."""


def with_curves(fits: Mapping[str, Result | str]) -> dict[str, Result | str]:
    """The fits, with the continuous model for any MREM that was not asked for and has no curve."""
    return {
        name: with_curve(fit.table, fit)
        if isinstance(fit, ThresholdsResult) and not fit.options["model"]
        else fit
        for name, fit in fits.items()
    }


def reviews_of(groups: Groups, fits: Mapping[str, Result | str], **options: Any) -> Reviews:
    """The review of each fit. `options` are as for `of`."""
    return {
        name: fit if isinstance(fit, str) else of(groups.tables[name], fit, **options)
        for name, fit in fits.items()
    }


def overview(reviews: Reviews, by: str) -> None:
    """A table and a figure of the groups. Groups with other kinds of result get their own."""
    alike: dict[tuple[str, ...], dict[str, Result | str]] = {}
    quantities: dict[tuple[str, ...], list[Quantity]] = {}
    for name, review in reviews.items():
        if isinstance(review, Review):
            terms = tuple(quantity.term for quantity in review.quantities)
            alike.setdefault(terms, {})[name] = review.main
            quantities.setdefault(terms, list(review.quantities))
    failed = {name: reason for name, reason in reviews.items() if isinstance(reason, str)}
    table = next(review.table for review in reviews.values() if isinstance(review, Review))
    page.say(f"""
        {page.text(table.attrs["source"])}: {page.text(table.attrs["reading"])} For one group's
        full report, with the influence of each study, choose its rows with `-p where`.
    """)
    for at, (terms, fits) in enumerate(alike.items()):
        first = next(fit for fit in fits.values() if isinstance(fit, Result))
        caption = f"Each {page.text(by)} pooled on its own, with {interval_name(first)} intervals."
        rows = fits if at else fits | failed
        fits_table(quantities[terms], rows, f"overview-{at}", by, caption)
        if len(terms) > MOST_PANELS:
            caption += f" The table has all {len(terms)} results."
        page.figure(
            fits_forest(quantities[terms], fits, capitalised(by)),
            f"overview-{at}",
            caption,
            alt=f"One interval for each {by}.",
        )
    page.notes(f"{name} could not be analysed. {reason}" for name, reason in failed.items())


def each(
    reviews: Reviews,
    by: str,
    covariate: str | None,
    formula: str | None,
    planned: Analysis | None = None,
) -> None:
    """A section for each group that was fitted."""
    for at, (name, review) in enumerate(reviews.items()):
        if isinstance(review, Review):
            page.say(f"## {page.text(capitalised(by))}: {page.text(name)}")
            sections.summary(review)
            page.notes(without(review.main.notes, "small_sample", *DISCLOSED))
            study_figures(review, f"group-{at}", f" for {page.text(name)}.")
            sections.both_intervals(
                review, f"intervals-{at}", f"The main results for {page.text(name)}"
            )
            compared = other_methods(review, f"methods-{at}")
            if covariate or formula:
                try:
                    covariates(review, covariate, formula, f"covariates-{at}")
                except InputError as error:
                    page.notes(f"No subgroups or meta-regression could be fitted. {error}")
            if planned:
                sections.planned_sensitivities(review, planned, name, f"sensitivity-{at}")
            page.say(f"> **Methods.** {review.methods} {compared.methods}")


def all_fits(reviews: Reviews) -> dict[str, Result]:
    """For the record: each group's main fit, and then those that its sections added."""
    fitted = {name: review for name, review in reviews.items() if isinstance(review, Review)}
    return {name: review.main for name, review in fitted.items()} | {
        f"{name}, {label}": fit
        for name, review in fitted.items()
        for label, fit in review.further.items()
    }


def summary(reviews: Reviews, notes: Iterable[str]) -> None:
    """Each group's result or failure, and what the reader has to know to compare them."""
    fitted = {name: review for name, review in reviews.items() if isinstance(review, Review)}
    lines = {
        name: f"{review.findings['Result']} That rests on {review.main.extent}."
        for name, review in fitted.items()
    }
    lines |= {
        name: "It could not be analysed; the overview says why."
        for name in reviews
        if name not in fitted
    }
    page.say("\n".join(f"- **{page.text(name)}.** {text}" for name, text in lines.items()))
    owners: dict[str, list[str]] = {}
    for name, review in fitted.items():
        for sentence in disclosed([review.main, *(part.main for part in review.parts.values())]):
            owners.setdefault(sentence, []).append(name)
    notes = [*notes, *(f"For {joined(names)}: {sentence}" for sentence, names in owners.items())]
    name, first = next(iter(fitted.items()))
    notes.append(f"This is how the file was read for {name}. {first.table.attrs['account']}")
    page.say("\n".join(f"- {page.text(note)}" for note in notes))
