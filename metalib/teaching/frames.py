"""An explorer's figure at every setting of a grid, packed small enough for a page to hold."""

import base64
import gzip
import io
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from metalib.base.errors import MetalibError
from metalib.publishing.files import for_xml

# Each frame costs a fit and a drawing, about a fifth of a second.
_USUAL_FRAMES, _MOST_FRAMES = 24, 60
# Room for tick labels that are wider than those with which the figure was laid out.
_MARGIN_INCHES = 0.12
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
# Comments, and the serial numbers of groups, differ between frames and draw nothing.
_UNSEEN = re.compile(r'<!--.*?-->|<[?!][^>]*>|(?<=<g) id="[^"]*"', re.DOTALL)
_COORDINATES = re.compile(r' [dxy]="[^"]*"')


def grid(sliders: Mapping[str, Any]) -> dict[str, list[float]]:
    """The values of each slider on a page. Those that list no stops share the frames left over.

    >>> from metalib.teaching import Slider
    >>> grid({"n": Slider("n", 1, 9, 1, 4, stops=[1, 2, 3, 5, 9]), "p": Slider("p", 0, 9, 1, 4)})
    {'n': [1, 2, 3, 4, 5, 9], 'p': [0, 4, 6, 9]}
    """
    stops = {name: sorted({*s.stops, s.start}) for name, s in sliders.items() if len(s.stops)}
    if (listed := math.prod(map(len, stops.values()))) > _MOST_FRAMES:
        raise ValueError(f"The sliders' stops make {listed} figures. Keep to {_MOST_FRAMES}.")
    steps = {n: round((s.highest - s.lowest) / s.step) for n, s in sliders.items()}
    waiting = sorted(sliders.keys() - stops.keys(), key=lambda name: (steps[name], name))
    for position, name in enumerate(waiting):
        slider, left = sliders[name], _USUAL_FRAMES / math.prod(map(len, stops.values()))
        count = min(steps[name] + 1, max(3, round(left ** (1 / (len(waiting) - position)))))
        chosen = (round(at * steps[name] / max(count - 1, 1)) for at in range(count))
        values = [round(slider.lowest + at * slider.step, 10) for at in chosen]
        # The start takes the place of its nearest neighbour, but both ends stay.
        if slider.start not in values and count > 2:
            values.remove(min(values[1:-1], key=lambda value: abs(value - slider.start)))
        stops[name] = sorted({*values, slider.start})
    return {name: stops[name] for name in sliders}


def packed_frames(
    draw: Callable[..., Figure], stops: Mapping[str, Sequence[float]], start: Mapping[str, float]
) -> str:
    """Gzipped JSON in base 64: the SVG `pieces`, and the `frames` with the last slider fastest.

    A frame lists the positions of its pieces, or is the message with which `draw` refused.
    """
    model = draw(**start)
    FigureCanvasAgg(model)
    model.draw_without_rendering()
    box = model.get_tightbbox().padded(_MARGIN_INCHES)
    pieces: dict[str, int] = {}
    frames: list[list[int] | str] = []
    for values in product(*stops.values()):
        try:
            figure = draw(**dict(zip(stops, values, strict=True)))
        except MetalibError as error:
            frames.append(str(error))
            continue
        _lay_out_like(model, figure)
        tags = re.findall(r"<[^<]*", _svg(figure, box))
        frames.append([pieces.setdefault(tag, len(pieces)) for tag in tags])
    text = json.dumps({"pieces": list(pieces), "frames": frames}, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), mtime=0)).decode()


def _lay_out_like(model: Figure, figure: Figure) -> None:
    """Panels that stay in place do not jump as a slider moves, and take half the time to draw."""
    if len(figure.axes) != len(model.axes):
        return
    figure.set_layout_engine(None)
    for axes, placed in zip(figure.axes, model.axes, strict=True):
        axes.set_position(placed.get_position(original=True))
        # Given a height, matplotlib measures no labels to find room for the title.
        axes._autotitlepos = placed.title.get_position()[1] != 1  # type: ignore[attr-defined]


def _svg(figure: Figure, box: Bbox) -> str:
    buffer = io.StringIO()
    # Without a salt the ids in an SVG are random.
    with matplotlib.rc_context({"svg.hashsalt": "metalib", "svg.fonttype": "path"}):
        figure.savefig(buffer, format="svg", bbox_inches=box, metadata=_NO_METADATA)
    svg = " ".join(_UNSEEN.sub("", for_xml(buffer.getvalue())).split()).replace("> <", "><")
    return _COORDINATES.sub(lambda numbers: re.sub(r"(\.\d\d)\d+", r"\1", numbers[0]), svg)
