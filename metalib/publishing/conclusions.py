"""The check that stands beside a sentence which ranks, compares, generalises or advises."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from metalib.base.errors import FitError
from metalib.publishing import page


@dataclass(frozen=True)
class Conclusions:
    """Lets a notebook state a claim only while its numbers support it.

    `strict` says that this is the run for which the prose was written: the bundled data, the usual
    level and the full number of replications. An unsupported claim then stops the build. In any
    other run it is left out, reworded or withdrawn, and the notebook carries on.

    >>> conclude = Conclusions(strict=False)
    >>> conclude(0.8 < 1, "The joint fit is better.")
    'The joint fit is better.'
    >>> conclude(1.2 < 1, "The joint fit is better.", otherwise="The joint fit gains nothing.")
    'The joint fit gains nothing.'
    >>> Conclusions(strict=True)(1.2 < 1, "The joint fit is better.")
    Traceback (most recent call last):
    metalib.base.errors.FitError: The numbers do not support the claim “The joint fit ...
    """

    strict: bool

    def __call__(self, holds: ArrayLike, claim: str, otherwise: str = "") -> str:
        """The claim if it holds, and else the other wording, for use in `page.say` or a caption.

        `holds` is one comparison or several, which must all be true. An empty set supports nothing.
        """
        return claim if self._supports(holds, claim) else otherwise

    def check(self, holds: ArrayLike, claim: str) -> None:
        """Stand below a Markdown cell that makes the claim, and withdraw it if it does not hold.

        >>> Conclusions(strict=False).check([True, False], "Every interval covers the truth.")
        This run's numbers do not support the statement above: “Every interval covers the truth.”
        """
        if not self._supports(holds, claim):
            page.notes(f"This run's numbers do not support the statement above: {_quoted(claim)}")

    def _supports(self, holds: ArrayLike, claim: str) -> bool:
        comparisons = np.asarray(holds)
        # A bare number would count as true, and the check could never fail.
        if comparisons.size and comparisons.dtype != bool:
            raise TypeError(f"The claim {_quoted(claim)} needs comparisons that are True or False.")
        supported = bool(comparisons.size and comparisons.all())
        if self.strict and not supported:
            raise FitError(
                f"The numbers do not support the claim {_quoted(claim)} "
                "Check the cells that compute them, or reword the claim."
            )
        return supported


def _quoted(claim: str) -> str:
    return f"“{' '.join(claim.split())}”"
