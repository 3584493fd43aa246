"""The joint meta-analysis of two to four tests that studies gave to the same people."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, get_args

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note, prefixed
from metalib.base.words import listed
from metalib.engines import cross_tables
from metalib.engines.arrays import Array
from metalib.engines.likelihood import Likelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.paired import PairedFit, PairedLikelihood
from metalib.engines.paired_structures import Blocks, Exchangeable
from metalib.engines.pairwise import PairwiseLikelihood
from metalib.engines.structures import Diagonal, Structure, Unstructured
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.sampling import Sampling
from metalib.models.paired.composite import CompositeModel
from metalib.models.paired.counts import PairedCounts, Rate
from metalib.models.paired.joint_rates import three_way_notes
from metalib.models.paired.result import (
    ADJUSTMENTS,
    PairedResult,
    Simultaneous,
    pooled_terms,
    term_names,
)
from metalib.models.paired.within import Approximation
from metalib.models.shared.counts import check_maximum_exists, exact_rate, why_not_modelled
from metalib.models.shared.covariates import Covariates, covariates_of
from metalib.models.shared.inference import (
    as_logit,
    as_ratio,
    convergence_of,
    interval_definition,
    wald,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import Modelled, cautions
from metalib.models.shared.options import (
    INTERVALS,
    Information,
    Interval,
    PriorCorrelation,
    Rows,
    check_level,
    choose,
    choose_or_first,
    refuse_unused,
    yes_or_no,
)
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Convergence, Estimate
from metalib.models.shared.stepping import Step, step_down
from metalib.tables import check
from metalib.tables.kinds.paired import GROUPS

_Covariance = Literal["unstructured", "structured", "separate", "diagonal"]
_COVARIANCES: tuple[_Covariance, ...] = get_args(_Covariance)
_BETWEEN_STUDIES = {
    "unstructured": "correlated random effects",
    "structured": "random effects that treat the tests alike",
    "separate": "a bivariate random effect for each test",
    "diagonal": "uncorrelated random effects",
}
_NORMAL_IMPLIED = (
    "The normal model was fitted, since an option was given that only it has. With small groups or "
    "rates near 100% it pulls the rates towards 50%, which the default model does not."
)
_COMPOSITE = (
    "The fit maximises a composite likelihood: the sum of the log-likelihoods of all pairs of "
    "tests, weighted so that each test counts once. Standard errors are from a sandwich over "
    "studies, with a lower bound from the likelihood's curvature."
)


@refittable
def fit_paired(
    table: pd.DataFrame,
    *,
    model: Literal["multinomial", "normal"] | None = None,
    method: Literal["ML", "REML", "Bayes"] | None = None,
    covariance: _Covariance = "unstructured",
    pairing: bool = True,
    formula: str | None = None,
    level: float = 0.95,
    interval: Interval | None = None,
    rows: Rows = "clustered",
    simultaneous: Simultaneous | None = None,
    se: Information | None = None,
    correction: float | None = None,
    correlation: float | None = None,
    ridge: float | None = None,
    ridge_studies: str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    prior_mean_sd: float | None = None,
    prior_tau_max: float | None = None,
    prior_correlation: PriorCorrelation | None = None,
) -> PairedResult:
    """Pool several tests' sensitivities and specificities together, and compare them.

    The normal and the Bayesian models are those of Trikalinos et al., Methods for the Joint
    Meta-Analysis of Multiple Tests (AHRQ 2013), equations 23 to 34. By ML, the multinomial model
    ties the tests by an odds ratio in each group instead of a random joint rate. With three or
    four tests it maximises the sum of every pair's log-likelihood, and has sandwich errors.

    Args:
        table: `A_tp, A_fn, A_fp, A_tn` for each test A, and if known `both_tp` and `both_fp`.
        model: "multinomial" (the default) or "normal". With three or four tests, an option that
            only the normal model has also chooses it.
        method: "ML" or, for two tests, "Bayes"; for the normal model "REML" (its default) or "ML".
        covariance: between studies. "structured" treats the tests alike, "separate" is one
            bivariate analysis of each test, and "diagonal" has no correlations at all.
        pairing: False takes the tests as independent within a study.
        formula: covariates, each with a coefficient for each rate.
        level: the confidence level.
        interval: "wald" (the default) for normal quantiles, "small_sample" or "t".
        rows: "clustered" takes rows with one label as one study, and "independent" each row.
        simultaneous: "individual" (the default), "Bonferroni" or "Scheffe" intervals.
        se: for the normal model, "least_squares" (the default) or "observed" information.
        correction: what the normal model adds to each margin of a group with an empty cell; 0.5.
        correlation: for the normal model, stands in for unreported within-study correlations.
        ridge: added to such a group's variances in place of the correction, as the authors did.
        ridge_studies: the only studies to get the ridge, joined by semicolons.
        seed, draws, max_draws, prior_mean_sd, prior_tau_max, prior_correlation: for Bayes; see
            `Sampling`.

    >>> import metalib
    >>> fit = fit_paired(metalib.load("trisomy")[:11], model="normal", covariance="separate")
    >>> round(fit["sensitivity_difference[humerus,femur]"].estimate, 3)
    -0.008
    """
    checked = check(table, "paired")
    tests = checked.outcomes
    choice_notes = []
    of_normal = (correction, correlation, ridge, ridge_studies)
    implies_normal = any(option is not None for option in of_normal) or (
        str(method).upper() == "REML" or str(se).lower() == "least_squares"
    )
    if model is None and len(tests) > 2 and implies_normal:
        model, choice_notes = "normal", [Note("caution", _NORMAL_IMPLIED)]
    model = choose_or_first("model", model, ("multinomial", "normal"))
    normal = model == "normal"
    if normal or len(tests) == 2:
        methods = ("REML", "ML") if normal else ("ML", "Bayes")
        method = choose_or_first(f"The {model} model's method", method, methods)
    else:
        method = choose_or_first(
            f"With {len(tests)} tests, the {model} model's method", method, ("ML",)
        )
    sampling = Sampling.of(
        method, seed, draws, prior_mean_sd, prior_tau_max, prior_correlation, max_draws
    )
    if sampling:
        refuse_unused("a Bayesian fit", interval=interval, simultaneous=simultaneous, se=se)
        choose("A Bayesian fit's covariance", covariance, (_COVARIANCES[0], *_COVARIANCES[2:]))
    covariance = choose("covariance", covariance, _COVARIANCES)
    se = choose_or_first(
        f"The {model} model's se", se, ("least_squares", "observed") if normal else ("observed",)
    )
    interval = choose_or_first("interval", interval, INTERVALS)
    adjustment = choose_or_first("simultaneous", simultaneous, ADJUSTMENTS)
    pairing = yes_or_no("pairing", pairing) and covariance != "separate"
    approximation = Approximation(pairing, correction, correlation, ridge, ridge_studies)
    if not normal:
        refuse_unused("the multinomial model", **vars(approximation) | {"pairing": None})
    check_level(level)

    covariates = covariates_of(checked, formula, rows)
    counts = PairedCounts.of(covariates.frame, tests, checked.source)
    with_joint = (normal or method == "Bayes") and covariance in _COVARIANCES[:2]
    rates, exact_terms, exact_notes = _modelled(counts, covariates, normal, with_joint, level)
    problem = _Problem(counts, covariates, rates, covariance, pairing, level, adjustment)
    modelled = Modelled()
    if rates and sampling:
        modelled = problem.sample(sampling)
    elif rates:
        modelled = problem.fit(approximation if normal else None, method, interval, se)
    elif covariates.columns:
        raise InputError(f"{checked.source}: no rate can be modelled. Leave out the formula.")
    likelihood = getattr(modelled.model, "likelihood", None)
    if isinstance(likelihood, PairedLikelihood):
        pairing = bool(likelihood.crossed_groups.size)
    family = model if modelled.model and (normal or pairing) else "binomial"
    name, description = "common proportions", "one common proportion for each rate"
    if modelled.model:
        name = f"{modelled.form} {family}{' without pairing' if normal and not pairing else ''}"
        which = "both tests" if len(tests) == 2 else "all the tests"
        description = f"a {family} model of {which}, with {_BETWEEN_STUDIES[modelled.form]}"
    if composite := isinstance(modelled.model, CompositeModel):
        name = f"{modelled.form} pairwise {family}"
        description += ", a pairwise composite likelihood and sandwich standard errors"
    undefined = dict.fromkeys(term_names(counts), Estimate())
    coverage = counts.coverage_notes() + choice_notes
    return PairedResult(
        kind="paired",
        model=name,
        description=description,
        family=family,
        correlated=len(rates) > 1 and modelled.form != "diagonal",
        method=method if modelled.model else "exact",
        scale="logit",
        level=level,
        interval="credible" if sampling else interval,
        estimates={**undefined, **exact_terms, **modelled.estimates},
        definitions=(
            sampling.definition() if sampling else _intervals(interval, adjustment, covariates),
            "A term [A,B] is A minus B, or A over B. joint_tpr and joint_fpr are the shares who "
            "are positive on both tests (or those named), association is the odds ratio between "
            "the tests' results within a study, and prediction is the range for the true rate in a "
            "new study.",
            *([_COMPOSITE] if composite else []),
        ),
        notes=(*checked.notes, *covariates.notes, *coverage, *modelled.notes, *exact_notes),
        counts=counts,
        _adjustment=adjustment,
        **modelled.fields(covariates),
    ).with_findings()


def _modelled(
    counts: PairedCounts, covariates: Covariates, normal: bool, with_joint: bool, level: float
) -> tuple[list[Rate], dict[str, Estimate], list[Note]]:
    """The rates whose variation between studies can be seen; the others' exact terms, and why."""
    rates, modelled, exact, notes = counts.rates(with_joint), list[Rate](), {}, []
    for rate, events, totals in zip(rates, *(c.T for c in counts.binomials(rates)), strict=True):
        studies = (totals > 0).sum()
        reason = why_not_modelled(events, totals, rate.name, "normal" if normal else "binomial")
        if rate.test is None:
            margins = sum(other.group == rate.group for other in modelled)
            if not reason and margins == 2 and studies >= len(covariates.names) + 2:
                modelled.append(rate)
            elif studies:
                notes.append(f"The studies say too little about {rate.name} to pool it.")
        elif not studies:
            notes.append(f"No study informs {rate.name}, so it and its comparisons are undefined.")
        elif reason:
            exact[rate.name], note = exact_rate(reason, events, totals, covariates, level)
            exact[f"logit_{rate.name}"] = as_logit(exact[rate.name])
            notes.append(f"{note} Its comparisons are undefined.")
        else:
            modelled.append(rate)
        if rate in modelled:
            covariates.check_estimable(totals > 0)
            if not normal:
                check_maximum_exists(events, totals, covariates, rate.name)
    return modelled, exact, [Note("simplification", text) for text in notes]


