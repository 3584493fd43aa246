"""Doubts about which columns hold the counts, and whether counts are the result at all."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise, permutations

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import name_key
from metalib.tables.derive.effects import skew
from metalib.tables.recognise.rules import Reading
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, has_digits, log_correlation
from metalib.tables.roles import Shape
from metalib.tables.vocabulary import has

_MOST_COLUMNS = 40
_OTHER_RESULTS = (
    f"{known.LOG_RATIO}|{known.RATIO}|{known.DIFFERENCE}|{known.ESTIMATE}"
    f"|{known.SENSITIVITY}|{known.SPECIFICITY}|tp|fp|tn|fn|controls?|ctrl|placebo"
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
    note = f"The table was read as {holds}, although {names} may hold other results."
    yield Doubt("results", says, answers, note, sheet.is_chosen or sheet.has_named_results)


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
    roles, results = sheet.roles, sheet.results.values()
    events, total = roles.get("events"), roles.get("total")
    shares = {roles[own]: sheet.values(own) for own in ("proportion", "estimate") if own in roles}
    if not shares:
        shares = {
            at: sheet.numbers(at) for at in sheet.others if has(_OWN_SHARE, sheet.headers[at])
        }
    for at, values in shares.items():
        pairs = _dividing(values, _counts(sheet, {*sheet.others, *results} - set(shares)))
        is_borne_out = any(pair[1] == total and events in (None, pair[0]) for pair in pairs)
        # A share that has nothing to do with the chosen counts is that of a subgroup or a trait.
        pairs = [pair for pair in pairs if events is None or {events, total} & set(pair)]
        if not pairs or (is_borne_out and not is_open):
            continue
        top, bottom = pairs[0]
        counted = sheet.naming({"events": top, "total": bottom})
        counted |= {"kind": "proportions"} if sheet.plan.kind else {}
        answers = [Answer(f"{sheet.names(top)} out of {sheet.names(bottom)}", counted)]
        # Never offer to drop most of the rows while their counts are there.
        whole = np.all([has_digits(sheet.cells, own) for own in results], axis=0)
        is_sparse = 2 * whole.sum() < len(sheet.filled) and sheet.option("incomplete") != "drop"
        if not is_sparse and total != top:
            answers.append(Answer(sheet.names(*results), sheet.naming(sheet.results)))
        says = f"{sheet.names(at)} is {sheet.names(top)} divided by {sheet.names(bottom)}."
        note = f"{says} The results were nevertheless taken from {sheet.names(*results)}."
        yield Doubt("results", says, answers, note, sheet.has_named_results, is_grave=is_sparse)


def _counts(sheet: Sheet, positions: Iterable[int]) -> dict[int, np.ndarray]:
    counts = {}
    for at in sorted(positions):
        given = (values := sheet.numbers(at))[np.isfinite(values)]
        if given.size and (given >= 0).all() and not (given % 1).any():
            counts[at] = values
    return dict(islice(counts.items(), _MOST_COLUMNS))


def _dividing(printed: np.ndarray, counts: dict[int, np.ndarray]) -> list[tuple[int, int]]:
    """The pairs of counts whose quotient is printed as a fraction or a percentage.

    A fifth of the rows may hold a slip, and fewer than three values agree too often by chance.
    """
    given = printed[np.isfinite(printed)]
    digits = next((at for at in range(4) if np.allclose(given, given.round(at), 0, 1e-9)), 4)
    scales, pairs = (1, 100) if digits > 1 else (100,), []
    for top, bottom in permutations(counts, 2):
        shares = counts[top] / counts[bottom]
        both = np.isfinite(printed + shares)
        if len(set(printed[both])) > 2 and (shares[both] <= 1).all():
            gaps = np.abs(np.outer(scales, shares[both]) - printed[both])
            pairs += [(top, bottom)] if (gaps <= 0.51 / 10**digits).mean(1).max() >= 0.8 else []
    return pairs


def person_time(sheet: Sheet, effect: str | None) -> Iterator[Doubt]:
    """A time that grows with the number of people is theirs in all, and not each one's."""
    totals = [sheet.values(role) for role in sheet.results if role.endswith("total")]
    named, growing = [], []
    for at in sheet.others:
        header = sheet.headers[at]
        if has(f"per|mean|median|{known.SHARE}", header) or not has_digits(sheet.cells, at).any():
            continue
        if has(known.PERSON_TIME, header):
            named.append(at)
        elif has(known.DURATION, header) and (np.abs(sheet.numbers(at) - 2000) > 100).any():
            time = sheet.numbers(at)
            if any(log_correlation(time, n) > 0.5 and np.nanmedian(time / n) > 0.5 for n in totals):
                growing.append(at)
    times = named if effect else named + growing
    if not 0 < len(totals) <= len(times):
        return
    answered = bool(sheet.option("effect"))
    answers = [Answer("rate ratios", {"effect": "IRR"}), Answer("odds ratios", {"effect": "OR"})]
    if not effect:
        answered = bool(sheet.plan.kind) or sheet.has_named_results
        answers = [Answer("a proportion of the people", {"kind": "proportions"})]
        if "events" in sheet.roles:
            rate = sheet.naming({"events": sheet.roles["events"], "time": times[0]})
            answers.insert(0, Answer("a rate", rate))
    says = f"{sheet.names(*times)} may hold person-time"
    note = f"{says}, but the events were counted among people, however long they were followed."
    yield Doubt("time", f"{says}, so the events could be a rate.", answers, note, answered)


def likely_results(sheet: Sheet) -> list[Answer]:
    """Up to three readings that the numbers suggest, where the headers give none."""
    readings = _likely(sheet)[:3]
    return [
        Answer(f"results in {sheet.names(*own.values())}", sheet.naming(own)) for own in readings
    ]


def _likely(sheet: Sheet) -> list[dict[str, int]]:
    columns = {
        at: values
        for at in sorted({*sheet.others, *sheet.results.values()})[: 2 * _MOST_COLUMNS]
        if np.isfinite(values := sheet.numbers(at)).any()
        and not has("sd|age|years?", sheet.headers[at])
    }
    counts, order = _counts(sheet, columns), list(columns)
    readings: list[dict[str, int]] = []
    for at in sorted(columns.keys() - counts):
        readings += [{"events": a, "total": b} for a, b in _dividing(columns[at], counts)]
    for three in zip(order, order[1:], order[2:], strict=False):
        values = np.array([columns[at] for at in three])
        skews = {"estimate": skew(*values), "ratio": skew(*np.log(values))}
        role = min(skews, key=lambda own: np.nan_to_num(skews[own], nan=1).sum())
        if (skews[role] < 0.3).mean() > 0.6 and (values[1] < values[2]).any():
            readings.append(dict(zip((role, "lower", "upper"), three, strict=True)))
    for before, at in pairwise(order):
        if has(known.ERROR, sheet.headers[at]) and before not in counts:
            readings.append({"estimate": before, "se": at})
    for at, total in permutations(counts, 2) if not readings else ():
        is_part = np.nanmax(counts[at]) > 1 and not (counts[at] > counts[total]).any()
        if is_part and has(known.TOTAL, sheet.headers[total]):
            readings.append({"events": at, "total": total})
    return readings
