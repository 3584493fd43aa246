import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import metalib
from metalib import FitError, InputError, fit_accuracy, fit_outcomes, fit_proportions
from metalib.base.notes import of_kind
from metalib.engines.mixed import MixedLikelihood

TELOMERASE = metalib.load("telomerase")


def parameters(fit):
    return [
        value
        for measure in ("sensitivity", "specificity")
        for value in (*fit[f"logit_{measure}"][:2], fit[f"tau2_{measure}"].estimate)
    ]


def quick(table, **options):
    return fit_accuracy(table, rho_interval="wald", **options)


@pytest.mark.parametrize(
    ("model", "joint", "expected"),
    [
        ("normal", False, (1.1546, 0.1856, 0.1858, 1.9638, 0.5414, 2.3864)),
        ("normal", True, (1.1662, 0.1861, 0.2022, 2.0578, 0.5535, 2.5835)),
        ("binomial", False, (1.1822, 0.1758, 0.1548, 2.2151, 0.5831, 2.7488)),
        ("binomial", True, (1.1923, 0.1803, 0.1831, 2.3408, 0.6346, 3.3162)),
    ],
)
def test_riley_2007_table_3(model, joint, expected):
    fit = quick(TELOMERASE, model=model, joint=joint)
    assert parameters(fit) == pytest.approx(expected, abs=1e-4)
    assert fit.convergence.boundary == joint
    assert fit["rho"].estimate == pytest.approx(-1 if joint else math.nan, abs=0, nan_ok=True)


def test_telomerase_likelihood_and_its_test_of_rho():
    joint, separate = quick(TELOMERASE), quick(TELOMERASE, joint=False)
    assert joint.log_likelihood == pytest.approx(-50.3867, abs=1e-4)
    expected = 2 * (joint.log_likelihood - separate.log_likelihood)
    assert joint.likelihood_ratio_tests().statistic["rho", "all"] == pytest.approx(expected)
    assert joint.profile_rho([-1, 0]).tolist() == pytest.approx([0, expected], abs=1e-4)


def test_the_unconstrained_correlation_of_telomerase():
    fit = fit_outcomes(quick(TELOMERASE, model="normal").as_outcomes(), covariance="unconstrained")
    assert fit["rho[sensitivity,specificity]"].estimate == pytest.approx(-1.12, abs=0.005)
    assert "for teaching" in fit.notes[0]


def test_anti_ccp(outside):
    studies = metalib.read(outside / "anti_ccp.csv")
    fit = quick(studies)
    assert parameters(fit) == pytest.approx(
        [0.6535, 0.1276, 0.5439, 3.1090, 0.1464, 0.5772], abs=1e-4
    )
    assert fit["rho"].estimate == pytest.approx(-0.482, abs=1e-3)
    larger = quick(studies, formula="generation")
    test = larger.likelihood_ratio_tests().loc["generation", "all"]
    assert (test.statistic, test.df) == pytest.approx(
        (2 * (larger.log_likelihood - fit.log_likelihood), 2)
    )


def test_dementia_against_stata(outside):
    fit = quick(metalib.read(outside / "dementia.csv"))
    assert parameters(fit) == pytest.approx(
        [1.3710, 0.2128, 0.3591, 0.6368, 0.2075, 0.4825], abs=1e-4
    )
    hsroc = fit.tidy().filter(like="hsroc", axis=0).estimate.tolist()
    assert hsroc == pytest.approx([2.0675, 0.4423, 0.1477, 0.3340, 0.3327], abs=1.5e-4)
    ours = [
        fit["rho"].estimate,
        fit["dor"].estimate,
        fit["lr_positive"].estimate,
        *fit["lr_positive"][2:],
    ]
    assert ours == pytest.approx([-0.5987, 7.447, 2.305, 1.807, 2.941], abs=5e-4)


def test_audit_c_against_mada(outside):
    fit = quick(metalib.read(outside / "audit_c.csv"), model="normal", correct="all")
    ours = [*fit["logit_sensitivity"][:2], *fit["logit_specificity"][:2], fit["rho"].estimate]
    assert ours == pytest.approx([2.100, 0.338, 1.264, 0.174, -0.854], abs=1e-3)


def test_no_false_positives(hard):
    fit = fit_accuracy(metalib.read(hard / "accuracy_no_false_positives.csv"))
    assert parameters(fit)[0:3:2] == pytest.approx([1.1556, 0.1119], abs=1e-4)
    assert fit["specificity"]._replace(se=0) == pytest.approx((1, 0, 0.025 ** (1 / 286), 1))
    assert fit.to_dict()["estimates"]["lr_positive"]["estimate"] is None
    assert "specificity is 100% in every study" in fit.notes[0]


