"""Sentences that the reviews of several kinds of table share."""

from collections.abc import Mapping

from metalib.models.shared.result import Result
from metalib.notes import prefixed
from metalib.words import capitalised, counted


def named_notes(fits: Mapping[str, Result]) -> list[str]:
    """Each note once, with the name of its fit unless all fits share it."""
    shared = set.intersection(*(set(fit.notes) for fit in fits.values()))
    notes = [
        note if note in shared else prefixed(f"{capitalised(name)}: ", note)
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
