"""The rows that a plan is about, chosen before any of them is checked."""

import operator
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from metalib.tables import labels, numbers
from metalib.tables.cells import Cells, listing, plain, quote
from metalib.tables.limits import MAX_TESTS
from metalib.tables.log import Log
from metalib.tables.roles import CELLS, split
from metalib.tables.rows import Rows

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*?)\s*", re.DOTALL)
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True, eq=False)
class Selection:
    """Some rows of a table, the position of each role's column, and how they were chosen."""

    cells: Cells
    roles: Mapping[str, int]
    aliases: Mapping[str, int]
    """The other names that the user has given to columns."""
    conditions: tuple[str, ...] = ()
    selectors: frozenset[int] = frozenset()
    """The columns that the conditions are about."""
    dropped: tuple[str, ...] = ()
    stacked_from: tuple[str, ...] = ()
    """The file's columns of counts, if each test in them has been given rows of its own."""

    def column(self, name: str, option: str, log: Log) -> int:
        """The position of the column that an option names."""
        if (at := self.position(name)) is None:
            log.refuse(
                f"The option {option} names {quote(name)}, which is not one of the columns. "
                f"Choose from {listing(filter(None, self.cells.headers))}."
            )
        return at

    def position(self, name: str) -> int | None:
        given = {plain(own): at for own, at in {**self.roles, **self.aliases}.items()}
        at = self.cells.position(name)
        return given.get(plain(name)) if at is None else at

    def emptied(self, positions: Collection[int]) -> "Selection":
        roles = {role: at for role, at in self.roles.items() if at not in positions}
        return replace(self, cells=self.cells.emptied(positions), roles=roles)

    def taken(self, rows: list[int], condition: str, selectors: list[int]) -> "Selection":
        return replace(
            self,
            cells=self.cells.taken(rows),
            conditions=(*self.conditions, condition),
            selectors=self.selectors.union(selectors),
        )


def stacked(selection: Selection) -> Selection:
    """A row per test, if cells name the tests (as under test1) or there are too many to pair."""
    cells, blocks = selection.cells, defaultdict[str, dict[str, int]](dict)
    for role, at in selection.roles.items():
        part, base = split(role)
        if part and base in (*CELLS, "test"):
            blocks[part][base] = at
    whole = all(own.keys() >= set(CELLS) for own in blocks.values())
    named = all("test" in own for own in blocks.values())
    if not (blocks and whole and (named or len(blocks) > MAX_TESTS)):
        return selection
    texts = [cells.texts(at) for at in range(len(cells.names))]
    results = [
        (row, [texts[own["test"]][row] if named else test, *(texts[own[c]][row] for c in CELLS)])
        for row in range(cells.rows)
        for test, own in blocks.items()
        if not all(numbers.is_not_reported(texts[own[cell]][row]) for cell in CELLS)
    ]
    made = {name: [own[at] for _, own in results] for at, name in enumerate(("test", *CELLS))}
    if not selection.roles.keys() & {"study", "author"}:
        made["study"] = [str(row + 1) for row, _ in results]
    counts = sorted(own[cell] for own in blocks.values() for cell in CELLS)
    rest = selection.emptied(counts)
    own = rest.cells.taken([row for row, _ in results])
    return replace(
        rest,
        cells=replace(own, headers=[*own.headers, *made], columns=[*own.columns, *made.values()]),
        roles={**rest.roles, **{name: len(own.headers) + at for at, name in enumerate(made)}},
        stacked_from=tuple(cells.names[at] for at in counts),
    )


def continued(selection: Selection, log: Log) -> Selection:
    cells = labels.with_labels_continued(selection.cells, selection.roles, log)
    return replace(selection, cells=cells)


def meeting(selection: Selection, where: str | None, log: Log) -> Selection:
    """The rows that meet conditions such as "test=CT|MRI,year>=2010"."""
    if not (where := str(where or "").strip(" ,")):
        return selection
    selection = continued(selection, log)
    cells, selectors = selection.cells, list[int]()
    typed = labels.typed_labels(cells, selection.roles, Log())
    rows = Rows(typed, cells.lines, cells.unit, log, cells.separator)
    kept = np.ones(cells.rows, bool)
    for clause in _split(where, ",", selection):
        any_met = np.zeros(cells.rows, bool)
        for condition in _split(clause, "|", selection):
            if not (match := _CONDITION.fullmatch(condition)):
                log.refuse(
                    f"The option where cannot be {quote(condition)}. "
                    'Write it like "test=CT|MRI,year>=2010".'
                )
            selectors.append(selection.column(match[1], "where", log))
            any_met |= _meets(cells, selectors[-1], match, rows)
        kept &= any_met
    if not kept.any():
        log.refuse(f"No row meets all of {quote(where)}. Commas mean and; bars mean or.")
    remaining = {"", *(typed[row] for row in np.flatnonzero(kept))}
    dropped = tuple(dict.fromkeys(label for label in typed if label not in remaining))
    says = f"The option where kept {kept.sum():,} of {cells.rows:,} rows."
    log.note(says, "omission", where=where, studies=list(dropped))
    selection = selection.taken(np.flatnonzero(kept).tolist(), where, selectors)
    return replace(selection, dropped=dropped)


def _split(text: str, mark: str, selection: Selection) -> list[str]:
    """A mark parts conditions only if another follows it, so that a value may hold a comma."""
    conditions: list[str] = []
    for part in text.split(mark):
        match = _CONDITION.fullmatch(part)
        starts = match and (mark == "," or selection.position(match[1]) is not None)
        if conditions and not (starts and _CONDITION.fullmatch(conditions[-1])):
            conditions[-1] += mark + part
        else:
            conditions.append(part)
    return conditions


def _meets(cells: Cells, at: int, condition: re.Match[str], rows: Rows) -> np.ndarray:
    (name, sign, wanted), texts, log = condition.groups(), cells.texts(at), rows.log
    typed = (text for column in cells.columns if isinstance(column, list) for text in column)
    numeric = [text if numbers.is_number(text) else "" for text in texts]
    marks = numbers.decimal_marks(typed) - {cells.separator}
    values = numbers.parse_column(numeric, name, rows, marks)
    log.raise_problems()
    holds = f"The column holds {listing(dict.fromkeys(texts))}."
    if sign in _ORDER:
        if np.isnan(limit := _number(wanted)) or not any(numeric):
            log.refuse(f"In where, {quote(condition[0])} needs a number on each side. {holds}")
        if others := sorted({text for text, own in zip(texts, numeric, strict=True) if not own}):
            log.note(
                f"Rows with {listing(others)} in {quote(name)} do not meet {quote(condition[0])}, "
                "since these are not numbers.",
                "omission",
            )
        return np.asarray(_ORDER[sign](values, limit))
    keys, equal = np.array([plain(text) for text in texts]), np.zeros(len(texts), bool)
    for value in wanted.split("|"):
        same = np.isin(keys, [plain(value), plain(value).strip("'\"")]) | (values == _number(value))
        if not same.any():
            log.refuse(f"In where, no row has {quote(value)} in {quote(name)}. {holds}")
        equal |= same
    return ~equal if sign == "!=" else equal


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan
