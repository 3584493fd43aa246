"""Study labels in figures."""

from collections.abc import Iterable
from unicodedata import east_asian_width

import numpy as np
from matplotlib.axes import Axes

from metalib.engines.arrays import Array

_LONGEST = 36
_SIZE = 8


def width_of(label: str) -> float:
    """In average characters; capitals and East Asian characters are wider."""
    return sum(
        2
        if east_asian_width(c) in "WF"
        else 1.25
        if c.isupper() or (c > "\u036f" and c.isalpha())
        else 1
        for c in label
    )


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
        half = np.array([0.32 * _SIZE * width_of(label), 0.45 * _SIZE])
        for side in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1)):
            offset = np.array(side) * (half + 3.5)
            centre = point + offset
            inside = (frame[0] - 2 < centre - half).all() and (centre + half < frame[1] + 2).all()
            if inside and all((np.abs(centre - c) > half + h).any() for c, h in taken):
                taken.append((centre, half))
                place = {"ha": "center", "va": "center_baseline", "size": _SIZE, "in_layout": False}
                axes.annotate(label, at, tuple(offset), textcoords="offset points", **place)  # type: ignore[arg-type]
                break
