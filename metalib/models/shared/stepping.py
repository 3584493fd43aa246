"""From the model that was asked for to the richest one that the studies support."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from metalib.base.notes import Note
from metalib.engines.likelihood import Fit, Likelihood


class Step(NamedTuple):
    """One model on the way down."""

    form: str
    description: str
    """Such as "the model with a diagonal covariance"."""
    likelihood: Likelihood
    obstacle: str = ""
    """Why the studies cannot support it, if that is known before it is fitted."""


def step_down(
    steps: Sequence[Step], estimate: Callable[[Likelihood], Fit] = lambda model: model.fit()
) -> tuple[Step, Fit, list[Note]]:
    """The first step that converges or else the last, its fit, and a note on each step passed."""
    notes: list[Note] = []
    for step, simpler in pairwise(steps):
        if not step.obstacle and (fit := estimate(step.likelihood)).converged[0]:
            return step, fit, notes
        reason = step.obstacle or f"The {step.form} model did not converge"
        notes.append(simplification(reason, simpler.description, form=simpler.form))
    return steps[-1], estimate(steps[-1].likelihood), notes


def simplification(reason: str, description: str, **values: object) -> Note:
    """Why a simpler model was fitted, and which."""
    return Note("simplification", f"{reason}, so {description} was fitted.", **values)
