"""From delimited text to cells: the separator, the header and the rows beneath it."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from metalib.tables.cells import Cells
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds import recognised_columns
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_STUDIES
from metalib.tables.numbers import is_number

_SEPARATORS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_HEADER_SEARCH_CHARACTERS = 500_000
_DECLARED_SEPARATOR = re.compile(r'\A"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"[,;|\s]-?[\d.]+[,;|\s]+-?[\d.]+(?:[,;|]|\s*$)")
_RULE = re.compile(r":?[-=]{3,}:?")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    # Cells that span lines, before trimming: two ditto marks hide a whole row in one.
    multiline: tuple[str, ...] = ()


def parse(text: str, findings: Findings) -> Cells:
    """Split the text into columns, and record each row's line in `findings`."""
    separators = _SEPARATORS
    if declared := _DECLARED_SEPARATOR.match(text):
        separators, text = declared[1], text[declared.end() :]
    separator, header = _find_header(text, separators, findings)
    try:
        rows = list(islice(_rows(text, separator), _HEADER_SEARCH_ROWS + MAX_STUDIES + 1))
    except csv.Error:
        findings.refuse('A cell is far too long. Look for a quotation mark (") that is not closed.')
    body = [row for row in rows if row.line > header.line]
    if len(body) > MAX_STUDIES:
        findings.refuse(TOO_MANY_STUDIES)
    _skip_titles([row for row in rows if row.line < header.line], findings)
    body = _aligned(body, header.cells, separator, findings)
    findings.lines = [row.line for row in body]
    columns = [[row.cells[at] for row in body] for at in range(len(header.cells))]
    return Cells(header.cells, list(columns), separator)


def _rows(text: str, separator: str) -> Iterator[_Row]:
    """Yield the rows that hold something, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        if not all(_RULE.fullmatch(cell) for cell in cells if cell):
            yield _Row(line, cells, tuple(cell for cell in raw if "\n" in cell))
        line = reader.line_num + 1


def _find_header(text: str, separators: str, findings: Findings) -> tuple[str, _Row]:
    """Take the separator and row that give the most known column names.

    Counting separators instead would be misled by titles and decimal commas.
    """
    if not text.strip(f" \r\n{separators}"):
        findings.refuse("It is empty. Save the table again, with a header row.")
    candidates = []
    for separator in separators:
        with suppress(csv.Error):
            rows = _rows(text[:_HEADER_SEARCH_CHARACTERS], separator)
            for row in islice(rows, _HEADER_SEARCH_ROWS):
                if (filled := sum(map(bool, row.cells))) > 1:
                    known = recognised_columns(row.cells[:MAX_COLUMNS])
                    candidates.append(((known, -row.line, filled), separator, row))
    if not candidates:
        findings.refuse("No columns were found. Separate them with commas, semicolons or tabs.")
    _, separator, header = max(candidates, key=lambda candidate: candidate[0])
    if len(header.cells) > MAX_COLUMNS:
        findings.refuse(f"It has more than {MAX_COLUMNS:,} columns, the limit. Delete unused ones.")
    return separator, header


def _skip_titles(rows: list[_Row], findings: Findings) -> None:
    for line, cells, _ in rows:
        if sum(map(is_number, cells)) > 1:
            findings.problem(
                f"Line {line} holds numbers but is above the header. "
                "Keep one table in the file, with its header first.",
                line,
            )
    if rows:
        titles = listing(" ".join(row.cells) for row in rows)
        findings.note(f"Text above the header was left out: {titles}.")


def _aligned(rows: list[_Row], header: list[str], separator: str, findings: Findings) -> list[_Row]:
    """Bring rows to the header's width, refusing any whose cells may have slid sideways."""
    width = len(header)
    named = max(at for at, name in enumerate(header) if name) + 1
    full = [row.cells for row in rows if len(row.cells) == width]
    last_may_be_blank = any(not cells[-1] for cells in full)
    # A short row is safe only if it lacks nothing but text: a skipped number would shift the rest.
    has_numbers = (at for at in reversed(range(width)) if any(is_number(c[at]) for c in full))
    needed = min(next(has_numbers, width - 1) + 1, named)
    aligned = []
    for line, cells, multiline in rows:
        where = f"Line {line} ({quote(cells[0])})" if cells[0] else f"Line {line}"
        overflows = len(cells) > width and any(cells[width - last_may_be_blank :])
        if any(_swallowed_a_row(cell, width, separator) for cell in multiline):
            findings.problem(
                f'{where} opens a quotation mark (") that takes in later lines. '
                "Close or remove it.",
                line,
            )
        elif len(cells) == 1 and not _TWO_NUMBERS.search(cells[0]):
            findings.note(f"{where} holds only text and was left out.")
        elif overflows or len(cells) < needed:
            findings.problem(
                f"{where} has {len(cells)} cells but the header has {width}. Give it one cell per "
                f"column, blank if need be, and put quotes around any that holds {separator!r}.",
                line,
            )
        else:
            if len(cells) < named:
                findings.note(f"{where} ends early; its last columns were read as blank.")
            aligned.append(_Row(line, cells + [""] * (width - len(cells))))
    return aligned


def _swallowed_a_row(cell: str, width: int, separator: str) -> bool:
    return any(
        part.count(separator) >= width - 1 and re.search(r"\d", part) for part in cell.split("\n")
    )
