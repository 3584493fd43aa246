"""The front door for files."""

import os
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import pandas as pd

from metalib.errors import InputError
from metalib.resources import DATA
from metalib.tables.checking import check_cells
from metalib.tables.findings import Findings
from metalib.tables.formats import cells_in
from metalib.tables.kinds import check_kind
from metalib.tables.renaming import ColumnMap


def read(
    path: str | PathLike[str],
    kind: str | None = None,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read and check a table of studies from delimited text, an xlsx workbook or a Stata file.

    The kind is detected from the column names unless it is given. `sheet` is a sheet's name, or
    its number from 1. `columns` says which of the file's columns is which, as
    `{"tp": "True hits"}`, the same in JSON, or `"tp=True hits,fn=Missed"`. `encoding` names the
    code page of text that is not Unicode.

    `attrs` holds the `kind`, the file name as `source`, a sentence on the format as `reading`,
    and `notes` on everything that was left out or interpreted.

    >>> studies = read(DATA / "pet.csv")
    >>> list(studies.columns), studies.attrs["kind"]
    (['study', 'tp', 'fn', 'fp', 'tn'], 'accuracy')
    >>> studies.attrs["reading"]
    'Read as UTF-8 text separated by commas, with the header on line 1.'
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"Give the path of a file to read, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    findings = Findings(file.name or str(file))
    column_map = ColumnMap.of(columns, findings)
    cells = cells_in(file, sheet, column_map, encoding, findings)
    cells = replace(cells, names=column_map.applied(cells.names, findings))
    return check_cells(cells, kind, findings).frame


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
