"""The results that the numbers suggest, whatever their headers say."""

from collections.abc import Iterable, Iterator
from itertools import combinations, islice, pairwise, permutations

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.derive.effects import skew
from metalib.tables.recognise.sheet import Answer, Sheet
from metalib.tables.vocabulary import has

MOST_COLUMNS = 40
_ENOUGH_ROWS = 200
_OF_THE_SAMPLE = "sd|age|years?|median|range|iqr"


def answers(sheet: Sheet) -> list[Answer]:
    """Up to three readings that the numbers suggest, where the headers give none."""
    readings = results(sheet)[:3]
    return [
        Answer(f"results in {sheet.names(*own.values())}", sheet.naming(own)) for own in readings
    ]


def results(sheet: Sheet) -> list[dict[str, int]]:
    """Counts that reproduce a share, effects with their errors, or else parts of a total."""
    order = [at for at in _candidates(sheet) if np.isfinite(sheet.numbers(at)).any()]
    counts = counts_in(sheet, order)
    readings = [
        {"events": top, "total": bottom}
        for printed in (sheet.numbers(at) for at in order if at not in counts)
        for top, bottom in permutations(counts, 2)
        if agree(printed, counts[top] / counts[bottom])
    ]
    if readings := [*readings, *effects(sheet)]:
        return readings
    parts = [
        (at, total)
        for at, total in permutations(counts, 2)
        if has(known.TOTAL, sheet.headers[total])
        if np.nanmax(counts[at]) > 1 and not (counts[at] > counts[total]).any()
    ]
    # Two arms repeat one arrangement of their columns.
    for (a, b), (c, d) in combinations(parts[:MOST_COLUMNS], 2):
        if b - a == d - c and abs(b - a) == 1 and c - a > 1:
            readings = [
                {"treated_events": a, "treated_total": b, "control_events": c, "control_total": d}
            ]
    return readings + [{"events": at, "total": total} for at, total in parts]


def effects(sheet: Sheet) -> Iterator[dict[str, int]]:
    """Three numbers of which the first lies midway, on either scale, or one before an error."""
    pieces = [(at, own) for at in _candidates(sheet) for own in sheet.pieces(at)]
    pieces = [(at, own) for at, own in pieces if np.isfinite(own).any()]
    for three in zip(pieces, pieces[1:], pieces[2:], strict=False):
        positions, values = [at for at, _ in three], np.array([own for _, own in three])
        skews = {"estimate": skew(*values), "ratio": skew(*np.log(values))}
        role = min(skews, key=lambda own: np.nan_to_num(skews[own], nan=1).sum())
        if (skews[role] < 0.3).mean() > 0.6 and (values[1] < values[2]).any():
            yield dict(zip((role, "lower", "upper"), positions, strict=True))
    for (before, estimates), (at, _) in pairwise(pieces):
        if before != at and has(known.ERROR, sheet.headers[at]) and (estimates % 1 > 0).any():
            yield {"estimate": before, "se": at}


def _candidates(sheet: Sheet) -> list[int]:
    columns = sorted({*sheet.others, *sheet.results.values()})[: 2 * MOST_COLUMNS]
    return [at for at in columns if not has(_OF_THE_SAMPLE, sheet.headers[at])]


def counts_in(sheet: Sheet, positions: Iterable[int]) -> dict[int, np.ndarray]:
    counts = {}
    for at in sorted(positions):
        given = (values := sheet.numbers(at))[np.isfinite(values)]
        if given.size and (given >= 0).all() and not (given % 1).any():
            counts[at] = values
    return dict(islice(counts.items(), MOST_COLUMNS))


def agree(printed: np.ndarray, shares: np.ndarray, fewest: int = 3) -> bool:
    """Whether shares are printed as fractions, as percentages, or per 1,000 or 100,000.

    A fifth of the rows may hold a slip, and fewer than three values agree too often by chance.
    """
    both = np.flatnonzero(np.isfinite(printed + shares))[:_ENOUGH_ROWS]
    printed, shares = printed[both], shares[both]
    if len(np.unique(printed)) < fewest or (shares > 1).any():
        return False
    digits = next((at for at in range(4) if (np.abs(printed - printed.round(at)) < 1e-9).all()), 4)
    gaps = np.abs(np.outer([1e2, 1e3, 1e5, *([1] if digits > 1 else [])], shares) - printed)
    return bool((gaps <= 0.51 / 10**digits).mean(1).max() >= 0.8)
