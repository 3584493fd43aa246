"""Which method a review leads with, and what it says of it. All studies are synthetic."""

import numpy as np
import pandas as pd
import pytest

from metalib import fit_outcomes, fit_proportions, plots, review
from metalib.models.shared.recommended import recommended
from metalib.review import regression
from metalib.tables import check

COUNTS = ["treated_events", "treated_total", "control_events", "control_total"]
ESTIMATES = pd.DataFrame(
    {
        "study": list("ABCDEF"),
        "effect_estimate": [0.1, 0.9, 0.3, 1.2, -0.2, 0.8],
        "effect_se": [0.1, 0.2, 0.15, 0.2, 0.25, 0.3],
        "setting": list("xyxyxy"),
    }
)
TRIALS = pd.DataFrame(
    [(0, 90, 5, 60), (2, 80, 7, 85), (0, 40, 0, 45), (4, 99, 5, 101), (0, 70, 3, 70)],
    columns=COUNTS,
).assign(study=list("ABCDE"))
SHARED = ESTIMATES.assign(study=list("AABBCC"))
DOMINATED = ESTIMATES.assign(effect_se=[0.03, 0.2, 0.15, 0.2, 0.25, 0.3])


def led(table, **given):
    checked = check(table, "outcomes", effect=given.get("effect"))
    return review.of(
        checked.frame, fit_outcomes(checked.frame, **recommended(checked, given) | given)
    )


@pytest.mark.parametrize(
    ("table", "given", "model", "interval"),
    [
        (ESTIMATES, {}, "unstructured", "modified_hartung_knapp"),
        (ESTIMATES, {"interval": "wald"}, "unstructured", "wald"),
        (ESTIMATES, {"method": "common"}, "common effect", "wald"),
        (ESTIMATES, {"se": "observed"}, "unstructured", "small_sample"),
        (DOMINATED, {}, "unstructured", "small_sample"),
        (TRIALS, {}, "hypergeometric-normal", "small_sample"),
        (TRIALS, {"effect": "RR"}, "unstructured", "modified_hartung_knapp"),
        (TRIALS, {"interval": "hartung_knapp"}, "unstructured", "hartung_knapp"),
        (TRIALS, {"correction": 0.1}, "unstructured", "modified_hartung_knapp"),
        (TRIALS, {"model": "peto"}, "Peto", "wald"),
        (SHARED, {}, "three levels", "robust"),
        (SHARED, {"method": "DL"}, "unstructured", "small_sample"),
        (SHARED, {"interval": "small_sample"}, "unstructured", "small_sample"),
        (SHARED, {"rows": "independent"}, "unstructured", "modified_hartung_knapp"),
    ],
)
def test_what_is_recommended_goes_with_what_is_given(table, given, model, interval):
    main = led(table, **given).main
    assert (main.model, main.interval_rule) == (model, interval)


def test_our_own_rule_is_named_as_ours_and_given_in_full():
    own, published = led(DOMINATED).methods, led(ESTIMATES).methods
    assert "has not been published" in own
    assert "√(k/(k − 1))" in own.replace("\\", "")
    assert "Knapp and Hartung 2003" in published
    assert "has not been published" not in published


def test_the_other_methods_stand_beside_the_main_one():
    analysis = led(TRIALS, effect="RR")
    said = review.outcomes.other_methods(analysis)
    ratios = [fit["ratio[effect]"] for fit in analysis.further.values()]
    assert [fit.arms_model for fit in analysis.further.values()] == ["normal", "mantel_haenszel"]
    assert f"{min(ratios).estimate:.2f} to {max(ratios).estimate:.2f}" in said
    assert analysis.main["ratio[effect]"].upper > 1 > min(ratios).upper
    assert "disagree" in said
    assert not review.outcomes.other_methods(led(ESTIMATES))


def test_a_result_carries_the_warning_of_few_robust_degrees_of_freedom():
    assert "cannot be trusted" in led(SHARED).findings["Result"]
    assert "cannot be trusted" not in led(ESTIMATES, interval="robust").findings["Result"]


def test_heterogeneity_is_given_with_its_limits():
    analysis = led(ESTIMATES)
    i2, tau2 = analysis.main["i2[effect]"], analysis.main["tau2[effect]"]
    assert f"CI {i2.lower:.0%} to {i2.upper:.0%}" in analysis.findings["Heterogeneity"]
    assert f"to {tau2.upper:.2f})" in analysis.findings["Heterogeneity"]


def test_an_empty_q_profile_interval_is_not_quoted_as_certainty():
    said = led(ESTIMATES.assign(effect_se=9.0)).findings["Heterogeneity"]
    assert "no interval" in said
    assert "CI" not in said


def test_four_studies_say_that_their_test_can_hardly_reject():
    table = ESTIMATES.assign(setting=list("xxyyxy"))
    four, six = (
        fit_outcomes(table[:k], formula="setting", interval="small_sample") for k in (4, 6)
    )
    assert "can hardly reject" in regression.results_sentence(four, "setting")
    assert "can hardly reject" not in regression.results_sentence(six, "setting")