@dataclass(frozen=True, eq=False)
class _Problem:
    """The rates to model, with the options that fitting and sampling share."""

    counts: PairedCounts
    covariates: Covariates
    rates: list[Rate]
    covariance: str
    pairing: bool
    level: float
    adjustment: str

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(rate.name for rate in self.rates)

    @property
    def reported(self) -> Array:
        return self.counts.binomials(self.rates)[1] > 0

    def fit(
        self, approximation: Approximation | None, method: str, interval: str, se: str
    ) -> Modelled:
        """By the normal approximation or, without one, by the multinomial likelihood."""
        design, diagonal = self.covariates.for_outcomes(len(self.rates)), Diagonal(len(self.rates))
        likelihood: Likelihood
        if approximation:
            logits, within, notes = approximation.apply(self.counts, self.rates)
            restricted = self.covariates.restriction(method, self.reported)
            likelihood = NormalLikelihood(logits[None], within[None], design, diagonal, restricted)
        else:
            likelihood, notes = _multinomial(self.counts, self.rates, design, self.pairing)
        steps = [Step("diagonal", "the simpler model with a diagonal covariance", likelihood)]
        if self.covariance != "diagonal":
            obstacle = self._obstacle_to_correlations()
            structure = diagonal if obstacle else _structure(self.covariance, self.rates)
            richest = likelihood.with_structure(structure)
            if isinstance(richest, PairwiseLikelihood):
                richest = richest.pivoted()
            steps.insert(0, Step(self.covariance, "", richest, obstacle))
        step, fit, simplified = step_down(steps)
        advice = "Try another model, or fewer covariates."
        convergence = convergence_of(fit, self.counts.source, advice)
        # With nothing to link the tests, the sum over pairs is the full likelihood.
        composite = isinstance(likelihood, PairwiseLikelihood) and (
            likelihood.crossed_groups.size or step.form not in ("separate", "diagonal")
        )
        model = (CompositeModel if composite else JointModel)(
            likelihood=step.likelihood,
            fit=with_errors_from(se, fit),
            covariates=self.covariates,
            reported=self.reported,
            level=self.level,
            interval=interval,
            names=self.names,
            row=self.covariates.average,
        )
        notes += simplified + cautions(model, range(len(self.rates)))
        if convergence.boundary and np.diag(model.between).all():
            text = (
                "The between-study covariance is estimated at its boundary: some combination of "
                "the rates appears not to vary between studies. That is usual with so many rates."
            )
            notes.append(Note("caution", text))
        terms = self._terms(model, step.form)
        if isinstance(model, CompositeModel):
            notes += three_way_notes(terms, self.counts)
        return Modelled(model, step.form, terms, notes, convergence)

    def sample(self, sampling: Sampling) -> Modelled:
        counts, rates, covariates, notes = self.counts, self.rates, self.covariates, list[Note]()
        covariates.refuse_shared_rows("a Bayesian fit")
        names, level = self.names, self.level
        if not self.pairing:
            blocks = _blocks(self.covariance, rates)
            events, totals = counts.binomials(rates)
            posterior = sampling.binomial(events, totals, blocks, names, covariates, level)
        elif lacking := [rate.name for rate in counts.rates(joint=True) if rate not in rates]:
            raise InputError(
                f"{counts.source}: the Bayesian multinomial model cannot pool {listed(lacking)}. "
                f"It needs the unstructured covariance, and {len(covariates.names) + 2} studies "
                "with each joint count. Fit by ML, or set pairing to false."
            )
        else:
            crossed, notes = counts.crossed(np.ones(2, dtype=bool))
            positives, totals = counts.binomials(rates, positive=True)
            posterior = sampling.multinomial(positives, totals, crossed, names, covariates, level)
        terms, convergence = (
            self._terms(posterior, self.covariance),
            Convergence(posterior.adequate),
        )
        return Modelled(posterior, self.covariance, terms, posterior.notes() + notes, convergence)

    def _obstacle_to_correlations(self) -> str:
        margins = self.reported[:, [rate.test is not None for rate in self.rates]].astype(int)
        together = (margins.T @ margins)[np.triu_indices(margins.shape[1], 1)].max(initial=0)
        if len(self.rates) == 1 or together >= len(self.covariates.names) + 2:
            return ""
        return (
            f"Too few studies report two rates together ({together}) to estimate correlations "
            "between studies"
        )

    def _terms(self, model: JointModel | Posterior, covariance: str) -> dict[str, Estimate]:
        terms = pooled_terms(model, self.counts, self.adjustment)
        terms |= _spread_terms(model, self.rates, covariance, self.reported)
        return terms | _association_terms(model, self.counts) | model.coefficients()


