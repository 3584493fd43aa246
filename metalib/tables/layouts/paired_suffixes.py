"""Several tests told apart by a suffix, as for CopulaREMADA: TP1, …, TN2, or tp_ct, …, tn_mri."""

import re
from collections.abc import Sequence
from dataclasses import replace

from metalib.tables import headers
from metalib.tables.cells import Cells, Column, texts_of
from metalib.tables.findings import Findings
from metalib.tables.kinds import paired
from metalib.tables.kinds.base import Layout
from metalib.tables.labels import label_position
from metalib.tables.limits import MAX_TESTS
from metalib.tables.numbers import is_not_reported, is_wordy

_SUFFIXED = re.compile(
    r"(?P<cell>tp|fn|fp|tn)(?:[\s_.-]*(?P<number>\d+)|[\s_.-]+\(?(?P<name>[^()%]+)\)?)",
    re.IGNORECASE,
)


def _match(names: Sequence[str]) -> Layout:
    renamed, tests = list(names), set()
    for at, name in enumerate(names):
        match = _SUFFIXED.fullmatch(name)
        # "TP (n)" is a count with its unit.
        if match and (test := match["name"] or f"test{match['number']}").casefold() != "n":
            renamed[at] = f"{test}_{match['cell'].lower()}"
            tests.add(test.casefold())
    if len(tests - {"both"}) < 2:
        return Layout()
    layout = paired.KIND.match(renamed)
    layout.read_as = [
        (names[at], measure) for measure, at in layout.positions.items() if names[at] != renamed[at]
    ]
    return layout


def stacked(cells: Cells, findings: Findings) -> Cells:
    """A row per test, if cells name the tests (as under test1) or there are too many to pair."""
    cell_names = ("tp", "fn", "fp", "tn")
    roles = {cell: cell for cell in cell_names} | {"test": "(?:index )?test(?: name)?|name|marker"}
    blocks = {
        block: {role: positions[0] for role, positions in own.items()}
        for block, own in headers.roles_in(cells.names, roles).items()
        if all(len(own.get(cell, ())) == 1 for cell in cell_names)
    }
    named = all("test" in own and is_wordy(cells.columns[own["test"]]) for own in blocks.values())
    if len(blocks) < 2 or not (named or len(blocks) > MAX_TESTS) or "" in blocks:
        return cells
    texts = [texts_of(column) for column in cells.columns]
    rows = [
        (row, texts[own["test"]][row] if named else block, [texts[own[c]][row] for c in cell_names])
        for row in range(cells.rows)
        for block, own in blocks.items()
    ]
    rows = [row for row in rows if not all(map(is_not_reported, row[2]))]
    counts = {own[cell] for own in blocks.values() for cell in cell_names}
    others = [at for at in range(len(texts)) if at not in counts]
    names = [*(cells.names[at] for at in others), "test", *cell_names]
    columns: list[Column] = [[texts[at][row] for row, _, _ in rows] for at in others]
    columns += [[test for _, test, _ in rows], *([row[2][at] for row in rows] for at in range(4))]
    if label_position(names) is None:
        names.append("study")
        columns.append([str(row + 1) for row, _, _ in rows])
    account = findings.account
    account.results += [cells.names[at] for at in sorted(counts)]
    account.made |= {"test", *cell_names}
    account.groups |= {cells.names[own["test"]]: "test" for own in blocks.values() if named}
    findings.lines = [findings.line(row) for row, _, _ in rows]
    return Cells(names, columns, cells.separator)


KIND = replace(paired.KIND, match=_match)
