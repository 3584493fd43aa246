"""Counts between the cut-offs of a continuous marker, in people with and without a disease.

In each group P(result ≥ x) = expit((m − x) / s). The predictors are the two locations m and then
the two log scales, the diseased first (after Jones et al. 2019).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from metalib.engines.arrays import Array, inverse_cholesky, slices
from metalib.engines.families import Density, Prepared, empirical_logits
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.newton import Maximum, standard_errors_apart
from metalib.engines.quadrature import Integrals, find_modes, integrate
from metalib.engines.rules import Rule, hermite_rule
from metalib.engines.structures import Embedded, Unstructured

COMMON_SCALES = Embedded(4, Unstructured(2), (0, 1))
RANDOM_SCALES = Unstructured(4)
_NODES_AT_A_TIME = 2**12


@dataclass(frozen=True)
class LogisticMarker:
    """Counts are (sets, k, 2, cut-offs, 3): the cut-off, the positives at it, and the total.

    A study's cut-offs come first and fall from left to right; NaN fills the remaining places.
    The density takes a study's scales from its first point: they must be the same at all.
    With `concave`, the Hessian is that of Gauss-Newton, which is safe for finding a mode.
    """

    concave: bool = False

    def prepare(self, counts: Array) -> Prepared:
        cutoffs, positives, totals = np.moveaxis(counts, (4, 2, 3), (0, 1, 2))
        reported = ~np.isnan(cutoffs)
        running = np.where(reported, positives, totals[:, :1])
        cells = np.diff(running, axis=1, prepend=0, append=totals[:, :1])
        ways = gammaln(totals[:, 0] + 1) - gammaln(cells + 1).sum(1)
        # As in `ordered`, the multinomial is a binomial at each cut-off, on the people in the two
        # cells beside it, times (1 − exp(−gap in logits)) for each person between two cut-offs.
        above, below = cells[:, :-1] * reported, cells[:, 1:] * reported
        gaps = -np.diff(cutoffs, axis=1, append=np.nan)
        between = np.where(np.isnan(gaps), 0, below)
        parts = [np.nan_to_num(cutoffs), above, above + below, np.nan_to_num(gaps, nan=1), between]
        return Prepared(np.stack(parts), np.zeros((4, *counts.shape[:2])), ways.sum(0))

    def density(self, predictors: Array, prepared: Array) -> Density:
        from scipy.sparse import csr_array  # slow to import

        _, points, studies = predictors.shape
        # Studies differ widely in their numbers of cut-offs, so only the filled places are used.
        group, study, place = np.nonzero(prepared[2].swapaxes(1, 2))
        cutoff, events, total, gap, between = prepared[:, group, place, study]
        owner = group * studies + study
        starts = np.searchsorted(owner, np.arange(2 * studies + 1))
        shape = (2 * studies, len(owner))
        summation = csr_array((np.ones(len(owner)), np.arange(len(owner)), starts), shape)

        def by_group(values: Array, weights: Array) -> Array:
            summation.data = weights
            return summation @ values

        slope = np.exp(-predictors[2:, 0].clip(-30, 30)).reshape(-1, 1)
        intercept = predictors[:2].mT.reshape(-1, points) * slope
        shift, width = cutoff * slope[owner, 0], gap[:, None] * slope[owner]
        logits = intercept[owner]
        logits -= shift[:, None]
        value = by_group(logits.clip(-700, 700, out=logits), events)
        rate = np.exp(logits, out=logits)
        scale = rate + 1
        rate /= scale
        variance = rate / scale
        value -= by_group(np.log(scale, out=scale), total)
        value += by_group(np.log(-np.expm1(-width)), between)

        # A logit is intercept − shift, so sums over cut-offs need only moments of the shifts.
        ones, shifted = np.ones_like(width), total * shift
        residual = by_group(ones, events) - by_group(rate, total)
        moment = by_group(ones, events * shift) - by_group(rate, shifted)
        weight, first, second = (by_group(variance, w) for w in (total, shifted, shifted * shift))
        gap_score = width / np.expm1(np.minimum(width, 700))
        by_location = slope * residual
        by_scale = moment - intercept * residual - by_group(gap_score, between)
        weighted_logits = intercept * weight - first
        cross = slope * weighted_logits
        curvature = (
            intercept * (first - weighted_logits)
            - second
            - by_group(gap_score * (gap_score + width), between)
        )
        if not self.concave:
            cross, curvature = cross - by_location, curvature - by_scale
        value, by_location, by_scale, own, cross, curvature = (
            part.reshape(2, studies, points).mT
            for part in (value, by_location, by_scale, -(slope**2) * weight, cross, curvature)
        )
        hessian: dict[tuple[int, int], Array] = {}
        for g in (0, 1):
            hessian |= {(g, g): own[g], (g, g + 2): cross[g], (g + 2, g + 2): curvature[g]}
        return Density(value.sum(0), np.concatenate([by_location, by_scale]), hessian)

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        """Parallel lines through each study's observed logits, by weighted least squares."""
        cutoffs, positives, totals = np.moveaxis(counts, -1, 0)
        logits, variances = empirical_logits(positives, totals, 0.5)
        weights = np.where(np.isnan(cutoffs) | (totals == 0), 0, 1 / (variances + 0.05))
        cutoffs, logits = np.nan_to_num(cutoffs), np.nan_to_num(logits)

        def mean(values: Array, axes: tuple[int, ...]) -> Array:
            total = weights.sum(axes, keepdims=True) + 1e-300
            return (weights * values).sum(axes, keepdims=True) / total

        def spread(values: Array) -> Array:
            """Within studies; a little of that between them serves where each has one cut-off."""
            within, overall = values - mean(values, (3,)), values - mean(values, (1, 3))
            return np.sqrt(mean(within**2 + 1e-3 * overall**2, (1, 3))) + 1e-300

        scale = spread(cutoffs) / np.maximum(spread(logits), 1e-3)
        locations = mean(cutoffs + scale * logits, (3,))[..., 0]
        scale, best = np.broadcast_to(scale[..., 0], locations.shape), weights.max(-1)
        predictors = [np.where(best > 0, locations, np.nan), np.log(scale)]
        errors = [scale**2 / np.maximum(best, 1e-3), np.full(scale.shape, 0.1)]
        return np.concatenate(predictors, axis=-1), np.concatenate(errors, axis=-1)


