"""Doubts about which columns hold the counts, and whether counts are the result at all."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise, permutations, product

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import name_key
from metalib.tables.derive.effects import skew
from metalib.tables.recognise.rules import Reading
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, has_digits, log_correlation
from metalib.tables.roles import ARMS, Shape, joined
from metalib.tables.vocabulary import has

_MOST_COLUMNS = 40
_OTHER_RESULTS = (
    f"{known.LOG_RATIO}|{known.RATIO}|{known.DIFFERENCE}|{known.ESTIMATE}"
    f"|{known.SENSITIVITY}|{known.SPECIFICITY}|tp|fp|tn|fn|{known.NAMED_CONTROL}"
)
_OWN_SHARE = f"prevalence|incidence|^(?:{known.SHARE}|[^\\w])+$"
_OF_THE_SAMPLE = "sd|age|years?|median|range|iqr"
_PEOPLE = (
    f"{known.TOTAL}|{known.NAMED_CONTROL}|screened|invited|approached|eligible|enrolled"
    "|randomi[sz]ed"
)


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
    suspects |= set() if outcomes else _effects_with_limits(sheet)
    # metafor writes a proportion's own logit beside xi and ni.
    if not suspects or "xi" in map(name_key, sheet.headers):
        return
    holds, names = "one proportion in each row", sheet.names(*sorted(suspects))
    readings = [own.roles for own in others if suspects & set(own.roles.values())]
    if outcomes:
        holds = "standard errors only, for borrowing of strength"
        pairs = zip(shape.parts, sorted(suspects), strict=False)
        estimates = {f"{part}_estimate": at for part, at in pairs}
        readings += [estimates] if len(estimates) == len(outcomes) else []
    answers = [Answer("that reading", {"kind": shape.form.kinds[0]})]
    readings = readings or [own for own in _likely(sheet) if suspects & set(own.values())]
    answers += [Answer(sheet.names(*own.values()), sheet.naming(own)) for own in readings]
    says = f"The table can be read as {holds}, which makes no use of {names}."
    says += "" if readings else f" If they hold results, give them their roles. {sheet.plan_advice}"
    note = f"The table was read as {holds}, although {names} may hold other results."
    yield Doubt("results", says, answers, note, sheet.is_chosen or sheet.has_named_results)


def _effects_with_limits(sheet: Sheet) -> set[int]:
    """Columns of small numbers that come with limits, and are not the events' own share."""
    share, effects = sheet.values("events") / sheet.values("total"), set()
    for reading in _intervals(sheet):
        at = next(iter(reading.values()))
        values = sheet.pieces(at)[0]
        is_share = has(known.SHARE, sheet.headers[at]) or log_correlation(values, share) > 0.9
        if at in sheet.others and not is_share and (values % 1 > 0).any():
            effects |= {at} if np.nanmedian(values) < 10 else set()
    return effects


def levels_with_ratios(sheet: Sheet) -> Iterator[Doubt]:
    """If each of a study's rows has a ratio of its own, neither row is the other's reference."""
    for at in (at for at in sheet.others if has(known.RATIO, sheet.headers[at])):
        ratios = sheet.numbers(at)
        differ = len(set(zip(sheet.studies, ratios, strict=True))) > len(set(sheet.studies))
        if differ and (ratios > 0).all() and (ratios == 1).mean() < 0.25:
            says = f"The rows can be compared as two arms, which makes no use of {sheet.names(at)}."
            answers = [Answer("two arms", {"kind": "outcomes"})]
            likely = (own for own in _likely(sheet) if at in own.values())
            answers += [Answer("the ratios", sheet.naming(own)) for own in likely]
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
            at, top, bottom = quotients[0]
            better |= zip(roles, (top, bottom), strict=True)
            sentences += [
                f"{sheet.names(at)} is {sheet.names(top)} divided by {sheet.names(bottom)}."
            ]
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
    roles, columns = sheet.roles, {*sheet.others, *sheet.results.values()} - {*_times(sheet)}
    shares = {roles[own]: sheet.values(own) for own in ("proportion", "estimate") if own in roles}
    named = set(shares) or {at for at in sheet.others if has(_OWN_SHARE, sheet.headers[at])}
    shares = shares or {at: sheet.pieces(at)[0] for at in sheet.others[: 2 * _MOST_COLUMNS]}
    counts, quotients = _counts(sheet, columns - named), []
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
            if _agree(printed, counts[top] / counts[bottom], fewest)
        ]
    return quotients


def swapped_cells(sheet: Sheet) -> Iterator[Doubt]:
    """A printed sensitivity or specificity shows which column holds which cell."""
    measures = {known.SENSITIVITY: ("tp", "fn", "fp"), known.SPECIFICITY: ("tn", "fp", "fn")}
    for at, (measure, cells) in product(sheet.others, measures.items()):
        if not has(measure, sheet.headers[at]):
            continue
        printed, (right, wrong, other) = sheet.pieces(at)[0], map(sheet.values, cells)
        if _agree(printed, right / (right + other)) and not _agree(
            printed, right / (right + wrong)
        ):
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


def _counts(sheet: Sheet, positions: Iterable[int]) -> dict[int, np.ndarray]:
    counts = {}
    for at in sorted(positions):
        given = (values := sheet.numbers(at))[np.isfinite(values)]
        if given.size and (given >= 0).all() and not (given % 1).any():
            counts[at] = values
    return dict(islice(counts.items(), _MOST_COLUMNS))


