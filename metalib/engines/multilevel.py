"""The three-level normal likelihood, for studies that each give several estimates.

Study i reports yᵢ ~ N(Xᵢ β, Sᵢ + τ² 1 1ᵀ + ω² I) (Konstantopoulos 2011, Res Synth Methods 2:61).
Each study is rotated once, so that Sᵢ is diagonal and 1 becomes z. Its covariance is then a
diagonal matrix plus τ² z zᵀ, whose inverse is known, and a fit's cost is linear in the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metalib.engines.arrays import Array, diagonals, outer, slices
from metalib.engines.likelihood import Fit, orthonormalise, transform_coefficients
from metalib.engines.newton import (
    Derivatives,
    inverse_information,
    maximise_from_each,
    settle_on_boundary,
)
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Diagonal, Structure

_BLOCK = 2**16


def rows_by_size(studies: Array) -> Iterator[Array]:
    """The rows (studies, m) of all the studies that have m rows, for each m."""
    sizes, order = np.bincount(studies), np.argsort(studies, kind="stable")
    firsts = sizes.cumsum() - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[firsts[sizes == size, None] + np.arange(size)]


class _Rotated(NamedTuple):
    """The rows in the order of their studies, with each study's sampling errors uncorrelated."""

    estimates: Array  # (sets, n)
    design: Array  # (p, n)
    variances: Array
    ones: Array  # z
    studies: Array
    firsts: Array  # each study's first row

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.firsts, axis=-1)


class _Weights:
    """W = D − g (D z)(D z)ᵀ in each study, for variances (sets, 2) between and within studies."""

    def __init__(self, rows: _Rotated, variances: Array) -> None:
        self._rows = rows
        self.diagonal = 1 / (rows.variances + variances[:, 1:])
        self._loading = self.diagonal * rows.ones
        self.precision = rows.sums(self._loading * rows.ones)
        self.kept = 1 / (1 + variances[:, :1] * self.precision)
        self.shrinkage = variances[:, :1] * self.kept
        self.log_determinant = -np.log(self.diagonal).sum(-1) - np.log(self.kept).sum(-1)

    def times(self, columns: Array) -> Array:
        """W times each of the columns (sets, c, n)."""
        loading = self._loading[:, None]
        shared = self.shrinkage[:, None] * self._rows.sums(loading * columns)
        return self.diagonal[:, None] * columns - loading * shared[..., self._rows.studies]

    def traces(self) -> tuple[Array, Array]:
        """tr(W Vₐ) and tr(W Vₐ W V_b), where the Vₐ are z zᵀ and I."""
        second, third = (self._rows.sums(self._loading**2 * d) for d in (1, self.diagonal))
        between, removed = self.kept * self.precision, self.shrinkage * second
        within = self.diagonal.sum(-1) - removed.sum(-1)
        squared = (self.diagonal**2).sum(-1) + (removed**2 - 2 * self.shrinkage * third).sum(-1)
        cross = (self.kept**2 * second).sum(-1)
        pairs = np.array([[(between**2).sum(-1), cross], [cross, squared]])
        return np.column_stack([between.sum(-1), within]), pairs.transpose(2, 0, 1)


class _LeastSquares(NamedTuple):
    weights: _Weights
    weighted: Array  # W X, and then W (y − X β): (sets, p + 1, n)
    covariance: Array
    coefficients: Array
    log_likelihood: Array


