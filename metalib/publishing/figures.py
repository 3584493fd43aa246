"""A matplotlib figure as an image that can be written into a page."""

import base64
import io
import re
import sys
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Above this an SVG, with its many thousand marks, is heavier and slower to draw than a PNG.
_LARGEST_SVG_BYTES = 400_000
_PNG_DPI = 220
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


def embed(figure: Figure) -> dict[str, Any]:
    """Close a figure, and return its data URI and its size in CSS pixels.

    >>> embed(Figure())["source"][:18]
    'data:image/svg+xml'
    """
    image = _save(figure, "svg", dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    size = re.findall(rb'(?:width|height)="([\d.]+)pt"', image[:1000])
    width, height = (round(float(points) * _PIXELS_PER_POINT) for points in size)
    mime_type = "image/svg+xml"
    if len(image) > _LARGEST_SVG_BYTES:
        image, mime_type = _save(figure, "png", {"Software": None}), "image/png"
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    source = f"data:{mime_type};base64,{base64.b64encode(image).decode()}"
    return {"source": source, "width": width, "height": height}


def _save(figure: Figure, file_format: str, metadata: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(buffer, format=file_format, metadata=metadata)
    return buffer.getvalue()
