"""What each of the models of outcomes hands over, to be made into a result."""

from collections.abc import Sequence
from typing import NamedTuple

from metalib.base.notes import Note
from metalib.engines.arrays import Array
from metalib.engines.likelihood import Fit, Likelihood


class Pooling(NamedTuple):
    """A likelihood and its fit, with the words of `Result` that describe them."""

    likelihood: Likelihood
    fit: Fit
    model: str
    method: str
    description: str
    family: str = "normal"
    form: str = "none"
    """The between-study covariance that was fitted in the end."""
    random: tuple[int, ...] = ()
    """The positions of the random effects whose variances were estimated."""
    weights: Array | None = None
    """The studies' weights, where they are not the likelihood's."""
    definitions: Sequence[str] = ()
    notes: Sequence[Note] = ()