@dataclass(frozen=True)
class MultilevelLikelihood:
    """Estimates (sets, n), their variances (n,), a design (n, 1, p) and each row's study, from 0.

    The diagonal of a fit's `between` holds τ², between studies, and ω², between a study's rows.

    >>> estimates, studies = np.array([[0.0, 2, 4, 6, 8, 10]]), np.arange(6) // 2
    >>> fit = MultilevelLikelihood(estimates, np.ones(6), np.ones((6, 1, 1)), studies).fit()
    >>> diagonals(fit.between).round(4)
    array([[15.,  1.]])
    """

    estimates: Array
    variances: Array
    design: Array
    studies: Array
    correlation: float = 0.0
    """Between the sampling errors of any two rows of a study."""
    structure: Structure = Diagonal(2)  # noqa: RUF009
    restricted: bool = True

    def take(self, rows: Array) -> Self:
        return replace(self, estimates=self.estimates[rows])

    def with_structure(self, structure: Structure) -> Self:
        return replace(self, structure=structure)

    def shifted(self, design: Array, offset: Array) -> Self:
        estimates = self.estimates - offset[..., 0]
        return replace(self, estimates=estimates, design=design, restricted=False)

    def spreads(self) -> tuple[Array, Array, Array]:
        variances = np.broadcast_to(self.variances[:, None, None], (*self.estimates.shape, 1, 1))
        by_row = NormalLikelihood(self.estimates[..., None], variances, self.design, Diagonal(1))
        typical, small, large = (np.repeat(sd, 2, axis=1) for sd in by_row.spreads())
        return typical, small, large

    def fit(self, starts: Array | None = None, held: Array | None = None) -> Fit:
        typical, small, large = self.spreads()
        if starts is None:
            # There can be a maximum with all the variation at either level, or at neither.
            at_one_level = np.where(np.eye(2, dtype=bool)[:, None], large, small)
            sds = np.stack([typical, small, *at_one_level])
            starts = self.structure.parameters_near(outer(sds) * np.eye(2))
        units = self.structure.units(typical) * (1 if held is None else ~held)
        maximum = maximise_from_each(self.derivatives, starts, units, cheap_rows=4)
        settle_on_boundary(self.derivatives, maximum, units)
        between, sets = self.structure.covariance(maximum.parameters), len(units)
        squares, transform = self._least_squares(between, np.arange(sets)), self._orthonormal[1]
        size = len(transform)
        covariance = np.zeros((sets, *[size + self.structure.size] * 2))
        covariance[:, :size, :size] = transform_coefficients(squares.covariance, transform)
        covariance[:, size:, size:] = inverse_information(maximum.hessian, units)
        return Fit(
            coefficients=squares.coefficients @ transform.T,
            coefficient_covariance=covariance[:, :size, :size],
            parameters=maximum.parameters,
            between=between,
            covariance=covariance,
            log_likelihood=squares.log_likelihood,
            converged=maximum.converged,
            iterations=maximum.iterations,
            nodes=np.zeros(sets, dtype=int),
            integration_error=np.zeros(sets),
        )

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        """As for the other engines, but for each study's common mean, not for each row."""
        rows, squares = self._rotated, self._least_squares(fit.between, np.arange(len(fit.between)))
        information = squares.weights.kept * squares.weights.precision
        scores = rows.sums(rows.ones * squares.weighted[:, -1])
        return scores[..., None], -information[..., None, None]

    def sampling_covariances(self, rows: Array) -> Array:
        """S (studies, m, m) for the rows (studies, m) of some studies."""
        correlations = np.where(np.eye(rows.shape[1], dtype=bool), 1, self.correlation)
        return correlations * outer(np.sqrt(self.variances[rows]))

    def covariances(self, fit: Fit, rows: Array) -> Array:
        """The whole covariances (sets, studies, m, m) of those rows."""
        between, within = diagonals(fit.between).T[..., None, None, None]
        return self.sampling_covariances(rows) + between + within * np.eye(rows.shape[1])

    def row_estimates(self, fit: Fit) -> tuple[Array, Array, Array]:
        """Each row's weight W 1, and the empirical Bayes mean and variance of its true value."""
        weights, means, variances = np.empty((3, *self.estimates.shape))
        for rows in rows_by_size(self.studies):
            design, sampling = self.design[rows, 0], self.sampling_covariances(rows)
            inverse = np.linalg.inv(self.covariances(fit, rows))
            observed = self.estimates[:, rows, None]
            residuals = observed - design @ fit.coefficients[:, None, :, None]
            # A true value is its estimate less its sampling error, whose mean is S W (y − X β).
            share = sampling @ inverse
            by_mean = share @ design
            left = sampling - share @ sampling
            left += by_mean @ fit.coefficient_covariance[:, None] @ by_mean.mT
            weights[:, rows], variances[:, rows] = inverse.sum(-1), np.maximum(diagonals(left), 0)
            means[:, rows] = (observed - share @ residuals)[..., 0]
        return weights, means, variances

    def derivatives(self, parameters: Array, rows: Array) -> Derivatives:
        """The log-likelihood, with β profiled out, and its exact derivatives."""
        blocks = slices(len(rows), _BLOCK // self.design.size)
        with np.errstate(invalid="ignore", over="ignore"):
            return Derivatives.joined([self._derivatives(parameters[s], rows[s]) for s in blocks])

    def _derivatives(self, parameters: Array, sets: Array) -> Derivatives:
        between, rows = self.structure.expand_covariance(parameters), self._rotated
        weights, weighted, covariance, _, value = self._least_squares(between.value, sets)
        # With M = (X, y − X β), `first` is Mᵀ W Vₐ W M and `second` is Mᵀ W Vₐ W V_b W M.
        by_study = rows.ones * rows.sums(rows.ones * weighted)[..., rows.studies]
        moved = np.stack([by_study, weighted], axis=1)
        first = moved @ weighted[:, None].mT
        moved_again = np.stack([weights.times(by_study), weights.times(weighted)], axis=1)
        second = moved[:, :, None] @ moved_again[:, None].mT
        traces, pair_traces = weights.traces()
        cross = first[:, :, -1, :-1]
        gradient = (first[:, :, -1, -1] - traces) / 2
        hessian = pair_traces / 2 - second[..., -1, -1] + cross @ covariance @ cross.mT
        if self.restricted:
            spread = covariance[:, None] @ first[..., :-1, :-1]
            gradient += diagonals(spread).sum(-1) / 2
            hessian += np.einsum("baps,bcsp->bac", spread, spread) / 2
            hessian -= np.einsum("bps,bacsp->bac", covariance, second[..., :-1, :-1])
        diagonal = np.eye(4)[::3]
        return Derivatives(
            value, *between.chain(gradient @ diagonal, diagonal.T @ hessian @ diagonal)
        )

    def _least_squares(self, between: Array, sets: Array) -> _LeastSquares:
        rows = self._rotated
        weights, estimates = _Weights(rows, diagonals(between)), rows.estimates[sets]
        weighted = weights.times(rows.design[None])
        information = weighted @ rows.design.T
        covariance = np.linalg.inv(information)
        coefficients = (covariance @ (weighted @ estimates[..., None]))[..., 0]
        residuals = estimates - coefficients @ rows.design
        scores = weights.times(residuals[:, None])
        size, count = rows.design.shape
        deviance = count * np.log(2 * np.pi) + weights.log_determinant
        deviance += (scores[:, 0] * residuals).sum(-1)
        if self.restricted:
            # XᵀX is n I, as the design is orthonormal.
            deviance += np.linalg.slogdet(information)[1] - size * np.log(2 * np.pi * count)
        weighted = np.concatenate([weighted, scores], axis=1)
        return _LeastSquares(weights, weighted, covariance, coefficients, -deviance / 2)

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        return orthonormalise(self.design)

    @cached_property
    def _rotated(self) -> _Rotated:
        ones, variances = np.ones(len(self.studies)), self.variances.astype(float)
        columns = np.column_stack([ones, self._orthonormal[0][:, 0], self.estimates.T])
        for rows in rows_by_size(self.studies) if self.correlation else ():
            variances[rows], axes = np.linalg.eigh(self.sampling_covariances(rows))
            columns[rows] = axes.mT @ columns[rows]
        order, sizes = np.argsort(self.studies, kind="stable"), np.bincount(self.studies)
        [ones], design, estimates = np.split(
            columns[order].T.copy(), [1, 1 + self.design.shape[-1]]
        )
        firsts = sizes.cumsum() - sizes
        return _Rotated(estimates, design, variances[order], ones, self.studies[order], firsts)
