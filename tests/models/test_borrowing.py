from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.correlation_tools import corr_nearest

import metalib
from metalib import InputError, borrowing_of_strength, fit_accuracy, fit_outcomes
from metalib.engines.moments import nearest_correlation, truncated_moments, untruncated_moments
from metalib.papers.copas2018.claims import within_covariances, without_later_cvd
from metalib.papers.copas2018.scenarios import estimated_borrowing, synthetic_pain_trials

TRIALS = metalib.load("hypertension")
PAIN = synthetic_pain_trials(1)


def as_table(covariances, reported):
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    names = "abcd"[: errors.shape[1]]
    table = {
        f"{name}_se": np.where(reported[:, j], errors[:, j], np.nan) for j, name in enumerate(names)
    }
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        table[f"corr_{a}_{b}"] = covariances[:, i, j] / errors[:, i] / errors[:, j]
    return pd.DataFrame(table).assign(study=[f"s{i}" for i in range(len(errors))])


@st.composite
def designs(draw, dimensions=(2, 3, 4), gaps=True):
    """Covariances, some of them diagonal, and which outcomes are reported."""
    dimension, studies = draw(st.sampled_from(dimensions)), draw(st.integers(2, 8))
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    roots = generator.normal(size=(studies, dimension, dimension + 1))
    covariances = roots @ roots.mT + 0.05 * np.eye(dimension)
    covariances[generator.random(studies) < 0.3] *= np.eye(dimension)
    reported = generator.random((studies, dimension)) > 0.25 * gaps
    reported[0] = reported[~reported.any(1)] = True
    return covariances, reported


def padded_inverses(covariances, reported):
    """Equation 17."""
    picks = [np.eye(len(row))[:, row] for row in reported]
    return np.array(
        [j @ np.linalg.inv(j.T @ v @ j) @ j.T for j, v in zip(picks, covariances, strict=True)]
    )


@given(designs(), st.integers(0, 1))
def test_equation_44_equals_equation_6_and_the_shares_add_up(design, primary):
    result = borrowing_of_strength(as_table(*design), primary="ab"[primary])
    shares, inverses = result.contributions(), padded_inverses(*design)
    omega = np.linalg.inv(inverses.sum(0))
    expected = (omega @ inverses @ omega)[:, primary, primary] / omega[primary, primary]
    assert (shares.direct + shares.mismatch + shares.further).tolist() == pytest.approx(expected)
    alone = (design[1][:, primary] / design[0][:, primary, primary]).sum()
    assert result.efficiency == pytest.approx(omega[primary, primary] * alone)
    assert (shares.total.sum(), shares.borrowed.sum()) == pytest.approx((1, 1 - result.efficiency))
    assert (shares[["borrowed", "mismatch", "further"]] >= 0).all(axis=None)


@given(designs(dimensions=[2]))
def test_the_plots_squared_residuals_are_b(design):
    shares, inverses = (
        borrowing_of_strength(as_table(*design)).contributions(),
        padded_inverses(*design),
    )
    omega = np.linalg.inv(inverses.sum(0))
    direct = omega[0, 0] * design[1][:, 0] / design[0][:, 0, 0]
    expected = (omega @ inverses @ omega)[:, 0, 0] / omega[0, 0] - direct
    assert ((shares.w - shares.w_hat) ** 2).tolist() == pytest.approx(expected, abs=1e-10)
    assert shares.w @ shares.w_hat == pytest.approx(shares.w_hat @ shares.w_hat)


@given(designs(gaps=False), st.floats(0.1, 10))
def test_contributions_are_linear_in_precision(design, factor):
    covariances, reported = design
    doubled = (
        np.concatenate([covariances, covariances[:1] / factor]),
        np.vstack([reported, reported[0]]),
    )
    shares = borrowing_of_strength(as_table(*doubled)).contributions()[["total", "borrowed"]]
    assert shares.iloc[-1].tolist() == pytest.approx((factor * shares.iloc[0]).tolist())


@given(designs(gaps=False))
def test_proportional_covariances_lend_nothing(design):
    covariances, reported = design
    result = borrowing_of_strength(as_table(covariances[0] * covariances[:, :1, :1], reported))
    assert (result.efficiency, result.extra_studies) == pytest.approx((1, 0), abs=1e-9)
    assert result.slopes().to_numpy() == pytest.approx(0, abs=1e-9)


@given(designs(gaps=False))
def test_only_the_primary_row_decides_whether_a_study_lends(design):
    covariances, reported = design
    average = borrowing_of_strength(as_table(*design)).harmonic_mean.to_numpy()
    odd = 3 * average + np.diag(np.arange(len(average)))
    result = borrowing_of_strength(
        as_table(np.vstack([covariances, [odd]]), np.vstack([reported, reported[0]]))
    )
    assert result.contributions().borrowed.iloc[-1] == pytest.approx(0, abs=1e-12)
    assert result.slopes().iloc[-1].tolist() == pytest.approx([0] * (len(odd) - 1), abs=1e-9)


