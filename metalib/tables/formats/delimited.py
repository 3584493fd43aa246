"""From delimited text to cells: the separator, the header and the rows beneath it."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from metalib.tables.cells import Cells
from metalib.tables.findings import Findings, quote
from metalib.tables.formats.header import SEARCH_ROWS, Header, Row, body_under, find_header
from metalib.tables.limits import MAX_STUDIES
from metalib.tables.numbers import is_number
from metalib.tables.renaming import ColumnMap

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_HEADER_SEARCH_CHARACTERS = 500_000
_DECLARED_SEPARATOR = re.compile(r'\A"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"[,;|\s]-?[\d.]+[,;|\s]+-?[\d.]+(?:[,;|]|\s*$)")
_RULE = re.compile(r":?[-=]{3,}:?|```\w*")


def parse(text: str, encoding: str, columns: ColumnMap, findings: Findings) -> Cells:
    """Split the text into columns, and record each row's line in `findings`."""
    findings.unit = "line"
    separators = "".join(_SEPARATORS)
    if declared := _DECLARED_SEPARATOR.match(text):
        separators, text = declared[1], text[declared.end() :]
    if not text.strip(f" \r\n{separators}"):
        findings.refuse("It is empty. Save the table again, with a header row.")
    separator, header = _best_header(text, separators, columns)
    marks = _SEPARATORS.get(separator, repr(separator))
    if header is None or header.known < 2:
        spaced = _without_spaces(text, columns)
        if spaced and (header is None or spaced[2].known > header.known):
            (text, separator, header), marks = spaced, "spaces"
    if header is None:
        findings.refuse("No columns were found. Separate them with commas, semicolons or tabs.")
    try:
        rows = list(islice(_rows(text, separator), SEARCH_ROWS + MAX_STUDIES + 1))
    except csv.Error:
        findings.refuse('A cell is far too long. Look for a quotation mark (") that is not closed.')
    body, names = body_under(header, rows, findings), header.names
    if separator.isspace() and _has_row_names(text, body, len(names)):
        names = ["", *names]
    body = _aligned(body, names, " " if marks == "spaces" else separator, findings)
    findings.lines = [row.line for row in body]
    findings.reading = (
        f"Read as {encoding} text separated by {marks}, with the header on line {header.line}."
    )
    return Cells(names, [[row.cells[at] for row in body] for at in range(len(names))], separator)


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that hold something, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        if not all(_RULE.fullmatch(cell) for cell in cells if cell):
            yield Row(line, cells, tuple(cell for cell in raw if "\n" in cell))
        line = reader.line_num + 1


def _best_header(text: str, separators: str, columns: ColumnMap) -> tuple[str, Header | None]:
    """Take the separator and row that give the most known column names.

    Counting separators instead would be misled by titles and decimal commas.
    """
    found = {}
    for separator in separators:
        rows: list[Row] = []
        with suppress(csv.Error):
            rows.extend(islice(_rows(text[:_HEADER_SEARCH_CHARACTERS], separator), SEARCH_ROWS))
        if header := find_header(rows, columns):
            found[separator] = header
    best = max(found, key=lambda separator: found[separator].rank, default=separators[0])
    return best, found.get(best)


def _without_spaces(text: str, columns: ColumnMap) -> tuple[str, str, Header] | None:
    """Space-separated text in a form that splits on one character, that one, and the header."""
    lines = [line.strip() for line in re.split(r"\r\n?|\n", text.replace("\t", "  "))]
    text = "\n".join(lines)
    # Where wider gaps line the columns up, a single space belongs to a label.
    tabbed = re.sub(" {2,}", "\t", text)
    plain, aligned = _best_header(text, " ", columns)[1], _best_header(tabbed, "\t", columns)[1]
    if aligned and aligned.known >= max(2, plain.known if plain else 0):
        gaps = {line.count("\t") for line in tabbed.split("\n")[aligned.line - 1 :] if line}
        if len(gaps) == 1:
            return tabbed, "\t", aligned
    return (text, " ", plain) if plain and plain.known >= 2 else None


def _has_row_names(text: str, body: list[Row], width: int) -> bool:
    """R's write.table starts each row with a quoted name, and gives that column no header."""
    return (
        bool(body)
        and all(len(row.cells) == width + 1 and row.cells[-1] for row in body)
        and all(re.match(r'"\d+"', line) for line in text.splitlines()[1:] if line)
    )


def _aligned(rows: list[Row], header: list[str], separator: str, findings: Findings) -> list[Row]:
    """Bring rows to the header's width, refusing any whose cells may have slid sideways."""
    width = len(header)
    named = max(at for at, name in enumerate(header) if name) + 1
    full = [row.cells for row in rows if len(row.cells) == width]
    last_may_be_blank = any(not cells[-1] for cells in full)
    # A short row is safe only if it lacks nothing but text: a skipped number would shift the rest.
    has_numbers = (at for at in reversed(range(width)) if any(is_number(c[at]) for c in full))
    needed = min(next(has_numbers, width - 1) + 1, named)
    spaced = separator == " "
    aligned = []
    for line, cells, multiline in rows:
        where = f"Line {line} ({quote(cells[0])})" if cells[0] else f"Line {line}"
        overflows = len(cells) > width and any(cells[width - last_may_be_blank :])
        is_sentence = spaced and len(cells) != width and not any(map(is_number, cells))
        if any(_swallowed_a_row(cell, width, separator) for cell in multiline):
            findings.problem(
                f'{where} opens a quotation mark (") that takes in later lines. '
                "Close or remove it.",
                line,
            )
        elif is_sentence or (len(cells) == 1 and not _TWO_NUMBERS.search(cells[0])):
            findings.note(f"{where} holds only text and was left out.")
        elif overflows or len(cells) < (width if spaced else needed):
            findings.problem(
                f"{where} has {len(cells)} cells but the header has {width}. Give it one cell per "
                f"column, {'NA' if spaced else 'blank'} if need be, and put quotes around any "
                f"that holds {'a space' if spaced else repr(separator)}.",
                line,
            )
        else:
            if len(cells) < named:
                findings.note(f"{where} ends early; its last columns were read as blank.")
            aligned.append(Row(line, cells + [""] * (width - len(cells))))
    return aligned


def _swallowed_a_row(cell: str, width: int, separator: str) -> bool:
    return any(
        part.count(separator) >= width - 1 and re.search(r"\d", part) for part in cell.split("\n")
    )