def test_a_meta_regression_says_what_it_explains():
    fit, plain = (fit_outcomes(ESTIMATES, formula=formula) for formula in ("setting", None))
    share = 1 - fit["tau2[effect]"].estimate / plain["tau2[effect]"].estimate
    assert f"R² = {share:.0%}" in regression.results_sentence(fit, "setting")


def test_correlations_and_rates_are_reported_as_such():
    analysis = led(pd.DataFrame({"study": list("ABC"), "r": [0.8, 0.9, 0.85], "n": [40, 60, 90]}))
    pooled = np.tanh(analysis.main["mean[effect]"].estimate)
    assert f"pooled correlation was {pooled:.2f}" in analysis.findings["Result"]
    table = pd.DataFrame({"study": list("ABC"), "events": [3, 9, 0], "time": [400, 1200.5, 90]})
    assert (
        "per 1,000 units of person-time"
        in review.of(table, fit_proportions(table)).findings["Result"]
    )


def test_a_line_has_its_slope_and_its_scale():
    table = TRIALS.assign(dose=[1, 2, 3, 5, 8])
    fit = fit_outcomes(table, formula="dose", model="normal", method="common")
    studies = fit.reported("effect")
    slope = np.polyfit(table.dose, studies.estimate, 1, w=1 / studies.se)[0]
    said = regression.results_sentence(fit, "dose", is_line=True)
    assert f"each unit of dose was {slope:.2f} (".replace("-", "−") in said
    assert "on the log scale" in said


def test_an_estimate_outside_its_own_interval_is_pointed_out():
    table = pd.DataFrame(
        {
            "study": list("ABCDEFGH"),
            "effect_estimate": [0, 0, 0, 0, 0, 0, 3.5, -3.5],
            "effect_se": [0.05] * 6 + [1, 1],
        }
    )
    analysis = led(table)
    assert analysis.main["tau2[effect]"].estimate < analysis.main["tau2[effect]"].lower
    assert "outside its interval" in analysis.findings["Heterogeneity"]
    assert "outside its interval" not in led(ESTIMATES).findings["Heterogeneity"]


def test_the_methods_name_the_measure_and_each_correction():
    methods = led(TRIALS, effect="RD").methods
    assert "pooled risk difference" in methods
    assert "Sweeting et al" in methods
    assert "was added where a cell is empty" in led(TRIALS).methods


def test_one_other_method_is_not_given_as_a_range():
    table = TRIALS.assign(treated_events=[1, 2, 3, 4, 5], control_events=[5, 7, 2, 5, 3])
    analysis = led(table, effect="RR")
    said = review.outcomes.other_methods(analysis)
    [other] = analysis.further.values()
    assert f"other method the risk ratio was {other['ratio[effect]'].estimate:.2f}," in said


def test_a_part_is_quoted_with_the_reason_to_doubt_it():
    analysis = led(ESTIMATES)
    assert analysis.values(analysis.main).endswith(")")
    assert analysis.values(analysis.attempt(ESTIMATES.study == "A")).endswith("a simpler model")


def test_intervals_that_fail_their_own_check_are_said_to():
    few = ESTIMATES[:3]
    assert "probably too narrow" in review.sections.intervals(led(few, interval="wald"))
    assert not review.sections.intervals(led(few))


def test_a_forest_of_means_has_the_texts_decimals_and_each_subgroups_totals():
    table = pd.DataFrame(
        [(20.0, 5.25, 30, 23.5, 6, 31), (21.5, 4, 40, 22, 5, 42), (18, 5, 50, 24, 5.5, 53)],
        columns=[f"{arm}_{part}" for arm in ("treated", "control") for part in ("mean", "sd", "n")],
    ).assign(study=list("ABC"))
    analysis = led(table, interval="wald")
    subgroups = {"Ward": (["A", "B"], analysis.attempt(analysis.table.study != "C"))}
    figure = plots.outcome_forest({"Pooled": analysis.main}, "effect", "MD", subgroups=subgroups)
    texts = [text.get_text() for text in figure.texts]
    assert {"20.0 (5.25)", "18.0 (5.00)", "70", "73", "120", "126"} <= set(texts)
    assert analysis.quantities[0].cell(analysis.main) in texts
    assert "Heterogeneity in Ward" in texts[-1]


def test_a_small_sample_limit_survives_a_profile_that_cannot_reach_it():
    table = pd.DataFrame({"study": ["A", "B"], "events": [0, 1], "total": [1, 4]})
    fit = fit_proportions(table, level=0.999, interval="wald").with_interval("small_sample")
    estimate, _, lower, upper = fit["logit_mean"]
    assert estimate - lower == pytest.approx(upper - estimate)


def test_one_side_of_a_test_is_called_by_its_name():
    table = pd.DataFrame({"study": list("AB"), "tp": [8, 9], "fn": 3, "fp": [2, 4], "tn": 20})
    fit = fit_proportions(table, measure="specificity", interval="wald")
    assert "pooled specificity was" in review.of(table, fit).findings["Result"]
