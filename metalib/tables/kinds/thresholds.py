"""A test with several ordered results: counts by category (wide), or a row per cut-off (long)."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from metalib.tables.kinds.base import Kind
from metalib.tables.roles import CELLS, GROUPS
from metalib.tables.rows import Measures, Rows

# Counts read off a figure, or rebuilt from percentages, are often out by this much.
_LARGEST_SLIP = 2


def _check(rows: Rows) -> None:
    anybody = np.any([v > 0 for name, v in rows.measures.items() if name != "threshold"], axis=0)
    for row in rows.where(~anybody):
        says = "has a row with no participants, which was left out."
        rows.log.note(f"{rows.study(row)} {says}", "omission")
    rows.usable = rows.usable & anybody
    (_check_long if "threshold" in rows.measures else _check_wide)(rows)


def _check_wide(rows: Rows) -> None:
    names = list(rows.measures)
    blank = np.isnan(list(rows.measures.values())).T.reshape(len(rows.labels), 2, -1)
    for row in rows.where(blank.any((1, 2))):
        absent = blank[row].all(-1)
        if absent.any():
            group, pattern = int(absent.argmax()), blank[row, absent.argmin()]
            for at in np.flatnonzero(~pattern) + group * len(pattern):
                rows.measures[names[at]][row] = 0
            rows.note(row, f" has no {list(GROUPS)[group]} participants.")
        elif (lone := blank[row] & ~blank[row, ::-1]).any():
            rows.problem(
                row,
                names[lone.argmax()],
                "it is blank but the other group's count is given. Enter the count (0 if none), "
                "or leave both blank if the study lumped this category with the next.",
            )


def _check_long(rows: Rows) -> None:
    rows.measures = measures = {name: rows.measures[name] for name in ("threshold", *CELLS)}
    rows.usable = rows.usable & rows.whole(list(measures))
    studies = rows_by_study(rows.labels, measures["threshold"], rows.usable)
    high = high_means_disease(measures, studies)
    if high is not None:
        rows.log.note(
            f"Positives become {'fewer' if high else 'more'} as the cut-off rises, so values "
            f"{'above' if high else 'below'} a cut-off were taken to mean disease."
        )
    for own in studies:
        if (twice := np.flatnonzero(np.diff(measures["threshold"][own]) == 0)).size:
            rows.problem(
                own[twice[0] + 1],
                "threshold",
                "the study has this cut-off twice. If the rows are different tests or groups of "
                "people, say so in a column named test or in their labels, or choose rows with "
                "where.",
            )
        elif len(own) > 1:
            for group in GROUPS:
                _check_cumulative(rows, own[::-1] if high else own, group)


def rows_by_study(
    labels: Sequence[str], cutoffs: np.ndarray, usable: np.ndarray
) -> list[np.ndarray]:
    """Each study's rows in order of rising cut-off; the studies in order of appearance."""
    rows: dict[str, list[int]] = defaultdict(list)
    for row in np.flatnonzero(usable).tolist():
        rows[labels[row]].append(row)
    return [np.array(sorted(own, key=lambda row: cutoffs[row])) for own in rows.values()]


def high_means_disease(measures: Measures, studies: list[np.ndarray]) -> bool | None:
    """By the studies' majority; None if no study's positives change with the cut-off."""
    positives = measures["tp"] + measures["fp"]
    votes = [np.sign(positives[rows[0]] - positives[rows[-1]]) for rows in studies]
    return bool(sum(votes) >= 0) if any(votes) else None


def _check_cumulative(rows: Rows, own: np.ndarray, group: str) -> None:
    """A study's `own` rows run from the strictest cut-off, so positives may only rise."""
    measures, (positive, negative) = rows.measures, GROUPS[group]
    positives = measures[positive][own]
    totals = positives + measures[negative][own]
    if np.ptp(totals) > _LARGEST_SLIP:
        rows.problem(
            own[np.abs(totals - np.median(totals)).argmax()],
            (positive, negative),
            f"they add up to between {totals.min():.0f} and {totals.max():.0f} at different "
            "cut-offs, which must count the same people. Check them against the study. If they "
            "are right, give the rows separate labels, or choose among them with the option where.",
        )
    elif (falls := np.flatnonzero(np.diff(positives) < 0)).size:
        stricter, looser = own[falls[0] : falls[0] + 2]
        rows.problem(
            looser,
            positive,
            f"{measures[positive][looser]:.0f} at cut-off {measures['threshold'][looser]:g} is "
            f"fewer than {measures[positive][stricter]:.0f} at the stricter "
            f"{measures['threshold'][stricter]:g}, so the counts cannot be cumulative. "
            "Check them against the study, or choose among its rows with the option where.",
        )
    elif np.ptp(totals):
        usual = max(Counter(totals.tolist()).items(), key=lambda item: item[::-1])[0]
        total = max(usual, positives.max())
        measures[negative][own] = total - positives
        rows.note(
            own[0],
            f" has {totals.min():.0f} to {totals.max():.0f} {group} participants at different "
            f"cut-offs; {total:.0f} was used, keeping {positive}.",
            "assumption",
        )


KIND = Kind(
    "diseased_1, diseased_2, … and healthy_1, healthy_2, …, or threshold, tp, fn, fp and tn",
    "counts at several thresholds",
    re.compile(r"tp|fn|fp|tn|(?:diseased|healthy)_\d+"),
    _check,
)
