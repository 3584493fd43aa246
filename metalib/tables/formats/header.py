"""Finds the header among the first rows of a text file or a sheet."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from metalib.tables.findings import Findings, quote
from metalib.tables.labels import label_position
from metalib.tables.layouts import recognised_columns
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_COLUMNS, TOO_MANY_STUDIES
from metalib.tables.numbers import is_number
from metalib.tables.renaming import ColumnMap

SEARCH_ROWS = 50


class Row(NamedTuple):
    line: int
    cells: list[str]
    # Cells that span lines, before trimming: two ditto marks hide a whole row in one.
    multiline: tuple[str, ...] = ()


class Header(NamedTuple):
    names: list[str]
    known: int
    first_line: int
    line: int

    @property
    def rank(self) -> tuple[int, int, int]:
        return self.known, -self.line, sum(map(bool, self.names))


def find_header(rows: Sequence[Row], columns: ColumnMap) -> Header | None:
    """The row, or row with group names above it, that has the most known column names."""

    def known(names: list[str]) -> int:
        renamed, mapped = columns.preview(names[:MAX_COLUMNS])
        return recognised_columns(renamed) + mapped

    candidates = []
    for at, row in enumerate(rows[:SEARCH_ROWS]):
        if sum(map(bool, row.cells)) < 2:
            continue
        header = Header(row.cells, known(row.cells), row.line, row.line)
        above = rows[at - 1]
        if at and sum(map(bool, above.cells)) > 1 and len(above.cells) <= len(row.cells):
            names = _joined(above.cells, row.cells)
            if names != row.cells and (count := known(names)) >= header.known:
                header = Header(names, count, above.line, row.line)
        candidates.append(header)
    return max(candidates, key=lambda header: header.rank, default=None)


def body_under(header: Header, rows: Sequence[Row], findings: Findings) -> list[Row]:
    """The rows below the header. Those above it must be titles."""
    if len(header.names) > MAX_COLUMNS:
        findings.refuse(TOO_MANY_COLUMNS)
    body = [row for row in rows if row.line > header.line]
    if len(body) > MAX_STUDIES:
        findings.refuse(TOO_MANY_STUDIES)
    for line, cells, _ in rows:
        if line < header.line and sum(map(is_number, cells)) > 1:
            findings.problem(
                f"{findings.unit.capitalize()} {line} holds numbers but is above the header. "
                "Keep one table in the file, with its header first.",
                line,
            )
        elif line < header.first_line:
            findings.note_among("Text above the header was left out", quote(" ".join(cells)))
    if header.first_line < header.line:
        findings.note(
            f"The column names were joined from {findings.unit}s {header.first_line} "
            f"and {header.line}."
        )
    return body


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """Put its group before each repeated name. A merged cell has its text in its first column.

    >>> _joined(["Study", "CT", "", "MRI", ""], ["", "TP", "FN", "TP", "FN"])
    ['Study', 'CT TP', 'CT FN', 'MRI TP', 'MRI FN']
    """
    copies = Counter(name.casefold() for name in lower)
    label = label_position(lower)
    if label is not None and copies[lower[label].casefold()] > 1:
        # Two tables side by side, whose rows need not be the same studies.
        return lower
    names, group = [], ""
    for above, name in zip_longest(upper, lower, fillvalue=""):
        group = above or group
        repeated = name and copies[name.casefold()] > 1
        names.append(f"{group} {name}".strip() if repeated else name or above)
    return names