def test_the_three_parts_are_the_papers_where_it_defines_them():
    roots = np.random.default_rng(1).normal(size=(6, 3, 5))
    covariances = roots @ roots.mT
    shares = borrowing_of_strength(as_table(covariances, np.ones((6, 3), bool))).contributions()
    omega, sds = np.linalg.inv(np.linalg.inv(covariances).sum(0)), np.sqrt(np.diag(covariances[0]))
    correlation = covariances[0] / np.outer(sds, sds)
    f, inverse = omega[0, 1:] / omega[0, 0] / sds[1:], np.linalg.inv(correlation[1:, 1:])
    b = inverse @ correlation[0, 1:]
    a = correlation[0, 1:] @ b
    u, u_hat, g = (
        np.sqrt(a / (1 - a)) / sds[0],
        f @ b / np.sqrt(a * (1 - a)),
        (f @ b) ** 2 / (a * f @ inverse @ f),
    )
    expected = omega[0, 0] * np.array([(u - u_hat) ** 2, (1 - a) * (1 - g) / g * u_hat**2])
    assert shares[["mismatch", "further"]].iloc[0].tolist() == pytest.approx(expected)


def test_copas_2018_checked_values():
    result, gaps = borrowing_of_strength(TRIALS), borrowing_of_strength(without_later_cvd(TRIALS))
    efficiencies = [result.efficiency, result.with_primary("stroke").efficiency, gaps.efficiency]
    assert efficiencies == pytest.approx([0.9848, 0.8886, 0.8144], abs=1e-4)
    lent = gaps.contributions().borrowed
    assert [lent.iloc[:5].sum(), lent.iloc[5:].sum()] == pytest.approx([0.1446, 0.0410], abs=1e-4)
    assert gaps.extra_studies == pytest.approx(5 * 0.1856 / 0.8144, abs=1e-3)
    assert result.ratio_at(1, 0.6596) == pytest.approx(0, abs=1e-8)
    ratios = result.ratio_at(TRIALS.cvd_se / TRIALS.stroke_se, TRIALS.corr_cvd_stroke)
    assert list(ratios) == pytest.approx(result.contributions().ratio.tolist())
    assert result.band(0.9) == pytest.approx(0.1)


def test_copas_2018_table_2():
    result = estimated_borrowing(within_covariances(), 1, replications=4000)
    assert result.true.tolist() == pytest.approx([0.8886, 0.9320, 0.9482, 0.9563, 0.9613], abs=1e-4)
    assert result.estimated.tolist() == pytest.approx(
        [0.903, 0.929, 0.942, 0.949, 0.954], abs=0.005
    )


def test_equal_correlations_follow_section_3_3():
    result = borrowing_of_strength(TRIALS.drop(columns="corr_cvd_stroke"), correlation=0.6)
    x, y = 1 / TRIALS.cvd_se, 1 / TRIALS.stroke_se
    factor = 0.36 * (y @ y) / ((x @ x) * (y @ y) - 0.36 * (x @ y) ** 2)
    residuals = result.designs().eval("precision - predicted")
    assert result.contributions().borrowed.tolist() == pytest.approx(
        (factor * residuals**2).tolist()
    )
    curve = borrowing_of_strength(TRIALS).correlation_sensitivity([0, 0.6]).cvd
    assert curve.tolist() == pytest.approx([1, result.efficiency])


def variance(table):
    return borrowing_of_strength(table)["variance_joint[cvd]"].estimate


def test_exact_what_ifs_equal_redoing_the_analysis():
    rest, last = TRIALS.iloc[:9], TRIALS.iloc[9:]
    lost = borrowing_of_strength(TRIALS).leave_one_out()
    assert lost.exact["10"] == pytest.approx(variance(rest) / variance(TRIALS) - 1)
    assert lost.exact.is_monotonic_decreasing
    added = borrowing_of_strength(rest).add_one_in(last.iloc[:, ::-1]).iloc[0]
    assert added.exact == pytest.approx(1 - variance(TRIALS) / variance(rest))
    assert added.exact_primary_only <= added.exact < added.approximate
    tiny = borrowing_of_strength(rest).add_one_in(last.assign(cvd_se=17, stroke_se=17)).iloc[0]
    assert tiny.exact == pytest.approx(tiny.approximate, rel=1e-3)


