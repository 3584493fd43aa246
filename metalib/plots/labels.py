"""Study labels in figures."""

import re
from collections.abc import Iterable
from functools import cache
from unicodedata import combining, east_asian_width, normalize

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from metalib.engines.arrays import Array
from metalib.errors import InputError
from metalib.words import listed

_LONGEST = 28
_SIZE = 8


def width_of(label: str) -> float:
    """Roughly, in the widths of a digit."""
    return sum(map(_letter_width, label))


@cache
def _letter_width(letter: str) -> float:
    if east_asian_width(letter) in "WF":
        return 1.8
    if letter in "mwMW%@":
        return 1.5
    if letter in " .,:;'()/-Ifijlrt":
        return 0.55
    return 1.15 if letter.isupper() or (letter > "\u036f" and letter.isalpha()) else 1


def study_order(table: pd.DataFrame, by: str) -> list[str]:
    """The studies' labels in order of "label", "year" or any column, for a forest plot's `order`.

    Without a column of years, they are read from the labels. Studies without a value come last.

    >>> study_order(pd.DataFrame({"study": ["B 2011", "a 2019", "C 1999b"]}), "year")
    ['C 1999b', 'B 2011', 'a 2019']
    """
    studies = table.groupby(table.study.astype(str), sort=False).first()
    studies = studies.loc[sorted(studies.index, key=_alphabetical)]
    columns = {str(name).casefold(): studies[name] for name in studies}
    years = studies.index.to_series().str.extract(r".*(?<!\d)((?:19|20)\d\d)(?!\d)")[0]
    if years.notna().any():
        columns.setdefault("year", years)
    wanted = str(by).strip().casefold()
    if wanted in ("label", "study"):
        return list(studies.index)
    if wanted not in columns:
        choices = listed(["label", *(name for name in columns if name != "study")], 30)
        raise InputError(f"The studies cannot be put in order of {by!r}. Choose from: {choices}.")
    return list(columns[wanted].sort_values(kind="stable").index)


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


def label_points(axes: Axes, x: Array, y: Array, labels: Iterable[str]) -> None:
    """Put each label on the freest side of its point, or leave it out. Set the limits first."""
    axes.autoscale_view()
    to_points = 72 / axes.figure.dpi
    points = axes.transData.transform(np.column_stack([x, y])) * to_points
    frame = axes.bbox.get_points() * to_points
    taken = [(point, np.array([2.0, 2.0])) for point in points]
    for point, at, label in zip(
        points, zip(x, y, strict=True), map(shortened, labels), strict=True
    ):
        half = np.array([0.34 * _SIZE * width_of(label), 0.45 * _SIZE])
        for side in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1)):
            offset = np.array(side) * (half + 3.5)
            centre = point + offset
            inside = (frame[0] - 2 < centre - half).all() and (centre + half < frame[1] + 2).all()
            if inside and all((np.abs(centre - c) > half + h).any() for c, h in taken):
                taken.append((centre, half))
                place = {"ha": "center", "va": "center_baseline", "size": _SIZE, "in_layout": False}
                axes.annotate(label, at, tuple(offset), textcoords="offset points", **place)  # type: ignore[arg-type]
                break
