"""Forest plots: one row per study, pooled rows beneath, in one or several panels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metalib.engines.arrays import Array
from metalib.formatting import RateUnit
from metalib.models.shared.result import Estimate, Result
from metalib.plots.labels import shortened, width_of
from metalib.plots.style import BLUE, INK, MUTED, ORANGE, RULE, WIDTH, plain_log_ticks, styled

# By subgroup: the labels of its studies, and its own fit or the reason why it has none.
Subgroups = Mapping[str, tuple[Sequence[str], Result | str]]
UNGROUPED: Subgroups = {}

# Beyond this, rows are sorted and drawn without their labels.
MAX_LABELLED = 200
_UNLABELLED_ROWS = 30
_TEXT_SIZE = 8.5
_CHARACTER, _ROW, _GAP = 0.075, 0.205, 0.11  # inches
_TOP = -1.7  # rows
_SHRUNKEN: dict = {"marker": "o", "ls": "", "mfc": "white", "mec": ORANGE, "mew": 1.2, "ms": 4}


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
    """Text columns on either side, by heading: the studies' rows and then any pooled rows."""
    limits: tuple[float, float] | None = None
    """An interval that passes them ends in an arrowhead."""
    reference: float | None = None
    null: float | None = None
    """The value that means no effect."""
    log: bool = False
    factor: float = 1
    """The axis's unit: every value above is multiplied by it."""


def subgroup_rows(subgroups: Subgroups, term: str, colour: str = BLUE) -> list[Pooled]:
    """Each subgroup's diamond. One that has no fit, or not this term, is left blank."""
    fitted = ({} if isinstance(fit, str) else fit.estimates for _, fit in subgroups.values())
    return [Pooled(terms.get(term, Estimate()), colour) for terms in fitted]


def cells(
    studies: Array, pooled: Iterable[Pooled], text: Callable[[float, float, float], str]
) -> list[str]:
    """A column of estimates with their limits. A prediction has limits only."""
    rows = [(np.nan if p.prediction else p.estimate.estimate, *p.estimate[2:]) for p in pooled]
    return [text(*row) for row in (*studies, *rows)]


def rate_limits(studies: Array, pooled: Iterable[Pooled], unit: RateUnit) -> tuple[float, float]:
    """An axis within 0 and 100% that holds every estimate, and the intervals if they fit.

    One small study of a rare event has an upper limit that would squeeze all else against 0.
    """
    lowers, uppers = np.array([row.estimate[2:] for row in pooled]).T
    lowest, highest = np.nanmin([*studies[:, 1], *lowers]), np.nanmax([*studies[:, 2], *uppers])
    if unit.factor > 100:
        highest = min(highest, 2 * np.nanmax([*studies[:, 0], *uppers]))
    margin = (highest - lowest) / 10
    return max(lowest - margin, 0), min(highest + margin, 1)


@styled
def forest(
    labels: Sequence[str],
    pooled_labels: Sequence[str],
    panels: Sequence[Panel],
    heading: str = "Study",
    order: Sequence[str] | None = None,
    subgroups: Subgroups = UNGROUPED,
) -> Figure:
    """Draw panels side by side against one column of study labels, in the `order` of labels.

    With `subgroups`, each panel's pooled rows start with one for each, as `subgroup_rows` gives.
    """
    count, labelled = len(labels), len(labels) <= MAX_LABELLED
    ranks = {label: at for at, label in enumerate(order or ())}
    key = [ranks.get(label, len(ranks)) for label in labels]
    sequence = np.argsort(key if labelled or ranks else panels[0].studies[:, 0], kind="stable")
    places, titles, end = _places(labels, sequence, subgroups, labelled)
    places = np.concatenate([places, end + 0.5 + np.arange(len(pooled_labels))])
    bottom = end + len(pooled_labels) + 0.3

    subtotals = ["Not pooled" if isinstance(f, str) else "Subgroup" for _, f in subgroups.values()]
    names = [*map(shortened, labels), *subtotals, *pooled_labels]
    columns: list[Panel | tuple[str, Sequence[str]]] = [
        (shortened(heading) if labelled else f"{count:,} studies, in order", names)
    ]
    for panel in panels:
        columns += [*panel.before.items(), panel, *panel.after.items()]
    shown = slice(0 if labelled else count, None)
    text_widths = [
        0 if isinstance(c, Panel) else _CHARACTER * max(map(width_of, [c[0], *c[1][shown]])) + _GAP
        for c in columns
    ]
    # Several panels get at least half of the width between them, even if the figure must grow.
    text_width = sum(text_widths)
    half = text_width + 4 * _GAP * len(panels) if len(panels) > 1 else 0
    plot_width = max(WIDTH - text_width, half, 1.4 * max(len(panels), 2))
    edges = np.cumsum([0, *(width or plot_width / len(panels) for width in text_widths)])
    has_legend = any(panel.shrunken is not None for panel in panels)
    margin, height = 0.85 if has_legend else 0.55, _ROW * (bottom - _TOP)
    figure = Figure(figsize=(edges[-1], margin + height))

    def level(place: float) -> float:
        return (margin + _ROW * (bottom - place)) / (margin + height)

    def write(x: float, place: float, text: str, **style: str) -> None:
        figure.text(x / edges[-1], level(place), text, va="center", size=_TEXT_SIZE, **style)  # type: ignore[arg-type]

    for column, left, right in zip(columns, edges, edges[1:], strict=False):
        if isinstance(column, Panel):
            across = (left + 1.5 * _GAP) / edges[-1], (right - left - 2 * _GAP) / edges[-1]
            axes = figure.add_axes((across[0], level(bottom), across[1], 1 - level(bottom)))
            axes.set(ylim=(bottom, _TOP), yticks=[])
            _draw(axes, column, places, labelled)
            continue
        x, align = (right, "right") if left else (0, "left")
        write(x, -1.1, column[0], ha=align, color=MUTED)
        for cell, place in zip(column[1][shown], places[shown], strict=False):
            write(x, place, cell, ha=align)
    for title, place in titles.items():
        write(0, place, shortened(title), weight="bold")
    for place in (-0.55, end - 0.25):
        figure.add_artist(Line2D([0, 1], [level(place)] * 2, color=RULE, linewidth=0.8))
    if has_legend:
        observed = Line2D([], [], color=INK, marker="s", linewidth=1, label="Observed")
        shrunken = Line2D([], [], label="Shrunken by the model", **_SHRUNKEN)
        figure.legend(handles=[observed, shrunken], loc="lower center", ncols=2, borderpad=0)
    return figure


