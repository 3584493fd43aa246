"""A figure that follows sliders in Jupyter, and is a still in a report."""

import io
from collections.abc import Callable, Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import ipywidgets
from IPython.display import display

from metalib.errors import MetalibError
from metalib.publishing import page

# `metalib lab` imports this package, and matplotlib would leave its font cache in the user's home.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110


class Slider(NamedTuple):
    """A slider's range. On a page it has only the values in `stops`, and its start."""

    label: str
    lowest: float
    highest: float
    step: float
    start: float
    stops: Sequence[float] = ()


def explore(draw: Callable[..., "Figure"], caption: str, alt: str, **sliders: Slider) -> None:
    """Show `draw(**values)` with a slider for each of its arguments.

    >>> from matplotlib.figure import Figure
    >>> explore(lambda size: Figure(), "Blank.", "Nothing.", size=Slider("Size", 1, 9, 1, 5))
    ... # doctest: +SKIP
    """
    if page.is_for_report():
        settings = " ".join(f"{s.label}: {s.start:g}." for s in sliders.values())
        figure = draw(**{name: slider.start for name, slider in sliders.items()})
        still = f"In the notebook, this figure follows sliders. {page.text(settings)}"
        page.figure(figure, "explorer", f"{caption} {still}", alt)
    else:
        display(panel(draw, sliders))
        page.say(caption)


def panel(draw: Callable[..., "Figure"], sliders: dict[str, Slider]) -> ipywidgets.VBox:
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
    return ipywidgets.VBox([*controls.values(), refusal, image])
