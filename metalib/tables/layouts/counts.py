"""Counts worked out from group sizes, with some of the cells or with percentages."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metalib.tables import headers
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds import accuracy, proportions
from metalib.tables.kinds.base import Layout, Measures, incomplete, valid_counts, whole_groups

_CELLS = {
    "tp": "tp|true pos(?:itives?)?",
    "fn": "fn|false neg(?:atives?)?",
    "fp": "fp|false pos(?:itives?)?",
    "tn": "tn|true neg(?:atives?)?",
}
_OF_A_TEST = {
    "sensitivity": headers.SENSITIVITY,
    "specificity": headers.SPECIFICITY,
    "proportion": headers.SHARE,
    **_CELLS,
    "healthy": "(?:non|not|no|without) (?:diseased?|cases?)|nodis|nondis|controls?|healthy|^n0$",
    "diseased": "(?:with )?diseased?|ndis|cases?|affected|ill|^n1$",
    "total": headers.TOTAL,
}
# Each group's right and wrong results, and the share of the right ones.
_GROUPS = {"diseased": ("tp", "fn", "sensitivity"), "healthy": ("tn", "fp", "specificity")}
_OF_A_PROPORTION = {"proportion": headers.SHARE, "events": headers.EVENTS, "total": headers.TOTAL}
_PERCENT = "%|percent(?:age)?|pct"
_PER = re.compile(r"(?i)(?:per|/)[\s_]*([1-9][\d ,.]*0)(?=[\W_]*$)")
# A header with one of these is about the result, or gives it in a unit that is not known.
_ABOUT = headers.words(f"lower|upper|[lu]c[il]|l[lb]|u[lb]|{headers.LEVEL}|se|sd|var|weight|logit")
_OTHER_UNIT = re.compile(r"(?i)(?<![a-z])(?:per|ratio|years?|py)(?![a-z])|[‰/]")


def _match_tests(names: Sequence[str]) -> Layout:
    # "Se" alone is the sensitivity.
    plain = ["" if _ABOUT.search(name) and len(name.strip(" (%)")) > 2 else name for name in names]
    groups = headers.roles_in(plain, _OF_A_TEST)
    layout, tests = Layout(converts=True), []
    for test, own in groups.items():
        if len(own.keys() & _CELLS) > 2:
            return Layout()
        roles = groups.get("", {}) | own
        results = [next((role for role in three if role in own), "") for three in _GROUPS.values()]
        sizes = [role for role in (*_GROUPS, "total", "proportion") if role in roles][:2]
        if all(results) and len(sizes) == 2 and ("proportion" not in sizes or "total" in sizes):
            tests.append((test, {role: roles[role] for role in (*results, *sizes)}))
    for test, roles in tests:
        for role, positions in roles.items():
            layout.assign(f"{test}_{role}" if len(tests) > 1 else role, positions, names)
    layout.outcomes = tuple(f"{test}_" for test, _ in tests) if len(tests) > 1 else ("",)
    return _with_shares(layout, names)


def _match_proportion(names: Sequence[str]) -> Layout:
    plain = [_PER.sub(" % ", name) for name in names]
    plain = ["" if _ABOUT.search(name) or _OTHER_UNIT.search(name) else name for name in plain]
    groups = headers.roles_in(plain, _OF_A_PROPORTION)
    bare, layout = groups.get("", {}), Layout(converts=True)
    # "Cases of TB" may be the events. "% female" is not the result, nor is a rate without a unit.
    events = [at for own in groups.values() for at in own.get("events", [])]
    shares = [
        at
        for at, name in enumerate(plain)
        if headers.words("prevalence").search(name)
        or (
            at in bare.get("proportion", [])
            and headers.words(f"{_PERCENT}|prop(?:ortion)?|prev").search(name)
        )
    ]
    if "total" in bare and (events or shares):
        counted = "events" in bare or not shares
        layout.assign(
            "events" if counted else "proportion", bare.get("events") or shares or events, names
        )
        layout.assign("total", bare["total"], names)
    return _with_shares(layout, names)


def _with_shares(layout: Layout, names: Sequence[str]) -> Layout:
    """Mark the measures that are not counts, each with the whole that its header states."""
    for measure, at in layout.positions.items():
        if measure.endswith(("sensitivity", "specificity", "proportion")):
            layout.measurements.add(measure)
        if measure.endswith("proportion") and (per := _PER.search(names[at])):
            layout.scales[measure] = float(re.sub(r"\D", "", per[1]))
        elif measure.endswith("proportion") and headers.words(_PERCENT).search(names[at]):
            layout.scales[measure] = 100.0
    return layout


def _clean_tests(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    given = {name: measures.pop(name) for name in list(measures)}
    usable = valid_counts(
        {n: v for n, v in given.items() if n not in layout.measurements}, usable, findings
    )
    for test in layout.outcomes:
        total = f"{test}total"
        if f"{test}proportion" in given:
            given[f"{test}diseased"] = _count(
                given, f"{test}proportion", total, usable, layout, findings
            )
        for group, other in zip(_GROUPS, reversed(_GROUPS), strict=True):
            if test + group not in given:
                given[test + group] = _rest(given, total, test + other, usable, findings)
        for group, (right, wrong, share) in _GROUPS.items():
            known, rest = (wrong, right) if test + wrong in given else (right, wrong)
            if test + share in given:
                given[test + known] = _count(
                    given, test + share, test + group, usable, layout, findings
                )
            # Tests may share a column of sizes, so a size alone is a test that is not reported.
            size = np.where(np.isnan(given[test + known]), np.nan, given[test + group])
            pair = {test + known: given[test + known], test + group: size}
            whole_groups(pair, list(pair), usable, findings)
            measures[test + known] = pair[test + known]
            measures[test + rest] = _rest(pair, test + group, test + known, usable, findings)
    findings.note("The two-by-two tables were worked out from the sizes of the groups.")
    return usable


def _clean_proportion(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    if "proportion" in measures:
        usable = valid_counts({"total": measures["total"]}, usable, findings)
        measures["events"] = _count(measures, "proportion", "total", usable, layout, findings)
        del measures["proportion"]
    return usable


def _rest(
    given: Measures, whole: str, part: str, usable: np.ndarray, findings: Findings
) -> np.ndarray:
    rest = given[whole] - given[part]
    for row in np.flatnonzero(usable & (rest < 0)).tolist():
        findings.row_problem(
            row,
            f"column {quote(part)}",
            f"{given[part][row]:.0f} is more than the {given[whole][row]:.0f} in {quote(whole)}, "
            "of whom they are part. Check both against the study.",
        )
    return rest


def _count(
    given: Measures, share: str, size: str, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    """The whole number of people that gives a share, as far as the share's digits go."""
    values, people, name = given[share], given[size], findings.names[layout.positions[share]]
    scale = layout.scales.get(share) or (100.0 if (values[usable] > 1).any() else 1.0)
    exact = values / scale * people
    counts, rounded = np.round(exact), []
    for row in np.flatnonzero(usable & ~np.isnan(values)).tolist():
        value, column = values[row], f"column {quote(name)}"
        digits = len(f"{value:.6f}".rstrip("0").partition(".")[2])
        # A typed 0.90 arrives as 0.9, so at least whole percentages are assumed.
        half_unit = min(10.0**-digits / scale, 0.01) / 2
        gap = abs(exact[row] - counts[row])
        if not 0 <= value <= scale:
            findings.row_problem(row, column, f"{value:g} is not between 0 and {scale:g}.")
        elif np.isnan(people[row]):
            incomplete(row, f"column {quote(size)}", f"it is blank but {share} is given", findings)
        elif gap > half_unit * people[row] + 1e-9:
            counts[row] = np.nan
            reason = (
                f"{100 * value / scale:g}% of {people[row]:.0f} people is {exact[row]:.2f}, and no "
                "whole number of them gives that figure"
            )
            incomplete(row, column, reason, findings)
        elif gap > 1e-6:
            rounded.append(findings.labels[row])
    unit = {1: "a fraction", 100: "a percentage"}.get(int(scale), f"a number per {scale:,.0f}")
    ending = f", and rounded to whole people in {listing(rounded)}" if rounded else ""
    findings.note(f"Counts were worked out from {quote(name)}, read as {unit}{ending}.")
    return counts


TESTS = replace(accuracy.KIND, match=_match_tests, clean=_clean_tests)
PROPORTION = replace(proportions.KIND, match=_match_proportion, clean=_clean_proportion)