def test_no_heterogeneity_gives_the_common_effect_errors(hard):
    fit = fit_accuracy(metalib.read(hard / "accuracy_no_heterogeneity.csv"))
    assert fit["sensitivity"][:2] == pytest.approx((0.8, math.sqrt(0.16 / 290)))
    assert fit["specificity"][:2] == pytest.approx((0.9, math.sqrt(0.09 / 580)))
    assert not fit.between.to_numpy().any()
    assert math.isnan(fit["rho"].estimate)
    # The usual formula for one two-by-two table.
    error = math.sqrt(1 / 232 - 1 / 290 + 1 / 58 - 1 / 580)
    assert fit["lr_positive"][2:] == pytest.approx(8 * np.exp(stats.norm.interval(0.95, 0, error)))


def test_two_studies_get_a_simpler_model(hard):
    fit = fit_accuracy(metalib.read(hard / "accuracy_two_studies.csv"))
    assert fit.model == "separate binomial"
    assert "separate sensitivity and specificity" in fit.notes[0]


@pytest.mark.parametrize(
    ("name", "studies", "means"),
    [("study_without_healthy", 6, [1.1190, 2.4054]), ("excel_europe", 5, [1.2043, 3.0550])],
)
def test_awkward_tables(hard, name, studies, means):
    fit = quick(metalib.read(hard / f"accuracy_{name}.csv"))
    assert (fit.studies, fit.means.tolist()) == (studies, pytest.approx(means, abs=1e-4))


def test_one_study_has_exact_intervals_and_no_model():
    fit = fit_accuracy(TELOMERASE.iloc[:1])
    assert fit["sensitivity"][2:] == pytest.approx(stats.binomtest(25, 33).proportion_ci())
    with pytest.raises(InputError, match="no fitted model"):
        fit.confidence_region()


def test_separate_fits_are_two_meta_analyses_of_proportions():
    fit = quick(TELOMERASE, joint=False)
    alone = fit_proportions(TELOMERASE, measure="specificity", interval="wald")
    assert fit["prediction_specificity"] == pytest.approx(
        alone["prediction"], abs=1e-5, nan_ok=True
    )
    columns = ["proportion", "lower", "shrunken", "shrunken_upper"]
    rates = fit.study_estimates().loc["specificity"][columns].to_numpy()
    assert rates == pytest.approx(alone.study_estimates()[columns].to_numpy(), abs=1e-5)


def test_the_hsroc_curve_passes_the_summary_point_with_the_ratio_of_sds():
    fit = quick(TELOMERASE)
    (first, second), sds = fit.means, np.sqrt(np.diag(fit.between))
    curve = fit.hsroc_curve(expit([second, second - sds[1]]))
    assert curve.tolist() == pytest.approx(expit([first, first + sds[0]]))


def test_swapping_the_groups_swaps_the_measures():
    swapped = TELOMERASE.rename(columns={"tp": "tn", "tn": "tp", "fp": "fn", "fn": "fp"})
    expected = parameters(quick(TELOMERASE))
    assert parameters(quick(swapped)) == pytest.approx(expected[3:] + expected[:3], abs=1e-5)


def test_a_subgroup_without_errors_is_named():
    table = TELOMERASE.assign(site=np.where(TELOMERASE.fp == 0, "perfect", "other"))
    with pytest.raises(FitError, match=r"specificity is 0% or 100% \(7\)"):
        fit_accuracy(table, formula="site")


@pytest.mark.parametrize("options", [{"se": "least_squares"}, {"joint": "maybe"}, {"method": "DL"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit_accuracy(pd.DataFrame(TELOMERASE), **options)


def test_a_variance_next_to_zero_gets_no_absurd_limits_or_curve():
    rows = [[33, 8, 11, 114], [31, 4, 12, 92], [21, 2, 15, 123], [22, 3, 8, 77], [12, 0, 10, 88]]
    rows += [[10, 3, 25, 121], [8, 2, 8, 106], [15, 3, 9, 93]]
    fit = quick(pd.DataFrame(rows, columns=["tp", "fn", "fp", "tn"]))
    assert fit["tau2_sensitivity"].estimate > 0
    assert fit.tidy().upper.max() < 1000
    assert "no HSROC curve" in of_kind(fit.notes, "curve")[0]


def test_a_measure_at_both_extremes_steps_down_to_an_exact_interval():
    fit = quick(TELOMERASE.assign(fn=[5] + [0] * 9, tp=[0] + [9] * 9))
    assert fit["sensitivity"][2:] == pytest.approx(stats.binomtest(81, 86).proportion_ci())
    assert "0% in some studies and 100% in all the others" in fit.simplified[0]


def test_a_joint_fit_that_fails_steps_down(monkeypatch):
    fit = MixedLikelihood.fit

    def failing(self, *arguments):
        maximum = fit(self, *arguments)
        maximum.converged[:] = self.structure.size < 3
        return maximum

    monkeypatch.setattr(MixedLikelihood, "fit", failing)
    simpler = fit_accuracy(TELOMERASE)
    assert simpler.model == "separate binomial"
    assert simpler.simplified[0].startswith("The joint model did not converge")


def test_a_fixed_rule_profiles_rho_out_to_the_boundary():
    pet = metalib.load("pet")
    assert fit_accuracy(pet, nodes=5)["rho"][2:] == pytest.approx(
        fit_accuracy(pet)["rho"][2:], abs=0.002
    )
