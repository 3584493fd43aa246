"""The sections that repeat the main analysis: without each study, as planned, and year by year."""

import numpy as np
import pandas as pd

from metalib.base.notes import of_kind
from metalib.base.words import capitalised, counted, joined, lowered
from metalib.formatting import limits
from metalib.models.shared.result import Estimate, Result
from metalib.plots.labels import years_of
from metalib.publishing import page
from metalib.review.comparison import Comparison, Fits, section_heading
from metalib.review.manuscript import Passage
from metalib.review.quadas import at_low_risk
from metalib.review.refits import Quantity, Review, of, refit_interval, under
from metalib.review.sentences import disclosed, interval_name, model_phrase

MAIN, LOW_RISK = "Main analysis", "Low risk of bias"
# With fewer studies, a step's interval is so wide that it shows nothing.
_FIRST_STEP, _FEWEST_STEPS = 3, 3


def influence(review: Review, name: str = "influence") -> Passage:
    """Leave each study out in turn. Returns a sentence for the results."""
    if review.main.studies < 3 or not len(review.main.influence()):
        page.say("These studies are too few, or too uniform, for leaving one out to say anything.")
        return Passage()
    fits = review.leave_one_out()
    if not (sentence := _influence_sentence(review, fits)):
        page.say("The pooled values cannot be estimated with any study left out.")
        return Passage()
    shown = f"@fig:{name} and @tab:{name} show the refits."
    if len(fits) < review.main.studies:
        shown += " A one-step approximation picked those studies; the refits are exact."
    page.say(f"{sentence} {shown}")
    subject = "The pooled values with one study left out"
    compared = Comparison("Without", fits, review.quantities)
    main = under(review.main, refit_interval(review.main))
    compared.figure(name, subject, overall=main, order=review.order)
    compared.table(name, subject, folded=True)
    compared.notes(review.main)
    return Passage(sentence, "We checked influence by leaving out one study at a time")


def sensitivity(review: Review, planned: Fits, name: str = "sensitivity") -> Passage:
    """The plan's sensitivity analyses and, if risk of bias was judged, that of the low risks."""
    low_risk, remark = _low_risk(review, planned)
    others = {_apart(label): fit for label, fit in {**planned, **low_risk}.items()}
    if not others:
        return Passage(remark)
    review.further.update(
        {f"Sensitivity: {label}": fit for label, fit in others.items() if isinstance(fit, Result)}
    )
    own = {label: _quantities(review, fit) for label, fit in others.items()}
    sentences = [_sensitivity_sentence(review, k, fit, own[k]) for k, fit in others.items()]
    which = "them" if len(others) > 1 else "it"
    sentences += [f"@tab:{name} and @fig:{name} compare {which} with the main analysis.", remark]
    results = " ".join(sentences)
    page.say(f"{section_heading(name, 'Sensitivity analyses')}\n\n{results}")
    subject = "Each sensitivity analysis beside the main analysis"
    compared = Comparison("Analysis", {MAIN: review.main, **others}, review.quantities, own)
    compared.table(name, subject)
    compared.figure(name, subject, reference=review.main)
    already_said = disclosed([review.main])
    page.notes(
        f"{label}: {sentence}"
        for label, fit in others.items()
        for sentence in ([fit] if isinstance(fit, str) else disclosed([fit]))
        if sentence not in already_said
    )
    differences = {label: _difference(review, fit, own[label]) for label, fit in others.items()}
    if low_risk:
        differences[LOW_RISK] = "judged low overall or, failing that, in every domain"
    changed = "; ".join(f"{page.text(k)} ({page.text(text)})" for k, text in differences.items())
    methods = f"We repeated the main analysis in these sensitivity analyses: {changed}"
    return Passage(results, methods)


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
    attempts = {
        year: review.main if (years <= year).all() else review.attempt(years <= year)
        for year in chosen
    }
    fits = {
        year: fit
        for year, fit in attempts.items()
        if isinstance(fit, Result) and any(pd.notna(q.of(fit).estimate) for q in review.quantities)
    }
    if len(fits) < 2:
        return Passage()
    first, *_, last = fits
    results = (
        f"By the end of {first:.0f}, {fits[first].extent} gave {review.values(fits[first])}; "
        f"@fig:{name} follows the result to {last:.0f}."
    )
    if undated := review.main.studies - len(known):
        results += f" It leaves out {counted(undated, 'study', 'studies')} with no year."
    if failed := [f"{year:.0f}" for year in chosen if year not in fits]:
        results += f" There was no estimate for {joined(failed)}."
    page.say(f"""
        {section_heading(name, "How the evidence grew")}

        {results} The intervals do not allow for looking many times, so the first year in which one
        excludes a value is not a test.
    """)
    labelled = {f"{year:.0f} ({fit.extent})": fit for year, fit in fits.items()}
    compared = Comparison("Up to", labelled, review.quantities)
    compared.figure(name, "Cumulative meta-analysis by year", reference=review.main)
    compared.notes(review.main)
    return Passage(results, "A cumulative meta-analysis added the studies by year")


def _influence_sentence(review: Review, fits: Fits) -> str:
    """Each quantity's range over the refits, and which are missing from it. Empty if all are."""
    ranges, missing = [], set()
    for quantity in review.quantities:
        values = pd.Series({s: quantity.of(f).estimate for s, f in fits.items()}, dtype=float)
        shifts = (values - quantity.of(review.main).estimate).abs()
        if shifts.count():
            missing |= set(values.index[values.isna()])
            span = limits(Estimate(lower=values.min(), upper=values.max()), quantity.decimals)
            name = page.text(lowered(quantity.name))
            most = _study(shifts.idxmax())
            ranges.append(f"{name} from {span}{quantity.suffix} (moved most by {most})")
    if not ranges:
        return ""
    which = "each study"
    if len(fits) < review.main.studies:
        which = f"each of the {len(fits)} most influential studies"
    sentence = f"Leaving out {which} in turn gave a pooled {joined(ranges)}."
    if needed := [_study(study) for study in fits if study in missing]:
        sentence += f" Not every value could be estimated without {' or '.join(needed)}."
    return sentence


def _study(label: str) -> str:
    return ("" if any(map(str.isalpha, label)) else "study ") + page.text(label)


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
    if isinstance(fit, str):
        return list(review.quantities)
    own = list(of(fit.table, fit).quantities)
    names = {each.name for each in review.quantities}
    return list(review.quantities) if {each.name for each in own} <= names else own


def _difference(review: Review, fit: Result | str, quantities: list[Quantity]) -> str:
    """What sets a fit apart from the main one, in plain text."""
    if isinstance(fit, str):
        return "could not be fitted"
    main, names = review.main, [each.name for each in review.quantities]
    parts = [lowered(each.name) for each in quantities if each.name not in names]
    parts += [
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
    return ", ".join(parts) or "no change"


def _sensitivity_sentence(
    review: Review, label: str, fit: Result | str, quantities: list[Quantity]
) -> str:
    subject = f"The analysis “{page.text(label)}”"
    if isinstance(fit, str):
        return f"{subject} could not be fitted."
    return f"{subject}, of {fit.extent}, gave {review.values(fit, quantities)}."


def _apart(label: str) -> str:
    return f"{capitalised(label)}, varied" if label == MAIN else label
