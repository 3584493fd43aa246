"""The front door for files."""

import os
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd

from metalib.errors import InputError
from metalib.resources import DATA
from metalib.tables import selecting
from metalib.tables.cells import Cells
from metalib.tables.checking import check_cells
from metalib.tables.findings import Findings, Options
from metalib.tables.formats import cells_in
from metalib.tables.kinds import check_kind
from metalib.tables.labels import with_labels_continued
from metalib.tables.layouts.arms import EFFECTS
from metalib.tables.layouts.paired_suffixes import stacked
from metalib.tables.renaming import ColumnMap

READING_OPTIONS = ("sheet", "columns", "encoding", "where", "incomplete", "effect", "reference")


def read(
    path: str | PathLike[str],
    kind: str | None = None,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    where: str | None = None,
    incomplete: Literal["refuse", "drop"] = "refuse",
    effect: Literal["OR", "RR", "RD", "MD", "SMD"] | None = None,
    reference: str | None = None,
) -> pd.DataFrame:
    """Read and check a table of studies from delimited text, a workbook or a Stata file.

    The kind is detected from the column names unless it is given. `sheet` is a sheet's name, or
    its number from 1. `columns` says which of the file's columns is which, as
    `{"tp": "True hits"}`, the same in JSON, or `"tp=True hits,fn=Missed"`. `encoding` names the
    code page of text that is not Unicode.

    `where` keeps the rows that meet conditions such as `"test=CT|MRI,year>=2010"`, before any
    check. `incomplete="drop"` leaves out a group of which only some numbers are given. For two
    arms, `effect` is the measure that compares them (by default OR for counts and MD for means),
    and `reference` names the arm to compare with.

    `attrs` holds the `kind`, the file name as `source`, a sentence on the format as `reading`,
    one on the use of every column as `account`, and `notes` on everything that was left out or
    interpreted. `ratios` names the outcomes that are log ratios. Of two arms, `measures` names
    each outcome's effect and `compared` the arms.

    >>> studies = read(DATA / "pet.csv", where="tp>=30")
    >>> list(studies.columns), studies.attrs["kind"]
    (['study', 'tp', 'fn', 'fp', 'tn'], 'accuracy')
    >>> studies.attrs["reading"]
    'Read as UTF-8 text separated by commas, with the header on line 1.'
    """
    cells, findings = opened(
        path, kind, sheet, columns, encoding, where, incomplete, effect, reference
    )
    return check_cells(cells, kind, findings).frame


def opened(
    path: str | PathLike[str],
    kind: str | None,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    where: str | None = None,
    incomplete: str | None = None,
    effect: str | None = None,
    reference: str | None = None,
) -> tuple[Cells, Findings]:
    """The cells of the rows that were asked for, not yet checked."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"Give the path of a file to read, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    findings = Findings(file.name or str(file))
    findings.options = Options(
        kind,
        _one_of(("refuse", "drop"), "incomplete", incomplete) or "refuse",
        _one_of(tuple(EFFECTS), "effect", effect),
        reference,
    )
    column_map = ColumnMap.of(columns, findings)
    cells = cells_in(file, sheet, column_map, encoding, findings)
    cells = replace(cells, names=column_map.applied(cells.names, findings), originals=cells.names)
    cells = stacked(cells, findings)
    if where is not None and str(where).strip():
        cells = with_labels_continued(cells, findings)
        cells = selecting.taken(cells, selecting.rows_where(cells, str(where), findings), findings)
    return cells, findings


def _one_of(choices: tuple[str, ...], name: str, value: str | None) -> str | None:
    chosen = next((one for one in choices if one.casefold() == str(value).strip().casefold()), None)
    if value is not None and chosen is None:
        raise InputError(f"{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")
    return chosen


def template(kind: str) -> str:
    """CSV text of a small made-up table of one kind, to fill in with real studies.

    >>> template("proportions").splitlines()[:2]
    ['study,events,total,setting', 'Example A,12,80,hospital']
    """
    check_kind(kind)
    return (DATA / "templates" / f"{kind}.csv").read_text(encoding="utf-8")


def load(name: str) -> pd.DataFrame:
    """Read one of the bundled study tables.

    >>> load("telomerase").shape
    (10, 5)
    """
    names = sorted(file.stem for file in DATA.glob("*.csv"))
    if name not in names:
        raise InputError(f"There is no bundled table {name!r}. Choose from: {', '.join(names)}.")
    return read(DATA / f"{name}.csv")
