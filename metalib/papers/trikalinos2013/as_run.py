"""The analyses of Trikalinos et al. 2013 as their authors ran them, where that is not as described.

Some of these departures are mistakes. They are here to explain the printed numbers, and for nothing
else. "The files" are the first author's public ones, ttrikalin/m_dx_tests and
ttrikalin/meta-analysis-multiple-tests.
"""

from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from metalib.base.errors import FitError
from metalib.engines.normal import NormalLikelihood
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.problem import Priors, Problem
from metalib.models.bayes.sampling import QUICK_DRAWS, Sampling
from metalib.models.paired.model import fit_paired
from metalib.models.paired.result import PairedResult, pooled_terms
from metalib.models.shared.inference import with_errors_from
from metalib.models.shared.joint import JointModel
from metalib.papers.trikalinos2013.described import (
    ALL_STUDIES,
    RIDGE,
    ROWS,
    Analyses,
    sampling_options,
)
from metalib.tables import load

if TYPE_CHECKING:
    from metalib.models.bayes.density import Point

# The files give the ridge to the fourth and the seventh row, whichever studies those are.
RIDGED_ROWS = [3, 6]
# The files' column of negatives on the humerus, where it disagrees with their cross-classification.
STORED_NEGATIVES = {
    ("Benacerraf 1991", "humerus_fn"): 14,
    ("Benacerraf 1992", "humerus_fn"): 9,
    ("Benacerraf 1994", "humerus_fn"): 23,
    ("Biagiotti 1994", "humerus_fn"): 14,
    ("Bromley 1997", "humerus_fn"): 31,
    ("Johnson 1995", "humerus_tn"): 753,
}
# Among the six logits: the three of the affected, and an order that ends with the femur's two.
_AFFECTED, _FEMUR_LAST = np.arange(3), np.array([0, 2, 3, 5, 1, 4])


def analyses(described: Analyses) -> Analyses:
    """Each of the `described` analyses as it was run.

    The Bayesian ones are left out after a quick run, whose chains are too short to compare.
    """
    fits = {}
    for (studies, row), fit in described.items():
        if fit.posterior is None:
            fits[studies, row] = fit if row == "a" else _normal_row(fit)
        elif fit.posterior.diverged.shape[1] > QUICK_DRAWS:
            mcmc = sampling_options(fit.posterior.seed)
            assert mcmc is not None
            if row == "b":
                fit = _row_b(studies, fit.level, mcmc)
            elif studies == ALL_STUDIES:
                fit = _with_conditional_covariance(fit, row == "e", mcmc)
            fits[studies, row] = fit
    return fits


def ridged_studies(fit: PairedResult) -> list[str]:
    """The studies in the rows that get the ridge, with the table in alphabetical order.

    That is the order of the files' 11 studies. For all 30 it is inferred from their id numbers.
    """
    return [sorted(fit.counts.labels)[row] for row in RIDGED_ROWS]


def _normal_row(fit: PairedResult) -> PairedResult:
    """Row c or d, with the ridge by row number, and the observed information in Table 10."""
    model, labels = fit._model, fit.counts.labels
    assert isinstance(model.likelihood, NormalLikelihood)
    # The control: without a departure, this route has to give the analysis as described.
    control = _summarised(fit, model)
    if any(not np.isclose(control[name].estimate, fit[name].estimate) for name in fit.outcomes):
        raise FitError("The analysis as described does not follow from its own fitted model.")

    named = [name.strip() for name in RIDGE["ridge_studies"].split(";")]
    moved = labels.isin(ridged_studies(fit)).to_numpy(float) - labels.isin(named).to_numpy(float)
    within = model.likelihood.covariances.copy()
    within[0][:, _AFFECTED, _AFFECTED] += RIDGE["ridge"] * moved[:, None]
    likelihood = replace(model.likelihood, covariances=within)
    maximum = likelihood.fit(None if moved.any() else model.fit.parameters[None])
    if not maximum.converged[0]:
        raise FitError("The fit with the ridge by row number did not converge.")
    usual, observed = (
        _summarised(fit, replace(model, likelihood=likelihood, fit=with_errors_from(se, maximum)))
        for se in ("least_squares", "observed")
    )
    table_10 = [f"{rate}_difference[humerus,femur]" for rate in ("sensitivity", "specificity")]
    return replace(usual, estimates={**usual.estimates, **{t: observed[t] for t in table_10}})


