"""The sections that set other analyses beside the main one: sensitivity, and cumulative."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from metalib.base.notes import of_kind
from metalib.base.words import capitalised, counted
from metalib.models.shared.result import Result
from metalib.plots.labels import years_of
from metalib.publishing import page
from metalib.review.figures import MOST_PANELS, fits_forest
from metalib.review.manuscript import Passage
from metalib.review.quadas import at_low_risk
from metalib.review.refits import Quantity, Review, of
from metalib.review.sensitivity import failures, fits_table, with_intervals
from metalib.review.sentences import disclosed, interval_name, model_phrase

Fits = Mapping[str, Result | str]
MAIN, LOW_RISK = "Main analysis", "Low risk of bias"
# With fewer studies, a step's interval is so wide that it shows nothing.
_FIRST_STEP, _FEWEST_STEPS = 3, 3


def sensitivity(review: Review, planned: Fits, name: str = "sensitivity") -> Passage:
    """The plan's sensitivity analyses and, if risk of bias was judged, that of the low risks."""
    low_risk, remark = _low_risk(review, planned)
    others = {**planned, **low_risk}
    if not others:
        return Passage(remark)
    fits = {MAIN: review.main, **{_apart(label): fit for label, fit in others.items()}}
    review.further.update(
        {f"Sensitivity: {label}": fit for label, fit in others.items() if isinstance(fit, Result)}
    )
    own = {label: _quantities(review, fit) for label, fit in fits.items()}
    alike = {
        label: fit
        for label, fit in fits.items()
        if [each.name for each in own[label]] == [each.name for each in review.quantities]
    }
    sentences = [
        _sensitivity_sentence(review, label, fit, own[label])
        for label, fit in fits.items()
        if label != MAIN
    ]
    results = " ".join([*sentences, f"@tab:{name} and @fig:{name} compare them with the main one."])
    page.say(f"{_heading(name, 'Sensitivity analyses')}\n\n{results} {remark}")
    caption = "Each sensitivity analysis beside the main analysis."
    differences = {label: _difference(review.main, fit) for label, fit in fits.items()}
    fits_table(review.quantities, fits, name, "Analysis", caption, own=own)
    if len(alike) < len(fits):
        caption += " Those of another measure are in the table only."
    if len(review.quantities) > MOST_PANELS:
        caption += f" The table has all {len(review.quantities)} results."
    page.figure(
        fits_forest(review.quantities, alike, "Analysis", reference=review.main),
        name,
        f"{caption} The dotted line marks the main estimate.",
        alt="One estimate and interval for each analysis.",
    )
    page.notes(
        f"{label}: {sentence}"
        for label, fit in fits.items()
        for sentence in ([fit] if isinstance(fit, str) else disclosed([fit]))
        if sentence not in disclosed([review.main])
    )
    if low_risk:
        differences[LOW_RISK] = "judged low overall or, failing that, in every domain"
    changed = "; ".join(
        f"{page.text(label)} ({page.text(differences[label] or 'no change')})"
        for label in list(fits)[1:]
    )
    methods = f"We repeated the main analysis in these sensitivity analyses: {changed}"
    return Passage(f"{results} {remark}", methods)


