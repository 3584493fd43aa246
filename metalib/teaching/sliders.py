"""A figure that follows sliders in Jupyter and on a page, and is a still in print."""

import io
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from inspect import isfunction
from typing import TYPE_CHECKING, NamedTuple

import ipywidgets
from IPython.display import display

from metalib.base import cache
from metalib.base.errors import MetalibError
from metalib.publishing import page
from metalib.publishing.freshness import surroundings

# `metalib lab` imports this package, and matplotlib would leave its font cache in the user's home.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110
_STILL = (
    "<p><em>For the sliders, run the notebook down to this cell again.</em></p>"
    '<img alt="{alt}" src="data:image/png;base64,{png}">'
)


class Slider(NamedTuple):
    """A slider's range. On a page it has only the values in `stops`, and its start."""

    label: str
    lowest: float
    highest: float
    step: float
    start: float
    stops: Sequence[float] = ()


class _Panel(ipywidgets.VBox):
    """Sliders with a still, which shows wherever their kernel is gone."""

    still = ""

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
        forms = {"text/html": self.still, "text/plain": "A figure with sliders"}
        return {**super()._repr_mimebundle_(**options), **forms}


def explore(draw: Callable[..., "Figure"], caption: str, alt: str, **sliders: Slider) -> None:
    """Show `draw(**values)` with a slider for each of its arguments.

    >>> from matplotlib.figure import Figure
    >>> explore(lambda size: Figure(), "Blank.", "Nothing.", size=Slider("Size", 1, 9, 1, 5))
    ... # doctest: +SKIP
    """
    if page.is_for_report():
        still = page.figure_block(draw(**_starts(sliders)), "explorer", caption, alt)
        page.show(still | _for_page(draw, sliders), f"Figure: {caption}")
    else:
        display(panel(draw, sliders, alt))
        page.say(caption)


def _starts(sliders: dict[str, Slider]) -> dict[str, float]:
    return {name: slider.start for name, slider in sliders.items()}


def _for_page(draw: Callable[..., "Figure"], sliders: dict[str, Slider]) -> dict[str, object]:
    from metalib.teaching.frames import grid, packed_frames

    stops, start = grid(sliders), _starts(sliders)
    compute = partial(packed_frames, draw, stops, start)
    # A notebook's own function may read any of its variables, so only the library's are cached.
    if isfunction(draw) and draw.__module__.startswith("metalib.papers."):
        name = f"{draw.__module__}.{draw.__qualname__}"
        frames = cache.remembered(compute, name, list(stops.items()), start, surroundings())
    else:
        frames = compute()
    controls = [
        {
            "label": slider.label,
            "values": [f"{value:g}".replace("-", "−") for value in stops[name]],
            "start": stops[name].index(slider.start),
        }
        for name, slider in sliders.items()
    ]
    return {"sliders": controls, "frames": frames}


def panel(
    draw: Callable[..., "Figure"], sliders: dict[str, Slider], alt: str = ""
) -> ipywidgets.VBox:
    """The sliders, above a line for any refusal and the image.

    >>> from matplotlib.figure import Figure
    >>> box = panel(lambda size: Figure(), {"size": Slider("Size", 1, 9, 1, 5)})
    >>> [type(child).__name__ for child in box.children]
    ['FloatSlider', 'HTML', 'Image']
    """
    controls = {
        name: ipywidgets.FloatSlider(
            value=slider.start,
            min=slider.lowest,
            max=slider.highest,
            step=slider.step,
            description=slider.label,
            readout_format=".0f" if slider.step >= 1 else ".2f",
            style={"description_width": "16em"},
            layout={"width": "42em", "max_width": "100%"},
        )
        for name, slider in sliders.items()
    }
    refusal = ipywidgets.HTML()
    image = ipywidgets.Image(format="png", layout={"width": "52em", "max_width": "100%"})

    def redraw(_: object = None) -> None:
        buffer = io.BytesIO()
        try:
            figure = draw(**{name: control.value for name, control in controls.items()})
        except MetalibError as error:
            # The last figure must not pass for the one at these settings.
            refusal.value, image.layout.visibility = escape(str(error)), "hidden"
            return
        figure.savefig(buffer, format="png", dpi=_DPI)
        refusal.value, image.layout.visibility, image.value = "", "visible", buffer.getvalue()

    for control in controls.values():
        control.observe(redraw, "value")
    redraw()
    box = _Panel([*controls.values(), refusal, image])
    box.still = _STILL.format(alt=escape(alt), png=b64encode(image.value).decode())
    return box
