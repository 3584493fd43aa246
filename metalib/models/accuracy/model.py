"""The bivariate model of a diagnostic test's sensitivity and specificity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from metalib.engines.arrays import Array
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unstructured
from metalib.errors import InputError
from metalib.models.accuracy.counts import MEASURES, AccuracyCounts, correct_and_total
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.sampling import Sampling
from metalib.models.shared import by_study, counts
from metalib.models.shared.covariates import covariates_of
from metalib.models.shared.inference import (
    as_rate,
    as_ratio,
    convergence_of,
    variance_estimate,
    wald,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import JointResult, findings
from metalib.models.shared.options import check_level, choose, rates_of, refuse_unused, yes_or_no
from metalib.models.shared.result import Convergence, Estimate
from metalib.tables import check

# Logarithms, from the two mean logits.
_RATIOS: dict[str, Callable[[Array], Any]] = {
    "lr_positive": lambda means: log_expit(means[0]) - log_expit(-means[1]),
    "lr_negative": lambda means: log_expit(-means[0]) - log_expit(means[1]),
    "dor": lambda means: means[0] + means[1],
}
_HSROC = ("lambda", "theta", "beta", "var_accuracy", "var_threshold")
_TERMS = (
    *(f"logit_{measure}" for measure in MEASURES),
    *MEASURES,
    *(f"prediction_{measure}" for measure in MEASURES),
    *_RATIOS,
    *(f"tau2_{measure}" for measure in MEASURES),
    "rho",
    *(f"hsroc_{name}" for name in _HSROC),
)
_TERMS_DEFINED = (
    "prediction is the range for the true rate in a new study. lr is a likelihood ratio, dor "
    "the diagnostic odds ratio, and hsroc the same fit in Rutter and Gatsonis's parameters."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AccuracyResult(JointResult):
    """The result of `fit_accuracy`. Its means, covariances and regions are on the logit scale."""

    _frame: pd.DataFrame

    @property
    def counts(self) -> pd.DataFrame:
        """The two-by-two tables that were analysed."""
        return self._frame[["study", "tp", "fn", "fp", "tn"]].copy()

    def study_estimates(self) -> pd.DataFrame:
        """By measure and study: counts, the rate with exact limits, and its shrunken value."""
        events, totals = correct_and_total(self._frame)
        rates = np.full((3, *events.shape), np.nan)
        if model := self._joint:
            logits = by_study.shrunken(model.likelihood, model.fit, self.level)
            rates[..., [MEASURES.index(m) for m in self.outcomes]] = expit(logits)
        columns = by_study.observed_rates(events, totals, self.level)
        columns |= zip(by_study.SHRUNKEN, rates, strict=True)
        return by_study.stacked(columns, "measure", MEASURES, self._frame.study)

    def as_outcomes(self) -> pd.DataFrame:
        """The logits and SEs that the normal model was fitted to, as a table for `fit_outcomes`."""
        likelihood = self._model.likelihood
        if not isinstance(likelihood, NormalLikelihood):
            raise InputError("Only the normal model works from logits. Fit with model='normal'.")
        table = self._frame[["study"]].copy()
        for at, name in enumerate(self.outcomes):
            table[f"{name}_estimate"] = likelihood.estimates[0, :, at]
            table[f"{name}_se"] = np.sqrt(likelihood.covariances[0, :, at, at])
        # The two measures come from different people.
        return table.assign(corr_sensitivity_specificity=0.0) if len(self.outcomes) == 2 else table

    def hsroc_curve(self, specificities: Array | list[float]) -> pd.Series:
        """The sensitivity on Rutter and Gatsonis's summary curve; NaN if either τ² is 0.

        logit sensitivity = Λ exp(−β/2) − exp(−β) logit specificity (Stat Med 2001, 20:2865).
        """
        specificities = rates_of("specificities", specificities)
        accuracy, shape = self["hsroc_lambda"].estimate, self["hsroc_beta"].estimate
        logits = accuracy * math.exp(-shape / 2) - math.exp(-shape) * logit(specificities)
        return pd.Series(
            expit(logits), pd.Index(specificities, name="specificity"), name="sensitivity"
        )

    def _pooled(self, model: JointModel | Posterior) -> dict[str, Estimate]:
        return _sampled(model) if isinstance(model, Posterior) else _pooled(model)


def fit_accuracy(
    table: pd.DataFrame,
    *,
    model: str = "binomial",
    joint: bool = True,
    method: str | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: str | None = None,
    se: str | None = None,
    rho_interval: str | None = None,
    correction: float | None = None,
    correct: str | None = None,
    nodes: int | None = None,
    seed: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    prior_mean_sd: float | None = None,
    prior_tau_max: float | None = None,
    prior_correlation: str | None = None,
) -> AccuracyResult:
    """Pool sensitivity and specificity, whose logits are jointly normal between studies.

    The binomial model is equation 3 of Riley et al. 2007 (BMC Med Res Methodol 7:3), and the
    normal model its equation 1. The HSROC parameters follow Harbord et al. 2007 (Biostatistics
    8:239).

    Args:
        table: columns `study`, `tp`, `fn`, `fp` and `tn`; any others are covariates.
        model: "binomial" (exact), or "normal" (the approximation on the logit scale).
        joint: False fits the two measures separately, with ρ = 0.
        method: "ML" or "Bayes"; for the normal model "REML" (its default) or "ML".
        formula: covariates, each with a coefficient for each measure.
        level: the confidence level.
        interval: "wald" (the default), or "t" on the studies less the coefficients.
        se: for the normal model, "least_squares" (the default) or "observed" information.
        rho_interval: "profile" (the default) or "wald".
        correction: what the normal model adds to all four cells; 0.5 by default.
        correct: where it adds it: "zeros" (studies with a zero cell; the default) or "all".
        nodes: a fixed number of quadrature nodes per measure, in place of as many as are needed.
        seed, draws, max_draws, prior_mean_sd, prior_tau_max, prior_correlation: for Bayes; see
            `Sampling`.

    >>> import metalib
    >>> fit = fit_accuracy(metalib.load("telomerase"))
    >>> round(fit["sensitivity"].estimate, 3), fit["rho"].estimate
    (0.767, -1.0)
    """
    model = choose("model", model, ("binomial", "normal"))
    methods = ("ML", "Bayes") if model == "binomial" else ("REML", "ML")
    method = choose(f"The {model} model's method", method or methods[0], methods)
    sampling = Sampling.of(
        method, seed, draws, prior_mean_sd, prior_tau_max, prior_correlation, max_draws
    )
    if sampling:
        refuse_unused(
            "a Bayesian fit", interval=interval, se=se, rho_interval=rho_interval, nodes=nodes
        )
    errors = ("observed",) if model == "binomial" else ("least_squares", "observed")
    se = choose(f"The {model} model's se", se or errors[0], errors)
    interval = choose("interval", interval or "wald", ("wald", "t"))
    rho_interval = choose("rho_interval", rho_interval or "profile", ("profile", "wald"))
    joint = yes_or_no("joint", joint)
    check_level(level)
    counts.check_options(model, correction, correct, nodes)

    checked = check(table, "accuracy")
    covariates = covariates_of(checked, formula)
    problem = AccuracyCounts(covariates, checked.source, model, method, correction, correct, nodes)
    reasons = problem.reasons_against_modelling()
    sides = [at for at, measure in enumerate(MEASURES) if not reasons[measure]]
    if covariates.columns and not sides:
        raise InputError(f"{checked.source}: {reasons['sensitivity']}. Leave out the formula.")
    found, posterior, simplified = None, None, list[str]()
    if sides and sampling:
        posterior, joint, simplified = problem.sample(sides, joint, sampling, level)
    elif sides:
        found, simplified = problem.fit(sides, joint)
    if found is None and posterior is None:
        reasons = {measure: reason or counts.NOT_CONVERGED for measure, reason in reasons.items()}
    estimates, exact_notes = problem.exact_terms(reasons, level)
    simplified += exact_notes

    fitted, convergence, description = None, Convergence(), "common proportions"
    notes: list[str] = []
    if posterior is not None:
        estimates |= _sampled(posterior) | posterior.coefficients()
        estimates |= {f"tau2_{name}": posterior.tau2(at) for at, name in enumerate(posterior.names)}
        estimates |= {"rho": posterior.rho(0, 1)} if joint else {}
        convergence, notes = Convergence(converged=posterior.adequate), posterior.notes()
    elif found is not None:
        likelihood, fit, notes = found
        convergence = convergence_of(fit, checked.source, "Try fewer covariates.")
        names, reported = tuple(MEASURES[at] for at in sides), problem.totals[:, sides] > 0
        fitted = JointModel(
            likelihood,
            with_errors_from(se, fit),
            names,
            covariates,
            covariates.average,
            reported,
            level,
            interval == "t",
        )
        joint = isinstance(likelihood.structure, Unstructured)
        estimates |= _pooled(fitted) | fitted.coefficients()
        estimates |= {f"tau2_{name}": fitted.tau2(at) for at, name in enumerate(names)}
        estimates |= {"rho": fitted.rho(0, 1, rho_interval)} if joint else {}
        notes += counts.fixed_nodes_note(nodes, convergence.integration_error)
        notes += findings(fitted, range(len(sides))) + _curve_notes(fitted)
    if fitted or posterior:
        description = f"{'bivariate' if joint else 'separate'} {model}"
    return AccuracyResult(
        kind="accuracy",
        model=description,
        method=method if fitted or posterior else "exact",
        scale="logit",
        level=level,
        studies=len(covariates.frame),
        estimates=dict.fromkeys(_TERMS, Estimate()) | estimates,
        log_likelihood=float(fitted.fit.log_likelihood[0]) if fitted else math.nan,
        convergence=convergence,
        definitions=(
            sampling.definition() if sampling and sides else _intervals(interval, rho_interval),
            _TERMS_DEFINED,
        ),
        notes=(*checked.notes, *covariates.notes, *simplified, *notes),
        simplified=tuple(simplified),
        _joint=fitted,
        posterior=posterior,
        _frame=covariates.frame,
    )


def _pooled(model: JointModel) -> dict[str, Estimate]:
    terms = {}
    for at, name in enumerate(model.names):
        terms[f"logit_{name}"] = model.mean(at)
        terms[name] = as_rate(model.mean(at))
        terms[f"prediction_{name}"] = as_rate(model.prediction(at))
    if len(model.names) < 2:
        return terms
    for name, logarithm in _RATIOS.items():
        found = model.delta(lambda means, _: logarithm(means))  # noqa: B023
        terms[name] = as_ratio(wald(*found, model.level, model.df()))
    for at, name in enumerate(_HSROC if _traces_a_curve(model) else ()):
        estimate, se = model.delta(lambda means, between: _hsroc(means, between)[at])  # noqa: B023
        terms[f"hsroc_{name}"] = (
            variance_estimate(estimate, se, model.level)
            if name.startswith("var")
            else wald(estimate, se, model.level, model.df())
        )
    return terms


def _sampled(posterior: Posterior) -> dict[str, Estimate]:
    terms, means = {}, posterior.mean_draws
    for at, name in enumerate(posterior.names):
        terms[f"logit_{name}"] = posterior.summary(means[at])
        terms[name] = posterior.summary(expit(means[at]))
        terms[f"prediction_{name}"] = as_rate(posterior.prediction(at))
    if len(posterior.names) < 2:
        return terms
    for name, logarithm in _RATIOS.items():
        terms[name] = posterior.summary(np.exp(logarithm(means)))
    draws = map(_hsroc, means.reshape(2, -1).T, posterior.between_draws.reshape(-1, 2, 2))
    for name, values in zip(_HSROC, np.array(list(draws)).T, strict=True):
        terms[f"hsroc_{name}"] = posterior.summary(values)
    return terms


def _traces_a_curve(model: JointModel) -> bool:
    """The curve's shape is the ratio of the two τ, which means nothing if either is next to 0."""
    return all(model.tau2(at).upper > 0 for at in range(2))


