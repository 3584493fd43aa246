"""The rules of each kind of table, and telling the kinds apart."""

import re

import pytest

from metalib import InputError
from metalib.tables import check, load, proportions_of, read

TWO_OUTCOMES = "study,a_estimate,a_se,b_estimate,b_se,corr_a_b\nA,1,1,2,1,0.5\n"


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("study,events,total\nB,2.5,9", None, "'B' (line 2), column 'events': 2.5 is not a count"),
        ("study,events,total\nB,2,-9", None, "-9 is not a count"),
        ("study,events,total\nB,2,0", None, "2 events exceed the total of 0"),
        ("study,events,total\nB,0,0", None, "No study has usable numbers"),
        ("study,tp,fn,fp,tn\nB,1,2,,4", None, "column 'fp': it is blank but 'tn' is given"),
        ("tp,fn,fp,cases,n\n1,2,3,3,9", None, "no column 'tn'"),
        ("tp,fn,fp,tn\n1,2,3,4", "proportions", "kind accuracy, not proportions"),
        ("tp,fn,fp,tn,cases,n\n1,2,3,4,3,10", "proportions", "kind accuracy, not proportions"),
        ("events,total\n1,2", "binary", "no kind of table 'binary'"),
        ("x,y\n1,2", "outcomes", "Name them A_estimate and A_se"),
        (TWO_OUTCOMES + "B,1,,2,1,", None, "'B' (line 3), column 'a_se': it is blank"),
        (TWO_OUTCOMES + "B,,1,2,1,", None, "column 'a_estimate': it is blank"),
        (TWO_OUTCOMES + "B,1,0,2,1,", None, "must be above 0, not 0"),
        (TWO_OUTCOMES + "B,1,1,2,1,-1.2", None, "between -1 and 1, not at -1.2"),
        (TWO_OUTCOMES + "B,1,1,2,1,1", None, "not positive definite"),
        (TWO_OUTCOMES + "Overall,1.2,0.5,2,0.4,", None, "reads like a summary"),
        (TWO_OUTCOMES.replace("corr_a_b", "corr_a_c"), None, "'corr_a_c' does not name one pair"),
        ("a_se,b_se,corr_a_b,corr_b_a\n1,1,0,0", None, "could each be corr_a_b"),
        ("a_estimate,a_se,b_se\n1,1,1", None, "no column 'b_estimate'"),
        ("a_se,b_se\n1,", None, "No study reports 'b'"),
        (",".join(f"y{i}_se" for i in range(13)), None, "13 outcomes and the limit is 12"),
    ],
)
def test_refusals(read_text, text, kind, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(text, kind)


@pytest.mark.parametrize(
    "name", ["proportions_events_above_total", "outcomes_impossible_correlations"]
)
def test_hard_files_that_are_refused_name_only_study_b(hard, name):
    with pytest.raises(InputError) as error:
        read(hard / f"{name}.csv")
    assert re.findall(r"Study '(.*?)'", str(error.value)) == ["B"]


def test_empty_study_is_left_out(hard):
    frame = read(hard / "proportions_empty_study.csv")
    assert list(frame.study) == ["A", "C", "D", "E"]
    assert frame.attrs["notes"] == ["Study 'B' has no participants and was left out."]


@pytest.mark.parametrize(
    ("header", "kind"),
    [
        ("True positives (TP),False Negatives,f_pos,TN,n,total", "accuracy"),
        ("tp,fn,fp,tn,events,total", "accuracy"),
        ("events,total,age_se,x,y,z", "proportions"),
        ("a_estimate,a_se,b_estimate,b_se,events,n", "outcomes"),
    ],
)
def test_covariates_do_not_confuse_detection(read_text, header, kind):
    frame = read_text(f"{header}\n1,2,3,4,5,6")
    assert frame.attrs["kind"] == kind
    assert frame.iloc[0].tolist() == ["1", 1, 2, 3, 4, 5, 6]


def test_a_table_that_fits_two_kinds_says_so_and_can_be_read_as_either(read_text):
    text = "tp,fn,fp,tn,events,total\n1,2,3,4,5,6"
    assert "also fit proportions" in read_text(text).attrs["notes"][0]
    assert list(read_text(text, "proportions"))[:3] == ["study", "events", "total"]


def test_studies_with_one_group_count_for_one_measure(read_text):
    frame = read_text("study,tp,fn,fp,tn,total\nA,9,1,2,8,20\nB,5,2,,,7\nC,0,0,1,6,7\nD,0,0,,,0")
    assert frame.iloc[1].tolist() == ["B", 5, 2, 0, 0, 7]
    notes = frame.attrs["notes"]
    assert re.fullmatch("Study 'C' .* specificity only.", notes[0])
    assert re.fullmatch("Study 'B' .* sensitivity only.", notes[1])
    assert re.fullmatch("Study 'D' .* left out.", notes[2])

    sensitivity, specificity = proportions_of(frame).values()
    assert sensitivity.to_numpy().tolist() == [["A", 9, 10, 20], ["B", 5, 7, 7]]
    assert specificity.to_numpy().tolist() == [["A", 8, 10, 20], ["C", 6, 7, 7]]
    assert check(specificity, "proportions").covariates == ("total_covariate",)
    assert specificity.attrs["kind"] == "proportions"
    assert specificity.attrs["notes"][:3] == notes


def test_proportions_of_other_tables(read_text):
    frame = read_text("events,total\n1,2")
    assert proportions_of(frame)["proportion"].equals(frame)
    assert list(proportions_of(read_text("tp,fn,fp,tn\n1,2,0,0"))) == ["sensitivity"]
    with pytest.raises(InputError, match="holds no proportions"):
        proportions_of(load("hypertension"))


def test_outcome_names_keep_their_case_and_order(read_text):
    frame = read_text(
        "study,OS_5y SE,os_5y Estimate,DFS_estimate,DFS_se,Corr dfs os_5y\n"
        "A,0.1,1,2,0.2,0.5\nB,,,3,0.3,\nC,NA,NA,,,"
    )
    table = check(frame, "outcomes")
    assert table.outcomes == ("OS_5y", "DFS")
    assert frame.fillna(-1).to_dict("list") == {
        "study": ["A", "B"],
        "OS_5y_estimate": [1, -1],
        "OS_5y_se": [0.1, -1],
        "DFS_estimate": [2, 3],
        "DFS_se": [0.2, 0.3],
        "corr_OS_5y_DFS": [0.5, -1],
    }
    assert "Study 'C' reports no outcome and was left out." in table.notes


def test_only_known_correlations_of_reported_outcomes_must_be_possible(read_text):
    text = "a_se,b_se,c_se,corr_a_b,corr_a_c,corr_b_c\n1,1,,0.9,0.9,-0.9\n1,1,1,0.9,0.9,"
    assert list(read_text(text).corr_a_c) == [0.9, 0.9]


def test_standard_errors_alone(read_text):
    table = check(load("hypertension"), "outcomes")
    assert (table.outcomes, table.covariates) == (("cvd", "stroke"), ("participants",))
    frame = read_text("study,a_estimate,a_se\nA,,0.2")
    assert list(frame) == ["study", "a_se"]
    assert "standard errors only" in frame.attrs["notes"][0]
