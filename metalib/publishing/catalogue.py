"""Which reports there are, and in what order."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from metalib.base.errors import InputError

# The notebook for each kind of table. Each report builds on the ones before it.
NOTEBOOK_OF = {
    "proportions": "pet_proportions",
    "accuracy": "telomerase_cd4_brma",
    "outcomes": "hypertension_borrowing",
    "thresholds": "fnac_cage_mrem",
    "paired": "trisomy_paired_tests",
}
_ORDER = tuple(NOTEBOOK_OF.values())


def reading_order(names: Iterable[str]) -> list[str]:
    """Sort reports from the simplest model to the richest, and any others after them.

    >>> reading_order(["another", "fnac_cage_mrem", "pet_proportions"])
    ['pet_proportions', 'fnac_cage_mrem', 'another']
    """
    present = set(names)
    return [name for name in _ORDER if name in present] + sorted(present.difference(_ORDER))


def next_lesson(name: str) -> str | None:
    """The report that follows this one in the course, if any does.

    >>> next_lesson("pet_proportions"), next_lesson("another")
    ('telomerase_cd4_brma', None)
    """
    return dict(pairwise(_ORDER)).get(name)


def read_sources(names: Sequence[str], folder: Path) -> dict[str, str]:
    """The text of the named notebooks, or of all that are in the folder.

    >>> read_sources([], Path("nowhere"))
    Traceback (most recent call last):
    metalib.base.errors.InputError: There are no notebooks in nowhere.
    """
    available = reading_order(path.stem for path in folder.glob("[!_.]*.py"))
    if not available:
        raise InputError(f"There are no notebooks in {folder}.")
    for name in names:
        if name not in available:
            raise InputError(f"There is no report {name!r}. Choose from: {', '.join(available)}.")
    return {name: (folder / f"{name}.py").read_text("utf-8-sig") for name in names or available}
