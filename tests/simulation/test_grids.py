from dataclasses import replace

import numpy as np
import pytest

import metalib
from metalib import InputError
from metalib.papers.hamza2009.scenarios import SCENARIOS
from metalib.simulation import (
    AccuracyScenario,
    OutcomesScenario,
    PairedScenario,
    ProportionsScenario,
    ThresholdsScenario,
    grid,
    performance,
)


def test_huge_studies_perform_as_a_normal_sample_does():
    """With no error within studies, the mean of k logits is unbiased and has variance τ² / k."""
    scenarios = grid(ProportionsScenario, studies=[20, 40], logit_mean=1, tau2=0.5, size=10**6)
    measured = performance(metalib.simulate(scenarios, replications=400, jobs=1))
    means = measured.query("term == 'logit_mean'")
    assert len(means) == 4
    assert (means.sets == 400).all()
    assert (means.bias.abs() < 4 * means.bias_mcse).all()
    assert ((means.mse - 0.5 / means.studies).abs() < 4 * means.mse_mcse).all()
    assert ((means.coverage - 0.94).abs() < 4 * means.coverage_mcse).all()
    expected = np.sqrt(means.coverage * (1 - means.coverage) / 399)
    np.testing.assert_allclose(means.coverage_mcse, expected)


@pytest.mark.parametrize(
    ("scenarios", "term"),
    [
        (grid(AccuracyScenario, studies=5, tau2=[0, 1], rho=-1), "mean_1"),
        (
            grid(OutcomesScenario, studies=5, tau2_1=0, tau2_2=1, rho_within=0, rho_between=1),
            "mean_2",
        ),
        (grid(ThresholdsScenario, **vars(SCENARIOS[0]) | {"studies": 8, "xi": [-2, 0]}), "auc"),
        (grid(PairedScenario, studies=4), "sensitivity[A]"),
    ],
)
def test_every_design_gives_bias_mse_and_coverage(scenarios, term):
    measured = performance(metalib.simulate(scenarios, replications=10, jobs=1))
    first = measured[(measured.term == term) & (measured.method == measured.method[0])]
    assert len(first) == len(scenarios)
    assert first.filter(regex="^(bias|mse|coverage)").notna().sum(axis=1).eq(6).all()
    assert (first.mse >= first.bias**2).all()


def test_thresholds_vary_only_as_a_list_of_lists():
    values = vars(SCENARIOS[0]) | {"xi": [(-2, 0), (-3, -1, 1)]}
    assert [s.xi for s in grid(ThresholdsScenario, **values)] == [(-2, 0), (-3, -1, 1)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: grid(AccuracyScenario, studies=5, tau=1), "has no tau. Its values are: studies"),
        (lambda: grid(ProportionsScenario, studies=5), "needs logit_mean, tau2"),
        (lambda: grid(AccuracyScenario, studies=[]), "has 0 scenarios"),
        (lambda: grid(AccuracyScenario, studies=range(200), size=range(200)), "has 40,000"),
        (lambda: AccuracyScenario(5.5), "studies cannot be 5.5. Give a whole number"),
        (lambda: AccuracyScenario(5, rho=-1.2), "rho cannot be -1.2"),
        (lambda: ProportionsScenario(5, 0, float("nan")), "tau2 cannot be nan"),
        (lambda: PairedScenario(5, unreported=5), "unreported cannot be 5"),
        (lambda: replace(SCENARIOS[0], xi=(0, -1)), "rising"),
        (lambda: replace(SCENARIOS[0], cov_alpha_delta=1), "cov_alpha_delta cannot be 1"),
        (lambda: metalib.simulate([]), "list of scenarios"),
        (lambda: metalib.simulate([{"studies": 5}]), "list of scenarios"),
        (lambda: metalib.simulate([AccuracyScenario(5), PairedScenario(5)]), "of one design"),
        (lambda: metalib.simulate([AccuracyScenario(5)], level=95), "level"),
        (lambda: metalib.simulate([AccuracyScenario(5)], jobs=0), "jobs"),
    ],
)
def test_an_impossible_request_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
