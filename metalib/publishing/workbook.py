"""A report's tables as a spreadsheet, in which text is never taken for a formula."""

import io
import re
from collections.abc import Sequence

from markupsafe import Markup
from openpyxl import Workbook
from openpyxl.cell.cell import Cell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from metalib.publishing.article import Article
from metalib.publishing.files import for_xml
from metalib.publishing.office import without_dates
from metalib.publishing.prose import Prose

_NUMBER = re.compile(r"[−-]?(?:0|[1-9]\d{0,2}(?:,\d{3})*)(?:\.(\d+))?")
_FIELDS = ("estimate", "se", "lower", "upper")


def workbook(article: Article) -> bytes:
    """A sheet for each table as it is shown, then every estimate at full precision, and the notes.

    >>> workbook(Article("Rates", "", "", [], [], {}, None))[:2]
    b'PK'
    """
    book, prose = Workbook(), Prose(article.labels)
    book.remove(book.worksheets[0])
    for block in article.summary + article.body:
        if block["kind"] == "table":
            sheet = book.create_sheet(" ".join(block["label"].split()))
            grid = block["grid"]
            _fill(sheet, grid["header"], grid["rows"], grid["labels"], first_row=3)
            caption, note = (
                Markup(prose.inline(block[part])).striptags() for part in ("caption", "note")
            )
            _put(sheet, 1, 1, caption).font = Font(bold=True)
            _put(sheet, sheet.max_row + 2, 1, note)
    fits = (article.record or {}).get("fits", {})
    estimates = [
        [label, term, *(values[field] for field in _FIELDS)]
        for label, fit in fits.items()
        for term, values in fit["estimates"].items()
    ]
    _fill(book.create_sheet("Estimates"), [["fit", "term", *_FIELDS]], estimates, labels=2)
    notes = [[label, note] for label, fit in fits.items() for note in fit["notes"]]
    _fill(book.create_sheet("Notes"), [["fit", "note"]], notes, labels=2)
    buffer = io.BytesIO()
    book.save(buffer)
    return without_dates(buffer.getvalue())


def _fill(
    sheet: Worksheet,
    header: Sequence[Sequence[str]],
    rows: Sequence[Sequence],
    labels: int,
    first_row: int = 1,
) -> None:
    """The first `labels` columns stay text even where they look like numbers."""
    for at, row in enumerate([*header, *rows]):
        for column, value in enumerate(row):
            cell = _put(sheet, first_row + at, column + 1, value)
            if at < len(header):
                cell.font = Font(bold=True)
            elif (
                column >= labels and isinstance(value, str) and (digits := _NUMBER.fullmatch(value))
            ):
                cell.value, cell.quotePrefix = (
                    float(value.replace("−", "-").replace(",", "")),
                    False,
                )
                cell.number_format = "0." + "0" * len(digits[1]) if digits[1] else "0"
            if column >= labels:
                cell.alignment = Alignment(horizontal="right")
    for column, values in enumerate(zip(*header, *rows, strict=True), 1):
        width = max(len(str(value)) for value in values) + 2
        sheet.column_dimensions[get_column_letter(column)].width = min(width, 60)


def _put(sheet: Worksheet, row: int, column: int, value: object) -> Cell:
    if not isinstance(value, str):
        return sheet.cell(row, column, value)
    cell = sheet.cell(row, column, for_xml(value))
    # The prefix keeps it text even when someone edits the cell.
    cell.data_type, cell.quotePrefix = "s", True
    return cell
