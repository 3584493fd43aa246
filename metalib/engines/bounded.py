"""Adaptive quadrature where some contrasts of the predictors, the gaps, must stay positive.

It differs from `quadrature` in two ways, both derived in docs/numerics.md.

- The nodes are transformed so that a root of each gap is normal, as the cube root of a gamma
  variable nearly is (Wilson and Hilferty 1931, PNAS 17:684).
- Derivatives are taken after a change of variable that moves z with the parameters, by a matrix K.
  It holds a gap fixed when that is near zero, so that no boundary term arises.

Studies are on the first axis within this module.
"""

import numpy as np

from metalib.engines.arrays import Array, diagonals, matrix_axes_last, slices
from metalib.engines.families import Family
from metalib.engines.quadrature import Integrals, find_modes
from metalib.engines.rules import Rule

# The Jacobian of the cube root is the gap to this power.
BARRIER = 2 / 3
_BLOCK = 2**13


def integrate_bounded(
    family: Family, with_barrier: Family, prepared: Array, loadings: Array, gaps: Array, rule: Rule
) -> Integrals:
    """As `quadrature.integrate`, over the region where `gaps` (contrasts, d) are all positive.

    `with_barrier` is the family times the gaps to the power BARRIER. Its mode centres the rule.
    """
    dimension, terms, studies = loadings.shape
    modes = find_modes(with_barrier, prepared, loadings, np.zeros((terms - 1, studies)), 1e-12)
    affine, root = np.moveaxis(loadings, -1, 0), matrix_axes_last(modes.root).mT
    root = _shuffled_columns(root, prepared)
    factor, centre = affine[..., 1:], modes.centre.T
    at_mode = affine[..., 0] + (factor @ centre[..., None])[..., 0]
    curvature = np.zeros((studies, dimension, dimension))
    for (a, b), entry in with_barrier.density(at_mode.T[:, None], prepared).hessian.items():
        curvature[:, a, b] = curvature[:, b, a] = -entry[0]

    mean_gaps, spread = at_mode @ gaps.T, gaps @ factor @ root
    # For a gap that hardly varies, transforming the nodes would only magnify rounding error.
    spread *= np.linalg.norm(spread, axis=-1, keepdims=True) > 1e-6 * mean_gaps[..., None]
    variances = (spread**2).sum(-1) + 1e-30
    # K is the mode's response to the predictors, under a penalty on moving any gap near zero.
    penalty = 1e6 * np.exp(-(mean_gaps**2) / variances / 2) / variances
    curvature += gaps.T @ (penalty[..., None] * gaps)
    weighted_factor = factor.mT @ curvature
    mode_shift = -_solve(np.eye(terms - 1) + weighted_factor @ factor, weighted_factor)
    # Directions that change one gap and, unless gaps are nearly collinear, no other.
    gap_covariance = spread @ spread.mT + 0.01 * variances[..., None] * np.eye(len(gaps))
    directions = _solve(gap_covariance, spread)
    directions /= ((directions * spread).sum(-1) + 1e-30)[..., None]

    parts = []
    for block in slices(studies, _BLOCK // len(rule.points)):
        points, log_weights = _transformed_nodes(
            rule, mean_gaps[block], spread[block], directions[block]
        )
        z = centre[block, :, None] + root[block] @ points
        parts.append(
            _moments(family, prepared[..., block], affine[block], mode_shift[block], z, log_weights)
        )
    value, gradient, hessian = (
        np.moveaxis(np.concatenate(part), 0, -1) for part in zip(*parts, strict=True)
    )
    return Integrals(value - modes.log_determinant / 2, gradient, hessian)


def _shuffled_columns(root: Array, counts: Array) -> Array:
    """Each study's own order and signs of the rule's axes, which leave a product rule as it is.

    With the same Sobol points in every study, their errors would add up rather than cancel. The
    shuffle is a hash of the study's counts, so the order of the studies changes nothing.
    """
    prime, effects = 1_000_003, root.shape[-1]
    seeds = np.arange(1, len(counts) + 1) ** 3 @ counts.astype(np.int64) % prime
    keys = ((seeds[:, None] + 7919) * np.arange(1009, 1009 + effects) % prime) ** 2 % prime
    return np.take_along_axis(root, keys.argsort()[:, None], -1) * (1 - 2 * (keys % 2))[:, None]


def _solve(matrices: Array, right: Array) -> Array:
    """Solve each system, with NaN for a study whose matrix is unusable, not an exception."""
    finite = np.isfinite(matrices.sum((-2, -1), keepdims=True))
    usable = finite & (diagonals(matrices).min(-1, initial=1)[:, None, None] > 0)
    identity = np.eye(matrices.shape[-1])
    steady = np.where(usable, matrices * (1 + 1e-13 * identity), identity)
    return np.where(usable, np.linalg.solve(steady, right), np.nan)


def _transformed_nodes(
    rule: Rule, mean_gaps: Array, spread: Array, directions: Array
) -> tuple[Array, Array]:
    """Each study's nodes (studies, q, points) and log weights, transformed for each gap in turn."""
    points = np.repeat(rule.points.T[None], len(mean_gaps), axis=0)
    log_weights = np.repeat(rule.log_weights[None], len(mean_gaps), axis=0)
    for gap, mean_gap in enumerate(mean_gaps.T[..., None]):
        relative = (spread[:, gap, None] @ points)[:, 0] / mean_gap
        # A gap far from zero needs a milder root: enough to put zero 5 SDs from the mode.
        sd = np.linalg.norm(spread[:, gap], axis=-1, keepdims=True)
        power = np.clip(5 * sd / mean_gap, 1.5, 3)
        root = np.maximum(1 + relative / power, 0)
        points += directions[:, gap, :, None] * (mean_gap * (root**power - 1 - relative))[:, None]
        log_weights += (power - 1) * np.log(root)
    return points, log_weights


def _moments(
    family: Family, prepared: Array, affine: Array, mode_shift: Array, z: Array, log_weights: Array
) -> tuple[Array, Array, Array]:
    studies, dimension, terms = affine.shape
    extended = np.concatenate([np.ones_like(z[:, :1]), z], axis=1)
    # The family wants (d, points, studies); a view keeps the points next to each other in memory.
    density = family.density(np.ascontiguousarray((affine @ extended).swapaxes(0, 1)).mT, prepared)
    mass = density.value.T + log_weights - (z**2).sum(1) / 2
    peak = mass.max(-1, keepdims=True)
    mass = np.exp(mass - peak)
    total = mass.sum(-1, keepdims=True)
    mass, inside = mass / total, mass > 0

    predictor_shift = np.eye(dimension) + affine[..., 1:] @ mode_shift
    score = np.where(inside[:, None], density.score.transpose(2, 0, 1), 0)
    score = predictor_shift.mT @ score - mode_shift.mT @ z
    weighted = extended * mass[:, None]
    first = score @ weighted.mT
    scaled = score[:, :, None] * (extended * np.sqrt(mass)[:, None])[:, None]
    scaled = scaled.reshape(studies, dimension * terms, -1)
    hessian = (scaled @ scaled.mT).reshape(studies, dimension, terms, dimension, terms)
    hessian -= first[..., None, None] * first[:, None, None]

    curvatures = np.zeros((studies, terms, terms, dimension, dimension))
    for (a, b), entry in density.hessian.items():
        moment = (weighted * np.where(inside, entry.T, 0)[:, None]) @ extended.mT
        curvatures[..., a, b] = curvatures[..., b, a] = moment
    curvatures = predictor_shift.mT[:, None, None] @ curvatures @ predictor_shift[:, None, None]
    curvatures -= (weighted @ extended.mT)[..., None, None] * (mode_shift.mT @ mode_shift)[
        :, None, None
    ]
    hessian += curvatures.transpose(0, 3, 1, 4, 2)

    # The second-order term of the change of variable, and that of its Jacobian.
    padded = np.concatenate([np.zeros_like(mode_shift[:, :1]), mode_shift], axis=1)
    second_order = np.einsum("nal,njb->najbl", first + padded.mT / 2, padded)
    hessian += second_order + second_order.transpose(0, 3, 4, 1, 2)
    return (peak + np.log(total))[:, 0], first + padded.mT, hessian
