import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import metalib
from metalib import FitError, InputError, fit_thresholds
from metalib.base.notes import of_kind
from metalib.engines.continuous import MarkerLikelihood
from tests.synthetic_markers import marker_table, table_that_defeats_the_mrem, truth

FENO = metalib.load("feno_all_cutoffs")
SMALL = marker_table(1, 8, 100)
GROUPS = ("diseased", "healthy")
QUICK = {"transform": "identity", "random_scale": False, "cutoffs": "6"}


@pytest.fixture(scope="module")
def feno():
    return fit_thresholds(FENO, cutoffs="25,50")


@pytest.fixture(scope="module")
def small():
    return fit_thresholds(SMALL, **QUICK)


def check_reference(fit, locations, scales, sds, log_likelihood, rates, auc, best):
    """Against values computed outside metalib, by adaptive quadrature on 21² and 7⁴ nodes.

    No script was kept. tests/engines/test_continuous.py checks the likelihood by brute force.
    """
    value = fit.tidy().estimate
    assert [value[f"location[{g}]"] for g in GROUPS] == pytest.approx(locations, abs=2e-4)
    assert [value[f"scale[{g}]"] for g in GROUPS] == pytest.approx(scales, abs=2e-4)
    assert value.filter(like="var_").pow(0.5).tolist() == pytest.approx(sds, abs=2e-4)
    at = [value[f"{rate}_at[{c}]"] for c in (25, 50) for rate in ("sensitivity", "specificity")]
    assert [*at, value["auc"]] == pytest.approx([*rates, auc], abs=2e-4)
    assert [fit.log_likelihood, value["best_cutoff"]] == pytest.approx(
        [log_likelihood, best], abs=0.01
    )


def test_feno_gets_the_continuous_model_on_the_log_scale_with_random_scales(feno):
    assert (feno.transform, feno.random_scale, feno.studies) == ("log", True, 29)
    assert feno.aic["log"] == pytest.approx(2 * (14 + 726.46), abs=0.02)
    sds, rates = [0.5527, 0.3070, 0.1597, 0.1892], [0.6920, 0.7791, 0.3627, 0.9592]
    check_reference(feno, [3.6275, 2.7585], [0.5047, 0.3653], sds, -726.46, rates, 0.7922, 26.22)


def test_feno_with_common_scales():
    fit = fit_thresholds(FENO, random_scale=False, cutoffs=[25, 50])
    sds, rates = [0.5324, 0.3279], [0.6887, 0.7836, 0.3411, 0.9656]
    check_reference(fit, [3.5978, 2.7837], [0.4772, 0.3383], sds, -743.447, rates, 0.7918, 26.13)


@pytest.mark.parametrize("weight", [0.2, 0.5, 0.7, 0.8])
def test_the_best_cutoff_beats_a_fine_grid(feno, weight):
    grid = np.geomspace(3, 200, 4000)
    rates = feno.rates(grid).estimate
    index = weight * rates["sensitivity"] + (1 - weight) * rates["specificity"]
    # With enough weight on sensitivity, it is best to call everybody positive.
    expected = index.idxmax() if index.max() > weight else np.nan
    assert feno.best_cutoff(weight).estimate == pytest.approx(expected, rel=1e-3, nan_ok=True)


def test_the_curve_and_the_densities_agree_with_the_rates(feno):
    at = feno.rates([25]).estimate
    assert feno.curve(at["specificity"]).sensitivity.iloc[0] == pytest.approx(at.iloc[0])
    for group in GROUPS:
        law = stats.logistic(feno[f"location[{group}]"].estimate, feno[f"scale[{group}]"].estimate)
        assert feno.densities([25])[group].iloc[0] == pytest.approx(law.pdf(np.log(25)))
        assert feno.quantiles([0.9])[group].iloc[0] == pytest.approx(np.exp(law.ppf(0.9)))


