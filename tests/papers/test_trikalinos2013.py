"""Trikalinos et al. 2013: the analyses as their authors ran them, and the ledger's errors."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from metalib import fit_paired, read
from metalib.base.errors import FitError
from metalib.base.resources import DATA
from metalib.models.bayes.problem import binomial_problem
from metalib.papers.ledger import open_entries
from metalib.papers.trikalinos2013 import as_run, claims, described, exercises
from metalib.publishing.ledger import failures
from metalib.tables import load

HUMERUS = "sensitivity[humerus]"


@pytest.fixture(scope="module")
def fits():
    return described.analyses(load("trisomy_completed"), 0.95, None)


@pytest.fixture(scope="module")
def run(fits):
    return as_run.analyses(fits)


def changed(analyses, key, term, factor):
    fit = analyses[key]
    return {
        **analyses,
        key: replace(fit, estimates={**fit.estimates, term: fit[term].times(factor)}),
    }


def test_every_normal_row_comes_back_but_for_known_causes_and_two_open_entries(fits, run):
    entries = claims.ledger(fits, run=run)
    assert not failures(entries)
    assert [entry["row"] for entry in open_entries(entries)] == ["30 studies, row a"] * 2
    ledger = pd.DataFrame(entries)
    assert set(ledger.verdict[ledger.row.str.endswith(tuple("bef"))]) == {"no_data"}
    assert ledger[ledger.verdict == "differs"].table.value_counts().to_dict() == {
        "Table 12": 6,
        "Table 11": 3,
        "Text": 3,
    }


def test_the_texts_odds_ratios_are_excused_only_by_its_own_table(fits, run):
    def entry(analyses):
        entries = claims.ledger(fits, run=analyses)
        return next(each for each in entries if each["column"] == "lowest TPR odds ratio")

    assert "own Table 11, which has 0.88" in entry(run)["note"]
    wrong = changed(run, (30, "c"), "logit_sensitivity_difference[humerus,femur]", 2)
    assert (entry(wrong)["verdict"], entry(wrong)["note"]) == ("differs", "")


def test_what_the_lesson_says_of_its_exercises_and_explorer():
    table = read(DATA / "templates" / "paired.csv")
    joint, separate = (fit_paired(table, covariance=c) for c in ("unstructured", "separate"))
    assert separate["sensitivity[ct]"].se == pytest.approx(joint["sensitivity[ct]"].se, rel=0.1)
    for terms in (joint.estimates, joint.estimates_with("small_sample")):
        assert terms["sensitivity_difference[ct,mri]"].upper < 0
        assert np.prod(terms["specificity_difference[ct,mri]"][2:]) < 0
    for measure in ("sensitivity", "specificity"):
        gap = f"{measure}_difference[humerus,femur]"
        assert exercises._margins_fit(0)[gap].se < 0.9 * exercises._margins_fit(None)[gap].se


def test_the_departures_leave_the_analyses_as_described_alone(fits, run):
    assert as_run.ridged_studies(fits[11, "c"]) == ["Biagiotti 1994", "Lockwood 1993"]
    assert as_run.ridged_studies(fits[30, "c"]) == ["Benacerraf 1994", "Brumfield 1989"]
    ours = [each[30, "c"][HUMERUS].estimate for each in (fits, run)]
    assert ours == pytest.approx([0.373, 0.342], abs=0.0005)


def test_a_doubled_sensitivity_fails_the_ledger(fits, run):
    with pytest.raises(FitError, match="does not follow"):
        claims.ledger(changed(fits, (30, "c"), HUMERUS, 2))
    wrong = failures(claims.ledger(fits, run=changed(run, (30, "c"), HUMERUS, 2)))
    assert len(wrong) == 3
    assert "Table 8, 30 studies, row c, TPR humerus: printed 34.2, computed 68." in wrong[0]


@pytest.mark.parametrize("row", "ac")
def test_neither_an_open_entry_nor_the_misprint_excuses_another_value(fits, run, row):
    wrong = changed(run, (30, row), "logit_specificity_difference[humerus,femur]", 1.005)
    wanted = f"Table 11, 30 studies, row {row}, logit FPR difference, SE"
    assert any(text.startswith(wanted) for text in failures(claims.ledger(fits, run=wrong)))


@pytest.mark.parametrize("share", [0.025, 0.5, None])
def test_the_sampling_error_is_that_of_repeated_runs(share):
    pytest.importorskip("numpyro")
    generator = np.random.default_rng(1)
    ours, papers = (generator.gamma(9, size=(2000, size)) for size in (800, 400))
    figures = [
        runs.std(1) if share is None else np.quantile(runs, share, axis=1)
        for runs in (ours, papers)
    ]
    errors = [claims._sampling_error(draws.reshape(4, -1), share) for draws in ours[:40]]
    assert np.mean(errors) == pytest.approx(np.std(figures[0] - figures[1]), rel=0.08)


def log_prior_of_correlations(between):
    """Uniform spherical angles, by the numerical Jacobian from the correlations to the angles."""
    below = np.tril_indices(6, -1)

    def angles(correlations):
        matrix = np.eye(6)
        matrix[below] = matrix.T[below] = correlations
        root = np.linalg.cholesky(matrix)
        lengths = [np.linalg.norm(root[i, j:]) for i, j in zip(*below, strict=True)]
        return np.arccos(root[below] / lengths)

    sds = np.sqrt(np.diag(between))
    at = (between / np.outer(sds, sds))[below]
    jacobian = [(angles(at + step) - angles(at - step)) / 2e-6 for step in 1e-6 * np.eye(15)]
    return np.linalg.slogdet(jacobian)[1]


def test_the_mistaken_model_has_the_femurs_block_of_the_precision_and_the_papers_prior():
    jax = pytest.importorskip("jax")
    generator, femur = np.random.default_rng(2), [1, 4]
    between = stats.wishart(9, np.eye(6) / 9).rvs(random_state=generator)
    totals = np.array([[9] * 6, [0, 9, 0, 0, 9, 0], [0, 9, 0, 0, 9, 0]], float)
    problem = binomial_problem(totals // 3, totals, np.ones((3, 1)))
    means, logits = generator.normal(size=(6, 1)), generator.normal(size=problem.events.shape)
    priors = as_run.mistaken_priors()

    def adjustment(between):
        point = SimpleNamespace(coefficients=means, between=between, logits=logits)
        return priors.adjustment(point, problem)

    with jax.enable_x64():
        ours = float(jax.jit(adjustment)(between))

    block, order = np.ix_(femur, femur), np.argsort(priors.places)
    wrong, right = (
        stats.multivariate_normal(means[femur, 0], covariance).logpdf(logits[femur, 1:3].T).sum()
        for covariance in (np.linalg.inv(np.linalg.inv(between)[block]), between[block])
    )
    ratio = log_prior_of_correlations(between) - log_prior_of_correlations(between[order][:, order])
    assert ours == pytest.approx(wrong - right + ratio, abs=1e-6)
