"""Maximum likelihood for counts with normal random effects.

Study i has predictors Xᵢ β + offset + L zᵢ. The fit is repeated with ever more quadrature nodes
until the estimates stop moving.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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
    FLAT,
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
from metalib.engines.rules import Rule, finer_rules, hermite_rule
from metalib.engines.structures import Structure, spread_of_starts

# The number of nodes is enough once raising it changes the estimates by less than this.
SETTLED = 2e-5
# Above this many studies, the tolerance of the log-likelihood grows in proportion to their number,
# as its quadrature error is a sum over studies.
_STUDIES_PER_TOLERANCE = 100
_MANY_SETS, _MANY_STUDIES, _UNEQUAL_VARIANCES = 50, 25, 10
_HESSIAN_ENTRIES_AT_A_TIME = 200 * 2**12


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
    fewest_nodes: int = field(default=0, kw_only=True)
    """Coarser rules are skipped, where a like fit has shown that they cannot do."""
    most_nodes: float = field(default=np.inf, kw_only=True)
    """A fit that has not settled by then counts as not converged."""
    precision: float = field(default=SETTLED, kw_only=True)
    """Nodes are added until the estimates change by less than this."""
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
        rules = (
            rule for rule in self._rules() if self.fewest_nodes <= rule.nodes <= self.most_nodes
        )
        coarse = partial(self.derivatives, rule=next(rules))
        # The first rule only has to tell which maximum is the highest.
        loosely = {
            "tolerance": 1e-3 * self._tolerance_factor,
            "slack": 1e-2 * self._tolerance_factor,
        }
        points, needed = self._starts(starts), self._needs_every_start()
        maximum = maximise_from_each(
            coarse, points, units, needed, max_iterations=30, flat=self._curvature_error, **loosely
        )
        nodes, error = np.zeros(sets, dtype=int), np.full(sets, np.inf)
        rows = np.arange(sets)
        for rule in rules:
            before = maximum.take(rows)
            after = self._refine(before, rows, units[rows], rule)
            maximum.put(rows, after)
            nodes[rows], error[rows] = rule.nodes, self._largest_change(before, after)
            moved = self._largest_change(before, after, self._tolerance_factor)
            settled = self._settled(before, after, moved, rule)
            settled &= after.converged & before.converged
            rows = rows[~(settled | self._cannot_converge(before, after, units[rows]))]
            if not rows.size:
                break
        maximum.converged[rows] = False
        if self.nodes is not None:
            accurate = maximum
            maximum = self._fit_fixed_rule(maximum, units, hermite_rule(self.nodes, self._effects))
            nodes[:], error = self.nodes, self._largest_change(accurate, maximum)
        return self._fit_from(maximum, units, nodes, error)

    def spreads(self) -> tuple[Array, Array, Array]:
        return self._normal_approximation.spreads()

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        rule = next(r for r in self._rules() if r.nodes >= max(fit.nodes.max(), 3))
        coefficients = np.linalg.solve(self._orthonormal[1], fit.coefficients.T).T
        factor = self.structure.factor(fit.parameters)
        integrals = self._integrate(coefficients, factor, np.arange(len(factor)), rule, 1e-12)
        return np.moveaxis(integrals.gradient[:, 0], 0, -1), matrix_axes_last(
            integrals.hessian[:, 0, :, 0]
        )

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
            centre, integrals = self._quadrature(prepared, loadings, start, rule, mode_tolerance)
        self._modes[:, rows] = np.where(np.isfinite(centre), centre, 0).reshape(-1, sets, studies)
        value, gradient, hessian = (
            part.reshape(*part.shape[:-1], sets, studies) for part in integrals
        )
        return Integrals(value + self._prepared.constant[rows], gradient, hessian)

    def _quadrature(
        self, prepared: Array, loadings: Array, start: Array, rule: Rule, tolerance: float
    ) -> tuple[Array, Integrals]:
        """The modes of the random effects, and the integrals about them."""
        modes = find_modes(self.family, prepared, loadings, start, tolerance)
        return modes.centre, integrate(self.family, prepared, loadings, modes, rule)

    @property
    def _tolerance_factor(self) -> float:
        return max(len(self.design) / _STUDIES_PER_TOLERANCE, 1)

    @property
    def _curvature_error(self) -> float:
        return FLAT

    def _rules(self) -> Iterator[Rule]:
        return finer_rules(self._effects)

    def _settled(self, before: Maximum, after: Maximum, error: Array, rule: Rule) -> Array:
        return error < self.precision

    def _cannot_converge(self, before: Maximum, after: Maximum, units: Array) -> Array:
        """Whether a coefficient is diverging, which more nodes would not mend."""
        size, flat = self.design.shape[-1], self.drift_curvature
        return drifts(before.hessian, units, size, flat) & drifts(after.hessian, units, size, flat)

    def _refine(self, before: Maximum, rows: Array, units: Array, rule: Rule) -> Maximum:
        def objective(parameters: Array, subset: Array) -> Derivatives:
            return self.derivatives(parameters, rows[subset], rule)

        # With too few nodes, values and gradients disagree, and only a finer rule can help.
        subset = np.arange(len(rows))
        after = maximise(
            objective,
            before.parameters,
            subset,
            units,
            tolerance=self.tolerance,
            slack=max(1e-3, 1e6 * self.tolerance) * self._tolerance_factor,
            flat=self._curvature_error,
            max_iterations=min(max(200_000 // len(rule.points), 8), 60),
        )
        settle_on_boundary(objective, after, units, self.tolerance)
        return replace(after, iterations=before.iterations + after.iterations)

    def _fit_fixed_rule(self, near: Maximum, units: Array, rule: Rule) -> Maximum:
        # With few nodes, Louis's formulas are not the derivatives of the approximate likelihood.
        objective = by_differences(lambda at, rows: self.derivatives(at, rows, rule, 1e-22).value)
        rows = np.arange(len(units))
        maximum = maximise(objective, near.parameters, rows, units, tolerance=1e-10)
        settle_on_boundary(objective, maximum, units)
        return maximum

    def _largest_change(
        self, before: Maximum, after: Maximum, tolerance_factor: float = 1
    ) -> Array:
        """The largest change in a coefficient, in Σ (relative, above 1) or in log-likelihood."""
        size = self.design.shape[-1]
        old, new = (self.structure.covariance(m.parameters[:, size:]) for m in (before, after))
        scale = outer(np.sqrt(np.maximum(diagonals(new), 1)))
        changes = [
            np.abs(after.parameters - before.parameters)[:, :size].max(-1, initial=0),
            (np.abs(new - old) / scale).max((-2, -1)),
            np.abs(after.value - before.value) / tolerance_factor,
        ]
        return np.max(changes, axis=0)

    def _starts(self, parameters: Array | None) -> Array:
        """Covariance parameters, each with the least-squares coefficients that go with it."""
        if parameters is None:
            parameters = spread_of_starts(self.structure, *self.spreads())
        coefficients = [
            self._normal_approximation.fit_at(between).coefficients
            for between in self.structure.covariance(parameters)
        ]
        return np.concatenate([np.stack(coefficients), parameters], axis=-1)

    def _needs_every_start(self) -> Array | None:
        """For each data set, or None for all. Only simulations economise on starts.

        Among many studies, a second maximum needs some that are far more precise than the rest.
        """
        studies, dimension, _ = self.design.shape
        if len(self.counts) < _MANY_SETS or studies < _MANY_STUDIES or dimension > 2:
            return None
        variances = diagonals(self._normal_approximation.covariances)
        return (variances.mean(1) > _UNEQUAL_VARIANCES * variances.min(1)).any(-1)

    def _fit_from(self, maximum: Maximum, units: Array, nodes: Array, error: Array) -> Fit:
        transform = self._orthonormal[1]
        size = len(transform)
        covariance = transform_coefficients(inverse_information(maximum.hessian, units), transform)
        return Fit(
            coefficients=maximum.parameters[:, :size] @ transform.T,
            coefficient_covariance=covariance[:, :size, :size],
            parameters=maximum.parameters[:, size:],
            between=self.structure.covariance(maximum.parameters[:, size:]),
            covariance=covariance,
            log_likelihood=maximum.value,
            converged=maximum.converged & ~drifts(maximum.hessian, units, size),
            iterations=maximum.iterations,
            nodes=nodes,
            integration_error=error,
        )

    @cached_property
    def _normal_approximation(self) -> NormalLikelihood:
        """A normal model of the observed predictors, from which the starting values come."""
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