def _places(
    labels: Sequence[str], sequence: Array, subgroups: Subgroups, labelled: bool
) -> tuple[Array, dict[str, float], float]:
    """The rows of the studies and then of the subgroups' diamonds; of their titles; and the end."""
    step = 1 if labelled else _UNLABELLED_ROWS / len(labels)
    group_of = {label: name for name, (members, _) in subgroups.items() for label in members}
    places, titles, row = np.zeros(len(labels) + len(subgroups)), {}, 0.0
    for at, name in enumerate([*subgroups, None]):
        members = [study for study in sequence if group_of.get(labels[study]) == name]
        if subgroups and (members or name is not None):
            titles["Other studies" if name is None else name] = row + 0.2
            row += 1.2
        places[members] = row + step * np.arange(len(members))
        row += step * len(members) + (1 - step) * bool(members)
        if name is not None:
            places[len(labels) + at] = row
            row += 1.2
    return places, titles, row


def _draw(axes: Axes, panel: Panel, places: Array, labelled: bool) -> None:
    count = len(panel.studies)
    estimate, lower, upper = panel.factor * panel.studies.T
    rows = places[:count]
    colour, line = (INK, 1) if labelled else (RULE, 0.4)
    axes.hlines(rows, lower, upper, color=colour, linewidth=line, rasterized=not labelled)
    weights = np.ones(count) if panel.weights is None else panel.weights
    areas = 6 + 30 * weights / np.nanmax(weights) if labelled else 1
    marks: dict = {"zorder": 3, "clip_on": False, "rasterized": not labelled}
    axes.scatter(estimate, rows, s=areas, c=INK, marker="s", linewidths=0, **marks)
    if panel.shrunken is not None:
        small: dict = {} if labelled else {"ms": 1, "mew": 0.5}
        axes.plot(panel.factor * panel.shrunken, rows, **_SHRUNKEN | marks | small)
    ends = [*zip(lower, upper, rows, strict=True)] if labelled else []
    for pooled, row in zip(panel.pooled, places[count:], strict=True):
        if pooled is None or np.isnan(pooled.estimate.lower):
            continue
        centre, _, low, high = pooled.estimate.times(panel.factor)
        ends.append((low, high, row))
        if pooled.prediction:
            axes.hlines(row, low, high, color=pooled.colour, linewidth=3.5, alpha=0.45)
        else:
            corners = ([low, centre, high, centre], [row, row - 0.33, row, row + 0.33])
            axes.fill(*corners, color=pooled.colour, linewidth=0)
    below_headings = 1 - 1.15 / (axes.get_ylim()[0] - _TOP)
    for value, dashes in ((panel.reference, ":"), (panel.null, "-")):
        if value is not None:
            x = panel.factor * value
            axes.axvline(x, 0, below_headings, color=MUTED, lw=0.7, ls=dashes, zorder=1)
    axes.set(xlabel=panel.axis_label, facecolor="none", xscale="log" if panel.log else "linear")
    axes.spines["left"].set_visible(False)
    if panel.limits:
        left, right = axes.set_xlim(panel.factor * panel.limits[0], panel.factor * panel.limits[1])
        cut = {"<": [(left, row) for low, _, row in ends if low < left]}
        cut[">"] = [(right, row) for _, high, row in ends if high > right]
        for head, tips in cut.items():
            axes.plot(*zip(*tips, strict=True), marker=head, ls="", ms=3.5, color=INK, **marks)
    if panel.log:
        plain_log_ticks(axes.xaxis)
    else:
        wide = axes.bbox.width > 1.6 * axes.figure.dpi
        axes.locator_params(axis="x", nbins=5 if wide else 4, steps=[1, 2, 2.5, 5, 10])
