"""From a path to text, whatever encoding the file was saved in."""

import codecs
import re
from pathlib import Path

from metalib.tables.findings import Findings
from metalib.tables.limits import MAX_MEGABYTES

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet (xlsx, ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel (xls) or Word file",
    b"<stata_dta>": "a Stata file",
    b"%PDF": "a PDF file",
    b"{\\rtf": "a rich text file",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SAVE_AS_CSV = "Save the table as CSV (in Excel: Save As, CSV UTF-8)."


def read_bytes(path: Path, findings: Findings) -> bytes:
    limit = MAX_MEGABYTES * 2**20
    try:
        if path.is_dir():
            findings.refuse("It is a folder. Give the path of a CSV file.")
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        findings.refuse(f"There is no file at {path}. Check the name and the folder.")
    except OSError as error:
        findings.refuse(f"It cannot be opened ({error.strerror}). Check that you may read it.")
    if len(content) > limit:
        findings.refuse(f"It is larger than {MAX_MEGABYTES} MB, the limit. Keep only the table.")
    return content


def decode(content: bytes, findings: Findings) -> str:
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            findings.refuse(f"It is {description}, which cannot be read. {_SAVE_AS_CSV}")
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            findings.refuse(f"It starts as {encoding.upper()} text but is damaged. {_SAVE_AS_CSV}")
        text = _decode_legacy(content, findings)
    # Old Windows programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if _CONTROL_CHARACTER.search(text):
        findings.refuse(f"It is not a text file. {_SAVE_AS_CSV}")
    return text


def _decode_legacy(content: bytes, findings: Findings) -> str:
    text = content.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 2 * text.count("\ufffd") < beyond_ascii:
        findings.note("The file is UTF-8 with a few unreadable characters, shown as \ufffd.")
        return text
    findings.note(
        "The file is not UTF-8 and was read as Windows-1252 (Western European). "
        "If labels look wrong, save it as CSV UTF-8."
    )
    return content.decode("cp1252", errors="replace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in the same half of most byte pairs.
    even, odd = content[0:400:2], content[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