def cumulative(review: Review, name: str = "cumulative") -> Passage:
    """The pooled values as they stood at the end of each year, if the studies' years are known."""
    years = review.table.study.map(years_of(review.table))
    known = years.dropna().groupby(review.study_of_rows()).min().sort_values()
    steps = known.iloc[_FIRST_STEP - 1 :].unique()
    # Years for a minority of the studies are more likely a part of their names.
    if len(steps) < _FEWEST_STEPS or len(known) < 0.75 * review.main.studies:
        return Passage()
    count = min(len(steps), max(review.most_refits // 2, _FEWEST_STEPS))
    chosen = steps[np.linspace(0, len(steps) - 1, count).round().astype(int)]
    fits = {
        f"{year:.0f} ({counted(int((known <= year).sum()), 'study', 'studies')})": (
            review.main if (years <= year).all() else review.attempt(years <= year)
        )
        for year in chosen
    }
    estimated = [
        (year, fit)
        for year, fit in zip(chosen, fits.values(), strict=True)
        if isinstance(fit, Result) and _has(review, fit)
    ]
    if not estimated:
        return Passage()
    first_year, first = estimated[0]
    results = (
        f"By the end of {first_year:.0f}, {first.extent} gave {review.values(first)}; "
        f"@fig:{name} follows the result to {chosen[-1]:.0f}."
    )
    if undated := review.main.studies - len(known):
        results += f" It leaves out {counted(undated, 'study', 'studies')} with no year."
    page.say(f"""
        {_heading(name, "How the evidence grew")}

        {results} The intervals do not allow for looking many times, so the first year in which one
        excludes a value is not a test.
    """)
    page.figure(
        fits_forest(review.quantities, fits, "Up to", reference=review.main),
        name,
        f"Cumulative meta-analysis by year, {with_intervals(review, fits)}.",
        alt="One estimate and interval for each year, from the studies up to that year.",
    )
    failures(review, fits, "Up to")
    return Passage(results, "A cumulative meta-analysis added the studies by year")


def _low_risk(review: Review, planned: Fits) -> tuple[Fits, str]:
    """The analysis of the studies at low risk of bias, or a sentence on why there is none."""
    if (low := at_low_risk(review.table)) is None:
        return {}, ""
    if low.all() or not low.any():
        which = "All studies were" if low.all() else "No study was"
        return {}, f"{which} at low risk of bias throughout, so no analysis is restricted to those."
    kept = set(review.table.study[low])
    fitted = (fit for fit in planned.values() if isinstance(fit, Result))
    if LOW_RISK in planned or any(set(fit.table.study) == kept for fit in fitted):
        return {}, ""
    return {LOW_RISK: review.attempt(low)}, ""


def _quantities(review: Review, fit: Result | str) -> list[Quantity]:
    """Another effect measure or model has results of its own, under the same terms or others."""
    if isinstance(fit, str) or fit is review.main:
        return list(review.quantities)
    own = list(of(fit.table, fit).quantities)
    names = {each.name for each in review.quantities}
    return list(review.quantities) if {each.name for each in own} <= names else own


def _difference(main: Result, fit: Result | str) -> str:
    """What sets a fit apart from the main one, in plain text."""
    if isinstance(fit, str):
        return "could not be fitted"
    parts = [
        f"rows that meet “{where}”"
        for note in of_kind(fit.notes, "omission")
        if (where := note.values.get("where")) and note not in main.notes
    ]
    if (fit.studies, fit.rows) != (main.studies, main.rows):
        parts.append(fit.extent)
    if model_phrase(fit) != model_phrase(main):
        parts.append(model_phrase(fit))
    if interval_name(fit) != interval_name(main):
        parts.append(f"{interval_name(fit)} intervals")
    parts += [
        f"{option} {value}"
        for option in ("correlation", "correction", "thresholds", "formula")
        if (value := fit.options.get(option)) not in (None, main.options.get(option))
    ]
    return ", ".join(parts)


def _sensitivity_sentence(
    review: Review, label: str, fit: Result | str, quantities: list[Quantity]
) -> str:
    subject = f"The analysis “{page.text(label)}”"
    if isinstance(fit, str):
        return f"{subject} could not be fitted."
    return f"{subject}, of {fit.extent}, gave {review.values(fit, quantities)}."


def _has(review: Review, fit: Result) -> bool:
    return any(pd.notna(each.of(fit).estimate) for each in review.quantities)


def _apart(label: str) -> str:
    return f"{capitalised(label)}, varied" if label == MAIN else label


def _heading(name: str, title: str) -> str:
    """Within one group of a sheet, which gives it another name, the section is a level lower."""
    return f"{'##' if name.isalpha() else '###'} {title}"
