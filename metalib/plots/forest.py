"""Forest plots: one row per study, pooled rows beneath, in one or several panels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metalib.engines.arrays import Array
from metalib.models.shared.result import Estimate
from metalib.plots.labels import shortened, width_of
from metalib.plots.style import BLUE, INK, MUTED, ORANGE, RULE, WIDTH, reference_line, styled

# Beyond this, rows are sorted and drawn without their labels.
MAX_LABELLED = 200
_CHARACTER = 0.066  # inches, at the text size below
_TEXT_SIZE = 8.5


class Pooled(NamedTuple):
    """A diamond, or for a prediction interval a bar."""

    estimate: Estimate
    colour: str = BLUE
    prediction: bool = False


@dataclass(frozen=True)
class Panel:
    """One quantity: `studies` is (k, 3) estimates and limits, NaN where not reported."""

    axis_label: str
    studies: Array
    pooled: Sequence[Pooled | None] = ()
    weights: Array | None = None
    shrunken: Array | None = None
    before: Mapping[str, Sequence[str]] = field(default_factory=dict)
    after: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Text columns on either side, by heading: the studies' rows and then the pooled rows."""
    limits: tuple[float, float] | None = None
    reference: float | None = None


@styled
def forest(
    labels: Sequence[str],
    pooled_labels: Sequence[str],
    panels: Sequence[Panel],
    heading: str = "Study",
) -> Figure:
    """Draw panels side by side against one column of study labels."""
    count = len(labels)
    labelled = count <= MAX_LABELLED
    span = count if labelled else 30
    rank = np.argsort(np.argsort(panels[0].studies[:, 0], kind="stable"))
    places = np.arange(count, dtype=float) if labelled else rank * (span - 1) / count
    places = np.concatenate([places, span + 0.5 + np.arange(len(pooled_labels))])
    bottom = span + len(pooled_labels) + 0.3
    shown = slice(0 if labelled else count, None)

    names = [*map(shortened, labels), *pooled_labels]
    columns: list[Panel | tuple[str, Sequence[str]]] = [
        (shortened(heading) if labelled else f"{count:,} studies, in order", names)
    ]
    for panel in panels:
        columns += [*panel.before.items(), panel, *panel.after.items()]
    text_widths = [
        0 if isinstance(c, Panel) else _CHARACTER * max(map(width_of, [c[0], *c[1][shown]])) + 0.13
        for c in columns
    ]
    plot_width = max((WIDTH - sum(text_widths)) / len(panels), 1.4)
    widths = [width or plot_width for width in text_widths]
    margin = 0.85 if any(panel.shrunken is not None for panel in panels) else 0.55
    height = 0.205 * (bottom + 1.7) + margin
    figure = Figure(figsize=(sum(widths), height))
    edges = np.cumsum([0, *widths]) / sum(widths)
    for position, column in enumerate(columns):
        inset = 0.14 / sum(widths) * isinstance(column, Panel)
        left, width = edges[position] + inset, edges[position + 1] - edges[position] - 2 * inset
        axes = figure.add_axes((left, margin / height, width, 1 - margin / height))
        axes.set(ylim=(bottom, -1.7), yticks=[])
        if isinstance(column, Panel):
            _draw(axes, column, places, labelled)
        else:
            _write(axes, column[0], column[1][shown], places[shown], is_first=position == 0)
    for place in (-0.55, span - 0.25):
        level = (margin + (height - margin) * (bottom - place) / (bottom + 1.7)) / height
        figure.add_artist(Line2D([0, 1], [level, level], color=RULE, linewidth=0.8))
    if any(panel.shrunken is not None for panel in panels):
        observed = Line2D([], [], color=INK, marker="s", linewidth=1, label="Observed")
        shrunken = Line2D([], [], label="Shrunken by the model", **_SHRUNKEN)
        figure.legend(handles=[observed, shrunken], loc="lower center", ncols=2, borderpad=0)
    return figure


_SHRUNKEN: dict = {
    "marker": "o",
    "linestyle": "",
    "mfc": "white",
    "mec": ORANGE,
    "mew": 1.2,
    "ms": 4,
}


def _draw(axes: Axes, panel: Panel, places: Array, labelled: bool) -> None:
    count = len(panel.studies)
    estimate, lower, upper = panel.studies.T
    rows = places[:count]
    colour, line = (INK, 1) if labelled else (RULE, 0.4)
    axes.hlines(rows, lower, upper, color=colour, linewidth=line, rasterized=not labelled)
    weights = np.ones(count) if panel.weights is None else panel.weights
    areas = 6 + 30 * weights / np.nanmax(weights) if labelled else 1
    marks: dict = {"zorder": 3, "clip_on": False, "rasterized": not labelled}
    axes.scatter(estimate, rows, s=areas, c=INK, marker="s", linewidths=0, **marks)
    if panel.shrunken is not None:
        small: dict = {} if labelled else {"ms": 1, "mew": 0.5}
        axes.plot(panel.shrunken, rows, **_SHRUNKEN | marks | small)
    for pooled, row in zip(panel.pooled, places[count:], strict=True):
        if pooled is None:
            continue
        centre, _, low, high = pooled.estimate
        if pooled.prediction:
            axes.hlines(row, low, high, color=pooled.colour, linewidth=3.5, alpha=0.45)
        else:
            corners = ([low, centre, high, centre], [row, row - 0.33, row, row + 0.33])
            axes.fill(*corners, color=pooled.colour, linewidth=0)
    if panel.reference is not None:
        reference_line(axes, x=panel.reference)
        axes.lines[-1].set_ydata([0, 1 - 1.15 / (axes.get_ylim()[0] + 1.7)])
    axes.set(xlabel=panel.axis_label, xlim=panel.limits, facecolor="none")
    axes.locator_params(
        axis="x",
        nbins=5 if axes.bbox.width > 1.6 * axes.figure.dpi else 4,
        steps=[1, 2, 2.5, 5, 10],
    )
    axes.spines["left"].set_visible(False)


def _write(axes: Axes, heading: str, cells: Sequence[str], places: Array, is_first: bool) -> None:
    axes.set_axis_off()
    left, align = (0.0, "left") if is_first else (0.96, "right")
    axes.text(left, -1.1, heading, ha=align, va="center", size=_TEXT_SIZE, color=MUTED)
    for cell, place in zip(cells, places, strict=True):
        axes.text(left, place, cell, ha=align, va="center", size=_TEXT_SIZE)


def rate_limits(
    studies: Array, pooled: Sequence[Pooled | None], factor: float
) -> tuple[float, float]:
    """An axis that holds every interval and does not pass 0 or 100%."""
    values = np.concatenate([studies.ravel(), *(row.estimate[2:] for row in pooled if row)])
    lowest, highest = np.nanmin(values), np.nanmax(values)
    margin = (highest - lowest) / 10
    return max(lowest - margin, 0) * factor, min(highest + margin, 1) * factor
