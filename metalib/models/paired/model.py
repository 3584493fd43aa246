"""The joint meta-analysis of two to four tests that studies gave to the same people."""

import math
from itertools import combinations

import numpy as np
import pandas as pd

from metalib.engines import cross_tables
from metalib.engines.arrays import Array
from metalib.engines.likelihood import Likelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.paired import PairedFit, PairedLikelihood
from metalib.engines.paired_structures import Blocks, Exchangeable
from metalib.engines.structures import Diagonal, Structure, Unstructured
from metalib.errors import InputError
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.sampling import Sampling
from metalib.models.paired.counts import PairedCounts, Rate
from metalib.models.paired.result import ADJUSTMENTS, PairedResult, pooled_terms, term_names
from metalib.models.paired.within import Approximation
from metalib.models.shared.counts import check_maximum_exists, exact_note, why_not_modelled
from metalib.models.shared.covariates import Covariates, check_estimable, covariates_of
from metalib.models.shared.inference import (
    as_logit,
    as_ratio,
    convergence_of,
    pooled_exactly,
    wald,
    with_errors_from,
)
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import findings
from metalib.models.shared.options import check_level, choose, refuse_unused, yes_or_no
from metalib.models.shared.result import Convergence, Estimate
from metalib.tables import check
from metalib.tables.kinds.paired import GROUPS
from metalib.words import listed

_COVARIANCES = ("unstructured", "structured", "separate", "diagonal")
_DIAGONAL = "so the simpler model with a diagonal covariance was fitted."
_FEW_STUDIES = 20


