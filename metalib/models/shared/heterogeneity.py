"""Intervals for τ² and I², and the share of τ² that covariates explain."""

import math

import numpy as np

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.engines.arrays import Array, diagonals
from metalib.engines.moments import q_profile_limits
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import profile_of_sd
from metalib.models.shared.estimate import Estimate
from metalib.models.shared.fitted import FittedModel

TAU2_INTERVAL_NAME = {
    "wald": "taken on the log scale",
    "q_profile": "by the Q-profile method",
    "profile": "from the profile likelihood",
}


def with_limits(tau2: Estimate, model: FittedModel, effect: int, interval: str) -> Estimate:
    """The variance of one random effect, with Q-profile or profile limits in place of Wald's."""
    if interval == "wald":
        return tau2
    find = _q_profile if interval == "q_profile" else _profile
    lower, upper = find(model, effect).tolist()
    return tau2._replace(lower=lower, upper=upper)


def i_squared(tau2: Estimate, within: float) -> Estimate:
    """τ² / (τ² + v) with its limits, where v is the typical within-study variance.

    >>> i_squared(Estimate(1.0, 0.5, 0.0, 3.0), within=1.0)
    Estimate(estimate=0.5, se=nan, lower=0.0, upper=0.75)
    """
    return Estimate(*(1 - within / (value + within) for value in tau2))._replace(se=math.nan)


def empty_interval_note(tau2: Estimate, interval: str, name: str = "") -> list[Note]:
    """A Q-profile interval from 0 to 0 would read as proof that the studies agree."""
    if interval != "q_profile" or tau2.upper != 0:
        return []
    text = (
        f"The studies{f' of {name}' if name else ''} agree more closely than chance would have "
        "them, so the Q-profile interval of τ² is empty, and is shown as 0 to 0. Check that they "
        "are independent, and that their standard errors are not standard deviations."
    )
    return [Note("caution", text)]


def _q_profile(model: FittedModel, outcome: int) -> Array:
    likelihood, rows = model.likelihood, model.reported[:, outcome]
    if not isinstance(likelihood, NormalLikelihood) or model.covariates.clustered:
        raise InputError(
            "tau2_interval cannot be q_profile here: Cochran's Q needs a normal model, and one row "
            "for each study. Use profile."
        )
    variances = diagonals(likelihood.covariances)[:, rows, outcome]
    estimates, design = likelihood.estimates[:, rows, outcome], model.covariates.matrix[rows]
    return q_profile_limits(estimates, variances, design, model.level)[0]


def _profile(model: FittedModel, effect: int) -> Array:
    # DerSimonian-Laird's fit has no parameters, and is the maximum of nothing.
    fit = model.fit if model.fit.parameters.size else model.likelihood.fit()
    profile = profile_of_sd(model.likelihood, fit, effect)
    return np.square(profile.limits(model.level, model.inflation)[0])
