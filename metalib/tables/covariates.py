"""The columns that are neither label nor measure: numeric if every cell is a number, else text."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from metalib.tables import numbers
from metalib.tables.cells import Cells, Column, plain, texts_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.labels import made_unique


def covariates_of(
    cells: Cells,
    positions: list[int],
    rows: np.ndarray,
    reserved: list[str],
    marks: set[str],
    findings: Findings,
) -> dict[str, Any]:
    """Convert the columns at `positions`, from the kept `rows` only."""
    positions = [at for at in positions if cells.names[at] or any(texts_of(cells.columns[at]))]
    wanted = [cells.names[at] or f"column_{at + 1}" for at in positions]
    names = made_unique(reserved + wanted, "{}_{}")[len(reserved) :]
    covariates = {}
    for at, name in zip(positions, names, strict=True):
        if name != cells.names[at]:
            findings.note(f"Column {at + 1} has no name of its own and was named {quote(name)}.")
        covariates[name] = _convert(cells.columns[at], rows, name, marks, cells.separator, findings)
    return covariates


def _convert(
    column: Column,
    rows: np.ndarray,
    name: str,
    marks: set[str],
    separator: str | None,
    findings: Findings,
) -> Any:
    if isinstance(column, pd.Categorical):
        # An unused category would become a column of zeros in a regression.
        return column[rows].remove_unused_categories()
    if isinstance(column, np.ndarray):
        return _whole_if_possible(column[rows])
    texts = {row: column[row] for row in rows.tolist()}
    distinct = set(texts.values())
    blanks = {text for text in distinct if numbers.is_not_reported(text)}
    words = {text for text in distinct - blanks if not numbers.is_number(text)}
    if not words:
        values = numbers.parse_column(texts, name, findings, marks=marks, separator=separator)
        return _whole_if_possible(values)
    if 2 * len(words) < len(distinct - blanks):
        findings.note(
            f"Column {quote(name)} was read as text, not as numbers, "
            f"because it holds {listing(sorted(words))}."
        )
    if "+" in words:
        # Beside a plus, a dash means negative.
        blanks = {text for text in blanks if len(text) != 1 or text == "."}
    _note_near_duplicates(distinct - blanks, name, findings)
    numbers.note_not_reported(blanks, name, findings)
    return [np.nan if text in blanks else text for text in texts.values()]


def _note_near_duplicates(levels: set[str], name: str, findings: Findings) -> None:
    """A slip such as "Asia" and "asia" would split one subgroup in two."""
    spellings = defaultdict(list)
    for level in sorted(levels):
        spellings[plain(level)].append(level)
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        findings.note(
            f"In column {quote(name)}, {listing(alike)} count as different values. "
            "Spell them alike if they mean the same."
        )


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Keep a year as 2005, not 2005.0."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values
