"""What the sampler needs to know about a table and its priors, as NumPy arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from metalib.engines import cross_tables
from metalib.engines.arrays import Array
from metalib.engines.families import empirical_logits

SMALLEST_TAU = 1e-4
# Array sizes are rounded up to this, so that tables of similar size share one compilation.
_STEP = 32

# From the logits (first, second, both) of each group to the order in which they are drawn: the
# four margins less their joint logit, which must be positive, and then the two joint logits.
TO_GAPS = np.kron(np.eye(2), [[1, 0, -1], [0, 1, -1], [0, 0, 1]])[[0, 1, 3, 4, 2, 5]]


class Priors(NamedTuple):
    """By default, those of Trikalinos et al.'s report on the joint analysis of several tests."""

    mean_sd: float = 1000.0
    tau_max: float = 5.0
    uniform_correlations: bool = False
    """Uniform over correlation matrices, in place of uniform over their spherical angles."""
    places: Array | None = None
    """Each outcome's place in the order in which the angles are taken; by default its own."""
    adjustment: Callable[..., Array] | None = None
    """A further term of the log prior: a `jax.tree_util.Partial` of a point and its problem."""


class Problem(NamedTuple):
    """Studies are on the last axis. Those added as padding have no participants."""

    events: Array  # (d, k), as independent binomials
    totals: Array
    covariates: Array  # (c, k)
    logits: Array  # (d, k) and (d, d, k): a normal approximation, used only to scale the sampler
    precision: Array
    crossed: Array | None = None  # (2, k): the groups that are multinomial
    tables: Array | None = None  # (4, 2, k) and (terms, 2, k): see `possible_tables`
    coefficients: Array | None = None


def binomial_problem(events: Array, totals: Array, covariates: Array) -> Problem:
    """Independent binomials (k, d), whose logits are jointly normal between studies."""
    events, totals, covariates = (_padded(part).T for part in (events, totals, covariates))
    logits, variances = empirical_logits(events, totals, 0.5)
    precision = np.eye(len(events))[..., None] * (totals > 0) / variances
    return Problem(events, totals, covariates, logits, precision)


def multinomial_problem(events: Array, totals: Array, crossed: Array, covariates: Array) -> Problem:
    """Positives (k, 6) on the first test, the second and both, in the diseased and the healthy.

    A group that is `crossed` (k, 2) is multinomial; if its joint count has a total of 0, that
    count is summed over. The other groups are independent binomials.
    """
    events, totals, covariates, logits, precision = binomial_problem(events, totals, covariates)[:5]
    crossed = _padded(crossed).T
    known = crossed & (totals[2::3] > 0)
    first, second, both, total = (
        part * crossed for part in (events[0::3], events[1::3], events[2::3], totals[0::3])
    )
    for group, study in np.argwhere(known):
        a, b, joint, size = (part[group, study] for part in (first, second, both, total))
        # Half a person in each cell keeps the approximation's covariance invertible.
        overlaps = cross_tables.with_joint(np.array([[a + 1, joint + 0.5], [joint + 0.5, b + 1]]))
        block = slice(3 * group, 3 * group + 3)
        logits[block, study] = logit(np.diag(overlaps) / (size + 2))
        covariance = cross_tables.logit_covariance(overlaps, np.array(size + 2))
        precision[block, block, study] = np.linalg.inv(covariance)
    tables, coefficients = cross_tables.possible_tables(
        first, second, np.where(known, both, np.nan), total
    )
    if len(coefficients) > 1:
        coefficients = _padded(coefficients, -np.inf)
    apart = ~np.repeat(crossed, 3, axis=0)
    return Problem(
        events * apart, totals * apart, covariates, logits, precision, crossed, tables, coefficients
    )


def _padded(array: Array, value: float = 0) -> Array:
    widths = [(0, -len(array) % _STEP)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, constant_values=value)
