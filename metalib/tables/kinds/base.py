"""What a kind of table provides, and the parts that kinds share."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

from metalib.tables.cells import joined_key
from metalib.tables.rows import Rows


class Kind(NamedTuple):
    """`check` may change the measures with a note, and leaves the rows to keep as the usable."""

    needs: str
    holds: str
    columns: re.Pattern[str]
    """The names of its measures in a checked table."""
    check: Callable[[Rows], None]


def pair_named(text: str | None, parts: Sequence[str]) -> tuple[str, str] | None:
    """The one pair of outcomes or tests that a text such as "B_A" names. Two need no naming."""
    # The names may hold underscores, so spell out every pair instead of splitting the text.
    pairs = [
        (a, b)
        for a, b in combinations(parts, 2)
        if not text or joined_key(text) in (joined_key(f"{a}_{b}"), joined_key(f"{b}_{a}"))
    ]
    return pairs[0] if len(pairs) == 1 else None


def rename(rows: Rows, measure: str, name: str) -> None:
    """Give the measure of a pair its standard name, unless another column has that."""
    if name != measure and name in rows.measures:
        rows.log.refuse(f"Columns {rows.name(name, measure)} could each be {name}. Keep one.")
    rows.put(name, rows.measures.pop(measure), measure)
