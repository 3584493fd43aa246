"""A DataFrame of formatted strings as an HTML table in which every cell is plain text."""

import re
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import Any

import pandas as pd

# A number, an interval or a count such as "12/40", possibly with a footnote mark.
_NUMERIC = re.compile(r"(?=.*[\d∞])(?:[\d\s.,;:/%()\[\]<>≤≥=≈~±+\-−–×∞*†‡]|to|of|inf|(?<=\d)e)+")
_BLANKS = {"", "-", "–", "—", "NA", "NR", "n/a"}
_LONGEST_UNBROKEN_TEXT = 24


def table_html(frame: pd.DataFrame) -> str:
    """Set a table with spanning headers, group headings and right-aligned numbers.

    >>> '<td class="number">0.25</td>' in table_html(pd.DataFrame({"Rate": ["0.25"]}))
    True
    """
    index = frame.index
    hidden = isinstance(index, pd.RangeIndex) and index.name is None
    labels = [() if hidden else _levels(label, index.nlevels) for label in index]
    grouped = index.nlevels > 1
    stub_names = [] if hidden else [_text(name) for name in index.names[grouped:]]
    cells = [[_text(cell) for cell in row] for row in frame.to_numpy(dtype=object)]
    styles = [_style([row[column] for row in cells]) for column in range(frame.shape[1])]
    stub_styles = [
        _text_style([label[level] for label in labels]) for level in range(-len(stub_names), 0)
    ]

    lines = ["<table>", "<thead>", *_header(frame.columns, stub_names, styles), "</thead>"]
    rows = zip(labels, cells, strict=True)
    for group, members in groupby(rows, key=lambda row: row[0][0] if grouped else ""):
        lines.append('<tbody class="grouped">' if group else "<tbody>")
        if group:
            span = len(stub_names) + len(styles)
            lines.append(f'<tr><th scope="rowgroup" colspan="{span}">{escape(group)}</th></tr>')
        for label, row in members:
            stub = _cells("th", label[grouped:], stub_styles, ' scope="row"')
            lines.append(f"<tr>{stub}{_cells('td', row, styles)}</tr>")
        lines.append("</tbody>")
    return "\n".join([*lines, "</table>"])


def table_grid(frame: pd.DataFrame) -> dict[str, Any]:
    """The same table as rows of text, and how many of its columns are labels.

    >>> table_grid(pd.DataFrame({"Rate": ["0.25"]}, index=["A"]))
    {'header': [['', 'Rate']], 'rows': [['A', '0.25']], 'labels': 1}
    """
    index, depth = frame.index, frame.columns.nlevels
    count = 0 if isinstance(index, pd.RangeIndex) and index.name is None else index.nlevels
    stubs = [("",) * (depth - 1) + (_text(name),) for name in index.names[:count]]
    paths = [*stubs, *(_levels(label, depth) for label in frame.columns)]
    rows = [
        [*_levels(label, index.nlevels)[:count], *map(_text, row)]
        for label, row in zip(index, frame.to_numpy(dtype=object), strict=True)
    ]
    return {
        "header": [list(row) for row in zip(*paths, strict=True)],
        "rows": rows,
        "labels": count,
    }


def _header(columns: pd.Index, stub_names: list[str], styles: list[str]) -> Iterator[str]:
    # A heading with nothing under it, such as ("Studies", ""), belongs on the bottom row.
    paths = [sorted(_levels(label, columns.nlevels), key=bool) for label in columns]
    for depth in range(1, columns.nlevels):
        row = "<td></td>" * len(stub_names)
        for parents, members in groupby(path[:depth] for path in paths):
            span, title = len(list(members)), escape(parents[-1])
            if title:
                row += f'<th scope="colgroup" colspan="{span}"><span>{title}</span></th>'
            else:
                row += "<td></td>" * span
        yield f"<tr>{row}</tr>"
    titles = stub_names + [path[-1] for path in paths]
    all_styles = ["label"] * len(stub_names) + styles
    yield "<tr>" + _cells("th", titles, all_styles, ' scope="col"') + "</tr>"


def _cells(tag: str, texts: Sequence[str], styles: Sequence[str], attributes: str = "") -> str:
    return "".join(
        f'<{tag} class="{style}"{attributes}>{escape(text)}</{tag}>'
        for text, style in zip(texts, styles, strict=True)
    )


def _style(column: list[str]) -> str:
    filled = [cell for cell in column if cell.strip() not in _BLANKS]
    numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in filled)
    return "number" if 2 * numeric >= len(filled) else _text_style(column)


def _text_style(column: list[str]) -> str:
    return "words" if any(len(cell) > _LONGEST_UNBROKEN_TEXT for cell in column) else "label"


def _levels(label: object, count: int) -> tuple[str, ...]:
    parts = label if count > 1 and isinstance(label, tuple) else (label,)
    return tuple(_text(part) for part in parts)


def _text(value: object) -> str:
    return "" if pd.isna(value) is True else str(value)
