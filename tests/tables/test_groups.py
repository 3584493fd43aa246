"""Sheets that hold several analyses, and rows that share a study. Every table is synthetic."""

import re

import pandas as pd
import pytest

from metalib import InputError, fit_accuracy
from metalib.base.notes import of_kind
from metalib.tables import at_threshold, check, proportions_of, read, read_groups
from metalib.tables.cutoffs import TooManyCutoffs, cutoffs_of
from metalib.tables.limits import MAX_CUTOFFS
from tests.tables.answers import offers_in

TESTS = (
    'study,year,test,tp,fn,fp,tn\n"Li, 2001",2001,CT,8,2,3,17\nWu,2011,MRI,7,3,3,17\n'
    "Ng,2012,ct,9,1,3,17\nOh,,US,6,4,2,18\nYu,2009,MRI,x,4,2,18\n"
)
TWICE = "study,{},events,total\nA,{},3,40\nA,{},5,50\nB,{},4,44\nB,{},6,60\n"


def twice(header, first, second):
    return TWICE.format(header, first, second, first, second)


@pytest.mark.parametrize(
    ("where", "labels"),
    [
        ("test=CT", ["Li, 2001", "Ng"]),
        ("test=CT|MRI,year>=2010", ["Wu", "Ng"]),
        (" Test != mri | us , year < 2012.5", ["Li, 2001", "Ng"]),
        ("study=Li, 2001|Oh", ["Li, 2001", "Oh"]),
        ("test=US|year>2011", ["Ng", "Oh"]),
        ("year=2011.0|", ["Wu", "Oh"]),
    ],
)
def test_where_keeps_rows_before_they_are_checked(read_text, where, labels):
    table = check(read_text(TESTS, where=where), None)
    assert list(table.frame.study) == labels
    assert "'Yu'" in table.left_out


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("test", "Write it like"),
        ("kind=CT", "Choose from 'study', 'year', 'test'"),
        ("test=CT|MIR", "no row has 'MIR' in 'test'. The column holds 'CT', 'MRI'"),
        ("test>3", "needs a number on each side"),
        ("test=CT,test=MRI", "Commas mean and"),
        ("test=MRI", "'Yu' (line 6), column 'tp'"),
        ("year>=max(2001)", "needs a number on each side"),
    ],
)
def test_where_refusals(read_text, where, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(TESTS, where=where)


def test_where_takes_the_files_own_names_and_continues_labels(read_text):
    text = "Who,what,events,total\nA,x,1,9\n,y,2,9\nB,x,3,9\n,y,4,9"
    frame = read_text(text, columns="study=Who,outcome=what", where="what=y")
    assert frame[["study", "events"]].to_numpy().tolist() == [["A", 2], ["B", 4]]


def test_a_group_that_cannot_be_read_does_not_stop_the_rest(groups_of):
    groups = groups_of(TESTS, by="TEST")
    assert (groups.by, list(groups.tables)) == ("test", ["CT", "MRI", "US"])
    assert list(groups.tables["CT"].tp) == [8, 9]
    assert "'Yu' (line 6)" in str(groups.tables["MRI"])
    assert "indirect" in of_kind(groups.notes, "caution")[0]


def test_the_limit_on_groups(groups_of):
    rows = [f"S{at},g{at},1,9\n" for at in range(31)]
    assert len(groups_of("study,g,events,n\n" + "".join(rows[:30]), by="g").tables) == 30
    with pytest.raises(InputError, match="31 values, and by takes 1 to 30"):
        groups_of("study,g,events,n\n" + "".join(rows), by="g")


@pytest.mark.parametrize(
    ("name", "by", "sizes"),
    [
        ("two_tests_no_overlap", "Test", {"Scan": 5, "Swab": 4}),
        ("wide_with_test_names", "test", {"Scan": 3, "Swab": 6, "Smear": 3}),
        ("five_tests", "test", {f"Test {letter}": 4 for letter in "VWXYZ"}),
        ("tests_and_cutoffs", "test", {"Marker X": 8, "Marker Y": 8}),
        ("proportions_outcome_column", "outcome", {"nausea": 4, "death": 4}),
    ],
)
def test_tests_and_outcomes_are_parted_unasked(sheets, name, by, sizes):
    groups = read_groups(sheets / f"{name}.csv")
    assert (groups.by, {key: len(table) for key, table in groups.tables.items()}) == (by, sizes)


@pytest.mark.parametrize("slip", ["écho", "Écho.", "E\u0301cho", "Éｃｈｏ"])
def test_a_slip_in_typing_makes_no_new_group(groups_of, read_text, slip):
    rows = f"A,Écho,1,9\nB,{slip},2,9\nA,CT,3,9\nB,CT,4,9"
    assert list(groups_of(f"study,outcome,events,n\n{rows}").tables) == ["Écho", "CT"]
    assert check(read_text(f"study,outcome,yi,vi\n{rows}"), None).outcomes == ("Écho", "CT")


@pytest.mark.parametrize("header", ["Index test", "Biomarker", "testname", "Type of assay"])
def test_a_column_of_tests_under_any_header(groups_of, header):
    rows = "".join(f"S{at},{'XY'[at % 2]},8,2,3,17\n" for at in range(4))
    assert groups_of(f"study,{header},tp,fn,fp,tn\n{rows}").by == header


@pytest.mark.parametrize(
    "text",
    [
        twice("Scanner", "X", "Y"),
        twice("Treatment arm", "Aspirin 75 mg", "Heparin"),
        twice("area", "North", "South"),
        twice("group", "A", "B") + "B,C,1,9\n",
        twice("months", 3, 6),
        "study,Cut-off (mg/L),tp,fn,fp,tn\nA,1,8,2,3,17\nA,2,7,3,2,18\n"
        + "".join(f"{label},1,8,2,3,17\n" for label in "BCD"),
        "study,outcome,time,yi,vi\nA,a,3,.2,.01\nA,a,6,.1,.01\nA,b,3,.2,.01\nB,a,3,.3,.02",
        "study,outcome,yi,vi\n" + "".join(f"S{at},scale {at},1,1\n" for at in range(13)),
        "study,pain,pain_se,sleep_change,sleep_se\nA,1,1,2,1",
    ],
)
def test_each_option_that_a_question_gives_answers_it(groups_of, text):
    with pytest.raises(InputError) as error:
        groups_of(text)
    offers = offers_in(error.value)
    assert len(offers) > 1
    for offer in offers:
        tables = groups_of(text, **offer).tables
        assert all(isinstance(table, pd.DataFrame) for table in tables.values())


@pytest.mark.parametrize("other", ["OR", "sensitivity", "Controls", "effect size"])
def test_cases_and_a_total_beside_other_results(groups_of, read_text, other):
    text = f"study,cases,n,{other}\nA,10,100,1\nB,12,90,0.8"
    with pytest.raises(InputError, match=f"no use of '{other}'.*--as proportions"):
        groups_of(text)
    # Reading it for a fit, or with a covariate, is an answer.
    for frame in (read_text(text), groups_of(text, formula=other).tables[""]):
        assert other in of_kind(frame.attrs["notes"], "assumption")[0]


@pytest.mark.parametrize(
    "text",
    [
        "study,Sampling method,Index test,Reference test,Cut-off,tp,fn,fp,tn\n"
        "A,random,Low,PCR,1,8,2,3,17\nB,consecutive,High,culture,2,7,3,3,17",
        "study,outcomes,smd,se\n" + "".join(f"S{at},{at + 1},1,1\n" for at in range(13)),
        "study,analysis,events,n\nA,ITT,1,9\nB,PP,2,9\nC,ITT,1,9\nD,PP,2,9",
        twice("sex", 0, 1),
        twice("Age group", "young", "old"),
        "study,remark,yi,vi\nA,first,1,1\nA,second,2,1\nB,third,1,1",
        "study,Events,Total,Control events,Control total\nA,1,50,2,50\nB,0,50,1,50\n"
        "C,1,60,2,50\nD,0,40,0,40",
    ],
)
def test_ordinary_covariates_raise_no_question(groups_of, text):
    assert groups_of(text).by is None


def test_a_covariate_of_two_arms_is_compared_within_studies(groups_of):
    groups = groups_of(twice("sex", "female", "male"), formula="C(sex)")
    assert (groups.compared, groups.tables[""].attrs["kind"]) == ("sex", "outcomes")


def test_rows_of_tests_are_independent_only_as_accuracy(sheets):
    file = sheets / "five_tests.csv"
    assert check(read(file, "accuracy"), None).size == "20 studies"
    table = read_groups(file, formula="test").tables[""]
    assert check(table, None).size == "20 rows from 4 studies"
    with pytest.raises(InputError, match="-p by test"):
        read(file)


def test_shared_rows_survive_selecting_splitting_and_a_merge(read_text):
    rows = "".join(f"{label},8,2,3,17\n" for label in ("A", "B", "A", "a", "C"))
    frame = read_text(f"study,tp,fn,fp,tn\n{rows}")
    assert list(frame.study) == ["A", "B", "A (2)", "a", "C"]
    merged = frame.merge(pd.DataFrame({"study": frame.study.to_list(), "dose": range(5)}))
    merged.attrs = {}
    for same in (frame, proportions_of(frame)["sensitivity"], merged):
        assert check(same, None).clusters.tolist() == [0, 1, 0, 0, 2]
    assert check(frame[1:], "accuracy").size == "4 rows from 3 studies"
    wide = read_text("study,cases1,cases2,controls1,controls2\nA,8,2,3,17\nA,7,3,3,17")
    assert check(at_threshold(wide, 1), None).size == "2 rows from 1 study"


def test_an_effect_keeps_its_kind_without_attrs(sheets):
    frame = read(sheets / "two_arms.csv")
    frame.attrs = {}
    assert check(frame, None).kind == "outcomes"


def test_several_effects_of_one_outcome(sheets):
    table = check(read(sheets / "several_effects_per_study.csv"), None)
    assert (table.size, table.outcomes) == ("7 rows from 4 studies", ("memory",))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("study,year\nA,2004\nA,2015\nB,2008\nB,2008", ["A 2004", "A 2015", "B", "B (2)"]),
        ("study,year\nA,2004\nA,\nA,2015", ["A 2004", "A 2004 (2)", "A 2015"]),
        ("studynames,x\nA,1\nB,2", ["A", "B"]),
        ("x,Identifier\n1,A\n2,B", ["A", "B"]),
        ("Source,x\nLi (2001),1\nWu et al. 2002b,2", ["Li (2001)", "Wu et al. 2002b"]),
    ],
)
def test_labels(read_text, text, labels):
    header, *rows = text.split("\n")
    frame = read_text("\n".join([f"{header},events,n", *(f"{row},1,9" for row in rows)]))
    assert list(frame.study) == labels


