"""The multivariate normal model, for any number of outcomes per study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from metalib.engines.arrays import Array, diagonals
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.moments import cochran_q, truncated_moments, typical_variance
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
from metalib.models.shared.covariates import Covariates, covariates_of
from metalib.models.shared.inference import (
    as_ratio,
    chi_squared_p,
    convergence_of,
    critical_value,
    interval_definition,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import JointResult, cautions
from metalib.models.shared.options import (
    INTERVALS,
    Information,
    Interval,
    RhoInterval,
    Rows,
    check_level,
    choose,
    refuse_unused,
)
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate
from metalib.models.shared.stepping import Step, step_down
from metalib.models.shared.within_study import WithinStudy, without_gaps
from metalib.notes import Note
from metalib.tables import check
from metalib.words import joined, listed

_Covariance = Literal["unstructured", "diagonal", "compound", "unconstrained"]
_STRUCTURES: dict[str, type[Structure]] = {
    "unstructured": Unstructured,
    "diagonal": Diagonal,
    "compound": CompoundSymmetric,
    "unconstrained": Unconstrained,
}
_MODEL_NAMES = {"compound": "compound symmetric", "none": "common effect"}
_DESCRIPTIONS = {
    "unstructured": "a multivariate random-effects model",
    "unconstrained": "a multivariate random-effects model with an unconstrained covariance",
    "compound": "a multivariate random-effects model with compound symmetry",
    "diagonal": "a random-effects model with no between-study correlation",
    "none": "a common-effect model",
}
_SIMPLER = {
    "diagonal": "the simpler model with a diagonal covariance",
    "none": "the simpler model with common effects",
}
_TRIAL_CORRELATIONS = np.array([-0.8, -0.4, 0, 0.4, 0.8])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OutcomesResult(JointResult):
    """The result of `fit_outcomes`."""

    ratios: Mapping[str, str]
    """The outcomes that are known to be log ratios, each with its measure, as "odds ratio"."""
    _within: WithinStudy
    _likelihood: NormalLikelihood
    _se: str
    _correlation: float | None

    def reported(self, outcome: str) -> pd.DataFrame:
        """The `estimate` and `se` of each study that reports an outcome."""
        at = self._model.index(outcome)
        columns = {
            "estimate": self._likelihood.estimates[0, :, at],
            "se": self._within.errors[:, at],
        }
        return pd.DataFrame(columns, pd.Index(self._within.labels, name="study")).dropna()

    def heterogeneity(self) -> pd.DataFrame:
        """By outcome: Cochran's `q` with its `df` and `p`, and `i2`, after any covariates.

        I² is τ² / (τ² + v), where v is the typical within-study variance (Higgins and Thompson
        2002, Stat Med 21:1539), or (Q − df) / Q if no τ² was fitted. Where rows share a study,
        both describe the rows, and Q has no p value.

        >>> import metalib
        >>> fit_outcomes(metalib.load("periodontal")).heterogeneity().loc["depth"].round(2).tolist()
        [12.82, 4.0, 0.01, 0.72]
        """
        table = {}
        for at, name in enumerate(self.outcomes):
            design = self._model.covariates.matrix[self._within.reported[:, at]]
            studies, df = self.reported(name), len(design) - design.shape[1]
            q, i2, tau2 = 0.0, math.nan, self[f"tau2[{name}]"].estimate
            if df:
                variances = studies.se.to_numpy()[None] ** 2
                q = cochran_q(studies.estimate.to_numpy()[None], variances, design).item()
                i2 = tau2 / (tau2 + typical_variance(variances, design).item())
                i2 = 1 - df / max(q, df) if math.isnan(tau2) else i2
            p = chi_squared_p(q, df) if self.rows == self.studies else math.nan
            table[name] = {"q": q, "df": df, "p": p, "i2": i2}
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("outcome")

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
        models = [
            replace(self._model, likelihood=likelihood.take(at), fit=fit.take(at))
            for at in np.arange(len(tried))[:, None]
        ]
        rows = [
            (name, value, *(model.mean(at) if model.fit.converged[0] else Estimate()))
            for at, name in enumerate(self.outcomes)
            for value, model in zip(tried, models, strict=True)
        ]
        columns = ["outcome", "correlation", *Estimate._fields]
        return pd.DataFrame(rows, columns=columns).set_index(["outcome", "correlation"])

    def _for_part(self, part: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        settled = {"correlation": None} if "correlation" in self.options else {}
        return without_gaps(part, self.outcomes, self._correlation), settled

    def _within_study(self) -> tuple[WithinStudy, float | None]:
        return self._within, self._correlation

    def _pooled(self, model: JointModel | Posterior) -> dict[str, Estimate]:
        assert isinstance(model, JointModel)
        return _pooled(model, self._likelihood, self.ratios) | model.coefficients()

    def _headline(self) -> list[str]:
        return [f"{'ratio' if name in self.ratios else 'mean'}[{name}]" for name in self.outcomes]


@refittable
def fit_outcomes(
    table: pd.DataFrame,
    *,
    method: Literal["REML", "ML", "DL", "common"] = "REML",
    covariance: _Covariance | None = None,
    correlation: float | None = None,
    formula: str | None = None,
    level: float = 0.95,
    interval: Interval = "wald",
    rows: Rows = "clustered",
    se: Information = "least_squares",
    rho_interval: RhoInterval | None = None,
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
        interval: "wald", "small_sample", or "t" on each outcome's studies less coefficients.
        rows: "clustered" takes rows with one label as one study, and "independent" each row.
        se: "least_squares" takes Σ as known; "observed" uses the observed information.
        rho_interval: "profile" (the default for two outcomes) or "wald".

    >>> studies = pd.DataFrame({"study": list("ABC"), "gain_estimate": [0, 2, 4], "gain_se": 1})
    >>> fit = fit_outcomes(studies)  # synthetic
    >>> round(fit["mean[gain]"].estimate, 3), round(fit["tau2[gain]"].estimate, 3)
    (2.0, 3.0)
    """
    method = choose("method", method, ("REML", "ML", "DL", "common"))
    interval = choose("interval", interval, INTERVALS)
    se = choose("se", se, get_args(Information))
    check_level(level)
    if method == "common":
        refuse_unused("the common-effect model", covariance=covariance)
    forms = ("unstructured", "diagonal") if method == "DL" else _STRUCTURES
    form: str = (
        "none" if method == "common" else choose("covariance", covariance or "unstructured", forms)
    )
    if method == "DL":
        refuse_unused("DL, which has no likelihood", se=se if se == "observed" else None)

    checked = check(table, "outcomes")
    covariates = covariates_of(checked, formula, rows)
    within = WithinStudy.of(covariates.frame, checked.outcomes, checked.source)
    if within.estimates is None:
        raise InputError(
            f"{checked.source} has standard errors but no estimates, so there is nothing to pool. "
            f"Add the column {checked.outcomes[0]}_estimate and its like, or use "
            "borrowing_of_strength, which needs none."
        )
    for name, reported in zip(within.outcomes, within.reported.T, strict=True):
        covariates.check_estimable(reported, f"outcome {name}", spare=0)
    steps, random, notes = _steps(form, method, within, correlation, covariates)
    assumed = within.assumption_note(correlation)
    step, fit, simplified = step_down(steps, lambda likelihood: _estimate(likelihood, method))
    form, likelihood, random = step.form, step.likelihood, () if step.form == "none" else random
    assert isinstance(likelihood, NormalLikelihood)
    convergence = convergence_of(fit, checked.source, "Try a simpler covariance.", random)
    model = JointModel(
        likelihood=likelihood,
        fit=with_errors_from(se, fit),
        covariates=covariates,
        reported=within.reported,
        level=level,
        interval=interval,
        names=within.outcomes,
        row=covariates.average,
    )
    has_profile = form == "unstructured" and method != "DL"
    default = "profile" if has_profile and len(random) == 2 else "wald"
    rho_interval = choose("rho_interval", rho_interval or default, ("profile", "wald"))
    spread = _spread(model, form, random, rho_interval)
    result = OutcomesResult(
        kind="outcomes",
        model=_MODEL_NAMES.get(form, form),
        description="a random-effects model" if len(random) == 1 else _DESCRIPTIONS[form],
        correlated=len(random) > 1 and form != "diagonal",
        method="least squares" if form == "none" else method,
        scale="as given",
        level=level,
        interval=interval,
        studies=covariates.studies,
        rows=len(within.labels),
        estimates=_pooled(model, likelihood, checked.ratios) | spread | model.coefficients(),
        log_likelihood=math.nan if method == "DL" else float(fit.log_likelihood[0]),
        convergence=convergence,
        definitions=_definitions(model, se, rho_interval, checked.ratios),
        coefficient_terms=covariates.terms(model.names),
        ratios=dict(checked.ratios),
        _fitted=model,
        _within=within,
        _likelihood=likelihood,
        _se=se,
        _correlation=correlation,
    )
    notes += simplified + assumed
    if correlation is None and within.unknown.any():
        notes += _sensitivity_note(result)
    notes += _cautions(model, form, random) + cautions(model, random)
    return replace(result, notes=(*checked.notes, *covariates.notes, *notes)).with_findings()


