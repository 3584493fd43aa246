"""Cells that hold several numbers, as papers print them: 12/80, 1.4 (1.1 to 1.9), 5.2 ± 1.3."""

import re
from collections.abc import Collection

from metalib.tables.numbers import first_reported
from metalib.tables.roles import SHARES

_NUMBER = r"([-−–]?\d*[.,]?\d+ ?%?)"
_INTERVAL = rf"{_NUMBER} ?(?:to|[-−–—;]|, |,(?=[-−]?\d*\.)) ?{_NUMBER}"
_INCREMENT = re.compile(r"(?i)(?:per ?)?(\d[\d.,]*)[ -]?((?:[^\W\d_].*)?)")
# A cell's pattern, and the role of each of its numbers. The first is any estimate.
PATTERNS = {
    ("", "lower", "upper"): rf"{_NUMBER} ?[(\[] ?(?:95 ?% ?CI[:,]? ?)?{_INTERVAL} ?[)\]]",
    ("lower", "upper"): rf"[(\[]? ?{_INTERVAL} ?[)\]]?",
    ("events", "total"): r"(\d[\d ,.]*?) ?/ ?(\d[\d ,.]*?)(?: ?\(.*\))?",
    ("events",): r"(\d[\d,.]*) ?\( ?[\d.,]+ ?%? ?\)",
    ("mean", "sd"): rf"{_NUMBER} ?(?:\(|±|\+/-) ?{_NUMBER}\)?",
    ("", "se"): rf"{_NUMBER} ?(?:\(|±|\+/-) ?{_NUMBER}\)?",
}


def numbers_in(text: str, pattern: str) -> tuple[str, ...]:
    """The numbers of a cell that has this pattern, as they were typed."""
    match = re.fullmatch(pattern, " ".join(text.split())) if len(text) < 80 else None
    return tuple(number.strip() for number in match.groups()) if match else ()


def held_by(sample: list[str]) -> list[tuple[str, ...]]:
    """The roles of each pattern that most of these cells have."""
    return [
        roles
        for roles, pattern in PATTERNS.items()
        if 2 * sum(bool(numbers_in(text, pattern)) for text in sample) > len(sample)
    ]


def holds(bases: Collection[str]) -> bool:
    """Whether one column can have all of these roles."""
    return sorted(map(_slot, bases)) in map(sorted, PATTERNS)


def _slot(base: str) -> str:
    return "" if base in ("estimate", "ratio", *SHARES) else base.rpartition("_")[2]


def _without_unit(texts: list[str]) -> list[str]:
    """The numbers of increments such as "per 10 mg", if all are in the same unit."""
    matches = [_INCREMENT.fullmatch(text) for text in texts]
    if len({match[2].casefold().rstrip("s") for match in matches if match}) > 1:
        return texts
    return [m[1] if m and m[1] != text else text for m, text in zip(matches, texts, strict=True)]


def piece(texts: list[str], base: str, bases: Collection[str]) -> list[str]:
    """The part of each cell that has the role `base`, of all the `bases` that the column has.

    >>> piece(["12/80", "NR"], "total", ["events", "total"])
    ['80', 'NR']
    """
    if base == "increment":
        return _without_unit(texts)
    slots = set(map(_slot, bases))
    for roles, pattern in PATTERNS.items():
        # In a few cells only, a number in brackets would be a footnote and not a percentage.
        if roles == ("events",) == tuple(slots) and roles not in held_by(first_reported(texts)):
            continue
        # An estimate may be followed by limits that are not used.
        if slots == set(roles) or (slots == {""} and len(roles) == 3):
            at = roles.index(_slot(base))
            texts = [own[at] if (own := numbers_in(text, pattern)) else text for text in texts]
    return texts
