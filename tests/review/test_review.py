from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metalib
from metalib import InputError, fit_accuracy, fit_outcomes, fit_proportions
from metalib.models.accuracy import clinical
from metalib.papers.copas2018.scenarios import synthetic_pain_trials
from metalib.review import Quantity, Review, quadas, refit_outcomes, sections
from metalib.review.accuracy import per_thousand_table

TELOMERASE = metalib.load("telomerase")
quick = partial(fit_accuracy, rho_interval="wald")


def review_of(table, **options):
    main = quick(table)
    return Review(
        table, main, quick, [Quantity.rate("Specificity", "specificity", main)], **options
    )


def test_the_approximation_picks_the_studies_that_move_each_measure_most():
    review = review_of(TELOMERASE, most_refits=4)
    every = review_of(TELOMERASE).leave_one_out()
    shifts = pd.DataFrame({study: fit.means - review.main.means for study, fit in every.items()})
    assert len(review.leave_one_out()) == 4
    assert set(shifts.abs().idxmax(axis=1)) <= set(review.leave_one_out())


def test_influence_is_exact_for_a_common_effect():
    trials = synthetic_pain_trials(1)
    fit, without = (fit_outcomes(part, method="common") for part in (trials, trials.iloc[1:]))
    shifts = (fit.means - without.means).abs() / np.sqrt(np.diag(fit.mean_covariance))
    assert fit.influence().iloc[0] == pytest.approx(shifts.max())


def test_subgroups_and_their_test_handle_a_blank_covariate():
    table = TELOMERASE.assign(era=["old"] * 4 + ["new"] * 5 + [None])
    review = review_of(table)
    groups = review.subgroups(review.column(" ERA"))
    assert {name: fit.studies for name, fit in groups.items()} == {
        "new": 5,
        "old": 4,
        "Not reported": 1,
    }
    fit = quick(table, formula="era")
    without = quick(table.dropna())
    statistic = 2 * (fit.log_likelihood - without.log_likelihood)
    assert f"χ² = {statistic:.2f} on 2 degrees" in sections.covariates(review, "era", None)


def test_a_subgroup_may_lack_an_outcome():
    trials = synthetic_pain_trials(1).query("pain_se.isna()")
    fit = refit_outcomes(trials, method="REML", correlation=None, level=0.95)
    assert fit.outcomes == ("function", "sleep")


def test_a_proportion_at_a_covariate_is_its_prediction():
    table = metalib.tables.proportions_of(TELOMERASE)["specificity"].assign(x=range(10))
    fit = fit_proportions(table, formula="x", interval="wald")
    assert fit.at({"x": 2})["proportion"] == pytest.approx(tuple(fit.predict({"x": [2]}).iloc[0]))


def test_predictive_values_agree_with_the_table_per_thousand():
    fit = quick(TELOMERASE)
    sensitivity, specificity = fit["sensitivity"].estimate, fit["specificity"].estimate
    cells = np.array(
        [[200 * sensitivity, 800 * (1 - specificity)], [800 * specificity, 200 * (1 - sensitivity)]]
    )
    predictive = clinical.predictive_values(fit, [0.2]).iloc[0]
    assert [predictive.ppv, predictive.npv] == pytest.approx(cells[:, 0] / cells.sum(1))
    assert predictive.npv_lower < predictive.npv < predictive.npv_upper
    shown = per_thousand_table(fit, [0.2]).iloc[:4, 0].tolist()
    assert shown == ["153 (140 to 165)", "47 (35 to 60)", "730 (600 to 778)", "70 (22 to 200)"]


def test_deeks_test_against_its_formula():
    cells = TELOMERASE[["tp", "fn", "fp", "tn"]]
    ill, well = cells.tp + cells.fn, cells.fp + cells.tn
    tp, fn, fp, tn = cells.add(0.5 * (cells == 0).any(axis=1), axis=0).to_numpy().T
    size = 4 * ill * well / (ill + well)
    (slope, _), covariance = np.polyfit(
        size**-0.5, np.log(tp * tn / fn / fp), 1, w=size**0.5, cov=True
    )
    deeks = clinical.deeks_test(quick(TELOMERASE))
    assert (deeks.slope, deeks.p) == pytest.approx(
        (slope, 2 * stats.t.sf(abs(slope) / covariance[0, 0] ** 0.5, 8))
    )


def test_revman_parameters_against_stata(outside):
    parameters = clinical.revman_parameters(quick(metalib.read(outside / "dementia.csv")))
    covariance = -0.5987 * (0.3591 * 0.4825) ** 0.5
    expected = [1.3710, 0.6368, 0.3591, 0.4825, covariance, -0.5987]
    assert list(parameters["Bivariate model"].values()) == pytest.approx(expected, abs=1e-4)
    assert list(parameters["Confidence and prediction regions"].values())[:2] == pytest.approx(
        [0.2128, 0.2075], abs=1e-4
    )


@pytest.mark.parametrize("given", ["20", "0", "a lot", ""])
def test_a_prevalence_must_be_a_share(given):
    with pytest.raises(InputError, match="5%,20%"):
        clinical.prevalences_of(given, None)


def test_quadas_codes_words_and_slips():
    table = pd.DataFrame(
        {"study": list("ABC"), "rob_PS": [1, 3, None], "ac_IT": ["low", "?", "maybe"]}
    )
    judgements, notes = quadas.judgements(table)
    assert judgements.to_dict("list") == {
        ("Risk of bias", "Patient selection"): ["Low", "Unclear", "Not given"]
    }
    assert "1 low, 2 high and 3 unclear" in notes[0]
    assert "ac_IT is not shown, since it holds maybe" in notes[1]
    assert quadas.judgements(TELOMERASE)[0].empty
