"""From a path to text, whatever encoding the file was saved in."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from metalib.tables.findings import Findings, quote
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
    b"$FL2": "an SPSS file",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF file",
    b"{\\rtf": "a rich text file",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SAVE_AS_CSV = "Save the table as CSV (in Excel: Save As, CSV UTF-8)."
_MARKUP = re.compile(r"\s*<(\?xml|!DOCTYPE|html|COCHRANE_REVIEW)\b", re.IGNORECASE)
_FROM_REVMAN = (
    "It is a RevMan review (rm5), which cannot be read. In RevMan, export the data and analyses as "
    "CSV, or copy the data table of one analysis into a spreadsheet."
)
_EXAMPLES = "such as cp1250 (Central European), cp1251 (Cyrillic), gbk or shift_jis"


def read_bytes(path: Path, findings: Findings) -> bytes:
    """The file's content, unless it is missing, unreadable or too large."""
    limit = MAX_MEGABYTES * 2**20
    try:
        if path.is_dir():
            findings.refuse(
                "It is a folder. Give the path of a CSV file, a workbook or a Stata file."
            )
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        findings.refuse(f"There is no file at {path}. Check the name and the folder.")
    except OSError as error:
        findings.refuse(f"It cannot be opened ({error.strerror}). Check that you may read it.")
    except ValueError:
        findings.refuse("That is not a possible file name. Check it.")
    if len(content) > limit:
        findings.refuse(f"It is larger than {MAX_MEGABYTES} MB, the limit. Keep only the table.")
    return content


def decode(content: bytes, encoding: str | None, findings: Findings) -> tuple[str, str]:
    """Give the text and the name of its encoding."""
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            findings.refuse(f"It is {description}, which cannot be read. {_SAVE_AS_CSV}")
    if marked := _marked_encoding(content):
        if encoding and not codecs.lookup(encoding).name.startswith(marked[:6]):
            findings.note(f"The file is marked as {marked.upper()}, so {encoding} was not used.")
        try:
            text, name = content.decode(marked), marked.upper()
        except UnicodeError:
            findings.refuse(f"It starts as {marked.upper()} text but is damaged. {_SAVE_AS_CSV}")
    elif encoding:
        text, name = decode_as(content, encoding, findings), encoding
    else:
        text, name = _decode_unmarked(content, findings)
    # Old Windows programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if _MARKUP.match(text):
        findings.refuse(
            _FROM_REVMAN
            if "<COCHRANE_REVIEW" in text
            else f"It is an XML file or a web page, which cannot be read. {_SAVE_AS_CSV}"
        )
    if control := _CONTROL_CHARACTER.search(text):
        line = len(text[: control.end()].splitlines())
        findings.refuse(
            f"It is not a text file: line {line} holds the control character "
            f"U+{ord(control[0]):04X}. {_SAVE_AS_CSV}"
        )
    return text, name


def check_encoding(encoding: object, findings: Findings) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode(encoding)  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        findings.refuse(f"There is no encoding {quote(str(encoding))}. Give one {_EXAMPLES}.")


def decode_as(content: bytes, encoding: str, findings: Findings) -> str:
    """The text in the encoding that the user named."""
    try:
        return content.decode(encoding)
    except UnicodeError:
        findings.refuse(f"It is not {encoding} text. Give another encoding, {_EXAMPLES}.")


def note_guessed_encoding(findings: Findings) -> None:
    """Say that Windows-1252 was a guess."""
    findings.note(
        "The file is not UTF-8 and was read as Windows-1252 (Western European). "
        f"If labels look wrong, give the option encoding, {_EXAMPLES}."
    )


def _decode_unmarked(content: bytes, findings: Findings) -> tuple[str, str]:
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8"), "UTF-8"
    text = content.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 2 * text.count("\ufffd") < beyond_ascii:
        findings.note("The file is UTF-8 with a few unreadable characters, shown as \ufffd.")
        return text, "UTF-8"
    note_guessed_encoding(findings)
    return content.decode("cp1252", errors="replace"), "Windows-1252"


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
