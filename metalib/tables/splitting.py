"""The single proportions that a table holds."""

import pandas as pd

from metalib.base.errors import InputError
from metalib.tables.cells import name_key
from metalib.tables.checking import StudyTable, check

_MEASURES = {"sensitivity": ("tp", "fn"), "specificity": ("tn", "fp")}


def proportions_of(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Give a proportions table as it is, and an accuracy table as sensitivity and specificity.

    A study without one of the two groups is absent from that measure's table, and a measure
    that no study informs is absent from the result.

    >>> studies = pd.DataFrame({"study": ["A"], "tp": [18], "fn": [2], "fp": [5], "tn": [45]})
    >>> proportions_of(studies)["specificity"]
      study  events  total
    0     A    45.0   50.0
    """
    table = check(frame, getattr(frame, "attrs", {}).get("kind"))
    if table.kind == "proportions":
        return {"proportion": table.frame}
    if table.kind != "accuracy":
        raise InputError(
            f"Cannot use {table.source}. Its kind is {table.kind}, which holds no proportions. "
            "Give a table with the columns events and total, or tp, fn, fp and tn."
        )
    parts = {measure: _proportion(table, *cells) for measure, cells in _MEASURES.items()}
    return {measure: part for measure, part in parts.items() if len(part)}


def _proportion(table: StudyTable, right: str, wrong: str) -> pd.DataFrame:
    frame, notes = table.frame, list(table.notes)
    columns = {
        "study": frame["study"],
        "events": frame[right],
        "total": frame[right] + frame[wrong],
    }
    for name in table.covariates:
        new = name
        while name_key(new) in ("events", "total") or (new != name and new in frame):
            new += "_covariate"
        if new != name:
            notes.append(f"The covariate '{name}' was renamed '{new}'.")
        columns[new] = frame[name]
    part = pd.DataFrame(columns)[columns["total"] > 0].reset_index(drop=True)
    part.attrs = frame.attrs | {"kind": "proportions", "notes": notes}
    return part