def _structure(covariance: str, rates: list[Rate]) -> Structure:
    if covariance == "structured":
        tests = [{r.test for r in rates if r.group == group} - {None} for group in (0, 1)]
        if min(map(len, filter(None, tests))) < 2 or (all(tests) and tests[0] != tests[1]):
            raise InputError(
                "The structured covariance treats all tests alike, but only "
                f"{listed(r.name for r in rates)} can be modelled. Use the unstructured one."
            )
        return Exchangeable(len(rates), tuple(2 * r.group + (r.test is None) for r in rates))
    if covariance == "separate":
        return Blocks(len(rates), tuple(_blocks(covariance, rates).tolist()))
    return (Diagonal if covariance == "diagonal" else Unstructured)(len(rates))


def _blocks(covariance: str, rates: list[Rate]) -> Array:
    """A label for each rate; those with the same label are correlated between studies."""
    if covariance == "separate":
        return np.array([rate.test for rate in rates])
    return np.arange(len(rates)) * (covariance == "diagonal")


def _multinomial(
    counts: PairedCounts, rates: list[Rate], design: Array, pairing: bool
) -> tuple[PairedLikelihood, list[Note]]:
    """The likelihood with a diagonal covariance, and what it takes for granted."""
    names, cells = [rate.name for rate in rates], []
    assumed: dict[Note, list[str]] = {}
    for pair in counts.pairs():
        crossed, own_notes = _crossed(pair, names, pairing)
        cells.append(pair.for_likelihood(crossed, names))
        for note in own_notes:
            assumed.setdefault(note, []).append(" and ".join(pair.tests))
    notes = [
        note if len(pairs) == len(cells) else prefixed(f"{'; '.join(pairs)}: ", note)
        for note, pairs in assumed.items()
    ]
    positions = tuple(counts.rates(joint=False).index(rate) for rate in rates)
    engine = PairedLikelihood if len(counts.tests) == 2 else PairwiseLikelihood
    return engine(np.concatenate(cells, 1)[None], design, Diagonal(len(rates)), positions), notes


