"""One two-by-two table per study: a test's results against the reference standard."""

import re

import numpy as np

from metalib.tables.kinds.base import Kind
from metalib.tables.roles import CELLS, GROUPS
from metalib.tables.rows import Rows

_REMAINING = {"diseased": "specificity", "healthy": "sensitivity"}


def _check(rows: Rows) -> None:
    rows.measures = counts = {cell: rows.measures[cell] for cell in CELLS}
    for cells in GROUPS.values():
        rows.whole(cells)
    anybody = np.any([values > 0 for values in counts.values()], axis=0)
    for group, (first, second) in GROUPS.items():
        for row in rows.where(anybody & ~(counts[first] > 0) & ~(counts[second] > 0)):
            counts[first][row] = counts[second][row] = 0
            rows.note(
                row,
                f" reports no {group} participants ({first} and {second} are taken as 0), so it "
                f"counts for {_REMAINING[group]} only.",
            )
    rows.leave_out(~anybody, "reports no participants")


KIND = Kind("tp, fn, fp and tn", "a two-by-two table", re.compile("tp|fn|fp|tn"), _check)
