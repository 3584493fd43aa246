import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import metalib
from metalib import InputError, fit_outcomes

CASES = json.loads((Path(__file__).parents[1] / "reference/outcomes.json").read_text())["cases"]
TWO, TWO_MISSING, THREE = (pd.DataFrame(case["table"]) for case in CASES[:3])


@pytest.mark.parametrize("position", range(6))
@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_against_metafor(case, position):
    """See tests/reference/outcomes.R."""
    pinned = case["fits"][position]
    fit = fit_outcomes(pd.DataFrame(case["table"]), rho_interval="wald", **pinned["options"])
    terms = [f"mean[{name}]" for name in fit.outcomes]
    if "formula" in pinned["options"]:
        terms = [f"coefficient[{n},{c}]" for c in ("Intercept", "dose") for n in fit.outcomes]
    tidy = fit.tidy().loc[terms]
    assert tidy.estimate.tolist() == pytest.approx(pinned["coefficients"], abs=1e-4)
    assert tidy.se.tolist() == pytest.approx(pinned["se"], abs=1e-4)
    assert fit.between.to_numpy() == pytest.approx(np.array(pinned["between"]), abs=1e-4)
    assert fit.log_likelihood == pytest.approx(pinned["log_likelihood"], abs=1e-4)


def test_riley_2007_cd4(outside):
    trials = metalib.read(outside / "cd4.csv")
    separate, joint = fit_outcomes(trials, covariance="diagonal"), fit_outcomes(trials)
    for fit, aids, cd4 in (
        (separate, (-0.0490, 0.0695, 0.0252), (17.301, 5.561, 379.8)),
        (joint, (-0.1087, 0.0761, 0.0497), (18.082, 5.777, 418.7)),
    ):
        assert (*fit["mean[aids]"][:2], fit["tau2[aids]"].estimate) == pytest.approx(aids, abs=1e-4)
        assert (*fit["mean[cd4]"][:2], fit["tau2[cd4]"].estimate) == pytest.approx(cd4, rel=2e-4)
    assert joint["rho[aids,cd4]"].estimate == -1
    assert "0 was assumed" in joint.notes[0]
    assert "from -0.8 to 0.8 move the mean" in joint.notes[1]


def test_p53_with_an_assumed_correlation(outside):
    raw = pd.read_csv(outside / "p53_stata.csv")
    table = pd.DataFrame(
        {"os_estimate": raw.lnHRos, "os_se": raw.VlnHRosos**0.5}
        | {"dfs_estimate": raw.lnHRdfs, "dfs_se": raw.VlnHRdfsdfs**0.5}
    )
    fit = fit_outcomes(table, correlation=0.7)
    assert fit.means.tolist() == pytest.approx([0.09384, -0.32332], abs=1e-5)
    assert fit["rho[os,dfs]"].estimate == 1


def test_fibrinogen_with_two_outcomes(fibrinogen):
    fit = fit_outcomes(fibrinogen)
    assert fit.means.tolist() == pytest.approx([0.27134, 0.34664], abs=1e-5)
    assert fit["rho[full,partial]"].estimate == 1
    lent = [100 * (1 - fit[f"efficiency[{name}]"].estimate) for name in fit.outcomes]
    assert lent == pytest.approx([53.3, 1.8], abs=0.05)


def test_fibrinogen_with_four_outcomes(outside):
    raw, table = pd.read_csv(outside / "fibrinogen_mixmeta.csv"), {}
    for a in range(2, 6):
        table |= {f"g{a}_estimate": raw[f"b{a}"], f"g{a}_se": raw[f"V_{a}_{a}"] ** 0.5}
        for b in range(2, a):
            table[f"corr_g{b}_g{a}"] = raw[f"V_{b}_{a}"] / (table[f"g{a}_se"] * table[f"g{b}_se"])
    fit = fit_outcomes(pd.DataFrame(table))
    assert fit.means.tolist() == pytest.approx([0.16158, 0.39260, 0.56201, 0.89733], abs=1e-5)
    sds = np.sqrt(np.diag(fit.between))
    assert sds == pytest.approx([0.22734, 0.28611, 0.30834, 0.32743], abs=1e-5)


def test_mycn_converges_with_sensible_errors(outside):
    raw = pd.read_csv(outside / "mycn_stata.csv")
    names = {
        f"{old}{j}": f"o{j}_{new}"
        for j in range(1, 5)
        for old, new in (("y", "estimate"), ("s", "se"))
    }
    fit = fit_outcomes(raw[list(names)].rename(columns=names))
    errors = np.sqrt(np.diag(fit.mean_covariance))
    assert ((errors > 0.05) & (errors < 1)).all()


