"""Tests cross-classified: for each group, the counts with results 00 to 11, or 000 to 111."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from metalib.tables.cells import name_key
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds import paired
from metalib.tables.kinds.base import Layout, Measures, valid_counts, whole_groups
from metalib.tables.limits import MAX_TESTS

_GROUP = r"(?P<group>.+?)(?:[\s_.-]+n)?[\s_.-]*"
_DISEASED = {"diseased", "disease", "cases", "case", "ill", "affected"}
_HEALTHY = {"healthy", "controls", "control", "well"}
_NEGATIONS = ("no", "non", "not", "un", "without")


def _patterns(tests: int) -> list[str]:
    return [f"{number:0{tests}b}" for number in range(2**tests)]


def _match(names: Sequence[str]) -> Layout:
    layouts = (_match_tests(names, tests) for tests in range(MAX_TESTS, 1, -1))
    return next((layout for layout in layouts if layout.outcomes), Layout())


def _match_tests(names: Sequence[str], tests: int) -> Layout:
    patterns = _patterns(tests)
    cell = re.compile(rf"{_GROUP}(?P<results>[01]{{{tests}}})", re.IGNORECASE)
    located: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for at, name in enumerate(names):
        if match := cell.fullmatch(name):
            located[name_key(match["group"])][match["results"]].append(at)
    none, every = patterns[0], patterns[-1]
    groups = [g for g, cells in located.items() if none in cells and 2 * len(cells) > len(patterns)]
    if len(groups) != 2:
        return Layout()
    layout = Layout(outcomes=tuple(f"test{at + 1}" for at in range(tests)))
    if _are_in_order(*groups) == _are_in_order(*groups[::-1]):
        example = names[located[groups[0]][none][0]]
        layout.problems.append(
            f"It is not clear which of {listing(groups)} is the diseased group. Name the columns "
            f"diseased_{none} to diseased_{every} and healthy_{none} to healthy_{every}, not like "
            f"{quote(example)}."
        )
    elif not _are_in_order(*groups):
        groups.reverse()
    for meaning, group in zip(paired.GROUPS, groups, strict=True):
        for results in patterns:
            if positions := located[group].get(results):
                layout.assign(f"{meaning}_{results}", positions, names)
            else:
                layout.problems.append(f"{quote(group)} has no column ending in {results}. Add it.")
    return layout


def _are_in_order(diseased: str, healthy: str) -> bool:
    if diseased in _HEALTHY or healthy in _DISEASED:
        return False
    negated = {negation + diseased for negation in _NEGATIONS}
    return diseased in _DISEASED or healthy in _HEALTHY or healthy in negated


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    usable, tests = valid_counts(measures, usable, findings), layout.outcomes
    later = " and the second as test2" if len(tests) == 2 else ", the second as test2 and so on"
    findings.note(
        "The cross-classified cells were added up to each test's counts and the joint counts. "
        f"The first digit was taken as test1{later}, with 1 for a positive result."
    )
    patterns = _patterns(len(tests))
    is_positive = np.array([[digit == "1" for digit in pattern] for pattern in patterns]).T
    for group, (positive, negative) in paired.GROUPS.items():
        names = [f"{group}_{pattern}" for pattern in patterns]
        whole_groups(measures, names, usable, findings)
        cells = np.where(usable, [measures.pop(name) for name in names], 0)
        for test, own in zip(tests, is_positive, strict=True):
            measures[f"{test}_{positive}"] = cells[own].sum(0)
            measures[f"{test}_{negative}"] = cells[~own].sum(0)
        for (a, first), (b, second) in combinations(zip(tests, is_positive, strict=True), 2):
            measures[paired.joint_column(tests, a, b, positive)] = cells[first & second].sum(0)
        if len(tests) == 3:
            measures[paired.ALL_THREE[positive]] = cells[-1]
    return usable


KIND = replace(paired.KIND, match=_match, clean=_clean)
