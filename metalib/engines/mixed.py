"""Maximum likelihood for counts with normal random effects.

Study i has predictors Xᵢ β + offset + L zᵢ. The fit is repeated on ever finer integration rules
until the estimates stop moving.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from metalib.engines.arrays import (
    Array,
    diagonals,
    matrix_axes_first,
    matrix_axes_last,
    outer,
    slices,
    symmetric_blocks,
)
from metalib.engines.families import Family, Prepared
from metalib.engines.likelihood import Fit, orthonormalise, transform_coefficients
from metalib.engines.newton import (
    DRIFT_CURVATURE,
    TOLERANCE,
    Derivatives,
    Maximum,
    by_differences,
    drifts,
    inverse_information,
    maximise,
    maximise_from_each,
    settle_on_boundary,
)
from metalib.engines.normal import NormalLikelihood
from metalib.engines.quadrature import Integrals, find_modes, integrate
from metalib.engines.rules import Rule, hermite_rule, ladder
from metalib.engines.structures import Structure, spread_of_starts

# The estimates have stopped moving when a finer rule changes them by less than this.
SETTLED = 2e-5
# The log-likelihood may move that much for each so many studies. Its error is a sum over them, so
# a fixed bound would ask ever finer rules of larger tables, long after the estimates had settled.
_STUDIES_PER_TOLERANCE = 100
_HESSIAN_ENTRIES_AT_A_TIME = 200 * 2**13


@dataclass(frozen=True)
class MixedLikelihood:
    """Counts (sets, k, ...) in the family's layout, and a design (k, d, p).

    Giving `nodes` fixes the Gauss-Hermite rule, as most other software does.

    >>> from metalib.engines.families import Binomial
    >>> from metalib.engines.structures import Unstructured
    >>> counts = np.array([[[[5, 10]], [[10, 20]], [[15, 30]]]])
    >>> fit = MixedLikelihood(Binomial(), counts, np.ones((3, 1, 1)), Unstructured(1)).fit()
    >>> fit.between, fit.coefficient_se.round(4)
    (array([[[0.]]]), array([[0.2582]]))
    """

    family: Family
    counts: Array
    design: Array
    structure: Structure
    offset: Array | None = None
    nodes: int | None = None
    tolerance: ClassVar[float] = TOLERANCE
    drift_curvature: ClassVar[float] = DRIFT_CURVATURE

    def take(self, rows: Array) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, counts=self.counts[rows], offset=offset)

    def with_structure(self, structure: Structure) -> Self:
        return replace(self, structure=structure)

    def shifted(self, design: Array, offset: Array) -> Self:
        total = offset if self.offset is None else self.offset + offset
        return replace(self, design=design, offset=total)

    def fit(self, starts: Array | None = None, held: Array | None = None) -> Fit:
        sets, size = len(self.counts), self.design.shape[-1]
        units = np.ones((sets, size + self.structure.size))
        if held is not None:
            units[:, size:] = ~held
        rules = self._rules()
        coarse = partial(self.derivatives, rule=next(rules))
        # The coarse rule only has to find the right hill.
        roughly = {"tolerance": 1e-3 * self._allowance, "slack": 1e-2 * self._allowance}
        found = maximise_from_each(
            coarse, self._starts(starts), units, max_iterations=30, **roughly
        )
        nodes, error = np.zeros(sets, dtype=int), np.full(sets, np.inf)
        rows = np.arange(sets)
        for rule in rules:
            before = found.take(rows)
            after = self._climb(before, rows, units[rows], rule)
            found.put(rows, after)
            nodes[rows], error[rows] = rule.nodes, self._movement(before, after)
            moved = self._movement(before, after, self._allowance)
            settled = self._settled(before, after, moved, rule)
            settled &= after.converged & before.converged
            rows = rows[~(settled | self._hopeless(before, after, units[rows]))]
            if not rows.size:
                break
        found.converged[rows] = False
        if self.nodes is not None:
            accurate = found
            found = self._fit_fixed_rule(found, units, hermite_rule(self.nodes, self._effects))
            nodes[:], error = self.nodes, self._movement(accurate, found)
        return self._fit_from(found, units, nodes, error)

    def spreads(self) -> tuple[Array, Array, Array]:
        return self._rough.spreads()

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        rule = next(r for r in self._rules() if r.nodes >= max(fit.nodes.max(), 3))
        coefficients = np.linalg.solve(self._orthonormal[1], fit.coefficients.T).T
        factor = self.structure.factor(fit.parameters)
        found = self._integrate(coefficients, factor, np.arange(len(factor)), rule, 1e-12)
        return np.moveaxis(found.gradient[:, 0], 0, -1), matrix_axes_last(found.hessian[:, 0, :, 0])

    def derivatives(
        self, parameters: Array, rows: Array, rule: Rule, mode_tolerance: float = 1e-3
    ) -> Derivatives:
        """The log-likelihood and its derivatives in the orthonormal coefficients and L."""
        studies, dimension, _ = self.design.shape
        entries = max((dimension * (1 + self._effects)) ** 2, 200)
        blocks = slices(len(rows), _HESSIAN_ENTRIES_AT_A_TIME // (entries * studies))
        return Derivatives.joined(
            [self._derivatives(parameters[s], rows[s], rule, mode_tolerance) for s in blocks]
        )

    def _derivatives(
        self, parameters: Array, rows: Array, rule: Rule, mode_tolerance: float
    ) -> Derivatives:
        design = self._orthonormal[0]
        sets, (studies, dimension, size) = len(rows), design.shape
        factor = self.structure.expand_factor(parameters[:, size:])
        value, gradient, hessian = self._integrate(
            parameters[:, :size], factor.value, rows, rule, mode_tolerance
        )
        entries = factor.value[0].size
        factor_gradient, factor_hessian = factor.chain(
            gradient[:, 1:].sum(-1).reshape(entries, sets).T,
            hessian[:, 1:, :, 1:].sum(-1).reshape(entries, entries, sets).T,
        )
        stacked = design.swapaxes(0, 1).reshape(dimension * studies, size)
        # Every derivative that involves a mean, summed over studies against the design.
        by_mean = hessian[:, 0].transpose(3, 1, 2, 0, 4)
        cross = by_mean[:, :, 1:].reshape(sets, entries, -1) @ stacked
        cross = factor.jacobian @ cross
        weighted = np.einsum("bcak,kcp->bakp", by_mean[:, :, 0], design)
        mean_hessian = stacked.T @ weighted.reshape(sets, len(stacked), size)
        mean_gradient = gradient[:, 0].swapaxes(0, 1).reshape(sets, -1) @ stacked
        return Derivatives(
            value.sum(-1),
            np.concatenate([mean_gradient, factor_gradient], axis=-1),
            symmetric_blocks(mean_hessian, cross.mT, factor_hessian),
        )

    def _integrate(
        self, coefficients: Array, factor: Array, rows: Array, rule: Rule, mode_tolerance: float
    ) -> Integrals:
        """Each study's integrals, with (sets, k) as the last axes."""
        sets, (studies, dimension, _) = len(rows), self.design.shape
        loadings = np.empty((dimension, 1 + self._effects, sets, studies))
        loadings[:, 0] = coefficients @ self._orthonormal[0].transpose(1, 2, 0)
        loadings[:, 0] -= self._prepared.origin[:, rows]
        if self.offset is not None:
            loadings[:, 0] += self.offset[rows].transpose(2, 0, 1)
        loadings[:, 1:] = matrix_axes_first(factor)[..., None]
        prepared, loadings, start = (
            array.reshape(*array.shape[:-2], -1)
            for array in (self._prepared.data.take(rows, -2), loadings, self._modes.take(rows, -2))
        )
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            modes = find_modes(self.family, prepared, loadings, start, mode_tolerance)
            found = integrate(self.family, prepared, loadings, modes, rule)
        centre = np.where(np.isfinite(modes.centre), modes.centre, 0)
        self._modes[:, rows] = centre.reshape(-1, sets, studies)
        value, gradient, hessian = (part.reshape(*part.shape[:-1], sets, studies) for part in found)
        return Integrals(value + self._prepared.constant[rows], gradient, hessian)

    @property
    def _allowance(self) -> float:
        return max(len(self.design) / _STUDIES_PER_TOLERANCE, 1)

    def _rules(self) -> Iterator[Rule]:
        return ladder(self._effects)

    def _settled(self, before: Maximum, after: Maximum, error: Array, rule: Rule) -> Array:
        return error < SETTLED

    def _hopeless(self, before: Maximum, after: Maximum, units: Array) -> Array:
        """No finer rule helps a coefficient that runs off to infinity."""
        size, flat = self.design.shape[-1], self.drift_curvature
        return drifts(before.hessian, units, size, flat) & drifts(after.hessian, units, size, flat)

    def _climb(self, before: Maximum, rows: Array, units: Array, rule: Rule) -> Maximum:
        def objective(parameters: Array, subset: Array) -> Derivatives:
            return self.derivatives(parameters, rows[subset], rule)

        # A rule that is too coarse has values and gradients that disagree; the next takes over.
        subset = np.arange(len(rows))
        after = maximise(
            objective,
            before.parameters,
            subset,
            units,
            tolerance=self.tolerance,
            slack=max(1e-3, 1e6 * self.tolerance) * self._allowance,
            max_iterations=min(max(200_000 // len(rule.points), 8), 60),
        )
        settle_on_boundary(objective, after, units, self.tolerance)
        return replace(after, iterations=before.iterations + after.iterations)

    def _fit_fixed_rule(self, near: Maximum, units: Array, rule: Rule) -> Maximum:
        # On few nodes the conditional moments are not the derivatives of the approximation.
        objective = by_differences(lambda at, rows: self.derivatives(at, rows, rule, 1e-22).value)
        rows = np.arange(len(units))
        found = maximise(objective, near.parameters, rows, units, tolerance=1e-10)
        settle_on_boundary(objective, found, units)
        return found

    def _movement(self, before: Maximum, after: Maximum, allowance: float = 1) -> Array:
        """The largest change in a coefficient, in Σ (relative, above 1) or in log-likelihood."""
        size = self.design.shape[-1]
        old, new = (self.structure.covariance(m.parameters[:, size:]) for m in (before, after))
        scale = outer(np.sqrt(np.maximum(diagonals(new), 1)))
        changes = [
            np.abs(after.parameters - before.parameters)[:, :size].max(-1, initial=0),
            (np.abs(new - old) / scale).max((-2, -1)),
            np.abs(after.value - before.value) / allowance,
        ]
        return np.max(changes, axis=0)

    def _starts(self, parameters: Array | None) -> Array:
        """Covariance parameters, each with the least-squares coefficients that go with it."""
        if parameters is None:
            parameters = spread_of_starts(self.structure, *self.spreads())
        coefficients = [
            self._rough.fit_at(between).coefficients
            for between in self.structure.covariance(parameters)
        ]
        return np.concatenate([np.stack(coefficients), parameters], axis=-1)

    def _fit_from(self, found: Maximum, units: Array, nodes: Array, error: Array) -> Fit:
        transform = self._orthonormal[1]
        size = len(transform)
        covariance = transform_coefficients(inverse_information(found.hessian, units), transform)
        return Fit(
            coefficients=found.parameters[:, :size] @ transform.T,
            coefficient_covariance=covariance[:, :size, :size],
            parameters=found.parameters[:, size:],
            between=self.structure.covariance(found.parameters[:, size:]),
            covariance=covariance,
            log_likelihood=found.value,
            converged=found.converged & ~drifts(found.hessian, units, size),
            iterations=found.iterations,
            nodes=nodes,
            integration_error=error,
        )

    @cached_property
    def _rough(self) -> NormalLikelihood:
        """The normal approximation, from which the starting values come."""
        predictors, variances = self.family.approximate(self.counts)
        if self.offset is not None:
            predictors = predictors - self.offset
        covariances = variances[..., None] * np.eye(variances.shape[-1])
        return NormalLikelihood(
            predictors, covariances, self._orthonormal[0], self.structure, restricted=False
        )

    @cached_property
    def _effects(self) -> int:
        return self.structure.factor(np.zeros(self.structure.size)).shape[-1]

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        return orthonormalise(self.design)

    @cached_property
    def _prepared(self) -> Prepared:
        return self.family.prepare(self.counts)

    @cached_property
    def _modes(self) -> Array:
        """The modes last found, from which the next search starts."""
        return np.zeros((self._effects, *self.counts.shape[:2]))
