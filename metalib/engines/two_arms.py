"""Closed forms for comparing two arms.

Counts are (..., k, 2, 2): for the treated arm and then the control arm, the events and the total.
For the effect "IRR" the total is person-time. Ratios are on the log scale.
"""

from typing import NamedTuple

import numpy as np

from metalib.engines.arrays import Array


class MantelHaenszel(NamedTuple):
    estimate: Array
    variance: Array
    weights: Array  # (..., k), as forest plots show them
    information: Array  # each study's share of the slope of the estimating equation
    residuals: Array  # each study's term of that equation, divided by its slope


def cells(counts: Array) -> tuple[Array, Array, Array, Array]:
    """The treated arm's events and total, then the control arm's."""
    return counts[..., 0, 0], counts[..., 0, 1], counts[..., 1, 0], counts[..., 1, 1]


def has_empty_cell(effect: str, counts: Array) -> Array:
    """The studies with an arm in which nobody, or everybody, had the event."""
    events, totals = counts[..., 0], counts[..., 1]
    return ((events == 0) | ((events == totals) & (effect != "IRR"))).any(-1)


def informs_ratio(effect: str, counts: Array) -> Array:
    """The studies with some events and, for an odds ratio, some people without."""
    events, totals = counts[..., 0].sum(-1), counts[..., 1].sum(-1)
    return (events > 0) & ((events < totals) | (effect != "OR"))


def effects(effect: str, counts: Array, added: Array | float = 0.0) -> tuple[Array, Array]:
    """Each study's estimate and variance, with `added` (..., k, 2) put in each cell of each arm.

    >>> np.round(effects("OR", np.array([[[10, 20], [5, 20]]])), 4).ravel()
    array([1.0986, 0.4667])
    """
    events = counts[..., 0] + added
    totals = counts[..., 1] + (0 if effect == "IRR" else 2 * added)
    with np.errstate(divide="ignore", invalid="ignore"):
        risk = events / totals
        if effect == "OR":
            values, variances = np.log(events / (totals - events)), 1 / (events * (1 - risk))
        elif effect == "RD":
            values, variances = risk, risk * (1 - risk) / totals
        else:
            values, variances = np.log(risk), (1 if effect == "IRR" else 1 - risk) / events
        return values[..., 0] - values[..., 1], variances.sum(-1)


def peto_effects(counts: Array) -> tuple[Array, Array]:
    """(O − E) / V and 1 / V (Yusuf et al. 1985, Prog Cardiovasc Dis 27:335); NaN where V is 0."""
    treated, treated_total, control, control_total = cells(counts)
    events, total = treated + control, treated_total + control_total
    share = treated_total / total
    variance = share * (1 - share) * events * (total - events) / (total - 1)
    variance = np.where(variance > 0, variance, np.nan)
    return (treated - share * events) / variance, 1 / variance


def mantel_haenszel(effect: str, counts: Array) -> MantelHaenszel:
    """The common effect (Mantel and Haenszel 1959, J Natl Cancer Inst 22:719).

    The variances hold for many small studies as well as for a few large ones. They are from
    Robins, Breslow and Greenland 1986 (Biometrics 42:311) for OR, Greenland and Robins 1985
    (Biometrics 41:55) for RR and IRR, and Sato 1989 (Biometrics 45:1323) for RD.

    >>> pooled = mantel_haenszel("OR", np.array([[[10, 20], [5, 20]]]))
    >>> np.round(pooled[:2], 4)
    array([1.0986, 0.4667])
    """
    if effect == "RD":
        return _common_difference(counts)
    a, n1, c, n0 = cells(counts)
    total = n1 + n0
    if effect == "OR":
        above, below = a * (n0 - c) / total, c * (n1 - a) / total
    else:
        above, below = a * n0 / total, c * n1 / total
    top, bottom = above.sum(-1, keepdims=True), below.sum(-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = above / top, below / bottom
        information = (shares[0] + shares[1]) / 2
        if effect == "OR":
            concordant = (a + n0 - c) / total
            terms = information * (concordant / top + (1 - concordant) / bottom)
        else:
            both = 0 if effect == "IRR" else a * c * total
            terms = (n1 * n0 * (a + c) - both) / (total**2 * top * bottom)
        residuals = (shares[0] - shares[1]) / information
        estimate = np.log(top / bottom)[..., 0]
    return MantelHaenszel(estimate, terms.sum(-1), shares[1], information, residuals)


def _common_difference(counts: Array) -> MantelHaenszel:
    a, n1, c, n0 = cells(counts)
    total, differences = n1 + n0, a / n1 - c / n0
    weights = n1 * n0 / total
    shares = weights / weights.sum(-1, keepdims=True)
    estimate = (shares * differences).sum(-1)
    slope = ((n1**2 * c - n0**2 * a + n1 * n0 * (n0 - n1) / 2) / total**2).sum(-1)
    at_null = ((a * (n0 - c) + c * (n1 - a)) / (2 * total)).sum(-1)
    variance = (estimate * slope + at_null) / weights.sum(-1) ** 2
    return MantelHaenszel(estimate, variance, shares, shares, differences - estimate[..., None])
