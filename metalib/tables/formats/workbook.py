"""From a workbook to the cells of one sheet."""

import warnings
from collections.abc import Iterator
from itertools import islice

from metalib.base.errors import InputError
from metalib.tables.cells import Cells, Column, listing, option, quote
from metalib.tables.formats.header import (
    SEARCH_ROWS,
    Row,
    Search,
    body_under,
    find_header,
    refuse_line,
)
from metalib.tables.formats.sheets import Sheet, sheets_in
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_COLUMNS
from metalib.tables.log import Log

_LAST_ROW = 2**20


class WhichSheet(InputError):
    """Several sheets could hold the table. `first` is the title of the likeliest."""

    first: str


def parse(content: bytes, sheet: str | int | None, search: Search, log: Log) -> Cells:
    """The cells of the sheet asked for, or of the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not change a value.
            warnings.simplefilter("ignore")
            form, sheets = sheets_in(content, log)
            chosen = _choose(sheets, sheet, search, log)
            if chosen.markup is None:
                log.refuse(f"Sheet {quote(chosen.title)} is a chart. {_advice(sheets)}")
            depth = SEARCH_ROWS + (search.line or 0)
            rows = list(islice(_rows(chosen, log), depth + MAX_STUDIES + 1))
            markup = chosen.markup()
    except (InputError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A damaged file can fail anywhere, and calamine's panic is no Exception.
        log.refuse(
            "It is a damaged workbook, one with a password, or another kind of file such as doc, "
            "docx or zip. Save the table as CSV, or again as xlsx."
        )

    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
    header = find_header(rows[:depth], search)
    markup.refuse_uncalculated(header.first_line if header else 0, log)
    if header is None:
        refuse_line(search, log)
        log.refuse("The sheet holds no table. Give it a header row, with a name in each cell.")
    body = body_under(header, rows, "row", search, log)
    markup.apply(body, header.names, log)
    reading = (
        f"Read from sheet {quote(chosen.title)} of an {form} workbook, "
        f"with the header in row {header.line}."
    )
    columns: list[Column] = [[row.cells[at] for row in body] for at in range(width)]
    lines = [row.line for row in body]
    return Cells(header.names, columns, lines, "row", None, reading, chosen.title, header.line)


def _advice(sheets: list[Sheet], example: Sheet | None = None) -> str:
    example = example or next((sheet for sheet in sheets if sheet.markup), sheets[0])
    names = ", ".join(f"{at} {quote(sheet.title)}" for at, sheet in enumerate(sheets, 1))
    return f"Choose by name or number, as in {option('sheet', example.title)}. It has: {names}."


def _choose(sheets: list[Sheet], wanted: str | int | None, search: Search, log: Log) -> Sheet:
    if wanted is not None:
        key = str(wanted).strip().casefold()
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == key]
        numbered = [sheet for at, sheet in enumerate(sheets, 1) if str(at) == key]
        matching = named + numbered if isinstance(wanted, str) else numbered + named
        if not matching:
            log.refuse(f"It has no sheet {quote(str(wanted))}. {_advice(sheets)}")
        return matching[0]

    tops = {sheet: list(islice(_rows(sheet, None), SEARCH_ROWS)) for sheet in sheets}
    filled = [sheet for sheet in sheets if tops[sheet]] or sheets[:1]
    if len(filled) == 1:
        return filled[0]
    headers = {sheet: find_header(tops[sheet], search) for sheet in filled if sheet.visible}
    grids = {sheet: header for sheet, header in headers.items() if header}
    tables = [sheet for sheet, header in grids.items() if header.known > 1]
    if len(tables) != 1:
        says = "No visible sheet has known column names"
        if tables:
            says = f"Sheets {listing(sheet.title for sheet in tables)} each hold a table"
        likeliest = tables or sorted(grids, key=lambda sheet: -len(tops[sheet])) or filled
        question = WhichSheet(f"Cannot use {log.source}. {says}. {_advice(sheets, likeliest[0])}")
        question.first = likeliest[0].title
        raise question
    others = listing(sheet.title for sheet in filled if sheet is not tables[0])
    log.note(
        f"Sheet {quote(tables[0].title)} was read, as the only visible one with a known table; "
        f"not read: {others}."
    )
    return tables[0]


def _rows(sheet: Sheet, log: Log | None) -> Iterator[Row]:
    """Yield the rows that hold something. Without `log`, this is only a look at the sheet."""
    for line, texts in enumerate(islice(sheet.rows(), _LAST_ROW), 1):
        while texts and not texts[-1]:
            texts.pop()
        if log and len(texts) > MAX_COLUMNS:
            log.refuse(TOO_MANY_COLUMNS)
        if texts:
            yield Row(line, texts)