def test_scales_far_apart(hard):
    fit = fit_outcomes(metalib.read(hard / "outcomes_scales_far_apart.csv"))
    assert fit.means.tolist() == pytest.approx([0.00029005, 16_092.8], rel=2e-5)
    assert fit["rho[risk,cost]"].estimate == pytest.approx(0.7605, abs=1e-4)


def test_impossible_correlations_are_refused_by_study(hard):
    table = pd.read_csv(hard / "outcomes_impossible_correlations.csv")
    with pytest.raises(InputError, match="Study 'B'"):
        fit_outcomes(table)
    with pytest.raises(InputError, match="not positive definite in study B"):
        fit_outcomes(table.drop(columns="corr_b_c"))


def restricted_likelihood(table, sds, rho):
    """For two complete outcomes, up to a constant, written out study by study."""
    between = np.outer(sds, sds) * [[1, rho], [rho, 1]]
    totals = [
        np.outer(se, se) * [[1, r], [r, 1]] + between
        for se, r in zip(table[["a_se", "b_se"]].to_numpy(), table.corr_a_b, strict=True)
    ]
    weights, y = np.linalg.inv(totals), table[["a_estimate", "b_estimate"]].to_numpy()
    mean = np.linalg.solve(weights.sum(0), np.einsum("kij,kj->i", weights, y))
    value = sum(
        stats.multivariate_normal.logpdf(*pair)
        for pair in zip(y - mean, 0 * y, totals, strict=True)
    )
    return value - np.linalg.slogdet(weights.sum(0))[1] / 2


def test_profile_limits_of_rho_are_where_the_likelihood_has_dropped():
    fit = fit_outcomes(TWO, level=0.8)
    estimate, _, *limits = fit["rho[a,b]"]
    heights = [
        -optimize.minimize(lambda s, r=r: -restricted_likelihood(TWO, np.exp(s), r), [0, 0]).fun
        for r in (estimate, *limits)
    ]
    at_lower, at_upper = 2 * (heights[0] - np.array(heights[1:]))
    assert at_lower == pytest.approx(stats.chi2.ppf(0.8, 1), abs=1e-4)
    assert limits[1] == 1
    assert at_upper < at_lower


def test_any_pair_of_three_outcomes_has_a_profile():
    fit = fit_outcomes(THREE, rho_interval="profile")
    estimate, _, lower, upper = fit["rho[b,c]"]
    profile = fit.profile_rho([lower, estimate, upper], pair=["c", "b"])
    assert profile.tolist() == pytest.approx([3.8415, 0, 3.8415], abs=1e-3)


def test_delta_method_and_t_intervals():
    fit = fit_outcomes(TWO_MISSING, interval="t")
    (a, b), covariance = fit.means, fit.mean_covariance.to_numpy()
    slope = np.array([1 / b, -a / b**2])
    ratio = fit.derive(lambda means: means["a"] / means["b"])
    assert ratio[:2] == pytest.approx((a / b, math.sqrt(slope @ covariance @ slope)))
    df = TWO_MISSING.b_se.count() - 1
    assert fit["mean[b]"][2:] == pytest.approx(stats.t.interval(0.95, df, *fit["mean[b]"][:2]))


def test_observed_information_adds_to_least_squares():
    plain, observed = (
        fit_outcomes(TWO_MISSING, se=se)["mean[b]"] for se in ("least_squares", "observed")
    )
    assert plain.estimate == observed.estimate
    assert plain.se < observed.se < 1.2 * plain.se


def test_regions_are_contours_of_the_right_quadratic_forms():
    fit = fit_outcomes(TWO)
    for outline, covariance, radius in (
        (fit.confidence_region(), fit.mean_covariance, stats.chi2.ppf(0.95, 2)),
        (fit.prediction_region(), fit.mean_covariance + fit.between, 2 * stats.f.ppf(0.95, 2, 10)),
    ):
        offsets = (outline - fit.means).to_numpy()
        assert np.einsum(
            "ni,ij,nj->n", offsets, np.linalg.inv(covariance), offsets
        ) == pytest.approx(radius)


def test_surrogate_predictions_cover_in_synthetic_trials():
    generator = np.random.default_rng(1)
    truth = generator.multivariate_normal([1, 2], [[1, 0.8], [0.8, 1]], 1000)
    seen = truth + generator.normal(0, 0.5, truth.shape)
    table = pd.DataFrame(seen[:600], columns=["a_estimate", "b_estimate"]).assign(
        a_se=0.5, b_se=0.5
    )
    fit = fit_outcomes(table, correlation=0, level=0.8, rho_interval="wald")
    predicted = pd.DataFrame(
        fit.predict_outcome("a", {"b": b}, se={"b": 0.5}) for b in seen[600:, 1]
    )
    assert (
        (predicted.lower < truth[600:, 0]) & (truth[600:, 0] < predicted.upper)
    ).mean() == pytest.approx(0.8, abs=0.07)
    assert predicted.se.mean() == pytest.approx(math.sqrt(1 - 0.8**2 / 1.25), abs=0.06)


