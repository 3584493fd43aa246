"""How often intervals would hold the truth in reviews like the one that was fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from metalib.engines.arrays import Array, diagonals, outer
from metalib.engines.jackknife import study_covariances
from metalib.engines.likelihood import Likelihood
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import profile_of_mean
from metalib.engines.structures import Unconstrained, Unstructured
from metalib.models.shared.inference import critical_value, exact_limits, small_sample_margin
from metalib.models.shared.result import FEW_STUDIES, Result

_REVIEWS = {"proportions": 500, "accuracy": 200, "outcomes": 500}
_MOST_OUTCOMES = 4


def self_check(fit: Result, seed: int = 1) -> pd.DataFrame | None:
    """Simulate reviews with this one's study sizes, taking its estimates as the truth.

    By pooled term, `conventional` and `small_sample` are the shares of `reviews` in which that
    interval held the truth. The result is None from 20 studies on, where no check is needed, and
    unless the fit is a binomial one of proportions or accuracy, or one of up to four outcomes by
    REML or ML, with no covariates and no shared studies.

    >>> import metalib
    >>> check = self_check(metalib.fit_outcomes(metalib.load("periodontal")))
    >>> bool((check.conventional < 0.92).all()), bool((check.small_sample > 0.93).all())
    (True, True)
    """
    model = fit._fitted
    if (
        model is None
        or fit.kind not in _REVIEWS
        or fit.method not in ("ML", "REML")
        or fit.family != ("normal" if fit.kind == "outcomes" else "binomial")
        or fit.coefficients
        or model.covariates.clustered
        or model.studies() >= FEW_STUDIES
        or model.reported.shape[1] > _MOST_OUTCOMES
        or isinstance(model.likelihood.structure, Unconstrained)
    ):
        return None
    generator, truth = np.random.default_rng(seed), model.fit.coefficients[0]
    shape, studies = (_REVIEWS[fit.kind], fit.rows), model.reported.sum(0)
    likelihood = model.likelihood.take(np.zeros(shape[0], dtype=int))
    if isinstance(likelihood, NormalLikelihood):
        within = np.where(outer(model.reported), likelihood.covariances[0], np.eye(len(truth)))
        drawn = truth + _normal_draws(generator, model.fit.between[0] + within, shape)
        likelihood = replace(likelihood, estimates=np.where(model.reported, drawn, np.nan))
        held = _held(likelihood, truth, studies, fit.level, profiled=False)
    else:
        assert isinstance(likelihood, MixedLikelihood)
        rates = expit(truth + _normal_draws(generator, model.fit.between[0], shape))
        totals = likelihood.counts[..., 1]
        counts = np.stack([generator.binomial(totals.astype(int), rates), totals], axis=-1)
        likelihood = replace(likelihood, counts=counts)
        held = _held_by_counts(likelihood, truth, studies, fit.level, fit.kind == "proportions")
    conventional, small_sample = np.nanmean(held, axis=1)
    columns = {"conventional": conventional, "small_sample": small_sample}
    reviews = np.isfinite(held[0]).sum(0)
    return pd.DataFrame(columns | {"reviews": reviews}, pd.Index(fit._headline(), name="term"))


def _normal_draws(
    generator: np.random.Generator, covariance: Array, shape: tuple[int, int]
) -> Array:
    """(sets, k, d), for covariances (..., d, d) that may be singular or on scales far apart."""
    sds = np.sqrt(diagonals(covariance))
    values, axes = np.linalg.eigh(covariance / outer(np.where(sds > 0, sds, 1)))
    noise = generator.standard_normal((*shape, sds.shape[-1])) * np.sqrt(np.maximum(values, 0))
    return sds * (axes @ noise[..., None])[..., 0]


def _held(
    likelihood: Likelihood, truth: Array, studies: Array, level: float, profiled: bool
) -> Array:
    """(2, sets, d): 1 where each kind of interval holds the truth, and NaN where the fit failed."""
    fit = likelihood.fit()
    held, rows = np.full((2, *fit.coefficients.shape), np.nan), np.flatnonzero(fit.converged)
    if not rows.size:
        return held
    likelihood, fit, size = likelihood.take(rows), fit.take(rows), len(truth)
    if isinstance(likelihood, NormalLikelihood):
        fit = replace(fit, covariance=fit.coefficient_covariance)
    jackknife = study_covariances(likelihood, fit, np.arange(len(likelihood.design)))[1]
    errors, wald = np.abs(fit.coefficients - truth), critical_value(level) * fit.coefficient_se
    t = np.array([critical_value(level, count - 1) for count in studies])
    wider = small_sample_margin(wald, t * np.sqrt(diagonals(jackknife)[:, :size]), studies)
    conventional = errors <= wald
    if profiled:
        conventional = (
            profile_of_mean(likelihood, fit, np.ones(1)).accepts(truth[0], level)[:, None] == 1
        )
    held[:, rows] = conventional, conventional | (errors <= wider)
    return held


def _held_by_counts(
    likelihood: MixedLikelihood, truth: Array, studies: Array, level: float, profiled: bool
) -> Array:
    """The same, stepping down as the fits do: to each rate alone, and then to exact intervals."""
    events, totals = np.moveaxis(likelihood.counts, -1, 0)
    modelled = ((events > 0) & (events < totals)).any(1)
    held = np.full((2, *modelled.shape), np.nan)
    if (rows := np.flatnonzero(modelled.all(1))).size:
        held[:, rows] = _held(likelihood.take(rows), truth, studies, level, profiled)
    for at in np.arange(len(truth))[:, None] if len(truth) > 1 else ():
        if (rows := np.flatnonzero(np.isnan(held[0, :, at[0]]) & modelled[:, at[0]])).size:
            counts, design = likelihood.counts[rows][:, :, at], likelihood.design[:, :1, :1]
            alone = replace(likelihood, counts=counts, design=design, structure=Unstructured(1))
            held[:, rows[:, None], at] = _held(alone, truth[at], studies[at], level, profiled)
    if np.isnan(held).any():
        lower, upper = exact_limits(events.sum(1), totals.sum(1), level)
        held = np.where(np.isnan(held), (lower <= expit(truth)) & (expit(truth) <= upper), held)
    return held
