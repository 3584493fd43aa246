"""A table before any meaning is given to it, whether it came from a file or a DataFrame."""

import datetime
import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# Text as typed ("" is blank), numbers that need no parsing, or categories in the user's order.
Column: TypeAlias = list[str] | np.ndarray | pd.Categorical
_MAX_QUOTE_LENGTH = 60


class Stored(str):
    """The text of a number that was stored as a number, so that its point is a decimal point."""

    __slots__ = ()


class Percent(Stored):
    """A stored fraction that a spreadsheet shows as a percentage."""

    __slots__ = ()


@dataclass(frozen=True)
class Cells:
    names: list[str]
    columns: list[Column]
    separator: str | None = None
    aliases: list[str] | None = None
    """Names to match by, where they differ from those to show."""
    originals: list[str] | None = None
    """The file's own names, if the option `columns` has changed some."""

    @property
    def headers(self) -> list[str]:
        return self.aliases or self.names

    @property
    def typed(self) -> list[str]:
        return self.originals or self.names

    @property
    def rows(self) -> int:
        return len(self.columns[0]) if self.columns else 0


# Every kind and layout looks at every name, in every fit.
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


def texts_of(column: Column) -> list[str]:
    """Any column's cells as text."""
    return column if isinstance(column, list) else [text_of(cell) for cell in column.tolist()]


def text_of(value: Any) -> str:
    """A cell as a person would have typed it; a missing one is blank."""
    if isinstance(value, str):
        return value.strip()
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        return Stored(int(value) if value.is_integer() else value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
