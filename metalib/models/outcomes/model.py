"""The multivariate normal model, for any number of outcomes per study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from metalib.engines.arrays import Array, diagonals
from metalib.engines.likelihood import Fit
from metalib.engines.moments import truncated_moments
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import (
    CompoundSymmetric,
    Diagonal,
    Embedded,
    Homogeneous,
    Structure,
    Unconstrained,
    Unstructured,
)
from metalib.errors import InputError
from metalib.models.bayes.posterior import Posterior
from metalib.models.shared import by_study
from metalib.models.shared.covariates import check_estimable, covariates_of
from metalib.models.shared.inference import convergence_of, critical_value, with_errors_from
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import JointResult, findings
from metalib.models.shared.options import check_level, choose, refuse_unused
from metalib.models.shared.result import Estimate
from metalib.models.shared.within_study import WithinStudy
from metalib.tables import check
from metalib.words import listed

_STRUCTURES: dict[str, type[Structure]] = {
    "unstructured": Unstructured,
    "diagonal": Diagonal,
    "compound": CompoundSymmetric,
    "unconstrained": Unconstrained,
}
_MODEL_NAMES = {"compound": "compound symmetric", "none": "common effect"}
_STEPS_DOWN = dict.fromkeys(("unstructured", "compound"), ("diagonal", "none")) | {
    "diagonal": ("none",)
}
_TRIAL_CORRELATIONS = np.array([-0.8, -0.4, 0, 0.4, 0.8])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OutcomesResult(JointResult):
    """The result of `fit_outcomes`."""

    _within: WithinStudy
    _likelihood: NormalLikelihood
    _se: str
    _correlation: float | None

    def study_estimates(self) -> pd.DataFrame:
        """By outcome and study: the estimate and the shrunken estimate, each with its limits.

        A study has a shrunken estimate even of an outcome that it does not report.
        """
        estimates = self._likelihood.estimates[0]
        margin = critical_value(self.level) * self._within.errors
        columns = {"estimate": estimates, "lower": estimates - margin, "upper": estimates + margin}
        shrunken = by_study.shrunken(self._likelihood, self._model.fit, self.level)
        columns |= zip(by_study.SHRUNKEN, shrunken, strict=True)
        return by_study.stacked(columns, "outcome", self.outcomes, self._within.labels)

    def predict_outcome(
        self, outcome: str, given: Mapping[str, float], se: Mapping[str, float] | None = None
    ) -> Estimate:
        """A new study's true effect on `outcome`, from its results on surrogates.

        This is the conditional normal distribution (Daniels and Hughes 1997, Stat Med 16:1965),
        widened by the delta method for the uncertainty in the fit. `se` holds the standard errors
        of the given results, taken as independent; without it they count as exact.
        """
        errors = dict.fromkeys(given, 0.0) | dict(se or {})
        if not given or outcome in given or len(errors) > len(given):
            raise InputError("Give values of other outcomes, and standard errors of only those.")
        values, spread = np.array([list(given.values()), list(errors.values())], dtype=float)
        if not (np.isfinite(values + spread) & (spread >= 0)).all():
            raise InputError("The given values must be numbers, and their errors 0 or more.")
        model = self._model
        target, others = model.index(outcome), [model.index(name) for name in given]
        if isinstance(model.likelihood.structure, Unconstrained | Homogeneous) or not all(
            model.informs_rho(*pair) for pair in combinations([target, *others], 2)
        ):
            raise InputError("This fit has no valid between-study covariance of these outcomes.")
        return model.conditional(target, others, values, spread**2)

    def correlation_sensitivity(
        self, values: Sequence[float] | Array | None = None
    ) -> pd.DataFrame:
        """The pooled values and their SEs under other values of the unknown correlations.

        If none is unknown, each value replaces them all. Impossible values are left out.
        """
        within, tried = self._within.trials(values)
        likelihood = replace(
            self._likelihood.take(np.zeros(len(tried), dtype=int)),
            covariances=np.stack([within.covariances(value) for value in tried]),
        )
        fit = with_errors_from(self._se, _estimate(likelihood, self.method))
        models = [replace(self._model, fit=fit.take(np.array([at]))) for at in range(len(tried))]
        rows = [
            (name, value, *(model.mean(at) if model.fit.converged[0] else Estimate()))
            for at, name in enumerate(self.outcomes)
            for value, model in zip(tried, models, strict=True)
        ]
        columns = ["outcome", "correlation", *Estimate._fields]
        return pd.DataFrame(rows, columns=columns).set_index(["outcome", "correlation"])

    def _within_study(self) -> tuple[WithinStudy, float | None]:
        return self._within, self._correlation

    def _pooled(self, model: JointModel | Posterior) -> dict[str, Estimate]:
        assert isinstance(model, JointModel)
        return _pooled(model, self._likelihood)


def fit_outcomes(
    table: pd.DataFrame,
    *,
    method: str = "REML",
    covariance: str | None = None,
    correlation: float | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: str = "wald",
    se: str = "least_squares",
    rho_interval: str | None = None,
) -> OutcomesResult:
    """Pool several outcomes jointly: yᵢ ~ N(μ, Sᵢ + Σ), with each Sᵢ known.

    The model is equation 1 of Riley et al. 2007 (BMC Med Res Methodol 7:3), for any number of
    outcomes. Outcomes that a study does not report are taken as missing at random.

    Args:
        table: columns `study`, `A_estimate`, `A_se`, `B_estimate`, `B_se`, `corr_A_B`, and so on.
        method: "REML", "ML", "DL" (DerSimonian-Laird), or "common" for no between-study variation.
        covariance: the form of Σ: "unstructured" (the default), "diagonal", "compound" (one
            variance and one correlation) or, for teaching, "unconstrained".
        correlation: the value of every within-study correlation that the table lacks; 0 by default.
        formula: covariates, each with a coefficient for each outcome.
        level: the confidence level.
        interval: "wald" for normal quantiles, or "t" on each outcome's studies less coefficients.
        se: "least_squares" takes Σ as known; "observed" uses the observed information.
        rho_interval: "profile" (the default for two outcomes) or "wald".

    >>> studies = pd.DataFrame({"study": list("ABC"), "gain_estimate": [0, 2, 4], "gain_se": 1})
    >>> fit = fit_outcomes(studies)  # synthetic
    >>> round(fit["mean[gain]"].estimate, 3), round(fit["tau2[gain]"].estimate, 3)
    (2.0, 3.0)
    """
    method = choose("method", method, ("REML", "ML", "DL", "common"))
    interval = choose("interval", interval, ("wald", "t"))
    se = choose("se", se, ("least_squares", "observed"))
    check_level(level)
    if method == "common":
        refuse_unused("the common-effect model", covariance=covariance)
    forms = ("unstructured", "diagonal") if method == "DL" else _STRUCTURES
    form = (
        "none" if method == "common" else choose("covariance", covariance or "unstructured", forms)
    )
    if method == "DL":
        refuse_unused("DL, which has no likelihood", se=se if se == "observed" else None)

    checked = check(table, "outcomes")
    covariates = covariates_of(checked, formula)
    within = WithinStudy.of(covariates.frame, checked.outcomes, checked.source)
    if within.estimates is None:
        raise InputError(
            f"{checked.source} has standard errors but no estimates, so there is nothing to pool. "
            f"Add the column {checked.outcomes[0]}_estimate and its like, or use "
            "borrowing_of_strength, which needs none."
        )
    for name, reported in zip(within.outcomes, within.reported.T, strict=True):
        source = f"{checked.source}, outcome {name}"
        check_estimable(covariates.matrix[reported], covariates.names, source, spare=0)
    spare = within.reported.sum(0) - len(covariates.names)
    form, random, simplified = _supported(form, spare, within)
    likelihood = NormalLikelihood(
        within.estimates[None],
        within.covariances(correlation)[None],
        covariates.for_outcomes(len(spare)),
        _structure(form, len(spare), random),
        restricted=method == "REML" and form != "none",
    )
    notes = within.assumption_note(correlation)
    fit = _estimate(likelihood, method)
    for simpler in _STEPS_DOWN.get(form, ()):
        if not fit.converged[0]:
            simplified.append(f"The {form} model did not converge, so a simpler one was fitted.")
            form, random = simpler, () if simpler == "none" else random
            structure, restricted = (
                _structure(form, len(spare), random),
                likelihood.restricted and bool(random),
            )
            likelihood = replace(likelihood, structure=structure, restricted=restricted)
            fit = likelihood.fit()
    fit = with_errors_from(se, fit)
    convergence = convergence_of(fit, checked.source, "Try a simpler covariance.", random)
    model = JointModel(
        likelihood,
        fit,
        within.outcomes,
        covariates,
        covariates.average,
        within.reported,
        level,
        use_t=interval == "t",
    )
    has_profile = form == "unstructured" and method != "DL"
    default = "profile" if has_profile and len(random) == 2 else "wald"
    rho_interval = choose("rho_interval", rho_interval or default, ("profile", "wald"))
    spread = _spread(model, form, random, rho_interval)
    result = OutcomesResult(
        kind="outcomes",
        model=_MODEL_NAMES.get(form, form),
        method="least squares" if form == "none" else method,
        scale="as given",
        level=level,
        studies=len(within.labels),
        estimates=_pooled(model, likelihood) | spread | model.coefficients(),
        log_likelihood=math.nan if method == "DL" else float(fit.log_likelihood[0]),
        convergence=convergence,
        definitions=_definitions(interval, se, rho_interval),
        simplified=tuple(simplified),
        _joint=model,
        _within=within,
        _likelihood=likelihood,
        _se=se,
        _correlation=correlation,
    )
    if correlation is None and within.unknown.any():
        notes += _sensitivity_note(result)
    notes += _cautions(model, form, random) + findings(model, random)
    return replace(result, notes=(*checked.notes, *covariates.notes, *simplified, *notes))


def fit_separately(
    table: pd.DataFrame, *, method: str = "REML", level: float = 0.95
) -> OutcomesResult:
    """Each outcome pooled on its own: no correlation within studies, and none between."""
    checked = check(table, "outcomes")
    unrelated = {f"corr_{a}_{b}": 0.0 for a, b in combinations(checked.outcomes, 2)}
    form = None if method.lower() == "common" else "diagonal"
    return fit_outcomes(
        checked.frame.assign(**unrelated), method=method, covariance=form, level=level
    )


def _supported(
    form: str, spare: Array, within: WithinStudy
) -> tuple[str, tuple[int, ...], list[str]]:
    """The covariance that this many studies can support, and the outcomes that it covers."""
    if form == "none":
        return form, (), []
    random = tuple(
        at for at, n in enumerate(spare) if n > 0 or (form == "compound" and spare.any())
    )
    notes = []
    if fixed := [name for at, name in enumerate(within.outcomes) if at not in random]:
        notes.append(
            f"Too few studies report {listed(fixed, 12)} to estimate τ², so a common effect was "
            "fitted there. Its interval allows for no variation between studies."
        )
        form = "unstructured" if form == "unconstrained" else form
    coefficients = (within.reported.sum(0) - spare)[0]
    together = (within.reported[:, random].sum(1) > 1).sum()
    if len(random) > 1 and together < coefficients + 2 and form != "diagonal":
        notes.append(
            "Too few studies report outcomes together to estimate a between-study correlation, so "
            "the simpler model with a diagonal covariance was fitted."
        )
        form = "diagonal"
    return form if random else "none", random, notes


def _structure(form: str, count: int, random: tuple[int, ...]) -> Structure:
    if not random:
        return Homogeneous(count)
    inner = _STRUCTURES["unstructured" if form == "compound" and count == 1 else form](len(random))
    return inner if len(random) == count else Embedded(count, inner, random)


def _estimate(likelihood: NormalLikelihood, method: str) -> Fit:
    structure = likelihood.structure
    if method == "DL" and structure.size:
        covariates = likelihood.design[:, 0, : likelihood.design.shape[-1] // structure.dimension]
        moments = truncated_moments(likelihood.estimates, likelihood.covariances, covariates)
        allowed = structure.covariance(np.ones(structure.size)) != 0
        return likelihood.fit_at(moments * allowed)
    if isinstance(structure, Unconstrained):
        # This likelihood can be unbounded. What is wanted is the peak next to the valid fit.
        valid = likelihood.with_structure(Unstructured(structure.dimension)).fit()
        return likelihood.fit(structure.parameters_near(valid.between)[None])
    return likelihood.fit()


def _pooled(model: JointModel, likelihood: NormalLikelihood) -> dict[str, Estimate]:
    identity = np.eye(len(model.names))
    alone = replace(likelihood, covariances=likelihood.covariances * identity)
    jointly, singly = (
        diagonals(replace(model, fit=fit).mean_covariance)
        for fit in (
            likelihood.fit_at(model.fit.between),
            alone.fit_at(model.fit.between * identity),
        )
    )
    terms = {f"mean[{name}]": model.mean(at) for at, name in enumerate(model.names)}
    if not isinstance(likelihood.structure, Homogeneous):
        terms |= {
            f"prediction[{name}]": model.prediction(at) for at, name in enumerate(model.names)
        }
    efficiency = (jointly / singly).tolist()
    return terms | {
        f"efficiency[{n}]": Estimate(e) for n, e in zip(model.names, efficiency, strict=True)
    }


def _spread(
    model: JointModel, form: str, random: tuple[int, ...], interval: str
) -> dict[str, Estimate]:
    """τ² and ρ. What the model sets to zero, and so does not estimate, is undefined."""
    terms = {
        f"tau2[{name}]": model.tau2(at) if at in random else Estimate()
        for at, name in enumerate(model.names)
    }
    for (i, a), (j, b) in combinations(enumerate(model.names), 2):
        estimated = form != "diagonal" and {i, j} <= set(random)
        terms[f"rho[{a},{b}]"] = model.rho(i, j, interval) if estimated else Estimate()
    return terms


def _sensitivity_note(result: OutcomesResult) -> list[str]:
    found = result.correlation_sensitivity(_TRIAL_CORRELATIONS).dropna(subset="estimate")
    tried = found.index.unique("correlation")
    if len(tried) < 2:
        return []
    ranges = [
        f"{name} from {rows.estimate.min():.4g} to {rows.estimate.max():.4g} "
        f"(SE {rows.se.min():.3g} to {rows.se.max():.3g})"
        for name, rows in found.groupby("outcome", sort=False)
    ]
    return [
        f"Assumed correlations from {tried.min():g} to {tried.max():g} move the mean of "
        f"{'; '.join(ranges)}. Set one with the option correlation."
    ]


def _cautions(model: JointModel, form: str, random: tuple[int, ...]) -> list[str]:
    notes = []
    if form == "unconstrained":
        notes.append(
            "The unconstrained fit is for teaching: it allows negative variances and correlations "
            "beyond ±1. Do not report it."
        )
    if form == "compound":
        notes.append("Compound symmetry gives all outcomes one τ², so they must share one scale.")
    apart = [
        f"{model.names[a]} and {model.names[b]}"
        for a, b in combinations(random, 2)
        if not model.informs_rho(a, b)
    ]
    if apart and form != "diagonal":
        notes.append(f"Too few studies report both {listed(apart, 6)} for their ρ to be given.")
    return notes


def _definitions(interval: str, se: str, rho_interval: str) -> tuple[str, ...]:
    return (
        f"Means have {'t' if interval == 't' else 'Wald'} intervals, with standard errors from "
        f"{'the observed information' if se == 'observed' else 'least squares'}. Intervals are on "
        "the log scale for tau2, and "
        f"{'by profile likelihood' if rho_interval == 'profile' else 'on the z scale'} for rho.",
        "prediction is the range for the true value in a new study, from a t distribution.",
        "efficiency is the variance of the joint estimate over that of the outcome pooled alone, "
        "at the same tau2: below 1, the other outcomes help.",
    )
