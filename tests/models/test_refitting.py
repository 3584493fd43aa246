"""Every result knows its table and options, and repeats its own analysis."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import metalib
from metalib import review
from metalib.base.resources import DATA

PET = metalib.tables.proportions_of(metalib.load("pet"))["specificity"]


def template(kind):
    return metalib.read(DATA / "templates" / f"{kind}.csv")


def by_dersimonian_and_laird(table):
    half = 0.5 * ((table.events == 0) | (table.events == table.total))
    right, wrong = table.events + half, table.total - table.events + half
    y, w = np.log(right / wrong), 1 / (1 / right + 1 / wrong)
    q = w @ (y - w @ y / w.sum()) ** 2
    tau2 = max(0, (q - len(y) + 1) / (w.sum() - w @ w / w.sum()))
    return np.average(y, weights=1 / (1 / w + tau2))


def test_leaving_a_study_out_keeps_the_model_in_a_review_too():
    fit = metalib.fit_proportions(PET, model="normal", method="DL")
    expected = {study: by_dersimonian_and_laird(PET[PET.study != study]) for study in PET.study}
    for refits in (fit.leave_one_out(), review.of(PET, fit).leave_one_out()):
        means = {study: refit["logit_mean"].estimate for study, refit in refits.items()}
        assert means == pytest.approx(expected)


def test_a_reviews_meta_regression_keeps_the_method():
    table = template("outcomes")
    refit = review.of(table, metalib.fit_outcomes(table)).refit(table, formula="setting")
    direct = metalib.fit_outcomes(table, formula="setting")
    assert refit.method == "REML"
    assert np.allclose([*refit.coefficients.values()], [*direct.coefficients.values()])


FITS = {
    "proportions": lambda: metalib.fit_proportions(metalib.load("pet"), measure="sensitivity"),
    "accuracy": lambda: metalib.fit_accuracy(template("accuracy"), model="normal", joint=False),
    "outcomes": lambda: metalib.fit_outcomes(template("outcomes"), method="DL", level=0.9),
    "thresholds": lambda: metalib.fit_thresholds(metalib.load("wells")[:2]),
    "paired": lambda: metalib.fit_paired(template("paired"), model="normal"),
    "borrowing": lambda: metalib.borrowing_of_strength(FITS["outcomes"]()).with_primary("function"),
    "lines": lambda: metalib.summary_lines(metalib.fit_accuracy(template("accuracy"))),
}


@pytest.mark.parametrize("name", FITS)
def test_a_result_refits_and_draws_itself(name):
    fit = FITS[name]()
    again = fit.refit()
    pd.testing.assert_frame_equal(again.tidy(), fit.tidy())
    assert again.options == fit.options
    assert fit.refit(fit.table[1:]).studies == fit.studies - 1
    assert isinstance(fit.plot(), Figure)


def test_a_result_keeps_its_table_when_the_callers_changes():
    table = PET.copy()
    fit = pickle.loads(pickle.dumps(metalib.fit_proportions(table, interval="wald")))
    own = metalib.fit_proportions(table, interval="wald")
    table.loc[:, "events"] = 1.0
    assert own.refit()["proportion"] == fit.refit()["proportion"] == fit["proportion"]
    with pytest.raises(metalib.InputError, match="Did you mean level"):
        fit.refit(levle=0.9)


def test_a_refit_stays_at_the_chosen_covariates_and_interval():
    fit = metalib.fit_proportions(PET.assign(x=range(9)), formula="x", interval="wald")
    moved = fit.at({"x": 1}).with_interval("small_sample")
    assert [note.kind for note in moved.notes].count("small_sample") == 0
    assert "small-sample" in moved.definitions[0]
    assert moved.refit()["proportion"] == pytest.approx(moved["proportion"])


def test_the_small_sample_prediction_interval_from_its_formula():
    table = pd.DataFrame({"y_estimate": [0, 2, 4, 1, 5], "y_se": 1})  # synthetic
    fit = metalib.fit_outcomes(table, interval="small_sample")
    # With equal errors, τ² is the estimates' variance less 1, and the mean's is a fifth of it.
    margin = stats.t.ppf(0.975, 3) * np.sqrt(3.3 + (1 + np.sqrt(5)) * 4.3 / 5)
    assert fit["prediction[y]"].upper == pytest.approx(2.4 + margin, rel=1e-5)


@pytest.mark.parametrize(("spread", "variance"), [(2, 5 / 6 * 4), (0.1, 2 / 3)])
def test_a_clustered_test_takes_the_larger_design_effect(spread, variance):
    """Each study is there twice. The jackknife's variance is 5/6 spread², and the model's 2/3."""
    estimates = np.repeat([0, 5], 3) + spread * np.tile([-1, 0, 1], 2)  # synthetic
    studies = pd.DataFrame({"study": [*"ABCDEF"], "y_estimate": estimates, "y_se": 1.0})
    table = pd.concat([studies.assign(x=[0, 0, 0, 1, 1, 1])] * 2)
    fit = metalib.fit_outcomes(table, method="common", formula="x")
    assert fit.covariate_tests().statistic["x"] == pytest.approx(5**2 / variance)
