"""A table before any meaning is given to it, whether it came from a file or a DataFrame."""

import datetime
import math
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from metalib.base.words import listed

# Text as typed ("" is blank), numbers that need no parsing, or categories in the user's order.
Column: TypeAlias = list[str] | np.ndarray | pd.Categorical
_MAX_QUOTE_LENGTH = 60
_MAX_ITEMS_SHOWN = 12


class Stored(str):
    """The text of a number that was stored as a number, so that its point is a decimal point."""

    __slots__ = ()


class Percent(Stored):
    """A stored fraction that a spreadsheet shows as a percentage."""

    __slots__ = ()


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns under a header, and where in the file they were."""

    headers: list[str]
    columns: list[Column]
    lines: Sequence[int]
    """The place of each row, counted from 1 in the `unit`."""
    unit: str = "row"
    separator: str | None = None
    reading: str = ""
    """A sentence on the file's format."""
    sheet: str | None = None
    header_row: int | None = None

    @cached_property
    def names(self) -> list[str]:
        """The headers, made fit to name a column by: "dose", "dose_2", "column_7"."""
        filled = [header or f"column_{at + 1}" for at, header in enumerate(self.headers)]
        return made_unique(filled, "{}_{}")

    @cached_property
    def filled(self) -> list[int]:
        """The positions of the columns that have a header or any cell."""
        return [at for at, header in enumerate(self.headers) if header or any(self.texts(at))]

    @property
    def rows(self) -> int:
        return len(self.lines)

    def texts(self, at: int) -> list[str]:
        if at not in self._texts:
            self._texts[at] = texts_of(self.columns[at])
        return self._texts[at]

    @cached_property
    def _texts(self) -> dict[int, list[str]]:
        return {}

    def position(self, name: str | int) -> int | None:
        """The column of that number from 1, of that name, or of that name in any case."""
        if isinstance(name, int):
            return name - 1 if 0 < name <= len(self.names) else None
        if name in self.names:
            return self.names.index(name)
        alike = [at for at, own in enumerate(self.names) if plain(own) == plain(name)]
        return alike[0] if len(alike) == 1 else None

    def emptied(self, positions: Collection[int]) -> "Cells":
        """Without some columns. The others keep their positions."""
        headers = ["" if at in positions else header for at, header in enumerate(self.headers)]
        blank = [""] * self.rows
        columns = [blank if at in positions else own for at, own in enumerate(self.columns)]
        return replace(self, headers=headers, columns=columns)

    def taken(self, rows: list[int]) -> "Cells":
        """Some of the rows, which keep their lines in the file."""
        columns = [taken(column, rows) for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Reduce a column name to what matters for matching it.

    The signs %, + and / stay, since "Events (%)" is not a count of events.

    >>> name_key(" True-Positives (n) "), name_key("Events (%)")
    ('truepositives', 'events%')
    """
    return re.sub(r"(?<=.)\(n\)|[^\w%+/]|_", "", name.strip().casefold())


def quote(text: str) -> str:
    """Put a user's text in quotes, on one line and cut to a readable length."""
    text = " ".join(text.split())
    return f"'{text[:_MAX_QUOTE_LENGTH]}…'" if len(text) > _MAX_QUOTE_LENGTH else f"'{text}'"


def listing(texts: Iterable[str]) -> str:
    """Quote the first few texts and count the rest."""
    return listed(map(quote, texts), _MAX_ITEMS_SHOWN)


def option(key: str, value: str) -> str:
    """An option as it is typed in a shell.

    >>> print(option("by", "test"), option("where", "year>2000"), option("kind", "paired"))
    -p by test -p where "year>2000" --as paired
    """
    if not re.fullmatch(r"[\w=,.+][\w=,.+-]*", value):
        is_special = re.search(r'[$`"\\]|!(?!=)', value)
        value = shlex.quote(value) if is_special else f'"{value}"'
    return f"--as {value}" if key == "kind" else f"-p {key} {value}"


def made_unique(texts: list[str], form: str) -> list[str]:
    """Number the second and later copies of a text, avoiding texts already in use.

    >>> made_unique(["A", "A", "A (2)"], "{} ({})")
    ['A', 'A (3)', 'A (2)']
    """
    taken = set(texts)
    copies: Counter[str] = Counter()
    unique = []
    for text in texts:
        copies[text] += 1
        new = text
        if copies[text] > 1:
            while (new := form.format(text, copies[text])) in taken:
                copies[text] += 1
            taken.add(new)
        unique.append(new)
    return unique


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """The text without case, spacing, a final stop or Unicode's variant forms: often slips."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def joined_key(text: str) -> str:
    """The text without case, and with its dots and dashes as underscores."""
    return re.sub(r"[_.-]+", "_", text.casefold())


def column_of(values: pd.Series | pd.Index) -> Column:
    """A DataFrame's column as numbers, categories or text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if values.dtype.kind in "iuf":
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return [text_of(value) for value in values.tolist()]


def taken(column: Column, rows: list[int]) -> Column:
    """The cells of some rows."""
    return [column[row] for row in rows] if isinstance(column, list) else column[rows]


def texts_of(column: Column) -> list[str]:
    """Any column's cells as text."""
    return column if isinstance(column, list) else [text_of(cell) for cell in column.tolist()]


def text_of(value: Any) -> str:
    """A cell as a person would have typed it; a missing one is blank."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float) and math.isfinite(value):
        return Stored(int(value) if value.is_integer() else value)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
