"""From a workbook to the cells of one sheet."""

import warnings
from collections.abc import Iterator
from itertools import islice

from metalib.errors import InputError
from metalib.tables.cells import Cells
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.formats.header import SEARCH_ROWS, Row, body_under, find_header
from metalib.tables.formats.sheets import Sheet, sheets_in
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_COLUMNS
from metalib.tables.renaming import ColumnMap

_LAST_ROW = 2**20


def parse(content: bytes, sheet: str | int | None, columns: ColumnMap, findings: Findings) -> Cells:
    """The cells of the sheet asked for, or of the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not change a value.
            warnings.simplefilter("ignore")
            form, sheets = sheets_in(content, findings)
            chosen = _choose(sheets, sheet, columns, findings)
            if chosen.markup is None:
                findings.refuse(f"Sheet {quote(chosen.title)} is a chart. {_advice(sheets)}")
            rows = list(islice(_rows(chosen, findings), SEARCH_ROWS + MAX_STUDIES + 1))
            markup = chosen.markup()
    except (InputError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A damaged file can fail anywhere, and calamine's panic is no Exception.
        findings.refuse(
            "It is a damaged workbook, one with a password, or another kind of file such as doc, "
            "docx or zip. Save the table as CSV, or again as xlsx."
        )

    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
    header = find_header(rows, columns)
    markup.refuse_uncalculated(header.first_line if header else 0, findings)
    if header is None:
        findings.refuse("The sheet holds no table. Give it a header row, with a name in each cell.")
    body = body_under(header, rows, findings)
    markup.apply(body, header.names, findings)
    findings.lines = [row.line for row in body]
    findings.reading = (
        f"Read from sheet {quote(chosen.title)} of an {form} workbook, "
        f"with the header in row {header.line}."
    )
    return Cells(header.names, [[row.cells[at] for row in body] for at in range(width)])


def _advice(sheets: list[Sheet]) -> str:
    names = ", ".join(f"{at} {quote(sheet.title)}" for at, sheet in enumerate(sheets, 1))
    return f"Choose with the option sheet, by name or number, as in -p sheet 1. It has: {names}."


def _choose(
    sheets: list[Sheet], wanted: str | int | None, columns: ColumnMap, findings: Findings
) -> Sheet:
    advice = _advice(sheets)
    if wanted is not None:
        key = str(wanted).strip().casefold()
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == key]
        numbered = [sheet for at, sheet in enumerate(sheets, 1) if str(at) == key]
        found = named + numbered if isinstance(wanted, str) else numbered + named
        if not found:
            findings.refuse(f"It has no sheet {quote(str(wanted))}. {advice}")
        return found[0]

    tops = {sheet: list(islice(_rows(sheet, None), SEARCH_ROWS)) for sheet in sheets}
    filled = [sheet for sheet in sheets if tops[sheet]] or sheets[:1]
    if len(filled) == 1:
        return filled[0]
    tables = [
        sheet
        for sheet in filled
        if sheet.visible and (header := find_header(tops[sheet], columns)) and header.known > 1
    ]
    if not tables:
        findings.refuse(f"No visible sheet has known column names. {advice}")
    if len(tables) > 1:
        findings.refuse(f"Sheets {listing(s.title for s in tables)} each hold a table. {advice}")
    others = listing(sheet.title for sheet in filled if sheet is not tables[0])
    findings.note(
        f"Sheet {quote(tables[0].title)} was read, as the only visible one with a known table; "
        f"not read: {others}."
    )
    return tables[0]


def _rows(sheet: Sheet, findings: Findings | None) -> Iterator[Row]:
    """Yield the rows that hold something. Without `findings`, this is only a look at the sheet."""
    for line, texts in enumerate(islice(sheet.rows(), _LAST_ROW), 1):
        while texts and not texts[-1]:
            texts.pop()
        if findings and len(texts) > MAX_COLUMNS:
            findings.refuse(TOO_MANY_COLUMNS)
        if texts:
            yield Row(line, texts)
