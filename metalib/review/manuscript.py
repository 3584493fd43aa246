"""A review's text for a manuscript, and the references for the methods that it used."""

import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Self

from metalib import __version__
from metalib.publishing import page


class Passage(str):
    """Markdown for the results, with its sentence for the methods and the sources that it cites.

    >>> passage = Passage("No evidence.", "We used Egger's test", "Egger et al. 1997")
    >>> passage, passage.methods
    ('No evidence.', "We used Egger's test (Egger et al. 1997).")
    """

    methods: str
    sources: tuple[str, ...]

    def __new__(cls, results: str = "", methods: str = "", *sources: str) -> Self:
        passage = super().__new__(cls, results.strip())
        passage.methods = f"{methods}{cited(sources)}." if methods else ""
        passage.sources = sources
        return passage


def cited(sources: Iterable[str]) -> str:
    """Keys of sources.toml in brackets, after a space. Empty if there are none."""
    keys = [key for key in sources if _references()[key]]
    return f" ({'; '.join(keys)})" if keys else ""


def write(methods: str, results: str, *passages: str) -> None:
    """Set the methods and results. Each further passage is a paragraph of the results."""
    further = [getattr(passage, "methods", "") for passage in (results, *passages)]
    software = f"Analyses used metalib {__version__}."
    page.manuscript(
        {
            "Methods": [methods, " ".join([*dict.fromkeys(further), software])],
            "Results": [results, *passages],
        }
    )


def references(sources: Iterable[str]) -> None:
    """Set the references for these keys of sources.toml, in alphabetical order."""
    if keys := sorted(set(sources), key=str.casefold):
        page.references([_references()[key] for key in keys])


@cache
def _references() -> dict[str, str]:
    return tomllib.loads(Path(__file__).with_name("sources.toml").read_text(encoding="utf-8"))
