"""Outcomes as mvmeta, mixmeta and metafor lay them out."""

import re

import numpy as np
import pandas as pd
import pytest

from metalib import InputError, fit_outcomes
from metalib.tables import check, read

LONG = "study,outcome,yi,vi\nA,os,1,0.04\nA,dfs,2,0.25\n"
MATRICES = "study,outcome,yi,vi,v1i,v2i\nA,os,1,0.04,0.04,0.05\nA,dfs,2,0.25,0.05,0.25\n"


@pytest.mark.parametrize(
    ("text", "first", "second"),
    [
        ("b1,b2,V11,V22,V12\n1,2,0.04,0.25,0.05", "b1", "b2"),
        ("V_2_2,b_1,V_1_1,b_2,V_2_1\n0.25,1,0.04,2,0.05", "b_1", "b_2"),
        ("y1,y2,s1,s2,S11,S22,S12\n1,2,0.2,,0.04,0.25,0.05", "y1", "y2"),
        ("lnHRos,lnHRdfs,VlnHRosos,VlnHRdfsdfs,VlnHRosdfs\n1,2,0.04,0.25,0.05", "os", "dfs"),
        ("betaos,seos,betadfs,sedfs,wscorr\n1,0.2,2,0.5,0.5", "os", "dfs"),
        ("logHR os,SE os,logHR dfs,SE dfs,r dfs os\n1,0.2,2,0.5,0.5", "os", "dfs"),
        ("os_estimate,os_var,dfs_estimate,dfs_se,cov_os_dfs\n1,0.04,2,0.5,0.05", "os", "dfs"),
        ("study,Outcome,yi,sei,corr\nA,os,1,0.2,0.5\n,dfs,2,0.5,", "os", "dfs"),
        (MATRICES, "os", "dfs"),
        (MATRICES.replace("os", "ER+").replace("dfs", "ER-"), "ER+", "ER−"),
    ],
)
def test_layouts_give_the_same_numbers(read_text, text, first, second):
    whole = read_text(text)
    frame = whole.drop(columns=[f"{outcome}_scale" for outcome in whole.attrs.get("ratios", ())])
    names = [f"{name}_{part}" for name in (first, second) for part in ("estimate", "se")]
    assert list(frame) == ["study", *names, f"corr_{first}_{second}"]
    assert frame.iloc[0, 1:].tolist() == pytest.approx([1, 0.2, 2, 0.5, 0.5])
    assert frame.attrs["notes"]
    assert check(whole, "outcomes").frame.equals(whole)


def test_long_rows_are_joined_by_label_in_any_order(read_text):
    frame = read_text(
        "study,outcome,yi,sei,year,n\nA,os,1,0.1,2001,9\nB,dfs,3,0.3,2002,7\nB,os,NR,,2002,\n"
        "A,DFS,2,0.2,,8\n"
    )
    assert frame.fillna(0).to_numpy().tolist() == [
        ["A", 1, 0.1, 2, 0.2, 2001],
        ["B", 0, 0, 3, 0.3, 2002],
    ]
    for note in ("no numbers in line 4", "'DFS' was read as 'dfs'", "vary within a study: 'n'"):
        assert note in "\n".join(frame.attrs["notes"])


def test_one_outcome_and_its_repeated_labels(read_text):
    frame = read_text("study,yi,vi\nA,1,0.04\nA,2,0.25")
    assert list(frame) == ["study", "effect_estimate", "effect_se"]
    assert frame.to_numpy().tolist() == [["A", 1, 0.2], ["A (2)", 2, 0.5]]
    assert any("independent study" in note for note in frame.attrs["notes"])


def test_a_data_frame_takes_the_same_path():
    frame = pd.DataFrame({"study": "A", "outcome": ["a", "b"], "yi": [1, 2], "sei": [3, 4]})
    assert check(frame, "outcomes").frame.iloc[0].tolist() == ["A", 1, 3, 2, 4]


@pytest.mark.parametrize(
    ("text", "kind", "note"),
    [
        ("xi,ni,yi,vi\n1,9,-2,1", "proportions", "would also fit outcomes"),
        ("events,total,bmi,semi\n1,9,2,1", "proportions", "no 'study' column"),
        ("y1,se1,y2,se2,y3,year\n1,1,1,1,1,1", "outcomes", "'y3': read as a covariate"),
        ("os,os_se,dfs,dfs_se\n1,1,1,1", "outcomes", "standard errors only"),
    ],
)
def test_lookalikes(read_text, text, kind, note):
    frame = read_text(text)
    assert frame.attrs["kind"] == kind
    assert note in "\n".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b1,b2,V11,V22\n1,2,-1,1", "(line 2), column 'V11': a variance must be above 0"),
        ("b1,b2,V11,V22,V12\n1,2,1,1,3", "column 'V12': the covariance 3 would make"),
        ("y1,y2,s1,s2,S11,S22\n1,2,2,1,2,1", "not the square of the standard error 2"),
        ("y1,y2,s1,s2\n1,2,2,1", "No known columns"),
        (",".join(f"y{i},se{i}" for i in range(13)), "13 outcomes and the limit is 12"),
        (",".join(f"y{i},se{i}" for i in range(1, 13)) + ",V112", "'V112' can be read in two"),
        (LONG + "A,OS,1,1", "(line 4), column 'outcome': the study has the outcome 'os' twice"),
        (LONG + "B,,1,1", "it names no outcome"),
        (LONG + "B,os,1,", "'B' (line 4), column 'vi': it is blank"),
        (LONG + "".join(f"B,o{i},1,1\n" for i in range(11)), "13 outcomes and the limit is 12"),
        ("outcome,yi,vi\nos,1,1\ndfs,1,1", "Add a column 'study'"),
        (MATRICES + "B,dfs,2,0.25,0.05,0.25\nB,os,1,0.04,0.04,0.05", "not a symmetric matrix"),
        (MATRICES + "B,os,1,1,1,2\nB,dfs,1,1,2,1", "'B' (line 4), column 'v1i': a correlation"),
    ],
)
def test_refusals(read_text, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(text)


def test_p53(outside):
    fit = fit_outcomes(read(outside / "p53_stata.csv"), correlation=0.7)
    assert fit.means.tolist() == pytest.approx([0.09384, -0.32332], abs=1e-5)


def test_fibrinogen_needs_a_choice_of_correlation(outside):
    file = outside / "fibrinogen_two_outcomes.csv"
    with pytest.raises(InputError, match=r"'corrb', 'corra', 'corrm'.*-p columns corr=corrb"):
        read(file)
    fit = fit_outcomes(read(file, columns="corr=corrb"))
    assert fit.means.tolist() == pytest.approx([0.27134, 0.34664], abs=1e-5)


def test_fibrinogen_from_covariances(outside):
    fit = fit_outcomes(read(outside / "fibrinogen_mixmeta.csv"))
    assert fit.means.tolist() == pytest.approx([0.16158, 0.39260, 0.56201, 0.89733], abs=1e-5)
    sds = np.sqrt(np.diag(fit.between))
    assert sds == pytest.approx([0.22734, 0.28611, 0.30834, 0.32743], abs=1e-5)


def test_mycn(outside):
    frame, raw = read(outside / "mycn_stata.csv"), pd.read_csv(outside / "mycn_stata.csv")
    for j in range(1, 5):
        np.testing.assert_allclose(frame[[f"y{j}_estimate", f"y{j}_se"]], raw[[f"y{j}", f"s{j}"]])
