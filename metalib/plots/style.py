"""One look for every figure."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from itertools import cycle
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from metalib.engines.arrays import Array
from metalib.plots.sizes import (
    FONT,
    TALLEST,
    SpacedTicks,
    is_narrow,
    page_width,
    text_width,
    wrap_titles,
    wrapped,
)
from metalib.plots.sizes import WIDTH as WIDTH

INK, MUTED, RULE = "#1f2429", "#66707a", "#d5d9dd"
# The first five of seaborn's "colorblind" palette; importing seaborn takes most of a second.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0173b2", "#de8f05", "#029e73", "#d55e00", "#cc78bc"

# The two models keep their colour and line in every report.
MODEL_STYLE: dict[str, dict[str, Any]] = {
    "binomial": {"color": BLUE, "linestyle": "-"},
    "normal": {"color": RED, "linestyle": (0, (4, 1.6))},
}
_OTHER_STYLES: tuple[dict[str, Any], ...] = (
    {"color": GREEN, "linestyle": "-"},
    {"color": ORANGE, "linestyle": "-."},
    {"color": PURPLE, "linestyle": ":"},
)

# These fill in the scripts that matplotlib's own font lacks.
_OTHER_SCRIPTS = re.compile(
    r"Noto Sans (CJK ..|Devanagari|Thai|Bengali|Tamil)|Microsoft YaHei|Malgun Gothic|Yu Gothic"
    r"|Nirmala UI|Leelawadee UI|PingFang SC|Hiragino Sans|Arial Unicode MS|WenQuanYi .*Hei"
)
_FALLBACK_FONTS = sorted(filter(_OTHER_SCRIPTS.fullmatch, fontManager.get_font_names()))

_SETTINGS: dict[Any, Any] = {
    **dict.fromkeys(["figure.facecolor", "axes.facecolor", "patch.edgecolor"], "white"),
    **dict.fromkeys(["xtick.direction", "ytick.direction"], "out"),
    **dict.fromkeys(["xtick.bottom", "ytick.left", "axes.axisbelow"], True),
    **dict.fromkeys(["xtick.top", "ytick.right", "axes.grid"], False),
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"], INK),
    **dict.fromkeys(["axes.edgecolor", "xtick.color", "ytick.color"], MUTED),
    **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.7),
    **dict.fromkeys(["xtick.major.size", "ytick.major.size"], 3),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize"], 8.5),
    **dict.fromkeys(["font.size", "axes.labelsize", "legend.fontsize", "figure.labelsize"], 9),
    "font.family": [FONT],
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "legend.frameon": False,
    "lines.solid_capstyle": "round",
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "patch.force_edgecolor": False,
    "text.parse_math": False,  # a label such as "$5 to $10" stays text
}
_ONE_COLUMN_SETTINGS: dict[Any, Any] = {
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], 7.5),
    **dict.fromkeys(["font.size", "axes.labelsize", "figure.labelsize"], 8),
    "axes.titlesize": 8.5,
}

_Arguments = ParamSpec("_Arguments")


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Draw in the house style, leaving the user's own matplotlib settings alone."""

    @wraps(draw)
    def drawn(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with mpl.rc_context(_SETTINGS | (_ONE_COLUMN_SETTINGS if is_narrow() else {})):
            figure = draw(*args, **kwargs)
            _add_fallback_fonts(figure)
            wrap_titles(figure)
        return figure

    return drawn


def use_style() -> None:
    """Give the figures that a notebook draws with seaborn or matplotlib the same look.

    >>> with mpl.rc_context():
    ...     use_style()
    ...     mpl.rcParams["legend.frameon"]
    False
    """
    from matplotlib import pyplot
    from matplotlib_inline.backend_inline import set_matplotlib_formats

    # The notebook's backend brings settings of its own when it starts.
    pyplot.close(pyplot.figure())
    set_matplotlib_formats("retina")
    mpl.rcParams.update(_SETTINGS)
    mpl.rcParams["figure.figsize"] = (5.6, 3.2)
    mpl.rcParams["axes.prop_cycle"] = cycler(color=[BLUE, RED, GREEN, ORANGE, PURPLE, MUTED])


def _add_fallback_fonts(figure: Figure) -> None:
    """Only if a letter needs them: matplotlib looks up every font each time it measures a text."""
    texts, font = figure.findobj(Text), get_font(fontManager.findfont(FONT))
    letters = set("".join(text.get_text() for text in texts)) - {"\n"}
    if not all(font.get_char_index(ord(letter)) for letter in letters):
        for text in texts:
            text.set_fontfamily([FONT, *_FALLBACK_FONTS, "sans-serif"])


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Array]:
    """A page-wide figure and its (rows, columns) axes. In one column, a row of them is stacked."""
    if stacked := is_narrow() and rows == 1 and columns > 1:
        rows, columns, height = columns, 1, min(0.8 * columns * height, TALLEST)
    figure = Figure(figsize=(page_width(), height), layout="constrained")
    grid = np.asarray(figure.subplots(rows, columns, squeeze=False, **options))
    return figure, grid.T if stacked else grid


