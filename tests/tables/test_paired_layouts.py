"""Several tests per study, as other programs lay them out."""

import re

import pandas as pd
import pytest

from metalib import InputError, fit_accuracy
from metalib.tables import read

ROWS = "study,test,tp,fn,fp,tn\nA,ct,7,3,11,15\nA,mri,6,4,12,14\n"
CELLS = "{0}00,{0}01,{0}10,{0}11,{1}00,{1}01,{1}10,{1}11\n1,2,3,4,8,7,6,5\n"
COUNTS = [7, 3, 11, 15, 6, 4, 12, 14]


@pytest.mark.parametrize(
    ("text", "first", "second"),
    [
        (ROWS, "ct", "mri"),
        (ROWS.replace("A,mri", "a,mri"), "ct", "mri"),
        (ROWS.replace("tn\n", "tn\n,,n,n,n,n\n"), "ct", "mri"),
        (ROWS.replace("A,mri", ",mri").replace("test", "Index test"), "ct", "mri"),
        ("TP1,FP1,FN1,TN1,TP2,FP2,FN2,TN2\n7,11,3,15,6,12,4,14", "test1", "test2"),
        ("tp_ct,fn_ct,fp_ct,tn_ct,TP (mri),fn mri,fp.mri,tn_mri\n7,3,11,15,6,4,12,14", "ct", "mri"),
        ("Study,ct,,,,mri,,,\n,TP,FN,FP,TN,TP,FN,FP,TN\nA,7,3,11,15,6,4,12,14", "ct", "mri"),
    ],
)
def test_layouts_give_the_same_counts(read_text, text, first, second):
    frame = read_text(text)
    cells = ("tp", "fn", "fp", "tn")
    assert list(frame)[1:] == [f"{test}_{cell}" for test in (first, second) for cell in cells]
    assert frame.iloc[0, 1:].tolist() == COUNTS
    assert frame.attrs["kind"] == "paired"
    assert frame.attrs["notes"]


@pytest.mark.parametrize(
    "text",
    [
        CELLS.format("diseased_", "healthy_"),
        CELLS.format("tb_n_", "notb_n_"),
        "nontb11,nontb10,nontb01,nontb00,tb11,tb10,tb01,tb00\n5,6,7,8,4,3,2,1",
    ],
)
def test_cross_classified_cells(read_text, text):
    frame = read_text(text)
    assert frame.iloc[0, 1:].tolist() == [*COUNTS, 4, 5]
    assert list(frame)[-2:] == ["both_tp", "both_fp"]
    assert "first digit was taken as test1" in "".join(frame.attrs["notes"])


def test_rows_keep_joint_counts_and_studies_with_one_test(read_text):
    frame = read_text(
        "study,test,tp,fn,fp,tn,both_tp\nA,ct,7,3,11,15,4\nB,mri,1,2,3,4,\nA,mri,6,4,12,14,4\n"
    )
    assert frame.fillna(-1).to_numpy().tolist() == [
        ["A", *COUNTS, 4],
        ["B", -1, -1, -1, -1, 1, 2, 3, 4, -1],
    ]


def test_rows_are_independent_only_on_request_and_with_a_note(read_text):
    frame = read_text(ROWS, "accuracy")
    assert list(frame.study) == ["A", "A (2)"]
    assert "independent study" in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (ROWS.replace("A,mri", "B,mri"), "accuracy"),
        ("study,test,cutoff,tp,fn,fp,tn\nA,x,1,9,1,5,5\nA,x,2,7,3,2,8", "thresholds"),
        ("study,test,cutoff,tp,fn,fp,tn\nA,x,1,9,1,5,5\nA,y,2,7,3,2,8", "paired"),
        ("tp,fn,fp,tn,tp_rate,fp_rate,tp_lower,fp_lower,tp_upper\n1,2,3,4,5,6,7,8,9", "accuracy"),
    ],
)
def test_lookalikes(read_text, text, kind):
    assert read_text(text).attrs["kind"] == kind


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        (ROWS + "A,CT,1,1,1,1", None, "(line 4), column 'test': the study has the test 'ct' twice"),
        (ROWS + "B,ct,1,,1,1", None, "'B' (line 4), column 'fn': it is blank"),
        (ROWS + "".join(f"A,t{i},1,1,1,1\n" for i in range(3)), None, "5 tests and the limit is 4"),
        (ROWS.replace("A,mri", "B,ct"), "paired", "names only one test"),
        ("TP1,FP1,FN1,TN1,TP2,FP2,FN2\n1,1,1,1,1,1,1", None, "no column 'test2_tn'"),
        ("TP1,FP1,FN1,TN1,TP2,FP2,FN2,TN2\n" + "1," * 7 + "1", "accuracy", "fit the kind paired"),
        (CELLS.format("x", "y"), None, "not clear which of 'x', 'y' is the diseased group"),
        (CELLS.format("ill", "well") + "1,,1,1,1,1,1,1", None, "'ill01': it is blank"),
    ],
)
def test_refusals(read_text, text, kind, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(text, kind)


def test_a_row_per_test_from_stata(outside):
    frame = read(outside / "ascus_long.csv").set_index("study")
    raw = pd.read_csv(outside / "ascus_long.csv")
    assert frame.shape == (10, 8)
    for row in raw.itertuples():
        for cell in ("TP", "FN", "FP", "TN"):
            assert frame.loc[row.StudyID, f"{row.Test}_{cell.lower()}"] == getattr(row, cell)


def test_numbered_tests_from_r(outside):
    frame, raw = read(outside / "arthritis_wide.csv"), pd.read_csv(outside / "arthritis_wide.csv")
    for name in raw:
        assert frame[f"test{name[2]}_{name[:2].lower()}"].tolist() == raw[name].tolist()


def test_cross_classified_cells_give_the_known_rates(outside):
    frame = read(outside / "trisomy_cells.csv")
    rates = []
    for test in ("test1", "test2"):
        own = pd.DataFrame({cell: frame[f"{test}_{cell}"] for cell in ("tp", "fn", "fp", "tn")})
        fit = fit_accuracy(own, model="normal")
        rates += [100 * fit["sensitivity"].estimate, 100 * (1 - fit["specificity"].estimate)]
    assert rates == pytest.approx([36.86, 5.01, 35.97, 7.57], abs=0.01)


def crossed(tests):
    """The diseased cells hold 1, 2, 3 and so on, in binary order; the healthy ones hold 1."""
    patterns = [f"{n:0{tests}b}" for n in range(2**tests)]
    header = [f"{group}_{p}" for group in ("diseased", "healthy") for p in patterns]
    return ",".join(header) + "\n" + ",".join(map(str, [*range(1, 2**tests + 1), *[1] * 2**tests]))


def test_three_and_four_tests_cross_classified(read_text):
    row = read_text(crossed(3)).iloc[0]
    assert row[["test1_tp", "test1_fn", "test2_tp", "test3_tp"]].tolist() == [26, 10, 22, 20]
    assert row.filter(like="both_tp").tolist() == [15, 14, 12]
    assert row[["all_tp", "all_fp", "test1_test3_both_fp"]].tolist() == [8, 1, 2]
    assert read_text(crossed(4)).iloc[0]["test3_test4_both_tp"] == 4 + 8 + 12 + 16
    with pytest.raises(InputError, match="no column 'healthy_101'"):
        read_text(crossed(3).replace("healthy_101", "other"))
