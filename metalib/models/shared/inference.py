"""Intervals and transformations that several models share.

Distributions come from scipy.special, since importing scipy.stats takes longer than most fits.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import (
    betainccinv,
    betaincinv,
    chdtrc,
    chdtri,
    expit,
    fdtri,
    gammainccinv,
    gammaincinv,
    logit,
    ndtri,
    stdtrit,
)

from metalib.base.errors import FitError
from metalib.engines.arrays import Array
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.moments import truncated_moments
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unconstrained, Unstructured
from metalib.models.shared.estimate import Convergence, Estimate

_INTERVAL_DEFINITIONS = {
    "t": "from a t distribution",
    "small_sample": "small-sample intervals (the wider of the model's own and a t interval from a "
    "jackknife over studies, times √(k / (k − 1)) for k studies)",
    "hartung_knapp": "Hartung and Knapp's",
    "modified_hartung_knapp": "Hartung and Knapp's, modified so that no standard error is below "
    "the model's",
    "robust": "cluster-robust (CR2), from t with Satterthwaite's degrees of freedom",
}


def critical_value(level: float, df: float = math.inf) -> float:
    """The two-sided normal or t quantile; NaN without degrees of freedom.

    >>> round(critical_value(0.95), 3), round(critical_value(0.95, df=9), 3)
    (1.96, 2.262)
    """
    share = (1 + level) / 2
    return float(ndtri(share) if df == math.inf else stdtrit(df, share))


def joint_critical_value(level: float, count: int, df: float = math.inf) -> float:
    """The radius, in standard errors, of the region for `count` values: from χ², or from F.

    >>> round(joint_critical_value(0.95, 2), 3), round(joint_critical_value(0.95, 1, df=9), 3)
    (2.448, 2.262)
    """
    squared = chdtri(count, 1 - level) if df == math.inf else count * fdtri(count, df, level)
    return math.sqrt(squared)


def chi_squared_p(statistic: float, df: int) -> float:
    """The p value of a likelihood-ratio statistic; NaN without degrees of freedom.

    >>> round(chi_squared_p(3.841, 1), 3)
    0.05
    """
    return float(chdtrc(df, statistic)) if df > 0 else math.nan


def wald(estimate: float, se: float, level: float, df: float = math.inf) -> Estimate:
    """The estimate plus and minus a multiple of its standard error."""
    estimate, se = float(estimate), float(se)
    margin = critical_value(level, df) * se
    return Estimate(estimate, se, estimate - margin, estimate + margin)


def small_sample_margin(model: Array, jackknife: Array, studies: Array | int) -> Array:
    """The wider of the model's margin and the jackknife's t margin, times √(k / (k − 1)).

    >>> float(small_sample_margin(1.96 * 0.2, 2.776 * 0.1, studies=5).round(3))
    0.438
    """
    return np.fmax(model, jackknife) * np.sqrt(studies / np.maximum(studies - 1, 1))


def small_sample_region(model: Array, jackknife: Array, studies: int) -> Array:
    """The same for two ellipses (..., 2, 2): the smallest one that holds both, then enlarged."""
    root = np.linalg.cholesky(model)
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ np.nan_to_num(jackknife) @ inverse.mT)
    axes = (
        root @ axes * small_sample_margin(np.ones(1), np.abs(ratios) ** 0.5, studies)[..., None, :]
    )
    return axes @ axes.mT


def prediction_variance(between: Array | float, sampling: Array | float, studies: int) -> Array:
    """τ² plus the mean's variance and, for the small-sample rule, √k times the latter again.

    That is 0.7 of the SE of τ², which keeps the range open where τ² is estimated at 0. The
    conventional rule has `studies` 0.
    """
    return between + (1 + np.sqrt(studies)) * sampling


def interval_definition(interval: str, clustered: bool) -> str:
    """What kind of interval a pooled value has."""
    rule = "small_sample" if clustered and interval != "robust" else interval
    return f"Intervals are {_INTERVAL_DEFINITIONS.get(rule, 'Wald intervals')}"


def log_wald_limits(
    estimate: Array | float, se: Array | float, level: float
) -> tuple[Array, Array]:
    """Wald limits for a variance, taken on the log scale; NaN where it is estimated at 0."""
    with np.errstate(over="ignore"):
        ratio = np.exp(critical_value(level) * se / np.where(estimate > 0, estimate, np.nan))
    return estimate / ratio, estimate * ratio


def variance_estimate(estimate: float, se: float, level: float) -> Estimate:
    """A variance with its log-scale Wald interval.

    At 0 it has neither that nor an SE. Near 0 the interval would span millions, and is left out.
    """
    if estimate == 0:
        return Estimate(0.0)
    if se > 3.5 * estimate:
        return Estimate(float(estimate), float(se))
    return Estimate(float(estimate), float(se), *map(float, log_wald_limits(estimate, se, level)))


def as_rate(logit: Estimate) -> Estimate:
    """A logit as a proportion, with the delta-method SE and the transformed limits."""
    rate, _, lower, upper = map(float, expit(logit))
    return Estimate(rate, rate * float(expit(-logit.estimate)) * logit.se, lower, upper)


def as_logit(rate: Estimate) -> Estimate:
    """A proportion as a logit; undefined at 0 and 1."""
    if not 0 < rate.estimate < 1:
        return Estimate()
    se = rate.se / (rate.estimate * (1 - rate.estimate))
    return Estimate(*logit(rate).tolist())._replace(se=se)


def as_ratio(logarithm: Estimate) -> Estimate:
    """A logarithm as a ratio, with the delta-method SE and the transformed limits."""
    with np.errstate(over="ignore"):
        ratio, _, lower, upper = map(float, np.exp(logarithm))
    return Estimate(ratio, ratio * logarithm.se, lower, upper)


def as_correlation(z: Estimate) -> Estimate:
    """Fisher's z as a correlation, with the delta-method SE and the transformed limits."""
    correlation, _, lower, upper = map(float, np.tanh(z))
    return Estimate(correlation, (1 - correlation**2) * z.se, lower, upper)


