"""A matplotlib figure as an image that can be written into a page."""

import base64
import io
import re
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Above this an SVG, with its many thousand marks, is heavier and slower to draw than a PNG.
_LARGEST_SVG_BYTES = 400_000
_PNG_DPI, _EXPORT_DPI = 220, 300
_NO_METADATA = {
    "svg": dict.fromkeys(["Creator", "Date", "Format", "Type"]),
    "png": {"Software": None},
}
_PIXELS_PER_POINT = 96 / 72
_SETTINGS: Any = {
    # Without a salt the ids in an SVG are random.
    "svg.hashsalt": "metalib",
    # An image cannot use the page's fonts, so letters are drawn as outlines.
    "svg.fonttype": "path",
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.04,
    "savefig.dpi": _PNG_DPI,
}


def embed(figure: Figure, export_as: Path | None = None) -> dict[str, Any]:
    """Close a figure, and return its data URI, its size in CSS pixels and if letters are missing.

    `export_as` is a path without a suffix, at which to save it as SVG and as 300 dpi PNG.

    >>> embed(Figure())["source"][:18]
    'data:image/svg+xml'
    """
    image, lacks_letters = _save(figure, "svg")
    if lacks_letters:
        # Left as text, they are drawn with whatever fonts the reader's browser has.
        image = _save(figure, "svg", {"svg.fonttype": "none"})[0]
    if export_as:
        export_as.with_suffix(".svg").write_bytes(image)
        # matplotlib cannot draw more than 2¹⁶ pixels in either direction.
        dpi = min(_EXPORT_DPI, 60_000 // max(figure.get_size_inches()))
        export_as.with_suffix(".png").write_bytes(_save(figure, "png", {"savefig.dpi": dpi})[0])
    size = re.findall(rb'(?:width|height)="([\d.]+)pt"', image[:1000])
    width, height = (round(float(points) * _PIXELS_PER_POINT) for points in size)
    mime_type = "image/svg+xml"
    if len(image) > _LARGEST_SVG_BYTES and not lacks_letters:
        saved = export_as.with_suffix(".png").read_bytes() if export_as else _save(figure, "png")[0]
        image, mime_type = saved, "image/png"
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    source = f"data:{mime_type};base64,{base64.b64encode(image).decode()}"
    return {"source": source, "width": width, "height": height, "lacks_letters": lacks_letters}


def _save(figure: Figure, file_format: str, settings: Mapping[str, Any] = {}) -> tuple[bytes, bool]:
    """The image, and whether some letter is in none of the figure's fonts."""
    buffer = io.BytesIO()
    with (
        matplotlib.rc_context(_SETTINGS | dict(settings)),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        figure.savefig(buffer, format=file_format, metadata=_NO_METADATA[file_format])
    others = [warning for warning in caught if "missing from font" not in str(warning.message)]
    for warning in others:
        warnings.warn(warning.message, stacklevel=1)
    return buffer.getvalue(), len(others) < len(caught)