def test_a_chased_outcome_gains_what_filling_it_in_would():
    gaps = without_later_cvd(TRIALS)
    best = borrowing_of_strength(gaps).missing_outcomes()
    assert best.index[0] == ("7", "cvd")
    filled = gaps.copy()
    error = 0.14 * (gaps.cvd_se / gaps.stroke_se).median()
    filled.loc[6, ["cvd_se", "corr_cvd_stroke"]] = error, gaps.corr_cvd_stroke.mean()
    assert best[["exact", "assumed_se"]].iloc[0].tolist() == pytest.approx(
        [1 - variance(filled) / variance(gaps), error]
    )
    assert borrowing_of_strength(TRIALS).missing_outcomes().empty


def test_losing_the_only_study_of_an_outcome():
    lone = TRIALS.copy()
    lone.loc[1:, "cvd_se"] = np.nan
    assert borrowing_of_strength(lone).leave_one_out().exact["1"] == np.inf
    assert np.isfinite(borrowing_of_strength(lone, primary="stroke").leave_one_out().exact).all()


def test_fibrinogen(fibrinogen):
    result = borrowing_of_strength(fit_outcomes(fibrinogen))
    lent = [100 * (1 - result.with_primary(name).efficiency) for name in result.outcomes]
    assert lent == pytest.approx([53.3, 1.8], abs=0.05)


def test_a_normal_accuracy_fit_borrows_as_its_logits_do():
    fit = fit_accuracy(metalib.load("telomerase"), model="normal", rho_interval="wald")
    expected = borrowing_of_strength(fit.as_outcomes(), method="REML").efficiency
    assert borrowing_of_strength(fit).efficiency == pytest.approx(expected, abs=1e-6)
    binomial = borrowing_of_strength(fit_accuracy(metalib.load("telomerase"), rho_interval="wald"))
    assert 0.8 < binomial.efficiency < 1
    assert "approximate" in binomial.notes[-1]


def test_dl_keeps_each_outcomes_own_tau2_and_is_valid():
    joint = fit_outcomes(PAIN, method="DL")
    for name in joint.outcomes:
        y, v = PAIN[f"{name}_estimate"].dropna(), PAIN[f"{name}_se"].dropna() ** 2
        q = ((y - np.average(y, weights=1 / v)) ** 2 / v).sum()
        tau2 = max(q - len(y) + 1, 0) / ((1 / v).sum() - (1 / v**2).sum() / (1 / v).sum())
        assert joint.between.loc[name, name] == pytest.approx(tau2)
    assert np.linalg.eigvalsh(joint.between)[0] > -1e-12
    assert borrowing_of_strength(PAIN, method="DL").efficiency == pytest.approx(
        joint["efficiency[pain]"].estimate
    )


def test_untruncated_moments_are_unbiased():
    within, between = within_covariances(), np.array([[0.05, 0.02], [0.02, 0.08]])
    noise = np.random.default_rng(1).standard_normal((40_000, 10, 2, 1))
    estimates = (np.linalg.cholesky(within + between) @ noise)[..., 0]
    estimates[:, :2, 1] = np.nan
    arguments = estimates, np.broadcast_to(within, (40_000, 10, 2, 2)), np.ones((10, 1))
    assert untruncated_moments(*arguments).mean(0) == pytest.approx(between, abs=0.0015)
    assert np.linalg.eigvalsh(truncated_moments(*arguments)).min() > -1e-12


@pytest.mark.filterwarnings("ignore:\\nMaximum iteration")
def test_the_nearest_correlation_matrix_agrees_with_statsmodels():
    raw = np.array([[1, 1.4, -0.3], [1.4, 1, 0.8], [-0.3, 0.8, 1]])
    assert nearest_correlation(raw[None])[0] == pytest.approx(corr_nearest(raw), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: borrowing_of_strength(TRIALS.assign(corr_cvd_stroke=[1] + [0] * 9)), "Study '1'"),
        (lambda: borrowing_of_strength(TRIALS, primary="death"), "cvd, stroke"),
        (lambda: borrowing_of_strength(TRIALS, method="DL"), "no estimates"),
        (lambda: borrowing_of_strength(TRIALS[["study", "cvd_se"]]), "one outcome"),
        (lambda: borrowing_of_strength(PAIN).ratio_at(1, 0), "exactly two"),
        (lambda: borrowing_of_strength(PAIN).add_one_in(TRIALS), "cvd, stroke"),
        (
            lambda: borrowing_of_strength(TRIALS).add_one_in(TRIALS.iloc[:, :3]),
            "lacks a correlation",
        ),
        (lambda: borrowing_of_strength(fit_outcomes(PAIN), method="DL"), "does not apply"),
        (
            lambda: borrowing_of_strength(fit_outcomes(PAIN.assign(x=range(12)), formula="x")),
            "covariates",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
