"""From a row per study and outcome, test or arm, to a row per study."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from metalib.tables.cells import Cells, plain, texts_of
from metalib.tables.findings import Findings, listing, option, quote
from metalib.tables.kinds.base import Layout, Measures, whole_groups
from metalib.tables.labels import numbered
from metalib.tables.limits import MAX_OUTCOMES, MAX_TESTS
from metalib.tables.numbers import is_not_reported

# What a row holds, and the fewest and most of those that a table may have.
_PARTS = {"outcome": (1, MAX_OUTCOMES), "test": (2, MAX_TESTS), "arm": (2, 2)}
_CORRELATION = "correlation with row "


def correlation_with(at: int) -> str:
    """The measure that holds a row's correlation with its study's row number `at`."""
    return f"{_CORRELATION}{at}"


def filled_rows(
    measures: Measures, groups: Sequence[Sequence[str]], usable: np.ndarray, findings: Findings
) -> np.ndarray:
    """Leave out the rows in which no group of cells is filled in."""
    filled = np.any([whole_groups(measures, group, usable, findings) for group in groups], axis=0)
    for row in np.flatnonzero(usable & ~filled).tolist():
        findings.note(
            f"{findings.study(row)} has no numbers in {findings.unit} {findings.line(row)}, "
            "which was left out.",
            "omission",
        )
    return usable & filled


def row_names(cells: Cells, layout: Layout, rows: np.ndarray, findings: Findings) -> list[str]:
    """The outcome or test of each of the `rows`, spelled to go into a column's name."""
    if layout.row_names is None:
        return []
    column, typed = cells.names[layout.row_names], texts_of(cells.columns[layout.row_names])
    part, (fewest, limit) = layout.part, _PARTS[layout.part]
    spellings: dict[str, str] = {}
    names, seen, twice = [], set(), []
    for row in rows.tolist():
        word = "_".join(typed[row].split())
        # A final hyphen, as in "ER-", would be taken for a separator.
        word = word[:-1] + "−" if word.endswith("-") else word
        name = spellings.setdefault(plain(typed[row].replace("_", " ")), word)
        if name != word:
            findings.note(f"In column {quote(column)}, {quote(word)} was read as {quote(name)}.")
        if is_not_reported(typed[row]):
            findings.row_problem(row, f"column {quote(column)}", f"it names no {part}. Fill it in.")
        elif (findings.labels[row], name) in seen:
            twice.append((row, name))
        seen.add((findings.labels[row], name))
        names.append(name)
    if len(spellings) > limit or (twice and len(spellings) > 1):
        reason = f"Column {quote(column)} names {len(spellings)} {part}s and the limit is {limit}"
        if twice:
            place = findings.place(twice[0][0], f"column {quote(column)}")
            reason = f"{place}: the study has the {part} {quote(twice[0][1])} twice"
        if part == "arm":
            findings.ask(
                f"{reason}. Give separate comparisons separate labels, or choose rows with the "
                "option where."
            )
        pooled = "--as accuracy" if part == "test" else option("columns", f"topic={column}")
        findings.ask(
            f"{reason}, so the {part}s cannot be fitted together. For an analysis of each, add "
            f"{option('by', column)}. In Python, use metalib.tables.read_groups for that. For one "
            f"of them, add {option('where', f'{column}={typed[rows[0]]}')}. To pool all the rows, "
            f"add {pooled}.",
            by=column if 2 * len(spellings) <= len(rows) else None,
        )
    if 0 < len(spellings) < fewest:
        findings.refuse(
            f"Column {quote(column)} names only one {part}, so there is nothing to compare."
        )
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
    parts = list(dict.fromkeys(names))
    if len(parts) == 1:
        # Several results of one outcome stay in rows of their own.
        frame = frame.assign(study=numbered(list(frame["study"]), findings))
    place, studies = pd.factorize(frame["study"])
    columns: dict[str, object] = {"study": studies}
    for part in parts:
        own = np.array(names) == part
        for measure in measures:
            if not measure.startswith(_CORRELATION):
                columns[f"{part}_{measure}"] = values = np.full(len(studies), np.nan)
                values[place[own]] = frame[measure][own]
    if correlation_with(0) in measures and len(parts) > 1:
        columns |= _correlations(frame, names, place, len(studies))

    by_study = frame.groupby("study", sort=False)
    varying = [name for name in covariates if by_study[name].nunique().max() > 1]
    if lost := [
        name for name in varying if name not in {*findings.account.results, *findings.account.made}
    ]:
        findings.note(f"Columns left out, since they vary within a study: {listing(lost)}.")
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
