"""From a row per study and outcome, or per study and test, to a row per study."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from metalib.tables.cells import Cells, name_key, texts_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds.base import Kind, Layout, Measures, half_blank
from metalib.tables.limits import MAX_OUTCOMES, MAX_TESTS
from metalib.tables.numbers import is_not_reported

# What a row holds, and the fewest and most of those that a table may have.
_PARTS = {"outcomes": ("outcome", 1, MAX_OUTCOMES), "paired": ("test", 2, MAX_TESTS)}
_CORRELATION = "correlation with row "


def correlation_with(at: int) -> str:
    """The measure that holds a row's correlation with its study's row number `at`."""
    return f"{_CORRELATION}{at}"


def find_row_names(names: Sequence[str], spellings: Sequence[str], layout: Layout) -> bool:
    """Look for the column that names each row's outcome or test, and say if there is one."""
    keys = [name_key(name) for name in names]
    if key := next((key for key in spellings if key in keys), None):
        layout.row_names, layout.several_rows = keys.index(key), True
        if keys.count(key) > 1:
            layout.problems.append(f"Column {quote(key)} appears more than once. Rename one.")
    return bool(key)


def filled_rows(
    measures: Measures, pairs: Sequence[tuple[str, str]], usable: np.ndarray, findings: Findings
) -> np.ndarray:
    """Refuse a pair of cells with one blank, and leave out the rows with nothing in any pair."""
    filled = np.zeros(len(usable), bool)
    for pair in pairs:
        filled |= ~np.isnan(measures[pair[0]]) | ~np.isnan(measures[pair[1]])
        for row, blank, given in half_blank(measures, pair, usable):
            findings.row_problem(
                row,
                f"column '{blank}'",
                f"it is blank but {given} is given. Fill it in, or leave both blank.",
            )
    for row in np.flatnonzero(usable & ~filled).tolist():
        findings.note(
            f"{findings.study(row)} has no numbers in {findings.unit} {findings.line(row)}, "
            "which was left out."
        )
    return usable & filled


def row_names(
    cells: Cells, kind: Kind, layout: Layout, rows: np.ndarray, findings: Findings
) -> list[str]:
    """The outcome or test of each of the `rows`, spelled to go into a column's name."""
    if layout.row_names is None:
        return []
    column, typed = cells.names[layout.row_names], texts_of(cells.columns[layout.row_names])
    part, fewest, limit = _PARTS[kind.name]
    spellings: dict[str, str] = {}
    names, seen = [], set()
    for row in rows.tolist():
        word = "_".join(typed[row].split())
        # A final hyphen, as in "ER-", would be taken for a separator.
        word = word[:-1] + "−" if word.endswith("-") else word
        name = spellings.setdefault(word.casefold(), word)
        if name != word:
            findings.note(f"In column {quote(column)}, {quote(word)} was read as {quote(name)}.")
        if is_not_reported(typed[row]):
            findings.row_problem(row, f"column {quote(column)}", f"it names no {part}. Fill it in.")
        elif (findings.labels[row], name) in seen:
            findings.row_problem(
                row,
                f"column {quote(column)}",
                f"the study has the {part} {quote(name)} twice. Delete one row, or give separate "
                "groups of people separate labels.",
            )
        seen.add((findings.labels[row], name))
        names.append(name)
    if len(spellings) > limit:
        findings.refuse(
            f"Column {quote(column)} names {len(spellings)} {part}s and the limit is {limit}. "
            "Delete the rows of some."
        )
    if 0 < len(spellings) < fewest:
        findings.refuse(f"Column {quote(column)} names only one {part}. Analyse it as accuracy.")
    findings.note(
        f"The table has a row per study and {part} ({listing(spellings.values())}). "
        "Rows with the same label were joined into one study."
    )
    return names


def widened(
    frame: pd.DataFrame, names: list[str], covariates: list[str], findings: Findings
) -> pd.DataFrame:
    """Give each outcome or test its own columns. A study keeps the line of its first row."""
    measures = [name for name in frame.columns[1:] if name not in covariates]
    place, studies = pd.factorize(frame["study"])
    parts = list(dict.fromkeys(names))
    columns: dict[str, object] = {"study": studies}
    for part in parts:
        own = np.array(names) == part
        for measure in measures:
            if not measure.startswith(_CORRELATION):
                columns[f"{part}_{measure}"] = values = np.full(len(studies), np.nan)
                values[place[own]] = frame[measure][own]
    if correlation_with(0) in measures:
        columns |= _correlations(frame, names, place, len(studies))

    by_study = frame.groupby("study", sort=False)
    varying = [name for name in covariates if by_study[name].nunique().max() > 1]
    if varying:
        findings.note(f"Columns left out, since they vary within a study: {listing(varying)}.")
    shared = by_study[[name for name in covariates if name not in varying]].first()
    findings.lines = [findings.line(row) for row in np.unique(place, return_index=True)[1].tolist()]
    return pd.concat([pd.DataFrame(columns), shared.reset_index(drop=True)], axis=1)


def _correlations(
    frame: pd.DataFrame, names: list[str], place: np.ndarray, studies: int
) -> dict[str, np.ndarray]:
    order = {name: at for at, name in enumerate(dict.fromkeys(names))}
    given = frame.filter(like=_CORRELATION).to_numpy()
    earlier: list[list[str]] = [[] for _ in range(studies)]
    columns: dict[str, np.ndarray] = {}
    for row, (study, name) in enumerate(zip(place, names, strict=True)):
        for other, value in zip(earlier[study], given[row], strict=False):
            pair = "corr_{}_{}".format(*sorted((name, other), key=order.__getitem__))
            if pair not in columns:
                columns[pair] = np.full(studies, np.nan)
            columns[pair][study] = value
        earlier[study].append(name)
    return columns