def fit_paired(
    table: pd.DataFrame,
    *,
    model: str | None = None,
    method: str | None = None,
    covariance: str = "unstructured",
    pairing: bool = True,
    formula: str | None = None,
    level: float = 0.95,
    interval: str | None = None,
    simultaneous: str | None = None,
    se: str | None = None,
    correction: float | None = None,
    correlation: float | None = None,
    ridge: float | None = None,
    ridge_studies: str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    prior_mean_sd: float | None = None,
    prior_tau_max: float | None = None,
    prior_correlation: str | None = None,
) -> PairedResult:
    """Pool several tests' sensitivities and specificities together, and compare them.

    The normal and the Bayesian models are those of Trikalinos et al., Methods for the Joint
    Meta-Analysis of Multiple Tests (AHRQ 2013), equations 23 to 34. By ML, the multinomial model
    ties the tests by an odds ratio in each group instead of a random joint rate.

    Args:
        table: `A_tp, A_fn, A_fp, A_tn` for each test A, and if known `both_tp` and `both_fp`.
        model: "multinomial" (two tests; their default) or "normal" (the default from three).
        method: "ML" or "Bayes"; for the normal model "REML" (its default) or "ML".
        covariance: between studies. "structured" treats the tests alike, "separate" is one
            bivariate analysis of each test, and "diagonal" has no correlations at all.
        pairing: False takes the tests as independent within a study.
        formula: covariates, each with a coefficient for each rate.
        level: the confidence level.
        interval: "wald" (the default) for normal quantiles, or "t".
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
    tests, source = checked.outcomes, checked.source
    models = ("multinomial", "normal") if len(tests) == 2 else ("normal",)
    model = choose(f"With {len(tests)} tests, model", model or models[0], models)
    methods = ("REML", "ML") if model == "normal" else ("ML", "Bayes")
    method = choose(f"The {model} model's method", method or methods[0], methods)
    sampling = Sampling.of(
        method, seed, draws, prior_mean_sd, prior_tau_max, prior_correlation, max_draws
    )
    if sampling:
        refuse_unused("a Bayesian fit", interval=interval, simultaneous=simultaneous, se=se)
        choose("A Bayesian fit's covariance", covariance, (_COVARIANCES[0], *_COVARIANCES[2:]))
    covariance = choose("covariance", covariance, _COVARIANCES)
    errors = ("least_squares", "observed") if model == "normal" else ("observed",)
    se = choose(f"The {model} model's se", se or errors[0], errors)
    interval = choose("interval", interval or "wald", ("wald", "t"))
    adjustment = choose("simultaneous", simultaneous or "individual", ADJUSTMENTS)
    pairing = yes_or_no("pairing", pairing) and covariance != "separate"
    approximation = Approximation(pairing, correction, correlation, ridge, ridge_studies)
    if model != "normal":
        refuse_unused("the multinomial model", **vars(approximation) | {"pairing": None})
    check_level(level)

    covariates = covariates_of(checked, formula)
    counts = PairedCounts.of(covariates.frame, tests, source)
    notes = [*checked.notes, *covariates.notes, *counts.coverage_notes()]
    with_joint = (model == "normal" or method == "Bayes") and covariance in _COVARIANCES[:2]
    rates, exact, simplified = _modelled(counts, covariates, model, with_joint, level)
    estimates = dict.fromkeys(term_names(counts), Estimate()) | exact
    fitted: JointModel | Posterior | None = None
    convergence, log_likelihood = Convergence(), math.nan
    if rates:
        names, (events, totals) = tuple(rate.name for rate in rates), counts.binomials(rates)
        for at, name in enumerate(names):
            check_estimable(covariates.matrix[totals[:, at] > 0], covariates.names, source)
            if model != "normal":
                check_maximum_exists(
                    events[:, at], totals[:, at], covariates.matrix, counts.labels, source, name
                )
        if sampling:
            fitted = _sample(sampling, counts, rates, covariates, covariance, pairing, level, notes)
            convergence = Convergence(converged=fitted.adequate)
            notes = fitted.notes() + notes
        else:
            covariance = _supported(
                covariance, rates, totals > 0, len(covariates.names), simplified
            )
            design, structure = covariates.for_outcomes(len(rates)), _structure(covariance, rates)
            likelihood: Likelihood
            if model == "normal":
                logits, within, added = approximation.apply(counts, rates)
                restricted = method == "REML"
                likelihood = NormalLikelihood(
                    logits[None], within[None], design, structure, restricted
                )
            else:
                likelihood, added = _multinomial(
                    counts, rates, design, structure, pairing, simplified
                )
                pairing = bool(likelihood.crossed_groups.size)
            fit = likelihood.fit()
            if not fit.converged[0] and covariance != "diagonal":
                simplified.append(f"The {covariance} model did not converge, {_DIAGONAL}")
                covariance, likelihood = "diagonal", likelihood.with_structure(Diagonal(len(rates)))
                fit = likelihood.fit()
            fit = with_errors_from(se, fit)
            convergence = convergence_of(fit, source, "Try another model, or fewer covariates.")
            log_likelihood = float(fit.log_likelihood[0])
            row, reported = covariates.average, totals > 0
            fitted = JointModel(
                likelihood, fit, names, covariates, row, reported, level, interval == "t"
            )
            notes += added + findings(fitted, range(len(rates))) + _cautions(fitted, convergence)
        estimates |= pooled_terms(fitted, counts, adjustment)
        estimates |= _spread_terms(fitted, rates, covariance, totals > 0) | fitted.coefficients()
    elif covariates.columns:
        raise InputError(f"{source}: no rate can be modelled. Leave out the formula.")
    if not pairing:
        model = "normal without pairing" if model == "normal" else "binomial"
    return PairedResult(
        kind="paired",
        model=f"{covariance} {model}" if fitted else "common proportions",
        method=method if fitted else "exact",
        scale="logit",
        level=level,
        studies=len(counts.labels),
        estimates=estimates,
        log_likelihood=log_likelihood,
        convergence=convergence,
        definitions=(
            sampling.definition() if sampling else _intervals(interval, adjustment),
            "A term [A,B] is A minus B, or A over B. joint_tpr and joint_fpr are the shares who "
            "are positive on both tests, association is the odds ratio between the tests' results "
            "within a study, and prediction is the range for the true rate in a new study.",
        ),
        notes=(*notes, *simplified),
        simplified=tuple(simplified),
        _joint=fitted if isinstance(fitted, JointModel) else None,
        posterior=fitted if isinstance(fitted, Posterior) else None,
        counts=counts,
        _adjustment=adjustment,
    )


def _modelled(
    counts: PairedCounts, covariates: Covariates, model: str, with_joint: bool, level: float
) -> tuple[list[Rate], dict[str, Estimate], list[str]]:
    """The rates whose variation between studies can be seen; the others' exact terms, and why."""
    rates, modelled, exact, notes = counts.rates(with_joint), list[Rate](), {}, []
    likelihood = "normal" if model == "normal" else "binomial"
    for rate, events, totals in zip(rates, *(c.T for c in counts.binomials(rates)), strict=True):
        studies, reason = (
            (totals > 0).sum(),
            why_not_modelled(events, totals, rate.name, likelihood),
        )
        if rate.test is None:
            margins = sum(other.group == rate.group for other in modelled)
            if not reason and margins == 2 and studies >= len(covariates.names) + 2:
                modelled.append(rate)
            elif studies:
                notes.append(f"The studies say too little about {rate.name} to pool it.")
        elif not studies:
            notes.append(f"No study informs {rate.name}, so it and its comparisons are undefined.")
        elif reason:
            exact[rate.name] = pooled_exactly(events, totals, level)
            exact[f"logit_{rate.name}"] = as_logit(exact[rate.name])
            notes.append(f"{exact_note(reason, totals)} Its comparisons are undefined.")
        else:
            modelled.append(rate)
    return modelled, exact, notes