def test_the_prediction_interval_by_hand(small):
    rate, se, *_ = small["sensitivity_at[6]"]
    between = small["var_location[diseased]"].estimate / small["scale[diseased]"].estimate ** 2
    sd = np.sqrt(between + (se / rate / (1 - rate)) ** 2)
    expected = expit(stats.t.interval(0.95, 8 - 2, logit(rate), sd))
    assert small["prediction_sensitivity_at[6]"][2:] == pytest.approx(expected)


def test_small_sample_intervals_are_wider(small):
    wider = fit_thresholds(SMALL, interval="small_sample", **QUICK)
    for term in (*truth(), "prediction_specificity_at[6]"):
        assert wider[term].lower < small[term].lower < small[term].upper < wider[term].upper
        assert small.estimates_with("small_sample")[term][2:] == pytest.approx(wider[term][2:])


@pytest.mark.parametrize("reported", [(5, 26), (1, 1, 2, 5)])
def test_huge_studies_with_tight_cutoffs_recover_the_truth(reported):
    fit = fit_thresholds(marker_table(1, 16, 10_000, reported), transform="identity", cutoffs=[6])
    assert fit.random_scale
    for term, value in truth().items():
        assert fit[term].estimate == pytest.approx(value, abs=3 * fit[term].se), term


def test_a_singular_covariance_does_not_stall_the_search():
    """Here L can be rotated freely, and the quadrature error makes that direction seem to rise."""
    fit = fit_thresholds(marker_table(1, 100, 100), transform="log")
    assert fit.random_scale
    assert fit.convergence.nodes <= 9


def test_intervals_cover_the_truth():
    """Errors in units of the SE must be standard normal. The benchmark has a larger simulation."""
    fits = [fit_thresholds(marker_table(seed, 25, 80, scale_sd=0), **QUICK) for seed in range(30)]
    for term, value in truth().items():
        errors = np.array([(fit[term].estimate - value) / fit[term].se for fit in fits])
        assert abs(errors.mean()) < 0.55
        assert 0.6 < errors.std() < 1.45
        assert sum(fit[term].lower < value < fit[term].upper for fit in fits) >= 24


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([-1e4, -1, 1e-3, 50]), st.floats(-100, 100), st.integers(0, 9))
def test_the_unit_the_direction_and_the_order_of_rows_change_nothing(small, unit, shift, seed):
    table = SMALL.assign(threshold=unit * (SMALL.threshold + shift)).sample(
        frac=1, random_state=seed
    )
    fit = fit_thresholds(table, **QUICK | {"cutoffs": [unit * (6 + shift)]})
    assert fit.high == (unit > 0)
    assert fit["auc"] == pytest.approx(small["auc"], abs=1e-4)
    assert fit["sensitivity_at[best]"] == pytest.approx(small["sensitivity_at[best]"], abs=1e-4)
    for term in ("best_cutoff", "location[healthy]"):
        limits = np.sort(np.array(fit[term][2:]) / unit - shift)
        assert limits == pytest.approx(small[term][2:], abs=1e-4)


def test_a_covariate_moves_the_locations():
    table = marker_table(2, 30, 200, scale_sd=0, shift=0.8)
    table.loc[table.study == "Synthetic 0", "late"] = np.nan
    fit = fit_thresholds(table, formula="late", **QUICK)
    assert fit.studies == 29
    for group, value in zip(GROUPS, (0.8, 0), strict=True):
        intercept, slope = (fit.coefficients[group, name] for name in ("Intercept", "late"))
        assert slope.estimate == pytest.approx(value, abs=3 * slope.se)
        late = fit.at({"late": 1})[f"location[{group}]"].estimate
        assert late == pytest.approx(intercept.estimate + slope.estimate)
    plain = fit_thresholds(table.dropna(), **QUICK)
    expected = [2 * (fit.log_likelihood - plain.log_likelihood), 2]
    assert fit.covariate_tests().loc["late"].tolist()[:2] == pytest.approx(expected, abs=1e-3)