def _crossed(counts: PairedCounts, modelled: list[str], pairing: bool) -> tuple[Array, list[Note]]:
    """The groups (k, 2) in which two tests are tied by an odds ratio, and notes on the others."""
    first, second, both, total = counts.first_pair
    least, most = cross_tables.joint_range(first, second, total)
    is_modelled = np.array([rate.name in modelled for rate in counts.rates(joint=False)])
    wanted: Array = is_modelled.reshape(2, 2).all(1) & np.full(2, pairing)
    # With every joint count at the same end of its range, the odds ratio runs off to 0 or ∞.
    estimable = (both > least).any(0) & (both < most).any(0)
    crossed, notes = counts.crossed(wanted & estimable)
    reasons: dict[str, list[str]] = {}
    for at in np.flatnonzero(wanted & ~estimable & counts.shared.any((0, 2, 3))):
        why = "every joint count is at the same end of its possible range"
        why = why if counts.known[:, at].any() else "no study gives a joint count"
        reasons.setdefault(why, []).append(list(GROUPS)[at])
    return crossed, notes + [_independence_note(groups, why) for why, groups in reasons.items()]


def _independence_note(groups: list[str], why: str) -> Note:
    text = (
        f"Among the {' and the '.join(groups)}, {why}, so the tests' association has no "
        "estimate and they were taken as independent within a study. If they tend to agree, "
        "the difference's interval is then too wide."
    )
    return Note("simplification", text)


