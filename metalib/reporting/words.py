"""Names and turns of phrase that several reports share."""

from collections.abc import Iterable, Mapping

from metalib.models.result import Result

MODEL_NAME = {"binomial": "Binomial model", "normal": "Normal approximation"}
METHOD_NAME = {
    "ML": "maximum likelihood",
    "REML": "restricted maximum likelihood",
    "DL": "DerSimonian and Laird's method",
}


def capitalised(text: str) -> str:
    """Unlike str.capitalize, this leaves "CVD" alone."""
    return text[:1].upper() + text[1:]


def counted(count: int, one: str, several: str) -> str:
    """A count with its noun."""
    return f"{count:,} {one if count == 1 else several}"


def joined(parts: Iterable[str]) -> str:
    """A list in a sentence.

    >>> joined(["a", "b", "c"])
    'a, b and c'
    """
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def named_notes(fits: Mapping[str, Result]) -> list[str]:
    """Each note once, with the name of its fit unless all fits share it."""
    shared = set.intersection(*(set(fit.notes) for fit in fits.values()))
    notes = [
        note if note in shared else f"{capitalised(name)}: {note}"
        for name, fit in fits.items()
        for note in fit.notes
    ]
    return list(dict.fromkeys(notes))


def people_tested(studies: int, diseased: int, healthy: int) -> str:
    """How many studies, and how many people in each group."""
    return (
        f"{counted(studies, 'study', 'studies')} tested {diseased:,} people with the disease and "
        f"{healthy:,} without it"
    )
