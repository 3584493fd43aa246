"""From a path to text, whatever encoding the file was saved in."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from metalib.tables.cells import quote
from metalib.tables.limits import MAX_MEGABYTES
from metalib.tables.log import Log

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


def read_bytes(path: Path, log: Log) -> bytes:
    """The file's content, unless it is missing, unreadable or too large."""
    limit = MAX_MEGABYTES * 2**20
    try:
        if path.is_dir():
            log.refuse("It is a folder. Give the path of a CSV file, a workbook or a Stata file.")
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        log.refuse(f"There is no file at {path}. Check the name and the folder.")
    except OSError as error:
        log.refuse(f"It cannot be opened ({error.strerror}). Check that you may read it.")
    except ValueError:
        log.refuse("That is not a possible file name. Check it.")
    if len(content) > limit:
        log.refuse(f"It is larger than {MAX_MEGABYTES} MB, the limit. Keep only the table.")
    return content


def decode(content: bytes, encoding: str | None, log: Log) -> tuple[str, str]:
    """Give the text and the name of its encoding."""
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            log.refuse(f"It is {description}, which cannot be read. {_SAVE_AS_CSV}")
    if marked := _marked_encoding(content):
        if encoding and not codecs.lookup(encoding).name.startswith(marked[:6]):
            log.note(f"The file is marked as {marked.upper()}, so {encoding} was not used.")
        try:
            text, name = content.decode(marked), marked.upper()
        except UnicodeError:
            log.refuse(f"It starts as {marked.upper()} text but is damaged. {_SAVE_AS_CSV}")
    elif encoding:
        text, name = decode_as(content, encoding, log), encoding
    else:
        text, name = decode_unmarked(content, log)
    # Old Windows programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if _MARKUP.match(text):
        log.refuse(
            _FROM_REVMAN
            if "<COCHRANE_REVIEW" in text
            else f"It is an XML file or a web page, which cannot be read. {_SAVE_AS_CSV}"
        )
    if control := _CONTROL_CHARACTER.search(text):
        line = len(text[: control.end()].splitlines())
        log.refuse(
            f"It is not a text file: line {line} holds the control character "
            f"U+{ord(control[0]):04X}. {_SAVE_AS_CSV}"
        )
    return text, name


def check_encoding(encoding: object, log: Log) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode(encoding)  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        log.refuse(f"There is no encoding {quote(str(encoding))}. Give one {_EXAMPLES}.")


def decode_as(content: bytes, encoding: str, log: Log) -> str:
    """The text in the encoding that the user named."""
    try:
        return content.decode(encoding)
    except UnicodeError:
        log.refuse(f"It is not {encoding} text. Give another encoding, {_EXAMPLES}.")


def decode_unmarked(content: bytes, log: Log) -> tuple[str, str]:
    """The text as UTF-8 if it mostly is that, or else as Windows-1252, and which it was."""
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8"), "UTF-8"
    text = content.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 2 * text.count("\ufffd") < beyond_ascii:
        log.note("The file is UTF-8 with a few unreadable characters, shown as \ufffd.")
        return text, "UTF-8"
    log.note(
        "The file is not UTF-8 and was read as Windows-1252 (Western European). "
        f"If labels look wrong, give the option encoding, {_EXAMPLES}."
    )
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
