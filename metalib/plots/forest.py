"""Forest plots: one row per study, pooled rows beneath, in one or several panels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from metalib.engines.arrays import Array
from metalib.formatting import RateUnit
from metalib.models.shared.result import Estimate, Result
from metalib.plots.forest_layout import GAP, Band, Column, Row, bands
from metalib.plots.sizes import TALLEST, page_width, text_width, wrapped
from metalib.plots.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    RULE,
    keep_ticks_apart,
    plain_log_ticks,
    styled,
)

# By subgroup: the labels of its studies, and its own fit or the reason why it has none.
Subgroups = Mapping[str, tuple[Sequence[str], Result | str]]
UNGROUPED: Subgroups = {}

# Beyond this, rows are sorted and drawn without their labels.
MAX_LABELLED = 200
_UNLABELLED_ROWS = 30
_MARGIN = 0.03  # inches
# A log axis ends here at the latest.
_LARGEST_RATIO = 1e6
_SHRUNKEN: dict = {"marker": "o", "ls": "", "mfc": "white", "mec": ORANGE, "mew": 1.2, "ms": 4}
_CELL: dict = {"va": "center", "linespacing": 1.1}
_HEADING: dict = {"va": "bottom", "color": MUTED}
_TITLE: dict = {"weight": "bold"}
_RIGHT: dict = {"ha": "right"}
_BELOW: dict = {"va": "top", "ha": "center"}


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
    sides: tuple[str, str] | None = None
    """What lies to the left of the null value and to its right, such as "Favours placebo"."""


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


def percent_cells(studies: Array, pooled: Iterable[Pooled]) -> list[str]:
    """A narrow column of whole percentages. No minus sign can be confused with their dash."""
    return [cell.replace(" to ", "–") for cell in cells(studies, pooled, RateUnit(decimals=0).cell)]


def rate_limits(studies: Array, pooled: Iterable[Pooled], unit: RateUnit) -> tuple[float, float]:
    """An axis within 0 and 100% that holds every estimate, and the intervals if they fit.

    One small study of a rare event has an upper limit that would squeeze all else against 0.
    """
    lowers, uppers = np.array([row.estimate[2:] for row in pooled]).T
    lowest, highest = np.nanmin([*studies[:, 1], *lowers]), np.nanmax([*studies[:, 2], *uppers])
    if unit.name != "%":
        highest = min(highest, 2 * np.nanmax([*studies[:, 0], *uppers]))
    margin = (highest - lowest) / 10
    return max(lowest - margin, 0), min(highest + margin, unit.highest)


def forest(
    labels: Sequence[str],
    pooled_labels: Sequence[str],
    panels: Sequence[Panel],
    heading: str = "Study",
    order: Sequence[str] | None = None,
    subgroups: Subgroups = UNGROUPED,
    footnote: str = "",
) -> Figure:
    """Draw panels side by side against one column of study labels, in the `order` of labels.

    With `subgroups`, each panel's pooled rows start with one for each, as `subgroup_rows` gives.
    A figure that is too tall for a page has `pages`: functions that each draw a part of it.
    """
    count, labelled = len(labels), len(labels) <= MAX_LABELLED
    ranks = {label: at for at, label in enumerate(order or ())}
    key = [ranks.get(label, len(ranks)) for label in labels]
    sequence = np.argsort(key if labelled or ranks else panels[0].studies[:, 0], kind="stable")
    rows = _rows(labels, sequence, subgroups, pooled_labels)

    def columns(texts: Mapping[str, Sequence[str]]) -> list[Column]:
        shown = {h: c if labelled else [""] * count + [*c[count:]] for h, c in texts.items()}
        return [Column(title, column) for title, column in shown.items() if any(column)]

    groups = []
    for at, panel in enumerate(panels):
        groups += [columns(panel.before), [Column(panel=at), *columns(panel.after)]]
    heading = heading if labelled else f"{count:,} studies, in order"
    width = page_width() - 2 * _MARGIN
    whole = bands(heading, rows, groups, width)
    draw = partial(_figure, [_with_limits(panel) for panel in panels], width)
    figure = draw(whole, footnote)
    if figure.get_figheight() > TALLEST:
        parts = [part for band in whole for part in band.pages(TALLEST - 1.2)]
        figure.pages = [  # type: ignore[attr-defined]
            partial(draw, [part], footnote if part is parts[-1] else "") for part in parts
        ]
    return figure


def _rows(
    labels: Sequence[str], sequence: Array, subgroups: Subgroups, pooled_labels: Sequence[str]
) -> list[Row]:
    count, labelled = len(labels), len(labels) <= MAX_LABELLED
    share = 1 if labelled else _UNLABELLED_ROWS / count
    group_of = {label: name for name, (members, _) in subgroups.items() for label in members}
    rows = []
    for at, name in enumerate([*subgroups, None]):
        members = [study for study in sequence if group_of.get(labels[study]) == name]
        if subgroups and (members or name is not None):
            rows.append(Row("Other studies" if name is None else name, above=0.3))
        rows += [Row(" ".join(labels[i].split()) if labelled else "", i, share) for i in members]
        if name is not None:
            failed = isinstance(subgroups[name][1], str)
            rows.append(Row("Not pooled" if failed else "Subgroup", count + at))
    return rows + [
        Row(label, count + len(subgroups) + at, above=0 if at else 0.5, ruled=not at)
        for at, label in enumerate(pooled_labels)
    ]


def _with_limits(panel: Panel) -> Panel:
    """Every page must have the same axis, and it must be finite whatever the intervals are."""
    limits = panel.limits
    to_axis, back = (np.log, np.exp) if panel.log else (np.asarray, np.asarray)
    if limits is None:
        pooled = [row.estimate[2:] for row in panel.pooled if row]
        null = [] if panel.null is None else [panel.null]
        with np.errstate(divide="ignore"):
            values = to_axis(np.concatenate([panel.studies.ravel(), np.ravel(pooled), null]))
        low, high = np.percentile(values[np.isfinite(values)].tolist() or [0], [0, 100])
        margin = (high - low) / 20 or 1
        limits = float(back(low - margin)), float(back(high + margin))
    left, right = np.clip(limits, 1 / _LARGEST_RATIO, _LARGEST_RATIO) if panel.log else limits
    return replace(panel, limits=(left, right))


@styled
def _figure(panels: Sequence[Panel], width: float, parts: Sequence[Band], footnote: str) -> Figure:
    """Bands beneath one another. All is placed in inches, downwards from the top left corner."""
    figure = Figure(figsize=(outer := width + 2 * _MARGIN, 1))
    texts: list[tuple[float, float, str, dict]] = []
    rules, plots, top = [], [], 0.0
    size, line = parts[0].size, parts[0].line
    for band in parts:
        texts.append((0, top + band.header - band.step / 5, band.heading, _HEADING))
        texts += [
            (column.right, top + band.header - band.step / 5, column.heading, _HEADING | _RIGHT)
            for column in band.columns
        ]
        bottoms = top + band.header + 0.1 * band.step + np.cumsum([*map(band.height_of, band.rows)])
        places = {}
        for row, bottom in zip(band.rows, bottoms, strict=True):
            height = band.height_of(row._replace(above=0))
            middle = bottom - height / 2
            rules += [bottom - height - band.step / 4] if row.ruled else []
            texts.append((0, middle, row.name, _TITLE if row.at is None else {}))
            if row.at is not None:
                places[row.at] = middle
                filled = (column for column in band.columns if row.at < len(column.cells))
                texts += [(each.right, middle, each.cells[row.at], _RIGHT) for each in filled]
        rules.append(top + band.header)
        axis = end = top + band.height
        drawn = [column for column in band.columns if column.panel is not None]
        for column in drawn:
            panel = panels[column.panel or 0]
            left, right = column.left + 1.5 * GAP, column.right - GAP / 2
            plots.append((panel, places, (left, right), (top + band.header, axis), band.step))
            # A plot's labels may reach under the text beside it, but not under another plot.
            reach = GAP if len(drawn) > 1 else min(left, width - right)
            label = wrapped(panel.axis_label, right - left + 2 * reach, size)
            below = axis + 0.1 + line
            texts.append(((left + right) / 2, below, label, _BELOW))
            below += line * (1.15 + label.count("\n"))
            for x, text, align in _sides(panel, (left, right), width, size):
                texts.append((x, below, text, _BELOW | {"ha": align}))
                end = max(end, below + line * (1 + text.count("\n")))
            end = max(end, below)
        top = end + 0.6 * line
    if footnote := wrapped(footnote, width, size):
        texts.append((0, top, footnote, _BELOW | {"ha": "left", "linespacing": 1.3}))
        top += 1.2 * line * (1 + footnote.count("\n"))
    if any(panel.shrunken is not None for panel, *_ in plots):
        observed = Line2D([], [], color=INK, marker="s", linewidth=1, label="Observed")
        shrunken = Line2D([], [], label="Shrunken by the model", **_SHRUNKEN)
        key: dict = {"loc": "lower center", "ncols": 2, "borderpad": 0, "borderaxespad": 0.2}
        figure.legend(handles=[observed, shrunken], fontsize=size, **key)
        top += 1.5 * line

    figure.set_figheight(top)
    for x, y, text, style in texts:
        if text:
            # Centred by their boxes, words with and without descenders would not line up.
            cell = _CELL if "\n" in text else _CELL | {"va": "center_baseline"}
            figure.text((_MARGIN + x) / outer, 1 - y / top, text, size=size, **cell | style)
    for y in rules:
        figure.add_artist(Line2D([0, 1], [1 - y / top] * 2, color=RULE, linewidth=0.8))
    for panel, places, (left, right), (upper, lower), step in plots:
        across = (_MARGIN + left) / outer, (right - left) / outer
        box = across[0], 1 - lower / top, across[1], (lower - upper) / top
        axes = figure.add_axes(box, ylim=(lower, upper), yticks=[], facecolor="none")
        axes.tick_params(labelsize=size)
        _draw(axes, panel, places, step)
    return figure


def _sides(
    panel: Panel, span: tuple[float, float], width: float, size: float
) -> list[tuple[float, str, str]]:
    """The place, text and alignment of the words on either side of the null value."""
    if not panel.sides or panel.null is None or panel.limits is None:
        return []
    low, null, high = (np.log if panel.log else np.asarray)(
        [panel.limits[0], panel.null, panel.limits[1]]
    )
    x = float(np.interp(null, [low, high], span))
    # Wrapped no further than the longest word needs, even if the null value is at the edge.
    x = min(x, width - GAP - min(text_width(panel.sides[1], size), 0.9))
    room = 1.9
    left = wrapped(f"← {panel.sides[0]}", min(x - GAP, room), size)
    right = wrapped(f"{panel.sides[1]}\N{NO-BREAK SPACE}→", min(width - x - GAP, room), size)
    return [(x - GAP / 2, left, "right"), (x + GAP / 2, right, "left")]


def _draw(axes: Axes, panel: Panel, places: Mapping[int, float], step: float) -> None:
    """The marks of those rows that have a place. `step` is the height of a row."""
    count = len(panel.studies)
    labelled, shown = count <= MAX_LABELLED, [at for at in places if at < count]
    left, right = panel.factor * np.array(panel.limits)
    axes.set(xscale="log" if panel.log else "linear", xlim=(left, right))
    estimate, lower, upper = panel.factor * panel.studies[shown].T
    rows = np.array([places[at] for at in shown])
    colour, line = (INK, 1) if labelled else (RULE, 0.4)
    spans = np.clip([lower, upper], left, right)
    axes.hlines(rows, *spans, color=colour, linewidth=line, rasterized=not labelled)
    weights = np.ones(count) if panel.weights is None else np.nan_to_num(panel.weights)
    areas = 6 + 30 * weights[shown] / (weights.max() or 1) if labelled else 1
    marks: dict = {"zorder": 3, "clip_on": False, "rasterized": not labelled}
    inside = np.where((left <= estimate) & (estimate <= right), estimate, np.nan)
    axes.scatter(inside, rows, s=areas, c=INK, marker="s", linewidths=0, **marks)
    if panel.shrunken is not None:
        small: dict = {} if labelled else {"ms": 1, "mew": 0.5}
        axes.plot(panel.factor * panel.shrunken[shown], rows, **_SHRUNKEN | marks | small)
    ends = [*zip(lower, upper, rows, strict=True)] if labelled else []
    for at, pooled in enumerate(panel.pooled, count):
        if pooled is None or at not in places or np.isnan(pooled.estimate.lower):
            continue
        row, scaled = places[at], pooled.estimate.times(panel.factor)
        ends.append((scaled.lower, scaled.upper, row))
        centre, _, low, high = np.clip(scaled, left, right)
        if pooled.prediction:
            axes.hlines(row, low, high, color=pooled.colour, linewidth=3.5, alpha=0.45)
        else:
            corners = [low, centre, high, centre], row + step / 3 * np.array([0, -1, 0, 1])
            axes.fill(*corners, color=pooled.colour, linewidth=0)
    for value, dashes in ((panel.reference, ":"), (panel.null, "-")):
        if value is not None and left <= panel.factor * value <= right:
            axes.axvline(panel.factor * value, color=MUTED, lw=0.7, ls=dashes, zorder=1)
    cut = {"<": [(left, row) for low, _, row in ends if low < left]}
    cut[">"] = [(right, row) for _, high, row in ends if high > right]
    for head, tips in cut.items():
        axes.plot(*zip(*tips, strict=True), marker=head, ls="", ms=3.5, color=INK, **marks)
    axes.spines["left"].set_visible(False)
    if panel.log:
        plain_log_ticks(axes.xaxis)
    else:
        wide = axes.bbox.width > 1.6 * axes.figure.dpi
        axes.locator_params(axis="x", nbins=5 if wide else 4, steps=[1, 2, 2.5, 5, 10])
        axes.xaxis.set_major_formatter(lambda x, _: f"{x:z,.10g}".replace("-", "−"))
        keep_ticks_apart(axes.xaxis)
