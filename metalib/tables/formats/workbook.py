"""From an xlsx workbook to the cells of one sheet."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from metalib.errors import InputError
from metalib.tables.cells import Cells, Percent, Stored, text_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.formats.header import SEARCH_ROWS, Row, body_under, find_header
from metalib.tables.formats.markup import Markup
from metalib.tables.limits import (
    MAX_COLUMNS,
    MAX_STUDIES,
    MAX_UNPACKED_MEGABYTES,
    TOO_MANY_COLUMNS,
)
from metalib.tables.renaming import ColumnMap

_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.')
_LAST_ROW = 2**20


def parse(content: bytes, sheet: str | int | None, columns: ColumnMap, findings: Findings) -> Cells:
    """The cells of the sheet asked for, or of the only one that holds a table."""
    import openpyxl

    try:
        awaits_calculation = _inspect_archive(content, findings)
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not change a value.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            chosen = _choose(book.worksheets, sheet, columns, findings)
            rows = list(islice(_rows(chosen, findings), SEARCH_ROWS + MAX_STUDIES + 1))
            markup = Markup.of(chosen, awaits_calculation)
    except InputError:
        raise
    except Exception:  # A damaged file can fail anywhere in the zip and XML readers.
        findings.refuse(
            "It is a damaged workbook, or another kind of archive such as ods, docx or zip. "
            "Save the table again as xlsx or CSV."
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
        f"Read from sheet {quote(chosen.title)} of an xlsx workbook, "
        f"with the header in row {header.line}."
    )
    return Cells(header.names, [[row.cells[at] for row in body] for at in range(width)])


def _inspect_archive(content: bytes, findings: Findings) -> bool:
    """Check the unpacked size, and say whether the workbook asks to be calculated on opening."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile stops at a member's declared size, so this bounds what is parsed.
        if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
            findings.refuse(
                f"It unpacks to more than {MAX_UNPACKED_MEGABYTES} MB, the limit. "
                "Copy the table into a new workbook."
            )
        parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts)


def _choose(
    sheets: list[Any], wanted: str | int | None, columns: ColumnMap, findings: Findings
) -> Any:
    names = ", ".join(f"{at} {quote(sheet.title)}" for at, sheet in enumerate(sheets, 1))
    advice = f"Choose with the option sheet, by name or number, as in -p sheet 1. It has: {names}."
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
        if sheet.sheet_state == "visible"
        and (header := find_header(tops[sheet], columns))
        and header.known > 1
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


def _rows(sheet: Any, findings: Findings | None) -> Iterator[Row]:
    """Yield the rows that hold something. Without `findings`, this is only a look at the sheet."""
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for line, cells in enumerate(islice(sheet.iter_rows(), _LAST_ROW), 1):
        texts = [_text(cell) for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        if findings and len(texts) > MAX_COLUMNS:
            findings.refuse(TOO_MANY_COLUMNS)
        if texts:
            yield Row(line, texts)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) not in (int, float):
        return text_of(value)
    is_percent = "%" in _LITERAL_IN_FORMAT.sub("", cell.number_format)
    # Spreadsheets keep 15 digits: a formula's 17.999999999999996 is 18 there too.
    return (Percent if is_percent else Stored)(f"{value:.15g}")
