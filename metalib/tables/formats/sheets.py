"""The sheets of a workbook, in one form whether it is an xlsx, an xls or an ods file."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from metalib.tables.cells import Percent, Stored, text_of
from metalib.tables.formats.markup import Markup, ods_markups
from metalib.tables.limits import MAX_UNPACKED_MEGABYTES
from metalib.tables.log import Log

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.')
# How xlsx writes a control character, such as the carriage return _x000D_.
_ESCAPE = re.compile(r"_x(00[01][0-9A-F])_", re.IGNORECASE)


class Sheet(NamedTuple):
    """`rows` starts at cell A1. A sheet that holds only a chart has no `markup`."""

    title: str
    visible: bool
    rows: Callable[[], Iterable[list[str]]] = list
    markup: Callable[[], Markup] | None = None


def sheets_in(content: bytes, log: Log) -> tuple[str, list[Sheet]]:
    """The format's name, and every sheet in the order of the tabs."""
    if content.startswith(XLS):
        return "xls", _by_xlrd(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile stops at a member's declared size, so this bounds what is parsed.
        if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
            log.refuse(
                f"It unpacks to more than {MAX_UNPACKED_MEGABYTES} MB, the limit. "
                "Copy the table into a new workbook."
            )
        names = archive.namelist()
        if "content.xml" in names:
            log.note(
                "In an ods workbook, a cell with an error such as #DIV/0! is read as blank. "
                "Save it as xlsx to have these pointed out."
            )
            return "ods", _by_calamine(content, ods_markups(archive.open("content.xml"), log))
        settings = b"".join(archive.read(name) for name in names if name.endswith("workbook.xml"))
    strict = b"purl.oclc.org/ooxml/spreadsheetml" in settings
    if strict or "xl/workbook.bin" in names:
        log.refuse(
            f"It is a {'Strict Open XML' if strict else 'binary (xlsb)'} workbook, which cannot be "
            "read. In Excel, choose Save As and then Excel Workbook (xlsx)."
        )
    return "xlsx", _by_openpyxl(content, bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)))


def _by_openpyxl(content: bytes, awaits_calculation: bool) -> list[Sheet]:
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[str]]:
        # Some programs record a wrong size, which would cut the table short.
        sheet.reset_dimensions()
        for cells in sheet.iter_rows():
            yield [_text(cell.value, cell.number_format or "") for cell in cells]

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    return [
        Sheet(sheet.title, False)
        if sheet in book.chartsheets
        else Sheet(
            sheet.title,
            sheet.sheet_state == "visible",
            partial(rows, sheet),
            partial(Markup.of, sheet, awaits_calculation),
        )
        for sheet in map(book.__getitem__, book.sheetnames)
    ]


def _by_xlrd(content: bytes) -> list[Sheet]:
    import xlrd
    from openpyxl.worksheet.cell_range import CellRange

    def text(cell: Any) -> str:
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        shown_as = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _text(value, (shown_as and shown_as.format_str) or "")

    def rows(sheet: Any) -> Iterator[list[str]]:
        return (list(map(text, cells)) for cells in sheet.get_rows())

    def markup(sheet: Any) -> Markup:
        return Markup(
            [CellRange(None, c + 1, a + 1, d, b) for a, b, c, d in sheet.merged_cells],
            {at + 1 for at, row in sheet.rowinfo_map.items() if row.hidden},
            [range(at, at + 1) for at, column in sheet.colinfo_map.items() if column.hidden],
        )

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [
        Sheet(sheet.name, not sheet.visibility, partial(rows, sheet), partial(markup, sheet))
        for sheet in book.sheets()
    ]


def _by_calamine(content: bytes, markups: dict[str, Markup]) -> list[Sheet]:
    from python_calamine import SheetVisibleEnum, load_workbook

    def rows(name: str) -> Iterator[list[str]]:
        percentages = markups[name].percentages
        values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for line, cells in enumerate(values, 1):
            shown = percentages.get(line, ())
            yield [_text(cell, "%" if at in shown else "") for at, cell in enumerate(cells, 1)]

    book = load_workbook(io.BytesIO(content))
    return [
        Sheet(
            sheet.name,
            sheet.visible == SheetVisibleEnum.Visible,
            partial(rows, sheet.name),
            partial(markups.__getitem__, sheet.name),
        )
        for sheet in book.sheets_metadata
    ]


def _text(value: Any, number_format: str = "") -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        value = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
        return re.sub(r"\r\n?", "\n", value).strip()
    if type(value) not in (int, float):
        return text_of(value)
    is_percent = "%" in _LITERAL_IN_FORMAT.sub("", number_format)
    # Spreadsheets keep 15 digits: a formula's 17.999999999999996 is 18 there too.
    return (Percent if is_percent else Stored)(f"{value:.15g}")
