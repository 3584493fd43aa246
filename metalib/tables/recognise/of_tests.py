"""The headers of diagnostic tests' counts."""

import re
from collections import defaultdict

from metalib.tables import vocabulary as known
from metalib.tables.cells import joined_key, listing, name_key, quote
from metalib.tables.limits import MAX_TESTS
from metalib.tables.numbers import is_wordy
from metalib.tables.recognise.sheet import Answer, Doubt, Headers, Match, Sheet
from metalib.tables.roles import CELLS, GROUPS, JOINT_COUNT, joined, shapes_of
from metalib.tables.vocabulary import Positions, roles_in, words

_AFTER_TEST = re.compile(r"(?i)(?P<test>.+?)[_.-]+\(?(?P<cell>tp|fn|fp|tn)\)?(?:_\(n\))?")
_BEFORE_TEST = re.compile(
    r"(?i)(?P<cell>tp|fn|fp|tn)(?:[_.-]*(?=\d+$)|[_.-]+\(?(?!n\)?$))(?P<test>[^()%]+)\)?"
)
_CELLS = {"share": known.SHARE, **known.CELLS}
_SIZES = {
    "sensitivity": known.SENSITIVITY,
    "specificity": known.SPECIFICITY,
    "proportion": known.SHARE,
    **known.CELLS,
    "healthy": f"{known.HEALTHY}|^n0$",
    "diseased": f"{known.DISEASED}|^n1$",
    "total": known.TOTAL,
}
_NEGATIONS = ("no", "non", "not", "un", "without")


def two_by_two(headers: Headers) -> Match:
    cells = roles_in(headers.names, _CELLS).get("", {})
    return Match({cell: cells[cell] for cell in CELLS if cell in cells})


def side_by_side(headers: Headers) -> Match:
    """Several tests, as in A_tp, or as in TP1 and tp_ct."""
    for pattern in (_AFTER_TEST, _BEFORE_TEST):
        roles: Positions = defaultdict(list)
        spellings: dict[str, str] = {}
        for at, name in enumerate(headers.names):
            if match := pattern.fullmatch("_".join(name.split())):
                test = match["test"]
                test = f"test{test}" if test.isdigit() and pattern is _BEFORE_TEST else test
                if (key := joined_key(test)) == "all" or key.endswith("both"):
                    test = key
                roles[f"{spellings.setdefault(key, test)}_{match['cell'].lower()}"].append(at)
        # One test's columns, such as "n_tp", are for another rule to recognise.
        if len(spellings) > 1:
            used = {at for positions in roles.values() for at in positions}
            alike = [
                n for at, n in enumerate(headers.names) if at not in used and "both" in n.lower()
            ]
            note = f"{listing(alike)}: read as a covariate, and not as a joint count."
            return Match(dict(roles), notes=[note] if alike else [])
    return Match()


def joint_counts(sheet: Sheet) -> dict[str, int]:
    """The counts of those positive on several tests, in a table with a row for each test."""
    names = {joined_key("_".join(sheet.headers[at].split())): at for at in sheet.others}
    return {
        n: at for n, at in names.items() if JOINT_COUNT.fullmatch(n) or n in ("all_tp", "all_fp")
    }


def blocks(sheet: Sheet) -> dict[str, int]:
    """The roles of tests side by side that need rows of their own: see `selecting.stacked`."""
    words = {cell: cell for cell in CELLS} | {"test": "(?:index )?test(?: name)?|name|marker"}
    whole = {
        block: {role: positions[0] for role, positions in own.items()}
        for block, own in roles_in(sheet.headers, words).items()
        if all(len(own.get(cell, ())) == 1 for cell in CELLS)
    }
    columns = sheet.cells.columns
    named = all("test" in own and is_wordy(columns[own["test"]]) for own in whole.values())
    if len(whole) < 2 or not (named or len(whole) > MAX_TESTS) or "" in whole:
        return {}
    return {
        joined(block, role): at
        for block, own in whole.items()
        for role, at in own.items()
        if named or role != "test"
    }


def group_sizes(headers: Headers) -> Match:
    """The sizes of the groups, with one cell of each or with sensitivity and specificity."""
    # "Se" alone is the sensitivity.
    names = [
        "" if known.has(known.ABOUT, n) and len(n.strip(" (%)")) > 2 else n for n in headers.names
    ]
    groups, tests = roles_in(names, _SIZES), {}
    for test, own in groups.items():
        if len(own.keys() & set(CELLS)) > 2:
            return Match()
        roles = groups.get("", {}) | own
        choices = (("tp", "fn", "sensitivity"), ("tn", "fp", "specificity"))
        results = [role for three in choices for role in [r for r in three if r in own][:1]]
        sizes = [role for role in (*GROUPS, "total", "proportion") if role in roles][:2]
        if len(results) == 2 and shapes_of([*results, *sizes])[0].form.name == "sizes":
            tests[test] = {role: roles[role] for role in (*results, *sizes)}
    return Match(
        {
            joined(test if len(tests) > 1 else "", role): positions
            for test, roles in tests.items()
            for role, positions in roles.items()
        }
    )


def categories(headers: Headers) -> Match:
    """Counts by ordered category, as in diseased_1 or controls 2."""
    roles: Positions = defaultdict(list)
    for at, name in enumerate(headers.names):
        if match := re.fullmatch(r"(\D+)(\d{1,3})", name_key(name)):
            for group in _groups_named(match[1]):
                roles[f"{group}_{int(match[2])}"].append(at)
    return Match(dict(roles))


def _groups_named(text: str) -> list[str]:
    vocabularies = {"diseased": known.DISEASED, "healthy": known.HEALTHY}
    return [group for group, own in vocabularies.items() if words(own).fullmatch(text)]


def cross_classified(headers: Headers) -> Match:
    """For each group, the counts with results 00 to 11, or 000 to 111."""
    for tests in range(MAX_TESTS, 1, -1):
        cell = re.compile(rf"(?i)(.+?)(?:[\s_.-]+n)?[\s_.-]*([01]{{{tests}}})")
        cells: dict[str, Positions] = defaultdict(lambda: defaultdict(list))
        for at, name in enumerate(headers.names):
            if match := cell.fullmatch(name):
                cells[name_key(match[1])][match[2]].append(at)
        groups = [g for g, own in cells.items() if "0" * tests in own and 2 * len(own) > 2**tests]
        if len(groups) != 2:
            continue
        readings = {
            order[0]: {
                f"{meaning}_{results}": positions
                for meaning, group in zip(GROUPS, order, strict=True)
                for results, positions in cells[group].items()
            }
            for order in (groups, groups[::-1])
        }
        clear = [order[0] for order in (groups, groups[::-1]) if _are_in_order(*order)]
        if len(clear) == 1:
            return Match(readings[clear[0]])
        answers = [Answer(quote(group), headers.naming(own)) for group, own in readings.items()]
        says = f"It is not clear which of {listing(groups)} is the diseased group."
        return Match(readings[groups[0]], doubts=[Doubt("groups", says, answers)])
    return Match()


def _are_in_order(diseased: str, healthy: str) -> bool:
    first, second = _groups_named(diseased), _groups_named(healthy)
    if "healthy" in first or "diseased" in second:
        return False
    return bool(first or second) or healthy in {negation + diseased for negation in _NEGATIONS}
