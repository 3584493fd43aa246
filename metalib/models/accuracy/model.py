"""The bivariate model of a diagnostic test's sensitivity and specificity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.engines.arrays import Array, diagonals
from metalib.engines.normal import NormalLikelihood
from metalib.models.accuracy.counts import MEASURES, AccuracyCounts, correct_and_total
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.sampling import Sampling
from metalib.models.shared import by_study, counts
from metalib.models.shared.covariates import covariates_of
from metalib.models.shared.inference import (
    as_rate,
    as_ratio,
    convergence_of,
    interval_definition,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import JointResult, Modelled, cautions
from metalib.models.shared.options import (
    INTERVALS,
    Correct,
    Information,
    Interval,
    PriorCorrelation,
    RhoInterval,
    Rows,
    check_level,
    choose,
    choose_or_first,
    rates_of,
    refuse_unused,
    yes_or_no,
)
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Convergence, Estimate
from metalib.tables import check

# Logarithms, from the two mean logits.
_RATIOS: dict[str, Callable[[Array], Any]] = {
    "lr_positive": lambda means: log_expit(means[0]) - log_expit(-means[1]),
    "lr_negative": lambda means: log_expit(-means[0]) - log_expit(means[1]),
    "dor": lambda means: means[0] + means[1],
}
_HSROC_VARIANCES = ("var_accuracy", "var_threshold")
_HSROC = ("lambda", "theta", "beta", *_HSROC_VARIANCES)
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


class HsrocArea(NamedTuple):
    """The area under the HSROC curve, and how much of the curve the studies have seen."""

    auc: Estimate
    partial: Estimate
    """The area over the observed specificities, divided by their range: the mean sensitivity."""
    specificities: tuple[float, float]
    """The lowest and the highest that a study observed."""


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
        if model := self._fitted:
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

    def hsroc_area(self) -> HsrocArea:
        """The area under that curve. Outside the observed specificities it is an extrapolation.

        >>> import metalib
        >>> area = fit_accuracy(metalib.load("telomerase"), rho_interval="wald").hsroc_area()
        >>> round(area.auc.estimate, 2), round(area.specificities[0], 2)
        (0.84, 0.24)
        """
        correct, totals = (part[:, 1] for part in correct_and_total(self._frame))
        observed = pd.Series(correct) / totals
        ends = float(observed.min()), float(observed.max())
        if self._fitted is None or not _traces_a_curve(self._fitted):
            return HsrocArea(Estimate(), Estimate(), ends)
        (means, between), areas = self._fitted.nearby, []
        slopes = np.sqrt(between[:, :1, 0] / between[:, 1:, 1])
        nodes, weights = _area_rule()
        for low, high in ((0, 1), ends):
            specificities = low + (high - low) * (nodes + 1) / 2
            curves = expit(means[:, :1] + slopes * (means[:, 1:] - logit(specificities)))
            areas.append(as_rate(self._fitted.estimate(logit(curves @ weights / 2))))
        return HsrocArea(areas[0], areas[1], ends)

    def _pooled(self, model: JointModel | Posterior) -> dict[str, Estimate]:
        pooled = _sampled(model) if isinstance(model, Posterior) else _pooled(model)
        return pooled | model.coefficients()

    def _headline(self) -> list[str]:
        return list(self.outcomes)


@refittable
def fit_accuracy(
    table: pd.DataFrame,
    *,
    model: Literal["binomial", "normal"] = "binomial",
    joint: bool = True,
    method: Literal["ML", "REML", "Bayes"] | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: Interval | None = None,
    rows: Rows = "clustered",
    se: Information | None = None,
    rho_interval: RhoInterval | None = None,
    correction: float | None = None,
    correct: Correct | None = None,
    nodes: int | None = None,
    seed: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    prior_mean_sd: float | None = None,
    prior_tau_max: float | None = None,
    prior_correlation: PriorCorrelation | None = None,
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
        interval: "wald" (the default), "small_sample", or "t" on the studies less coefficients.
        rows: "clustered" takes rows with one label as one study, and "independent" each row.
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
    exact = model == "binomial"
    method = choose_or_first(
        f"The {model} model's method", method, ("ML", "Bayes") if exact else ("REML", "ML")
    )
    sampling = Sampling.of(
        method, seed, draws, prior_mean_sd, prior_tau_max, prior_correlation, max_draws
    )
    if sampling:
        refuse_unused(
            "a Bayesian fit", interval=interval, se=se, rho_interval=rho_interval, nodes=nodes
        )
    se = choose_or_first(
        f"The {model} model's se", se, ("observed",) if exact else ("least_squares", "observed")
    )
    interval = choose_or_first("interval", interval, INTERVALS)
    rho_interval = choose_or_first("rho_interval", rho_interval, ("profile", "wald"))
    joint = yes_or_no("joint", joint)
    check_level(level)
    counts.check_options(model, correction, correct, nodes)

    checked = check(table, "accuracy")
    covariates = covariates_of(checked, formula, rows)
    problem = AccuracyCounts(covariates, model, method, correction, correct, nodes)
    reasons = problem.reasons_against_modelling()
    sides = [at for at, measure in enumerate(MEASURES) if not reasons[measure]]
    if covariates.columns and not sides:
        raise InputError(f"{checked.source}: {reasons['sensitivity']}. Leave out the formula.")
    modelled = Modelled()
    if sides and sampling:
        modelled = _by_sampling(problem, sides, joint, sampling, level)
    elif sides:
        modelled = _by_likelihood(problem, sides, joint, level, interval, se, rho_interval)
    if not modelled.model:
        reasons = {measure: reason or counts.NOT_CONVERGED for measure, reason in reasons.items()}
    exact_terms, exact_notes = problem.exact_terms(reasons, level)
    name, description = {
        "joint": (f"bivariate {model}", f"a bivariate {model} model with random effects"),
        "separate": (f"separate {model}", f"a {model} model with random effects for each measure"),
        "": ("common proportions", "one common proportion for each measure"),
    }[modelled.form]
    intervals = _intervals(interval, rho_interval, covariates.clustered)
    return AccuracyResult(
        kind="accuracy",
        model=name,
        description=description,
        family=model if modelled.model else "binomial",
        correlated=modelled.form == "joint",
        method=method if modelled.model else "exact",
        scale="logit",
        level=level,
        interval="credible" if sampling else interval,
        estimates={**dict.fromkeys(_TERMS, Estimate()), **exact_terms, **modelled.estimates},
        definitions=(sampling.definition() if sampling and sides else intervals, _TERMS_DEFINED),
        notes=(*checked.notes, *covariates.notes, *exact_notes, *modelled.notes),
        _frame=covariates.frame,
        **modelled.fields(covariates),
    ).with_findings()


def _by_likelihood(
    problem: AccuracyCounts,
    sides: list[int],
    joint: bool,
    level: float,
    interval: str,
    se: str,
    rho_interval: str,
) -> Modelled:
    covariates, (step, fit, notes) = problem.covariates, problem.fit(sides, joint)
    # With covariates, pooling everyone would not answer the question.
    if not fit.converged[0] and not covariates.columns:
        return Modelled()
    convergence = convergence_of(fit, covariates.source, "Try fewer covariates.")
    model = JointModel(
        likelihood=step.likelihood,
        fit=with_errors_from(se, fit),
        covariates=covariates,
        reported=problem.totals[:, sides] > 0,
        level=level,
        interval=interval,
        names=tuple(MEASURES[at] for at in sides),
        row=covariates.average,
    )
    estimates = _pooled(model) | model.coefficients()
    estimates |= {f"tau2_{name}": model.tau2(at) for at, name in enumerate(model.names)}
    estimates |= {"rho": model.rho(0, 1, rho_interval)} if step.form == "joint" else {}
    notes += counts.fixed_nodes_note(problem.nodes, convergence.integration_error)
    notes += cautions(model, range(len(sides))) + _curve_notes(model)
    return Modelled(model, step.form, estimates, notes, convergence)


def _by_sampling(
    problem: AccuracyCounts, sides: list[int], joint: bool, sampling: Sampling, level: float
) -> Modelled:
    posterior, joint, notes = problem.sample(sides, joint, sampling, level)
    estimates = _sampled(posterior) | posterior.coefficients()
    estimates |= {f"tau2_{name}": posterior.tau2(at) for at, name in enumerate(posterior.names)}
    estimates |= {"rho": posterior.rho(0, 1)} if joint else {}
    form = "joint" if joint else "separate"
    return Modelled(posterior, form, estimates, notes, Convergence(converged=posterior.adequate))


def _pooled(model: JointModel) -> dict[str, Estimate]:
    terms = {}
    for at, name in enumerate(model.names):
        terms[f"logit_{name}"] = model.mean(at)
        terms[name] = as_rate(model.mean(at))
        terms[f"prediction_{name}"] = as_rate(model.new_study(at))
    if len(model.names) < 2:
        return terms
    for name, logarithm in _RATIOS.items():
        terms[name] = as_ratio(model.estimate(logarithm(model.nearby[0].T)))
    if _traces_a_curve(model):
        for name, values in zip(_HSROC, _hsroc(*model.nearby), strict=True):
            summary = model.variance if name in _HSROC_VARIANCES else model.estimate
            terms[f"hsroc_{name}"] = summary(values)
    return terms


def _sampled(posterior: Posterior) -> dict[str, Estimate]:
    terms, means = {}, posterior.mean_draws
    for at, name in enumerate(posterior.names):
        terms[f"logit_{name}"] = posterior.summary(means[at])
        terms[name] = posterior.summary(expit(means[at]))
        terms[f"prediction_{name}"] = as_rate(posterior.new_study(at))
    if len(posterior.names) < 2:
        return terms
    for name, logarithm in _RATIOS.items():
        terms[name] = posterior.summary(np.exp(logarithm(means)))
    draws = _hsroc(means.reshape(2, -1).T, posterior.between_draws.reshape(-1, 2, 2))
    for name, values in zip(_HSROC, draws, strict=True):
        terms[f"hsroc_{name}"] = posterior.summary(values)
    return terms


@cache
def _area_rule() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(200)


def _traces_a_curve(model: JointModel) -> bool:
    """The curve's shape is the ratio of the two τ, which means nothing if either is next to 0."""
    return len(model.names) == 2 and all(model.tau2(at).upper > 0 for at in range(2))