def exact_rate_limits(events: Array, times: Array, level: float) -> tuple[Array, Array]:
    """Garwood's limits for events in person-time (1936, Biometrika 28:437)."""
    tail = (1 - level) / 2
    lower = np.where(events > 0, gammaincinv(events, tail), 0)
    return lower / times, gammainccinv(events + 1, tail) / times


def exact_limits(events: Array, totals: Array, level: float) -> tuple[Array, Array]:
    """Clopper and Pearson's limits (1934, Biometrika 26:404); NaN where the total is 0."""
    tail, others = (1 - level) / 2, totals - events
    lower = np.where(events > 0, betaincinv(events, others + 1, tail), 0)
    upper = np.where(others > 0, betainccinv(events + 1, others, tail), 1)
    return np.where(totals > 0, lower, np.nan), np.where(totals > 0, upper, np.nan)


def pooled_exactly(events: Array, totals: Array, level: float, clusters: Array) -> Estimate:
    """All participants as one sample, with an exact interval. A study's rows are averaged."""
    repeats = np.maximum(np.bincount(clusters, totals > 0), 1)[clusters]
    pooled_events, pooled = ((part / repeats).sum(keepdims=True) for part in (events, totals))
    lower, upper = exact_limits(pooled_events, pooled, level)
    rate = float(pooled_events[0] / pooled[0])
    se = math.sqrt(rate * (1 - rate) / pooled[0]) if 0 < rate < 1 else math.nan
    return Estimate(rate, se, float(lower[0]), float(upper[0]))


def fit_by(method: str, likelihood: Likelihood) -> Fit:
    """The maximum of a likelihood or, if the method is "DL", the fit by moments."""
    structure = likelihood.structure
    if method == "DL" and structure.size:
        assert isinstance(likelihood, NormalLikelihood)
        covariates = likelihood.design[:, 0, : likelihood.design.shape[-1] // structure.dimension]
        moments = truncated_moments(likelihood.estimates, likelihood.covariances, covariates)
        allowed = structure.covariance(np.ones(structure.size)) != 0
        return likelihood.fit_at(moments * allowed)
    if isinstance(structure, Unconstrained):
        # This likelihood can be unbounded. What is wanted is the peak next to the valid fit.
        valid = likelihood.with_structure(Unstructured(structure.dimension)).fit()
        return likelihood.fit(structure.parameters_near(valid.between)[None])
    return likelihood.fit()


def with_errors_from(information: str, fit: Fit) -> Fit:
    """The fit with all its covariances from "observed" information, or from "least_squares"."""
    size = fit.coefficients.shape[-1]
    if information == "observed":
        return replace(fit, coefficient_covariance=fit.covariance[:, :size, :size])
    covariance = np.zeros_like(fit.covariance)
    covariance[:, :size, :size] = fit.coefficient_covariance
    covariance[:, size:, size:] = fit.covariance[:, size:, size:]
    return replace(fit, covariance=covariance)


def convergence_of(
    fit: Fit, source: str, advice: str, random: Sequence[int] | None = None
) -> Convergence:
    """The record of a single fit, or FitError: numbers from a failed fit are never shown."""
    if not fit.converged[0]:
        raise FitError(f"{source}: the model did not converge, so it has no estimates. {advice}")
    between = fit.between[0] if random is None else fit.between[0][list(random)][:, list(random)]
    sds = np.sqrt(np.abs(np.diag(between)))
    singular = (
        not sds.all() or (np.abs(np.linalg.eigvalsh(between / np.outer(sds, sds))) < 1e-10).any()
    )
    return Convergence(
        iterations=int(fit.iterations[0]),
        boundary=bool(singular),
        nodes=int(fit.nodes[0]),
        integration_error=float(fit.integration_error[0]),
    )
