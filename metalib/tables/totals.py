"""Rows that sum up other rows, which would count every participant twice."""

import re

import numpy as np

from metalib.tables.cells import Cells, option
from metalib.tables.rows import Rows

# A remark in brackets may follow, unless it is a year: "TOTAL (2015)" is a trial.
_TOTAL = re.compile(
    r"\W*(?:(?:grand |sub-? ?)?totals?|sum|overall|all|pooled|combined|summary|average|mean"
    r"|gesamt|insgesamt|summe|totaal|totale|totalt|totaux|somme|suma|razem|итого|всего|合计|合計)"
    r"(?: (?:of |all |studies|trials|estimate|effect|général|general)+)?"
    r"(?: ?\((?!\d{4}\)).*\))?\W*",
    re.IGNORECASE,
)
# Two small studies add up to a third too often by chance.
_FEWEST_TO_SUSPECT = 3


def total_rows(
    values: np.ndarray, typed: list[str], cells: Cells, rows: Rows, start: str
) -> np.ndarray:
    """Mark the rows to leave out. One that is called a total but does not add up is refused.

    With a label after it, `start` is the option where that leaves out its row.
    """
    named = np.array([bool(_TOTAL.fullmatch(label)) for label in typed])
    filled = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(filled) > 2 and not typed[last := filled[-1]]:
        unlabelled_sum = any(typed) and _adds_up(values[last], _sums(values[~named][:-1]))
        named[last] = unlabelled_sum or _called_total_elsewhere(last, cells)
    everything, previous = _sums(values[~named]), 0
    for row in np.flatnonzero(named).tolist():
        section = _sums(values[previous:row])
        previous = row + 1
        if _adds_up(values[row], everything) or _adds_up(values[row], section):
            rows.note(row, " is a total of other rows and was left out.")
        elif np.isnan(values[row]).all():
            rows.note(row, " has no numbers and was left out.")
        elif not np.isinf(values).any():
            fix = f"add {option('where', start + typed[row])}" if start else "delete its row"
            rows.problem_at(
                row,
                "label",
                "it reads like a summary, but its numbers are not the sums of the other rows. "
                f"To leave it out, {fix}. If it is a study, add its year to the label.",
            )
    return named


def note_suspected_total(rows: Rows) -> None:
    """Point out a last row that adds up although its label does not say so."""
    values = np.column_stack([*rows.measures.values()])
    if len(values) > _FEWEST_TO_SUSPECT and _adds_up(values[-1], _sums(values[:-1])):
        says = (
            " equals the sum of the rows above it. It was kept; if it is a total, label it Total."
        )
        rows.note(len(values) - 1, says, "caution")


def _called_total_elsewhere(row: int, cells: Cells) -> bool:
    """The label may be in a column that was not recognised as holding labels."""
    columns = (column for column in cells.columns if isinstance(column, list))
    return any(
        "total" in texts[row].casefold()
        and _TOTAL.fullmatch(texts[row])
        and texts.count(texts[row]) == 1
        for texts in columns
    )


def _sums(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where(np.isfinite(values), values, 0).sum(axis=0)


def _adds_up(row: np.ndarray, sums: np.ndarray) -> bool:
    given = np.isfinite(row)
    return bool(row[given].any() and np.allclose(row[given], sums[given], rtol=1e-9, atol=0))
