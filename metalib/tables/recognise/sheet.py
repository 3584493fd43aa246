"""A table as the rules see it: its cells, the user's word on them, and the roles so far."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from metalib.tables import labels, numbers, packed
from metalib.tables.cells import Cells, listing, name_key, plain, quote
from metalib.tables.log import Log
from metalib.tables.plan import Plan
from metalib.tables.roles import LABELS, OF_ROWS, PARTS, split
from metalib.tables.selecting import Selection
from metalib.tables.vocabulary import Positions

Mode = Literal[
    "asking",  # the plan's columns only rename some, and a doubt is a question
    "noting",  # likewise, but a doubt is a note wherever the reading can go on
    "final",  # the plan gives every role, and a doubt is a note
    "checked",  # the table has been checked before, and raises no doubt
]
_MODELS_OF_ARMS = ("exact", "mantel_haenszel", "peto")


class Answer(NamedTuple):
    """One reading of a sheet, and the options that choose it."""

    purpose: str
    options: Mapping[str, Any]
    stands_alone: bool = False
    """Whether it settles every other doubt too."""


class Doubt(NamedTuple):
    """A reason to ask. With a `note`, the reading can go on and say what it has assumed."""

    topic: str
    says: str
    answers: Sequence[Answer] = ()
    note: str | None = None
    answered: bool = False
    divides: str | None = None
    """The column by which the sheet is plainly to be divided, in place of asking."""
    is_grave: bool = False
    """Whether even a call of `read` or of a fit is no answer."""


@dataclass
class Match:
    """What a rule makes of the headers."""

    roles: Positions = field(default_factory=dict)
    arms: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)


class Headers(NamedTuple):
    """The names that rules match. A column such as "12/80" has one for each of its numbers."""

    names: list[str]
    columns: list[str]
    """The file's name for the column of each."""
    plan: Plan = Plan()
    scales: Sequence[str] = ()
    """The names of the columns in which a checked table keeps its outcomes' scales."""

    def naming(self, roles: Positions) -> dict[str, Any]:
        """The option that gives each role to the first of its columns."""
        return {"columns": {role: self.columns[positions[0]] for role, positions in roles.items()}}