@refittable
def fit_separately(
    table: pd.DataFrame,
    *,
    method: Literal["REML", "ML", "DL", "common"] = "REML",
    level: float = 0.95,
    interval: Interval = "wald",
    rows: Rows = "clustered",
) -> OutcomesResult:
    """Each outcome pooled on its own: no correlation within studies, and none between."""
    checked = check(table, "outcomes")
    unrelated = {f"corr_{a}_{b}": 0.0 for a, b in combinations(checked.outcomes, 2)}
    form: _Covariance | None = None if method.lower() == "common" else "diagonal"
    return fit_outcomes(
        checked.frame.assign(**unrelated),
        method=method,
        covariance=form,
        level=level,
        interval=interval,
        rows=rows,
    )


def _steps(
    form: str, method: str, within: WithinStudy, correlation: float | None, covariates: Covariates
) -> tuple[list[Step], tuple[int, ...], list[Note]]:
    """The models to try, the outcomes that have a τ² in them, and a note on those that cannot."""
    count, spare = len(within.outcomes), within.reported.sum(0) - len(covariates.names)
    varies = (spare > 0) | (form == "compound" and spare.any())
    random, notes = () if form == "none" else tuple(np.flatnonzero(varies).tolist()), []
    if form != "none" and not varies.all():
        text = (
            f"Too few studies report {listed(np.array(within.outcomes)[~varies], 12)} to estimate "
            "τ², so a common effect was fitted there. Its interval allows for no variation between "
            "studies."
        )
        notes.append(Note("simplification", text))
        form = "unstructured" if form == "unconstrained" else form
    forms = dict.fromkeys([form, "diagonal", "none"] if random else ["none"])
    obstacle, together = "", (within.reported[:, random].sum(1) > 1).sum()
    if len(random) > 1 and together < len(covariates.names) + 2:
        obstacle = (
            "Too few studies report outcomes together to estimate a between-study correlation"
        )
    elif form == "unconstrained":
        forms = {form: None}
    assert within.estimates is not None
    studies = within.estimates[None], within.covariances(correlation)[None]
    steps = []
    for tried in forms:
        varying = () if tried == "none" else random
        structure = _structure(tried, count, varying)
        restricted = covariates.restriction(method, within.reported[:, varying])
        likelihood = NormalLikelihood(
            *studies, covariates.for_outcomes(count), structure, restricted
        )
        why_not = "" if tried in _SIMPLER else obstacle
        steps.append(Step(tried, _SIMPLER.get(tried, ""), likelihood, why_not))
    return steps, random, notes


