"""What the shared sections say about tables that are unlike the bundled ones."""

from dataclasses import replace
from functools import partial

import pandas as pd
import pytest

import metalib
from metalib import FitError, InputError
from metalib.review import (
    Quantity,
    Review,
    borrowing,
    of,
    paired,
    quadas,
    refit_outcomes,
    refit_thresholds,
    sections,
)
from metalib.review.refits import covariates_in
from metalib.tables import at_threshold, check, proportions_of

SPECIFICITIES = proportions_of(metalib.load("telomerase"))["specificity"]
pool = partial(metalib.fit_proportions, interval="wald")


def proportions_review(table=SPECIFICITIES):
    main = pool(table)
    return Review(table, main, pool, [Quantity.rate("Proportion", "proportion", main)])


def wells_by_cutoff():
    wells = metalib.load("wells")
    parts = [at_threshold(wells, j).assign(threshold=40 - 10 * j) for j in (1, 2)]
    return pd.concat(parts, ignore_index=True)


def thresholds_review(table):
    table = check(table, "thresholds").frame
    main = metalib.fit_thresholds(table)
    return Review(table, main, partial(refit_thresholds, main=main, thresholds=None), [])


def test_a_covariate_in_a_studys_first_row_holds_for_all_its_rows():
    table = wells_by_cutoff()
    table.loc[:10, "setting"] = ["clinic"] * 6 + ["ward"] * 5
    groups = thresholds_review(table).subgroups("setting")
    alone = metalib.fit_thresholds(metalib.load("wells")[:6])
    assert list(groups) == ["clinic", "ward"]
    assert groups["clinic"]["auc"] == pytest.approx(alone["auc"], abs=1e-4)


def test_a_column_that_varies_within_a_study_makes_no_subgroups():
    review = thresholds_review(wells_by_cutoff().assign(reader=["A"] * 11 + ["B"] * 11, year=2001))
    assert covariates_in(review.table) == ("year",)
    with pytest.raises(InputError, match="no covariate 'reader'"):
        review.column("reader")


def test_a_subgroup_without_a_cutoff_does_not_pass_off_another_as_it():
    table = pd.DataFrame(
        [("A", c, tp, 50 - tp, tp - 20, 80 - tp) for c, tp in ((10, 45), (20, 40), (30, 30))]
        + [("B", c, tp, 50 - tp, tp - 20, 80 - tp) for c, tp in ((10, 46), (20, 38))],
        columns=["study", "threshold", "tp", "fn", "fp", "tn"],
    )
    review = thresholds_review(table.assign(site=table.study))
    groups = review.subgroups("site")
    assert not review.main.has_curve
    assert groups["A"].cutoffs == review.main.cutoffs
    assert "has no threshold 30" in groups["B"]


def test_the_range_of_refits_names_those_that_failed():
    def refit(table):
        if "7" not in set(table.study):
            raise FitError("It did not converge.")
        return pool(table)

    sentence = sections.influence(replace(proportions_review(), refit=refit))
    assert sentence.endswith("Not every value could be estimated without study 7.")


def test_an_undefined_quantity_has_no_range():
    review = replace(proportions_review(), quantities=[Quantity("Difference", "undefined")])
    assert sections.influence(review) == ""


def test_coefficients_keep_the_names_of_their_groups(capsys):
    table = SPECIFICITIES.assign(city=["Lyon", "Paris, Texas"] * 5, x=range(10))
    sections.covariates(proportions_review(table), None, "city * x")
    assert "city = Paris, Texas:x" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["patient_risk", "Risk index", "risk_participants"])
def test_the_participants_risk_is_not_a_risk_of_bias(name):
    table = pd.DataFrame({"study": ["A", "B"], name: ["low", "high"]})
    assert quadas.judgements(table)[0].empty


def test_no_quadas_column_vanishes():
    names = ["QUADAS_patientbias", "QUADAS_index_bias", "QUADAS_ref_bias", "QUADAS_flow_bias"]
    table = pd.DataFrame({"study": ["A"]} | dict.fromkeys([*names, "QUADAS_d5"], "low"))
    shown, (note,) = quadas.judgements(table)
    assert len(shown["Risk of bias"].columns) == 4
    assert "QUADAS_d5" in note


def test_an_outcome_may_be_called_se():
    logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
    names = ["sp_estimate", "sp_se", "se_estimate", "se_se"]
    table = logits.filter(regex="_(estimate|se)$").set_axis(names, axis=1).assign(corr_sp_se=0.1)
    table = check(table, "outcomes").frame
    assert refit_outcomes(table, method="DL", correlation=None, level=0.95).outcomes == ("sp", "se")
    shown = borrowing.studies_table(table, metalib.borrowing_of_strength(table))
    assert list(shown["Standard error"]) == ["Sp", "Se"]


def test_participants_have_no_total_if_a_study_does_not_say():
    table = metalib.load("hypertension")
    table["participants"] = table.participants.where(table.index > 0)
    shown = borrowing.studies_table(table, metalib.borrowing_of_strength(table))
    assert shown.loc["All studies", ("", "People")] == "–"


def test_with_three_tests_a_difference_says_between_which():
    table = metalib.load("trisomy")[:11].drop(columns=["both_tp", "both_fp"])
    for cell in ("tp", "fn", "fp", "tn"):
        table[f"third_{cell}"] = table[f"femur_{cell}"][::-1].to_numpy()
    fits = (metalib.fit_paired(table, covariance=form) for form in ("diagonal", "separate"))
    assert "difference between humerus and femur is" in paired.widths_sentence(*fits)


def test_a_study_is_left_out_with_all_its_rows():
    table = check(pd.concat([SPECIFICITIES[:4]] * 2), "proportions").frame
    refits = of(table, pool(table)).leave_one_out()
    assert list(refits) == list(SPECIFICITIES.study[:4])
    assert {fit.extent for fit in refits.values()} == {"6 rows from 3 studies"}


def test_a_numeric_code_makes_subgroups_on_request(capsys):
    table = SPECIFICITIES.assign(code=[1, 2, 3] * 3 + [1])
    analysis = of(table, pool(table, interval="small_sample"))
    test = (
        pool(
            table.astype({"code": str}).replace({"code": {"1": "a", "2": "b", "3": "c"}}),
            formula="code",
        )
        .covariate_tests()
        .loc["all"]
    )
    sentence = sections.covariates(analysis, "C(code)", None)
    assert f"on 2 and 7 degrees of freedom (p = {test.p_small_sample:.3f})" in sentence
    assert "By code (@tab:covariates-groups), 1 (4 studies) gave" in capsys.readouterr().out
