"""The front door for files."""

from os import PathLike
from pathlib import Path

import pandas as pd

from metalib.errors import InputError
from metalib.resources import DATA
from metalib.tables import decoding, delimited
from metalib.tables.cells import Cells
from metalib.tables.checking import check_cells
from metalib.tables.findings import Findings


def read(path: str | PathLike[str], kind: str | None = None) -> pd.DataFrame:
    """Read and check a delimited text file with one row per study.

    The kind is detected from the column names unless it is given. `attrs` holds the `kind`, the
    file name as `source`, and `notes` on everything that was left out or interpreted.

    >>> studies = read(DATA / "pet.csv")
    >>> list(studies.columns), studies.attrs["kind"]
    (['study', 'tp', 'fn', 'fp', 'tn'], 'accuracy')
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"Give the path of a file to read, not {type(path).__name__}.")
    file = Path(path).expanduser()
    findings = Findings(file.name or str(file))
    return check_cells(_cells_in(file, findings), kind, findings).frame


def load(name: str) -> pd.DataFrame:
    """Read one of the bundled study tables.

    >>> load("telomerase").shape
    (10, 5)
    """
    names = sorted(file.stem for file in DATA.glob("*.csv"))
    if name not in names:
        raise InputError(f"There is no bundled table {name!r}. Choose from: {', '.join(names)}.")
    return read(DATA / f"{name}.csv")


def _cells_in(file: Path, findings: Findings) -> Cells:
    """The one step that depends on the file's format: another format is another branch here."""
    content = decoding.read_bytes(file, findings)
    return delimited.parse(decoding.decode(content, findings), findings)