def panel_grid(count: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `count` axes, at most three to a row."""
    rows = -(-count // (1 + (count > 4) if is_narrow() else 3))
    figure, grid = panels(rows, -(-count // rows), min(rows * row_height, TALLEST))
    for unused in grid.flat[count:]:
        unused.set_axis_off()
    return figure, list(grid.flat[:count])


def legend_below(figure: Figure, axes: Axes | None = None, columns: int = 4) -> None:
    """One legend for the whole figure, in as many of the `columns` as fit.

    It has the labels of `axes`, or of them all.
    """
    entries = [each.get_legend_handles_labels() for each in ([axes] if axes else figure.axes)]
    size = mpl.rcParams["legend.fontsize"]
    key, room = 4.8 * size / 72, page_width() - 0.1
    handles = [handle for own, _ in entries for handle in own]
    labels = [wrapped(label, room - key, size) for _, own in entries for label in own]
    widths = [key + text_width(label, size) for label in labels]
    columns = min(columns, len(labels))
    while columns > 1 and sum(map(max, np.array_split(widths, columns))) - key / 3 > room:
        columns -= 1
    figure.legend(handles, labels, loc="outside lower center", ncols=max(columns, 1))
    if is_narrow():
        lines = sum(1 + label.count("\n") for label in labels) / max(columns, 1)
        figure.set_figheight(figure.get_figheight() + max(lines - 2, 0) * 1.6 * size / 72)


def legend_beside(figure: Figure, axes: Axes) -> None:
    """The legend of a square plot: on its right if there is room, and otherwise below it."""
    handles, labels = axes.get_legend_handles_labels()
    labels_beside = [wrapped(label, 0.3 * page_width(), 8.5) for label in labels]
    if is_narrow() or sum(1 + label.count("\n") for label in labels_beside) > 18:
        figure.set_figheight(min(page_width(), figure.get_figheight() + 0.08 * len(labels)) + 0.3)
        legend_below(figure, axes)
    else:
        # The layout misplaces a square that its width limits, so its height has to.
        beside = max(text_width(label, 8.5) for label in labels_beside) + 0.85
        figure.set_figheight(min(figure.get_figheight(), page_width() - beside))
        axes.set_anchor("W")
        figure.legend(handles, labels_beside, loc="outside right center", fontsize=8.5)


def name_rows(axes: Axes, names: Iterable[str]) -> None:
    """Whole names for the rows 0, 1, … of a vertical axis. The figure grows to hold their lines."""
    size, figure = mpl.rcParams["ytick.labelsize"], axes.figure
    labels = [wrapped(name, 0.38 * page_width(), size) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    assert isinstance(figure, Figure)
    lines = max(1 + label.count("\n") for label in labels)
    stacked = len(figure.axes) if is_narrow() else 1
    needed = stacked * (1.4 + len(labels) * (0.4 + 1.25 * lines) * size / 72)
    figure.set_figheight(max(figure.get_figheight(), needed))


def reference_line(axes: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """A dotted line at each value that is given."""
    if x is not None:
        axes.axvline(x, color=MUTED, linewidth=0.7, linestyle=":", zorder=1)
    if y is not None:
        axes.axhline(y, color=MUTED, linewidth=0.7, linestyle=":", zorder=1)


def bare_rows(axes: Axes) -> None:
    """A vertical axis that only names rows needs no line and no ticks."""
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def unit_circle(points: int = 200) -> Array:
    """The (2, points) coordinates that a matrix turns into an ellipse."""
    angles = np.linspace(0, 2 * np.pi, points)
    return np.array([np.cos(angles), np.sin(angles)])


def roc_axes(axes: Axes, title: str = "") -> None:
    """The square ROC plane, in percent, with its diagonal."""
    axes.plot([0, 100], [0, 100], color=RULE, linewidth=0.8, zorder=0)
    axes.set(xlim=(0, 100), ylim=(0, 100), aspect="equal", title=title)
    axes.set(xlabel="100 − specificity (%)", ylabel="Sensitivity (%)")
    axes.spines[:].set_visible(True)


def square_root_axis(axes: Axes) -> None:
    """Spread out the small values of a variance on the horizontal axis."""
    largest = axes.get_xlim()[1]
    axes.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
    ticks = [float(f"{largest * share**2:.1g}") for share in (0, 0.15, 0.33, 0.55, 0.8)]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xlim(0, largest)


def plain_log_ticks(axis: Axis) -> None:
    """Label a log scale with ordinary numbers, however wide or narrow its range."""
    low, high = sorted(axis.get_view_interval())
    subs = (1, 2, 5) if high / low < 300 else (1,)
    axis.set_major_locator(LogLocator(subs=subs, numticks=9) if high / low > 8 else MaxNLocator(5))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(
        lambda x, _: f"{x:,.0f}" if x >= 1e3 else np.format_float_positional(x, 12, trim="-")
    )
    if axis is axis.axes.xaxis:
        keep_ticks_apart(axis, anchor=1)


def keep_ticks_apart(axis: Axis, anchor: float = 0) -> None:
    """Thin a horizontal axis's ticks until their labels fit, keeping the one nearest `anchor`."""
    size = mpl.rcParams["xtick.labelsize"]
    axis.set_major_locator(SpacedTicks(axis.get_major_locator(), size, anchor))


def group_styles() -> Iterator[dict[str, str]]:
    """A colour and a marker for each of any number of groups."""
    for colour, marker in zip(cycle([BLUE, ORANGE, GREEN, PURPLE, RED]), cycle("os^vPX")):
        yield {"color": colour, "marker": marker}


def fit_styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour and line for each labelled fit. "binomial" and "normal" have their own."""
    others = cycle(_OTHER_STYLES)
    return {label: MODEL_STYLE.get(label) or next(others) for label in dict.fromkeys(labels)}
