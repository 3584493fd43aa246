"""What a kind of table provides, and the parts that kinds share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from metalib.tables.cells import name_key
from metalib.tables.findings import Findings, listing, option, quote
from metalib.tables.limits import MAX_COUNT

Measures = dict[str, np.ndarray]
# Each group's cells of positive and of negative results.
GROUPS = {"diseased": ("tp", "fn"), "healthy": ("fp", "tn")}
MAP_THEM = 'The option columns can rename them, as in -p columns "NAME=name in the file,…".'


@dataclass
class Layout:
    """Where each measure is among the user's columns. It is usable if there are no problems."""

    positions: dict[str, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    outcomes: tuple[str, ...] = ()
    read_as: list[tuple[str, str]] = field(default_factory=list)
    """Each column that was found by a synonym, and its measure."""
    several_rows: bool = False
    """Whether rows with one label belong to one study."""
    measurements: set[str] = field(default_factory=set)
    """Measures that are not counts, in a kind whose others are."""
    row_names: int | None = None
    """The position of the column that says which outcome, test or arm a row holds."""
    part: str = ""
    """Which of those three it says."""
    converts: bool = False
    """Whether `clean` only works out each row's results, and a further step reads the rows."""
    kept: bool = False
    """Whether the columns of the measures also stay in the table as they are."""
    spare: list[int] = field(default_factory=list)
    """Columns that give the same results in another form, and would compete with them."""
    scales: dict[str, float] = field(default_factory=dict)
    """What a header says of its numbers: the whole of a percentage, or the level of a limit."""

    def assign(self, measure: str, positions: list[int], names: Sequence[str]) -> None:
        """Take the column at `positions` as the measure. Several columns are a problem."""
        self.positions[measure] = positions[0]
        if len(positions) > 1:
            self.problems.append(
                f"Columns {listing(names[at] for at in positions)} could each be {measure}. "
                f"Choose one, as in {option('columns', f'{measure}={names[positions[0]]}')}."
            )
        elif name_key(names[positions[0]]) != name_key(measure):
            self.read_as.append((names[positions[0]], measure))


@dataclass(frozen=True, eq=False)
class Kind:
    """`match` finds the measures by name. `clean` checks them in the rows marked usable, may
    change them with a note, and returns the rows to keep."""

    name: str
    needs: str
    holds: str
    counts: bool
    match: Callable[[Sequence[str]], Layout]
    clean: Callable[[Measures, np.ndarray, Layout, Findings], np.ndarray]
    # The end of the advice given when this table is offered as another kind.
    other_uses: Mapping[str, str] = field(default_factory=dict)


def match_names(names: Sequence[str], synonyms: Mapping[str, set[str]]) -> Layout:
    """Find each measure by its own name or, failing that, by a synonym."""
    keys = [name_key(name) for name in names]
    layout = Layout()
    for measure, alternatives in synonyms.items():
        exact = [at for at, key in enumerate(keys) if key == measure]
        similar = [at for at, key in enumerate(keys) if key in alternatives]
        if exact or similar:
            layout.assign(measure, exact or similar, names)
        else:
            layout.problems.append(f"There is no column {quote(measure)}. Add it, or rename one.")
        if exact and similar:
            rivals = listing(names[at] for at in similar)
            layout.notes.append(f"Column '{measure}' was used; {rivals} is only a covariate.")
    return layout


def valid_counts(measures: Measures, usable: np.ndarray, findings: Findings) -> np.ndarray:
    """Refuse what cannot be a count, and return the usable rows without such a cell."""
    valid = usable.copy()
    for name, values in measures.items():
        wrong = (values < 0) | (values > MAX_COUNT) | (values > np.floor(values))
        for row in np.flatnonzero(usable & wrong).tolist():
            findings.row_problem(
                row,
                f"column '{name}'",
                f"{values[row]:.15g} is not a count. Give a whole number from 0 to "
                f"{MAX_COUNT:,}, with no continuity correction.",
            )
        valid &= ~wrong
    return valid


def whole_groups(
    measures: Measures, group: Sequence[str], usable: np.ndarray, findings: Findings
) -> np.ndarray:
    """Blank a group of cells of which only some are given, and mark the rows that have them all."""
    blank = np.isnan([measures[name] for name in group])
    for row in np.flatnonzero(usable & blank.any(axis=0) & ~blank.all(axis=0)).tolist():
        missing, given = group[int(blank[:, row].argmax())], group[int(blank[:, row].argmin())]
        incomplete(row, f"column {quote(missing)}", f"it is blank but {given} is given", findings)
        for name in group:
            measures[name][row] = np.nan
    return np.asarray(~blank.any(axis=0))


def incomplete(row: int, column: str, reason: str, findings: Findings) -> None:
    """Refuse a result that the study gives only in part or, if the user allows, note its loss."""
    if findings.options.incomplete == "drop":
        findings.note(
            f"{findings.study(row)}, {column}: {reason}, so that result was left out.", "omission"
        )
    else:
        findings.row_problem(
            row,
            column,
            f"{reason}. Enter what the study reports, or leave such results out with "
            f"{option('incomplete', 'drop')}.",
        )


def leave_out(rows: np.ndarray, reason: str, findings: Findings) -> None:
    """Note each of the marked rows as left out."""
    for row in np.flatnonzero(rows).tolist():
        findings.note(f"{findings.study(row)} {reason} and was left out.", "omission")