def _curve_notes(model: JointModel) -> list[str]:
    if len(model.names) < 2:
        return []
    if not _traces_a_curve(model):
        return ["There is no HSROC curve, since a τ² is 0 or cannot be told from 0."]
    if model.between[0, 1] > 0:
        return [
            "Sensitivity and specificity rise together across these studies, which a difference "
            "of thresholds would not cause. The HSROC curve does not describe their scatter."
        ]
    return []


def _hsroc(means: Array, between: Array) -> tuple[float, ...]:
    """Λ, Θ, β and the variances of accuracy and threshold."""
    sds = np.sqrt(np.diag(between))
    root = math.sqrt(sds[1] / sds[0])
    first, second = means[0] * root, means[1] / root
    rho = between[0, 1] / sds.prod()
    rho = math.copysign(1, rho) if abs(rho) > 1 - 1e-10 else rho
    variances = 2 * sds.prod() * (1 + rho), sds.prod() * (1 - rho) / 2
    return first + second, (first - second) / 2, 2 * math.log(root), *variances


def _intervals(interval: str, rho_interval: str) -> str:
    return (
        f"Intervals are {'from a t distribution' if interval == 't' else 'Wald intervals'}, on the "
        "logit scale for rates and the log scale for ratios and variances. That of rho is "
        f"{'from the profile likelihood' if rho_interval == 'profile' else 'on the z scale'}."
    )
