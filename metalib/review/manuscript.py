"""A review's text for a manuscript, and the references for the methods that it used.

A citation is a key of sources.toml in round brackets, or several between semicolons.
"""

import re
import tomllib
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Self

from metalib import __version__
from metalib.publishing import page

_CITATION = re.compile(r"(?:(?<=\()|(?<=; ))[^();]+ \d{4}(?=[;)])")


class Passage(str):
    """Markdown for the results, with its sentence for the methods, which may cite sources.

    >>> passage = Passage("No evidence.", "We used Egger's test", "Egger et al. 1997")
    >>> passage, passage.methods
    ('No evidence.', "We used Egger's test (Egger et al. 1997).")
    """

    methods: str

    def __new__(cls, results: str = "", methods: str = "", *sources: str) -> Self:
        passage = super().__new__(cls, results.strip())
        passage.methods = f"{methods}{cited(*sources)}." if methods else ""
        return passage


def cited(*sources: str) -> str:
    """A citation of these keys, after a space. It is empty if there are none."""
    return f" ({'; '.join(sources)})" if sources else ""


def citations(markdown: str) -> set[str]:
    """The keys that a text cites, whether or not sources.toml has them.

    >>> sorted(citations("We pooled (Reitsma et al. 2005; Chu and Cole 2006) twice (p = 0.3)."))
    ['Chu and Cole 2006', 'Reitsma et al. 2005']
    """
    return set(_CITATION.findall(markdown.replace("\\", "")))


def write(methods: Sequence[str], results: Sequence[str], passages: Iterable[str]) -> None:
    """Set these paragraphs, then the methods of any `passages` in the results, then references."""
    further = dict.fromkeys(each.methods for each in passages if isinstance(each, Passage))
    methods = [*methods, " ".join([*further, f"Analyses used metalib {__version__}."])]
    page.manuscript({"Methods": methods, "Results": results})
    if keys := sorted(citations(" ".join(methods)) & sources().keys(), key=str.casefold):
        page.references([sources()[key] for key in keys])


@cache
def sources() -> dict[str, str]:
    """The entry in the references for each key."""
    return tomllib.loads(Path(__file__).with_name("sources.toml").read_text(encoding="utf-8"))
