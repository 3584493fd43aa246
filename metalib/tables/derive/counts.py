"""Counts worked out from group sizes, from percentages, or from a cross-classification."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from metalib.tables.kinds.paired import ALL_THREE, joint_column
from metalib.tables.roles import CELLS, GROUPS, joined
from metalib.tables.rows import Rows

# Each group's right and wrong results, and the share of the right ones.
_RESULTS = {"diseased": ("tp", "fn", "sensitivity"), "healthy": ("tn", "fp", "specificity")}


def from_sizes(rows: Rows, tests: Sequence[str]) -> None:
    """Each test's four cells, from the sizes of the groups and one result for each."""
    given = rows.measures
    for test in tests:
        start = joined(test, "")
        if f"{start}proportion" in given and f"{start}diseased" not in given:
            _from_share(rows, f"{start}diseased", f"{start}proportion", f"{start}total")
        for group, other in zip(_RESULTS, reversed(_RESULTS), strict=True):
            if start + group not in given:
                _rest(rows, start + group, f"{start}total", start + other)
        for group, (right, wrong, share) in _RESULTS.items():
            known, rest = (wrong, right) if start + wrong in given else (right, wrong)
            known, size = start + known, start + group
            if known not in given:
                _from_share(rows, known, start + share, size)
            # Tests may share a column of sizes, so a size alone is a test that is not reported.
            given[size] = np.where(np.isnan(given[known]), np.nan, given[size])
            rows.whole([known, size])
            _rest(rows, start + rest, size, known)
    rows.measures = {name: given[name] for name in given if name.endswith((*CELLS, "threshold"))}
    rows.log.note("The two-by-two tables were worked out from the sizes of the groups.")


def from_proportion(rows: Rows) -> None:
    """The events from their share of the total, or the total from those without the event."""
    given = rows.measures
    if "non_events" in given and "total" not in given:
        rows.put("total", given["events"] + given["non_events"], "non_events")
    if "events" not in given:
        _from_share(rows, "events", "proportion", "total" if "total" in given else "time")
    rows.measures = {name: given[name] for name in ("events", "total", "time") if name in given}


def from_crossed(rows: Rows) -> None:
    """Each test's cells and the joint counts, from the counts with results 00, 01, 10 and 11."""
    tests = rows.outcomes
    later = " and the second as test2" if len(tests) == 2 else ", the second as test2 and so on"
    rows.log.note(
        "The cross-classified cells were added up to each test's counts and the joint counts. "
        f"The first digit was taken as test1{later}, with 1 for a positive result."
    )
    patterns = [f"{number:0{len(tests)}b}" for number in range(2 ** len(tests))]
    is_positive = np.array([[digit == "1" for digit in pattern] for pattern in patterns]).T
    for group, (positive, negative) in GROUPS.items():
        names = [f"{group}_{pattern}" for pattern in patterns]
        rows.whole(names)
        cells = np.where(rows.usable, [rows.measures.pop(name) for name in names], 0)
        for test, own in zip(tests, is_positive, strict=True):
            rows.measures[f"{test}_{positive}"] = cells[own].sum(0)
            rows.measures[f"{test}_{negative}"] = cells[~own].sum(0)
        for (a, first), (b, second) in combinations(zip(tests, is_positive, strict=True), 2):
            rows.measures[joint_column(tests, a, b, positive)] = cells[first & second].sum(0)
        if len(tests) == 3:
            rows.measures[ALL_THREE[positive]] = cells[-1]


def _rest(rows: Rows, rest: str, whole: str, part: str) -> None:
    given = rows.measures
    rows.put(rest, given[whole] - given[part], whole)
    for row in rows.where(given[rest] < 0):
        rows.problem(
            row,
            part,
            f"{given[part][row]:.0f} is more than the {given[whole][row]:.0f} in "
            f"{rows.name(whole)}, of whom they are part. Check both against the study.",
        )


def _from_share(rows: Rows, count: str, share: str, size: str) -> None:
    """The whole number of people that gives a share, as far as the share's digits go."""
    values, people = rows.measures[share], rows.measures[size]
    unit = rows.units.get(share) or ("%" if rows.where(values > 1) else "fraction")
    scale = {"%": 100.0, "fraction": 1.0}.get(unit) or float(unit.removeprefix("per "))
    exact = values / scale * people
    counts, rounded = np.round(exact), np.zeros(len(values), bool)
    for row in rows.where(~np.isnan(values)):
        value, gap = values[row], abs(exact[row] - counts[row])
        digits = len(f"{value:.6f}".rstrip("0").partition(".")[2])
        # A typed 0.90 arrives as 0.9, so at least whole percentages are assumed.
        half_unit = min(10.0**-digits / scale, 0.01) / 2
        if not 0 <= value <= scale:
            rows.problem(row, share, f"{value:g} is not between 0 and {scale:g}.")
        elif np.isnan(people[row]):
            rows.incomplete(row, size, f"it is blank but {rows.name(share)} is given")
        elif gap > half_unit * people[row] + 1e-9:
            counts[row] = np.nan
            reason = (
                f"{100 * value / scale:g}% of {people[row]:.0f} people is {exact[row]:.2f}, and no "
                "whole number of them gives that figure"
            )
            rows.incomplete(row, share, reason)
        else:
            rounded[row] = gap > 1e-6
    rows.put(count, counts, share)
    read_as = {1: "a fraction", 100: "a percentage"}.get(int(scale), f"a number per {scale:,.0f}")
    rows.log.note(f"Counts were worked out from {rows.name(share)}, read as {read_as}.")
    rows.note_all(rounded, "Counts were rounded to whole people in <studies>.")
