"""Two to four tests per study: a two-by-two table for each, and their joint counts."""

import re
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from metalib.tables.cells import listing, quote
from metalib.tables.kinds.base import Kind, pair_named, rename
from metalib.tables.roles import CELLS, GROUPS, JOINT_COUNT
from metalib.tables.rows import Measures, Rows

# Of three tests, the numbers who are positive on all.
ALL_THREE = {"tp": "all_tp", "fp": "all_fp"}


def joint_column(tests: Sequence[str], first: str, second: str, cell: str) -> str:
    """The name of the column that counts those positive on two tests.

    >>> joint_column("AB", "A", "B", "tp"), joint_column("ABC", "A", "C", "fp")
    ('both_tp', 'A_C_both_fp')
    """
    return f"both_{cell}" if len(tests) == 2 else f"{first}_{second}_both_{cell}"


def _check(rows: Rows) -> None:
    tests = rows.outcomes
    own = [f"{test}_{cell}" for test, cell in product(tests, CELLS)]
    rows.measures = measures = {name: rows.measures[name] for name in own} | rows.measures
    _name_joint_counts(rows)
    has_all_three = len(tests) == 3 and "all" not in tests
    totals = {}
    for test, (group, cells) in product(tests, GROUPS.items()):
        columns = [f"{test}_{cell}" for cell in cells]
        given = np.isfinite(measures[columns[0]]) | np.isfinite(measures[columns[1]])
        lost = given & ~rows.whole(columns)
        joints = [joint_column(tests, *p, cells[0]) for p in combinations(tests, 2) if test in p]
        for joint in measures.keys() & {*joints, ALL_THREE[cells[0]] if has_all_three else ""}:
            measures[joint][lost] = np.nan
        totals[test, group] = np.nan_to_num(measures[columns[0]] + measures[columns[1]])
    for test in tests:
        if rows.usable.all() and not any(totals[test, group].any() for group in GROUPS):
            columns = [f"{test}_{cell}" for cell in CELLS]
            rows.log.problem(f"No study reports {quote(test)}. Fill in {rows.name(*columns)}.")
    for group, (cell, _) in GROUPS.items():
        sizes = {test: totals[test, group] for test in tests}
        possible = _check_pairs(rows, sizes, cell)
        for triple in combinations(tests, 3):
            _check_triple(rows, possible, sizes, triple, cell, has_all_three)
    anybody = np.any([total > 0 for total in totals.values()], axis=0)
    rows.leave_out(~anybody, "reports no participants")


def _name_joint_counts(rows: Rows) -> None:
    tests = rows.outcomes
    for match in list(filter(None, map(JOINT_COUNT.fullmatch, rows.measures))):
        if not (pair := pair_named(match[1], tests)) or match[2] not in ALL_THREE:
            # Kept as a covariate, a mistyped name would lose the pairing unnoticed.
            rows.log.refuse(
                f"Column {rows.name(match[0])} is not the true or false positives of one pair of "
                f"the tests {listing(tests)}. In a plan, give it a role like "
                f"{quote(joint_column(tests, tests[0], tests[1], 'tp'))}, or none."
            )
        rename(rows, match[0], joint_column(tests, *pair, match[2]))


def _check_pairs(rows: Rows, sizes: Measures, cell: str) -> np.ndarray:
    """Refuse joint counts that their margins rule out, and mark the other rows."""
    possible = rows.usable.copy()
    for a, b in combinations(sizes, 2):
        column = joint_column(list(sizes), a, b, cell)
        both = rows.measures.get(column, np.full(len(possible), np.nan))
        first, second = (np.nan_to_num(rows.measures[f"{test}_{cell}"]) for test in (a, b))
        least, most = np.maximum(first + second - sizes[a], 0), np.minimum(first, second)
        unequal = ~np.isnan(both) & (sizes[a] != sizes[b])
        for row in rows.where(wrong := unequal | (both < least) | (both > most)):
            rows.problem(
                row,
                column,
                f"a joint count needs the same people on both tests, but {quote(a)} has "
                f"{sizes[a][row]:.0f} and {quote(b)} has {sizes[b][row]:.0f}. Give the counts of "
                "those who had both, or leave it blank."
                if unequal[row]
                else f"{both[row]:.0f} cannot be positive on both tests when {first[row]:.0f} and "
                f"{second[row]:.0f} of {sizes[a][row]:.0f} are positive on each. Give "
                f"{least[row]:.0f} to {most[row]:.0f}, or leave it blank.",
            )
        possible &= ~wrong
    return possible


def _check_triple(
    rows: Rows, possible: np.ndarray, sizes: Measures, triple: Sequence[str], cell: str, whole: bool
) -> None:
    """Three joint counts must leave room for the number who are positive on all three tests."""
    columns = [joint_column(list(sizes), a, b, cell) for a, b in combinations(triple, 2)]
    a, b, c = (rows.measures[f"{test}_{cell}"] for test in triple)
    ab, ac, bc = (rows.measures.get(column, np.nan * a) for column in columns)
    least = np.max([0 * a, ab + ac - a, ab + bc - b, ac + bc - c], axis=0)
    most = np.min([ab, ac, bc, sizes[triple[0]] - a - b - c + ab + ac + bc], axis=0)
    for row in rows.where(possible & (least > most)):
        says = "no group of people can have all three joint counts. Check them against the study."
        rows.problem(row, columns, says)
    count = rows.measures.get(ALL_THREE[cell], np.nan * a) if whole else np.nan * a
    for row in rows.where(possible & ~np.isnan(count) & np.isnan(most)):
        says = f"it can only be used together with {rows.name(*columns)}. Give those too"
        rows.problem(row, ALL_THREE[cell], f"{says}, or leave it blank.")
    for row in rows.where(possible & (least <= most) & ((count < least) | (count > most))):
        rows.problem(
            row,
            ALL_THREE[cell],
            f"with the study's other counts, {count[row]:.0f} cannot be positive on all three "
            f"tests. Give {least[row]:.0f} to {most[row]:.0f}, or leave it blank.",
        )


KIND = Kind(
    "A_tp, A_fn, A_fp and A_tn for each test A",
    "a two-by-two table for each test",
    re.compile(".+_(?:tp|fn|fp|tn)"),
    _check,
)
