"""Notes: sentences for the reader, each with a kind and values for programs."""

from collections.abc import Iterable
from typing import Any, Literal, Self

Kind = Literal[
    "reading",  # how a file was understood; also the kind of a plain string
    "omission",  # a study, threshold or result that the analysis does not use
    "assumption",  # a value or a relation that the data do not give, such as a correlation
    "simplification",  # why the model is simpler than the one asked for
    "caution",  # a boundary estimate, or another reason for care
    "curve",  # a caution that concerns only the HSROC curve
    "covariate_values",  # where the covariates are set for the pooled values
    "test",  # the test of a covariate
    "small_sample",  # the small-sample limits, beside conventional ones
    "sampling",  # the record of an MCMC run
]
DISCLOSED: tuple[Kind, ...] = ("omission", "assumption", "simplification")
"""The kinds that a review has to state, in its summary and in its methods."""


class Note(str):
    """A string to callers and in the JSON. Programs read `kind` and `values`, never the words.

    >>> note = Note("assumption", "A correlation of 0.5 was assumed.", correlation=0.5)
    >>> note.kind, note.values["correlation"], note
    ('assumption', 0.5, 'A correlation of 0.5 was assumed.')
    """

    kind: Kind
    values: dict[str, Any]

    def __new__(cls, kind: Kind, text: str, /, **values: Any) -> Self:
        note = super().__new__(cls, text)
        note.kind, note.values = kind, values
        return note

    def __getnewargs__(self) -> tuple[Kind, str]:  # type: ignore[override]
        return self.kind, str(self)


def kind_of(note: str) -> Kind:
    """A note's kind. A plain string, such as a user's own note, counts as "reading"."""
    return note.kind if isinstance(note, Note) else "reading"


def of_kind(notes: Iterable[str], *kinds: Kind) -> list[Note]:
    """The notes of these kinds, each once and in their order.

    >>> of_kind(["Read as CSV.", Note("omission", "B was left out.")], *DISCLOSED)
    ['B was left out.']
    """
    return [note for note in dict.fromkeys(notes) if isinstance(note, Note) and note.kind in kinds]


def without(notes: Iterable[str], *kinds: Kind) -> list[str]:
    """The notes of every other kind."""
    return [note for note in notes if kind_of(note) not in kinds]


def prefixed(prefix: str, note: str) -> Note:
    """The same note after a few words that say where it applies.

    >>> prefixed("At threshold 2: ", Note("caution", "τ² is 0.")).kind
    'caution'
    """
    return Note(kind_of(note), prefix + note, **getattr(note, "values", {}))
