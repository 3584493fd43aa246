"""Numbers as people type them, without guessing whether 1.234 is about one or about a thousand."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import filterfalse, islice

import numpy as np

from metalib.tables.cells import Column, Percent, Stored, listing, quote, texts_of
from metalib.tables.log import Log
from metalib.tables.rows import Rows

_NOT_REPORTED = {
    *("", ".", "-", "--", "---", "na", "n/a", "n.a.", "nan", "<na>", "null"),
    *("nr", "n/r", "n.r.", "not reported", "not available", "missing"),
}
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d")
# Not NFKC, which would turn a footnote mark as in 12² into a digit.
_PLAIN_SIGNS = str.maketrans("−–—‐‑‒－＋．，’\u00a0\u202f\u2009", "-------+.,'   ")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"(?!0)\d{{1,3}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    lakhs = r"|(?!0)\d{1,2}(?:,\d\d)+,\d{3}" if thousands == "," else ""
    digits = rf"(?:{grouped}{lakhs}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"(?:[-+] ?)?(?:{digits})(?:[eE][-+]?\d+)?")


_STYLES = {
    ".": (_pattern(".", ","), str.maketrans("", "", ", '")),
    ",": (_pattern(",", "."), str.maketrans(",", ".", ". '")),
}


@lru_cache(maxsize=4096)
def _readings(text: str) -> dict[str, float]:
    """The value of the text under each decimal mark that makes it a number."""
    text = text.translate(_PLAIN_SIGNS)
    return {
        mark: float(text.translate(to_plain))
        for mark, (pattern, to_plain) in _STYLES.items()
        if pattern.fullmatch(text)
    }


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(_readings(text))


@lru_cache(maxsize=4096)
def is_not_reported(text: str) -> bool:
    """Whether the text is blank, or a usual word or sign for a missing value."""
    return text.translate(_PLAIN_SIGNS).casefold() in _NOT_REPORTED


def is_wordy(column: Column) -> bool:
    """Whether most of a column's cells are words, so that it cannot be a result."""
    texts = first_reported(column)
    return 2 * sum(not re.match(r"\W*\d", text) for text in texts) > len(texts)


def roughly(texts: list[str]) -> np.ndarray:
    """A column's numbers as evidence of what it holds: NaN for words, and never a refusal."""
    distinct = set(texts)
    mark = "," if decimal_marks(distinct) == {","} else "."
    values = {text: _readings(text.rstrip("% ")).get(mark, np.nan) for text in distinct}
    return np.array([values[text] for text in texts])


def first_reported(column: Column) -> list[str]:
    """Enough of a column's typed cells to tell what it holds."""
    typed = [] if isinstance(column, np.ndarray) else texts_of(column)
    return list(islice(filterfalse(is_not_reported, typed), 200))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks shown by cells that can be read in one way only.

    >>> decimal_marks(["12", "1.234"]), decimal_marks(["0,5", "1.234"])
    (set(), {','})
    """
    typed = {text for text in texts if not isinstance(text, Stored)}
    return {mark for text in typed if len(marks := _readings(text)) == 1 for mark in marks}


def note_not_reported(texts: Iterable[str], column: str, log: Log) -> None:
    """Say which of a column's words were taken as blanks."""
    if words := sorted({text for text in texts if text and is_not_reported(text)}):
        log.note_among("Read as not reported", f"{listing(words)} in {quote(column)}")


def parse_column(
    texts: list[str], column: str, rows: Rows, marks: set[str], *, counts: bool = False
) -> np.ndarray:
    """Parse a cell of each row. Not reported gives NaN; a refused cell gives infinity.

    `marks` are the decimal marks that the rest of the table shows.
    """
    note_not_reported(texts, column, rows.log)
    marks = marks | decimal_marks(texts)
    all_have_marks = all("." in text or "," in text for text in texts if is_number(text))
    values = np.full(len(texts), np.inf)
    example = None
    for row, text in enumerate(texts):
        readings = {".": float(text)} if isinstance(text, Stored) else _readings(text)
        options, problem = sorted(set(readings.values()), key=abs), None
        if isinstance(text, Percent) and counts:
            shows = f"it shows {100 * float(text):g}%"
            problem = f"{shows}. Give the number of people, not a percentage."
        elif not options and is_not_reported(text):
            values[row] = np.nan
        elif not options or math.isinf(options[0]):
            problem = _not_a_number(text)
        elif len(options) == 1:
            values[row] = options[0]
        else:
            small, large = options
            value = readings.get(_settled_mark(text, marks, rows.separator, counts))
            # Among counts typed without decimals, 12.000 is not a likely way to write 12.
            if value is None or (counts and value == small and not all_have_marks):
                problem = (
                    f"{quote(text)} could mean {small:g} or {large:g}. Write it without a "
                    f"thousands mark{'' if counts else ', or with a fourth decimal'}."
                )
            else:
                values[row] = value
        if problem:
            rows.problem_at(row, f"column {quote(column)}", problem)
        elif example is None and math.isfinite(values[row]) and _is_unusual(text, values[row]):
            example = f"{quote(text)} as {values[row]:.15g} in {quote(column)}"
    if example:
        rows.log.note_among("Decimal commas or thousands marks were read, such as", example)
    if shown := next((text for text in texts if isinstance(text, Percent)), None):
        rows.log.note_among(
            "Percentages were read as fractions, such as",
            f"{100 * float(shown):g}% as {shown} in {quote(column)}",
        )
    return values


def _not_a_number(text: str) -> str:
    if _DATE.fullmatch(text):
        return (
            f"{quote(text)} is a date, which a spreadsheet may have made of what was typed. "
            "Format the cell as a number and type it again."
        )
    return f"{quote(text)} is not a number. Give the number alone, or leave the cell blank."


def _settled_mark(text: str, marks: set[str], separator: str | None, counts: bool) -> str:
    """The decimal mark for a cell such as 1.234, or "" if the table does not settle it."""
    if marks:
        return next(iter(marks)) if len(marks) == 1 else ""
    has_point = "." in text
    if counts:
        # A count has no decimals; the separator must also fit that kind of thousands mark.
        return {(",", False): ".", (";", True): ","}.get((separator or "", has_point), "")
    return "." if has_point and separator in (",", None) else ""


def _is_unusual(text: str, value: float) -> bool:
    try:
        return float(text.translate(_PLAIN_SIGNS)) != value
    except ValueError:
        return True
