"""A matplotlib figure as an image that can be written into a page, and as a journal's files."""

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
from PIL import Image

from metalib.base.errors import InputError
from metalib.publishing.files import for_xml

# Above this an SVG, with its many thousand marks, is heavier and slower to draw than a PNG.
_LARGEST_SVG_BYTES = 400_000
_PNG_DPI, _EXPORT_DPI = 220, 300
_FORMATS: dict[str, dict[str, Any]] = {
    "svg": {"metadata": dict.fromkeys(["Creator", "Date", "Format", "Type"])},
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": dict.fromkeys(["Creator", "Producer", "CreationDate"])},
    "tiff": {},
}
USUAL_FORMATS = ("svg", "png")
WORD_FOLDER = "word"
"""Within the folder of exports. It has NAME.1.png, NAME.2.png and so on, one for each page."""
_PIXELS_PER_INCH, _MARGIN_INCHES = 96, 0.04
# Verdana's letters are about as wide as those by which the text was placed.
_FONT, _FONT_AND_STAND_INS = "'DejaVu Sans'", "'DejaVu Sans', Verdana, Arial"

_formats: tuple[str, ...] = USUAL_FORMATS


def use_formats(names: str | None) -> None:
    """Export the figures that follow in these formats, such as "pdf,tiff", or in the usual ones.

    >>> use_formats("jpeg")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    metalib.base.errors.InputError: figure_format cannot be 'jpeg'. Choose from svg, png, ...
    """
    global _formats
    typed = (names or "").casefold().replace(",", " ").split()
    chosen = [{"tif": "tiff"}.get(name.lstrip("."), name.lstrip(".")) for name in typed]
    if unknown := [name for name in chosen if name not in _FORMATS]:
        raise InputError(
            f"figure_format cannot be {unknown[0]!r}. Choose from {', '.join(_FORMATS)}, or give "
            "several with commas."
        )
    _formats = tuple(chosen) or USUAL_FORMATS


def embed(figure: Figure, export_as: Path | None = None) -> dict[str, Any]:
    """Close a figure, and return its data URI, its size in CSS pixels and if letters are missing.

    `export_as` is a path without a suffix, at which to save it at exactly its width, with editable
    text or at 300 dpi. A figure that has `pages` is shown and saved in those parts too.

    >>> embed(Figure())["source"][:18]
    'data:image/svg+xml'
    """
    pages = [draw() for draw in getattr(figure, "pages", ())]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        whole = _Drawing(figure, for_journal=bool(export_as))
        parts = [_Drawing(page, for_journal=bool(export_as)) for page in pages] or [whole]
        lacks_letters = any(map(_is_about_letters, caught))
        first, *others = (part.for_page(lacks_letters) for part in parts)
        if export_as:
            _export(whole, parts, export_as)
    for warning in filterfalse(_is_about_letters, caught):
        warnings.warn(warning.message, stacklevel=1)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    return first | {"lacks_letters": lacks_letters, "continued": others}


class _Drawing:
    """A figure that is laid out once, and saved at most once in each form."""

    def __init__(self, figure: Figure, for_journal: bool) -> None:
        self._figure, self._for_journal = figure, for_journal
        self._saved: dict[tuple[str, bool], bytes] = {}
        # matplotlib cannot draw more than 2¹⁶ pixels in either direction.
        dpi = _EXPORT_DPI if for_journal else _PNG_DPI
        self._dpi = min(dpi, 60_000 // max(figure.get_size_inches()))
        FigureCanvasAgg(figure)
        figure.set_dpi(self._dpi)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        left, bottom, right, top = figure.get_tightbbox().padded(_MARGIN_INCHES).extents
        width, slack = figure.get_figwidth(), 2 * _MARGIN_INCHES
        if for_journal and left > -slack and right < width + slack:
            left, right = 0, width
        self._box = Bbox.from_extents(left, bottom, right, top)

    def for_page(self, lacks_letters: bool) -> dict[str, Any]:
        """Letters are outlines, and so alike everywhere, unless the browser has to find them."""
        outlines = not (lacks_letters or self._for_journal)
        image, mime_type = self.saved("svg", outlines), "image/svg+xml"
        if len(image) > _LARGEST_SVG_BYTES and not lacks_letters:
            image, mime_type = self.saved("png"), "image/png"
        width, height = (round(inches * _PIXELS_PER_INCH) for inches in self._box.size)
        source = f"data:{mime_type};base64,{base64.b64encode(image).decode()}"
        return {"source": source, "width": width, "height": height}

    def saved(self, suffix: str, outlines: bool = False) -> bytes:
        if (suffix, outlines) not in self._saved:
            buffer = io.BytesIO()
            # Without a salt the ids in an SVG are random. Journals refuse fonts of type 3.
            settings: dict[Any, Any] = {"svg.hashsalt": "metalib", "pdf.fonttype": 42}
            with matplotlib.rc_context(settings | {"svg.fonttype": "path" if outlines else "none"}):
                self._figure.savefig(
                    buffer, format=suffix, bbox_inches=self._box, dpi=self._dpi, **_FORMATS[suffix]
                )
            content = buffer.getvalue()
            if suffix == "svg":
                # matplotlib copies every label into it, whatever characters it has.
                text = for_xml(content.decode())
                content = text.replace(f" {_FONT}", f" {_FONT_AND_STAND_INS}").encode()
            elif suffix == "tiff":
                content = self._without_alpha(content)
            self._saved[suffix, outlines] = content
        return self._saved[suffix, outlines]

    def _without_alpha(self, tiff: bytes) -> bytes:
        """Journals refuse a TIFF that has a channel for transparency."""
        buffer, image = io.BytesIO(), Image.open(io.BytesIO(tiff)).convert("RGB")
        image.save(buffer, "tiff", compression="tiff_lzw", dpi=(self._dpi, self._dpi))
        return buffer.getvalue()


def _export(whole: _Drawing, parts: list[_Drawing], path: Path) -> None:
    for suffix in _formats:
        path.with_suffix(f".{suffix}").write_bytes(whole.saved(suffix))
    (path.parent / WORD_FOLDER).mkdir(exist_ok=True)
    for number, part in enumerate(parts, 1):
        (path.parent / WORD_FOLDER / f"{path.name}.{number}.png").write_bytes(part.saved("png"))
        for suffix in _formats if part is not whole else ():
            path.with_suffix(f".page-{number}.{suffix}").write_bytes(part.saved(suffix))


def _is_about_letters(warning: warnings.WarningMessage) -> bool:
    return "missing from font" in str(warning.message)
