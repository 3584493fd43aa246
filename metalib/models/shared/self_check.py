"""How often intervals would hold the truth in reviews like the one that was fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

from metalib.engines.arrays import Array, diagonals, outer
from metalib.engines.families import Binomial, Poisson
from metalib.engines.hypergeometric import Hypergeometric
from metalib.engines.jackknife import study_covariances
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.multilevel import MultilevelLikelihood, rows_by_size
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import profile_of_mean
from metalib.engines.robust import Sandwich, residual_squares
from metalib.engines.rules import FEWEST_STRETCHED
from metalib.engines.structures import Unconstrained, Unstructured
from metalib.models.shared.inference import critical_value, exact_limits, small_sample_margin
from metalib.models.shared.options import HARTUNG_KNAPP
from metalib.models.shared.result import FEW_STUDIES, Result

_REVIEWS, _SLOW_REVIEWS = 500, 200
_MOST_OUTCOMES = 4
_MOST_ROWS = 300
# Enough to tell whether an interval holds the truth. With a huge τ², more costs minutes.
_PRECISION = 0.03


def self_check(fit: Result, seed: int = 1) -> pd.DataFrame | None:
    """Simulate reviews with this one's study sizes, taking its estimates as the truth.

    By pooled term, `conventional` and `small_sample` are the shares of `reviews` in which that
    interval held the truth. A fit with another kind of interval has a column of that name too, and
    one of three levels has `robust` for `small_sample`. The result is None from 20 studies on,
    where no check is needed. It is also None unless the fit is an exact one of proportions, rates,
    accuracy or two arms, or a normal one of up to four outcomes, by REML or ML, with no covariates,
    and with no shared studies but those of a three-level model of up to 300 rows.

    >>> import metalib
    >>> check = self_check(metalib.fit_outcomes(metalib.load("periodontal")))
    >>> bool((check.conventional < 0.92).all()), bool((check.small_sample > 0.93).all())
    (True, True)
    """
    model = fit._fitted
    if (
        model is None
        or fit.kind not in ("proportions", "accuracy", "outcomes")
        or fit.method not in ("ML", "REML")
        or (fit.family == "normal" and fit.kind != "outcomes")
        or fit.coefficients
        or model.clustered
        or not 1 < model.studies() < FEW_STUDIES
        or (model.covariates.clustered and fit.rows > _MOST_ROWS)
        or model.reported.shape[1] > _MOST_OUTCOMES
        or (model.adjusted is not None and model.reported.shape[1] > 1)
        or isinstance(model.likelihood.structure, Unconstrained)
    ):
        return None
    rules = ["profile" if fit.kind == "proportions" else "wald"]
    rules.append("robust" if model.covariates.clustered else "small_sample")
    rules += [] if fit.interval in (*rules, "wald") else [fit.interval]
    truth, studies = (
        model.fit.coefficients[0],
        np.array([model.studies([at]) for at in range(len(fit._headline()))]),
    )
    sets = _SLOW_REVIEWS if fit.kind == "accuracy" or fit.family == "hypergeometric" else _REVIEWS
    drawn = redrawn(model.likelihood, model.fit, sets, np.random.default_rng(seed))
    if isinstance(drawn, MixedLikelihood):
        drawn = replace(drawn, precision=_PRECISION)
    is_binomial = fit.family == "binomial" and fit.kind != "outcomes"
    held = (_held_by_counts if is_binomial else _held)(drawn, truth, studies, fit.level, rules)
    columns = dict(zip(["conventional", *rules[1:]], np.nanmean(held, axis=1), strict=True))
    reviews = np.isfinite(held[0]).sum(0)
    return pd.DataFrame(columns | {"reviews": reviews}, pd.Index(fit._headline(), name="term"))


def redrawn(
    likelihood: Likelihood, fit: Fit, sets: int, generator: np.random.Generator
) -> Likelihood:
    """A batch of data sets like a single one without covariates, with its `fit` as the truth."""
    batch, truth = likelihood.take(np.zeros(sets, dtype=int)), fit.coefficients[0]
    shape = (sets, len(likelihood.design))
    if isinstance(batch, MultilevelLikelihood):
        noise = generator.standard_normal(shape)
        for rows in rows_by_size(batch.studies):
            noise[:, rows] = (
                np.linalg.cholesky(batch.covariances(fit, rows)) @ noise[:, rows, None]
            )[..., 0]
        return replace(batch, estimates=truth + noise)
    if isinstance(batch, NormalLikelihood):
        reported = ~np.isnan(batch.estimates[0])
        within = np.where(outer(reported), batch.covariances[0], np.eye(len(truth)))
        drawn = truth + _normal_draws(generator, fit.between[0] + within, shape)
        return replace(batch, estimates=np.where(reported, drawn, np.nan))
    assert isinstance(batch, MixedLikelihood)
    assert isinstance(batch.family, Binomial | Hypergeometric | Poisson)
    predictors = truth + _normal_draws(generator, fit.between[0], shape)
    predictors += 0 if batch.offset is None else batch.offset
    return replace(batch, counts=batch.family.draw(generator, batch.counts, predictors))


def covers(
    rule: str, likelihood: Likelihood, fit: Fit, truth: Array, studies: Array, level: float
) -> Array:
    """Whether each interval (sets, d) holds the true mean, in fits without covariates.

    `studies` counts those that inform each mean.
    """
    if rule == "profile":
        return profile_of_mean(likelihood, fit, np.ones(1)).accepts(truth[0], level)[:, None] == 1
    se, share, rows = fit.coefficient_se, (1 + level) / 2, np.arange(len(likelihood.design))
    margin = se * (critical_value(level) if rule != "t" else stdtrit(studies - 1, share))
    if rule == "small_sample":
        if isinstance(likelihood, NormalLikelihood):
            fit = replace(fit, covariance=fit.coefficient_covariance)
        variances = diagonals(study_covariances(likelihood, fit, rows)[1])[:, : len(truth)]
        margin = small_sample_margin(margin, stdtrit(studies - 1, share) * variances**0.5, studies)
    elif rule in HARTUNG_KNAPP:
        assert isinstance(likelihood, NormalLikelihood)
        factor = residual_squares(likelihood, fit) / (studies - 1)
        factor = np.maximum(factor, rule == "modified_hartung_knapp")
        margin = stdtrit(studies - 1, share) * se * np.sqrt(factor)
    elif rule == "robust":
        assert isinstance(likelihood, NormalLikelihood | MultilevelLikelihood)
        sandwich = Sandwich.of(likelihood, fit, getattr(likelihood, "studies", rows))
        df = sandwich.degrees_of_freedom(np.ones((1, 1)))[:, None]
        margin = stdtrit(df, share) * np.sqrt(diagonals(sandwich.covariance))
    return np.abs(fit.coefficients - truth) <= margin


def _normal_draws(
    generator: np.random.Generator, covariance: Array, shape: tuple[int, int]
) -> Array:
    """(sets, k, d), for covariances (..., d, d) that may be singular or on scales far apart."""
    sds = np.sqrt(diagonals(covariance))
    values, axes = np.linalg.eigh(covariance / outer(np.where(sds > 0, sds, 1)))
    noise = generator.standard_normal((*shape, sds.shape[-1])) * np.sqrt(np.maximum(values, 0))
    return sds * (axes @ noise[..., None])[..., 0]


def _held(
    likelihood: Likelihood, truth: Array, studies: Array, level: float, rules: list[str]
) -> Array:
    """(rules, sets, d): 1 where the interval holds the truth, and NaN where the fit failed."""
    fit = likelihood.fit()
    held = np.full((len(rules), *fit.coefficients.shape), np.nan)
    if (rows := np.flatnonzero(fit.converged)).size:
        arguments = likelihood.take(rows), fit.take(rows), truth, studies, level
        held[:, rows] = [covers(rule, *arguments) for rule in rules]
    # A small-sample interval takes in the profile one.
    if rules[0] == "profile":
        held[1] = np.maximum(held[0], held[1])
    return held


def _held_by_counts(
    likelihood: Likelihood, truth: Array, studies: Array, level: float, rules: list[str]
) -> Array:
    """The same, stepping down as the fits do: to each rate alone, and then to exact intervals.

    Two rates whose variances are too large for a Gauss-Hermite rule are also fitted alone. Their
    joint fit would take a hundred times as long, and its intervals are much the same.
    """
    assert isinstance(likelihood, MixedLikelihood)
    events, totals = np.moveaxis(likelihood.counts, -1, 0)
    modelled = ((events > 0) & (events < totals)).any(1)
    held = np.full((len(rules), *modelled.shape), np.nan)
    if (rows := np.flatnonzero(modelled.all(1))).size:
        most_nodes = FEWEST_STRETCHED - 1 if len(truth) > 1 else np.inf
        jointly = replace(likelihood.take(rows), most_nodes=most_nodes)
        held[:, rows] = _held(jointly, truth, studies, level, rules)
    for at in np.arange(len(truth))[:, None] if len(truth) > 1 else ():
        if (rows := np.flatnonzero(np.isnan(held[0, :, at[0]]) & modelled[:, at[0]])).size:
            counts, design = likelihood.counts[rows][:, :, at], likelihood.design[:, :1, :1]
            alone = replace(likelihood, counts=counts, design=design, structure=Unstructured(1))
            held[:, rows[:, None], at] = _held(alone, truth[at], studies[at], level, rules)
    if np.isnan(held).any():
        lower, upper = exact_limits(events.sum(1), totals.sum(1), level)
        held = np.where(np.isnan(held), (lower <= expit(truth)) & (expit(truth) <= upper), held)
    return held
