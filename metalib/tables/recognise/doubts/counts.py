"""Doubts about which columns hold the counts, and whether counts are the result at all."""

from collections.abc import Iterator, Sequence
from itertools import permutations, product

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import name_key
from metalib.tables.recognise.doubts import likely
from metalib.tables.recognise.doubts.times import time_columns
from metalib.tables.recognise.of_arms import arms_in
from metalib.tables.recognise.rules import Reading
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, grows_with, has_digits
from metalib.tables.roles import ARMS, Shape, joined
from metalib.tables.vocabulary import has

_OTHER_RESULTS = (
    f"{known.LOG_RATIO}|{known.RATIO}|{known.DIFFERENCE}|{known.ESTIMATE}"
    f"|{known.SENSITIVITY}|{known.SPECIFICITY}|[pn]pv|tp|fp|tn|fn|{known.NAMED_CONTROL}"
)
_OWN_SHARE = f"prevalence|incidence|^(?:{known.SHARE}|[^\\w])+$"


def ignored_results(sheet: Sheet, shape: Shape, others: Sequence[Reading]) -> Iterator[Doubt]:
    """Two kinds need so few columns that they are found in sheets of quite other results."""
    outcomes = [name_key(part) for part in shape.parts if shape.form.name == "errors"]
    suspects = {own.roles["r"] for own in others if "r" in own.roles}
    for at in sheet.others:
        header, values = sheet.headers[at], sheet.numbers(at)
        has_fractions = ((values % 1 > 0) | (values < 0)).any()
        is_of_outcome = any(outcome in name_key(header) for outcome in outcomes if outcome[1:])
        is_result = has(_OTHER_RESULTS, header) or (outcomes and has_fractions) or is_of_outcome
        is_numeric = np.isfinite(values).any() or any(at in own.roles.values() for own in others)
        suspects |= {at} if is_result and is_numeric else set()
    second_arms = [] if outcomes else _second_arms(sheet)
    suspects |= {own[role] for own in second_arms for role in ("control_events", "control_total")}
    suspects |= set() if outcomes else _other_effects(sheet)
    # metafor writes a proportion's own logit beside xi and ni.
    if not suspects or "xi" in map(name_key, sheet.headers):
        return
    holds, names = "one proportion in each row", sheet.names(*sorted(suspects))
    readings = [own.roles for own in others if suspects & set(own.roles.values())] or second_arms
    if outcomes:
        holds = "standard errors only, for borrowing of strength"
        pairs = zip(shape.parts, sorted(suspects), strict=False)
        estimates = {f"{part}_estimate": at for part, at in pairs}
        readings += [estimates] if len(estimates) == len(outcomes) else []
    answers = [Answer("that reading", {"kind": shape.form.kinds[0]})]
    readings = readings or [own for own in likely.results(sheet) if suspects & set(own.values())]
    answers += [Answer(sheet.names(*own.values()), sheet.naming(own)) for own in readings]
    says = f"The table can be read as {holds}, which makes no use of {names}."
    says += "" if readings else " If they hold results, give them roles in a plan (metalib plan)."
    note = f"The table was read as {holds}, although {names} may hold other results."
    yield Doubt("results", says, answers, note, sheet.is_chosen or sheet.has_named_results)


def _second_arms(sheet: Sheet) -> list[dict[str, int]]:
    """Further events and totals are of a subgroup only if it is never larger than the study."""
    first = {f"treated_{role}": at for role, at in sheet.results.items()}
    groups = (own for own in arms_in(sheet.headers).values() if {"events", "total"} <= own.keys())
    return [
        first | {"control_events": own["events"][0], "control_total": own["total"][0]}
        for own in groups
        if "treated_events" in first and own["total"][0] in sheet.others
        if (sheet.numbers(own["total"][0]) > sheet.values("total")).any()
    ]


def unused_means(sheet: Sheet) -> Iterator[Doubt]:
    """The arms have means as well as the events that are compared."""
    groups = arms_in(sheet.headers).values()
    arms = [own for own in groups if own.keys() >= {"mean", "sd", "events"}]
    if len(arms) == 2 and all((sheet.numbers(own["sd"][0]) > 0).any() for own in arms):
        says = f"The arms have means too, in {sheet.names(*(own['mean'][0] for own in arms))}."
        answers = [Answer("the means", {"effect": "MD"}), Answer("the events", {"effect": "OR"})]
        note = f"{says} Only their events were compared."
        yield Doubt("effect", says, answers, note, sheet.wants_arms or sheet.has_named_results)


def _other_effects(sheet: Sheet) -> set[int]:
    """Columns of small numbers that have limits or errors, and are not the events' own share."""
    share, effects = sheet.values("events") / sheet.values("total"), set()
    for reading in likely.effects(sheet):
        at = next(iter(reading.values()))
        values = sheet.pieces(at)[0]
        is_share = has(known.SHARE, sheet.headers[at]) or grows_with(values, share, 0.9)
        if at in sheet.others and not is_share and (values % 1 > 0).any():
            effects |= {at} if np.nanmedian(values) < 10 else set()
    return effects


