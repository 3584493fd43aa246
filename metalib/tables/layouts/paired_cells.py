"""Two tests cross-classified: for each group, the counts with results 00, 01, 10 and 11."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metalib.tables.cells import name_key
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds import paired
from metalib.tables.kinds.base import Layout, Measures, valid_counts, whole_groups

_RESULTS = ("00", "01", "10", "11")
_TESTS = ("test1", "test2")
_CELL = re.compile(r"(?P<group>.+?)(?:[\s_.-]+n)?[\s_.-]*(?P<results>[01]{2})", re.IGNORECASE)
_DISEASED = {"diseased", "disease", "cases", "case", "ill", "affected"}
_HEALTHY = {"healthy", "controls", "control", "well"}
_NEGATIONS = ("no", "non", "not", "un", "without")


def _match(names: Sequence[str]) -> Layout:
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for at, name in enumerate(names):
        if match := _CELL.fullmatch(name):
            found[name_key(match["group"])][match["results"]].append(at)
    groups = [group for group, cells in found.items() if "00" in cells and len(cells) > 2]
    if len(groups) != 2:
        return Layout()
    layout = Layout(outcomes=_TESTS)
    if _are_in_order(*groups) == _are_in_order(*groups[::-1]):
        example = names[found[groups[0]]["00"][0]]
        layout.problems.append(
            f"It is not clear which of {listing(groups)} is the diseased group. Name the columns "
            f"diseased_00 to diseased_11 and healthy_00 to healthy_11, not like {quote(example)}."
        )
    elif not _are_in_order(*groups):
        groups.reverse()
    for meaning, group in zip(paired.GROUPS, groups, strict=True):
        for results in _RESULTS:
            if positions := found[group].get(results):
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
    usable = valid_counts(measures, usable, findings)
    findings.note(
        "The cross-classified cells were added up to each test's counts and the joint counts. "
        "The first digit was taken as test1 and the second as test2, with 1 for a positive result."
    )
    for group, (positive, negative) in paired.GROUPS.items():
        names = [f"{group}_{results}" for results in _RESULTS]
        whole_groups(measures, names, usable, findings)
        neither, second, first, both = np.where(usable, [measures.pop(name) for name in names], 0)
        for test, alone, other in zip(_TESTS, (first, second), (second, first), strict=True):
            measures[f"{test}_{positive}"] = both + alone
            measures[f"{test}_{negative}"] = neither + other
        measures[f"both_{positive}"] = both
    return usable


KIND = replace(paired.KIND, match=_match, clean=_clean)
