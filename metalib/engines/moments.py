"""Moment estimates of the between-study covariance."""

import numpy as np
from scipy.special import chdtri

from metalib.engines.arrays import Array, correlations, diagonals, outer


class _Contrasts:
    """P = W − W X (Xᵀ W X)⁻¹ Xᵀ W for diagonal weights (sets, k), without forming P."""

    def __init__(self, weights: Array, covariates: Array) -> None:
        self.weights = weights
        self._root = np.sqrt(weights)
        basis, singular, _ = np.linalg.svd(
            self._root[..., None] * np.linalg.qr(covariates)[0], full_matrices=False
        )
        self._basis = basis * (singular > 1e-12 * singular[:, :1])[:, None, :]
        self.leverage = (self._basis**2).sum(-1)
        self.diagonal = weights * (1 - self.leverage)

    def product(self, left: Array, right: Array) -> Array:
        """leftᵀ P right."""
        return (self.residuals(left) * self.residuals(right)).sum(-1)

    def squared_trace(self, variances: Array) -> Array:
        """tr(P V P V) for diagonal V."""
        ratio = self.weights * variances
        projected = self._basis.mT @ (ratio[..., None] * self._basis)
        return (ratio**2 * (1 - 2 * self.leverage)).sum(-1) + (projected**2).sum((-2, -1))

    def residuals(self, values: Array) -> Array:
        scaled = (self._root * values)[..., None]
        return (scaled - self._basis @ (self._basis.mT @ scaled))[..., 0]


def untruncated_moments(estimates: Array, covariances: Array, covariates: Array) -> Array:
    """The DerSimonian-Laird estimate (sets, d, d), which may have negative variances.

    Each entry equates a weighted sum of residual products, over the studies that report both
    outcomes, to its expectation (Jackson, White and Thompson 2010, Stat Med 29:1282). An entry
    that too few studies inform is 0.

    >>> estimates = np.array([[[0.0], [2.0], [4.0]]])
    >>> untruncated_moments(estimates, np.ones((1, 3, 1, 1)), np.ones((3, 1))).round(6)
    array([[[3.]]])
    """
    sets, _, dimension = estimates.shape
    reported, filled = ~np.isnan(estimates), np.nan_to_num(estimates)
    inverse_se = reported / np.sqrt(np.where(reported, diagonals(covariances), 1))
    between = np.zeros((sets, dimension, dimension))
    for a, b in zip(*np.triu_indices(dimension), strict=True):
        contrasts = _Contrasts(inverse_se[..., a] * inverse_se[..., b], covariates)
        within = (contrasts.diagonal * np.nan_to_num(covariances[..., a, b])).sum(-1)
        excess = contrasts.product(filled[..., a], filled[..., b]) - within
        trace = contrasts.diagonal.sum(-1)
        informed = trace > 1e-13 * contrasts.weights.sum(-1)
        between[:, a, b] = between[:, b, a] = informed * excess / np.where(informed, trace, 1)
    return between


def truncated_moments(estimates: Array, covariances: Array, covariates: Array) -> Array:
    """A valid covariance whose diagonal is each outcome's own DerSimonian-Laird τ².

    Negative variances become 0, and the correlations the nearest valid ones: for two outcomes,
    the nearest value in [−1, 1] (Copas, Jackson, White and Riley 2018, section 5).
    """
    raw = untruncated_moments(estimates, covariances, covariates)
    scale = outer(np.sqrt(np.maximum(diagonals(raw), 0)))
    correlation = np.where(scale > 0, raw / np.where(scale > 0, scale, 1), np.eye(raw.shape[-1]))
    return scale * nearest_correlation(correlation)


def nearest_correlation(matrices: Array) -> Array:
    """The closest correlation matrices, by alternating projections (Higham 2002, IMA JNA 22:329).

    >>> nearest_correlation(np.array([[[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]]))[0, 0].round(4)
    array([1.    , 0.7607, 0.1573])
    """
    identity = np.eye(matrices.shape[-1], dtype=bool)
    if len(identity) <= 2:
        return np.clip(matrices, -1, 1)
    current, correction = matrices, np.zeros_like(matrices)
    for _ in range(20_000):
        target = current - correction
        values, vectors = np.linalg.eigh(target)
        valid = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
        correction, previous, current = valid - target, current, np.where(identity, 1, valid)
        if max(np.abs(current - valid).max(), np.abs(current - previous).max()) < 1e-11:
            break
    return correlations(valid)


def moment_se(variances: Array, covariates: Array, tau2: Array) -> Array:
    """The SE of one outcome's DerSimonian-Laird τ² (Biggerstaff and Tweedie 1997, Stat Med 16:753).

    >>> moment_se(np.ones((1, 3)), np.ones((3, 1)), np.array([3.0])).round(6)
    array([4.])
    """
    contrasts = _Contrasts(1 / variances, covariates)
    spread = 2 * contrasts.squared_trace(variances + tau2[:, None])
    return np.sqrt(spread) / contrasts.diagonal.sum(-1)


def cochran_q(estimates: Array, variances: Array, covariates: Array) -> Array:
    """The weighted sum of squared residuals (sets,) of a common-effect model.

    >>> cochran_q(np.array([[0.0, 2, 4]]), np.ones((1, 3)), np.ones((3, 1))).round(6)
    array([8.])
    """
    return _Contrasts(1 / variances, covariates).product(estimates, estimates)


def q_profile_limits(estimates: Array, variances: Array, covariates: Array, level: float) -> Array:
    """The values of τ² (sets, 2) at which the generalised Q equals the quantiles of its χ².

    A limit is 0 where Q is below its quantile even there (Viechtbauer 2007, Stat Med 26:37).

    >>> q_profile_limits(np.array([[0.0, 2, 4]]), np.ones((1, 3)), np.ones((3, 1)), 0.8).round(2)
    array([[ 0.74, 36.96]])
    """
    df = len(covariates) - covariates.shape[1]
    quantiles = np.resize(chdtri(df, [(1 - level) / 2, (1 + level) / 2]), 2 * len(estimates))
    estimates, variances = np.repeat(estimates, 2, 0), np.repeat(variances, 2, 0)
    tau2 = np.zeros(len(quantiles))
    # 1 / Q is concave and nearly linear in τ², so Newton's steps rise to the root from 0.
    for _ in range(100):
        contrasts = _Contrasts(1 / (variances + tau2[:, None]), covariates)
        squares = contrasts.residuals(estimates) ** 2
        q, slope = squares.sum(-1), (contrasts.weights * squares).sum(-1)
        if not (is_above := q > quantiles * (1 + 1e-11)).any():
            break
        tau2[is_above] += (q * (q / quantiles - 1))[is_above] / slope[is_above]
    return tau2.reshape(-1, 2)


def typical_variance(variances: Array, covariates: Array) -> Array:
    """The within-study variance in I² (Higgins and Thompson 2002, Stat Med 21:1539, equation 9).

    >>> typical_variance(np.full((1, 3), 0.5), np.ones((3, 1))).round(6)
    array([0.5])
    """
    studies, size = covariates.shape
    return (studies - size) / _Contrasts(1 / variances, covariates).diagonal.sum(-1)