def test_the_account_names_what_is_not_used(sheets):
    account = read(sheets / "odds_ratios_with_cases.csv").attrs["account"]
    assert re.search("'upper_ci' as its results.*; 'sample_size' and 'cases' are not used", account)


def test_a_cell_n_does_not_make_a_header(sheets):
    with pytest.raises(InputError, match="found are 'author', 'year', 'blinded'"):
        read(sheets / "header_yes_no.csv")


def test_incomplete_groups(read_text, sheets):
    with pytest.raises(InputError, match="-p incomplete drop"):
        read(sheets / "partly_reported.csv")
    table = check(read(sheets / "partly_reported.csv", incomplete="drop"), None)
    assert table.left_out == " Left out in reading: 'Study C'."
    header = "a_tp,a_fn,a_fp,a_tn,b_tp,b_fn,b_fp,b_tn,both_tp"
    frame = read_text(f"{header}\n8,2,3,17,7,3,3,17,6\n8,,3,17,7,3,3,17,6", incomplete="drop")
    assert list(frame.columns[frame.iloc[1].isna()]) == ["a_tp", "a_fn", "both_tp"]


def test_the_limit_on_cutoffs():
    cutoff = pd.Series(range(MAX_CUTOFFS + 1))
    counts = {"tp": 600 - cutoff, "fn": cutoff, "fp": 500 - cutoff, "tn": 100 + cutoff}
    frame = pd.DataFrame({"study": cutoff % 7, "threshold": cutoff, **counts})
    cutoffs = cutoffs_of(check(frame[1:], "thresholds"), most=MAX_CUTOFFS)
    assert (cutoffs.positives.shape, cutoffs.high) == ((7, 2, 500), True)
    with pytest.raises(TooManyCutoffs, match="501 cut-offs, and at most 500"):
        cutoffs_of(check(frame, "thresholds"), most=MAX_CUTOFFS)


def test_ct_and_mri_against_lme4(outside):
    fits = map(fit_accuracy, read_groups(outside / "ct_mri.csv").tables.values())
    rates = [fit[term].estimate for fit in fits for term in ("sensitivity", "specificity")]
    assert rates == pytest.approx([0.972, 0.873, 0.877, 0.699], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "by", "tests"),
    [
        ("crp_pct.csv", None, 2),
        ("hpv_eleven_tests.dta", None, 11),
        ("bladder_group_sizes.csv", "testname", 3),
    ],
)
def test_other_peoples_sheets_of_several_tests(outside, name, by, tests):
    tables = read_groups(outside / name, by).tables.values()
    assert [type(table) for table in tables] == [pd.DataFrame] * tests
