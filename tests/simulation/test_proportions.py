import numpy as np
import pandas as pd
import pytest
from scipy import stats

from metalib import InputError, fit_proportions
from metalib.papers.hamza2008.scenarios import PAPER_SCENARIOS
from metalib.simulation import simulate
from metalib.simulation.proportions import ProportionsScenario, skewed_normal
from metalib.simulation.runner import generator_for

HARD = ProportionsScenario(studies=10, logit_mean=2.57, tau2=1.0, size=40, size_sd=30)


def test_results_depend_on_neither_workers_nor_other_scenarios():
    alone = simulate([HARD], replications=30, seed=3, jobs=1)
    among = simulate([PAPER_SCENARIOS[12], HARD], replications=30, seed=3, jobs=2)
    pd.testing.assert_frame_equal(alone, among.query("studies == 10").reset_index(drop=True))
    assert not alone.equals(simulate([HARD], replications=30, seed=4, jobs=1))


def test_coverage_by_one_refit_is_coverage_of_the_users_interval():
    events, totals = HARD.draw(np.random.default_rng(1), 25)
    measures = HARD.measure(np.random.default_rng(1), 25, level=0.6)
    for row in range(25):
        fit = fit_proportions(
            pd.DataFrame({"events": events[row], "total": totals[row]}), level=0.6
        )
        for term, truth in (("logit_mean", 2.57), ("tau2", 1.0)):
            covered = fit[term].lower <= truth <= fit[term].upper
            assert measures["binomial", term, "profile"][row] == covered


def test_blocks_add_up_to_the_mean_and_its_error():
    simulated = simulate([HARD], replications=1100, seed=1, jobs=1)
    key = ("normal", "tau2", "wald")
    blocks = [
        HARD.measure(generator_for(1, HARD, at), n, 0.95) for at, n in ((0, 1000), (1000, 100))
    ]
    values = pd.Series(np.concatenate([block[key] for block in blocks])).dropna()
    row = simulated.set_index(["method", "term", "statistic"]).loc[key]
    assert (row.value, row.mcse, row.sets) == pytest.approx(
        (values.mean(), values.sem(), len(values))
    )


def test_skewed_draws_keep_mean_and_variance():
    draws = skewed_normal(np.random.default_rng(1), 0.33, (400_000,))
    assert (draws.mean(), draws.var()) == pytest.approx((0, 1), abs=0.01)
    assert stats.skew(draws) < -0.8


@pytest.mark.parametrize("options", [{"replications": 0}, {"replications": 10**9}, {"seed": -1}])
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate([HARD], **options)
