"""Sheets whose numbers show more than their headers. Every sheet is synthetic.

A question must have an answer that gives the very table that plain headers would have given.
"""

from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import metalib
from metalib import InputError
from metalib.tables import check, propose, read_groups, read_plan
from metalib.tables.plan import Plan
from tests.tables.answers import attempt, endings

RANDOM = np.random.default_rng(7)
STUDY = [f"Study {letter} 2001" for letter in "ABCDEFGHIJ"]
N, N2 = RANDOM.integers(80, 900, (2, 10))
EVENTS, EVENTS2 = RANDOM.binomial([N, N2], [[0.15], [0.3]])
MEN, MEN_EVENTS = N // 3 + 9, EVENTS // 3
MORE, MORE2 = np.array([N, N2]) + RANDOM.integers(20, 300, (2, 10))
TIME, TIME2 = ([N, N2] * RANDOM.uniform(3, 8, (2, 10))).round()
SE = RANDOM.uniform(0.08, 0.25, 10).round(2)
Y = RANDOM.normal(0.35, 0.25, 10).round(2)
Z = NormalDist().inv_cdf(0.975)
UNITS = np.array([1, 10] * 5)
PERCENT = (100 * EVENTS / N).round(1)
WITH_PERCENT = [f"{count} ({share})" for count, share in zip(EVENTS, PERCENT, strict=True)]
FN, FP = N // 40 + 1, N2 // 4


def limits(estimate, error):
    return [np.exp(estimate + z * error).round(2) for z in (0, -1.96, 1.96)]


def sheet(header, *columns):
    return pd.DataFrame(dict(enumerate([STUDY, *columns]))).set_axis(
        ["study", *header.split(",")], axis=1
    )


def long(header, *blocks):
    return pd.concat([sheet(header, *block) for block in blocks], ignore_index=True)


