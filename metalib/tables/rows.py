"""A table on its way from cells to studies: numbers by role, and where each came from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metalib.base.notes import Kind, Note
from metalib.tables.cells import Column, listing, option, quote, taken
from metalib.tables.log import Log

Measures = dict[str, np.ndarray]
Marked = np.ndarray | np.bool_


@dataclass
class Rows:
    """In `measures`, NaN is a number that is not reported, and infinity one that was refused."""

    labels: list[str]
    lines: Sequence[int]
    unit: str
    log: Log
    separator: str | None = None
    marks: set[str] = field(default_factory=set)
    """The decimal marks that the table shows."""
    drops_incomplete: bool = False
    usable: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    measures: Measures = field(default_factory=dict)
    others: dict[str, Column] = field(default_factory=dict)
    """The covariates, as they were typed."""
    parts: dict[str, list[str]] = field(default_factory=dict)
    """The test, the outcome or the arm of each row."""
    sources: dict[str, str] = field(default_factory=dict)
    """The file's name for each role, and for each measure that was worked out from one."""
    units: dict[str, str] = field(default_factory=dict)
    outcomes: tuple[str, ...] = ()
    """The outcomes or the tests that stand side by side."""
    spellings: dict[str, str] = field(default_factory=dict)
    """The file's spelling of those whose names had to change to go into a column's."""
    shared: dict[str, str] = field(default_factory=dict)
    """The study of each row that is not its study's first, by the row's label."""

    def where(self, marked: Marked) -> list[int]:
        """The usable rows among those that are marked."""
        return list(map(int, np.flatnonzero(self.usable & marked)))

    def kept(self) -> "Rows":
        """The usable rows alone, if no problem has been found."""
        self.log.raise_problems()
        rows = self.where(self.usable)
        return replace(
            self,
            labels=[self.labels[row] for row in rows],
            lines=[self.lines[row] for row in rows],
            usable=self.usable[rows],
            measures={name: values[rows] for name, values in self.measures.items()},
            others={name: taken(column, rows) for name, column in self.others.items()},
            parts={role: [own[row] for row in rows] for role, own in self.parts.items()},
        )

    def put(self, measure: str, values: np.ndarray, source: str) -> None:
        """Add a measure that was worked out from the measure `source`."""
        self.measures[measure], self.sources[measure] = values, self.sources.get(source, source)

    def name(self, *measures: str) -> str:
        """The file's names for these measures, in quotes."""
        return listing(dict.fromkeys(self.sources.get(measure, measure) for measure in measures))

    def study(self, row: int) -> str:
        """Name a study for a note: no line number, so that a second check repeats it exactly."""
        return f"Study {quote(self.labels[row])}"

    def problem_at(self, row: int, place: str, text: str) -> None:
        line = self.lines[row]
        self.log.problem(f"{self.study(row)} ({self.unit} {line}), {place}: {text}", line)

    def problem(self, row: int, measures: str | Sequence[str], text: str) -> None:
        """Record a problem with a row's cell, or with several of its cells."""
        several = not isinstance(measures, str)
        place = (
            f"columns {self.name(*measures)}" if several else f"column {self.name(str(measures))}"
        )
        self.problem_at(row, place, text)

    def note(self, row: int, says: str, kind: Kind = "reading") -> None:
        """Note something of a row. `says` follows the study's name."""
        label = self.labels[row]
        self.log.notes.append(note_about({label: label}, f"Study <studies>{says}", kind))

    def note_all(
        self, marked: np.ndarray, wording: str, kind: Kind = "reading", **values: Any
    ) -> None:
        """Note something of the marked rows, if there are any. Their labels replace <studies>."""
        if about := {self.labels[row]: self.labels[row] for row in self.where(marked)}:
            self.log.notes.append(note_about(about, wording, kind, **values))

    def leave_out(self, marked: Marked, reason: str) -> None:
        for row in self.where(marked):
            self.note(row, f" {reason} and was left out.", "omission")
        self.usable = self.usable & ~marked

    def incomplete(self, row: int, measure: str, reason: str) -> None:
        """Refuse a result that the study gives only in part or, if the user allows, note it."""
        if self.drops_incomplete:
            says = f", column {self.name(measure)}: {reason}, so that result was left out."
            self.note(row, says, "omission")
        else:
            fix = "Enter what the study reports, or leave such results out with"
            self.problem(row, measure, f"{reason}. {fix} {option('incomplete', 'drop')}.")

    def whole(self, group: Sequence[str]) -> np.ndarray:
        """Blank a group of measures where only some are given, and mark the rows with them all."""
        blank = np.isnan([self.measures[name] for name in group])
        for row in self.where(blank.any(axis=0) & ~blank.all(axis=0)):
            missing, given = group[int(blank[:, row].argmax())], group[int(blank[:, row].argmin())]
            self.incomplete(row, missing, f"it is blank but {self.name(given)} is given")
            for name in group:
                self.measures[name][row] = np.nan
        return np.asarray(~blank.any(axis=0))


def note_about(about: Mapping[str, str], wording: str, kind: Kind, **values: Any) -> Note:
    """A note that lists rows. `about` gives the name to show for each row's label."""
    text = wording.replace("<studies>", listing(dict.fromkeys(about.values())), 1)
    return Note(kind, text, **values | {"about": dict(about), "wording": wording})


def still_true(notes: Iterable[str], labels: Iterable[str]) -> list[str]:
    """The notes of a checked table, less what they say of rows that it no longer has."""
    present, current = set(labels), []
    for note in notes:
        values = dict(getattr(note, "values", {}))
        if not isinstance(note, Note) or not (gone := set(values.get("kept", ())) - present):
            current.append(note)
            continue
        about = {row: shown for row, shown in values.pop("about").items() if row not in gone}
        if about:
            current.append(note_about(about, values.pop("wording"), note.kind, **values))
    return current


def tied_to_rows(notes: Iterable[str], labels: Iterable[str]) -> tuple[str, ...]:
    """Each note once. One about rows records which of them were kept, for `still_true`."""
    present = set(labels)
    return tuple(
        Note(note.kind, note, **note.values | {"kept": sorted(present & {*note.values["about"]})})
        if isinstance(note, Note) and "about" in note.values
        else note
        for note in dict.fromkeys(notes)
    )
