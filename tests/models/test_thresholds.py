import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

import metalib
from metalib import FitError, InputError, fit_accuracy, fit_thresholds, summary_lines
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.models.accuracy.roc_lines import area
from metalib.papers.hamza2009.scenarios import SCENARIOS, as_table, synthetic_cage
from metalib.simulation import simulate
from metalib.tables import at_threshold
from tests.sparse_tables import sparse_table

WELLS, FENO = metalib.load("wells"), metalib.load("feno")


def as_long(wide, cutoffs):
    parts = [at_threshold(wide, j + 1).assign(threshold=value) for j, value in enumerate(cutoffs)]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=1)


def drawn(seed=1, **changes):
    return as_table(
        replace(SCENARIOS[1], **changes).draw(np.random.default_rng(seed), 1)[0], "test"
    )


@pytest.fixture(scope="module")
def wells():
    return fit_thresholds(WELLS)


def test_wells_against_importance_sampling(wells):
    """tests/reference/wells.py computes these values without metalib."""
    expected = {"xi[1]": -2.0868, "xi[2]": -0.0575, "var_alpha": 1.0656, "cov_alpha_delta": -0.4256}
    expected |= {"var_delta": 0.2247, "var_residual": 0.0889}
    assert {term: wells[term].estimate for term in expected} == pytest.approx(expected, abs=1e-3)
    assert wells["alpha"][:2] + wells["beta"][:2] == pytest.approx(
        (2.13, 0.3429, 1.1301, 0.0674), abs=1e-3
    )
    assert wells.log_likelihood == pytest.approx(-175.569, abs=1e-3)


def test_the_curve_passes_through_each_threshold_inside_its_bands(wells):
    curve = wells.curve([wells["specificity[1]"].estimate, 0.5])
    assert curve.sensitivity.iloc[0] == pytest.approx(wells["sensitivity[1]"].estimate)
    alpha, se, lower, _ = wells["alpha"]
    sd = math.sqrt(se**2 + wells["var_alpha"].estimate)
    expected = expit([lower, stats.t.ppf(0.025, 9, alpha, sd)])
    assert curve[["lower", "prediction_lower"]].iloc[1].tolist() == pytest.approx(expected)
    assert wells.study_curves().alpha.mean() == pytest.approx(alpha, abs=1e-3)
    assert wells.study_curves().alpha.idxmin() == "9"


@pytest.mark.parametrize("form", ["compound", "autoregressive", "toeplitz", "unstructured"])
def test_feno_with_its_empty_cells_converges(form):
    fit = fit_thresholds(FENO, covariance=form)
    assert fit.convergence.integration_error < 2e-3
    assert (
        fit.log_likelihood > fit_thresholds(FENO, covariance=form, correlated=False).log_likelihood
    )
    assert 0.7 < fit["auc"].estimate < 0.8


def test_likelihood_ratio_tests_compare_the_right_fits(wells):
    tests = wells.likelihood_ratio_tests()
    unrelated, sloped = (
        fit_thresholds(WELLS, correlated=False),
        fit_thresholds(WELLS, random_slope=True),
    )
    gains = [
        wells.log_likelihood - unrelated.log_likelihood,
        sloped.log_likelihood - wells.log_likelihood,
    ]
    assert tests.statistic.tolist() == pytest.approx(2 * np.array(gains))
    assert tests.p.tolist() == pytest.approx(stats.chi2.sf(tests.statistic, 1) * [1, 0.5])
    assert sloped.likelihood_ratio_tests().statistic["random_slope"] == pytest.approx(2 * gains[1])


@pytest.mark.parametrize("cutoffs", [(2.5, 0.5), (-1, 7)], ids=["high is ill", "low is ill"])
def test_a_long_table_gives_the_wide_result(wells, cutoffs):
    fit = fit_thresholds(as_long(WELLS, cutoffs))
    assert fit.tidy().to_numpy() == pytest.approx(wells.tidy().to_numpy(), abs=1e-4)
    assert fit.cutoffs == {1: cutoffs[0], 2: cutoffs[1]}
    assert any(("above" if cutoffs[0] > cutoffs[1] else "below") in note for note in fit.notes)