def _spread_terms(
    model: JointModel | Posterior, rates: list[Rate], covariance: str, reported: Array
) -> dict[str, Estimate]:
    """The variances and correlations between studies."""
    terms = {f"tau2_{name}": model.tau2(at) for at, name in enumerate(model.names)}
    blocks = _blocks(covariance, rates)
    for (i, a), (j, b) in combinations(enumerate(model.names), 2):
        if blocks[i] == blocks[j] and reported[:, [i, j]].all(1).any():
            rho = model.rho(i, j) if isinstance(model, Posterior) else model.rho(i, j, "wald")
            terms[f"rho[{a},{b}]"] = rho
    return terms


def _association_terms(model: JointModel | Posterior, counts: PairedCounts) -> dict[str, Estimate]:
    """The odds ratios between two tests' results within a study, if the model has any."""
    if not (isinstance(model, JointModel) and isinstance(model.likelihood, PairedLikelihood)):
        return {}
    assert isinstance(model.fit, PairedFit)
    estimates = model.fit.log_odds_ratios[0]
    errors = model.fit.log_odds_ratio_se[0] * math.sqrt(model.covariates.inflation)
    if isinstance(model, CompositeModel):
        errors = model.log_odds_ratio_se
    names = [
        f"association_{group}" + (f"[{a},{b}]" if len(counts.tests) > 2 else "")
        for a, b in combinations(counts.tests, 2)
        for group in GROUPS
    ]
    return {
        names[at]: as_ratio(wald(estimate, se, model.level))
        for at, estimate, se in zip(model.likelihood.crossed_groups, estimates, errors, strict=True)
    }


def _intervals(interval: str, adjustment: str, covariates: Covariates) -> str:
    family = {
        "individual": "Each holds on its own.",
        "Bonferroni": "By Bonferroni's rule, the tests' rates and their differences on any one "
        "scale hold together.",
        "Scheffe": "By Scheffé's rule, the pooled rates and all their comparisons hold together.",
    }
    return (
        f"{interval_definition(interval, covariates.clustered)}, on the logit scale for rates and "
        f"the log scale for ratios. {family[adjustment]}"
    )
