"""Cells that hold several numbers, as papers print them: 12/80, 1.4 (1.1 to 1.9), 5.2 ± 1.3."""

import re
from dataclasses import replace

from metalib.tables import headers
from metalib.tables.cells import Cells, Column, Percent, Stored
from metalib.tables.numbers import first_reported, is_wordy

_NUMBER = r"([-−–]?\d*[.,]?\d+) ?%?"
_INTERVAL = rf"{_NUMBER} ?(?:to|[-−–—;]|, |,(?=[-−]?\d*\.)) ?{_NUMBER}"
# A cell's pattern, the words that the header must have, and the role of each number.
_FORMS = [
    (rf"{_NUMBER} ?[(\[] ?{_INTERVAL} ?[)\]]", "", ("", "lower", "upper")),
    (rf"[(\[]? ?{_INTERVAL} ?[)\]]?", headers.LEVEL, ("lower", "upper")),
    (
        r"(\d[\d ,.]*?) ?/ ?(\d[\d ,.]*?)(?: ?\(.*\))?",
        r"[^\W_]+\s*/\s*[^\W_]+",
        ("events", "total"),
    ),
    (rf"{_NUMBER} ?(?:\(|±|\+/-) ?{_NUMBER}\)?", "mean sd", ("mean", "sd")),
]


def unpacked(cells: Cells) -> Cells:
    """A column for each number, under a header that says its role. Text has no header."""
    parts: list[tuple[str, str, Column]] = []
    for name, column in zip(cells.names, cells.columns, strict=True):
        header = "events" if name == "n" and "N" in cells.names else name
        pieces = _pieces(name, column) if isinstance(column, list) else None
        for own, cut in pieces or [(header, column)]:
            if isinstance(cut, list) and any(isinstance(t, Percent) or t[-1:] == "%" for t in cut):
                own, cut = f"{own} %", [_in_percent(text) for text in cut]
            parts.append((name, "" if is_wordy(cut) else own, cut))
    names, own_headers, columns = map(list, zip(*parts, strict=True)) if parts else ([], [], [])
    return replace(cells, names=names, columns=columns, aliases=own_headers)


def _pieces(name: str, texts: list[str]) -> list[tuple[str, Column]] | None:
    sample = first_reported(texts)
    for form, needed, roles in _FORMS:
        if needed and not headers.words(needed).search(name):
            continue
        if 2 * sum(bool(_match(form, text)) for text in sample) <= len(sample):
            continue
        matches = [_match(form, text) for text in texts]
        stem = headers.words(needed or headers.LEVEL).sub(" ", name)
        # The limits keep the level that the header gives them.
        return [
            (
                f"{name if role in ('lower', 'upper') else stem} {role}".strip(),
                [match[at] if match else text for match, text in zip(matches, texts, strict=True)],
            )
            for at, role in enumerate(roles, 1)
        ]
    return None


def _match(form: str, text: str) -> re.Match[str] | None:
    return re.fullmatch(form, " ".join(text.split())) if len(text) < 80 else None


def _in_percent(text: str) -> str:
    if isinstance(text, Percent):
        return Stored(f"{100 * float(text):.12g}")
    return text.rstrip("% \u00a0") if text.endswith("%") else text
