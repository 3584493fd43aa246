"""The section on how far a review's intervals can be trusted."""

import math

import pandas as pd

from metalib.base.words import capitalised, joined
from metalib.formatting import UNDEFINED, number, percent
from metalib.models.outcomes.result import OutcomesResult
from metalib.models.shared.options import HARTUNG_KNAPP
from metalib.models.shared.recommended import DOMINANCE, is_dominated
from metalib.models.shared.result import Result
from metalib.models.shared.self_check import self_check
from metalib.publishing import page
from metalib.review.manuscript import Passage
from metalib.review.refits import Review
from metalib.review.sentences import INTERVAL_NAME, interval_name, lowered, robust_doubts

# Chance alone would seldom take this much from the share of 200 simulated reviews.
_LARGE_SHORTFALL = 0.07


def intervals(review: Review) -> Passage:
    """Each kind of interval, and how often it held the truth in simulated reviews.

    Returns a warning for the results, if the review's own kind fell far short there.
    """
    main = review.main
    if not main.modelled:
        return Passage()
    page.say("## How far can the intervals be trusted?")
    if main.rows > main.studies and main.interval_rule == "small_sample":
        page.say(f"""
            The analysis has {main.extent}. Rows from one study are not independent, so every
            interval allows for that by a jackknife over whole studies.
        """)
        page.advice("To count each row as a study, add `-p rows independent`.")
        return Passage()
    used = f"This report uses {INTERVAL_NAME.get(main.interval, main.interval)} intervals"
    beside = ", and @tab:intervals sets the others beside them" if len(_rules(main)) > 1 else ""
    page.say(f"{_why_they_differ(main)} {used}{beside}. {_cautions(main)}")
    both_intervals(review, "intervals", "The main results")
    if (check := self_check(main)) is None:
        return Passage()
    warning = _shortfall(review, check)
    page.say(f"{_check_paragraph(review, check)} {warning}")
    methods = "We checked the intervals by simulating reviews like this one"
    return Passage(warning, methods) if warning else Passage()


def both_intervals(review: Review, name: str, subject: str) -> None:
    """A table of the results with the review's own intervals, and with the other kinds."""
    main, rows = review.main, {}
    fits = {_heading(main, rule): main.with_interval(rule) for rule in _rules(main)}
    for quantity in (*review.quantities, *review.details):
        cells = {heading: quantity.cell(each) for heading, each in fits.items()}
        if set(cells.values()) != {UNDEFINED}:
            rows[quantity.label] = cells if len(cells) > 1 else {"Estimate": quantity.cell(main)}
    caption = f"{subject}, with {percent(main.level, None)} intervals."
    page.table(pd.DataFrame.from_dict(rows, orient="index"), name, caption)


def conventional(fit: Result) -> str:
    """The kind of interval that the fit has by default."""
    return "profile" if fit.kind == "proportions" and fit.family != "normal" else "wald"


def _rules(fit: Result) -> list[str]:
    """The kinds of interval to show, with the fit's own first."""
    if not fit.modelled:
        return [fit.interval]
    if fit.multilevel:
        return [*dict.fromkeys([fit.interval, "robust", "wald"])]
    if fit.rows > fit.studies:
        return [*dict.fromkeys([fit.interval_rule, "small_sample"])]
    own = [] if fit.interval in ("wald", conventional(fit)) else [fit.interval]
    return [*dict.fromkeys([*own, "small_sample", conventional(fit)])]


def _heading(fit: Result, rule: str) -> str:
    name = "conventional" if rule == conventional(fit) else INTERVAL_NAME.get(rule, rule)
    return "Student's t" if rule == "t" else capitalised(name)


def _why_they_differ(fit: Result) -> str:
    if isinstance(fit, OutcomesResult) and fit.interval == "robust":
        df = joined(number(fit.degrees_of_freedom(name), 1) for name in fit.outcomes)
        return (
            f"The analysis has {fit.extent}. Conventional (Wald) intervals are right only if the "
            "model's variances and correlations are. Robust intervals come from how much whole "
            f"studies differ, and hold even if those are wrong. Here they have {df} degrees of "
            "freedom."
        )
    if isinstance(fit, OutcomesResult) and fit.is_common_effect:
        return (
            "A common-effect analysis assumes that all the studies share one true value, and its "
            "conventional (Wald) intervals are too narrow if they do not. Small-sample intervals, "
            "which are metalib's own, widen when the studies disagree."
        )
    remedy = "Small-sample intervals, which are metalib's own, allow for that."
    if fit.multilevel:
        remedy = "Robust intervals allow for that."
    elif fit.interval == "t":
        remedy = "Those from a t distribution allow for that, as do metalib's small-sample ones."
    elif fit.interval in HARTUNG_KNAPP:
        remedy = "Hartung and Knapp's intervals allow for that, as do metalib's small-sample ones."
    return (
        f"Conventional ({INTERVAL_NAME[conventional(fit)]}) intervals are too narrow when studies "
        f"are few, because the variation between studies is then poorly known. {remedy}"
    )


def _cautions(fit: Result) -> str:
    if not isinstance(fit, OutcomesResult) or fit.is_common_effect:
        return ""
    cautions = [robust_doubts(fit)]
    if fit.rows == fit.studies and is_dominated(fit.reported(fit.outcomes[0]).se.to_numpy()):
        cautions.append(
            f"One study is over {DOMINANCE} times as precise as the median one. Every kind of "
            "interval then tends to be too narrow, and the published ones more so than the "
            "small-sample one."
        )
    if fit.interval in ("t", *HARTUNG_KNAPP) and fit.studies > 2:
        cautions.append(
            "The usual prediction interval takes τ² as known, and is too narrow when that is "
            "underestimated. The small-sample one is the safer guide to a new study."
        )
    return " ".join(cautions)


def _shortfall(review: Review, check: pd.DataFrame) -> str:
    main = review.main
    lowest = check[main.interval if main.interval in check else "conventional"].min()
    if not lowest < main.level - _LARGE_SHORTFALL:
        return ""
    return (
        f"In simulated reviews like this one, {interval_name(main)} intervals held the truth as "
        f"seldom as {percent(lowest, 0)} of the time, so those given here are probably too narrow."
    )


def _check_paragraph(review: Review, check: pd.DataFrame) -> str:
    names = {quantity.term: page.text(lowered(quantity.name)) for quantity in review.quantities}
    held = {
        INTERVAL_NAME.get(rule, rule): joined(
            f"{percent(share, 0)} for the {names[term]}" if len(check) > 1 else percent(share, 0)
            for term, share in check[rule].items()
        )
        for rule in reversed(check.columns.drop("reviews").tolist())
    }
    (first, share), *others = held.items()
    count, level = check.reviews.min(), review.main.level
    text = (
        f"As a check, we simulated {count:,} reviews with studies of the same sizes as these, "
        f"taking the estimates as the truth. The share of {first} intervals that held the truth "
        f"was {share}. {' '.join(f'For {name} intervals it was {each}.' for name, each in others)} "
        "Chance alone can move such a share by about "
        f"{200 * math.sqrt(level * (1 - level) / count):.0f} points from {percent(level, None)}."
    )
    if review.main.convergence.boundary:
        text += (
            " A variance or a correlation is estimated at its boundary here, and taking that as "
            "the truth can flatter the conventional interval."
        )
    return text
