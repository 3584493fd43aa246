"""How wide a figure is, how wide its text is, and text that is made to fit."""

import re
from functools import cache
from unicodedata import east_asian_width

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ft2font import FT2Font, LoadFlags
from matplotlib.text import Text
from matplotlib.ticker import Locator

from metalib.base.errors import InputError

# DejaVu Sans ships with matplotlib, so figures are alike everywhere.
FONT = "DejaVu Sans"
WIDTH = 7.2
TALLEST = 8.4
"""In inches. With its caption, a taller figure would not fit on a page."""
NARROWEST_MM, WIDEST_MM = 80, 300
_MM_PER_INCH = 25.4
_ONE_COLUMN = 4.8
# A word, or the part of one up to a hyphen, a slash or an underscore.
_PIECE = re.compile(r"[^ /_-]*[/_-]+ ?|[^ /_-]+ ?")

_width = WIDTH


def use_width(millimetres: float | None) -> None:
    """Draw the figures that follow at a journal's width or, with None, at the reports' own.

    >>> use_width(85)
    >>> is_narrow()
    True
    >>> use_width(None)
    """
    global _width
    if millimetres is not None and not NARROWEST_MM <= millimetres <= WIDEST_MM:
        raise InputError(
            f"figure_width is in millimetres, from {NARROWEST_MM} to {WIDEST_MM}, such as 85 for "
            f"one column or 170 for two. It cannot be {millimetres:g}."
        )
    _width = WIDTH if millimetres is None else millimetres / _MM_PER_INCH


def page_width() -> float:
    """In inches."""
    return _width


def is_narrow() -> bool:
    """Whether figures are one column wide, so that panels go beneath one another."""
    return _width < _ONE_COLUMN


def text_width(text: str, size: float) -> float:
    """The width in inches of a text's longest line, at a size in points."""
    return max(sum(map(_advance, line)) for line in text.split("\n")) * size / 72


def wrapped(text: str, room: float, size: float) -> str:
    r"""The whole text, in lines of at most `room` inches. A word is cut only if it must be.

    >>> wrapped("Okonkwo-Lindqvist 2019, cohort B", 1.0, 8)
    'Okonkwo-\nLindqvist 2019,\ncohort B'
    """
    lines = []
    for paragraph in text.split("\n"):
        lines.append("")
        for piece in _PIECE.findall(re.sub(r"[^\S\xa0]+", " ", paragraph.strip())):
            for part in piece if text_width(piece.rstrip(), size) > room else [piece]:
                if lines[-1] and text_width((lines[-1] + part).rstrip(), size) > room:
                    lines.append("")
                lines[-1] += part
    return "\n".join(line.strip() for line in lines)


def wrap_titles(figure: Figure) -> None:
    """Wrap each title and axis label that is longer than its axes."""
    engine = figure.get_layout_engine()
    # The layout takes as long as the drawing, and short texts fit whatever it turns out to be.
    if engine is None or not any(_too_long(axes, 0.8) for axes in figure.axes):
        return
    originals: dict[Text, str] = {}
    # A wrapped label takes room from the axes, which the other labels may then miss.
    for _ in range(3):
        engine.execute(figure)
        too_long = [each for axes in figure.axes for each in _too_long(axes, 1.08)]
        if not too_long:
            return
        for text, room in too_long:
            whole = originals.setdefault(text, text.get_text())
            text.set_text(wrapped(whole, room, float(text.get_fontsize())))


class SpacedTicks(Locator):
    """Another locator's ticks on a horizontal axis, thinned until their labels keep apart."""

    def __init__(self, locator: Locator, size: float, anchor: float) -> None:
        self._locator, self._size, self._anchor = locator, size, anchor

    def __call__(self) -> list[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        slack = 1e-9 * min(abs(low), abs(high)), 1e-9 * abs(high)
        ticks = [tick for tick in self._locator() if low - slack[0] <= tick <= high + slack[1]]
        if not ticks:
            return ticks
        axes = self.axis.axes
        places = axes.get_xaxis_transform().transform([(tick, 0) for tick in ticks])[:, 0]
        labels = self.axis.get_major_formatter().format_ticks(ticks)
        halves = np.array([text_width(f"{label}  ", self._size) / 2 for label in labels])
        kept = int(np.abs(np.array(ticks) - self._anchor).argmin())
        for stride in range(1, len(ticks) + 1):
            shown = slice(kept % stride, None, stride)
            needed = halves[shown][1:] + halves[shown][:-1]
            if (np.abs(np.diff(places[shown])) / axes.figure.dpi >= needed).all():
                break
        return ticks[shown]


def _too_long(axes: Axes, share: float) -> list[tuple[Text, float]]:
    """The texts that are longer than this share of their side of the axes, each with that room."""
    across, upwards = share * np.array(axes.bbox.size) / axes.figure.dpi
    titles = [each for each in axes.get_children() if isinstance(each, Text)]
    rooms = [(title, across / 1.08) for title in titles if title not in axes.texts]
    rooms += [(axes.xaxis.label, across), (axes.yaxis.label, upwards)]
    return [
        (text, room)
        for text, room in rooms
        if text_width(text.get_text(), float(text.get_fontsize())) > room
    ]


@cache
def _advance(letter: str) -> float:
    """A letter's width in ems. One that the font lacks is drawn from another, and guessed."""
    font = _font()
    if not font.get_char_index(ord(letter)):
        return 1.15 if east_asian_width(letter) in "WF" else 0.9
    return font.load_char(ord(letter), LoadFlags.NO_HINTING).linearHoriAdvance / 2**16 / 100


@cache
def _font() -> FT2Font:
    font = FT2Font(fontManager.findfont(FONT))
    font.set_size(100, 72)
    return font
