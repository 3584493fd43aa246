"""How much each study, and each of its outcomes, adds to one pooled value's precision.

The formulas are those of Copas, Jackson, White and Riley 2018 (JRSS C 67:1177), sections 2 to 4.
Covariances are (..., k, d, d), and `reported` (k, d) says which of their rows exist.
"""

from typing import NamedTuple

import numpy as np

from metalib.engines.arrays import Array, correlations, diagonals, outer


class Contributions(NamedTuple):
    """Each study's share (..., k) of the precision, in the three parts of equation 44."""

    pooled_covariance: Array
    direct: Array
    observed: Array
    expected: Array
    """`observed` and `expected` are the coordinates w and ŵ of the borrowing-of-strength plot."""
    further: Array

    @property
    def mismatch(self) -> Array:
        return (self.observed - self.expected) ** 2

    @property
    def borrowed(self) -> Array:
        return self.mismatch + self.further

    @property
    def total(self) -> Array:
        return self.direct + self.borrowed

    @property
    def efficiency(self) -> Array:
        return self.direct.sum(-1)


def precisions(covariances: Array, reported: Array) -> Array:
    """Inverse covariances, with zeros for the outcomes that are not reported (equation 17)."""
    mask = outer(reported)
    return _inverse(np.where(mask, covariances, np.eye(reported.shape[-1]))) * mask


def pooled_variance(precision: Array, informed: Array, primary: int) -> Array:
    """From a summed precision (..., d, d) in which only the `informed` outcomes take part."""
    filled = np.where(outer(informed), precision, np.eye(informed.shape[-1]))
    return np.where(informed[..., primary], _inverse(filled)[..., primary, primary], np.inf)


def gains(summed: Array, added: Array, primary: int) -> dict[str, Array]:
    """The fraction by which the primary outcome's variance falls when a summed precision grows.

    The `approximate` gain is the paper's T (equation 8), which the `exact` one never exceeds.

    >>> {name: round(float(gain), 3) for name, gain in gains(np.eye(2), np.eye(2) / 4, 0).items()}
    {'exact': 0.2, 'approximate': 0.25}
    """
    column = _inverse(summed)[..., primary]
    before, after = column[..., primary], _inverse(summed + added)[..., primary, primary]
    share = np.einsum("...a,...ab,...b->...", column, added, column) / before
    return {"exact": np.maximum(1 - after / before, 0), "approximate": np.maximum(share, 0)}


def contributions(covariances: Array, reported: Array, primary: int) -> Contributions:
    """Equation 44, written with projections so that it holds at zero correlation too.

    Identical studies lend each other nothing:

    >>> same = np.tile([[1.0, 0.6], [0.6, 2.0]], (4, 1, 1))
    >>> contributions(same, np.ones((4, 2), dtype=bool), 0).direct.round(6)
    array([0.25, 0.25, 0.25, 0.25])
    """
    dimension = reported.shape[-1]
    pooled = _inverse(precisions(covariances, reported).sum(-3))
    filled = np.where(outer(reported), covariances, np.eye(dimension))
    others = np.delete(np.arange(dimension), primary)
    scale = np.sqrt(pooled[..., primary, primary])[..., None]
    accuracy = reported / np.sqrt(diagonals(filled))
    correlation = correlations(filled)

    # The paper's ρ and f, in coordinates where the secondary outcomes are uncorrelated.
    slopes = (pooled[..., primary, others] / scale**2)[..., None, :]
    pair = np.stack([correlation[..., primary, others], slopes * accuracy[..., others]], axis=-1)
    root = np.linalg.cholesky(correlation[..., others[:, None], others])
    own, average = np.moveaxis(np.linalg.solve(root, pair), -1, 0)
    if dimension == 2:
        axis = np.ones_like(own)
    else:
        # Without correlation any axis gives the same sum; that of f leaves no third part.
        axis = np.where(own.any(-1, keepdims=True), own, average)
        axis = axis / np.maximum(np.linalg.norm(axis, axis=-1, keepdims=True), 1e-300)
    stretch = scale / np.sqrt(1 - (own**2).sum(-1))
    along = (average * axis).sum(-1)
    return Contributions(
        pooled_covariance=pooled,
        direct=(scale * accuracy[..., primary]) ** 2,
        observed=stretch * accuracy[..., primary] * (own * axis).sum(-1),
        expected=stretch * along,
        further=scale**2 * ((average - along[..., None] * axis) ** 2).sum(-1),
    )


def _inverse(matrices: Array) -> Array:
    """By way of the correlations, so that outcomes may be on any scales."""
    scale = outer(np.sqrt(diagonals(matrices)))
    return np.linalg.inv(matrices / scale) / scale