def test_an_unreported_outcome_is_shrunken_by_regression_on_the_other():
    fit = fit_outcomes(TWO_MISSING)
    study = TWO_MISSING[TWO_MISSING.b_se.isna()].iloc[0]
    slope = fit.between.a["b"] / (fit.between.a["a"] + study.a_se**2)
    shrunken = fit.study_estimates().shrunken["b", str(int(study.study))]
    assert shrunken == pytest.approx(fit.means["b"] + slope * (study.a_estimate - fit.means["a"]))


def test_sensitivity_to_the_correlation_equals_refitting():
    blank = TWO.drop(columns="corr_a_b")
    assumed = fit_outcomes(blank).correlation_sensitivity([0.6]).loc["b", 0.6]
    assert tuple(assumed) == pytest.approx(fit_outcomes(blank, correlation=0.6)["mean[b]"])


def test_covariates_are_tested_by_ml_and_keep_the_intercept():
    table = TWO.assign(arm=list("xyz") * 4)
    larger, smaller = (fit_outcomes(table, method="ML", formula=f) for f in ("arm", None))
    for formula in ("arm", "0 + arm"):
        test = fit_outcomes(table, formula=formula).likelihood_ratio_tests().loc["arm", "all"]
        assert (test.statistic, test.df) == pytest.approx(
            (2 * (larger.log_likelihood - smaller.log_likelihood), 4)
        )
    at_x = larger.at({"arm": "x"})["mean[a]"]
    assert at_x == pytest.approx(larger["coefficient[a,Intercept]"])


def test_few_studies_step_down_with_a_note():
    two = fit_outcomes(TWO.iloc[:2])
    assert two.model == "diagonal"
    assert "simpler model" in two.notes[0]
    lone = TWO.copy()
    lone.loc[1:, ["b_estimate", "b_se"]] = np.nan
    fit = fit_outcomes(lone)
    alone = fit_outcomes(TWO[["a_estimate", "a_se"]])
    assert fit["mean[a]"] == pytest.approx(alone["mean[a]"], abs=1e-6)
    assert math.isnan(fit["tau2[b]"].estimate)
    assert "Too few studies report b" in fit.notes[0]


@pytest.mark.parametrize("method", ["REML", "DL"])
@pytest.mark.parametrize("shared", [0, 1])
def test_outcomes_that_hardly_meet_have_no_correlation(method, shared):
    apart = THREE.copy()
    apart.loc[:11, ["a_estimate", "a_se"]] = apart.loc[12 + shared :, ["b_estimate", "b_se"]] = (
        np.nan
    )
    three = fit_outcomes(apart, method=method)
    assert "Too few studies report both a and b" in three.notes[0]
    two = fit_outcomes(apart.drop(columns=apart.filter(regex="^c_|_c$")), method=method)
    assert two.model == "diagonal"
    assert math.isnan(three["rho[a,b]"].estimate + two["rho[a,b]"].estimate)


def test_a_common_effect_has_no_prediction_region():
    with pytest.raises(InputError, match="no predictions"):
        fit_outcomes(TWO, method="common").prediction_region()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "toeplitz"}, "unstructured, diagonal"),
        ({"method": "common", "covariance": "diagonal"}, "does not apply"),
        ({"method": "DL", "se": "observed"}, "no likelihood"),
        ({"correlation": 0.5}, "none is unknown"),
        ({"correlation": 1.5}, "between -1 and 1"),
        ({"covariance": "compound", "rho_interval": "profile"}, "unstructured"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_outcomes(TWO, **options)


def test_standard_errors_alone_cannot_be_pooled():
    with pytest.raises(InputError, match="no estimates"):
        fit_outcomes(TWO.drop(columns=["a_estimate", "b_estimate"]))


@given(st.permutations(range(len(TWO_MISSING))), st.floats(-6, 6))
def test_order_and_units_do_not_matter(order, exponent):
    factor, options = 10.0**exponent, {"rho_interval": "wald"}
    changed = TWO_MISSING.iloc[list(order), ::-1].copy()
    changed[["b_estimate", "b_se"]] *= factor
    fit, other = fit_outcomes(TWO_MISSING, **options), fit_outcomes(changed, **options)
    assert other["mean[b]"] == pytest.approx(fit["mean[b]"].times(factor), rel=1e-5)
    assert other["rho[b,a]"] == pytest.approx(fit["rho[a,b]"], abs=1e-4, nan_ok=True)
