"""What was done to a table, and what is wrong with it, in the user's terms."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, NoReturn

from metalib.base.errors import InputError
from metalib.base.notes import Kind, Note

_MAX_PROBLEMS_SHOWN = 100


class Log:
    """Problems are gathered, not raised, so that a user can fix a file in one go."""

    def __init__(self, source: str = "", notes: Iterable[str] = ()) -> None:
        self.source = source
        self.notes = list(notes)
        self._problems: list[tuple[int, str]] = []
        self._shared_notes: dict[str, tuple[int, list[str]]] = {}

    def copy(self) -> "Log":
        """A log for one part of the table, which starts with what is known of the whole."""
        log = Log(self.source, self.notes)
        log._problems, log._shared_notes = list(self._problems), deepcopy(self._shared_notes)
        return log

    def note(self, text: str, kind: Kind = "reading", **values: Any) -> None:
        """Record something that was left out or interpreted."""
        self.notes.append(Note(kind, text, **values))

    def note_among(self, opening: str, item: str) -> None:
        """Add an item to the one note that starts with `opening`."""
        at, items = self._shared_notes.setdefault(opening, (len(self.notes), []))
        items += [] if item in items else [item]
        self.notes[at : at + 1] = [Note("reading", f"{opening}: {'; '.join(items)}.")]

    def problem(self, text: str, line: int = 0) -> None:
        """Record a reason to refuse the table. Problems are listed in order of `line`."""
        self._problems.append((line, text))

    def refuse(self, text: str) -> NoReturn:
        """Stop at a problem that makes further checks pointless."""
        self.problem(text)
        raise InputError(self._message()) from None

    def raise_problems(self) -> None:
        """Raise one InputError for all the problems so far, if there are any."""
        if self._problems:
            raise InputError(self._message())

    def _message(self) -> str:
        in_order = sorted(self._problems, key=lambda problem: problem[0])
        texts = list(dict.fromkeys(text for _, text in in_order))
        if len(texts) == 1:
            return f"Cannot use {self.source}. {texts[0]}"
        lines = [f"Cannot use {self.source}. It has {len(texts)} problems:"]
        lines += [f"- {text}" for text in texts[:_MAX_PROBLEMS_SHOWN]]
        if len(texts) > _MAX_PROBLEMS_SHOWN:
            lines.append(f"- and {len(texts) - _MAX_PROBLEMS_SHOWN} more.")
        return "\n".join(lines)
