"""The options `where` and `by`: some of a file's rows, chosen before any of them is checked."""

import operator
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from metalib.tables import numbers
from metalib.tables.cells import Cells, plain, texts_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.labels import typed_labels
from metalib.tables.limits import MAX_GROUPS
from metalib.tables.renaming import positions_of

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*?)\s*", re.DOTALL)
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def rows_where(cells: Cells, where: str, findings: Findings) -> list[int]:
    """The rows that meet conditions such as "test=CT|MRI,year>=2010"."""
    kept, labels = np.ones(cells.rows, bool), np.array(typed_labels(cells, Findings(""))[1], object)
    findings.labels = list(labels)
    for clause in _split(str(where).strip(" ,"), ",", cells):
        options = _split(clause, "|", cells)
        kept &= np.any([_meets(cells, option, findings) for option in options], axis=0)
    if not kept.any():
        findings.refuse(f"No row meets all of {quote(where)}. Commas mean and; bars mean or.")
    remaining = {"", *labels[kept]}
    findings.account.dropped += [label for label in labels if label not in remaining]
    findings.account.selection.append(where.strip())
    findings.note(f"The option where kept {kept.sum():,} of {cells.rows:,} rows.")
    return np.flatnonzero(kept).tolist()


def rows_by(cells: Cells, at: int, findings: Findings) -> dict[str, list[int]]:
    """The rows with each value of a column, in order of appearance."""
    spellings: dict[str, str] = {}
    groups = defaultdict(list)
    for row, text in enumerate(texts_of(cells.columns[at])):
        blank = numbers.is_not_reported(text) and text != "-"
        groups["" if blank else spellings.setdefault(plain(text), str(text))].append(row)
    name = quote(cells.names[at])
    if lines := [str(findings.line(row)) for row in groups.pop("", [])]:
        findings.note(
            f"Left out for having no value in {name}: {findings.unit} {', '.join(lines)}.",
            "omission",
        )
    if not 0 < len(groups) <= MAX_GROUPS:
        findings.refuse(
            f"Column {name} has {len(groups)} values, and by takes 1 to {MAX_GROUPS} groups. "
            "Name another column, or keep some of the values with the option where."
        )
    return dict(groups)


def taken(cells: Cells, rows: list[int], findings: Findings) -> Cells:
    """The cells of some rows, which keep their lines in the file."""
    findings.lines = [findings.line(row) for row in rows]
    columns = [
        [column[row] for row in rows] if isinstance(column, list) else column[rows]
        for column in cells.columns
    ]
    return replace(cells, columns=columns)


def column_named(name: str, cells: Cells, option: str, findings: Findings) -> int:
    """The position of the column that an option names."""
    found = positions_of(name, cells.typed) or positions_of(name, cells.names)
    if len(found) != 1:
        findings.refuse(
            f"The option {option} names {quote(name)}, which is not one of the columns. "
            f"Choose from {listing(filter(None, cells.typed))}."
        )
    return found[0]


def _split(text: str, mark: str, cells: Cells) -> list[str]:
    """A mark parts conditions only if another follows it, so that a value may hold a comma."""
    conditions: list[str] = []
    for part in text.split(mark):
        match = _CONDITION.fullmatch(part)
        starts = match and (mark == "," or positions_of(match[1], cells.typed + cells.names))
        if conditions and not (starts and _CONDITION.fullmatch(conditions[-1])):
            conditions[-1] += mark + part
        else:
            conditions.append(part)
    return conditions


def _meets(cells: Cells, condition: str, findings: Findings) -> np.ndarray:
    if not (match := _CONDITION.fullmatch(condition)):
        findings.refuse(
            f"The option where cannot be {quote(condition)}. "
            'Write it like "test=CT|MRI,year>=2010".'
        )
    name, sign, wanted = match.groups()
    at = column_named(name, cells, "where", findings)
    texts = texts_of(cells.columns[at])
    findings.account.selectors.add(cells.names[at])
    every_number = (text for column in cells.columns for text in texts_of(column))
    marks = numbers.decimal_marks(every_number) - {cells.separator}
    numeric = {row: text for row, text in enumerate(texts) if numbers.is_number(text)}
    values = np.full(len(texts), np.nan)
    values[list(numeric)] = numbers.parse_column(
        numeric, name, findings, marks=marks, separator=cells.separator
    )
    findings.raise_problems()
    holds = f"The column holds {listing(dict.fromkeys(texts))}."
    if sign in _ORDER:
        if np.isnan(limit := _number(wanted)) or not numeric:
            findings.refuse(f"In where, {quote(condition)} needs a number on each side. {holds}")
        if others := sorted(set(texts) - set(numeric.values())):
            findings.note(
                f"Rows with {listing(others)} in {quote(name)} do not meet {quote(condition)}, "
                "since these are not numbers.",
                "omission",
            )
        return _ORDER[sign](values, limit)
    keys, equal = np.array([plain(text) for text in texts]), np.zeros(len(texts), bool)
    for value in wanted.split("|"):
        same = (
            (keys == plain(value))
            | (keys == plain(value).strip("'\""))
            | (values == _number(value))
        )
        if not same.any():
            findings.refuse(f"In where, no row has {quote(value)} in {quote(name)}. {holds}")
        equal |= same
    return ~equal if sign == "!=" else equal


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan
