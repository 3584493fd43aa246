"""Tests in one group of people: a table of their results, of which only the margins may be known.

Two tests' cells come in the order both positive, first only, second only, neither.
"""

import numpy as np
from scipy.special import gammaln, softmax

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


def cells_of_three(
    a: Array, b: Array, c: Array, ab: Array, ac: Array, bc: Array, n: Array
) -> Array:
    """Three tests' eight cells (8, ...) if nobody were positive on all; some may be negative.

    Each person who is adds one to the first four cells, and takes one from the last four.
    """
    rising = [0 * n, a - ab - ac, b - ab - bc, c - ac - bc]
    return np.stack([*rising, ab, ac, bc, n - a - b - c + ab + ac + bc])


def share_on_all_three(cells: Array, interaction: Array) -> Array:
    """The share that gives `cells_of_three` this log three-way odds ratio; NaN if none is valid.

    That ratio is two tests' odds ratio where the third is positive, over that where it is negative
    (Molenberghs and Lesaffre 1994, JASA 89:633). It rises with the share, so bisection finds it.

    >>> independent = cells_of_three(*np.array([0.5, 0.5, 0.5, 0.25, 0.25, 0.25, 1]))
    >>> float(share_on_all_three(independent, np.array(0.0)).round(6))
    0.125
    """
    low, high = -cells[:4].min(0), cells[4:].min(0)
    is_valid = low < high
    for _ in range(60):
        share = (low + high) / 2
        above = (cells[:4] + share).prod(0) > np.exp(interaction) * (cells[4:] - share).prod(0)
        low, high = np.where(above, low, share), np.where(above, share, high)
    return np.where(is_valid, share, np.nan)


def three_way_interaction(cells: Array, observed: Array) -> tuple[float, float]:
    """The studies' common log three-way odds ratio and its variance, or (0, 0) if it has none.

    Given its pairs' counts, a study's number positive on all three depends on that ratio alone, so
    this conditional likelihood needs no random effects. The variance is the larger of the
    likelihood's own and the sandwich.
    """
    from scipy.optimize import brentq  # slow to import

    least, most = -cells[:4].min(0), cells[4:].min(0)
    if not ((observed > least).any() and (observed < most).any()):
        return 0.0, 0.0
    possible = least + np.arange((most - least).max() + 1)[:, None]
    count = np.minimum(possible, most)
    ways = -(gammaln(cells[:4, None] + count + 1) + gammaln(cells[4:, None] - count + 1)).sum(0)
    ways[possible > most] = -np.inf

    def moments(interaction: float) -> tuple[Array, Array]:
        chances = softmax(ways + interaction * count, axis=0)
        mean = (chances * count).sum(0)
        return observed - mean, (chances * (count - mean) ** 2).sum(0)

    estimate = brentq(lambda interaction: moments(interaction)[0].sum(), -100, 100)
    scores, information = moments(estimate)
    return estimate, max(information.sum(), (scores**2).sum()) / information.sum() ** 2
