"""The posterior density, in coordinates that make it nearly a standard normal one.

Given the between-study covariance, a normal approximation to the counts says where the means and
each study's logits lie. The sampler moves in standard deviations of that approximation. This is
only a change of variables: the density has the exact likelihood and the Jacobian.

Studies are on the last axis.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp, sigmoid, softplus

from metalib.models.bayes.problem import SMALLEST_TAU, TO_GAPS, Priors, Problem

# JAX's or NumPy's: the formulas mix traced values with constants.
Array: TypeAlias = Any

_TINY = 1e-30
# A bound further off than this many standard deviations is taken to be here.
_FAR = 30.0


class Point(NamedTuple):
    log_density: Array
    coefficients: Array  # (d, c)
    between: Array
    logits: Array  # (d, k)


def size(problem: Problem) -> int:
    """The number of coordinates: SDs and angles, coefficients, and each study's logits."""
    dimension, studies = problem.events.shape
    return dimension * (dimension + 1) // 2 + dimension * (len(problem.covariates) + studies)


def evaluate(position: Array, problem: Problem, priors: Priors) -> Point:
    """The model's parameters at a position of the sampler, and the log-density up to a constant."""
    dimension, studies = problem.events.shape
    ends = np.cumsum([dimension * (dimension + 1) // 2, dimension * len(problem.covariates)])
    spreads, means, effects = jnp.split(position, ends)
    effects = effects.reshape(dimension, studies)
    factor, log_density = _between_factor(spreads, dimension, priors)
    between = factor @ factor.T

    into = np.eye(dimension) if problem.crossed is None else TO_GAPS
    back = np.linalg.inv(into)
    if problem.crossed is not None:
        factor = jnp.linalg.cholesky(into @ between @ into.T + 1e-12 * np.eye(dimension))
    # A study's logits are its mean plus `loading` z, with z standard normal before its data.
    loading = (back @ factor)[..., None]
    pulled = _times(_transposed(loading), problem.precision)
    information = np.eye(dimension)[..., None] + _times(pulled, loading)
    # Factored from the last coordinate up, `root` is lower triangular like `factor`.
    root = _transposed(_inverse_cholesky(information[::-1, ::-1])[::-1, ::-1])
    gain = _times(_transposed(root), pulled)
    weights = problem.precision - _times(_transposed(gain), gain)
    coefficients, log_prior = _coefficients(means, weights, problem, priors)

    centre = coefficients @ problem.covariates
    expected = _applied(gain, problem.logits - centre)
    if problem.crossed is not None:
        scale = _times(factor[..., None], root)
        location = into @ centre + _applied(scale, expected)
        effects, log_jacobian = _kept_valid(effects, location, scale, problem.crossed)
        log_density += log_jacobian
    standard = _applied(root, expected + effects)
    logits = centre + _applied(loading, standard)
    log_density += log_prior + jnp.log(jnp.diagonal(root)).sum() - (standard**2).sum() / 2
    point = Point(log_density + _log_likelihood(logits, problem), coefficients, between, logits)
    if priors.adjustment is None:
        return point
    return point._replace(log_density=point.log_density + priors.adjustment(point, problem))


def _between_factor(free: Array, dimension: int, priors: Priors) -> tuple[Array, Array]:
    """diag(τ) times the correlations' factor in spherical angles, and their log prior.

    Pinheiro and Bates 1996, Stat Comput 6:289. Powers of the sines make the prior uniform over
    correlation matrices (Pourahmadi and Wang 2015, Stat Probab Lett 106:5).
    """
    shares = sigmoid(free)
    tau = SMALLEST_TAU + (priors.tau_max - SMALLEST_TAU) * shares[:dimension]
    rows, columns = np.tril_indices(dimension, -1)
    angles = np.pi * shares[dimension:]
    log_sines = jnp.log(jnp.sin(angles))
    # Constant matrices place the angles, which is cheaper than indexing.
    row, column = np.indices((dimension, dimension))[..., None]
    cosines = ((row == rows) & (column == columns)) @ jnp.cos(angles) + np.eye(dimension)
    lengths = jnp.exp(((row == rows) & (column > columns)) @ log_sines)
    log_prior = jnp.log(shares * (1 - shares)).sum()
    log_prior += priors.uniform_correlations * ((dimension - 1 - columns) * log_sines).sum()
    factor = tau[:, None] * cosines * lengths
    return factor if priors.places is None else factor[priors.places], log_prior


def _coefficients(
    free: Array, weights: Array, problem: Problem, priors: Priors
) -> tuple[Array, Array]:
    """Coefficients measured from generalised least squares, with their log prior and Jacobian."""
    rows = problem.covariates
    information = (weights[:, None, :, None] * rows[:, None, None] * rows).sum(-1)
    information = information.reshape(len(free), -1) + np.eye(len(free)) / priors.mean_sd**2
    score = (_applied(weights, problem.logits) @ rows.T).ravel()
    root = _inverse_cholesky(information[..., None])[..., 0]
    values = root.T @ (root @ score + free)
    log_prior = jnp.log(jnp.diagonal(root)).sum() - ((values / priors.mean_sd) ** 2).sum() / 2
    return values.reshape(-1, len(rows)), log_prior


def _kept_valid(free: Array, location: Array, scale: Array, crossed: Array) -> tuple[Array, Array]:
    """Effects for which no cell probability is negative, and the log Jacobian.

    Given those before it, each coordinate has one bound. The four gaps are positive. With gaps a
    and b, nobody is negative on both tests once the joint odds reach 1 / (√((eᵃ−1)(eᵇ−1)) − 1).
    """
    gaps: list[Array] = []
    effects, log_jacobian = [], jnp.zeros(())
    for at, group in enumerate((0, 0, 1, 1, 0, 1)):
        side, bound = 1, jnp.zeros(())
        if at >= 4:
            product = jnp.expm1(gaps[2 * group]) * jnp.expm1(gaps[2 * group + 1])
            side, bound = -1, -jnp.log(jnp.maximum(jnp.sqrt(jnp.maximum(product, 1)) - 1, _TINY))
        edge = jnp.maximum(side * (bound - location[at]) / scale[at, at], -_FAR)
        # Close to a truncated normal's quantile function, wherever the edge is, and cheaper.
        inside = softplus(-edge)
        squeeze, shifted = 1 + edge + inside, side * free[at] + inside
        distance = softplus(shifted)
        effect = jnp.where(crossed[group], side * (edge + distance / squeeze), free[at])
        log_jacobian += (crossed[group] * (shifted - distance - jnp.log(squeeze))).sum()
        location = location + scale[:, at] * effect
        effects.append(effect)
        gaps.append(location[at])
    return jnp.stack(effects), log_jacobian


def _log_likelihood(logits: Array, problem: Problem) -> Array:
    value = (problem.events * logits + problem.totals * log_sigmoid(-logits)).sum()
    if problem.tables is None or problem.coefficients is None:
        return value
    rates = sigmoid(logits)
    first, second, both = rates[0::3], rates[1::3], rates[2::3]
    cells = jnp.stack([both, first - both, second - both, 1 - first - second + both])
    logs = jnp.log(jnp.maximum(cells, _TINY))
    value += (problem.tables * logs).sum()
    if len(problem.coefficients) == 1:
        return value
    log_odds_ratio = logs[0] - logs[1] - logs[2] + logs[3]
    steps = np.arange(len(problem.coefficients))[:, None, None]
    return value + logsumexp(problem.coefficients + steps * log_odds_ratio, axis=0).sum()


def _times(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right).sum(1)


def _applied(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors).sum(1)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


@jax.custom_jvp
def _inverse_cholesky(matrices: Array) -> Array:
    """C⁻¹ for each C Cᵀ in a (d, d, k) stack, by elimination: LAPACK is slow on tiny matrices."""
    identity = np.eye(len(matrices))[..., None]
    rest = jnp.concatenate([matrices, jnp.broadcast_to(identity, matrices.shape)], axis=1)
    rows = []
    for at in range(len(matrices)):
        rows.append(rest[0] * jax.lax.rsqrt(rest[0, at]))
        rest = rest[1:] - rest[1:, at, None] / rest[0, at] * rest[0]
    return jnp.stack(rows)[:, len(matrices) :]


@_inverse_cholesky.defjvp
def _inverse_cholesky_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Murray 2016, Differentiation of the Cholesky decomposition, arXiv:1602.07527."""
    root = _inverse_cholesky(*primals)
    lower = (np.tri(len(root)) - np.eye(len(root)) / 2)[..., None]
    return root, -_times(lower * _times(_times(root, *tangents), _transposed(root)), root)
