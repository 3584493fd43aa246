"""Study labels in figures."""

import re
from collections.abc import Iterable
from itertools import product
from unicodedata import combining, normalize

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from metalib.base.errors import InputError
from metalib.base.words import listed
from metalib.engines.arrays import Array
from metalib.plots.sizes import text_width, wrap_titles
from metalib.plots.style import INK

_YEAR_COLUMN = re.compile(r"(?i)(pub(lication)?\W?_?)?(year|yr)(\W?_?of\W?_?publication)?")
_LONGEST = 28
_SIZE = 8
# How far from its point a label may stand, in points, and on which sides, the best first.
_GAPS = (3.5, 12, 20, 30, 42)
_SIDES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1), (-1, -1), (1, 1)])
_SIDES = np.vstack([_SIDES, _SIDES[4:] * (0.4, 1)])


def width_of(label: str) -> float:
    """In the widths of a digit."""
    return text_width(label, 1) / text_width("0", 1)


def study_order(table: pd.DataFrame, by: str) -> list[str]:
    """The studies' labels in order of "label", "year" or any column, for a forest plot's `order`.

    Without a column of years, they are read from the labels. Studies without a value come last.

    >>> study_order(pd.DataFrame({"study": ["B 2011", "a 2019", "C 1999b"]}), "year")
    ['C 1999b', 'B 2011', 'a 2019']
    """
    studies = table.groupby(table.study.astype(str), sort=False).first()
    studies = studies.loc[sorted(studies.index, key=_alphabetical)]
    columns = {str(name).casefold(): studies[name] for name in studies}
    if (years := years_of(table)).notna().any():
        columns.setdefault("year", years.reindex(studies.index))
    wanted = str(by).strip().casefold()
    if wanted in ("label", "study"):
        return list(studies.index)
    if wanted not in columns:
        choices = listed(["label", *(name for name in columns if name != "study")], 30)
        raise InputError(f"The studies cannot be put in order of {by!r}. Choose from: {choices}.")
    return list(columns[wanted].sort_values(kind="stable").index)


def years_of(table: pd.DataFrame) -> pd.Series:
    """By label, each study's year of publication: from a column of that name, or from its label.

    >>> years_of(pd.DataFrame({"study": ["B 2011a", "C"]})).tolist()
    [2011.0, nan]
    """
    studies = table.groupby(table.study.astype(str), sort=False).first()
    for name in [*filter(_YEAR_COLUMN.fullmatch, map(str, studies)), "study"]:
        text = studies.index.to_series() if name == "study" else studies[name].astype(str)
        years = text.str.extract(r".*(?<![\d.])((?:19|20)\d\d)(?!\d)")[0].astype(float)
        if years.notna().any():
            break
    return years


def _alphabetical(label: str) -> list[str | int]:
    """Whatever the case and accents, and with "Trial 9" before "Trial 10"."""
    plain = "".join(c for c in normalize("NFKD", label.casefold()) if not combining(c))
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", plain))]


def shortened(label: str) -> str:
    """Long labels lose their middle, since the year at the end is what tells studies apart."""
    label = " ".join(label.split())
    if width_of(label) <= _LONGEST:
        return label
    kept = int(len(label) * _LONGEST / width_of(label)) - 1
    return f"{label[: kept - kept // 3].rstrip()}…{label[-(kept // 3) :].lstrip()}"


def label_points(
    axes: Axes, x: Array, y: Array, labels: Iterable[str], lines: Array | None = None
) -> None:
    """Label each point where there is room, earlier points first. Finish the figure before this.

    A label that could be taken for another point's is moved out, and joined to its own by a line.
    There may be fewer labels than points; the last points are then only kept clear. So are
    `lines` (n, 2, 2), each given by its two ends.
    """
    axes.autoscale_view()
    # Labels are placed by distances on the page, which the layout and the aspect ratio change.
    figure = axes.figure.canvas.figure
    wrap_titles(figure)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    axes.apply_aspect()
    to_points, places = 72 / axes.figure.dpi, np.column_stack([x, y])
    points = axes.transData.transform(places) * to_points
    frame = axes.bbox.get_points() * to_points
    centres, halves = points, np.full(points.shape, 2.0)
    ends = np.empty((0, 2, 2)) if lines is None else lines
    drawn = axes.transData.transform(np.linspace(ends[:, 0], ends[:, 1], 80).reshape(-1, 2))
    drawn = drawn * to_points
    for at, label in enumerate(labels):
        text, point, others = shortened(label), points[at], np.delete(points, at, 0)
        half = np.array([72 * text_width(text, _SIZE) / 2, 0.45 * _SIZE])
        for gap, side in product(_GAPS, _SIDES):
            centre = point + side * half + gap * side / np.hypot(*side)
            inside = (frame[0] - 2 < centre - half).all() and (centre + half < frame[1] + 2).all()
            if not inside or (np.abs(centre - centres) <= half + halves).all(1).any():
                continue
            if (np.abs(drawn - centre) < half).all(1).any():
                continue
            distances = np.hypot(*np.maximum(np.abs(others - centre) - half, 0).T)
            beside = gap == _GAPS[0]
            if beside and (distances < 2.5 * gap).any():
                continue
            line = np.linspace(point, centre - side * half, 16)[5:]
            crossed = (np.abs(line[:, None] - centres) <= halves).all(2).any()
            # A vertical leader would be mistaken for a residual.
            if not beside and (crossed or side[0] == 0):
                continue
            _annotate(axes, text, places[at], centre - point, None if beside else side)
            centres = np.vstack([centres, centre, line])
            halves = np.vstack([halves, half, np.full(line.shape, 1.5)])
            break


def _annotate(axes: Axes, text: str, place: Array, offset: Array, side: Array | None) -> None:
    """With a `side`, a line runs from the point to the label's nearest edge."""
    line = None
    if side is not None:
        line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2, "patchA": None}
        line |= {"relpos": tuple((1 - side) / 2), "color": INK}
    axes.annotate(
        text,
        tuple(place),
        tuple(offset),
        textcoords="offset points",
        arrowprops=line,
        ha="center",
        va="center_baseline",
        size=_SIZE,
        in_layout=False,
    )