def test_it_steps_down_to_common_scales_with_a_note(monkeypatch, small):
    few = fit_thresholds(marker_table(1, 4, 100, (8,)), model="continuous")
    assert not few.random_scale
    assert "Random scales need 5 studies" in few.simplified[0]
    monkeypatch.setattr(
        MarkerLikelihood, "_settled", lambda self, *_: np.array([self._effects < 4])
    )
    monkeypatch.setattr(MarkerLikelihood, "_cannot_converge", lambda *_: np.array([False]))
    rules = MarkerLikelihood._rules
    monkeypatch.setattr(MarkerLikelihood, "_rules", lambda self: iter(list(rules(self))[:2]))
    fit = fit_thresholds(marker_table(1, 6, 100, (8,)), transform="identity")
    assert not fit.random_scale
    assert "did not converge" in fit.simplified[0]


def test_results_outside_the_reported_range_carry_a_warning(small):
    fit = fit_thresholds(SMALL, **QUICK | {"cutoffs": "6,9"})
    assert [note for note in of_kind(fit.notes, "caution") if "range (9)" in note]
    assert not [note for note in small.notes if "extrapolated" in note]
    assert fit.rates([6, 9]).extrapolated.tolist() == [False, True] * 2


def test_no_cutoff_is_best_for_a_test_that_points_the_wrong_way():
    swapped = SMALL.rename(columns={"tp": "fp", "fp": "tp", "fn": "tn", "tn": "fn"})
    fit = fit_thresholds(swapped, **QUICK)
    assert np.isnan(fit["best_cutoff"].estimate)
    assert len([n for n in fit.notes if "no best cut-off" in n or "not swapped" in n]) == 2


def test_a_cutoff_of_zero_rules_out_the_log():
    table = SMALL.assign(threshold=SMALL.threshold - SMALL.threshold.min())
    assert list(fit_thresholds(table, random_scale=False).aic) == ["identity"]
    with pytest.raises(InputError, match="cut-off 0 has no logarithm"):
        fit_thresholds(table, transform="log")


def test_500_cutoffs_fit_and_more_are_refused():
    cutoffs = np.linspace(4, 8, 501)
    table = marker_table(1, 4, 200, (501,), cutoffs=cutoffs)
    assert len(fit_thresholds(table[table.threshold < 8], **QUICK).reporting) == 500
    with pytest.raises(InputError, match="501 cut-offs, and at most 500"):
        fit_thresholds(table)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FENO, {"model": "mrem"}, "53 cut-offs.*-p model continuous"),
        (FENO, {"random_slope": True}, "53 cut-offs.*-p model continuous"),
        (FENO, {"model": "continuous", "groups": "x"}, "groups is an option of the mrem"),
        (FENO, {"model": "mrem", "cutoffs": "25"}, "cutoffs is an option of the continuous"),
        (FENO, {"cutoffs": "high"}, "cutoffs cannot be 'high'"),
        (FENO, {"cutoffs": "nan"}, "cutoffs cannot be 'nan'"),
        (FENO, {"weight": 70}, "weight cannot be 70"),
        (FENO, {"transform": "sqrt"}, "log, identity"),
        (metalib.load("wells"), {"model": "continuous"}, "without their cut-off values"),
        (marker_table(1, 2, 50, (12,)), {}, "at least 3 studies"),
    ],
)
def test_refusals_name_the_cause(table, options, message):
    with pytest.raises(InputError, match=message):
        fit_thresholds(table, **options)


def test_a_group_that_is_never_positive_gives_no_numbers():
    with pytest.raises(FitError, match="commonest cut-off as accuracy"):
        fit_thresholds(SMALL.assign(fp=0, tn=100), **QUICK)


def test_the_mrem_names_the_cutoff_at_fault():
    table = table_that_defeats_the_mrem()
    fit = fit_thresholds(table)
    assert not fit.has_curve
    assert fit.notes[-1].values["cutoff"] == 6.2
    assert "at fault is 6.2" in fit.notes[-1]
    assert "-p thresholds 5.6,6" in fit.notes[-1]
    assert fit_thresholds(table, **QUICK).has_curve
