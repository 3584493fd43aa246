"""Results that have to be worked out from what people extract. Every table here is synthetic."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import metalib
from metalib import InputError
from metalib.tables import check, read

METAFOR = json.loads((Path(__file__).parents[1] / "reference" / "arms.json").read_text())


@pytest.mark.parametrize("effect", METAFOR)
def test_two_arms_against_metafor_side_by_side_and_in_rows(read_text, effect):
    wide = pd.DataFrame(METAFOR[effect]["table"])
    roles = ["events", "n"] if "ai" in wide else ["mean", "sd", "n"]
    halves = {"drug": wide.iloc[:, : len(roles)], "placebo": wide.iloc[:, len(roles) :]}
    long = pd.concat(
        [half.set_axis(roles, axis=1).assign(arm=arm) for arm, half in halves.items()][::-1]
    )
    for text in (wide.to_csv(index=False), long.to_csv(index_label="study")):
        frame = read_text(text, effect=effect)
        np.testing.assert_allclose(frame.effect_estimate, METAFOR[effect]["estimate"], atol=1e-10)
        np.testing.assert_allclose(frame.effect_se**2, METAFOR[effect]["variance"], rtol=1e-9)
        assert bool(frame.attrs.get("ratios")) == (effect in ("OR", "RR"))
    assert "of 'drug' against 'placebo' as the reference" in frame.attrs["account"]
    assert check(frame, None).frame.attrs["compared"] == "'drug' against 'placebo'"


@pytest.mark.parametrize(
    "text",
    [
        "study,Ee,Ne,Ec,Nc\nA,3,50,8,52",
        "study,event.c,n.c,event.e,n.e\nA,8,52,3,50",
        "study,xCi,nCi,xTi,nTi\nA,8,52,3,50",
        "study,x.drug,n.drug,x.ctrl,n.ctrl\nA,3,50,8,52",
        "study,tpos,tneg,cpos,cneg\nA,3,47,8,44",
        "study,events0,n0,events1,n1\nA,8,52,3,50",
        "study,Events 1,Total 1,Events 2,Total 2,Effect Estimate,SE\nA,3,50,8,52,0.35,0.7",
        "Study,Aspirin,,Placebo,\n,Events,Total,Events,Total\nA,3,50,8,52",
        "study,No treatment n/N,Surgery n/N\nA,8/52,3/50 (6%)",
        "study,vaccinated,cases_flu,population\nA,No,8,52\nA,Yes,3,50\nB,Yes,1,9\nB,No,1,9",
    ],
)
def test_the_reference_arm_is_found_wherever_it_stands(read_text, text):
    assert read_text(text).effect_estimate[0] == pytest.approx(np.log(3 * 44 / (47 * 8)))


def test_the_user_may_choose_the_reference(read_text):
    text = "study,aspirin events,aspirin n,heparin events,heparin n\nA,3,50,8,52"
    with pytest.raises(InputError, match="-p reference heparin"):
        read_text(text)
    assert read_text(text, reference="Heparin").effect_estimate[0] < 0
    assert read_text(text, reference="aspirin").effect_estimate[0] > 0


@pytest.mark.parametrize(
    ("text", "outcome", "ratio"),
    [
        ("study,cases,n,OR,lower_ci,upper_ci\nA,9,90,2,1,4", "effect", "odds ratio"),
        ("study,HR (95% CI)\nA,2.0 (1.0 to 4.0)", "effect", "hazard ratio"),
        ("study,OS HR,95% CI,PFS HR,95% CI\nA,3,2–4.5,2,1–4", "PFS", "hazard ratio"),
        ("study;Adjusted RR;L90;U90\nA;2;1,1179;3,5782", "effect", "risk ratio"),
        ("study,endpoint,hr,lci,uci\nA,OS,3,2,4.5\nA,PFS,2,1,4", "PFS", "hazard ratio"),
        ("study,events,n,log(OR),SE(log(OR))\nA,9,90,0.6931,0.3537", "effect", "odds ratio"),
        ("study,OR,selogOR\nA,2,0.3537", "effect", "odds ratio"),
        ("study,OR,lower,upper,logOR\nA,2,1,4,0.69", "effect", "odds ratio"),
        ("lnHRos,VlnHRosos,lnHRdfs,VlnHRdfsdfs\n0.6931,0.1251,1,1", "os", "hazard ratio"),
        ("study,SMD,CI low,CI high\nA,0.6931,0,1.3863", "effect", None),
    ],
)
def test_reported_effects(read_text, text, outcome, ratio):
    table = check(read_text(text), "outcomes")
    values = table.frame.loc[0, [f"{outcome}_estimate", f"{outcome}_se"]]
    assert values.tolist() == pytest.approx([np.log(2), np.log(2) / 1.95996], abs=1e-4)
    assert table.ratios.get(outcome) == ratio


@pytest.mark.parametrize(
    "text",
    [
        "study,TP,cases,TN,controls\nA,13,14,27,33",
        "study,TP,FP,Diseased,Non-diseased\nA,13,6,14,33",
        "study,N diseased,N healthy,Sens (%),Spec (%)\nA,14,33,92.9,81.8",
        "study,Total,Cases,Sensitivity,Specificity\nA,47,14,93%,82%",
        "study,n,prevalence,Se,Sp\nA,47,0.3,0.93,0.82",
        "study,n,cases,Sensitivity (95% CI),Specificity (95% CI)\nA,47,14,.93 (.7-1),.82 (.6-.9)",
    ],
)
def test_counts_from_group_sizes(read_text, text):
    assert read_text(text).to_dict("records") == [
        {"study": "A", "tp": 13, "fn": 1, "fp": 6, "tn": 27}
    ]


@pytest.mark.parametrize(
    "text",
    [
        "study,n,N\nA,50,400",
        "study,n/N\nA,50/400",
        "study,num,denom\nA,50,400",
        "study,N,Prevalence,% female\nA,400,0.125,60",
        "study,Events (%),total\nA,12.5,400",
        "study,Population,Prevalence per 1000\nA,400,125",
        "study,Population,Cases per 10000\nA,400,1250",
        "study,num_events,num_patients,num_sites\nA,50,400,3",
        "study,Event,Cases,Patients,N\nA,nausea,50,adults,400",
    ],
)
def test_proportions(read_text, text):
    assert read_text(text).iloc[0, :3].tolist() == ["A", 50, 400]


@pytest.mark.parametrize(
    "header",
    ["Incidence", "Prevalence per 100k", "Cases per 1000 person-years", "Prevalence (‰)", "% male"],
)
def test_a_figure_in_an_unknown_unit_is_not_taken_for_a_percentage(read_text, header):
    with pytest.raises(InputError, match="no column 'events'"):
        read_text(f"study,N,{header}\nA,400,12")


@given(st.integers(1, 999), st.floats(0, 1))
def test_a_printed_percentage_gives_its_count_back(total, share):
    events = round(share * total)
    frame = pd.DataFrame({"n": [total], "prevalence (%)": [f"{100 * events / total:.1f}"]})
    assert check(frame, None).frame.events[0] == events


def test_rounding_is_said_and_an_impossible_percentage_is_asked_about(read_text):
    text = "study,cases,controls,sensitivity,specificity\nA,14,20,0.93,0.9\nB,10,20,0.85,0.9"
    with pytest.raises(InputError, match=r"'B' \(line 3\).*85% of 10 people.*-p incomplete drop"):
        read_text(text)
    frame = read_text(text, incomplete="drop")
    assert frame[["tp", "fn", "tn"]].to_numpy().tolist() == [[13, 1, 18], [0, 0, 18]]
    assert "rounded to whole people in 'A'." in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("study,OR,SE\nA,1.2,0.1", {}, '-p columns "log SE=SE"'),
        ("study,ES,lower,upper\nA,2,1,4", {}, "-p columns OR=ES"),
        ("study,ES,SE,lower,upper\nA,2,0.35,1,4", {}, "-p columns OR=ES"),
        ("study,HR,lower,upper\nA,-0.2,-0.5,0.1", {}, '-p columns "log HR=HR"'),
        ("study,HR,lower,upper\nA,0.8,0.9,1.1", {}, "does not lie between its limits"),
        ("study,HR,lower,upper\nA,0.8,,1.1", {}, "-p incomplete drop"),
        ("study,tp,cases,tn,controls\nA,9,8,5,5", {}, "9 is more than the 8"),
        ("study,n,prevalence (%)\nA,10,120", {}, "120 is not between 0 and 100"),
        ("study,ai,n1i,ci,n2i\nA,9,8,1,9", {}, "9 events exceed the total of 8"),
        ("study,ai,n1i,ci,n2i\nA,1,8,1,9", {"effect": "SMD"}, "have counts"),
        ("study,ai,n1i,ci,n2i\nA,1,8,1,9", {"effect": "odds"}, "Choose from: OR, RR"),
        ("study,events,total\nA,1,8", {"effect": "OR"}, "none were found"),
    ],
)
def test_refusals(read_text, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(text, **options)


@pytest.mark.parametrize(
    ("variance", "missing"), [("1e6", True), ("9999", True), ("1e10", True), ("2500", False)]
)
def test_a_huge_variance_stands_for_a_missing_outcome(read_text, variance, missing):
    frame = read_text(f"b1,b2,V11,V22,V12\n1,2,0.04,0.25,0.05\n1,3,0.04,{variance},0")
    assert np.isnan(frame.b2_se[1]) == np.isnan(frame.b2_estimate[1]) == missing


def test_large_errors_on_a_large_scale_are_data(read_text):
    assert read_text("a_estimate,a_se\n0,1000\n900,640").a_se.tolist() == [1000, 640]


@pytest.mark.parametrize(
    ("name", "reading", "fitting", "expected"),
    [
        ("odds_ratios_with_cases", {}, {}, {"mean[effect]": np.log(1.3175)}),
        ("two_arms", {}, {}, {"mean[effect]": np.log(0.5298)}),
        ("two_arms", {"effect": "RR"}, {}, {"mean[effect]": np.log(0.6318)}),
        ("arms_in_rows", {}, {}, {"mean[effect]": -0.6327}),
        (
            "loghr_and_se",
            {},
            {},
            {"mean[OS]": -0.1845, "mean[PFS]": -0.3255},
        ),
        (
            "same_surname_outcomes",
            {},
            {},
            {"mean[function]": -0.362},
        ),
        ("missing_as_huge_variance", {}, {"correlation": 0.5}, {"mean[b]": 1.0821}),
        ("sens_spec_cases_total", {}, {}, {"sensitivity": 0.8173, "specificity": 0.8779}),
        ("partly_reported", {"incomplete": "drop"}, {}, {"sensitivity": 0.7736}),
        ("num_denom", {}, {}, {"proportion": 0.1896}),
        ("percent_and_n", {}, {}, {"proportion": 0.1624}),
    ],
)
def test_sheets_against_metafor_and_lme4(sheets, name, reading, fitting, expected):
    table = read(sheets / f"{name}.csv", **reading)
    fit = getattr(metalib, f"fit_{table.attrs['kind']}")(table, **fitting)
    assert {term: fit[term].estimate for term in expected} == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("results", ["population,cases_tb", "n,percent"])
def test_arms_in_rows_are_found_when_the_kind_is_named(tmp_path, results):
    file = tmp_path / "synthetic.csv"
    rows = "A,treated,100,10\nA,control,100,20\nB,treated,100,15\nB,control,100,25\n"
    file.write_text(f"study,arm,{results}\n{rows}")
    effects = read(file, "outcomes").effect_estimate
    assert list(effects) == pytest.approx(np.log([10 * 80 / (90 * 20), 15 * 75 / (85 * 25)]))


@pytest.mark.parametrize("folder", ["hard", "sheets", "outside"])
def test_naming_the_kind_that_was_found_changes_nothing(folder, request):
    """A review's notebook reads the file again, with its kind."""
    compared = 0
    for file in sorted(request.getfixturevalue(folder).glob("*.*")):
        try:
            table = read(file)
        except InputError:
            continue
        pd.testing.assert_frame_equal(read(file, table.attrs["kind"]), table, obj=file.name)
        compared += 1
    assert compared >= 10


def test_bcg_is_compared_within_trials(outside):
    mean = metalib.fit_outcomes(read(outside / "bcg_arms.csv"))["mean[effect]"]
    assert (mean.estimate, mean.se) == pytest.approx((-0.7452, 0.1860), abs=1e-4)
