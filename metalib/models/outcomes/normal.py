"""The multivariate normal model: which covariance the studies support, and its fit."""

from functools import partial
from typing import Literal

import numpy as np

from metalib.base.notes import Note
from metalib.base.words import listed
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import (
    CompoundSymmetric,
    Diagonal,
    Embedded,
    Homogeneous,
    Structure,
    Unconstrained,
    Unstructured,
)
from metalib.models.outcomes.pooling import Pooling
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.inference import fit_by
from metalib.models.shared.options import choose, refuse_unused
from metalib.models.shared.stepping import Step, step_down
from metalib.models.shared.within_study import WithinStudy

Covariance = Literal["unstructured", "diagonal", "compound", "unconstrained"]
_STRUCTURES: dict[str, type[Structure]] = {
    "unstructured": Unstructured,
    "diagonal": Diagonal,
    "compound": CompoundSymmetric,
    "unconstrained": Unconstrained,
}
_MODEL_NAMES = {"compound": "compound symmetric", "none": "common effect"}
_DESCRIPTIONS = {
    "unstructured": "a multivariate random-effects model",
    "unconstrained": "a multivariate random-effects model with an unconstrained covariance",
    "compound": "a multivariate random-effects model with compound symmetry",
    "diagonal": "a random-effects model with no between-study correlation",
    "none": "a common-effect model",
}
_SIMPLER = {
    "diagonal": "the simpler model with a diagonal covariance",
    "none": "the simpler model with common effects",
}


def pool_estimates(
    within: WithinStudy,
    covariates: Covariates,
    method: str,
    covariance: str | None,
    correlation: float | None,
) -> Pooling:
    """Fit the covariance that was asked for or, failing that, the richest simpler one."""
    form = "none"
    if method == "common":
        refuse_unused("the common-effect model", covariance=covariance)
    else:
        forms = ("unstructured", "diagonal") if method == "DL" else _STRUCTURES
        form = choose("covariance", covariance or "unstructured", forms)
    steps, random, notes = _steps(form, method, within, correlation, covariates)
    assumed = within.assumption_note(correlation)
    step, fit, simplified = step_down(steps, partial(fit_by, method))
    random = () if step.form == "none" else random
    return Pooling(
        step.likelihood,
        fit,
        model=_MODEL_NAMES.get(step.form, step.form),
        method="least squares" if step.form == "none" else method,
        description="a random-effects model" if len(random) == 1 else _DESCRIPTIONS[step.form],
        form=step.form,
        random=random,
        notes=notes + simplified + assumed,
    )


def _steps(
    form: str, method: str, within: WithinStudy, correlation: float | None, covariates: Covariates
) -> tuple[list[Step], tuple[int, ...], list[Note]]:
    """The models to try, the outcomes that have a τ² in them, and a note on those that cannot."""
    count, spare = len(within.outcomes), within.reported.sum(0) - len(covariates.names)
    varies = (spare > 0) | (form == "compound" and spare.any())
    random, notes = () if form == "none" else tuple(np.flatnonzero(varies).tolist()), []
    if form != "none" and not varies.all():
        text = (
            f"Too few studies report {listed(np.array(within.outcomes)[~varies], 12)} to estimate "
            "τ², so a common effect was fitted there. Its interval allows for no variation between "
            "studies."
        )
        notes.append(Note("simplification", text))
        form = "unstructured" if form == "unconstrained" else form
    forms = dict.fromkeys([form, "diagonal", "none"] if random else ["none"])
    obstacle, together = "", (within.reported[:, random].sum(1) > 1).sum()
    if len(random) > 1 and together < len(covariates.names) + 2:
        obstacle = (
            "Too few studies report outcomes together to estimate a between-study correlation"
        )
    elif form == "unconstrained":
        forms = {form: None}
    assert within.estimates is not None
    studies = within.estimates[None], within.covariances(correlation)[None]
    steps = []
    for tried in forms:
        varying = () if tried == "none" else random
        structure = _structure(tried, count, varying)
        restricted = covariates.restriction(method, within.reported[:, varying])
        likelihood = NormalLikelihood(
            *studies, covariates.for_outcomes(count), structure, restricted
        )
        why_not = "" if tried in _SIMPLER else obstacle
        steps.append(Step(tried, _SIMPLER.get(tried, ""), likelihood, why_not))
    return steps, random, notes


def _structure(form: str, count: int, random: tuple[int, ...]) -> Structure:
    if not random:
        return Homogeneous(count)
    inner = _STRUCTURES["unstructured" if form == "compound" and count == 1 else form](len(random))
    return inner if len(random) == count else Embedded(count, inner, random)
