"""The quadrature engine for studies that each report some of a set of ordered thresholds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import ClassVar

import numpy as np

from metalib.engines.arrays import Array, diagonals
from metalib.engines.bounded import BARRIER, integrate_bounded
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.newton import Maximum, standard_errors_apart
from metalib.engines.ordered import TwoMultinomials
from metalib.engines.quadrature import Integrals
from metalib.engines.rules import Rule, finer_bounded_rules, rule_like
from metalib.engines.threshold_structures import ThresholdStructure

# Beyond this many quadrature points, a looser tolerance of the log-likelihood applies.
_CHEAP_POINTS = 3000
# Twice the log-likelihood that the search under the first rule may have left to gain.
_COARSE_LOSS = 2e-3


@dataclass(frozen=True)
class OrderedLikelihood(MixedLikelihood):
    """Counts (sets, k, 2, T + 1) for predictors α, β and T thresholds in all.

    A NaN category, the same in every data set, is lumped into the next one: the threshold between
    them is not reported. Each study is integrated over only the effects that it depends on.
    """

    structure: ThresholdStructure
    tolerance: ClassVar[float] = 1e-8
    drift_curvature: ClassVar[float] = 1e-4

    def _rules(self) -> Iterator[Rule]:
        return finer_bounded_rules(max(len(varying) for _, _, varying in self._patterns))

    def _refine(self, before: Maximum, rows: Array, units: Array, rule: Rule) -> Maximum:
        """After the first, loose search, start a vanishing variance at exactly 0.

        There it needs no dimension of the integral, whereas just beside 0 the error of the
        quadrature would keep the search from settling. If 0 is no maximum, the search leaves it.
        """
        _, second_rule = islice(self._rules(), 2)
        if rule.nodes > second_rule.nodes:
            return super()._refine(before, rows, units, rule)
        size = np.abs(before.parameters)
        vanishing = (size**2 * np.abs(diagonals(before.hessian)) < _COARSE_LOSS) & (size < 0.03)
        vanishing[:, : self.design.shape[-1]] = False
        start = np.where(vanishing & (units > 0), 0, before.parameters)
        return super()._refine(replace(before, parameters=start), rows, units, rule)

    def _settled(self, before: Maximum, after: Maximum, error: Array, rule: Rule) -> Array:
        is_costly = len(rule.points) > _CHEAP_POINTS
        good_enough = is_costly & (np.abs(after.value - before.value) < 0.02)
        return (standard_errors_apart(before, after) < 0.05) & ((error < 5e-4) | good_enough)

    def _cannot_converge(self, before: Maximum, after: Maximum, units: Array) -> Array:
        """Also give up a search that stalls at one point under two rules: the finest are slow."""
        stuck = ~before.converged & ~after.converged & (self._largest_change(before, after) < 1e-6)
        return stuck | super()._cannot_converge(before, after, units)

    def _starts(self, parameters: Array | None) -> Array:
        predictors = self.family.approximate(self.counts)[0]
        for rows in self.structure.threshold_rows:
            # Studies that report different thresholds can leave the means out of order.
            gaps = np.maximum(np.diff(np.sort(predictors[..., rows]), axis=-1), 0.1)
            predictors[..., rows[1:]] = predictors[..., rows[:1]] + gaps.cumsum(-1)
        design = self._orthonormal[0]
        coefficients = np.einsum("bkd,kdp->bp", predictors, design) / len(design)
        if parameters is None:
            parameters = np.repeat(self.structure.starts()[:, None], len(predictors), axis=1)
        coefficients = np.broadcast_to(coefficients, (len(parameters), *coefficients.shape))
        return np.concatenate([coefficients, parameters], axis=-1)

    def _integrate(
        self, coefficients: Array, factor: Array, rows: Array, rule: Rule, mode_tolerance: float
    ) -> Integrals:
        sets, dimension, effects = factor.shape
        means = np.einsum("kdp,bp->dbk", self._orthonormal[0], coefficients)
        if self.offset is not None:
            means += np.moveaxis(self.offset[rows], -1, 0)
        value = np.empty(means.shape[1:])
        gradient = np.zeros((dimension, 1 + effects, *value.shape))
        hessian = np.zeros((dimension, 1 + effects, *gradient.shape))
        for studies, used, varying in self._patterns:
            counts = self.counts[rows][:, studies][..., [*(used[2:] - 2), -1]]
            with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
                integrals = self._integrate_pattern(
                    counts, means[used][..., studies], factor, used, varying, rule
                )
            terms, everyone = np.arange(1 + effects), np.arange(sets)
            value[:, studies] = integrals.value
            gradient[np.ix_(used, terms, everyone, studies)] = integrals.gradient
            hessian[np.ix_(used, terms, used, terms, everyone, studies)] = integrals.hessian
        return Integrals(value, gradient, hessian)

    def _integrate_pattern(
        self, counts: Array, means: Array, factor: Array, used: Array, varying: Array, rule: Rule
    ) -> Integrals:
        sets, studies = counts.shape[:2]
        axes = _axes_that_matter(factor[:, varying])
        effects = axes.shape[-1]
        loadings = np.empty((len(used), 1 + effects, sets, studies))
        loadings[:, 0], loadings[:, 1:] = (
            means,
            np.moveaxis(factor[:, used] @ axes, 0, -1)[..., None],
        )
        prepared, predictors = self.family.prepare(counts), np.eye(len(used))
        gaps = np.diff(predictors[2:], axis=0)
        slope_can_cross = bool(self.structure.random_slope) and len(gaps) > 0
        integrals = integrate_bounded(
            self.family,
            TwoMultinomials(BARRIER, BARRIER if slope_can_cross else 0),
            prepared.data.reshape(-1, sets * studies),
            loadings.reshape(*loadings.shape[:2], -1),
            np.vstack([gaps, predictors[1]]) if slope_can_cross else gaps,
            rule_like(rule, effects),
        )
        value, gradient, hessian = (p.reshape(*p.shape[:-1], sets, studies) for p in integrals)

        # Derivatives in L' become those in L. Along the effects that Q leaves out the gradient is
        # zero, and the curvature is that of adding variance to the mean.
        back = np.zeros((sets, 1 + factor.shape[-1], 1 + effects))
        back[:, 0, 0], back[:, 1:, 1:] = 1, axes
        unused = np.eye(back.shape[1]) - back @ back.mT
        by_mean = hessian[:, 0, :, 0] + gradient[:, 0, None] * gradient[:, 0]
        hessian = _along_axis(back, _along_axis(back, hessian, 1), 3)
        hessian += np.einsum("bjl,acbk->ajclbk", unused, by_mean)
        return Integrals(value + prepared.constant, _along_axis(back, gradient, 1), hessian)

    @cached_property
    def _patterns(self) -> list[tuple[Array, Array, Array]]:
        """Studies that report the same thresholds, their predictors, and which of those vary."""
        reported = ~np.isnan(self.counts[0, :, 0, :-1])
        patterns, which = np.unique(reported, axis=0, return_inverse=True)
        groups = []
        for at, pattern in enumerate(patterns):
            used = np.concatenate([[0, 1], 2 + np.flatnonzero(pattern)])
            varying = used if self.structure.random_slope else np.delete(used, 1)
            groups.append((np.flatnonzero(which == at), used, varying))
        return groups


def _axes_that_matter(factor: Array) -> Array:
    """Q (sets, q, r) with orthonormal columns, such that L = L' Qᵀ.

    The likelihood depends on z only through Qᵀ z. So the integral needs no more dimensions than
    there are predictors that vary, or effects whose variance is not 0.
    """
    moving = np.abs(factor).max((0, 1)) > 1e-12
    moving[0] |= not moving.any()
    part, triangle = np.linalg.qr(factor[..., moving].mT)
    axes = np.zeros((len(factor), len(moving), part.shape[-1]))
    axes[:, moving] = part * np.where(diagonals(triangle) < 0, -1, 1)[:, None]
    return axes


def _along_axis(matrices: Array, array: Array, axis: int) -> Array:
    """Multiply one axis of an array (..., sets, k) by each data set's matrix."""
    moved = np.moveaxis(array, (-2, axis), (0, 1))
    product = matrices @ moved.reshape(*moved.shape[:2], -1)
    return np.moveaxis(product.reshape(*product.shape[:2], *moved.shape[2:]), (0, 1), (-2, axis))
