"""The style sheet of a page, with its fonts written into it."""

import base64
from functools import cache
from pathlib import Path

from markupsafe import Markup

_HERE = Path(__file__).parent
# File name, family, style and the characters to use it for.
_GREEK, _ALL = "U+370-3FF", "U+0-10FFFF"
_TEXT_FACES = [
    ("stix-two-text-latin-normal", "Report Serif", "normal", _ALL),
    ("stix-two-text-latin-italic", "Report Serif", "italic", _ALL),
    ("stix-two-text-greek-normal", "Report Serif", "normal", _GREEK),
    ("stix-two-text-greek-italic", "Report Serif", "italic", _GREEK),
    ("source-sans-3-latin-normal", "Report Sans", "normal", _ALL),
    ("source-sans-3-latin-italic", "Report Sans", "italic", _ALL),
    ("source-sans-3-greek-normal", "Report Sans", "normal", _GREEK),
]
_MATHS_FACE = ("stix-two-math", "Report Maths", "normal", _ALL)
_CREDIT = (
    "/* STIX Two: Copyright 2001-2021 The STIX Fonts Project Authors. Source Sans 3: Copyright "
    "2023 Adobe.\n   Both are under the SIL Open Font License, Version 1.1. */"
)


@cache
def style_sheet(*names: str, maths: bool) -> Markup:
    """Join the fonts and the named files of templates/. The maths font is large, so optional.

    >>> style_sheet("base.css", maths=False).count("@font-face")
    7
    """
    faces = [*_TEXT_FACES, _MATHS_FACE] if maths else _TEXT_FACES
    sheets = [(_HERE / "templates" / name).read_text(encoding="utf-8") for name in names]
    return Markup("\n".join([*sheets, _CREDIT, *(_font_face(*face) for face in faces)]))


def _font_face(file: str, family: str, style: str, characters: str) -> str:
    data = base64.b64encode((_HERE / "fonts" / f"{file}.woff2").read_bytes()).decode()
    weight = "400" if file == _MATHS_FACE[0] else "400 700"
    return (
        f'@font-face {{ font-family: "{family}"; font-style: {style}; font-weight: {weight}; '
        f"unicode-range: {characters}; src: url(data:font/woff2;base64,{data}); }}"
    )
