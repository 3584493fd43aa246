"""From a file to cells. The content decides the format, since extensions are often wrong."""

from pathlib import Path

from metalib.tables.cells import Cells
from metalib.tables.formats import decoding, delimited, sheets, stata, workbook
from metalib.tables.formats.header import Search
from metalib.tables.log import Log


def cells_in(
    file: Path, sheet: str | int | None, search: Search, encoding: str | None, log: Log
) -> Cells:
    """The cells under the header that the `search` finds."""
    content = decoding.read_bytes(file, log)
    if encoding is not None:
        decoding.check_encoding(encoding, log)
    if content.startswith((sheets.ZIP, sheets.XLS)):
        if encoding is not None:
            log.note("A workbook records its own encoding, so the option encoding was not used.")
        return workbook.parse(content, sheet, search, log)
    if sheet is not None:
        log.refuse("It is not a workbook and has no sheets. Leave the option sheet out.")
    if stata.is_stata(content):
        return stata.parse(content, encoding, log)
    return delimited.parse(*decoding.decode(content, encoding, log), search, log)
