"""Small-sample intervals, tests of covariates, and rows that share a study, in every kind."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import metalib
from metalib import InputError, fit_accuracy, fit_outcomes, fit_proportions
from metalib.base.notes import DISCLOSED, Note, of_kind
from metalib.models.outcomes.funnel import egger_test
from metalib.models.shared.self_check import self_check
from metalib.tables import check

METAFOR = json.loads((Path(__file__).parents[1] / "reference/heterogeneity.json").read_text())
EFFECTS = pd.DataFrame(
    {
        "study": range(12),
        "x": range(1, 13),
        "y_estimate": METAFOR["estimate"],
        "y_se": METAFOR["se"],
    }
)
# The table, its options, and a pooled term.
KINDS = {
    "proportions": (metalib.load("pet"), {"measure": "sensitivity"}, "proportion"),
    "accuracy": (metalib.load("telomerase"), {"rho_interval": "wald"}, "specificity"),
    "outcomes": (metalib.load("periodontal"), {"rho_interval": "wald"}, "mean[depth]"),
    "thresholds": (metalib.load("wells")[:6], {}, "auc"),
    "paired": (
        metalib.load("trisomy")[:11],
        {"model": "normal", "covariance": "separate"},
        "sensitivity_difference[humerus,femur]",
    ),
}


@cache
def fit_of(kind, copies=1, **options):
    table, own, _ = KINDS[kind]
    table = pd.concat([table.assign(half=np.arange(len(table)) % 2)] * copies, ignore_index=True)
    return getattr(metalib, f"fit_{kind}")(table, **own, **options)


def widths(estimates):
    return pd.Series({term: each.upper - each.lower for term, each in estimates.items()})


@pytest.mark.parametrize("kind", KINDS)
def test_small_sample_limits_are_wider_and_are_those_in_the_default_fits_note(kind):
    usual, small, term = fit_of(kind), fit_of(kind, interval="small_sample"), KINDS[kind][2]
    assert small[term][:2] == pytest.approx(usual[term][:2])
    assert small[term].lower < usual[term].lower
    assert small[term].upper >= usual[term].upper
    [note] = of_kind(usual.notes, "small_sample")
    assert note.values["limits"][term] == pytest.approx(small[term][2:])
    assert not of_kind(small.notes, "small_sample")
    for name, estimate in small.estimates_with(usual.interval).items():
        assert estimate == pytest.approx(usual[name], nan_ok=True), name


def test_twenty_studies_get_no_small_sample_note():
    table = pd.DataFrame({"study": range(20), "events": range(10, 30), "total": 50})
    notes = [fit_proportions(table[:k], interval="wald").notes for k in (19, 20)]
    assert [len(of_kind(own, "small_sample")) for own in notes] == [1, 0]


def test_equal_studies_get_the_textbook_t_interval_enlarged():
    values = EFFECTS.y_estimate[:5]
    fit = fit_outcomes(EFFECTS[:5].assign(y_se=0.01), interval="small_sample")
    margin = stats.t.ppf(0.975, 4) * stats.sem(values) * np.sqrt(5 / 4)
    assert fit["mean[y]"][2:] == pytest.approx(values.mean() + np.array([-margin, margin]))


def test_studies_that_agree_too_well_keep_the_models_own_margin():
    fit = fit_outcomes(EFFECTS[:5].assign(y_estimate=1.0, y_se=0.5), interval="small_sample")
    assert fit["mean[y]"].upper - 1 == pytest.approx(1.959964 * 0.5 / np.sqrt(4))


def test_the_jackknife_leaves_out_whole_studies():
    studies = np.array([0, 0, 0, 1, 2, 2, 3, 4, 4, 4, 4, 5])
    table = EFFECTS.assign(study=studies, x=studies**2, y_se=EFFECTS.y_se / 10)
    fitted = fit_outcomes(table, method="common", formula="x")["coefficient[y,x]"]

    def slope(part):
        return np.polyfit(part.x, part.y_estimate, 1, w=1 / part.y_se)[0]

    shifts = np.array([slope(table[studies != study]) - slope(table) for study in range(6)])
    assert fitted.se == pytest.approx(np.sqrt(5 / 6 * shifts @ shifts))
    margin = stats.t.ppf(0.975, 4) * np.sqrt(shifts @ shifts)
    assert fitted.upper - fitted.estimate == pytest.approx(margin)


def test_a_group_of_one_study_keeps_its_own_uncertainty():
    table = EFFECTS.assign(alone=EFFECTS.x == 1)
    coefficients = fit_outcomes(table, formula="alone", interval="small_sample").coefficients
    difference = list(coefficients.values())[1]
    assert difference.upper - difference.estimate > 0.95 * stats.t.ppf(0.975, 10) * difference.se


@pytest.mark.parametrize("kind", KINDS)
def test_entering_every_study_three_times_narrows_no_interval(kind):
    once, thrice = fit_of(kind, interval="small_sample"), fit_of(kind, copies=3)
    assert thrice.extent == f"{3 * once.studies} rows from {once.studies} studies"
    assert thrice.to_dict()["studies"] == once.studies
    assert [note.values for note in of_kind(thrice.notes, *DISCLOSED)].count({"rows": "clustered"})
    ratios = (widths(thrice.estimates) / widths(once.estimates)).drop("i2", errors="ignore")
    assert ratios.dropna().to_numpy() == pytest.approx(1, abs=0.01)


def test_independent_rows_are_studies_as_if_labelled_so():
    table = pd.concat([KINDS["accuracy"][0]] * 2, ignore_index=True)
    fit = fit_accuracy(table, rows="independent", rho_interval="wald")
    relabelled = fit_accuracy(table.assign(study=range(20)), rho_interval="wald")
    assert fit.studies == 20
    pd.testing.assert_frame_equal(fit.tidy(), relabelled.tidy())


def test_repeated_rows_do_not_narrow_an_exact_interval():
    table = pd.DataFrame({"study": list("ABC"), "events": 0, "total": [20, 30, 50]})
    upper = fit_proportions(pd.concat([table] * 3))["proportion"].upper
    assert upper == pytest.approx(1 - 0.025 ** (1 / 100))


def test_repeated_rows_do_not_strengthen_a_test():
    once, thrice = (fit_of("accuracy", n, formula="half").covariate_tests() for n in (1, 3))
    assert thrice.p["all"] >= once.p_small_sample["all"] * (1 - 1e-4)


def test_a_covariate_that_varies_within_a_study_raises_a_question():
    arms = {"study": list("AABBCC"), "arm": ["a", "b"] * 3, "events": [3, 6, 20, 31, 9, 14]}
    table = pd.DataFrame(arms).assign(total=50)
    with pytest.raises(InputError, match=r"arm varies within a study.*-p rows independent"):
        fit_proportions(table, formula="arm")
    assert fit_proportions(table, formula="arm", rows="independent", interval="wald").studies == 6


def test_other_kinds_fit_such_a_covariate_and_say_that_the_comparison_is_indirect():
    table = EFFECTS.assign(study=np.repeat(list("ABCDEF"), 2), x=[0, 1, 0, 1, *[0] * 4, *[1] * 4])
    fit, by_row = (fit_outcomes(table, formula="x", rows=r) for r in ("clustered", "independent"))
    [note] = [note for note in of_kind(fit.notes, "assumption") if "column" in note.values]
    assert note.startswith("x varies within a study (A, B). ")
    assert fit["coefficient[y,x]"].se > by_row["coefficient[y,x]"].se
    assert fit.covariate_tests().residual_df["x"] == 4


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_tests_its_covariates_against_a_fit_without_them(kind):
    by_ml = {"method": "ML"} if kind in ("outcomes", "paired") else {}
    fit, plain = fit_of(kind, formula="half", **by_ml), fit_of(kind, **by_ml)
    test = fit.covariate_tests().loc["half"]
    assert test.statistic == pytest.approx(
        2 * (fit.log_likelihood - plain.log_likelihood), abs=1e-4
    )
    assert test.df == len({outcome for outcome, _ in fit.coefficients})
    assert test.p == pytest.approx(stats.chi2.sf(test.statistic, test.df))
    by_f = stats.f.sf(test.statistic / test.df, test.df, fit.studies - 2)
    assert test.p_small_sample == pytest.approx(by_f)
    assert f"p = {by_f:.3f}" in " ".join(fit.summary().split())


def test_all_terms_are_tested_together_and_a_column_may_be_called_c():
    table = EFFECTS.assign(C=EFFECTS.x**2, code=EFFECTS.x % 3)
    fit = fit_outcomes(table, formula="C + C(code)", method="ML")
    gain = fit.log_likelihood - fit_outcomes(table, method="ML").log_likelihood
    assert fit.covariate_tests().df.to_dict() == {"C": 1, "C(code)": 2, "all": 3}
    assert fit.covariate_tests().statistic["all"] == pytest.approx(2 * gain)
    assert [label for _, label in fit.coefficients] == ["Intercept", "C", "code = 1", "code = 2"]


def test_too_few_studies_for_a_formula_names_those_that_were_dropped():
    with pytest.raises(InputError, match=r"there are 2\..*not reporting x: 2, 3\."):
        fit_outcomes(EFFECTS[:4].assign(x=[1, 2, None, None]), formula="x")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("studies", [1, 2, 5])
def test_every_note_of_a_model_has_a_kind(kind, studies):
    table, options, _ = KINDS[kind]
    table = table[:studies]
    fit = getattr(metalib, f"fit_{kind}")(table, **options)
    own = set(fit.notes) - set(check(table, None).notes)
    assert own
    assert all(isinstance(note, Note) for note in own)
    assert bool(fit.simplified) == (studies < (2 if kind == "proportions" else 3))


@pytest.mark.parametrize(
    ("name", "options"),
    [("plain", {}), ("regression", {"formula": "x"}), ("common", {"method": "common"})],
)
def test_q_and_i2_are_metafors(name, options):
    heterogeneity = fit_outcomes(EFFECTS, **options).heterogeneity().loc["y", ["q", "p", "i2"]]
    assert heterogeneity.tolist() == pytest.approx(METAFOR[name], abs=1e-6)


def test_eggers_test_is_metafors():
    egger = egger_test(fit_outcomes(EFFECTS), "y")
    assert [egger.intercept, egger.slope, egger.p] == pytest.approx(METAFOR["egger"], abs=1e-8)
    assert "share a study" in egger_test(fit_outcomes(pd.concat([EFFECTS] * 2)), "y").reason


def test_log_ratios_are_also_given_as_ratios():
    table = EFFECTS.rename(columns={"y_estimate": "logHR", "y_se": "se"})
    fit = fit_outcomes(table)
    logarithm, ratio = (np.array(fit[f"{term}[effect]"])[[0, 2, 3]] for term in ("mean", "ratio"))
    assert ratio == pytest.approx(np.exp(logarithm))
    assert "ratio[y]" not in fit_outcomes(EFFECTS).estimates


def test_the_hsroc_areas_are_the_integrals_of_the_curve():
    fit = fit_of("accuracy")
    area = fit.hsroc_area()
    assert area.specificities == (fit.counts.tn / (fit.counts.tn + fit.counts.fp)).agg(
        lambda rates: (rates.min(), rates.max())
    )
    for stated, (low, high) in ((area.auc, (0, 1)), (area.partial, area.specificities)):
        integral = integrate.quad(lambda at: fit.hsroc_curve([at]).item(), low, high)[0]
        assert stated.estimate == pytest.approx(integral / (high - low), abs=1e-5)


def test_the_self_check_finds_the_coverage_that_theory_gives():
    # With equal, tiny SEs the Wald interval is a t statistic held against 1.96.
    check = self_check(fit_outcomes(EFFECTS[:3].assign(y_se=0.001))).loc["mean[y]"]
    for coverage, limit in ((check.conventional, 1.96), (check.small_sample, 4.303 * np.sqrt(1.5))):
        share = 2 * stats.t.cdf(limit, 2) - 1
        assert coverage == pytest.approx(
            share, abs=3 * np.sqrt(share * (1 - share) / check.reviews)
        )


def test_the_self_check_is_seeded_and_counts_reviews_that_step_down():
    table = pd.DataFrame(
        {"study": list("ABC"), "tp": 9, "fn": [1, 3, 5], "fp": [0, 0, 1], "tn": 20}
    )
    fit = fit_accuracy(table, rho_interval="wald")
    first = self_check(fit, seed=2)
    assert first.equals(self_check(fit, seed=2))
    assert (first.reviews == 200).all()
    assert (first.small_sample >= first.conventional).all()
    assert self_check(fit_of("accuracy", formula="half")) is None