def _agree(printed: np.ndarray, shares: np.ndarray, fewest: int = 3) -> bool:
    """Whether shares are printed as fractions, as percentages, or per 1,000 or 100,000.

    A fifth of the rows may hold a slip, and fewer than three values agree too often by chance.
    """
    both = np.isfinite(printed + shares)
    printed, shares = printed[both], shares[both]
    if len(np.unique(printed)) < fewest or (shares > 1).any():
        return False
    digits = next((at for at in range(4) if (np.abs(printed - printed.round(at)) < 1e-9).all()), 4)
    gaps = np.abs(np.outer([1e2, 1e3, 1e5, *([1] if digits > 1 else [])], shares) - printed)
    return bool((gaps <= 0.51 / 10**digits).mean(1).max() >= 0.8)


def _times(sheet: Sheet) -> list[int]:
    """The columns of person-time. One that grows with the number of people is theirs in all."""
    totals = [sheet.values(role) for role in sheet.results if role.endswith("total")]
    has_events = any(role.endswith("events") for role in sheet.results)
    named, growing = [], []
    for at in sheet.others:
        header, time = sheet.headers[at], sheet.numbers(at)
        if has(f"per|mean|median|{known.SHARE}", header) or not has_digits(sheet.cells, at).any():
            continue
        if has(known.PERSON_TIME, header):
            named.append(at)
        elif (has_events or has(known.DURATION, header)) and (np.abs(time - 2000) > 100).any():
            growing += [at] if any(_grows(header, time, total) for total in totals) else []
    return named if len(named) >= len(totals) else sorted(named + growing)


def _grows(header: str, time: np.ndarray, total: np.ndarray) -> bool:
    """Under a header that says nothing of time, the numbers must be beyond chance."""
    if not (correlation := log_correlation(time, total)) > 0.5:
        return False
    each, rows = np.nanmedian(time / total), np.isfinite(time + total).sum()
    if has(known.DURATION, header):
        return bool(each > 0.5)
    is_sure = np.arctanh(correlation) * (rows - 3) ** 0.5 > 2.3
    return bool(is_sure and each > 2 and not has(_PEOPLE, header))


def person_time(sheet: Sheet, effect: str | None) -> Iterator[Doubt]:
    """Events that are counted among people, beside the time for which those were followed."""
    totals = sorted(
        (own for own in sheet.results if own.endswith("total")), key=sheet.roles.__getitem__
    )
    if not 0 < len(totals) <= len(times := _times(sheet)):
        return
    timed = {role: at for role, at in sheet.results.items() if role.endswith("events")}
    has_events = bool(timed)
    timed |= {
        own.removesuffix("total") + "time": at for own, at in zip(totals, times, strict=False)
    }
    if effect:
        is_known = all(has(known.PERSON_TIME, sheet.headers[at]) for at in times)
        rates = ({} if is_known else sheet.naming(timed)) | {"effect": "IRR"}
        answers = [Answer("rate ratios", rates), Answer("odds ratios", {"effect": "OR"})]
        answered = bool(sheet.option("effect"))
    else:
        answers = [Answer("a rate", sheet.naming(timed))] if has_events else []
        answers.append(Answer("a proportion of the people", {"kind": "proportions"}))
        answered = bool(sheet.plan.kind) or sheet.has_named_results
    says = f"{sheet.names(*times)} may hold person-time"
    note = f"{says}, but the events were counted among people, however long they were followed."
    yield Doubt("time", f"{says}, so the events could be a rate.", answers, note, answered)


def likely_results(sheet: Sheet) -> list[Answer]:
    """Up to three readings that the numbers suggest, where the headers give none."""
    readings = _likely(sheet)[:3]
    return [
        Answer(f"results in {sheet.names(*own.values())}", sheet.naming(own)) for own in readings
    ]


def _candidates(sheet: Sheet) -> list[int]:
    columns = sorted({*sheet.others, *sheet.results.values()})[: 2 * _MOST_COLUMNS]
    return [at for at in columns if not has(_OF_THE_SAMPLE, sheet.headers[at])]


def _intervals(sheet: Sheet) -> Iterator[dict[str, int]]:
    """Three numbers in a row, of which the first lies midway, or does so on the log scale."""
    pieces = [(at, own) for at in _candidates(sheet) for own in sheet.pieces(at)]
    pieces = [(at, own) for at, own in pieces if np.isfinite(own).any()]
    for three in zip(pieces, pieces[1:], pieces[2:], strict=False):
        positions, values = zip(*three, strict=True)
        skews = {"estimate": skew(*values), "ratio": skew(*np.log(values))}
        role = min(skews, key=lambda own: np.nan_to_num(skews[own], nan=1).sum())
        if (skews[role] < 0.3).mean() > 0.6 and (values[1] < values[2]).any():
            yield dict(zip((role, "lower", "upper"), positions, strict=True))


def _likely(sheet: Sheet) -> list[dict[str, int]]:
    order = [at for at in _candidates(sheet) if np.isfinite(sheet.numbers(at)).any()]
    counts = _counts(sheet, order)
    readings = [
        {"events": top, "total": bottom}
        for printed in (sheet.numbers(at) for at in order if at not in counts)
        for top, bottom in permutations(counts, 2)
        if _agree(printed, counts[top] / counts[bottom])
    ]
    readings += _intervals(sheet)
    for before, at in pairwise(order):
        if has(known.ERROR, sheet.headers[at]) and before not in counts:
            readings.append({"estimate": before, "se": at})
    for at, total in permutations(counts, 2) if not readings else ():
        is_part = np.nanmax(counts[at]) > 1 and not (counts[at] > counts[total]).any()
        if is_part and has(known.TOTAL, sheet.headers[total]):
            readings.append({"events": at, "total": total})
    return readings
