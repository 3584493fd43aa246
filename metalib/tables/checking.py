"""From cells to a checked study table. Files and DataFrames take the same path."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import pandas as pd

from metalib.errors import InputError
from metalib.tables import numbers
from metalib.tables.cells import Cells, column_of, texts_of
from metalib.tables.covariates import covariates_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds import choose_kind
from metalib.tables.kinds.base import Kind, Layout
from metalib.tables.labels import (
    continued_labels,
    label_position,
    labels_repeat,
    typed_labels,
    unique_labels,
)
from metalib.tables.layouts import choose_layout, long
from metalib.tables.limits import MAX_STUDIES, TOO_MANY_STUDIES
from metalib.tables.totals import note_suspected_total, total_rows


@dataclass(frozen=True, eq=False)
class StudyTable:
    """A table that a model can use without checking it again.

    `frame` has text labels in `study` (unique, unless there is a row per cut-off), then the
    measures as floats (NaN is "not reported"), then the covariates. `outcomes` is empty unless
    the kind is outcomes.
    """

    kind: str
    frame: pd.DataFrame
    notes: tuple[str, ...]
    source: str
    covariates: tuple[str, ...]
    outcomes: tuple[str, ...] = ()
    account: str = ""
    """A sentence on what was taken as a study, a group and a result, and what was not used."""
    shared: Mapping[str, str] = field(default_factory=dict)
    """The study of each row that is not its study's first, by the row's label."""
    ratios: Mapping[str, str] = field(default_factory=dict)
    """The outcomes whose estimates are log ratios, each with its measure, as "odds ratio"."""
    dropped: tuple[str, ...] = ()

    def studies_of(self, labels: Iterable[str]) -> np.ndarray:
        """Number the studies from 0, and give the study of each of these rows."""
        return pd.factorize(np.array([self.shared.get(row, row) for row in labels], object))[0]

    @property
    def clusters(self) -> np.ndarray:
        """The study of each row, as a number from 0."""
        return self.studies_of(self.frame["study"])

    @property
    def size(self) -> str:
        """The number of studies in words, with that of the rows if there are more."""
        rows, studies = len(self.frame), len(set(self.clusters))
        counted = "1 study" if studies == 1 else f"{studies:,} studies"
        return counted if rows == studies else f"{rows:,} rows from {counted}"

    @property
    def left_out(self) -> str:
        """The end of a message about too few studies: those that were dropped, if any."""
        return f" Left out in reading: {listing(self.dropped)}." if self.dropped else ""


def check(frame: pd.DataFrame, kind: str | None) -> StudyTable:
    """Check a DataFrame as a table of `kind` (None detects it), leaving the input untouched.

    Raises one `InputError` that lists the problems found.

    >>> table = check(pd.DataFrame({"study": ["A", "B"], "cases": [3, 0], "N": [20, 0]}), None)
    >>> table.frame
      study  events  total
    0     A     3.0   20.0
    >>> table.notes[-1]
    "Study 'B' has no participants and was left out."
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The table must be a pandas DataFrame, not {type(frame).__name__}. "
            "To use a file, pass metalib.read(path)."
        )
    notes = frame.attrs.get("notes") or ()
    findings = Findings(
        str(frame.attrs.get("source") or "the table"), [notes] if isinstance(notes, str) else notes
    )
    findings.reading = frame.attrs.get("reading")
    findings.shared = dict(frame.attrs.get("shared") or {})
    if len(frame) > MAX_STUDIES:
        findings.refuse(TOO_MANY_STUDIES)
    return check_cells(_cells_of(frame), kind, findings)


def check_cells(cells: Cells, kind_name: str | None, findings: Findings) -> StudyTable:
    """Check cells in any known layout, and give them in their kind's own."""
    if other := choose_layout(cells, kind_name, findings):
        table = _checked(cells, *other, findings)
        cells, kind_name = _cells_of(table.frame), table.kind
    kind, layout = choose_kind(cells.names, kind_name, findings, labels_repeat(cells))
    return _checked(cells, kind, layout, findings)


