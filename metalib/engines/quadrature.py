"""Each study's marginal likelihood, by adaptive quadrature.

A study's predictors are η = μ + L z with z standard normal. The rule is centred on the mode of z
and scaled by the curvature there (Pinheiro and Bates 1995, J Comput Graph Stat 4:12). Derivatives
in A = [μ, L] are conditional moments on the same points (Louis 1982, JRSS B 44:226).

Studies are on the last axis of every array here.
"""

from typing import NamedTuple

import numpy as np

from metalib.engines.arrays import Array, inverse_cholesky, slices
from metalib.engines.families import Family
from metalib.engines.rules import Rule

# Points handled at a time, so that the working arrays stay in cache.
_BLOCK = 2**14


class Modes(NamedTuple):
    centre: Array  # (q, studies)
    root: Array  # C⁻¹, where C Cᵀ is the curvature at the mode
    log_determinant: Array


class Integrals(NamedTuple):
    value: Array  # (studies,)
    gradient: Array  # (d, 1 + q, studies)
    hessian: Array  # (d, 1 + q, d, 1 + q, studies)


def find_modes(
    family: Family, prepared: Array, loadings: Array, start: Array, tolerance: float
) -> Modes:
    """The conditional mode of each study's z, by Newton's method with step halving."""
    effects, studies = start.shape
    modes = Modes(start.copy(), np.empty((effects, effects, studies)), np.empty(studies))
    value, step, gain = _newton_step(family, prepared, loadings, start, modes, slice(None))
    centre, active = start, np.arange(studies)
    for _ in range(200):
        unfinished = gain > tolerance
        if not unfinished.all():
            kept = np.flatnonzero(unfinished)
            if not kept.size:
                break
            active, value, gain = active[kept], value[kept], gain[kept]
            centre, step = centre.take(kept, -1), step.take(kept, -1)
            prepared, loadings = prepared.take(kept, -1), loadings.take(kept, -1)
        trial = centre + step
        trial_value, next_step, next_gain = _newton_step(
            family, prepared, loadings, trial, modes, active
        )
        # Close to the mode, differences in value are rounding error, and Newton's step is safe.
        better = (trial_value >= value) | ((gain < 1e-3) & (next_gain < gain))
        centre, step = np.where(better, trial, centre), np.where(better, next_step, step / 2)
        value, gain = np.where(better, trial_value, value), np.where(better, next_gain, gain)
    return modes


def _newton_step(
    family: Family, prepared: Array, loadings: Array, at: Array, modes: Modes, rows: Array | slice
) -> tuple[Array, Array, Array]:
    """The log integrand, Newton's step and its expected gain. `modes` is updated to match."""
    factor = loadings[:, 1:]
    predictors = loadings[:, 0] + np.einsum("dqn,qn->dn", factor, at)
    density = family.density(predictors[:, None], prepared)
    slope = np.einsum("dqn,dn->qn", factor, density.score[:, 0]) - at
    curvature = np.eye(len(at))[..., None]
    for (a, b), entry in density.hessian.items():
        product = factor[a][:, None] * (entry * factor[b])
        curvature = curvature - (product if a == b else product + product.swapaxes(0, 1))
    root, log_determinant = inverse_cholesky(curvature)
    whitened = np.einsum("ijn,jn->in", root, slope)
    step = np.einsum("jin,jn->in", root, whitened)
    # Where the density is nearly flat, Newton's step can be enormous.
    step *= 4 / np.maximum(np.abs(np.einsum("dqn,qn->dn", factor, step)).max(0), 4)
    modes.centre[:, rows] = at + step
    modes.root[:, :, rows], modes.log_determinant[rows] = root, log_determinant
    return density.value[0] - (at**2).sum(0) / 2, step, (whitened**2).sum(0)


def integrate(
    family: Family, prepared: Array, loadings: Array, modes: Modes, rule: Rule
) -> Integrals:
    """Log marginal likelihoods, and their derivatives in `loadings` (d, 1 + q, studies)."""
    dimension, terms, studies = loadings.shape
    # (1, z) = T (1, u), so moments can be taken in the rule's own points u, by matrix products.
    transform = np.zeros((terms, terms, studies))
    transform[0, 0], transform[1:, 0] = 1, modes.centre
    transform[1:, 1:] = modes.root.swapaxes(0, 1)
    slopes = np.einsum("djn,jun->dun", loadings, transform)
    prior = np.einsum("jun,jvn->uvn", transform[1:], transform[1:]).reshape(-1, studies) / -2

    peak, total = np.empty((2, studies))
    first = np.empty((dimension, terms, studies))
    second = np.empty((dimension, dimension, terms * terms, studies))
    for block in slices(studies, _BLOCK // len(rule.points)):
        density = family.density(rule.linear @ slopes[..., block], prepared[..., block])
        mass = rule.quadratic @ prior[:, block]
        mass += density.value
        mass += rule.log_weights[:, None]
        peak[block] = mass.max(0)
        mass -= peak[block]
        total[block] = np.exp(mass, out=mass).sum(0)
        weighted = mass * density.score
        first[..., block] = rule.linear.T @ weighted
        for a in range(dimension):
            for b in range(a, dimension):
                term = weighted[a] * density.score[b]
                if (a, b) in density.hessian:
                    term += mass * density.hessian[a, b]
                second[a, b, :, block] = second[b, a, :, block] = rule.quadratic.T @ term

    gradient = np.einsum("jun,dun->djn", transform, first / total)
    second = (second / total).reshape(dimension, dimension, terms, terms, studies)
    second = np.einsum("lvn,abuvn->aubln", transform, second)
    hessian = np.einsum("jun,aubln->ajbln", transform, second)
    hessian -= gradient[:, :, None, None] * gradient
    return Integrals(peak + np.log(total) - modes.log_determinant / 2, gradient, hessian)
