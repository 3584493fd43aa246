"""Two tests in one group of people: a two-by-two table, of which only the margins may be known.

Cells come in the order both positive, first only, second only, neither.
"""

import numpy as np
from scipy.special import gammaln

from metalib.engines.arrays import Array

# How each cell changes when one more person is positive on both and the margins are fixed.
SIGNS = np.array([1.0, -1.0, -1.0, 1.0])


def cells(first: Array, second: Array, both: Array, total: Array) -> Array:
    """The four cells (4, ...), as counts or, with a total of 1, as probabilities."""
    return np.stack([both, first - both, second - both, total - first - second + both])


def joint_range(first: Array, second: Array, total: Array) -> tuple[Array, Array]:
    """The fewest and the most who can be positive on both (Fréchet's bounds).

    >>> joint_range(np.array(8), np.array(5), np.array(10))
    (np.int64(3), np.int64(5))
    """
    return np.maximum(first + second - total, 0), np.minimum(first, second)


def possible_tables(first: Array, second: Array, both: Array, total: Array) -> tuple[Array, Array]:
    """The possible table (4, ...) with the least joint count, and each one's log coefficient.

    Where `both` is NaN, every table with these margins is possible. One more joint positive
    multiplies a table's probability by the odds ratio ψ, so the likelihood of all of them is
    Π p^table × Σⱼ exp(coefficient[j]) ψʲ. Coefficients (terms, ...) are padded with −∞.
    """
    least, most = np.where(np.isnan(both), joint_range(first, second, total), both)
    steps = np.arange((most - least).max() + 1).reshape(-1, *[1] * least.ndim)
    tables = cells(first, second, np.minimum(least + steps, most), total)
    coefficients = gammaln(total + 1) - gammaln(tables + 1).sum(0)
    return tables[:, 0], np.where(least + steps <= most, coefficients, -np.inf)


def probabilities(logits: Array, log_odds_ratio: Array) -> Array:
    """The cells (4, ...) that have these two marginal logits (2, ...) and this odds ratio.

    Plackett 1965, JASA 60:516. Each is solved for directly, so that a tiny one keeps its digits.

    >>> probabilities(np.zeros(2), np.log(np.array(9.0))).round(3)
    array([0.375, 0.125, 0.125, 0.375])
    """
    odds = np.exp(np.clip(logits, -100, 100))
    rest = 1 / (1 + odds)
    (a, b), (not_a, not_b) = odds * rest, rest
    ratio = np.exp(np.clip(log_odds_ratio, -25, 25))
    excess, apart = ratio - 1, a * not_b - not_a * b
    root = 1 + np.sqrt(1 + 2 * excess * (a * not_b + not_a * b) + (excess * apart) ** 2)
    return 2 * np.stack(
        [
            ratio * a * b / (root + excess * (a + b)),
            a * not_b / (root - excess * apart),
            not_a * b / (root + excess * apart),
            ratio * not_a * not_b / (root + excess * (not_a + not_b)),
        ]
    )


def logit_covariance(positive: Array, total: Array) -> Array:
    """The delta-method covariance (..., d, d) of the logits of d overlapping proportions.

    `positive` (..., d, d) counts the people who are in both of two sets, with each set's own count
    on the diagonal. It is (pᵢⱼ − pᵢ pⱼ) / (n pᵢ qᵢ pⱼ qⱼ), from the multinomial covariance.

    >>> logit_covariance(np.array([[50.0, 40.0], [40.0, 50.0]]), np.array(100.0))
    array([[0.04 , 0.024],
           [0.024, 0.04 ]])
    """
    shares = positive / total[..., None, None]
    rates = np.diagonal(shares, axis1=-2, axis2=-1)
    slopes = 1 / (rates * (1 - rates))
    covariance = (shares - rates[..., None] * rates[..., None, :]) / total[..., None, None]
    return covariance * slopes[..., None] * slopes[..., None, :]


def with_joint(positive: Array) -> Array:
    """Two tests' overlaps (..., 2, 2), extended by the set of those who are positive on both."""
    extended = np.empty((*positive.shape[:-2], 3, 3))
    extended[...] = positive[..., :1, 1:]
    extended[..., :2, :2] = positive
    return extended
