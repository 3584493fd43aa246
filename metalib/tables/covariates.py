"""The columns that are neither label nor measure: numeric if every cell is a number, else text."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from metalib.tables import numbers
from metalib.tables.cells import Column, listing, made_unique, name_key, plain, quote
from metalib.tables.log import Log
from metalib.tables.rows import Rows


def covariates_of(rows: Rows, reserved: list[str], measures: re.Pattern[str]) -> dict[str, Any]:
    """Each covariate by its name. One that a second check would take for a measure gives it up."""
    keys = set(map(name_key, reserved))
    clash = {name for name in rows.others if name_key(name) in keys or measures.fullmatch(name)}
    wanted = [f"unused {name} column" if name in clash else name for name in rows.others]
    covariates = {}
    for old, new in zip(rows.others, made_unique(wanted, "{}_{}"), strict=True):
        if new != old:
            rows.log.note_among("Columns read under another name", f"{quote(old)} as {new}")
        covariates[new] = _converted(new, rows.others[old], rows)
    return covariates


def _converted(name: str, column: Column, rows: Rows) -> Any:
    """A column of the rows that were kept, as numbers, categories or text."""
    if isinstance(column, pd.Categorical):
        # An unused category would become a column of zeros in a regression.
        return column.remove_unused_categories()
    if isinstance(column, np.ndarray):
        return _whole_if_possible(column)
    distinct = set(column)
    blanks = {text for text in distinct if numbers.is_not_reported(text)}
    words = {text for text in distinct - blanks if not numbers.is_number(text)}
    if not words:
        return _whole_if_possible(numbers.parse_column(column, name, rows, rows.marks))
    if 2 * len(words) < len(distinct - blanks):
        rows.log.note(
            f"Column {quote(name)} was read as text, not as numbers, "
            f"because it holds {listing(sorted(words))}."
        )
    if "+" in words:
        # Beside a plus, a dash means negative.
        blanks = {text for text in blanks if len(text) != 1 or text == "."}
    _note_near_duplicates(distinct - blanks, name, rows.log)
    numbers.note_not_reported(blanks, name, rows.log)
    return [np.nan if text in blanks else text for text in column]


def _note_near_duplicates(levels: set[str], name: str, log: Log) -> None:
    """A slip such as "Asia" and "asia" would split one subgroup in two."""
    spellings = defaultdict(list)
    for level in sorted(levels):
        spellings[plain(level)].append(level)
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        log.note(
            f"In column {quote(name)}, {listing(alike)} count as different values. "
            "Spell them alike if they mean the same."
        )


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Keep a year as 2005, not 2005.0."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values
