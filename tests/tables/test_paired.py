import numpy as np
import pandas as pd
import pytest

import metalib
from metalib.base.errors import InputError
from metalib.tables import check

CELLS = {"tp": 8, "fn": 2, "fp": 3, "tn": 17}

PAIRS = {"A_B_both_tp": 7, "A_C_both_tp": 7, "B_C_both_tp": 7}


def table(tests="AB", **changes):
    row = {f"{test}_{cell}": count for test in tests for cell, count in CELLS.items()}
    return pd.DataFrame([{"study": "Ames"} | row, {"study": "Bell"} | row | changes])


def test_the_bundled_table_is_recognised():
    checked = check(metalib.load("trisomy"), None)
    assert (checked.kind, checked.outcomes, checked.covariates) == (
        "paired",
        ("humerus", "femur"),
        (),
    )


def test_names_may_have_spaces_underscores_and_either_order():
    frame = table(["CT_scan", "MRI", "US"], **{"mri ct scan Both TP": 7})
    checked = check(frame.rename(columns={"MRI_fn": "mri FN"}), None)
    assert checked.outcomes == ("CT_scan", "MRI", "US")
    assert checked.frame["CT_scan_MRI_both_tp"][1] == 7


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table(both_tp=9), r"'Bell' \(row 2\), column 'both_tp': 9 cannot be.*Give 6 to 8"),
        (table(both_tp=5), "'Bell'.*Give 6 to 8"),
        (table(both_fp=1, A_tn=30), "'Bell'.*'both_fp'.*same people.*33.*20"),
        (table(A_fn=np.nan), "'Bell'.*'A_fn': it is blank"),
        (table(B_fp=1.5), "'Bell'.*'B_fp': 1.5 is not a count"),
        (table(A_tp=np.inf, both_tp=7), "'Bell'.*infinite"),
        (table().drop(columns="B_tn"), "no column 'B_tn'"),
        (table("ABCDE"), "5 tests and the limit is 4.*-p by test"),
        (table("A", both_tp=1), "2 to 4 tests, and has those of 1"),
        (table("ABC", both_tp=7), "'both_tp' is not.*'A_B_both_tp'"),
        (table(both_tn=7), "'both_tn' is not"),
        (table("ABC", A_B_both_tp=8, A_C_both_tp=8, B_C_both_tp=6), "'Bell'.*all three joint"),
        (table("ABC", **PAIRS, all_tp=5), "'Bell'.*'all_tp'.*Give 6 to 7"),
        (table("ABC", all_tp=7), "'Bell'.*'all_tp'.*together with 'A_B_both_tp'"),
        (table().assign(B_tp=0, B_fn=0, B_fp=0, B_tn=0), "No study reports 'B'"),
    ],
)
def test_what_cannot_be_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        check(frame, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": "cohort"}, "'Bell', column 'design': 'cohort' is neither"),
        ({"Design": " Parallel", "both_tp": 7}, "'Bell' has a joint count"),
    ],
)
def test_a_design_is_paired_or_parallel(changes, message):
    with pytest.raises(InputError, match=message):
        metalib.fit_paired(table(**changes))


def test_all_is_the_count_of_three_tests_unless_it_has_negatives():
    checked = check(table("ABC", **PAIRS, **{"All TP": 6}), None)
    assert (checked.outcomes, checked.frame.all_tp[1]) == (("A", "B", "C"), 6)
    assert check(table(["A", "B", "all"]), None).outcomes == ("A", "B", "all")
    assert len(check(table(["A", "B", "C", "all"]), None).outcomes) == 4


def test_an_empty_study_and_a_misnamed_joint_count_are_noted():
    empty = {f"{test}_{cell}": np.nan for test in "AB" for cell in CELLS}
    notes = " ".join(check(table(**empty).assign(both_positive=7), None).notes)
    assert "'Bell' reports no participants" in notes
    assert "'both_positive': read as a covariate" in notes
