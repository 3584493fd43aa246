"""Names and turns of phrase that several reports share."""

from collections.abc import Iterable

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


def listed(labels: Iterable[object], most: int = 8) -> str:
    """Labels for a message.

    >>> listed("ABCDE", most=3)
    'A, B, C and 2 more'
    """
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