@dataclass(frozen=True)
class MarkerLikelihood(MixedLikelihood):
    """The quadrature engine for `LogisticMarker`, under COMMON_SCALES or RANDOM_SCALES.

    A large study with one cut-off x fixes (m − x) / s sharply, which is a curved ridge that no
    ellipse of nodes can follow. So the locations are integrated at each node of the scales.
    """

    tolerance: ClassVar[float] = 1e-7

    def _starts(self, parameters: Array | None) -> Array:
        if parameters is not None or self._effects == 2:
            return super()._starts(parameters)
        common = self.with_structure(COMMON_SCALES).fit()
        between = np.nan_to_num(common.between) + np.diag([0.02, 0.02, 0.04, 0.04])
        coefficients = np.linalg.solve(self._orthonormal[1], common.coefficients.T).T
        return np.hstack([coefficients, self.structure.parameters_near(between)])[None]

    @property
    def _curvature_error(self) -> float:
        # A singular L can be rotated without changing the likelihood. In four dimensions the
        # quadrature's error makes that flat direction seem to curve, by about this much.
        return 0.1 * self._tolerance_factor if self._effects == 4 else super()._curvature_error

    def _rules(self) -> Iterator[Rule]:
        # On three nodes the gradient is too inexact for the search to converge.
        return (rule for rule in super()._rules() if rule.nodes > 3)

    def _settled(self, before: Maximum, after: Maximum, error: Array, rule: Rule) -> Array:
        if rule.points.shape[1] == 2:
            return super()._settled(before, after, error, rule)
        # In four dimensions each further rule costs several times all those before it.
        return (standard_errors_apart(before, after) < 0.02) & (error < 5e-3)

    def _quadrature(
        self, prepared: Array, loadings: Array, start: Array, rule: Rule, tolerance: float
    ) -> tuple[Array, Integrals]:
        if len(start) == 2:
            return super()._quadrature(prepared, loadings, start, rule, tolerance)
        modes = find_modes(LogisticMarker(concave=True), prepared, loadings, start, tolerance)
        # Turning z changes no integral. Turn it so that the scales depend on z₁ and z₂ alone.
        turn = np.zeros((loadings.shape[-1], 5, 5))
        turn[:, 0, 0], turn[:, 1:, 1:] = 1, np.linalg.qr(loadings[2:, 1:].T, "complete").Q
        turned = np.einsum("djn,nju->dun", loadings, turn)
        centre = np.einsum("jn,nju->un", modes.centre, turn[:, 1:, 1:])
        root = np.einsum("ijn,nju->iun", modes.root, turn[:, 1:, 1:])
        stage, parts = hermite_rule(rule.nodes, 2), []
        for block in slices(len(turn), _NODES_AT_A_TIME // len(stage.points)):
            filled = np.flatnonzero(prepared[2, ..., block].any((0, 2))).max(initial=0) + 1
            own = (part[..., block] for part in (prepared[:, :, :filled], turned, centre, root))
            parts.append(self._nested(stage, *own))
        value, gradient, hessian = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
        gradient = np.einsum("nju,dun->djn", turn, gradient)
        hessian = np.einsum("nju,aubvn->ajbvn", turn, hessian)
        hessian = np.einsum("nlv,ajbvn->ajbln", turn, hessian)
        return modes.centre, Integrals(value, gradient, hessian)

    def _nested(
        self, rule: Rule, prepared: Array, loadings: Array, centre: Array, root: Array
    ) -> Integrals:
        """Integrate over z₃ and z₄ at each node of z₁ and z₂, and then over those nodes."""
        studies, nodes = loadings.shape[-1], len(rule.points)
        covariance = np.einsum("kin,kjn->ijn", root, root)
        whiten, log_determinant = inverse_cholesky(covariance[:2, :2])
        # The outer nodes, each with a first guess at the mode of the inner effects.
        axes = np.einsum("ijn,kjn->ink", covariance[:, :2], whiten)
        effects = centre[..., None] + axes @ rule.points.T
        outer = np.concatenate([np.ones((1, studies, nodes)), effects[:2]])
        inner: Array = np.empty((4, 3, studies, nodes))
        inner[:, 0] = np.einsum("djn,jnp->dnp", loadings[:, :3], outer)
        inner[:, 1:] = loadings[:, 3:, :, None]
        data, inner = np.repeat(prepared, nodes, axis=-1), inner.reshape(4, 3, -1)
        centred = find_modes(self.family, data, inner, effects[2:].reshape(2, -1), 1e-3)
        value, gradient, hessian = (
            part.reshape(*part.shape[:-1], studies, nodes)
            for part in integrate(self.family, data, inner, centred, rule)
        )

        mass = value + rule.log_weights - (effects[:2] ** 2).sum(0) / 2
        peak = mass.max(-1, keepdims=True)
        mass = np.exp(mass - peak)
        total = mass.sum(-1, keepdims=True)
        # The first three columns of [μ, L] all act through the inner mean, times (1, z₁, z₂).
        column, times = np.array([0, 0, 0, 1, 2]), np.array([0, 1, 2, 0, 0])
        weighted = (outer * mass / total).swapaxes(0, 1)
        products = (weighted[:, :, None] * outer.swapaxes(0, 1)[:, None]).reshape(studies, 9, -1)
        hessian += gradient[:, :, None, None] * gradient
        first = gradient.reshape(12, studies, nodes).swapaxes(0, 1) @ weighted.mT
        second = hessian.reshape(144, studies, nodes).swapaxes(0, 1) @ products.mT
        gradient = np.moveaxis(first.reshape(studies, 4, 3, 3)[..., column, times], 0, -1)
        second = second.reshape(studies, 4, 3, 4, 3, 3, 3)
        second = second[:, :, column[:, None], :, column, times[:, None], times]
        hessian = second.transpose(3, 0, 4, 1, 2) - gradient[:, :, None, None] * gradient
        return Integrals((peak + np.log(total))[:, 0] + log_determinant / 2, gradient, hessian)
