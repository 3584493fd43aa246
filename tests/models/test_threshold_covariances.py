"""The MREM's correlated random slope, negative covariance, and variances at the boundary."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import metalib
from metalib import InputError, fit_thresholds
from metalib.engines import ordered_likelihood
from metalib.papers.hamza2009.scenarios import FNAC, SCENARIOS, as_table

WELLS = metalib.load("wells")


def drawn(scenario, seed=1, **changes):
    return as_table(replace(scenario, **changes).draw(np.random.default_rng(seed), 1)[0], "test")


@pytest.fixture(scope="module")
def correlated():
    return fit_thresholds(WELLS, random_slope="correlated")


def test_a_correlated_slope_is_recovered_from_synthetic_studies():
    generator, studies = np.random.default_rng(1), 60
    between = np.array([[0.5, 0.1, -0.2], [0.1, 0.04, -0.08], [-0.2, -0.08, 0.4]])
    alpha, beta, shift = generator.multivariate_normal([2, 1, 0], between, studies).T[..., None]
    xi = np.array([-2.5, -0.5]) + shift + generator.normal(0, 0.2, (studies, 2))
    chances = np.diff(expit(np.stack([alpha + beta * xi, xi], 1)), prepend=0, append=1)
    fit = fit_thresholds(
        as_table(generator.multinomial(2000, chances), "test"), random_slope="correlated"
    )
    for term, truth in {"var_beta": 0.04, "cov_alpha_beta": 0.1, "cov_beta_delta": -0.08}.items():
        assert abs(fit[term].estimate - truth) < 3 * fit[term].se < abs(truth)


def test_the_prediction_band_uses_the_covariance_of_intercept_and_slope(correlated):
    band, terms = correlated.curve([0.9]).iloc[0], correlated.tidy().estimate
    xi, eta = logit(0.1), logit(band.sensitivity)
    se = (eta - logit(band.lower)) / stats.norm.ppf(0.975)
    variance = terms.var_alpha + 2 * xi * terms.cov_alpha_beta + xi**2 * terms.var_beta + se**2
    assert logit(band.prediction_lower) == pytest.approx(stats.t.ppf(0.025, 9, eta, variance**0.5))


def test_a_correlated_slope_is_tested_against_both_simpler_models(correlated):
    tests = correlated.likelihood_ratio_tests().loc[["random_slope", "slope_correlations"]]
    simpler = [fit_thresholds(WELLS, random_slope=slope).log_likelihood for slope in (False, True)]
    whole, part = 2 * (correlated.log_likelihood - np.array(simpler))
    assert tests.statistic.tolist() == pytest.approx([whole, part])
    assert tests.df.tolist() == [3, 2]
    expected = [stats.chi2.sf(whole, [2, 3]).mean(), stats.chi2.sf(part, 2)]
    assert tests.p.tolist() == pytest.approx(expected)


def test_a_correlated_slope_converges_on_the_boundary():
    fit = fit_thresholds(metalib.load("feno"), random_slope="correlated")
    assert fit.convergence.boundary
    assert not fit.simplified
    assert any("any two determine the third" in note for note in fit.notes)
    names = ["var_alpha", "cov_alpha_beta", "cov_alpha_delta", "var_beta", "cov_beta_delta"]
    between = np.zeros((3, 3))
    between[np.triu_indices(3)] = [fit[name].estimate for name in [*names, "var_delta"]]
    assert np.linalg.eigvalsh(between, "U")[0] == pytest.approx(0, abs=1e-7)


def test_a_slope_that_hardly_varies_does_not_stall_the_search():
    options = {"random_slope": "correlated", "negative_covariance": True}
    fit = fit_thresholds(drawn(FNAC, [2, 29]), **options)
    assert not fit.simplified
    assert fit["var_beta"].estimate < 1e-3
    assert fit.convergence.iterations < 45


def test_a_small_variance_is_not_sent_back_to_zero_under_every_rule():
    fit = fit_thresholds(metalib.load("feno"), random_slope=True)
    assert 0 < fit["var_beta"].estimate < 1e-3
    assert fit.convergence.nodes <= 6


def test_a_study_with_nobody_in_the_middle_does_not_defeat_a_random_slope():
    table = drawn(FNAC, studies=8)
    table.iloc[0, 1:] = [244, 0, 59, 6, 0, 448]
    assert not fit_thresholds(table, random_slope=True).simplified


def test_the_papers_negative_covariance_is_recovered_from_its_printed_estimates():
    fit = fit_thresholds(drawn(FNAC, studies=100), negative_covariance=True)
    printed = {"alpha": 2.368, "beta": 0.224, "var_alpha": 0.363, "cov_alpha_delta": -0.045}
    printed |= {"var_delta": -0.042, "var_residual": 1.841}
    for term, truth in printed.items():
        assert abs(fit[term].estimate - truth) < 3 * fit[term].se
    assert fit["var_delta"].lower < 0


def test_a_negative_covariance_is_fitted_only_when_allowed():
    table = drawn(SCENARIOS[0], xi=(-3.5, 0.5), var_delta=-0.2, var_residual=0.5, studies=40)
    free, bound = (fit_thresholds(table, negative_covariance=allow) for allow in (True, False))
    assert abs(free["var_delta"].estimate + 0.2) < 3 * free["var_delta"].se
    assert free["var_delta"].upper < 0 <= bound["var_delta"].estimate
    # With two thresholds, a Toeplitz covariance is the same model in other parameters.
    toeplitz = fit_thresholds(table, covariance="toeplitz")
    assert free.log_likelihood == pytest.approx(toeplitz.log_likelihood, abs=1e-3)
    covariance = toeplitz["var_xi"].estimate * toeplitz["corr_xi[1,2]"].estimate
    assert free["var_delta"].estimate == pytest.approx(covariance, abs=1e-3)


@pytest.mark.parametrize("change", [{"var_delta": -0.93}, {"cov_alpha_delta": -0.57}])
def test_a_scenario_needs_a_valid_covariance_matrix(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(FNAC, **change)


def test_a_variance_of_zero_leaves_the_integral(monkeypatch):
    rules, integrate = [], ordered_likelihood.integrate_bounded
    monkeypatch.setattr(
        ordered_likelihood, "integrate_bounded", lambda *a: rules.append(a[-1]) or integrate(*a)
    )
    # Every study has the same counts of the healthy, so its thresholds cannot vary on their own.
    xi, alpha = np.linspace(-2, 1, 7), np.linspace(1, 3, 5)[:, None]
    logits = np.stack([alpha + xi, 0 * alpha + xi], 1)
    counts = (300 * np.diff(expit(logits), prepend=0, append=1)).round()
    fit = fit_thresholds(as_table(counts, "test"))
    assert fit["var_residual"].estimate == 0
    assert math.isclose(fit["beta"].estimate, 1, abs_tol=0.03)
    assert rules[0].points.shape[1] == 8
    assert rules[-1].points.shape[1] <= 2
