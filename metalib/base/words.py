"""Names and turns of phrase that several reports share."""

import re
from collections.abc import Iterable

MODEL_NAME = {"binomial": "Binomial model", "normal": "Normal approximation"}
METHOD_NAME = {
    "ML": "maximum likelihood",
    "REML": "restricted maximum likelihood",
    "DL": "DerSimonian and Laird's method",
}
# Letters without a vowel can only be an abbreviation. The others are the commonest in diagnosis.
_ABBREVIATION = re.compile(
    r"[b-df-hj-np-tv-xz]{3,4}\d*|ct|mri|mra|cta|pet|spect|ecg|eeg|psa|elisa|bmi"
)


def capitalised(text: str) -> str:
    """Unlike str.capitalize, this leaves "CVD" alone."""
    return text[:1].upper() + text[1:]


def lowered(label: str) -> str:
    """A label for the middle of a sentence. An abbreviation keeps its capitals."""
    return label[0].lower() + label[1:] if label[1:2].islower() else label


def readable(name: str) -> str:
    """A test's or an outcome's name from its columns, to start a label or a sentence.

    >>> readable("magnetic_resonance_imaging"), readable("ct"), readable("mpMRI")
    ('Magnetic resonance imaging', 'CT', 'mpMRI')
    """
    words = name.replace("_", " ").split()
    if not name.islower():
        return " ".join(words)
    return capitalised(" ".join(w.upper() if _ABBREVIATION.fullmatch(w) else w for w in words))


def spoken(name: str) -> str:
    """`readable`, for the middle of a sentence."""
    # A capital that was typed may belong to a proper name, unless it only starts a phrase.
    is_phrase = name.islower() or ("_" in name and name[1:].islower())
    return lowered(readable(name)) if is_phrase else readable(name)


def counted(count: int, one: str, several: str) -> str:
    """A count with its noun."""
    return f"{count:,} {one if count == 1 else several}"


def listed(labels: Iterable[object], most: int | None = 8, last: str = ", ") -> str:
    """Up to `most` labels, and a count of the rest. `last` comes before the final one.

    >>> listed("ABCDE", most=3), listed("ABC", last=" or ")
    ('A, B, C and 2 more', 'A, B or C')
    """
    names = [str(label) for label in labels]
    if most is not None and len(names) > most:
        names, last = [*names[:most], f"{len(names) - most} more"], " and "
    return last.join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def joined(parts: Iterable[str]) -> str:
    """A whole list in a sentence.

    >>> joined(["a", "b", "c"])
    'a, b and c'
    """
    return listed(parts, None, " and ")
