"""Two to four tests per study: a two-by-two table for each, and their joint counts."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from metalib.tables.cells import joined_key
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds.base import (
    GROUPS,
    Kind,
    Layout,
    Measures,
    leave_out,
    valid_counts,
    whole_groups,
)
from metalib.tables.limits import MAX_TESTS

_CELLS = ("tp", "fn", "fp", "tn")
_COUNT = re.compile(r"(?P<test>.+?)[_.-]+\(?(?P<cell>tp|fn|fp|tn)\)?(?:_\(n\))?", re.IGNORECASE)
_JOINT = re.compile(r"(?:(?P<pair>.+)_)?both")
# Of three tests, the numbers who are positive on all.
ALL_THREE = {"tp": "all_tp", "fp": "all_fp"}


def joint_column(tests: Sequence[str], first: str, second: str, cell: str) -> str:
    """The name of the column that counts those positive on two tests.

    >>> joint_column("AB", "A", "B", "tp"), joint_column("ABC", "A", "C", "fp")
    ('both_tp', 'A_C_both_fp')
    """
    return f"both_{cell}" if len(tests) == 2 else f"{first}_{second}_both_{cell}"


def _match(names: Sequence[str]) -> Layout:
    spelling: dict[str, str] = {}
    located: dict[str, list[int]] = defaultdict(list)
    joints = []
    for at, name in enumerate(names):
        if match := _COUNT.fullmatch("_".join(name.split())):
            test, cell = joined_key(match["test"]), match["cell"].lower()
            if joint := _JOINT.fullmatch(test):
                joints.append((at, joint["pair"], cell))
            else:
                located[f"{spelling.setdefault(test, match['test'])}_{cell}"].append(at)

    # With its negatives too, "all" is the name of a test.
    named_all = {cell: located.get(f"{spelling.get('all')}_{cell}") for cell in _CELLS}
    is_a_test = named_all["fn"] or named_all["tn"]
    if has_all_three := len(spelling) == 4 and "all" in spelling and not is_a_test:
        del spelling["all"]
    tests = tuple(spelling.values())
    layout = Layout(outcomes=tests)
    if len(tests) < 2 and not joints:
        # One test's columns, such as "n_tp", are for another kind to recognise.
        layout.problems.append("It needs the columns of two tests, named like A_tp and B_tp.")
        return layout
    if not 2 <= len(tests) <= MAX_TESTS:
        layout.positions = {measure: positions[0] for measure, positions in located.items()}
        layout.problems.append(
            f"It needs the columns of 2 to {MAX_TESTS} tests, and has those of {len(tests)} "
            f"({listing(tests)}). Give each test its four columns."
        )
        return layout
    for test, cell in product(tests, _CELLS):
        if positions := located.get(f"{test}_{cell}"):
            layout.assign(f"{test}_{cell}", positions, names)
        else:
            layout.problems.append(
                f"There is no column {quote(f'{test}_{cell}')}. Add it or, if {quote(test)} is "
                "not a test, rename its other columns."
            )
    _match_joint_counts(names, joints, layout)
    for cell, column in ALL_THREE.items():
        if has_all_three and (positions := named_all[cell]):
            layout.assign(column, positions, names)
    return layout


def _match_joint_counts(
    names: Sequence[str], joints: list[tuple[int, str | None, str]], layout: Layout
) -> None:
    tests, located = layout.outcomes, defaultdict(list)
    for at, pair, cell in joints:
        options = [
            (a, b)
            for a, b in combinations(tests, 2)
            if pair in (None, joined_key(f"{a}_{b}"), joined_key(f"{b}_{a}"))
        ]
        if len(options) == 1 and cell in ("tp", "fp"):
            located[joint_column(tests, *options[0], cell)].append(at)
        else:
            # Kept as a covariate, a mistyped name would lose the pairing unnoticed.
            example = joint_column(tests, tests[0], tests[1], "tp")
            layout.problems.append(
                f"Column {quote(names[at])} is not the true or false positives of one pair of "
                f"the tests {listing(tests)}. Name it like {quote(example)}, or give it another "
                "name."
            )
    for name, positions in located.items():
        layout.assign(name, positions, names)
    taken = {at for at, _, _ in joints} | set(layout.positions.values())
    if alike := [n for at, n in enumerate(names) if at not in taken and "both" in n.casefold()]:
        layout.notes.append(f"{listing(alike)}: read as a covariate, and not as a joint count.")


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    usable, tests = valid_counts(measures, usable, findings), layout.outcomes
    totals = {}
    for test, (group, cells) in product(tests, GROUPS.items()):
        columns = [f"{test}_{cell}" for cell in cells]
        given = np.isfinite(measures[columns[0]]) | np.isfinite(measures[columns[1]])
        lost = given & ~whole_groups(measures, columns, usable, findings)
        for pair in (pair for pair in combinations(tests, 2) if test in pair):
            if (joint := joint_column(tests, *pair, cells[0])) in measures:
                measures[joint][lost] = np.nan
        if _has_all_three(measures, tests, cells[0]):
            measures[ALL_THREE[cells[0]]][lost] = np.nan
        totals[test, group] = np.nan_to_num(measures[columns[0]] + measures[columns[1]])
    for test in tests:
        if usable.all() and not any(totals[test, group].any() for group in GROUPS):
            findings.problem(
                f"No study reports {quote(test)}. Fill in its columns, or rename them."
            )
    for group, (cell, _) in GROUPS.items():
        sizes = {test: totals[test, group] for test in tests}
        possible = _check_pairs(measures, usable, sizes, cell, findings)
        _check_triples(measures, possible, sizes, cell, findings)
        if _has_all_three(measures, tests, cell):
            _check_all_three(measures, possible, sizes, cell, findings)
    anybody = np.any([total > 0 for total in totals.values()], axis=0)
    leave_out(usable & ~anybody, "reports no participants", findings)
    return usable & anybody


def _has_all_three(measures: Measures, tests: Sequence[str], cell: str) -> bool:
    return len(tests) == 3 and "all" not in tests and ALL_THREE[cell] in measures


def _check_pairs(
    measures: Measures, usable: np.ndarray, sizes: Measures, cell: str, findings: Findings
) -> np.ndarray:
    """Refuse joint counts that their margins rule out, and return the other rows."""
    possible = usable.copy()
    for a, b in combinations(sizes, 2):
        column = joint_column(list(sizes), a, b, cell)
        both = measures.get(column, np.full(len(usable), np.nan))
        first, second = (np.nan_to_num(measures[f"{test}_{cell}"]) for test in (a, b))
        least, most = np.maximum(first + second - sizes[a], 0), np.minimum(first, second)
        unequal = ~np.isnan(both) & (sizes[a] != sizes[b])
        wrong = usable & (unequal | (both < least) | (both > most))
        for row in np.flatnonzero(wrong).tolist():
            findings.row_problem(
                row,
                f"column {quote(column)}",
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


def _check_triples(
    measures: Measures, usable: np.ndarray, sizes: Measures, cell: str, findings: Findings
) -> None:
    """Three joint counts must leave room for some number who are positive on all three tests."""
    for triple in combinations(sizes, 3):
        columns, least, most = _range_of_triple(measures, sizes, triple, cell)
        for row in np.flatnonzero(usable & (least > most)).tolist():
            findings.row_problem(
                row,
                f"columns {listing(columns)}",
                "no group of people can have all three joint counts. Check them against the study.",
            )


def _check_all_three(
    measures: Measures, usable: np.ndarray, sizes: Measures, cell: str, findings: Findings
) -> None:
    """The number positive on all three tests must complete the pairs' counts to a table."""
    columns, least, most = _range_of_triple(measures, sizes, list(sizes), cell)
    count, place = measures[ALL_THREE[cell]], f"column {quote(ALL_THREE[cell])}"
    for row in np.flatnonzero(usable & ~np.isnan(count)).tolist():
        if np.isnan(most[row]):
            reason = f"it can only be used together with {listing(columns)}. Give those too"
        elif least[row] <= most[row] and not least[row] <= count[row] <= most[row]:
            reason = (
                f"with the study's other counts, {count[row]:.0f} cannot be positive on all three "
                f"tests. Give {least[row]:.0f} to {most[row]:.0f}"
            )
        else:
            continue
        findings.row_problem(row, place, f"{reason}, or leave it blank.")


def _range_of_triple(
    measures: Measures, sizes: Measures, triple: Sequence[str], cell: str
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The pairs' columns, and the fewest and most who can be positive on all; NaN if unknown."""
    columns = [joint_column(list(sizes), a, b, cell) for a, b in combinations(triple, 2)]
    a, b, c = (measures[f"{test}_{cell}"] for test in triple)
    ab, ac, bc = (measures.get(column, np.nan * a) for column in columns)
    least = np.max([0 * a, ab + ac - a, ab + bc - b, ac + bc - c], axis=0)
    most = np.min([ab, ac, bc, sizes[triple[0]] - a - b - c + ab + ac + bc], axis=0)
    return columns, least, most


KIND = Kind(
    name="paired",
    needs="A_tp, A_fn, A_fp and A_tn for each test A",
    holds="a two-by-two table for each test",
    counts=True,
    match=_match,
    clean=_clean,
)
