"""Collects what is wrong with a table, and what was done to it, in the user's terms."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from metalib.errors import InputError
from metalib.notes import Kind, Note
from metalib.tables.account import Account
from metalib.tables.cells import quote
from metalib.words import listed

__all__ = ["Findings", "Options", "Question", "listing", "option", "quote"]

_MAX_PROBLEMS_SHOWN = 100
_MAX_ITEMS_SHOWN = 12


def listing(texts: Iterable[str]) -> str:
    """Quote the first few texts and count the rest."""
    return listed(map(quote, texts), _MAX_ITEMS_SHOWN)


def option(key: str, value: str) -> str:
    """An option as it is typed in a shell.

    >>> print(option("by", "test"), option("where", "year>2000"))
    -p by test -p where "year>2000"
    """
    if re.fullmatch(r"[\w=,.+-]+", value):
        return f"-p {key} {value}"
    return f"-p {key} '{value}'" if re.search(r'[$`"\\]|!(?!=)', value) else f'-p {key} "{value}"'


class Question(InputError):
    """A table with several readings. `by` is the column that divides it, if that is plain."""

    by: str | None = None


@dataclass(frozen=True)
class Options:
    """What the user has said about a table."""

    kind: str | None = None
    incomplete: str = "refuse"
    effect: str | None = None
    reference: str | None = None
    formula: str | None = None
    rows: str | None = None
    asks: bool = False
    """Whether a doubt stops the reading. Someone who calls a fit has chosen the analysis."""

    def names(self, column: str) -> bool:
        """Whether the formula names a column."""
        return bool(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", self.formula or ""))


class Findings:
    """Problems are gathered, not raised, so that a user can fix a file in one go."""

    def __init__(self, source: str, notes: Iterable[str] = ()) -> None:
        self.source = source
        self.notes = list(notes)
        self.options = Options()
        self.account = Account()
        self.names: Sequence[str] = ()
        self.labels: Sequence[str] = ()
        self.lines: Sequence[int] | None = None
        self.unit = "row"
        self.reading: str | None = None
        self._problems: list[tuple[int, str]] = []
        self._shared_notes: dict[str, tuple[int, list[str]]] = {}

    def note(self, text: str, kind: Kind = "reading") -> None:
        """Record something that was left out or interpreted."""
        self.notes.append(Note(kind, text))

    def note_among(self, opening: str, item: str) -> None:
        """Add an item to the one note that starts with `opening`."""
        at, items = self._shared_notes.setdefault(opening, (len(self.notes), []))
        items += [] if item in items else [item]
        self.notes[at : at + 1] = [Note("reading", f"{opening}: {'; '.join(items)}.")]

    def note_read_as(self, column: str, meaning: str) -> None:
        """Record that a column was taken under another name."""
        self.note_among("Columns read under another name", f"{quote(column)} as {meaning}")

    def study(self, row: int) -> str:
        """Name a study for a note: no line number, so that a second check repeats it exactly."""
        return f"Study {quote(self.labels[row])}"

    def problem(self, text: str, line: int = 0) -> None:
        """Record a reason to refuse the table. Problems are listed in order of `line`."""
        self._problems.append((line, text))

    def place(self, row: int, column: str) -> str:
        """Name a cell by its study, line and column."""
        return f"{self.study(row)} ({self.unit} {self.line(row)}), {column}"

    def row_problem(self, row: int, column: str, text: str) -> None:
        """Record a problem with a cell."""
        self.problem(f"{self.place(row, column)}: {text}", self.line(row))

    def line(self, row: int) -> int:
        """Where a row of the table is in the file, counted from 1."""
        return row + 1 if self.lines is None else self.lines[row]

    def refuse(self, text: str) -> NoReturn:
        """Stop at a problem that makes further checks pointless."""
        self.problem(text)
        raise InputError(self._message()) from None

    def ask(self, text: str, by: str | None = None) -> NoReturn:
        """Stop until the user has chosen one of the readings that the text gives."""
        self.problem(text)
        question = Question(self._message())
        question.by = by
        raise question

    def doubt(self, question: str, note: str, *, answered: bool = False) -> None:
        """Ask, unless the user has already chosen the analysis; then leave the note."""
        if self.options.asks and not (answered or self.options.kind or self.options.formula):
            self.ask(question)
        self.note(note, "assumption")

    def raise_problems(self) -> None:
        """Raise one InputError for all the problems so far, if there are any."""
        if self._problems:
            raise InputError(self._message())

    def _message(self) -> str:
        texts = [text for _, text in sorted(self._problems, key=lambda problem: problem[0])]
        if len(texts) == 1:
            return f"Cannot use {self.source}. {texts[0]}"
        lines = [f"Cannot use {self.source}. It has {len(texts)} problems:"]
        lines += [f"- {text}" for text in texts[:_MAX_PROBLEMS_SHOWN]]
        if len(texts) > _MAX_PROBLEMS_SHOWN:
            lines.append(f"- and {len(texts) - _MAX_PROBLEMS_SHOWN} more.")
        return "\n".join(lines)