def test_the_order_of_the_columns_does_not_matter(wells):
    shuffled = WELLS[
        ["healthy_3", "diseased_2", "study", "healthy_1", "diseased_3", "diseased_1", "healthy_2"]
    ]
    assert fit_thresholds(shuffled)["auc"].estimate == pytest.approx(wells["auc"].estimate)


def test_lumped_categories_are_missing_thresholds():
    lumped = FENO.copy()
    for group in ("diseased", "healthy"):
        lumped.loc[0, f"{group}_3"] += lumped.loc[0, f"{group}_2"]
        lumped.loc[1, f"{group}_3"] += lumped.loc[1, f"{group}_4"]
        lumped.loc[0, f"{group}_2"] = lumped.loc[1, f"{group}_4"] = np.nan
    long = as_long(FENO, (30, 20, 10))
    gone = ((long.study == FENO.study[0]) & (long.threshold == 20)) | (
        (long.study == FENO.study[1]) & (long.threshold == 10)
    )
    fit = fit_thresholds(lumped)
    assert fit.log_likelihood == pytest.approx(fit_thresholds(long[~gone]).log_likelihood, abs=1e-3)
    assert "lumped" in fit.notes[0]


def test_a_category_that_is_always_empty_is_merged(wells):
    padded = WELLS.rename(columns=lambda name: name.replace("_3", "_4")).assign(
        diseased_3=0, healthy_3=0
    )
    fit = fit_thresholds(padded)
    assert fit["alpha"] == pytest.approx(wells["alpha"])
    assert "Threshold 3 is not modelled" in fit.notes[0]


def test_covariates_of_each_part_are_recovered_from_synthetic_studies():
    first = drawn(1, studies=60).assign(x=0)
    second = drawn(2, studies=60, alpha=3.2, beta=1.1, xi=(-2.5, -1.0)).assign(x=1)
    both = pd.concat([first, second], ignore_index=True).drop(columns="study")
    fit = fit_thresholds(both, formula="x", slope_formula="x", threshold_formula="x")
    for part, truth in {"alpha": 0.8, "beta": 0.3, "xi": 0.5}.items():
        estimate, se, *_ = fit[f"coefficient[{part},x]"]
        assert abs(estimate - truth) < 3 * se < 0.6
    assert fit.at({"x": 0})["beta"] == pytest.approx(fit["coefficient[beta,Intercept]"])


def test_two_tests_with_different_numbers_of_categories():
    first = drawn(1, studies=25).assign(test="A")
    second = drawn(2, studies=25, alpha=3.2, xi=(-4.0, -2.5, -0.5)).assign(test="B")
    fit = fit_thresholds(
        pd.concat([first, second], ignore_index=True).drop(columns="study"), groups="test"
    )
    assert fit.thresholds == {"A": (1, 2), "B": (1, 2, 3)}
    for term, truth in {
        "xi[A,2]": -1.5,
        "xi[B,2]": -2.5,
        "alpha[B]": 3.2,
        "auc[A]": area(2.4, 0.8),
    }.items():
        assert abs(fit[term].estimate - truth) < 3 * fit[term].se
    assert fit.curve([0.5], group="B").sensitivity.item() == pytest.approx(
        expit(fit["alpha[B]"].estimate)
    )


def test_ten_categories_record_their_integration_error():
    fit = fit_thresholds(drawn(studies=8, xi=tuple(np.linspace(-4, 1, 9)), var_residual=0.015))
    assert 0 < fit.convergence.integration_error < 0.02
    assert abs(fit["beta"].estimate - 0.8) < 3 * fit["beta"].se


