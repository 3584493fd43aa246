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
)
from metalib.engines.likelihood import Fit, orthonormalise, transform_coefficients
from metalib.engines.newton import (
    Derivatives,
    inverse_information,
    maximise_from_each,
    settle_on_boundary,
)
from metalib.engines.structures import Homogeneous, Structure, spread_of_starts

# Matrix entries handled at a time: enough to hide Python's overhead, few enough to stay in cache.
_BLOCK = 2**15


class _LeastSquares(NamedTuple):
    """Generalised least squares at one Σ, in the orthonormal design."""

    weights: Array  # W (sets, k, d, d), zero for outcomes that are not reported
    weighted_design: Array  # W X (sets, k, d, p)
    covariance: Array  # (Xᵀ W X)⁻¹
    coefficients: Array
    scores: Array  # W (y − X β) (sets, k, d)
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
    restricted: bool = True

    def take(self, rows: Array) -> Self:
        return replace(self, estimates=self.estimates[rows], covariances=self.covariances[rows])

    def shifted(self, design: Array, offset: Array) -> Self:
        # Restricted likelihoods of different designs are not comparable.
        return replace(self, estimates=self.estimates - offset, design=design, restricted=False)

    def fit(self, starts: Array | None = None, held: Array | None = None) -> Fit:
        typical, small, large = self.spreads()
        if starts is None:
            starts = spread_of_starts(self.structure, typical, small, large)
        units = self.structure.units(typical) * (1 if held is None else ~held)
        found = maximise_from_each(self.derivatives, starts, units)
        settle_on_boundary(self.derivatives, found, units)

        between = self.structure.expand_covariance(found.parameters)
        squares = self._least_squares(between.value, np.arange(len(units)))
        variance = inverse_information(found.hessian, units)
        drift = -squares.covariance @ (between.jacobian @ _cross_derivatives(squares)).mT
        cross = drift @ variance
        joint = np.block([[squares.covariance + cross @ drift.mT, cross], [cross.mT, variance]])
        return replace(
            self._fit_from(squares, between.value),
            parameters=found.parameters,
            covariance=transform_coefficients(joint, self._orthonormal[1]),
            converged=found.converged,
            iterations=found.iterations,
        )

    def fit_at(self, between: Array) -> Fit:
        """Least squares at a between-study covariance (sets, d, d) that is taken as known."""
        return self._fit_from(self._least_squares(between, np.arange(len(between))), between)

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        squares = self._least_squares(fit.between, np.arange(len(fit.between)))
        return squares.scores, -squares.weights

    def derivatives(self, parameters: Array, rows: Array) -> Derivatives:
        """The log-likelihood, with β profiled out, and its exact derivatives."""
        blocks = slices(len(rows), _BLOCK // self.covariances[0].size)
        with np.errstate(invalid="ignore", over="ignore"):
            return Derivatives.joined([self._derivatives(parameters[s], rows[s]) for s in blocks])

    def _derivatives(self, parameters: Array, rows: Array) -> Derivatives:
        between = self.structure.expand_covariance(parameters)
        squares = self._least_squares(between.value, rows)
        weights, weighted, covariance = squares[:3]
        sets, studies, dimension, size = weighted.shape
        cross = _cross_derivatives(squares)
        hessian = cross @ covariance @ cross.mT
        explained = np.einsum("bki,bkj->bkij", squares.scores, squares.scores)
        if self.restricted:
            spread = (weighted.reshape(sets, -1, size) @ covariance).reshape(weighted.shape)
            explained += np.einsum("bkip,bkjp->bkij", spread, weighted)
            flat = (sets, studies, dimension * size)
            products = (spread.reshape(flat).mT @ weighted.reshape(flat)).reshape(
                sets, dimension, size, dimension, size
            )
            hessian += (
                np.einsum("bipjs,bkslp->bijkl", products, products).reshape(hessian.shape) / 2
            )
        gradient = (explained - weights).sum(1).reshape(sets, -1) / 2
        flat = (sets, studies, dimension**2)
        traces = (weights / 2 - explained).reshape(flat).mT @ weights.reshape(flat)
        hessian += traces.reshape(sets, *[dimension] * 4).swapaxes(2, 3).reshape(hessian.shape)
        return Derivatives(squares.log_likelihood, *between.chain(gradient, hessian))

    def _least_squares(self, between: Array, rows: Array) -> _LeastSquares:
        design = self._orthonormal[0]
        studies, dimension, size = design.shape
        estimates, within, reported = self._filled
        mask = reported[:, :, rows]
        total = within[:, :, rows] + mask * matrix_axes_first(between)[..., None]
        inverse, log_determinants = invert(total)
        weights = np.ascontiguousarray(matrix_axes_last(inverse * mask))
        weighted = np.einsum("bkij,kjp->bkip", weights, design, optimize=dimension * size > 4)
        stacked = weighted.reshape(len(rows), studies * dimension, size)
        stacked_design = design.reshape(studies * dimension, size)
        covariance, log_information = invert(matrix_axes_first(stacked_design.T @ stacked))
        covariance = matrix_axes_last(covariance)
        observed = estimates[rows]
        coefficients = (observed.reshape(len(rows), 1, -1) @ stacked @ covariance)[:, 0]
        residuals = observed - (coefficients @ stacked_design.T).reshape(observed.shape)
        scores = np.einsum("bkij,bkj->bki", weights, residuals)
        deviance = log_determinants.sum(-1) + np.einsum("bki,bki->b", scores, residuals)
        deviance += self._constant[rows] + (log_information if self.restricted else 0)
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
        """A typical, a small and a large between-study SD for each outcome, on its own scale."""
        sets, _, dimension = self.estimates.shape
        common = replace(self, structure=Homogeneous(dimension), restricted=False)
        coefficients = common.fit_at(np.zeros((sets, dimension, dimension))).coefficients
        squares = (self.estimates - np.einsum("kdp,bp->bkd", self.design, coefficients)) ** 2
        reported = ~np.isnan(self.estimates)
        precision = reported / np.where(reported, diagonals(self.covariances), 1)
        squares, counts = np.nan_to_num(squares), reported.sum(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            within = counts / precision.sum(1)
            typical = np.maximum((squares * precision).sum(1) / precision.sum(1) - within, 0)
            variances = (
                typical + within / 4,
                0.01 / precision.max(1),
                2 * squares.sum(1) / counts + within,
            )
        typical, small, large = (np.sqrt(np.where(counts > 0, v, 1)) for v in variances)
        return typical, small, large

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        return orthonormalise(self.design)

    @cached_property
    def _filled(self) -> tuple[Array, Array, Array]:
        """An unreported outcome becomes an independent 0 of variance 1, whose weight is removed."""
        reported = outer(~np.isnan(self.estimates))
        within = np.where(reported, self.covariances, np.eye(self.design.shape[1]))
        return np.nan_to_num(self.estimates), matrix_axes_first(within), matrix_axes_first(reported)

    @cached_property
    def _constant(self) -> Array:
        reported = ~np.isnan(self.estimates)
        constant = reported.sum((1, 2)) * np.log(2 * np.pi)
        if not self.restricted:
            return constant
        # With log |XᵀX| the restricted likelihood does not depend on how covariates are coded.
        design = self._orthonormal[0].reshape(reported[0].size, -1)
        gram = (design.T * reported.reshape(len(reported), 1, -1)) @ design
        return constant - design.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(gram)[1]


def _cross_derivatives(squares: _LeastSquares) -> Array:
    """Minus the log-likelihood's second derivative in the entries of Σ and β: (sets, d², p)."""
    sets, studies, dimension, size = squares.weighted_design.shape
    flat = squares.weighted_design.reshape(sets, studies, dimension * size)
    return (squares.scores.mT @ flat).reshape(sets, dimension**2, size)
