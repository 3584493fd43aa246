"""A sheet that holds several analyses, as a table for each."""

from copy import deepcopy
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import pandas as pd

from metalib.errors import InputError
from metalib.notes import Note
from metalib.tables import selecting
from metalib.tables.checking import check_cells
from metalib.tables.findings import Question, quote
from metalib.tables.labels import with_labels_continued
from metalib.tables.reading import opened


@dataclass(frozen=True, eq=False)
class Groups:
    """The analyses in a file. If there is only one, `by` is None and its name is ""."""

    by: str | None
    tables: dict[str, pd.DataFrame | InputError]
    """Each group's table, or the reason why it has none."""
    notes: tuple[str, ...] = ()
    compared: str | None = None
    """The column of two arms that were compared within studies, and is no longer a covariate."""


def read_groups(
    path: str | PathLike[str],
    by: str | None = None,
    kind: str | None = None,
    *,
    formula: str | None = None,
    rows: str | None = None,
    **reading: Any,
) -> Groups:
    """Read a file as `metalib fit` does: a table for each value of the column `by`.

    Without `by`, a sheet of several tests or outcomes that cannot be fitted together is divided
    by that column, and any other doubt about the sheet raises an `InputError` that gives each
    reading with its option. A `kind`, or the `formula` that will be fitted, answers such a
    question. `rows` is the fit's option of that name, and the other keywords are those of `read`.

    >>> from metalib.resources import DATA
    >>> groups = read_groups(DATA / "templates" / "accuracy.csv", by="setting")
    >>> {name: len(table) for name, table in groups.tables.items()}
    {'hospital': 4, 'community': 4}
    """
    cells, findings = opened(path, kind, **reading)
    findings.options = replace(findings.options, formula=formula, rows=rows, asks=True)
    notes: list[str] = []
    if by is None:
        try:
            frame = check_cells(cells, kind, whole := deepcopy(findings)).frame
            return Groups(None, {"": frame}, compared=whole.account.compared)
        except Question as question:
            if question.by not in cells.names or kind == "paired":
                raise
            by = str(question.by)
        notes.append(
            Note("reading", f"Column {quote(by)} divides the sheet into separate analyses.")
        )

    at = selecting.column_named(by, cells, "by", findings)
    cells, before = with_labels_continued(cells, findings), len(findings.notes)
    groups = selecting.rows_by(cells, at, findings)
    notes += findings.notes[before:]
    del findings.notes[before:]
    by, compared = cells.typed[at], None
    findings.account.selectors.add(cells.names[at])
    tables: dict[str, pd.DataFrame | InputError] = {}
    for value, own_rows in groups.items():
        own = deepcopy(findings)
        own.account.selection.append(f"{quote(by)} is {quote(value)}")
        try:
            tables[value] = check_cells(selecting.taken(cells, own_rows, own), kind, own).frame
        except InputError as error:
            tables[value] = error
        compared = compared or own.account.compared
    if len(errors := [t for t in tables.values() if isinstance(t, InputError)]) == len(tables):
        raise errors[0]
    if len(tables) > 1:
        notes.append(
            Note(
                "caution",
                f"Each value of {quote(by)} is analysed on its own, so comparisons between them "
                "are indirect: they may rest on different studies, and make no use of shared ones.",
            )
        )
    return Groups(by, tables, tuple(notes), compared)
