"""The sections of a report on several analyses from one sheet."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from metalib.analysis import Analysis
from metalib.base.errors import InputError
from metalib.base.notes import DISCLOSED, without
from metalib.base.words import capitalised, joined
from metalib.models.shared.result import Result
from metalib.models.thresholds.result import ThresholdsResult
from metalib.publishing import page
from metalib.review import included, manuscript, sections
from metalib.review.comparison import Comparison, Fits
from metalib.review.covariates import covariates, study_figures
from metalib.review.cutoffs import with_curve
from metalib.review.manuscript import Passage
from metalib.review.other_methods import other_methods
from metalib.review.refits import Quantity, Review, of
from metalib.review.sensitivity import sensitivity
from metalib.review.sentences import disclosed
from metalib.tables import Groups

Reviews = Mapping[str, Review | str]
"""Each group's review, or the reason why it has none."""
INDIRECT = "Each group was pooled on its own, so any comparison between them is indirect."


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
    failed = {name: reason for name, reason in reviews.items() if isinstance(reason, str)}
    fitted = _fitted(reviews)
    table = next(iter(fitted.values())).table
    page.advice(f"""
        {page.text(table.attrs["source"])}: {page.text(table.attrs["reading"])} For one group's full
        report, choose its rows with `-p where`.
    """)
    subject = f"Each {page.text(by)} pooled on its own"
    for at, own in enumerate(_alike(reviews)):
        fits = {name: fitted[name].main for name in own}
        shared = [_on_one_axis(each) for each in zip(*own.values(), strict=True)]
        rows: Fits = fits if at else {**fits, **failed}
        Comparison(by, rows, shared, own).table(f"overview-{at}", subject)
        Comparison(by, fits, shared, own).figure(f"overview-{at}", subject)
    page.notes(f"{name} could not be analysed. {reason}" for name, reason in failed.items())


def _alike(reviews: Reviews) -> list[dict[str, list[Quantity]]]:
    """The groups' quantities, in sets that have the same measures and so can share an axis."""
    alike: dict[tuple[str, ...], dict[str, list[Quantity]]] = {}
    for name, review in _fitted(reviews).items():
        own = list(review.quantities)
        if len(own) == 1 and own[0].measure:
            own = [replace(own[0], name=own[0].measure)]
        alike.setdefault(tuple(each.name for each in own), {})[name] = own
    return list(alike.values())


def each(
    reviews: Reviews,
    by: str,
    covariate: str | None,
    formula: str | None,
    planned: Analysis | None = None,
) -> None:
    """A section for each group that was fitted, then the manuscript and the references."""
    said: dict[str, list[str]] = {}
    for at, (name, review) in enumerate(reviews.items()):
        if not isinstance(review, Review):
            continue
        page.say(f"## {page.text(capitalised(by))}: {page.text(name)}")
        sections.summary(review)
        notes = without(review.main.notes, "small_sample", *DISCLOSED)
        sections.reading(review.table, notes, own=False)
        study_figures(review, f"group-{at}", f" ({page.text(by)}: {page.text(name)}).")
        included.section(review.main, f"included-{at}", f" for {page.text(name)}")
        sections.both_intervals(
            review, f"intervals-{at}", f"The main results for {page.text(name)}"
        )
        said[name] = [other_methods(review, f"methods-{at}")]
        if covariate or formula:
            try:
                said[name].append(covariates(review, covariate, formula, f"covariates-{at}"))
            except InputError as error:
                page.notes(f"No subgroups or meta-regression could be fitted. {error}")
                said[name].append("No subgroups or meta-regression could be fitted.")
        varied = planned.sensitivities(review.main, name) if planned else {}
        said[name].append(sensitivity(review, varied, f"sensitivity-{at}"))
    _manuscript(reviews, by, said)


def _manuscript(reviews: Reviews, by: str, said: Mapping[str, list[str]]) -> None:
    fitted, users = _fitted(reviews), dict[str, list[str]]()
    for name, review in fitted.items():
        # What one group discloses must not make its whole paragraph differ from the others'.
        own = page.text(" ".join(disclosed([review.main])))
        further = [each.methods for each in said[name] if isinstance(each, Passage)]
        for text in filter(None, [review.methods.removesuffix(own).strip(), own, *further]):
            users.setdefault(text, []).append(page.text(name))
    paragraphs = {"": f"We analysed each value of {page.text(by)} on its own."}
    for text, names in users.items():
        whose = "" if len(names) == len(fitted) else f"*{joined(names)}.*"
        paragraphs[whose] = f"{paragraphs.get(whose, whose)} {text}"
    overviews = [
        f"@{kind}:overview-{at}" for at in range(len(_alike(reviews))) for kind in ("tab", "fig")
    ]
    results = [f"{joined(overviews)} show the results. {INDIRECT}"]
    for name in reviews:
        texts = ["It could not be analysed."]
        if name in fitted:
            findings = fitted[name].findings
            texts = [findings["Evidence"], findings["Result"], findings.get("Heterogeneity", "")]
            texts += said[name]
        results.append(" ".join([f"*{page.text(name)}.*", *texts]))
    manuscript.write(list(paragraphs.values()), results, ())


def _on_one_axis(own: Sequence[Quantity]) -> Quantity:
    """One quantity for groups that each have their own unit. Rates so far apart need a log axis."""
    common = min(own, key=lambda quantity: (quantity.factor, -quantity.decimals))
    return replace(common, log=True) if len({each.factor for each in own}) > 1 else common


def _fitted(reviews: Reviews) -> dict[str, Review]:
    return {name: review for name, review in reviews.items() if isinstance(review, Review)}


def all_fits(reviews: Reviews) -> dict[str, Result]:
    """For the record: each group's main fit, and then those that its sections added."""
    fitted = _fitted(reviews)
    return {name: review.main for name, review in fitted.items()} | {
        f"{name}, {label}": fit
        for name, review in fitted.items()
        for label, fit in review.further.items()
    }


def summary(reviews: Reviews, notes: Iterable[str]) -> None:
    """Each group's result or failure, and what the reader has to know to compare them."""
    fitted = _fitted(reviews)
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
        for sentence in disclosed([review.main]):
            owners.setdefault(sentence, []).append(name)
    notes = [
        *notes,
        *(f"For {joined(names)}: {sentence}" for sentence, names in owners.items()),
    ]
    name, first = next(iter(fitted.items()))
    notes.append(f"This is how the file was read for {name}. {first.table.attrs['account']}")
    page.say("\n".join(f"- {page.text(note)}" for note in notes))
