"""The multivariate normal likelihood with known within-study covariances.

Study i reports yᵢ ~ N(Xᵢ β, Sᵢ + Σ). The coefficients β are profiled out by generalised least
squares, which leaves a maximisation over the parameters of Σ alone (Harville 1977, JASA 72:320).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metalib.engines.arrays import (
    Array,
    diagonals,
    invert,
    matrix_axes_first,
    matrix_axes_last,
    outer,
    slices,
    symmetric_blocks,
)
from metalib.engines.likelihood import Fit, orthonormalise, transform_coefficients
from metalib.engines.newton import (
    Derivatives,
    inverse_information,
    maximise_from_each,
    settle_on_boundary,
)
from metalib.engines.structures import Structure, spread_of_starts

# Matrix entries handled at a time: enough to hide Python's overhead, few enough to stay in cache.
_BLOCK = 2**15
# Below this many entries, the arithmetic costs less than Python's overhead for the call.
_CHEAP = 2**11


class _LeastSquares(NamedTuple):
    """Generalised least squares at one Σ, in the orthonormal design.

    Studies are on the last axis, which keeps NumPy's inner loops long.
    """

    weights: Array  # W (sets, d, d, k), zero for outcomes that are not reported
    weighted_design: Array  # W X (sets, d, p, k)
    covariance: Array  # (Xᵀ W X)⁻¹
    coefficients: Array
    scores: Array  # W (y − X β) (sets, d, k)
    log_likelihood: Array


@dataclass(frozen=True)
class NormalLikelihood:
    """Estimates (sets, k, d), NaN if not reported; covariances (sets, k, d, d); design (k, d, p).

    >>> from metalib.engines.structures import Unstructured
    >>> estimates, variances = np.array([[[0.0], [2.0], [4.0]]]), np.ones((1, 3, 1, 1))
    >>> fit = NormalLikelihood(estimates, variances, np.ones((3, 1, 1)), Unstructured(1)).fit()
    >>> fit.coefficients.round(4), fit.between.round(4)
    (array([[2.]]), array([[[3.]]]))
    """

    estimates: Array
    covariances: Array
    design: Array
    structure: Structure
    restricted: float = True
    """True for REML. Above 1, it is the number of rows that each coefficient uses up."""

    def take(self, rows: Array) -> Self:
        return replace(self, estimates=self.estimates[rows], covariances=self.covariances[rows])

    def with_structure(self, structure: Structure) -> Self:
        return replace(self, structure=structure)

    def shifted(self, design: Array, offset: Array) -> Self:
        # Restricted likelihoods of different designs are not comparable.
        return replace(self, estimates=self.estimates - offset, design=design, restricted=False)

    def fit(self, starts: Array | None = None, held: Array | None = None) -> Fit:
        typical, small, large = self.spreads()
        if starts is None:
            starts = spread_of_starts(self.structure, typical, small, large)
        units = self.structure.units(typical) * (1 if held is None else ~held)
        cheap_rows = _CHEAP // self.covariances[0].size
        maximum = maximise_from_each(self.derivatives, starts, units, cheap_rows=cheap_rows)
        settle_on_boundary(self.derivatives, maximum, units)

        between = self.structure.expand_covariance(maximum.parameters)
        squares = self._least_squares(between.value, np.arange(len(units)))
        variance = inverse_information(maximum.hessian, units)
        by_parameter = -squares.covariance @ (between.jacobian @ _cross_derivatives(squares)).mT
        cross = by_parameter @ variance
        joint = symmetric_blocks(squares.covariance + cross @ by_parameter.mT, cross, variance)
        return replace(
            self._fit_from(squares, between.value),
            parameters=maximum.parameters,
            covariance=transform_coefficients(joint, self._orthonormal[1]),
            converged=maximum.converged,
            iterations=maximum.iterations,
        )

    def fit_at(self, between: Array) -> Fit:
        """Least squares at a between-study covariance (sets, d, d) that is taken as known."""
        return self._fit_from(self._least_squares(between, np.arange(len(between))), between)

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        squares = self._least_squares(fit.between, np.arange(len(fit.between)))
        return squares.scores.mT, -np.moveaxis(squares.weights, -1, 1)

    def derivatives(self, parameters: Array, rows: Array) -> Derivatives:
        """The log-likelihood, with β profiled out, and its exact derivatives."""
        blocks = slices(len(rows), _BLOCK // self.covariances[0].size)
        with np.errstate(invalid="ignore", over="ignore"):
            return Derivatives.joined([self._derivatives(parameters[s], rows[s]) for s in blocks])

    def _derivatives(self, parameters: Array, rows: Array) -> Derivatives:
        between = self.structure.expand_covariance(parameters)
        squares = self._least_squares(between.value, rows)
        weights, weighted, covariance = squares[:3]
        sets, dimension, size, studies = weighted.shape
        cross = _cross_derivatives(squares)
        hessian = cross @ covariance @ cross.mT
        explained = squares.scores[:, :, None] * squares.scores[:, None]
        if self.restricted:
            spread = covariance[:, None] @ weighted
            leverage = np.einsum("bipk,bjpk->bijk", spread, weighted, optimize=self._is_wide)
            explained += self.restricted * leverage
            products = spread.reshape(sets, -1, studies) @ weighted.reshape(sets, -1, studies).mT
            products = products.reshape(sets, dimension, size, dimension, size)
            left, right = products.transpose(0, 1, 3, 2, 4), products.transpose(0, 4, 2, 1, 3)
            traces = left.reshape(sets, -1, size**2) @ right.reshape(sets, size**2, -1)
            hessian += self.restricted * traces.reshape(hessian.shape) / 2
        weights, explained = (part.reshape(sets, -1, studies) for part in (weights, explained))
        traces = (weights / 2 - explained) @ weights.mT
        hessian += traces.reshape(sets, *[dimension] * 4).swapaxes(2, 3).reshape(hessian.shape)
        gradient = (explained - weights).sum(-1) / 2
        return Derivatives(squares.log_likelihood, *between.chain(gradient, hessian))

    def _least_squares(self, between: Array, rows: Array) -> _LeastSquares:
        design, (estimates, within, reported) = self._studies_last, self._filled
        mask = reported.take(rows, 2)
        total = within.take(rows, 2) + mask * matrix_axes_first(between)[..., None]
        inverse, log_determinants = invert(total)
        weights = np.ascontiguousarray((inverse * mask).transpose(2, 0, 1, 3))
        weighted = np.einsum("bijk,jpk->bipk", weights, design, optimize=self._is_wide)
        covariance, log_information = invert(matrix_axes_first((weighted @ design.mT).sum(1)))
        covariance, observed = matrix_axes_last(covariance), estimates[rows]
        weighted_sum = np.einsum("bipk,bik->bp", weighted, observed)
        coefficients = np.einsum("bps,bs->bp", covariance, weighted_sum)
        residuals = observed - (coefficients @ design).swapaxes(0, 1)
        scores = np.einsum("bijk,bjk->bik", weights, residuals)
        deviance = log_determinants.sum(-1) + np.einsum("bik,bik->b", scores, residuals)
        deviance += self._constant[rows] + (
            self.restricted * log_information if self.restricted else 0
        )
        return _LeastSquares(weights, weighted, covariance, coefficients, scores, -deviance / 2)

    def _fit_from(self, squares: _LeastSquares, between: Array) -> Fit:
        transform, sets = self._orthonormal[1], len(between)
        covariance = transform_coefficients(squares.covariance, transform)
        return Fit(
            coefficients=squares.coefficients @ transform.T,
            coefficient_covariance=covariance,
            parameters=np.zeros((sets, 0)),
            between=between,
            covariance=covariance,
            log_likelihood=squares.log_likelihood,
            converged=np.isfinite(squares.log_likelihood),
            iterations=np.zeros(sets, dtype=int),
            nodes=np.zeros(sets, dtype=int),
            integration_error=np.zeros(sets),
        )

    def spreads(self) -> tuple[Array, Array, Array]:
        reported = ~np.isnan(self.estimates)
        variances = np.where(reported, diagonals(self.covariances), np.inf)
        counts = reported.sum(1, keepdims=True)
        median = np.take_along_axis(np.sort(variances, axis=1), (counts - 1) // 2, axis=1)
        # A little is added to each variance, so that one very precise study cannot set the scale.
        added = median / 10
        fit = self.fit_at(added * np.eye(median.shape[-1]))
        residuals = self.estimates - np.einsum("kdp,bp->bkd", self.design, fit.coefficients)
        squares, precision = np.nan_to_num(residuals**2), 1 / (variances + added)
        excess = ((squares * precision).sum(1) - counts[:, 0]) / precision.sum(1)
        return (
            np.sqrt(np.maximum(excess, 0) + median[:, 0] / 4),
            np.sqrt(variances.min(1)) / 10,
            np.sqrt(2 * squares.sum(1) / counts[:, 0] + median[:, 0]),
        )

    @property
    def _is_wide(self) -> bool:
        """Whether there are outcomes enough for matrix products to beat NumPy's plain loops."""
        return self.design.shape[1] > 6

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        return orthonormalise(self.design)

    @cached_property
    def _studies_last(self) -> Array:
        return np.ascontiguousarray(self._orthonormal[0].transpose(1, 2, 0))

    @cached_property
    def _filled(self) -> tuple[Array, Array, Array]:
        """An unreported outcome becomes an independent 0 of variance 1, whose weight is removed."""
        reported = outer(~np.isnan(self.estimates))
        within = np.where(reported, self.covariances, np.eye(self.design.shape[1]))
        estimates = np.ascontiguousarray(np.nan_to_num(self.estimates).mT)
        return estimates, matrix_axes_first(within), matrix_axes_first(reported)

    @cached_property
    def _constant(self) -> Array:
        reported = ~np.isnan(self.estimates)
        constant = reported.sum((1, 2)) * np.log(2 * np.pi)
        if not self.restricted:
            return constant
        # With log |XᵀX| the restricted likelihood does not depend on how covariates are coded.
        design = self._orthonormal[0].reshape(reported[0].size, -1)
        gram = (design.T * reported.reshape(len(reported), 1, -1)) @ design
        used_up = design.shape[1] * np.log(2 * np.pi) + np.linalg.slogdet(gram)[1]
        return constant - self.restricted * used_up


def _cross_derivatives(squares: _LeastSquares) -> Array:
    """Minus the log-likelihood's second derivative in the entries of Σ and β: (sets, d², p)."""
    sets, dimension, size, studies = squares.weighted_design.shape
    flat = squares.weighted_design.reshape(sets, dimension * size, studies)
    return (squares.scores @ flat.mT).reshape(sets, dimension**2, size)