def _checked(cells: Cells, kind: Kind, layout: Layout, findings: Findings) -> StudyTable:
    """Afterwards, `findings.lines` are those of the rows that were kept."""
    for name, measure in layout.read_as:
        findings.note_read_as(name, measure)
    findings.notes += layout.notes
    if not cells.rows:
        findings.raise_problems()
        findings.refuse("It has a header but no studies. Add one row per study.")
    label_at, typed = typed_labels(cells, findings)
    if _has_units_row(cells, layout, typed, findings):
        findings.lines = [findings.line(row) for row in range(1, cells.rows)]
        cells, typed = replace(cells, columns=[column[1:] for column in cells.columns]), typed[1:]
    findings.labels = (continued_labels if layout.several_rows else unique_labels)(typed, findings)
    others = [at for at in range(len(cells.names)) if at not in (label_at, layout.row_names)]
    others = [at for at in others if at not in layout.positions.values()]
    marks = _decimal_marks(cells, layout, others)

    values = _measure_values(cells, kind, layout, marks, findings)
    values[np.isinf(values).any(axis=1)] = np.inf
    usable = ~total_rows(values, typed, cells, findings) & ~np.isinf(values[:, 0])
    measures = dict(zip(layout.positions, values.T, strict=True))
    # Sums over refused rows, which hold infinity, are never used.
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.flatnonzero(kind.clean(measures, usable, layout, findings))
    row_names = long.row_names(cells, kind, layout, rows, findings)
    covariates = covariates_of(cells, others, rows, ["study", *measures], marks, findings)
    findings.raise_problems()
    if not len(rows):
        findings.refuse(f"No study has usable numbers. Fill in {kind.needs}.")

    measures = {name: column[rows] for name, column in measures.items()}
    note_suspected_total(np.column_stack([*measures.values()]), findings.study(rows[-1]), findings)
    frame = pd.DataFrame(
        {"study": [findings.labels[row] for row in rows], **measures, **covariates}
    )
    findings.lines = [findings.line(row) for row in rows.tolist()]
    if row_names:
        frame = long.widened(frame, row_names, list(covariates), findings)
    notes = tuple(dict.fromkeys(findings.notes))
    frame.attrs = {"kind": kind.name, "source": findings.source, "notes": list(notes)}
    if findings.reading:
        frame.attrs["reading"] = findings.reading
    if findings.shared:
        frame.attrs["shared"] = findings.shared
    return StudyTable(
        kind.name,
        frame,
        notes,
        findings.source,
        tuple(covariates),
        layout.outcomes,
        shared=findings.shared,
    )


def _cells_of(frame: pd.DataFrame) -> Cells:
    names = [str(name).strip() for name in frame.columns]
    columns = [column_of(column) for _, column in frame.items()]
    index = frame.index
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(column_of(index.get_level_values(level)))
    # Unnamed integers in the index are positions left by filtering, not labels.
    if label_position(names) is None and (index.name is not None or index.dtype.kind not in "iu"):
        names.append("study")
        columns.append(column_of(index.to_flat_index()))
    return Cells(names, columns)


def _decimal_marks(cells: Cells, layout: Layout, others: list[int]) -> set[str]:
    """Ask the measures first: a covariate such as "1,2" may be a list and not a number."""

    def typed(positions: list[int]) -> list[list[str]]:
        return [column for at in positions if isinstance(column := cells.columns[at], list)]

    if marks := numbers.decimal_marks(chain(*typed([*layout.positions.values()]))):
        return marks
    numeric = (
        texts
        for texts in typed(others)
        if all(numbers.is_number(text) or numbers.is_not_reported(text) for text in texts)
    )
    return numbers.decimal_marks(chain(*numeric)) - {cells.separator}


def _measure_values(
    cells: Cells, kind: Kind, layout: Layout, marks: set[str], findings: Findings
) -> np.ndarray:
    """One column per measure. Infinity marks a cell that has been refused."""
    values = np.full((cells.rows, len(layout.positions)), np.nan)
    for into, (measure, at) in enumerate(layout.positions.items()):
        name, column = cells.names[at], cells.columns[at]
        if isinstance(column, np.ndarray):
            values[:, into] = column
            for row in np.flatnonzero(np.isinf(column)).tolist():
                findings.row_problem(
                    row, f"column {quote(name)}", "it is infinite. Correct it, or leave it blank."
                )
        else:
            texts = dict(enumerate(texts_of(column)))
            values[:, into] = numbers.parse_column(
                texts,
                name,
                findings,
                marks=marks,
                separator=cells.separator,
                counts=kind.counts and measure not in layout.measurements,
            )
    return values


def _has_units_row(cells: Cells, layout: Layout, labels: list[str], findings: Findings) -> bool:
    """Whether the first row has no label, unlike others, and words in place of all numbers."""
    if labels[0] or not any(labels):
        return False
    texts = [texts_of(cells.columns[at][:1])[0] for at in layout.positions.values()]
    if not any(texts) or any(character.isdigit() for character in "".join(texts)):
        return False
    findings.note(
        f"The row under the header was read as units and left out: {listing(filter(None, texts))}."
    )
    return True
