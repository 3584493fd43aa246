"""Adaptive quadrature where some contrasts of the predictors, the gaps, must stay positive.

Two things differ from the plain rule in `quadrature`.

- Points are warped so that a root of each gap is normal. A gap's likelihood is like a gamma
  density, which the cube root makes nearly normal (Wilson and Hilferty 1931, PNAS 17:684), and the
  edge moves far into the tail even where the integrand does not vanish at it.
- Derivatives are taken with the points moving along: when A = [μ, L] changes by δ, z moves by K y
  and the predictors by (I + L K) y, where y = (I − δ_L K)⁻¹ δ (1, z). Any K gives the same
  integral. Ours keeps a gap still if it is near its edge, so that the domain does not move and no
  boundary term arises, and otherwise follows the mode, which lets few points give a good Hessian.

Studies are on the first axis within this module.
"""

import numpy as np

from metalib.engines.arrays import Array, diagonals, matrix_axes_last, slices
from metalib.engines.families import Family
from metalib.engines.quadrature import Integrals, find_modes
from metalib.engines.rules import Rule

# The Jacobian of the cube, as a power of the gap.
BARRIER = 2 / 3
_BLOCK = 2**13


def integrate_bounded(
    family: Family, guide: Family, prepared: Array, loadings: Array, gaps: Array, rule: Rule
) -> Integrals:
    """As `quadrature.integrate`, over the region where `gaps` (contrasts, d) are all positive.

    `guide` is the family times the gaps to the power BARRIER; its mode centres the rule.
    """
    dimension, terms, studies = loadings.shape
    modes = find_modes(guide, prepared, loadings, np.zeros((terms - 1, studies)), 1e-12)
    affine, root = np.moveaxis(loadings, -1, 0), matrix_axes_last(modes.root).mT
    factor, centre = affine[..., 1:], modes.centre.T
    at_mode = affine[..., 0] + (factor @ centre[..., None])[..., 0]
    curvature = np.zeros((studies, dimension, dimension))
    for (a, b), entry in guide.density(at_mode.T[:, None], prepared).hessian.items():
        curvature[:, a, b] = curvature[:, b, a] = -entry[0]

    widths, spread = at_mode @ gaps.T, gaps @ factor @ root
    variances = (spread**2).sum(-1) + 1e-30
    stiffness = 1e6 * np.exp(-(widths**2) / variances / 2) / variances
    curvature += gaps.T @ (stiffness[..., None] * gaps)
    pull = factor.mT @ curvature
    follow = -_solve(np.eye(terms - 1) + pull @ factor, pull)
    # Directions that change one gap and, unless gaps are nearly collinear, no other.
    among = spread @ spread.mT + 0.01 * variances[..., None] * np.eye(len(gaps))
    steps = _solve(among, spread)
    steps /= ((steps * spread).sum(-1) + 1e-30)[..., None]

    parts = []
    for block in slices(studies, _BLOCK // len(rule.points)):
        points, log_weights = _warp(rule, widths[block], spread[block], steps[block])
        z = centre[block, :, None] + root[block] @ points
        parts.append(
            _moments(family, prepared[..., block], affine[block], follow[block], z, log_weights)
        )
    value, gradient, hessian = (
        np.moveaxis(np.concatenate(part), 0, -1) for part in zip(*parts, strict=True)
    )
    return Integrals(value - modes.log_determinant / 2, gradient, hessian)


def _solve(matrices: Array, right: Array) -> Array:
    """NaN in one study, as when its mean thresholds cross, must not raise for all."""
    finite = np.isfinite(matrices.sum((-2, -1), keepdims=True))
    usable = finite & (diagonals(matrices).min(-1, initial=1)[:, None, None] > 0)
    identity = np.eye(matrices.shape[-1])
    steady = np.where(usable, matrices * (1 + 1e-13 * identity), identity)
    return np.where(usable, np.linalg.solve(steady, right), np.nan)


def _warp(rule: Rule, widths: Array, spread: Array, steps: Array) -> tuple[Array, Array]:
    """Each study's points (studies, q, points) and log weights, one gap after another."""
    points = np.repeat(rule.points.T[None], len(widths), axis=0)
    log_weights = np.repeat(rule.log_weights[None], len(widths), axis=0)
    for gap, width in enumerate(widths.T[..., None]):
        relative = (spread[:, gap, None] @ points)[:, 0] / width
        # A milder root does for a distant edge; it need only move the edge 5 SDs away.
        sd = np.linalg.norm(spread[:, gap], axis=-1, keepdims=True)
        power = np.clip(5 * sd / width, 1.5, 3)
        root = np.maximum(1 + relative / power, 0)
        points += steps[:, gap, :, None] * (width * (root**power - 1 - relative))[:, None]
        log_weights += (power - 1) * np.log(root)
    return points, log_weights


def _moments(
    family: Family, prepared: Array, affine: Array, follow: Array, z: Array, log_weights: Array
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

    carried = np.eye(dimension) + affine[..., 1:] @ follow
    score = np.where(inside[:, None], density.score.transpose(2, 0, 1), 0)
    score = carried.mT @ score - follow.mT @ z
    weighted = extended * mass[:, None]
    first = score @ weighted.mT
    scaled = score[:, :, None] * (extended * np.sqrt(mass)[:, None])[:, None]
    scaled = scaled.reshape(studies, dimension * terms, -1)
    hessian = (scaled @ scaled.mT).reshape(studies, dimension, terms, dimension, terms)
    hessian -= first[..., None, None] * first[:, None, None]

    bends = np.zeros((studies, terms, terms, dimension, dimension))
    for (a, b), entry in density.hessian.items():
        moment = (weighted * np.where(inside, entry.T, 0)[:, None]) @ extended.mT
        bends[..., a, b] = bends[..., b, a] = moment
    bends = carried.mT[:, None, None] @ bends @ carried[:, None, None]
    bends -= (weighted @ extended.mT)[..., None, None] * (follow.mT @ follow)[:, None, None]
    hessian += bends.transpose(0, 3, 1, 4, 2)

    # The second-order part of y, and the Jacobian 1 / |I − δ_L K|.
    padded = np.concatenate([np.zeros_like(follow[:, :1]), follow], axis=1)
    bent = np.einsum("nal,njb->najbl", first + padded.mT / 2, padded)
    hessian += bent + bent.transpose(0, 3, 4, 1, 2)
    return (peak + np.log(total))[:, 0], first + padded.mT, hessian