@dataclass(frozen=True, eq=False)
class Sheet:
    selection: Selection
    plan: Plan
    """What the user has said."""
    mode: Mode = "noting"

    @property
    def final(self) -> bool:
        return self.mode in ("final", "checked")

    @property
    def cells(self) -> Cells:
        return self.selection.cells

    @property
    def roles(self) -> Mapping[str, int]:
        return self.selection.roles

    def with_roles(self, roles: Mapping[str, int]) -> "Sheet":
        return replace(self, selection=replace(self.selection, roles=roles))

    def without(self, *roles: str) -> "Sheet":
        return self.with_roles({role: at for role, at in self.roles.items() if role not in roles})

    def names(self, *positions: int) -> str:
        """The file's names for these columns, in quotes."""
        return listing(dict.fromkeys(self.cells.names[at] for at in positions))

    def option(self, name: str) -> Any:
        return self.plan.analysis.get(name)

    @cached_property
    def headers(self) -> list[str]:
        """The file's headers, with the user's names in place of some."""
        given = {at: name for name, at in reversed([*self.selection.aliases.items()])}
        taken = set(map(name_key, self.selection.aliases))
        return [
            given.get(at, "" if name_key(header) in taken else header)
            for at, header in enumerate(self.cells.headers)
        ]

    def is_named(self, *positions: int) -> bool:
        return self.final or set(positions) <= set(self.selection.aliases.values())

    @property
    def has_named_results(self) -> bool:
        return self.is_named(*self.results.values())

    def in_formula(self, at: int) -> bool:
        formula = self.option("formula") or self.option("covariate") or ""
        names = filter(None, {self.headers[at], self.cells.names[at]})
        return any(re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", formula) for name in names)

    @property
    def is_chosen(self) -> bool:
        """Whether the user has chosen an analysis of all the rows."""
        return bool(self.plan.kind or self.option("formula") or self.option("covariate"))

    @property
    def wants_arms(self) -> bool:
        is_asked = self.option("effect") or self.option("reference") is not None
        return bool(is_asked) or self.option("model") in _MODELS_OF_ARMS

    @cached_property
    def results(self) -> dict[str, int]:
        return {
            role: at
            for role, at in self.roles.items()
            if role not in OF_ROWS and split(role)[1] not in ("test", "scale")
        }

    @cached_property
    def others(self) -> list[int]:
        """The columns without a role."""
        used = {at for role, at in self.roles.items() if role in (*LABELS, *PARTS, "threshold")}
        used |= {at for role, at in self.roles.items() if role not in OF_ROWS}
        return [at for at in self.cells.filled if at not in used]

    @cached_property
    def typed(self) -> list[str]:
        return labels.typed_labels(self.cells, self.roles, Log())

    @cached_property
    def studies(self) -> list[str]:
        """The label of each row's study."""
        if not any(self.typed):
            return [str(row + 1) for row in range(self.cells.rows)]
        # The first row may be one of units, with no label.
        several_rows = labels.repeat(self.typed) or bool(self.roles.keys() & {*PARTS, "threshold"})
        return labels.filled_labels([self.typed[0] or "?", *self.typed[1:]], several_rows, Log())

    @cached_property
    def filled(self) -> list[int]:
        """The rows that hold some result."""
        has_digit = [has_digits(self.cells, at) for at in self.results.values()]
        return list(map(int, np.flatnonzero(np.any(has_digit, axis=0))))

    def keys(self, role: str) -> list[str]:
        """A column's cells without slips of typing, or blanks if nothing has that role."""
        at = self.roles.get(role)
        return [""] * self.cells.rows if at is None else list(map(plain, self.cells.texts(at)))

    def numbers(self, at: int) -> np.ndarray:
        if isinstance(column := self.cells.columns[at], np.ndarray):
            return column
        if at not in self._numbers:
            self._numbers[at] = numbers.roughly(self.cells.texts(at))
        return self._numbers[at]

    @cached_property
    def _numbers(self) -> dict[int, np.ndarray]:
        return {}

    def pieces(self, at: int) -> list[np.ndarray]:
        """A column's numbers or, if its cells hold an interval, the first of each and so on."""
        for roles in packed.held_by(numbers.first_reported(self.cells.columns[at])):
            if "lower" in roles:
                texts = self.cells.texts(at)
                return [numbers.roughly(packed.piece(texts, role, roles)) for role in roles]
        return [self.numbers(at)]

    def values(self, role: str) -> np.ndarray:
        """The numbers in a role, roughly. They are NaN if no column has it."""
        if (at := self.roles.get(role)) is None:
            return np.full(self.cells.rows, np.nan)
        if isinstance(column := self.cells.columns[at], np.ndarray):
            return column
        bases = [split(own)[1] for own, position in self.roles.items() if position == at]
        return numbers.roughly(packed.piece(self.cells.texts(at), split(role)[1], bases))

    def naming(self, roles: Mapping[str, int]) -> dict[str, Any]:
        """The option that gives these roles."""
        return {"columns": {role: self.cells.names[at] for role, at in roles.items()}}


def grows_with(first: np.ndarray, second: np.ndarray, least: float, z: float = 0) -> bool:
    """Whether two columns' logarithms have a correlation above `least`, and `z` errors above 0."""
    logs = np.log([first, second])
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    if (rows := logs.shape[1]) < 5:
        return False
    return bool(np.corrcoef(logs)[0, 1] > max(least, np.tanh(z / (rows - 3) ** 0.5)))


def each_or_one(name: str, values: Iterable[str]) -> list[Answer]:
    """The answers that divide a sheet by a column, or keep one of these values."""
    alone = [Answer(f"{quote(value)} alone", {"where": f"{name}={value}"}) for value in values]
    return [Answer(f"an analysis of each {quote(name)}", {"by": name}), *alone]


def has_digits(cells: Cells, at: int) -> np.ndarray:
    if isinstance(column := cells.columns[at], np.ndarray):
        return ~np.isnan(column)
    return np.array([any(map(str.isdigit, text)) for text in cells.texts(at)], bool)
