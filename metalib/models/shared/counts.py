"""What every model of events out of totals has to decide before it is fitted."""

import math
from numbers import Integral, Real

import numpy as np

from metalib.base.errors import FitError, InputError
from metalib.base.notes import Note
from metalib.base.words import counted, listed
from metalib.engines.arrays import Array
from metalib.engines.families import empirical_logits
from metalib.engines.likelihood import orthonormalise
from metalib.engines.rules import MAX_HERMITE_NODES
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.inference import pooled_exactly
from metalib.models.shared.options import choose, refuse_unused
from metalib.models.shared.result import Estimate


def corrected_logits(
    events: Array, totals: Array, correction: float = 0.5, correct: str = "zeros"
) -> tuple[Array, Array, Array]:
    """Logits (..., k, d), their variances, and the studies (..., k) that were corrected.

    A correction goes to all of a study's cells. A group with nobody in it gets NaN.
    """
    present = totals > 0
    has_zero = (present & ((events == 0) | (events == totals))).any(-1)
    corrected = has_zero | (correct == "all")
    added = np.where(present, correction * corrected[..., None], np.nan)
    return *empirical_logits(events, totals, added), corrected


def logits_with_note(
    events: Array,
    totals: Array,
    covariates: Covariates,
    correction: float | None,
    correct: str | None,
) -> tuple[Array, Array, list[Note]]:
    """`corrected_logits` for a user's table (k, d) and options, with a note on what was added."""
    labels, source = covariates.frame.study, covariates.source
    correction = 0.5 if correction is None else correction
    correct = choose("correct", "zeros" if correct is None else correct, ("zeros", "all"))
    if not (isinstance(correction, Real) and 0 <= correction <= 10):
        raise InputError(f"correction cannot be {correction!r}. Give 0 to 10; 0.5 is usual.")
    with np.errstate(divide="ignore"):
        logits, variances, corrected = corrected_logits(events, totals, correction, correct)
    if (infinite := np.isinf(logits).any(-1)).any():
        raise InputError(
            f"{source}: an uncorrected zero cell has no logit ({listed(labels[infinite])}). "
            "Give a correction above 0, or use the model of the counts, which needs none."
        )
    if correction == 0 or not corrected.any():
        return logits, variances, []
    where = "every study" if correct == "all" else "the studies with a zero cell"
    which = "" if correct == "all" else f": {listed(labels[corrected], 50)}"
    text = f"{correction:g} was added to each cell of {where}{which}."
    return logits, variances, [Note("assumption", text, correction=correction)]


def check_options(
    model: str, correction: float | None, correct: str | None, nodes: int | None
) -> None:
    if model != "normal":
        refuse_unused(f"the {model} model", correction=correction, correct=correct)
    else:
        refuse_unused("the normal model", nodes=nodes)
    if nodes is not None and not (isinstance(nodes, Integral) and 1 <= nodes <= MAX_HERMITE_NODES):
        raise InputError(
            f"nodes cannot be {nodes!r}. Give a whole number from 1 to {MAX_HERMITE_NODES}, or "
            "leave it out to have it chosen."
        )


def fixed_nodes_note(nodes: int | None, error: float) -> list[Note]:
    if nodes is None or error < 1e-4 or math.isnan(error):
        return []
    text = (
        f"With the quadrature fixed at {counted(nodes, 'node', 'nodes')}, the estimates or the "
        f"log-likelihood are up to {error:.2g} from their accurate values."
    )
    return [Note("caution", text, error=error)]


NOT_CONVERGED = "The random-effects model did not converge"


def why_not_modelled(events: Array, totals: Array, rate: str, model: str) -> str:
    """Why the variation of one rate between studies cannot be estimated; empty if it can.

    Events in person-time have infinite totals.
    """
    events, totals = events[totals > 0], totals[totals > 0]
    if events.sum() in (0, totals.sum()):
        if np.isinf(totals).any():
            return "No event occurred in any study"
        share = "100%" if events.any() else "0%"
        return f"The {rate} is {share} in every study, so it has no finite logit"
    if len(events) == 1:
        return f"Only one study informs the {rate}"
    if model == "binomial" and ((events == 0) | (events == totals)).all():
        return (
            f"The {rate} is 0% in some studies and 100% in all the others, so τ² has no finite "
            "estimate and the studies are better reported one by one"
        )
    return ""


def exact_rate(
    reason: str,
    events: Array,
    totals: Array,
    covariates: Covariates,
    level: float,
    people: str = "participants",
) -> tuple[Estimate, Note]:
    """The last step down: one common rate with an exact interval, and the note that says why."""
    text = (
        f"{reason}. The interval is the exact one for all {totals.sum():,.0f} {people} together, "
        "and allows for no variation between studies."
    )
    if covariates.clustered:
        text += " The rows of a study were averaged."
    return pooled_exactly(events, totals, level, covariates.clusters), Note("simplification", text)


def check_maximum_exists(events: Array, totals: Array, covariates: Covariates, rate: str) -> None:
    """Refuse counts whose binomial likelihood keeps rising as a coefficient grows.

    An optimiser would stop somewhere on the slope and report that point with an enormous SE.
    """
    present = totals > 0
    events, totals, labels = events[present], totals[present], covariates.frame.study[present]
    side = (events == totals).astype(float) - (events == 0)
    if not covariates.columns:
        return
    from scipy.optimize import linprog  # slow to import

    # Separation: a direction that moves only studies at 0% or 100%, each further outwards.
    design = orthonormalise(covariates.matrix[present][:, None])[0][:, 0]
    outwards, inside = side[:, None] * design, design[side == 0]
    direction = linprog(
        -outwards.sum(0),
        A_ub=-outwards,
        b_ub=np.zeros(len(side)),
        A_eq=inside,
        b_eq=np.zeros(len(inside)),
        bounds=(-1, 1),
    )
    if direction.success and (separated := outwards @ direction.x > 1e-6).any():
        raise FitError(
            f"{covariates.source}: the covariates single out studies whose {rate} is 0% or "
            f"100% ({listed(labels[separated])}), so a coefficient has no finite estimate. Merge "
            "that group with another, or analyse it on its own."
        )
