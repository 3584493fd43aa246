import numpy as np
import pytest

from metalib.papers.riley2007.scenarios import PAPER_SCENARIOS, synthetic_cd4
from metalib.simulation import simulate, statistic
from metalib.simulation.bivariate import AccuracyScenario
from metalib.simulation.runner import _group_sums, _summary


def test_the_joint_binomial_model_converges_where_the_paper_s_did_not():
    simulation = simulate([AccuracyScenario(10)], replications=300, jobs=1)
    assert statistic(simulation, "binomial, joint", "fit", "converged").value[0] >= 0.995
    assert statistic(simulation, "binomial, joint", "fit", "interior").value[0] == pytest.approx(
        0.603, abs=0.12
    )


def test_tiny_within_study_variances_do_not_stop_convergence():
    simulation = simulate([s for s in PAPER_SCENARIOS if (s.name, s.studies) == ("(v)", 5)], jobs=1)
    assert simulation.query("statistic == 'converged'").value.tolist() == [1, 1]


def test_draws_have_the_stated_covariance_and_gaps():
    scenario = PAPER_SCENARIOS[-1]
    estimates, within = scenario.draw(np.random.default_rng(1), 2000)
    assert (np.isnan(estimates).sum(1) == [0, 25]).all()
    whitened = np.linalg.solve(
        np.linalg.cholesky(within + scenario.between), (estimates - [0, 2])[..., None]
    )
    complete = whitened[~np.isnan(estimates[..., 1]), :, 0]
    assert np.cov(complete.T) == pytest.approx(np.eye(2), abs=0.03)


def test_the_spread_between_designs_is_recovered():
    generator, groups = np.random.default_rng(1), np.arange(40_000) % 2000
    values = generator.normal(0, 0.5, 2000)[groups] + generator.normal(0, 2, 40_000)
    summary = _summary(_group_sums(values, groups))
    assert summary["group_sd"] == pytest.approx(0.5, rel=0.1)
    assert summary["mcse"] == pytest.approx(np.sqrt(0.25 / 2000 + 4 / 40_000), rel=0.1)


def test_the_stand_in_says_that_it_is_synthetic():
    assert synthetic_cd4(1).study.str.startswith("Synthetic").all()
    assert synthetic_cd4(1).equals(synthetic_cd4(1))
