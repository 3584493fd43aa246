import pytest

from metalib import fit_thresholds, load, read, review
from metalib.review import cutoffs
from tests.synthetic_markers import marker_table

TABLE = marker_table(1, 8, 300, (26,))
QUICK = {"transform": "identity", "random_scale": False}


def test_the_table_counts_studies_and_marks_what_is_extrapolated():
    table = TABLE[(TABLE.threshold != 6) | (TABLE.late == 1)]
    shown = cutoffs.cutoffs_table(fit_thresholds(table, cutoffs="5,6,9", **QUICK))
    counts = shown["Studies reporting it"]
    assert counts[["5", "6", "9, extrapolated"]].tolist() == ["8", "4", "0"]


@pytest.mark.parametrize("bent", [False, True])
def test_the_check_of_fit_sees_a_shape_that_is_not_logistic(bent):
    # A fifth of the healthy have a result above every cut-off.
    extra = (TABLE.tn // 5) * bent
    table = TABLE.assign(fp=TABLE.fp + extra, tn=TABLE.tn - extra)
    fit = fit_thresholds(table, cutoffs="7" if bent else "5.5,6", **QUICK)
    misfit = cutoffs.misfit(fit, fit.pooled_alone())
    assert "specificity at 7" in misfit if bent else not misfit


@pytest.mark.parametrize("interval", ["wald", "small_sample"])
def test_a_cutoff_of_one_study_is_judged_against_the_spread_between_studies(interval):
    fit = fit_thresholds(
        marker_table(1, 3, 300, (4,)), model="continuous", interval=interval, **QUICK
    )
    alone = fit.pooled_alone()
    missed = [
        not own["sensitivity"].lower < fit.rates([c]).estimate.iloc[0] < own["sensitivity"].upper
        for c, own in alone.items()
    ]
    assert any(missed)
    assert not cutoffs.misfit(fit, alone)


def test_a_refit_keeps_the_model_when_few_cutoffs_are_left():
    fit = fit_thresholds(TABLE, weight=0.6, **QUICK)
    part = review.of(TABLE, fit).attempt(TABLE.threshold.isin([5.5, 6, 6.5]))
    assert (part.model, part.weight, part.chosen_cutoffs) == (fit.model, 0.6, fit.chosen_cutoffs)


def test_a_review_without_a_best_cutoff_says_so():
    fit = fit_thresholds(
        TABLE.rename(columns={"tp": "fp", "fp": "tp", "fn": "tn", "tn": "fn"}), **QUICK
    )
    findings = review.of(TABLE, fit).findings
    assert "no cut-off did clearly better" in findings["Result"]
    assert "–" not in findings["Heterogeneity"]
    assert set(cutoffs.weights_table(fit)["Best cut-off"]) >= {"none"}
    assert len(cutoffs.figures(fit)) == 3


@pytest.mark.parametrize("random_slope", [False, True])
def test_the_summary_says_when_the_studies_reject_its_one_slope(random_slope):
    fit = fit_thresholds(wells := load("wells"), random_slope=random_slope)
    said = "their slopes differed (p < 0.001)" in review.of(wells, fit).findings["Heterogeneity"]
    assert said != random_slope


def test_three_studies_from_the_model_itself_are_no_poor_fit(hard):
    fit = fit_thresholds(read(hard / "cutoffs_three_studies.csv"), interval="small_sample")
    assert not cutoffs.misfit(fit, fit.pooled_alone())