def _supported(
    covariance: str, rates: list[Rate], reported: Array, coefficients: int, notes: list[str]
) -> str:
    """The covariance asked for or, with a note, a simpler one that the studies can support."""
    margins = reported[:, [rate.test is not None for rate in rates]].astype(int)
    together = (margins.T @ margins)[np.triu_indices(margins.shape[1], 1)].max(initial=0)
    if covariance == "diagonal" or len(rates) == 1 or together >= coefficients + 2:
        return covariance
    notes.append(
        f"Too few studies report two rates together ({together}) to estimate correlations between "
        f"studies, {_DIAGONAL}"
    )
    return "diagonal"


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
    counts: PairedCounts,
    rates: list[Rate],
    design: Array,
    structure: Structure,
    pairing: bool,
    simplified: list[str],
) -> tuple[PairedLikelihood, list[str]]:
    first, second, both, total = counts.first_pair
    least, most = cross_tables.joint_range(first, second, total)
    wanted = np.array([sum(r.group == group for r in rates) == 2 for group in (0, 1)]) & pairing
    # With every joint count at the same end of its range, the odds ratio runs off to 0 or ∞.
    estimable = (both > least).any(0) & (both < most).any(0)
    crossed, notes = counts.crossed(wanted & estimable)
    reasons: dict[str, list[str]] = {}
    for at in np.flatnonzero(wanted & ~estimable & counts.shared.any((0, 2, 3))):
        why = "every joint count is at the same end of its possible range"
        why = why if counts.known[:, at].any() else "no study gives a joint count"
        reasons.setdefault(why, []).append(list(GROUPS)[at])
    simplified += [
        f"Among the {' and the '.join(groups)}, {why}, so the tests' association has no estimate "
        "and they were taken as independent within a study. If they tend to agree, the "
        "difference's interval is then too wide."
        for why, groups in reasons.items()
    ]
    positions = tuple(counts.rates(joint=False).index(rate) for rate in rates)
    cells = counts.for_likelihood(crossed, rates)[None]
    return PairedLikelihood(cells, design, structure, positions), notes


def _sample(
    sampling: Sampling,
    counts: PairedCounts,
    rates: list[Rate],
    covariates: Covariates,
    covariance: str,
    pairing: bool,
    level: float,
    notes: list[str],
) -> Posterior:
    names = tuple(rate.name for rate in rates)
    if not pairing:
        blocks = _blocks(covariance, rates)
        return sampling.binomial(*counts.binomials(rates), blocks, names, covariates, level)
    if lacking := [rate.name for rate in counts.rates(joint=True) if rate not in rates]:
        raise InputError(
            f"{counts.source}: the Bayesian multinomial model cannot pool {listed(lacking)}. It "
            f"needs the unstructured covariance, and {len(covariates.names) + 2} studies with "
            "each joint count. Fit by ML, or set pairing to false."
        )
    crossed, added = counts.crossed(np.ones(2, dtype=bool))
    notes += added
    positives, totals = counts.binomials(rates, positive=True)
    return sampling.multinomial(positives, totals, crossed, names, covariates, level)


def _spread_terms(
    model: JointModel | Posterior, rates: list[Rate], covariance: str, reported: Array
) -> dict[str, Estimate]:
    """The variances and correlations between studies, and any odds ratios within them."""
    terms = {f"tau2_{name}": model.tau2(at) for at, name in enumerate(model.names)}
    blocks = _blocks(covariance, rates)
    for (i, a), (j, b) in combinations(enumerate(model.names), 2):
        if blocks[i] == blocks[j] and reported[:, [i, j]].all(1).any():
            found = model.rho(i, j) if isinstance(model, Posterior) else model.rho(i, j, "wald")
            terms[f"rho[{a},{b}]"] = found
    if isinstance(model, JointModel) and isinstance(model.likelihood, PairedLikelihood):
        assert isinstance(model.fit, PairedFit)
        ratios = model.fit.log_odds_ratios[0], model.fit.log_odds_ratio_se[0]
        for group, estimate, se in zip(model.likelihood.crossed_groups, *ratios, strict=True):
            terms[f"association_{list(GROUPS)[group]}"] = as_ratio(wald(estimate, se, model.level))
    return terms


def _cautions(model: JointModel, convergence: Convergence) -> list[str]:
    notes = []
    if convergence.boundary and np.diag(model.between).all():
        notes.append(
            "The between-study covariance is estimated at its boundary: some combination of the "
            "rates appears not to vary between studies. That is usual with so many rates."
        )
    fewest = int(model.reported[:, ["[" in name for name in model.names]].sum(0).min())
    if fewest < _FEW_STUDIES and not model.use_t:
        notes.append(
            f"With only {fewest} studies of a rate, Wald intervals tend to be too narrow. "
            "Prefer t intervals."
        )
    return notes


def _intervals(interval: str, adjustment: str) -> str:
    family = {
        "individual": "Each holds on its own.",
        "Bonferroni": "By Bonferroni's rule, the tests' rates and their differences on any one "
        "scale hold together.",
        "Scheffe": "By Scheffé's rule, the pooled rates and all their comparisons hold together.",
    }
    return (
        f"Intervals are {'from a t distribution' if interval == 't' else 'Wald intervals'}, on the "
        f"logit scale for rates and the log scale for ratios. {family[adjustment]}"
    )