def _curve_notes(model: JointModel) -> list[Note]:
    if len(model.names) < 2:
        return []
    if not _traces_a_curve(model):
        return [Note("curve", "There is no HSROC curve, since a τ² is 0 or cannot be told from 0.")]
    if model.between[0, 1] > 0:
        text = (
            "Sensitivity and specificity rise together across these studies, which a difference "
            "of thresholds would not cause. The HSROC curve does not describe their scatter."
        )
        return [Note("curve", text)]
    return []


def _hsroc(means: Array, between: Array) -> tuple[Array, ...]:
    """Λ, Θ, β and the variances of accuracy and threshold, for means (n, 2) and Σ (n, 2, 2)."""
    sds = np.sqrt(diagonals(between))
    root, product = np.sqrt(sds[:, 1] / sds[:, 0]), sds.prod(1)
    first, second = means[:, 0] * root, means[:, 1] / root
    rho = between[:, 0, 1] / product
    rho = np.where(np.abs(rho) > 1 - 1e-10, np.sign(rho), rho)
    variances = 2 * product * (1 + rho), product * (1 - rho) / 2
    return first + second, (first - second) / 2, 2 * np.log(root), *variances


def _intervals(interval: str, rho_interval: str, clustered: bool) -> str:
    return (
        f"{interval_definition(interval, clustered)}, on the logit scale for rates and the log "
        "scale for ratios and variances. That of rho is "
        f"{'from the profile likelihood' if rho_interval == 'profile' else 'on the z scale'}."
    )
