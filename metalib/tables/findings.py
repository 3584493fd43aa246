"""Collects what is wrong with a table, and what was done to it, in the user's terms."""

from collections.abc import Iterable, Sequence
from typing import NoReturn

from metalib.errors import InputError

_MAX_PROBLEMS_SHOWN = 100
_MAX_ITEMS_SHOWN = 12
_MAX_QUOTE_LENGTH = 60


def quote(text: str) -> str:
    """Put a user's text in quotes, on one line and cut to a readable length."""
    text = " ".join(text.split())
    return f"'{text[:_MAX_QUOTE_LENGTH]}…'" if len(text) > _MAX_QUOTE_LENGTH else f"'{text}'"


def listing(texts: Iterable[str]) -> str:
    """Quote the first few texts and count the rest."""
    items = list(texts)
    shown = ", ".join(map(quote, items[:_MAX_ITEMS_SHOWN]))
    rest = len(items) - _MAX_ITEMS_SHOWN
    return f"{shown} and {rest} more" if rest > 0 else shown


class Findings:
    """Problems are gathered, not raised, so that a user can fix a file in one go."""

    def __init__(self, source: str, notes: Iterable[str] = ()) -> None:
        self.source = source
        self.notes = list(notes)
        self.labels: Sequence[str] = ()
        self.lines: Sequence[int] | None = None
        self.unit = "row"
        self.reading: str | None = None
        self.shared: dict[str, str] = {}
        self._problems: list[tuple[int, str]] = []
        self._shared_notes: dict[str, tuple[int, list[str]]] = {}

    def note(self, text: str) -> None:
        """Record something that was left out or interpreted."""
        self.notes.append(text)

    def note_among(self, opening: str, item: str) -> None:
        """Add an item to the one note that starts with `opening`."""
        at, items = self._shared_notes.setdefault(opening, (len(self.notes), []))
        items.append(item)
        self.notes[at : at + 1] = [f"{opening}: {'; '.join(items)}."]

    def note_read_as(self, column: str, meaning: str) -> None:
        """Record that a column was taken under another name."""
        self.note_among("Columns read under another name", f"{quote(column)} as {meaning}")

    def study(self, row: int) -> str:
        """Name a study for a note: no line number, so that a second check repeats it exactly."""
        return f"Study {quote(self.labels[row])}"

    def problem(self, text: str, line: int = 0) -> None:
        """Record a reason to refuse the table. Problems are listed in order of `line`."""
        self._problems.append((line, text))

    def row_problem(self, row: int, column: str, text: str) -> None:
        """Record a problem, naming its study, line and column."""
        number = self.line(row)
        self.problem(f"{self.study(row)} ({self.unit} {number}), {column}: {text}", number)

    def line(self, row: int) -> int:
        """Where a row of the table is in the file, counted from 1."""
        return row + 1 if self.lines is None else self.lines[row]

    def refuse(self, text: str) -> NoReturn:
        """Stop at a problem that makes further checks pointless."""
        self.problem(text)
        raise self._error() from None

    def raise_problems(self) -> None:
        """Raise one InputError for all the problems so far, if there are any."""
        if self._problems:
            raise self._error()

    def _error(self) -> InputError:
        texts = [text for _, text in sorted(self._problems, key=lambda problem: problem[0])]
        if len(texts) == 1:
            return InputError(f"Cannot use {self.source}. {texts[0]}")
        lines = [f"Cannot use {self.source}. It has {len(texts)} problems:"]
        lines += [f"- {text}" for text in texts[:_MAX_PROBLEMS_SHOWN]]
        if len(texts) > _MAX_PROBLEMS_SHOWN:
            lines.append(f"- and {len(texts) - _MAX_PROBLEMS_SHOWN} more.")
        return InputError("\n".join(lines))