def levels_with_ratios(sheet: Sheet) -> Iterator[Doubt]:
    """If each of a study's rows has a ratio of its own, neither row is the other's reference."""
    for at in (at for at in sheet.others if has(known.RATIO, sheet.headers[at])):
        values = sheet.numbers(at)
        differ = len(set(zip(sheet.studies, values, strict=True))) > len(set(sheet.studies))
        if differ and (values > 0).all() and (values == 1).mean() < 0.25:
            says = f"The rows can be compared as two arms, which makes no use of {sheet.names(at)}."
            answers = [Answer("two arms", {"kind": "outcomes"})]
            ratios = (own for own in likely.results(sheet) if at in own.values())
            answers += [Answer("the ratios", sheet.naming(own)) for own in ratios]
            yield Doubt("results", says, answers, says, sheet.is_chosen or sheet.wants_arms)


def reproduced(sheet: Sheet, *, is_open: bool = False) -> Iterator[Doubt]:
    """A percentage that is one column over another shows which columns hold the counts.

    If the choice of columns `is_open`, that is worth saying even where it bears out the first.
    """
    results, has_arms = sheet.results.values(), "treated_events" in sheet.roles
    whole = np.all([has_digits(sheet.cells, own) for own in results], axis=0)
    is_sparse = 2 * whole.sum() < len(sheet.filled) and sheet.option("incomplete") != "drop"
    better, sentences = dict(sheet.results) if has_arms else {}, []
    for arm in ARMS if has_arms else ("",):
        roles = (joined(arm, "events"), joined(arm, "total"))
        events, total = map(sheet.roles.get, roles)
        quotients = _quotients(sheet, events, total, fewest=1 if is_sparse else 3)
        # Counts are better than a share that most rows lack, even if they bear it out.
        tops = {top for _, top, bottom in quotients if bottom == total}
        is_borne_out = events in tops or (tops and events is None and not is_sparse)
        if quotients and (is_open or not is_borne_out):
            better |= zip(roles, quotients[0][1:], strict=True)
            sentences.append("{} is {} divided by {}.".format(*map(sheet.names, quotients[0])))
    if not sentences:
        return
    counted, says = sheet.naming(better), " ".join(sentences)
    if sheet.plan.kind and not has_arms and "arm" not in sheet.roles:
        counted["kind"] = "proportions"
    purpose = "those counts" if has_arms else " out of ".join(map(sheet.names, better.values()))
    answers = [Answer(purpose, counted)]
    # Never offer to drop most of the rows while their counts are there.
    if not is_sparse and sheet.roles.get("total", -1) != better.get("events"):
        answers.append(Answer(sheet.names(*results), sheet.naming(sheet.results)))
    note = f"{says} The results were nevertheless taken from {sheet.names(*results)}."
    yield Doubt("results", says, answers, note, sheet.has_named_results, is_grave=is_sparse)


def _quotients(
    sheet: Sheet, events: int | None, total: int | None, fewest: int
) -> list[tuple[int, int, int]]:
    """Each column that is one count over another, with those two, if it may be the result's."""
    roles, columns = sheet.roles, {*sheet.others, *sheet.results.values()} - {*time_columns(sheet)}
    shares = {roles[own]: sheet.values(own) for own in ("proportion", "estimate") if own in roles}
    named = set(shares) or {at for at in sheet.others if has(_OWN_SHARE, sheet.headers[at])}
    shares = shares or {at: sheet.pieces(at)[0] for at in sheet.others[: 2 * likely.MOST_COLUMNS]}
    counts, quotients = likely.counts_in(sheet, columns - named), []
    for at, printed in shares.items():
        # A share that has nothing to do with the chosen counts is that of a subgroup or a trait.
        pairs = [
            (top, bottom)
            for top, bottom in permutations(counts.keys() - {at}, 2)
            if top == events
            or (at in named and (events is None or {events, total} & {top, bottom}))
        ]
        quotients += [
            (at, top, bottom)
            for top, bottom in sorted(pairs)
            if likely.agree(printed, counts[top] / counts[bottom], fewest)
        ]
    return quotients


def swapped_cells(sheet: Sheet) -> Iterator[Doubt]:
    """A printed sensitivity or specificity shows which column holds which cell."""
    measures = {known.SENSITIVITY: ("tp", "fn", "fp"), known.SPECIFICITY: ("tn", "fp", "fn")}
    for at, (measure, cells) in product(sheet.others, measures.items()):
        if not has(measure, sheet.headers[at]):
            continue
        printed, (right, wrong, other) = sheet.pieces(at)[0], map(sheet.values, cells)
        fits, swapped = (likely.agree(printed, right / (right + own)) for own in (wrong, other))
        if swapped and not fits:
            fn, fp = sheet.roles["fn"], sheet.roles["fp"]
            says = f"{sheet.names(at)} follows from the counts only if {sheet.names(fn)} and "
            says += f"{sheet.names(fp)} change places."
            answers = (
                Answer("the two exchanged", sheet.naming(sheet.results | {"fn": fp, "fp": fn})),
                Answer("the counts as they stand", sheet.naming(sheet.results)),
            )
            note = f"{says} The counts were taken as they stand."
            yield Doubt("results", says, answers, note, sheet.is_named(fn, fp))
            return
