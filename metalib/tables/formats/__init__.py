"""From a file to cells. The content decides the format, since extensions are often wrong."""

from pathlib import Path

from metalib.tables.cells import Cells
from metalib.tables.findings import Findings
from metalib.tables.formats import decoding, delimited, sheets, stata, workbook
from metalib.tables.renaming import ColumnMap


def cells_in(
    file: Path,
    sheet: str | int | None,
    columns: ColumnMap,
    encoding: str | None,
    findings: Findings,
) -> Cells:
    """`columns` only helps to find the header: the cells keep the file's names."""
    content = decoding.read_bytes(file, findings)
    if encoding is not None:
        decoding.check_encoding(encoding, findings)
    if content.startswith((sheets.ZIP, sheets.XLS)):
        if encoding is not None:
            findings.note(
                "A workbook records its own encoding, so the option encoding was not used."
            )
        return workbook.parse(content, sheet, columns, findings)
    if sheet is not None:
        findings.refuse("It is not a workbook and has no sheets. Leave the option sheet out.")
    if stata.is_stata(content):
        return stata.parse(content, encoding, findings)
    return delimited.parse(*decoding.decode(content, encoding, findings), columns, findings)
