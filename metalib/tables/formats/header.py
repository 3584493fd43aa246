"""Finds the header among the first rows of a text file or a sheet."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from metalib.tables.cells import quote
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_COLUMNS, TOO_MANY_STUDIES
from metalib.tables.log import Log
from metalib.tables.numbers import is_number
from metalib.tables.vocabulary import LABELS, first_named

SEARCH_ROWS = 50


class Search(NamedTuple):
    """How to find the header: by the number of names that mean something, or at a given `line`."""

    known: Callable[[list[str]], int]
    line: int | None = None


class Row(NamedTuple):
    line: int
    cells: list[str]
    # Cells that span lines, before trimming: two ditto marks hide a whole row in one.
    multiline: tuple[str, ...] = ()


class Header(NamedTuple):
    names: list[str]
    known: int
    fits: bool
    """Whether it is about as wide as the rows beneath it, which a title is not."""
    first_line: int
    line: int

    @property
    def rank(self) -> tuple[int, bool, int, int]:
        return self.known, self.fits, -self.line, sum(map(bool, self.names))


def find_header(rows: Sequence[Row], search: Search) -> Header | None:
    """The row, or row with group names above it, that has the most known column names."""
    candidates = []
    for at, row in enumerate(rows):
        if sum(map(bool, row.cells)) < 2 or search.line not in (None, row.line):
            continue
        below = [own.cells for own in rows[at + 1 : at + 11]]
        widths = sorted(sum(map(bool, cells)) for cells in below or [row.cells])
        fits = 3 * sum(map(bool, row.cells)) >= 2 * widths[len(widths) // 2] > 2
        # Known words also turn up in rows of data, as an "n" for no does, and in long titles.
        has_numbers_below = any(is_number(cell.rstrip("%")) for cells in below for cell in cells)
        is_data = sum(map(is_number, row.cells)) > 1 and _is_like(row.cells, rows[at - 1], below)
        known = 0 if is_data and at else search.known(row.cells[:MAX_COLUMNS])
        is_lone_word = known < 2 and at > 0 and not has_numbers_below
        header = Header(row.cells, 0 if is_lone_word else known, fits, row.line, row.line)
        above = rows[at - 1]
        if at and sum(map(bool, above.cells)) > 1 and len(above.cells) <= len(row.cells):
            names = _joined(above.cells, row.cells)
            joins = names != row.cells and sum(map(is_number, row.cells)) < 2
            if joins and (count := search.known(names[:MAX_COLUMNS])) >= header.known:
                header = Header(names, count, True, above.line, row.line)
        candidates.append(header)
    return max(candidates, key=lambda header: header.rank, default=None)


def _is_like(cells: list[str], above: Row, below: list[list[str]]) -> bool:
    """Whether a row's words have words beneath them too, as those of a header do not."""
    others = below or [above.cells]
    return not any(
        all(is_number(other[at]) for other in others if at < len(other) and other[at])
        and any(at < len(other) and other[at] for other in others)
        for at, cell in enumerate(cells)
        if cell[:1].isalpha()
    )


def body_under(
    header: Header, rows: Sequence[Row], unit: str, search: Search, log: Log
) -> list[Row]:
    """The rows below the header. Those above it must be titles, unless its line was given."""
    if len(header.names) > MAX_COLUMNS:
        log.refuse(TOO_MANY_COLUMNS)
    body = [row for row in rows if row.line > header.line]
    if len(body) > MAX_STUDIES:
        log.refuse(TOO_MANY_STUDIES)
    for line, cells, _ in rows:
        if line < header.line and sum(map(is_number, cells)) > 1 and search.line is None:
            log.problem(
                f"{unit.capitalize()} {line} holds numbers but is above the header. To leave out "
                f"all that is above it, add -p header_row {header.line}.",
                line,
            )
        elif line < header.first_line:
            log.note_among("Text above the header was left out", quote(" ".join(cells)))
    if header.first_line < header.line:
        log.note(
            f"The column names were joined from {unit}s {header.first_line} and {header.line}."
        )
    return body


def refuse_line(search: Search, log: Log) -> None:
    """Stop if no header was found because of the line that was given for it."""
    if search.line is not None:
        log.refuse(f"header_row cannot be {search.line}: that row does not hold two names.")


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """Put its group before each repeated name. A merged cell has its text in its first column.

    >>> _joined(["Study", "CT", "", "MRI", ""], ["", "TP", "FN", "TP", "FN"])
    ['Study', 'CT TP', 'CT FN', 'MRI TP', 'MRI FN']
    """
    copies = Counter(name.casefold() for name in lower)
    label = first_named(LABELS, lower)
    if label is not None and copies[lower[label].casefold()] > 1:
        # Two tables side by side, whose rows need not be the same studies.
        return lower
    names, group = [], ""
    for above, name in zip_longest(upper, lower, fillvalue=""):
        group = above or group
        repeated = name and copies[name.casefold()] > 1
        names.append(f"{group} {name}".strip() if repeated else name or above)
    return names
