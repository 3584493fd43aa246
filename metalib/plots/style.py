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

WIDTH = 7.2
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

# DejaVu Sans ships with matplotlib, so figures are alike everywhere. These fill in other scripts.
_FONT = "DejaVu Sans"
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
    "font.family": [_FONT],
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

_Arguments = ParamSpec("_Arguments")


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Draw in the house style, leaving the user's own matplotlib settings alone."""

    @wraps(draw)
    def drawn(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with mpl.rc_context(_SETTINGS):
            figure = draw(*args, **kwargs)
            _add_fallback_fonts(figure)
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
    texts, font = figure.findobj(Text), get_font(fontManager.findfont(_FONT))
    letters = set("".join(text.get_text() for text in texts)) - {"\n"}
    if not all(font.get_char_index(ord(letter)) for letter in letters):
        for text in texts:
            text.set_fontfamily([_FONT, *_FALLBACK_FONTS, "sans-serif"])


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Array]:
    """A page-wide figure and its (rows, columns) axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, np.asarray(figure.subplots(rows, columns, squeeze=False, **options))


def panel_grid(count: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `count` axes, at most three to a row."""
    rows = -(-count // 3)
    figure, grid = panels(rows, -(-count // rows), rows * row_height)
    for unused in grid.flat[count:]:
        unused.set_axis_off()
    return figure, list(grid.flat[:count])


def legend_below(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """One legend for the whole figure, from the labels in `axes`."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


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
    axis.set_major_locator(LogLocator(subs=subs, numticks=7) if high / low > 8 else MaxNLocator(5))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if 1e3 <= x < 1e9 else f"{x:g}")


def group_styles() -> Iterator[dict[str, str]]:
    """A colour and a marker for each of any number of groups."""
    for colour, marker in zip(cycle([BLUE, ORANGE, GREEN, PURPLE, RED]), cycle("os^vPX")):
        yield {"color": colour, "marker": marker}


def fit_styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour and line for each labelled fit. "binomial" and "normal" have their own."""
    others = cycle(_OTHER_STYLES)
    return {label: MODEL_STYLE.get(label) or next(others) for label in dict.fromkeys(labels)}