RATIO = limits(Y, SE)
NEAR_ONE = limits(Y / 10, SE / 5)
PRINTED = [f"{a} (95% CI {b}, {c})" for a, b, c in zip(*RATIO, strict=True)]
PART = limits(Y + 0.1, 1.4 * SE)
LOG_RATIO = ("effect_estimate", np.log(RATIO[0]))
ARMS = "drug events,drug n,{},control events,control n,{}"
QUESTIONS = {
    "a share under any name": (
        sheet("total,swabbed,cases,carriage", MORE, N, EVENTS, (EVENTS / N).round(3)),
        ("total", N),
    ),
    "a share per 1000": (
        sheet("total,swabbed,cases,‰", MORE, N, EVENTS, (1000 * EVENTS / N).round(1)),
        ("total", N),
    ),
    "a share with its limits": (
        sheet("total,swabbed,cases,prevalence", MORE, N, EVENTS, [f"{p} (1-40)" for p in PERCENT]),
        ("total", N),
    ),
    "a share in few rows": (
        sheet("relapsed,N,prevalence", EVENTS, N, [*PERCENT[:2], *[None] * 8]),
        ("events", EVENTS),
    ),
    "the shares of two arms": (
        sheet(
            ARMS.format("seen,%", "seen2,%2"),
            *(EVENTS, MORE, N, PERCENT),
            *(EVENTS2, MORE2, N2, (100 * EVENTS2 / N2).round(1)),
        ),
        ("control_total", N2),
    ),
    "cells in each other's place": (
        sheet("tp,fn,fp,tn,sens", EVENTS, FP, FN, N2, (EVENTS / (EVENTS + FN)).round(2)),
        ("fn", FN),
    ),
    "person-time as T": (sheet("N,events,T", N, EVENTS, TIME), ("time", TIME)),
    "person-time under any name": (sheet("N,events,Jahre", N, EVENTS, TIME), ("time", TIME)),
    "the person-time of two arms": (
        sheet(ARMS.format("obs A", "obs B"), EVENTS, N, TIME, EVENTS2, N2, TIME2),
        ("control_time", TIME2),
    ),
    "a ratio under any name": (sheet("N,cases,a,b,c", N, EVENTS, *RATIO), LOG_RATIO),
    "a ratio in one cell": (sheet("N,cases,result", N, EVENTS, PRINTED), LOG_RATIO),
    "a forest plot's headers": (
        sheet("Events,Total,Events,Total", EVENTS, N, EVENTS2, N2),
        ("control_events", EVENTS2),
    ),
    "all beside its parts": (
        sheet("boys n,boys cases,girls n,girls cases,all n,all cases", N, 1, N2, 2, N + N2, 3),
        ("total", N + N2),
    ),
    "counts that add up": (
        long(
            "region,cases,N",
            ("national", EVENTS, N),
            ("north", MEN_EVENTS, MEN),
            ("south", EVENTS - MEN_EVENTS, N - MEN),
        ),
        ("total", N),
    ),
    "weights that add up": (
        long("sex,OR,lower,upper", ("", *RATIO), ("M", *PART), ("F", *PART)),
        LOG_RATIO,
    ),
    "codes in tens": (long("cat,OR,lower,upper", (10, *RATIO), (20, *PART)), LOG_RATIO),
    "the same people twice": (
        long("age,cases,N", ("infant", EVENTS, N), ("toddler", EVENTS + 9, N)),
        ("events", EVENTS),
    ),
    "a source that matters": (
        long("source,tp,fn,fp,tn", ("serum", N, FN, FP, N2), ("urine", N, MORE, FP, N2)),
        ("fn", FN),
    ),
    "one outcome in two units": (
        long("outcome,yi,sei", ("kg", Y, SE), ("lb", 2.2 * Y, 2.2 * SE)),
        ("kg_estimate", Y),
    ),
    "two models": (
        sheet("Model 1 HR,LL,UL,Model 2 HR,LL,UL", *RATIO, *PART),
        LOG_RATIO,
    ),
    "ratios near 1": (sheet("effect,LCI,UCI", *NEAR_ONE), ("effect_estimate", np.log(NEAR_ONE[0]))),
    "a measure that the cells name": (sheet("measure,ES,SE", "OR", RATIO[0], SE), LOG_RATIO),
    "two measures": (
        long("type,ES,SE", ("SMD", Y, SE), ("MD", 5 * Y, 5 * SE)).assign(study=range(20)),
        ("effect_se", SE),
    ),
    "increments with their unit": (
        sheet("contrast,b,se_b", [f"{unit} mg" for unit in UNITS], Y * UNITS, 0.5 * UNITS),
        ("effect_se", [5] * 10),
    ),
    "a slope beside counts": (sheet("cases,N,b,s.e.", EVENTS, N, Y, SE), ("effect_se", SE)),
    "a larger second group": (
        sheet("deaths,n,deaths before,n before", EVENTS, N, EVENTS2, N2),
        ("control_total", N2),
    ),
    "cases and controls": (
        sheet("cases exposed,cases total,controls exposed,controls total", EVENTS, N, EVENTS2, N2),
        ("control_total", N2),
    ),
    "means beside events": (
        sheet("m1i,sd1i,n1i,ai,m2i,sd2i,n2i,ci", 4, 2, N, EVENTS, 5, 2, N2, EVENTS2),
        ("control_mean", [5] * 10),
    ),
    "a control that comes second": (
        long("given,r,n", ("active", EVENTS, N), ("sugar", EVENTS2, N2)),
        ("control_total", N2),
    ),
    "subgroups of two kinds": (
        long("subgroup,yi,sei", *((name, Y, SE) for name in ("men", "women", "old"))),
        ("effect_se", SE),
    ),
    "arms in the labels": (
        sheet("r,n", EVENTS, N).assign(study=[f"{s} {a}" for s in "ABCDE" for a in ("x", "sham")]),
        ("total", N),
    ),
    "scales of 10 and of 100": (
        sheet("m1i,sd1i,n1i,m2i,sd2i,n2i", 4 * UNITS, 2 * UNITS, N, 5 * UNITS, 2 * UNITS, N2),
        ("effect_scale", ["standardised mean difference"] * 10),
    ),
    "rows marked as not included": (
        sheet("cases,N,Include?", EVENTS, N, ["Yes"] * 8 + ["no"] * 2),
        ("total", N[:8]),
    ),
    "rows marked as excluded": (
        sheet("yi,sei,excluded", Y, SE, [None] * 9 + ["x"]),
        ("effect_se", SE[:9]),
    ),
    "an error that its limits contradict": (
        sheet("MD,SE,lower,upper", Y, SE * np.sqrt(N), Y - Z * SE, Y + Z * SE),
        ("effect_se", [pytest.approx(error) for error in SE]),
    ),
    "differences in two units": (
        sheet("MD,SE", Y * UNITS**2, SE * UNITS**2),
        ("effect_se", SE * UNITS**2),
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_numbers_raise_a_question_with_the_right_answer(name):
    frame, (column, expected) = QUESTIONS[name]
    assert isinstance(attempt(frame, {}), str)
    tables = [table for _, groups in endings(frame) for table in groups.tables.values()]
    assert any(column in table and list(table[column]) == list(expected) for table in tables)


@pytest.mark.parametrize(
    ("frame", "column", "expected"),
    [
        (sheet("Hedges g,SE g", Y, SE), "effect_se", SE),
        (sheet("yi,sei,excluded", Y, SE, range(10)), "effect_se", SE),
        (sheet("MD,SE,lower,upper", Y, SE, Y - 1.645 * SE, Y + 1.645 * SE), "effect_se", SE),
        (sheet("Odds ratio,CI_L,CI_U", *RATIO), *LOG_RATIO),
        (sheet("RR", PRINTED), *LOG_RATIO),
        (sheet("N,Deaths n (%)", N, WITH_PERCENT), "events", EVENTS),
        (
            sheet("drug N,drug n (%),sham N,sham n (%)", *[N, WITH_PERCENT] * 2),
            "control_events",
            EVENTS,
        ),
        (sheet("cases,N,cases M,N M", EVENTS, N, MEN_EVENTS, MEN), "total", N),
        (sheet("e0,n0,e1,n1", EVENTS2, N2, EVENTS, N), "treated_total", N),
        (long("pill,r,n", ("NA", EVENTS, N), ("placebo", EVENTS2, N2)), "treated_total", N),
        (sheet("N,events,screened,women,% women", N, EVENTS, MORE, MEN, 100 * MEN / N), "total", N),
        (sheet("N,events,age,min,max", N, EVENTS, *RATIO), "total", N),
        *(
            (long(f"{clerk},r,n", (a, EVENTS, N), (b, N2 // 7, N2)), "total", [*N, *N2])
            for clerk, a, b in [("Rater", 1, 2), ("Assessor", "JB", "MK"), ("Checked?", "Y", "N")]
        ),
    ],
)
def test_sheets_that_need_no_question(frame, column, expected):
    assert list(read_groups(frame).tables[""][column]) == list(expected)


@pytest.mark.parametrize(
    ("frame", "design"),
    [
        (sheet("contrast,yi,sei", ["A vs B", "B vs C"] * 4 + ["A vs C"] * 2, Y, SE), "Network"),
        (sheet("n,M T0,SD T0,T1 M,T1 SD", N, 5, 2, 4, 2), "pre-post"),
        (long("visit,mean,sd,n", ("baseline", 5, 2, N), ("week 12", 4, 2, N)), "pre-post"),
        (long("cups,RR", (0, "1 (ref)"), (2, PRINTED), (4, PRINTED)), "Dose-response"),
    ],
)
def test_a_design_that_is_out_of_scope_is_named(frame, design):
    with pytest.raises(InputError, match=f"{design}.* is out of scope"):
        read_groups(frame)


def test_a_number_in_brackets_is_left_out_with_a_note_but_not_in_a_lone_cell():
    notes = metalib.read(sheet("events,total", WITH_PERCENT, N)).attrs["notes"]
    assert f"'{WITH_PERCENT[0]}' as {EVENTS[0]}" in notes[0]
    with pytest.raises(InputError, match="is not a number"):
        metalib.read(sheet("events,total", ["12 (3)", *EVENTS[1:]], N))


def test_a_whole_study_and_its_parts_under_their_own_labels():
    frame = QUESTIONS["counts that add up"][0].copy()
    frame["study"] += " " + frame.pop("region")
    assert "would count twice" in attempt(frame, {})
    assert list(endings(frame)[0][1].tables[""].total) == list(N)


@pytest.fixture
def open_plan(tmp_path):
    """The plan that is printed for a sheet with two totals and a person-time."""
    sheet("events,participants,N,PY", EVENTS, N, MORE, TIME).to_csv(tmp_path / "a.csv", index=False)
    (file := tmp_path / "a.toml").write_text(propose(tmp_path / "a.csv").to_toml(tmp_path))
    return file


def test_a_plan_with_an_open_question_asks_it_again(open_plan):
    assert "\n# For 'N', add -p columns total=N.\n" in open_plan.read_text()
    open_plan.write_text(open_plan.read_text() + "level = 0.9\n")
    with pytest.raises(InputError, match="could each be total"):
        metalib.fit(open_plan)
    with pytest.raises(InputError, match="person-time"):
        metalib.fit(open_plan, columns="total=N")
    fit = metalib.fit(open_plan, columns="total=N", kind="proportions")
    assert (list(fit.table.total), fit.level) == (list(MORE), 0.9)


@pytest.mark.parametrize(
    ("old", "new", "total"),
    [('total = "participants"', 'total = "N"', MORE), ("proposed_with = {}", "", N)],
)
def test_a_plan_is_final_once_it_is_corrected_or_accepted(open_plan, old, new, total):
    open_plan.write_text(open_plan.read_text().replace(old, new))
    groups = read_plan(Plan.load(open_plan))
    assert list(groups.tables[""].total) == list(total)
    assert "proposed_with" not in groups.plan.to_toml()


def test_a_plan_repeats_the_notes_on_what_was_guessed():
    frame = sheet("events,deaths,total", EVENTS, MEN_EVENTS, N)
    groups = read_groups(frame)
    notes = read_plan(groups.plan, frame).tables[""].attrs["notes"]
    assert notes == groups.tables[""].attrs["notes"]
    assert "'deaths' is only a covariate" in notes[0]


@pytest.mark.parametrize(
    "frame",
    [
        sheet("r aspirin,n aspirin,r placebo,n placebo", EVENTS, N, EVENTS2, N2),
        long("arm,r,n", ("aspirin", EVENTS, N), ("placebo", EVENTS2, N2)),
    ],
)
def test_the_names_of_the_arms_survive_a_merge(frame):
    merged = metalib.read(frame).merge(sheet("dose", MEN))
    table = check(merged, None)
    assert (table.arms, table.covariates) == (("aspirin", "placebo"), ("dose",))
    assert check(merged, None, reference="aspirin").arms == ("placebo", "aspirin")
