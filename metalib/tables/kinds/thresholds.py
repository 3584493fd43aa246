"""A test with several ordered results: counts by category (wide), or a row per cut-off (long)."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from metalib.tables.cells import name_key
from metalib.tables.findings import Findings
from metalib.tables.headers import meaning_of
from metalib.tables.kinds import accuracy
from metalib.tables.kinds.base import (
    GROUPS,
    Kind,
    Layout,
    Measures,
    match_names,
    valid_counts,
    whole_groups,
)
from metalib.tables.limits import MAX_CATEGORIES

_CATEGORY = re.compile(r"(?:(diseased?|cases?|ill)|healthy|nondiseased|controls?|well)(\d{1,3})")
_CUTOFF = {"cutoff", "cutoffs", "cutpoint", "cutoffvalue", "cutoffpoint", "thresholds"}
# Counts read off a figure, or rebuilt from percentages, are often out by this much.
_LARGEST_SLIP = 2


def _match(names: Sequence[str]) -> Layout:
    found: dict[tuple[str, int], list[int]] = defaultdict(list)
    for at, name in enumerate(names):
        if match := _CATEGORY.fullmatch(name_key(name)):
            found["diseased" if match[1] else "healthy", int(match[2])].append(at)
    if not found:
        cutoffs = {name_key(name) for name in names if meaning_of(name) == "cut-off"}
        usual = cutoffs & _CUTOFF
        layout = match_names(
            names, {"threshold": usual or cutoffs - {"threshold"}} | accuracy.SYNONYMS
        )
        layout.several_rows, layout.measurements = True, {"threshold"}
        return layout
    layout, categories = Layout(), max(number for _, number in found)
    for group in GROUPS:
        for number in range(1, min(categories, MAX_CATEGORIES) + 1):
            if (group, number) in found:
                layout.assign(f"{group}_{number}", found[group, number], names)
            else:
                layout.problems.append(f"There is no column '{group}_{number}'. Add it.")
    if any(number == 0 for _, number in found):
        layout.problems = ["Number the categories from 1, the most suggestive of disease."]
    elif not 2 <= categories <= MAX_CATEGORIES:
        layout.problems = [f"It has {categories} categories; give 2 to {MAX_CATEGORIES}."]
    return layout


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    counts = {name: values for name, values in measures.items() if name != "threshold"}
    usable = valid_counts(counts, usable, findings)
    anybody = np.any([values > 0 for values in counts.values()], axis=0)
    for row in np.flatnonzero(usable & ~anybody).tolist():
        findings.note(
            f"{findings.study(row)} has a row with no participants, which was left out.", "omission"
        )
    return (_clean_long if layout.several_rows else _clean_wide)(
        measures, usable & anybody, findings
    )


def _clean_wide(measures: Measures, usable: np.ndarray, findings: Findings) -> np.ndarray:
    names = list(measures)
    blank = np.isnan(list(measures.values())).T.reshape(len(usable), 2, -1)
    for row in np.flatnonzero(usable & blank.any((1, 2))).tolist():
        absent = blank[row].all(-1)
        if absent.any():
            group, pattern = int(absent.argmax()), blank[row, absent.argmin()]
            for at in np.flatnonzero(~pattern) + group * len(pattern):
                measures[names[at]][row] = 0
            findings.note(f"{findings.study(row)} has no {list(GROUPS)[group]} participants.")
        elif (lone := blank[row] & ~blank[row, ::-1]).any():
            findings.row_problem(
                row,
                f"column '{names[lone.argmax()]}'",
                "it is blank but the other group's count is given. Enter the count (0 if none), "
                "or leave both blank if the study lumped this category with the next.",
            )
    return usable


def _clean_long(measures: Measures, usable: np.ndarray, findings: Findings) -> np.ndarray:
    usable &= whole_groups(measures, list(measures), usable, findings)
    studies = rows_by_study(findings.labels, measures["threshold"], usable)
    high = high_means_disease(measures, studies)
    if high is not None:
        meaning = "above" if high else "below"
        findings.note(
            f"Positives become {'fewer' if high else 'more'} as the cut-off rises, so values "
            f"{meaning} a cut-off were taken to mean disease."
        )
    for rows in studies:
        if (twice := np.flatnonzero(np.diff(measures["threshold"][rows]) == 0)).size:
            findings.row_problem(
                rows[twice[0] + 1],
                "column 'threshold'",
                "the study has this cut-off twice. If the rows are different tests or groups of "
                "people, say so in a column named test or in their labels, or choose rows with "
                "where.",
            )
        elif len(rows) > 1:
            for group in GROUPS:
                _check_cumulative(measures, rows[::-1] if high else rows, group, findings)
    return usable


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


def _check_cumulative(measures: Measures, rows: np.ndarray, group: str, findings: Findings) -> None:
    """`rows` run from the strictest cut-off, so positives may only rise."""
    positive, negative = GROUPS[group]
    positives = measures[positive][rows]
    totals = positives + measures[negative][rows]
    if np.ptp(totals) > _LARGEST_SLIP:
        findings.row_problem(
            rows[np.abs(totals - np.median(totals)).argmax()],
            f"columns '{positive}' and '{negative}'",
            f"they add up to between {totals.min():.0f} and {totals.max():.0f} at different "
            "cut-offs, which must count the same people. Check them against the study. If they "
            "are right, give the rows separate labels, or choose among them with the option where.",
        )
    elif (falls := np.flatnonzero(np.diff(positives) < 0)).size:
        stricter, looser = rows[falls[0] : falls[0] + 2]
        findings.row_problem(
            looser,
            f"column '{positive}'",
            f"{measures[positive][looser]:.0f} at cut-off {measures['threshold'][looser]:g} is "
            f"fewer than {measures[positive][stricter]:.0f} at the stricter "
            f"{measures['threshold'][stricter]:g}, so the counts cannot be cumulative. "
            "Check them against the study, or choose among its rows with the option where.",
        )
    elif np.ptp(totals):
        usual = max(Counter(totals.tolist()).items(), key=lambda item: item[::-1])[0]
        total = max(usual, positives.max())
        measures[negative][rows] = total - positives
        findings.note(
            f"{findings.study(rows[0])} has {totals.min():.0f} to {totals.max():.0f} {group} "
            f"participants at different cut-offs; {total:.0f} was used, keeping {positive}.",
            "assumption",
        )


KIND = Kind(
    name="thresholds",
    needs="diseased_1, diseased_2, … and healthy_1, healthy_2, …, or threshold, tp, fn, fp and tn",
    holds="counts at several thresholds",
    counts=True,
    match=_match,
    clean=_clean,
    other_uses={"accuracy": ", or take one cut-off with metalib.tables.at_threshold"},
)