def _row_b(studies: int, level: float, mcmc: dict[str, Any]) -> PairedResult:
    """With the stored negatives, and a prior that is uniform on ρ and not on its angle."""
    table = load("trisomy_completed").drop(columns=["both_tp", "both_fp"])
    for (study, column), count in STORED_NEGATIVES.items():
        table.loc[table.study == study, column] = count
    options = ROWS["b"] | mcmc
    return fit_paired(table[:studies], level=level, prior_correlation="uniform", **options)


def _with_conditional_covariance(
    fit: PairedResult, pairing: bool, mcmc: dict[str, Any]
) -> PairedResult:
    """Row e or f of all studies. Both run as one shape of problem, which is compiled once."""
    assert fit.posterior is not None
    counts, priors = fit.counts, mistaken_priors()
    positives, totals = counts.binomials(counts.rates(joint=True), positive=True)
    crossed, _ = counts.crossed(np.full(2, pairing))
    posterior = Sampling(priors=priors, **mcmc).multinomial(
        positives, totals, crossed, fit.outcomes, fit.posterior.covariates, fit.level
    )
    return _summarised(fit, posterior)


def mistaken_priors() -> Priors:
    """The paper's priors, with the wrong covariance for the femur-only studies.

    Their two logits should have the femur's block of the covariance T. The files give them its
    block of the precision T⁻¹, which describes them as if the other four logits were known.

    In the paper's angles that model has a funnel, in which the sampler diverges. So we walk in
    angles that take the femur last, and weight each point back to the paper's prior.
    """
    from jax.tree_util import Partial

    return Priors(places=np.argsort(_FEMUR_LAST), adjustment=Partial(_adjustment))


def _adjustment(point: "Point", problem: Problem) -> Any:
    import jax.numpy as jnp

    reordered = point.between[np.ix_(_FEMUR_LAST, _FEMUR_LAST)]
    roots = jnp.linalg.cholesky(jnp.stack([point.between, reordered]))
    # What is left of each variance, given the outcomes before a column. The ratio of two neighbours
    # is an angle's squared sine, and uniform angles give T a density that is a product of those.
    left = roots**2 @ np.tri(6)
    rows, columns = np.tril_indices(6, -1)
    log_sines = jnp.log(left[:, rows, columns + 1] / left[:, rows, columns]) / 2
    papers_prior, our_prior = log_sines @ (columns - 5.0)

    femur_only = (problem.totals[0] == 0) & (problem.totals[1] > 0)
    x, y = (point.logits - point.coefficients @ problem.covariates)[_FEMUR_LAST[4:]]

    def log_density(rows_of_root: Any) -> Any:
        (a, b), (_, c) = rows_of_root @ rows_of_root.T
        squares = (c * x**2 - 2 * b * x * y + a * y**2) / (a * c - b**2)
        return -(femur_only * (jnp.log(a * c - b**2) + squares)).sum() / 2

    conditional, marginal = log_density(roots[1, 4:, 4:]), log_density(roots[1, 4:])
    return conditional - marginal + papers_prior - our_prior


def _summarised(fit: PairedResult, model: JointModel | Posterior) -> PairedResult:
    """A result like `fit`, with the terms that the paper prints taken from another model."""
    terms = pooled_terms(model, fit.counts, "individual")
    terms |= {f"tau2_{name}": model.tau2(at) for at, name in enumerate(model.names)}
    for (i, a), (j, b) in combinations(enumerate(model.names), 2):
        rho = model.rho(i, j) if isinstance(model, Posterior) else model.rho(i, j, "wald")
        terms[f"rho[{a},{b}]"] = rho
    fit = replace(fit, estimates=terms, notes=(), log_likelihood=np.nan)
    if isinstance(model, JointModel):
        return replace(fit, _fitted=model)
    convergence = replace(fit.convergence, converged=model.adequate)
    return replace(fit, posterior=model, convergence=convergence)
