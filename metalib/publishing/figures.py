"""A matplotlib figure as an image that can be written into a page."""

import base64
import io
import sys
import warnings
from itertools import filterfalse
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from metalib.publishing.files import for_xml

# Above this an SVG, with its many thousand marks, is heavier and slower to draw than a PNG.
_LARGEST_SVG_BYTES = 400_000
_PNG_DPI, _EXPORT_DPI = 220, 300
_FORMATS: dict[str, dict[str, Any]] = {
    "svg": {"metadata": dict.fromkeys(["Creator", "Date", "Format", "Type"])},
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
}
_PIXELS_PER_INCH, _MARGIN_INCHES = 96, 0.04


def embed(figure: Figure, export_as: Path | None = None) -> dict[str, Any]:
    """Close a figure, and return its data URI, its size in CSS pixels and if letters are missing.

    `export_as` is a path without a suffix, at which to save it as SVG and as 300 dpi PNG.

    >>> embed(Figure())["source"][:18]
    'data:image/svg+xml'
    """
    # matplotlib cannot draw more than 2¹⁶ pixels in either direction.
    dpi = min(_EXPORT_DPI if export_as else _PNG_DPI, 60_000 // max(figure.get_size_inches()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        box = _lay_out(figure, dpi)
        image, mime_type = _save(figure, "svg", box, dpi), "image/svg+xml"
        if lacks_letters := any(map(_is_about_letters, caught)):
            # Left as text, they are drawn with whatever fonts the reader's browser has.
            image = _save(figure, "svg", box, dpi, letters="none")
        too_heavy = len(image) > _LARGEST_SVG_BYTES and not lacks_letters
        pixels = _save(figure, "png", box, dpi) if export_as or too_heavy else b""
    for warning in filterfalse(_is_about_letters, caught):
        warnings.warn(warning.message, stacklevel=1)
    if export_as:
        export_as.with_suffix(".svg").write_bytes(image)
        export_as.with_suffix(".png").write_bytes(pixels)
    if too_heavy:
        image, mime_type = pixels, "image/png"
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in (box.width, box.height))
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    source = f"data:{mime_type};base64,{base64.b64encode(image).decode()}"
    return {"source": source, "width": width, "height": height, "lacks_letters": lacks_letters}


def _lay_out(figure: Figure, dpi: float) -> Bbox:
    """Place everything once, and return its bounds. Each saving would otherwise do both again."""
    FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    return figure.get_tightbbox().padded(_MARGIN_INCHES)


def _save(figure: Figure, suffix: str, box: Bbox, dpi: float, letters: Any = "path") -> bytes:
    """An image cannot use the page's fonts, so by default its letters are drawn as outlines."""
    buffer = io.BytesIO()
    # Without a salt the ids in an SVG are random.
    with matplotlib.rc_context({"svg.hashsalt": "metalib", "svg.fonttype": letters}):
        figure.savefig(buffer, format=suffix, bbox_inches=box, dpi=dpi, **_FORMATS[suffix])
    # matplotlib copies every label into a comment, whatever characters it has.
    return for_xml(buffer.getvalue().decode()).encode() if suffix == "svg" else buffer.getvalue()


def _is_about_letters(warning: warnings.WarningMessage) -> bool:
    return "missing from font" in str(warning.message)