def _structure(form: str, count: int, random: tuple[int, ...]) -> Structure:
    if not random:
        return Homogeneous(count)
    inner = _STRUCTURES["unstructured" if form == "compound" and count == 1 else form](len(random))
    return inner if len(random) == count else Embedded(count, inner, random)


def _estimate(likelihood: Likelihood, method: str) -> Fit:
    assert isinstance(likelihood, NormalLikelihood)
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


def _pooled(
    model: JointModel, likelihood: NormalLikelihood, ratios: Mapping[str, str]
) -> dict[str, Estimate]:
    identity = np.eye(len(model.names))
    alone = replace(likelihood, covariances=likelihood.covariances * identity)
    jointly, singly = (
        diagonals(model.of_means(fit.covariance[0]))
        for fit in (
            likelihood.fit_at(model.fit.between),
            alone.fit_at(model.fit.between * identity),
        )
    )
    terms = {f"mean[{name}]": model.mean(at) for at, name in enumerate(model.names)}
    if not isinstance(likelihood.structure, Homogeneous):
        terms |= {f"prediction[{name}]": model.new_study(at) for at, name in enumerate(model.names)}
    for logarithm, ratio in (("mean", "ratio"), ("prediction", "prediction_ratio")):
        terms |= {
            f"{ratio}[{name}]": as_ratio(terms[f"{logarithm}[{name}]"])
            for name in ratios
            if f"{logarithm}[{name}]" in terms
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


def _sensitivity_note(result: OutcomesResult) -> list[Note]:
    found = result.correlation_sensitivity(_TRIAL_CORRELATIONS).dropna(subset="estimate")
    tried = found.index.unique("correlation")
    if len(tried) < 2:
        return []
    ranges = [
        f"{name} from {rows.estimate.min():.4g} to {rows.estimate.max():.4g} "
        f"(SE {rows.se.min():.3g} to {rows.se.max():.3g})"
        for name, rows in found.groupby("outcome", sort=False)
    ]
    text = (
        f"Assumed correlations from {tried.min():g} to {tried.max():g} move the mean of "
        f"{'; '.join(ranges)}. Set one with the option correlation."
    )
    return [Note("caution", text)]


def _cautions(model: JointModel, form: str, random: tuple[int, ...]) -> list[Note]:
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
    return [Note("caution", text) for text in notes]


def _definitions(
    model: JointModel, se: str, rho_interval: str, ratios: Mapping[str, str]
) -> tuple[str, ...]:
    measures = joined(f"the {measure} of {name}" for name, measure in ratios.items())
    return (
        f"{interval_definition(model.interval, model.covariates.clustered)}, with standard errors "
        f"from {'the observed information' if se == 'observed' else 'least squares'}. They are on "
        "the log scale for tau2, and "
        f"{'by profile likelihood' if rho_interval == 'profile' else 'on the z scale'} for rho.",
        "prediction is the range for the true value in a new study, from a t distribution.",
        "efficiency is the variance of the joint estimate over that of the outcome pooled alone, "
        "at the same tau2: below 1, the other outcomes help.",
        *([f"ratio is exp(mean): {measures}."] if ratios else []),
    )