def test_the_curve_is_recovered_where_a_bivariate_line_is_not():
    measures = simulate(SCENARIOS[1:], replications=60, jobs=1).set_index(
        ["method", "term", "statistic"]
    )
    assert measures.value["mrem", "fit", "converged"] == 1
    mrem, line = (measures.loc[method, "sensitivity", "bias"] for method in ("mrem", "eta_on_xi"))
    assert abs(mrem.value) < 4 * mrem.mcse
    assert abs(line.value) > 6 * line.mcse
    assert measures.value["mrem", "auc", "coverage"] > 0.85


def test_a_long_table_with_many_cutoffs(outside):
    table = metalib.read(outside / "feno_long.csv")
    assert any("154 to 155" in note for note in table.attrs["notes"])
    with pytest.raises(InputError, match=r"53 cut-offs, and at most 9.*-p thresholds"):
        fit_thresholds(table, model="mrem")
    assert fit_thresholds(table, thresholds="30, 20").cutoffs == {1: 30, 2: 20}
    assert metalib.read(outside / "iqcode_metadta.csv").attrs["kind"] == "accuracy"


def changed(column, by):
    long = as_long(WELLS, (2, 1)).sort_index()
    long.loc[0, column] += by
    return long


def test_a_total_that_slips_by_two_is_noted():
    notes = fit_thresholds(changed("tn", 2)).notes
    assert any("Study '1' has 85 to 87 healthy" in note for note in notes)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("tn", 3), {}, "Study '1'.*between 85 and 88"),
        (changed(["tp", "fn"], [7, -7]), {}, "Study '1'.*cannot be cumulative"),
        (changed("threshold", -1), {}, "Study '1'.*twice"),
        (changed("tp", np.nan), {}, "Study '1'.*blank"),
        (changed("tp", 0), {"thresholds": "3"}, "no threshold 3"),
        (changed("tp", 0), {"thresholds": "high"}, "such as 10,20,30"),
        (WELLS, {"thresholds": "1"}, "no study reports two thresholds"),
        (WELLS.assign(diseased_2=0, healthy_2=0), {}, "no study has anybody in category 2"),
        (WELLS, {"random_slope": "varying"}, "false, true, correlated"),
        (WELLS.iloc[:2], {"formula": "1"}, "at least 3 studies"),
        (
            WELLS.assign(healthy_2=WELLS.healthy_2.mask(WELLS.index == 3)),
            {},
            "Study '4'.*healthy_2",
        ),
        (WELLS.drop(columns="healthy_3"), {}, "no column 'healthy_3'"),
        (WELLS.assign(diseased_11=1), {}, "11 categories"),
        (WELLS, {"groups": "test"}, "groups cannot be"),
        (WELLS, {"covariance": "banded"}, "toeplitz"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(InputError, match=message):
        fit_thresholds(table, **options)


def test_a_perfect_test_has_no_finite_curve():
    perfect = WELLS.assign(diseased_2=0, diseased_3=0)
    with pytest.raises(FitError, match="did not converge"):
        fit_thresholds(perfect, formula="1")
    fit = fit_thresholds(perfect)
    assert np.isnan(fit["auc"].estimate)
    everyone = perfect.diseased_1.sum()
    assert fit["sensitivity[1]"].lower == pytest.approx(0.025 ** (1 / everyone))
    with pytest.raises(InputError, match="no curve"):
        fit.curve()


@pytest.mark.parametrize("table", [WELLS.assign(diseased_2=0, diseased_3=0), sparse_table(39)[1]])
def test_a_hopeless_fit_is_given_up_before_the_finest_rules(table, monkeypatch):
    fits, fit = [], OrderedLikelihood.fit
    monkeypatch.setattr(OrderedLikelihood, "fit", lambda self: fits.append(fit(self)) or fits[-1])
    assert not fit_thresholds(table).has_curve
    assert max(fit.nodes[0] for fit in fits) <= 17


@pytest.mark.parametrize("seed", [79, 919, 1159, 1219])
def test_a_table_that_cannot_fix_a_curve_is_pooled_by_threshold(seed):
    table = sparse_table(seed)[1]
    fit = fit_thresholds(table)
    alone = fit_accuracy(metalib.tables.at_threshold(table, 2))
    assert "each threshold was pooled on its own" in fit.simplified[0]
    assert fit["sensitivity[2]"] == pytest.approx(alone["sensitivity"], nan_ok=True)


@pytest.mark.parametrize(("alpha", "beta"), [(2.11, 0.107), (7.6, 2.28), (-1, 1), (40, 30)])
def test_areas_are_exact(alpha, beta):
    expected = integrate.quad(
        lambda x: expit(alpha + beta * logit(x)), 0, 1, points=[0.2], limit=200
    )
    assert area(alpha, beta) == pytest.approx(expected[0], abs=1e-8)


def test_the_lines_pass_through_the_summary_point_at_each_covariate():
    fit = fit_accuracy(
        at_threshold(synthetic_cage(1), 3), formula="primary_care", rho_interval="wald"
    )
    base, other = (summary_lines(fit.at({"primary_care": z})) for z in (0, 1))
    there = fit.at({"primary_care": 1})
    assert other.curve("d_on_s", [there["specificity"].estimate]).item() == pytest.approx(
        there["sensitivity"].estimate
    )
    shift = other["alpha[major_axis]"].estimate - base["alpha[major_axis]"].estimate
    assert base["gamma[major_axis,primary_care]"].estimate == pytest.approx(shift)
    # Rutter and Gatsonis's slope is exp(−β) in their own parameters.
    slope, (shape, se, *_) = base["beta[rutter_gatsonis]"], fit["hsroc_beta"]
    assert slope[:2] == pytest.approx((math.exp(-shape), math.exp(-shape) * se))


def test_an_improper_line_gets_a_warning_and_no_area():
    lines = summary_lines(fit_accuracy(at_threshold(WELLS, 1), rho_interval="wald"))
    assert lines["beta[eta_on_xi]"].estimate < 0
    assert math.isnan(lines["auc[eta_on_xi]"].estimate)
    assert lines.notes[-1].startswith("Improper curves: η on ξ, ξ on η")


def test_groups_keep_their_own_curves_under_covariates():
    poor = drawn(2, alpha=0.0).assign(test="B")
    both = pd.concat([drawn(1).assign(test="A"), poor], ignore_index=True).drop(columns="study")
    fit = fit_thresholds(both.assign(year=np.arange(40) % 7), groups="test", formula="year")
    assert fit["auc[A]"].lower > 0.8 > 0.6 > fit["auc[B]"].upper
    as_first = fit.at({"test": "A"})
    assert as_first["sensitivity[B,1]"] == pytest.approx(fit["sensitivity[B,1]"])
    assert as_first["auc"].estimate == pytest.approx(fit["auc[A]"].estimate, abs=0.01)


def test_a_study_with_a_single_threshold_counts(wells):
    fit = fit_thresholds(as_long(WELLS, (2, 1)).drop(index=0))
    assert fit.studies == 11
    assert fit["alpha"].estimate == pytest.approx(wells["alpha"].estimate, abs=0.1)


def test_a_rate_that_no_study_observed_has_no_interval():
    fit = fit_thresholds(WELLS.assign(healthy_1=0, healthy_2=WELLS.healthy_1 + WELLS.healthy_2))
    assert math.isnan(fit["specificity[1]"].lower + fit["dor[1]"].estimate)
    assert any("only extrapolates" in note for note in fit.notes)


def test_lines_that_depend_on_a_boundary_correlation_have_no_errors():
    lines = summary_lines(fit_accuracy(metalib.load("telomerase"), rho_interval="wald"))
    assert math.isnan(lines["beta[xi_on_eta]"].se)
    assert lines["beta[rutter_gatsonis]"].se > 0
    assert "boundary" in lines.notes[-1]
