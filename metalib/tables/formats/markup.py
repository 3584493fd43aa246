"""What a sheet shows besides its values: merged and hidden cells, and formulas without a result."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from typing import IO, Any

from metalib.tables.cells import quote
from metalib.tables.formats.header import Row
from metalib.tables.log import Log
from metalib.tables.numbers import is_number

_MAX_CELLS_NAMED = 12
# calamine holds every sheet of an ods file in memory, from A1 to its last value.
_MAX_ODS_CELLS = 5_000_000


@dataclass
class Markup:
    merged: list[Any] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    uncalculated: list[tuple[int, str]] = field(default_factory=list)
    percentages: dict[int, set[int]] = field(default_factory=dict)
    """The columns of each row that are formatted as percentages, in an ods file."""

    @classmethod
    def of(cls, sheet: Any, awaits_calculation: bool) -> "Markup":
        """Scan the sheet's XML: openpyxl gives these only by holding every sheet in memory."""
        from openpyxl.worksheet.cell_range import CellRange
        from openpyxl.xml.functions import iterparse

        markup, line = cls(), 0
        formulas: list[tuple[int, str, str | None]] = []
        with sheet._get_source() as source:
            for _, element in iterparse(source):
                tag = element.tag.rpartition("}")[2]
                hidden = element.get("hidden") in ("1", "true")
                if tag == "row":
                    line = int(element.get("r", line + 1))
                    if hidden:
                        markup.hidden_rows.add(line)
                    formulas += [
                        (line, cell.get("r", f"in row {line}"), _result(cell))
                        for cell in element
                        if cell.find("{*}f") is not None
                    ]
                    element.clear()
                elif tag == "col" and hidden:
                    span = range(int(element.get("min")) - 1, int(element.get("max")))
                    markup.hidden_columns.append(span)
                elif tag == "mergeCell":
                    markup.merged.append(CellRange(element.get("ref")))
        # Some programs store 0 for every formula and leave the sums to the spreadsheet.
        stand_ins = awaits_calculation and all(result in ("0", None) for *_, result in formulas)
        markup.uncalculated = [
            (row, cell) for row, cell, result in formulas if result is None or stand_ins
        ]
        return markup

    def refuse_uncalculated(self, first_row: int, log: Log) -> None:
        """Stop at formulas without a saved result, from `first_row` on."""
        if cells := [cell for row, cell in self.uncalculated if row >= first_row]:
            more = len(cells) - _MAX_CELLS_NAMED
            log.refuse(
                f"Formulas have no saved result: {', '.join(cells[:_MAX_CELLS_NAMED])}"
                f"{f' and {more} more' if more > 0 else ''}. Open the workbook in Excel or "
                "LibreOffice, let it calculate, and save it."
            )

    def apply(self, body: list[Row], names: list[str], log: Log) -> None:
        """Fill cells that are merged down, and point out what the sheet hides."""
        lines = [row.line for row in body]
        for cells in self.merged:
            _fill_merged(cells, body, lines, log)
        if hidden := [str(line) for line in lines if line in self.hidden_rows]:
            log.note(
                f"Hidden or filtered rows were read like the others: {', '.join(hidden)}. "
                "Delete them to leave them out."
            )
        for at, name in enumerate(names):
            if name and any(at in span for span in self.hidden_columns):
                log.note_among("Hidden columns were read like the others", quote(name))


def ods_markups(source: IO[bytes], log: Log) -> dict[str, Markup]:
    """Each sheet's merged, hidden and percent cells, which calamine does not give."""
    from openpyxl.worksheet.cell_range import CellRange
    from openpyxl.xml.functions import iterparse

    def attributes(element: Any) -> dict[str, Any]:
        return {name.rpartition("}")[2]: value for name, value in element.items()}

    markups, markup, line, width, height, spanned = {}, Markup(), 1, 0, 0, 0
    declared = 0
    for _, element in iterparse(source):
        if element.tag.endswith("}table"):
            markups[attributes(element)["name"]] = markup
            markup, line, width, height, spanned = Markup(), 1, 0, 0, spanned + width * height
            declared = 0
        elif element.tag.endswith("}table-column"):
            own = attributes(element)
            first, declared = declared, declared + int(own.get("number-columns-repeated", 1))
            if own.get("visibility", "visible") != "visible":
                markup.hidden_columns.append(range(first, declared))
        elif element.tag.endswith("}table-row"):
            row, column = attributes(element), 1
            below = line + int(row.get("number-rows-repeated", 1))
            percentages = []
            for child in element:
                cell, first = attributes(child), column
                down, across = (
                    int(cell.get(f"number-{x}-spanned", 1)) for x in ("rows", "columns")
                )
                if down * across > 1:
                    corners = (column, line, column + across - 1, line + down - 1)
                    markup.merged.append(CellRange(None, *corners))
                column += int(cell.get("number-columns-repeated", 1))
                if "value-type" in cell:
                    width, height = max(width, column - 1), below - 1
                    if cell["value-type"] == "percentage":
                        percentages.append(range(first, column))
            if spanned + width * height > _MAX_ODS_CELLS:
                log.refuse(
                    f"Its sheets span more than {_MAX_ODS_CELLS:,} cells, the limit for ods. "
                    "Copy the table into a new workbook."
                )
            if percentages:
                markup.percentages |= dict.fromkeys(range(line, below), set().union(*percentages))
            if row.get("visibility", "visible") != "visible":
                markup.hidden_rows.update(range(line, height + 1))
            line = below
            element.clear()
    return markups


def _result(cell: Any) -> str | None:
    """A formula's saved result. Only one that gives text can be empty."""
    return cell.findtext("{*}v") or ("" if cell.get("t") in ("str", "inlineStr") else None)


def _fill_merged(cells: Any, body: list[Row], lines: list[int], log: Log) -> None:
    left, top, right, bottom = cells.bounds
    rows = body[bisect_left(lines, top) : bisect_right(lines, bottom)]
    if not rows or rows[0].line != top or left > len(rows[0].cells):
        return
    text = rows[0].cells[left - 1]
    if right > left and is_number(text):
        log.problem(
            f"Cells {cells} are merged, so it is unclear which column {text} belongs to. "
            "Unmerge them and fill in each.",
            top,
        )
    elif text and len(rows) > 1:
        for row in rows[1:]:
            row.cells[left - 1] = text
        log.note_among("Merged cells were read as the same value in each row", str(cells))
