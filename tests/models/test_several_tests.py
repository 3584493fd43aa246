"""Three and four tests, by the pairwise composite likelihood."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import expit

from metalib import InputError, borrowing_of_strength, fit_accuracy, fit_paired
from metalib.engines import cross_tables
from metalib.engines.paired import PairedLikelihood
from metalib.engines.rules import hermite_rule
from metalib.engines.structures import Unstructured
from metalib.models.paired.composite import at_least
from metalib.models.shared.joint import JointModel
from metalib.simulation import SeveralTestsScenario

CELLS = ["tp", "fn", "fp", "tn"]
SCENARIO = SeveralTestsScenario(8, unreported=2, size=60)
TABLE = SCENARIO.draw(np.random.default_rng(1))


@pytest.fixture(scope="module")
def fit():
    return fit_paired(TABLE)


def test_the_likelihood_is_half_the_sum_of_the_two_test_likelihoods(fit):
    """Those are checked against brute force in test_paired.py."""
    counts, total = fit._model.likelihood.counts, 0
    design = np.tile(np.eye(4), (len(TABLE), 1, 1))
    for at, (a, b) in enumerate(combinations("ABC", 2)):
        rates = [f"{m}[{test}]" for m in ("sensitivity", "specificity") for test in (a, b)]
        ratios = [fit[f"association_{g}[{a},{b}]"].estimate for g in ("diseased", "healthy")]
        pair = PairedLikelihood(counts[:, :, 2 * at : 2 * at + 2], design, Unstructured(4)).whole
        means = np.linalg.solve(pair._orthonormal[1], [*fit.means[rates], *np.log(ratios)])
        root = Unstructured(4).parameters_near(fit.between.loc[rates, rates] + 1e-10 * np.eye(4))
        point = np.r_[means, root][None]
        total += pair.derivatives(point, np.arange(1), hermite_rule(7, 4)).value[0]
    assert fit.log_likelihood == pytest.approx(total / 2, abs=2e-3)


@pytest.mark.parametrize("rank", [2, 6])
def test_the_derivatives_are_those_of_the_values_on_the_boundary_too(fit, rank):
    generator, whole = np.random.default_rng(rank), fit._model.likelihood.whole
    root = np.tril(generator.normal(0, 0.12, (6, 6))) * (np.arange(6) < rank)
    means = np.linalg.solve(whole._orthonormal[1], [*fit.means, *[2] * 6])
    point, step = np.r_[means, root[np.tril_indices(6)]], 1e-3 * generator.normal(size=33)
    points = np.array([point, point + step, point - step])
    value, gradient, hessian = whole.derivatives(points, np.zeros(3, int), hermite_rule(6, 4), 1e-9)
    assert value[1] - value[2] == pytest.approx(2 * gradient[0] @ step, rel=2e-3)
    assert (gradient[1] - gradient[2]) / 2 == pytest.approx(hessian[0] @ step, rel=5e-3, abs=2e-4)


def test_the_default_is_a_model_of_the_counts_with_every_term_of_the_normal_one(fit):
    assert (fit.family, fit.method) == ("multinomial", "ML")
    assert set(fit_paired(TABLE, model="normal").estimates) < set(fit.estimates)
    for term, truth in SCENARIO.truth.items():
        assert abs(fit[term].estimate - truth) < 3 * fit[term].se, term
    gap = fit["sensitivity[A]"].estimate - fit["sensitivity[C]"].estimate
    assert fit["sensitivity_difference[A,C]"].estimate == pytest.approx(gap)


def test_small_groups_do_not_pull_the_rates_towards_a_half():
    table = SeveralTestsScenario(50, unreported=50, size=6).draw(np.random.default_rng(1))
    ours, normal = (fit_paired(table, model=m)["logit_sensitivity[A]"] for m in (None, "normal"))
    truth = np.log(0.95 / 0.05)
    assert abs(ours.estimate - truth) < 3 * ours.se
    assert truth - normal.estimate > 3 * normal.se


def test_neither_the_order_of_the_tests_nor_that_of_the_studies_matters(fit):
    other = fit_paired(TABLE[sorted(TABLE, key=lambda name: name[0] != "C")][::-1])
    for term in ("sensitivity[B]", "specificity_difference[A,B]", "joint_fpr[A,B]"):
        assert other[term] == pytest.approx(fit[term], abs=2e-4)
    assert other["joint_tpr[C,A,B]"] == pytest.approx(fit["joint_tpr[A,B,C]"], abs=2e-4)


@pytest.mark.parametrize("tests", [3, 4])
def test_separate_analyses_are_the_bivariate_model_of_each_test(tests):
    table = SeveralTestsScenario(6, tests).draw(np.random.default_rng(2))
    table.loc[0, table.columns.str.contains("^A_|all_")] = np.nan
    fit, total = fit_paired(table, covariance="separate"), 0
    for test in fit.tests:
        own = table[[f"{test}_{cell}" for cell in CELLS]].set_axis(CELLS, axis=1).dropna()
        alone = fit_accuracy(own, rho_interval="wald")
        total += alone.log_likelihood
        for term in ("sensitivity", "specificity"):
            assert fit[f"{term}[{test}]"][:2] == pytest.approx(alone[term][:2], rel=2e-3)
    assert fit.log_likelihood == pytest.approx(total, abs=2e-3)


def test_the_errors_are_a_sandwich_with_a_floor(fit):
    pulls, floor = fit._model.fit.influence[0][:, :6], 0.75 * fit._model.fit.covariance[0][:6, :6]
    sandwich = pulls.T @ pulls * 8 / 7
    assert np.abs(pulls.sum(0)).max() < 0.01
    assert np.linalg.eigvalsh(sandwich - floor)[0] < -1e-3
    for smaller in (sandwich, floor):
        assert np.linalg.eigvalsh(fit.mean_covariance - smaller)[0] == pytest.approx(0, abs=1e-9)


def test_one_test_given_three_times_is_not_three_times_the_evidence():
    """Its margins alone are given, so the curvature counts every person three times."""
    own = SeveralTestsScenario(30, size=100, tau=0.2).draw(np.random.default_rng(3))
    own = own[[f"C_{cell}" for cell in CELLS]].set_axis(CELLS, axis=1)
    thrice = fit_paired(pd.concat([own.add_prefix(f"{test}_") for test in "ABC"], axis=1))
    alone = fit_accuracy(own, rho_interval="wald")["logit_sensitivity"]
    assert thrice["logit_sensitivity[A]"].se > 0.95 * alone.se


@given(arrays(float, (2, 3, 3), elements=st.floats(-3, 3).map(lambda x: round(x, 2))))
def test_a_raised_covariance_is_below_neither(roots):
    covariance, floor = roots[0] @ roots[0].T, roots[1] @ roots[1].T + 0.1 * np.eye(3)
    raised = at_least(covariance, floor)
    assert min(np.linalg.eigvalsh(raised - part)[0] for part in (covariance, floor)) > -1e-8


def test_the_joint_rates_make_a_table_with_the_fitted_odds_ratios(fit):
    a, b, c = (1 - fit[f"specificity[{test}]"].estimate for test in "ABC")
    ab, ac, bc, abc = (fit[f"joint_fpr[{t}]"].estimate for t in ("A,B", "A,C", "B,C", "A,B,C"))
    cells = [abc, ab - abc, ac - abc, bc - abc, a - ab - ac + abc, b - ab - bc + abc]
    assert min(*cells, c - ac - bc + abc, 1 - a - b - c + ab + ac + bc - abc) > 0
    odds_ratio = ac * (1 - a - c + ac) / ((a - ac) * (c - ac))
    assert odds_ratio == pytest.approx(fit["association_healthy[A,C]"].estimate)


def test_identical_large_studies_give_back_their_own_table():
    """The diseased have a strong three-way interaction. SEs are then near the binomial ones."""
    diseased, healthy = [90, 20, 30, 60, 25, 70, 55, 50], [250, 30, 25, 20, 35, 10, 12, 18]
    names = [f"{group}_{n:03b}" for group in ("diseased", "healthy") for n in range(8)]
    fit = fit_paired(pd.DataFrame([diseased + healthy] * 4, columns=names))
    for term, count in {"tpr[test1,test2,test3]": 50, "fpr[test1,test2,test3]": 18}.items():
        share = count / 400
        # A conditional estimate is not quite the observed share, but within half a person of it.
        assert 400 * fit[f"joint_{term}"].estimate == pytest.approx(count, abs=0.5)
        assert fit[f"joint_{term}"].se == pytest.approx(
            (share * (1 - share) / 1600) ** 0.5, rel=0.2
        )
    assert fit["joint_tpr[test1,test3]"].estimate == pytest.approx(120 / 400, abs=1e-4)


def test_the_three_way_interaction_of_a_large_table_is_its_ratio_of_odds_ratios():
    results = np.array(list(product((0, 1), repeat=3)))
    counts, (a, b, c) = np.array([900, 200, 300, 600, 250, 700, 550, 500]), results.T
    terms = np.column_stack([a, b, c, a * b, a * c, b * c, a**0, a * b * c])
    expected = np.log(counts) @ -((-1) ** (a + b + c)), (1 / counts).sum() ** 0.5
    *margins, observed = (counts @ terms)[:, None].astype(float)
    estimate, variance = cross_tables.three_way_interaction(
        cross_tables.cells_of_three(*margins), observed
    )
    assert [estimate, variance**0.5] == pytest.approx(expected, rel=3e-3)


def test_margins_alone_are_binomial_and_have_no_joint_rates():
    fit = fit_paired(replace(SCENARIO, unreported=8).draw(np.random.default_rng(1)))
    assert (fit.family, len(fit.simplified)) == ("binomial", 1)
    assert not [term for term in fit.estimates if term.startswith(("joint", "association"))]


def test_a_covariate_is_found_and_moves_the_joint_rates():
    table = TABLE.assign(ward=[0, 1] * 4)
    table[["A_fn", "B_fn", "C_fn"]] += 100 * table[["ward"]].to_numpy()
    fit = fit_paired(table, formula="ward", covariance="structured")
    assert fit.covariate_tests().p["ward"] < 0.01
    unadjusted = JointModel.likelihood_ratio_test(fit._model, fit._model.restrictions()["ward"])
    effect = np.linalg.solve(
        fit._model.fit.covariance[0][1:12:2, 1:12:2], fit._model.covariance[1:12:2, 1:12:2]
    )
    assert fit.covariate_tests().statistic["ward"] == pytest.approx(
        unadjusted.statistic * 6 / np.trace(effect)
    )
    wards = [fit.at({"ward": ward}) for ward in (0, 1)]
    assert wards[1]["joint_tpr[A,B,C]"].upper < wards[0]["joint_tpr[A,B,C]"].lower
    intercept = fit["coefficient[sensitivity[A],Intercept]"].estimate
    assert wards[0]["sensitivity[A]"].estimate == pytest.approx(expit(intercept))


def test_repeating_each_studys_row_narrows_no_interval(fit):
    twice = fit_paired(pd.concat([TABLE] * 2))
    for term in ("sensitivity_difference[A,B]", "association_healthy[A,B]", "joint_tpr[A,B,C]"):
        assert twice[term].se > 0.99 * fit[term].se


def test_a_rate_that_cannot_be_modelled_leaves_the_others():
    table = TABLE.filter(regex="^study|^[ABC]_..$|B_C_both").assign(A_fp=0)
    fit = fit_paired(table)
    assert fit["specificity[A]"].estimate == 1
    assert np.isfinite([*fit["specificity_difference[B,C]"], *fit["joint_fpr[B,C]"]]).all()


@pytest.mark.parametrize("options", [{"method": "REML"}, {"correction": 1}, {"correlation": 0.3}])
def test_an_option_of_the_normal_model_still_chooses_it_with_a_warning(options):
    fit = fit_paired(TABLE, **options)
    assert fit.log_likelihood == fit_paired(TABLE, model="normal", **options).log_likelihood
    assert "pulls the rates towards 50%" in " ".join(fit.notes)


def test_borrowing_of_strength_is_close_to_that_in_the_normal_model(fit):
    ours, normal = (borrowing_of_strength(f) for f in (fit, fit_paired(TABLE, model="normal")))
    term = "efficiency[sensitivity[B]]"
    assert ours[term].estimate == pytest.approx(normal[term].estimate, abs=0.03)


def test_simultaneous_intervals_follow_a_change_of_interval(fit):
    wider = fit.with_interval("small_sample")
    assert wider.intervals("individual")["sensitivity[A]"] == wider["sensitivity[A]"]


def test_three_tests_cannot_be_sampled():
    with pytest.raises(InputError, match=r"With 3 tests.*cannot be 'Bayes'"):
        fit_paired(TABLE, method="Bayes")
