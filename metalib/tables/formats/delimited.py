"""From delimited text to cells: the separator, the header and the rows beneath it."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from metalib.tables.cells import Cells, Column, quote
from metalib.tables.formats.header import (
    SEARCH_ROWS,
    Header,
    Row,
    Search,
    body_under,
    find_header,
    refuse_line,
)
from metalib.tables.limits import MAX_STUDIES
from metalib.tables.log import Log
from metalib.tables.numbers import is_number

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_HEADER_SEARCH_CHARACTERS = 500_000
_DECLARED_SEPARATOR = re.compile(r'\A"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"[,;|\s]-?[\d.]+[,;|\s]+-?[\d.]+(?:[,;|]|\s*$)")
_RULE = re.compile(r":?[-=]{3,}:?|```\w*")


def parse(text: str, encoding: str, search: Search, log: Log) -> Cells:
    """Split the text into columns."""
    separators = "".join(_SEPARATORS)
    if declared := _DECLARED_SEPARATOR.match(text):
        separators, text = declared[1], text[declared.end() :]
    if not text.strip(f" \r\n{separators}"):
        log.refuse("It is empty. Save the table again, with a header row.")
    separator, header = _best_header(text, separators, search)
    marks = _SEPARATORS.get(separator, repr(separator))
    if header is None or (header.known < 2 and not header.fits):
        spaced = _without_spaces(text, search)
        if spaced and (header is None or spaced[2].known > header.known):
            (text, separator, header), marks = spaced, "spaces"
    if header is None:
        refuse_line(search, log)
        log.refuse("No columns were found. Separate them with commas, semicolons or tabs.")
    try:
        rows = list(islice(_rows(text, separator), header.line + MAX_STUDIES + 1))
    except csv.Error:
        log.refuse('A cell is far too long. Look for a quotation mark (") that is not closed.')
    body, names = body_under(header, rows, "line", search, log), header.names
    if separator.isspace() and _has_row_names(text, body, len(names)):
        names = ["", *names]
    body = _aligned(body, names, " " if marks == "spaces" else separator, log)
    reading = (
        f"Read as {encoding} text separated by {marks}, with the header on line {header.line}."
    )
    columns: list[Column] = [[row.cells[at] for row in body] for at in range(len(names))]
    lines = [row.line for row in body]
    return Cells(names, columns, lines, "line", separator, reading, header_row=header.line)


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that hold something, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        if not all(_RULE.fullmatch(cell) for cell in cells if cell):
            yield Row(line, cells, tuple(cell for cell in raw if "\n" in cell))
        line = reader.line_num + 1


def _best_header(text: str, separators: str, search: Search) -> tuple[str, Header | None]:
    """Take the separator and row that give the most known column names.

    Counting separators instead would be misled by titles and decimal commas.
    """
    headers, depth = {}, SEARCH_ROWS + (search.line or 0)
    for separator in separators:
        rows: list[Row] = []
        with suppress(csv.Error):
            rows.extend(islice(_rows(text[:_HEADER_SEARCH_CHARACTERS], separator), depth))
        if header := find_header(rows, search):
            headers[separator] = header
    # A separator that parts the header alone, as a semicolon within one name does, is not one.
    ranks = {mark: (own.fits or own.known > 1, own.rank) for mark, own in headers.items()}
    best = max(ranks, key=ranks.__getitem__, default=separators[0])
    return best, headers.get(best)


def _without_spaces(text: str, search: Search) -> tuple[str, str, Header] | None:
    """Space-separated text in a form that splits on one character, that one, and the header."""
    lines = [line.strip() for line in re.split(r"\r\n?|\n", text.replace("\t", "  "))]
    text = "\n".join(lines)
    # Where wider gaps line the columns up, a single space belongs to a label.
    tabbed = re.sub(" {2,}", "\t", text)
    plain, aligned = _best_header(text, " ", search)[1], _best_header(tabbed, "\t", search)[1]
    if aligned and aligned.known >= max(2, plain.known if plain else 0):
        gaps = {line.count("\t") for line in tabbed.split("\n")[aligned.line - 1 :] if line}
        if len(gaps) == 1:
            return tabbed, "\t", aligned
    widths = {len(line.split()) for line in lines if line}
    is_grid = len(widths) == 1 and any(map(is_number, lines[len(lines) // 2].split()))
    return (text, " ", plain) if plain and (plain.known >= 2 or is_grid) else None


def _has_row_names(text: str, body: list[Row], width: int) -> bool:
    """R's write.table starts each row with a quoted name, and gives that column no header."""
    return (
        bool(body)
        and all(len(row.cells) == width + 1 and row.cells[-1] for row in body)
        and all(re.match(r'"\d+"', line) for line in text.splitlines()[1:] if line)
    )


def _aligned(rows: list[Row], header: list[str], separator: str, log: Log) -> list[Row]:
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
            log.problem(
                f'{where} opens a quotation mark (") that takes in later lines. '
                "Close or remove it.",
                line,
            )
        elif is_sentence or (len(cells) == 1 and not _TWO_NUMBERS.search(cells[0])):
            log.note(f"{where} holds only text and was left out.")
        elif overflows or len(cells) < (width if spaced else needed):
            log.problem(
                f"{where} has {len(cells)} cells but the header has {width}. Give it one cell per "
                f"column, {'NA' if spaced else 'blank'} if need be, and put quotes around any "
                f"that holds {'a space' if spaced else repr(separator)}.",
                line,
            )
        else:
            if len(cells) < named:
                log.note(f"{where} ends early; its last columns were read as blank.")
            aligned.append(Row(line, cells + [""] * (width - len(cells))))
    return aligned


def _swallowed_a_row(cell: str, width: int, separator: str) -> bool:
    return any(
        part.count(separator) >= width - 1 and re.search(r"\d", part) for part in cell.split("\n")
    )
