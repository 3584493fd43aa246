"""Working sheets: the right value or a question, and advice that leads somewhere.

Every sheet is synthetic. The values are metafor's (REML) or lme4's, unless a comment says.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import metalib
from metalib import InputError
from metalib.base.notes import of_kind
from metalib.base.resources import DATA
from metalib.tables import propose, read, read_groups, read_plan
from metalib.tables.plan import Plan
from tests.tables.answers import attempt, endings, offers_in

SHEETS = Path(__file__).parent / "sheets"
SAMPLES = [*SHEETS.glob("*.[cod]*"), *(SHEETS.parents[1] / "hard").glob("*.csv")]
RATIO, MEAN = "ratio[effect]", "mean[effect]"


def reworded(name, header):
    return f"{header}\n" + (SHEETS / f"{name}.csv").read_text().split("\n", 1)[1]


def as_printed(value):
    """Equal within half a unit of the last digit, and a little for the optimiser."""
    return pytest.approx(value, abs=0.6 * 10.0 ** -max(len(str(value).partition(".")[2]), 3))


def estimate(table, term, **options):
    return getattr(metalib, f"fit_{table.attrs['kind']}")(table, **options)[term].estimate


@pytest.mark.parametrize("file", sorted(SAMPLES), ids=lambda file: file.stem)
def test_every_offered_answer_leads_to_tables_that_their_plan_gives_again(file):
    first = attempt(file, {})
    divided_by = re.search("Column '(.*?)' divides the sheet", str(first))
    for options, groups in endings(file):
        if divided_by and "rows" not in options:
            assert divided_by[1] in groups.by.split(",")
        again = read_plan(Plan.from_toml(groups.plan.to_toml()))
        assert again.plan == groups.plan
        for name, table in groups.tables.items():
            assert_frame_equal(again.tables[name], table)
            assert again.tables[name].attrs == table.attrs
            for column in (*groups.plan.columns.values(), *groups.plan.unused):
                assert re.search(f"{re.escape(column)}['=]", table.attrs["account"])
    questions = propose(file).questions
    assert (
        all(question in first for question in questions)
        if isinstance(first, str)
        else not questions
    )


@pytest.mark.parametrize(
    ("name", "term", "value"),
    [
        ("percent_format.ods", "proportion", 0.1568),
        ("asks_about_extractor.csv", "sensitivity", 0.771),
        ("revman_web_one.csv", RATIO, 0.5139),
        ("g_and_st_err.csv", MEAN, 0.3211),
        ("or_cilow_ciup.csv", RATIO, 1.3306),
        ("z_and_se_z.csv", MEAN, 0.3224),
        ("d_and_se_d.csv", MEAN, 0.2372),
        ("d_and_sizes.csv", MEAN, 0.2965),
        ("correlations_r_n.csv", "correlation[effect]", 0.208),
    ],
)
def test_sheets_that_need_no_question(name, term, value):
    table = read_groups(SHEETS / name).tables[""]
    assert estimate(table, term) == as_printed(value)


@pytest.mark.parametrize(
    ("name", "offer", "group", "term", "value"),
    [
        ("slope_two_scalings", "estimate=beta,", "", MEAN, -1.1131),
        ("unlike_scales", "SMD", "", MEAN, -0.5478),
        ("n_is_events", "events=n", "", "proportion", 0.0836),
        ("few_limits_full_counts", "events=", "", "proportion", 0.8916),
        ("ratios_by_exposure", "crude.*'by'", "heavy", RATIO, 2.2667),
        # By direct integration. With no variance of the sensitivity, a lower maximum gives 0.9306.
        ("two_samples_rare_tests", "'by': 'sample', 'kind'", "nurse", "sensitivity", 0.93038),
        ("two_samples_rare_tests", "'by': 'sample', 'kind'", "nurse", "specificity", 0.81545),
        ("ratio_increments", "'per': '10'", "", RATIO, 1.2369),
        ("coded_subgroups", "'by'", "1", RATIO, 1.7517),
        ("person_years", "time=", "", "rate", 0.007714),
        ("named_total_competes", "total=sample size", "", "proportion", 0.3056),
        ("many_effects_no_exit", "multilevel", "", MEAN, 0.1269),
        ("marker_and_assay", "accuracy", "Marker 1", "sensitivity", 0.951),
        ("overall_and_by_sex", "events=case,", "", "proportion", 0.1131),
        ("text_named_estimate", "raw_OR", "", RATIO, 1.6309),
    ],
)
def test_a_question_has_an_answer_that_gives_the_right_value(name, offer, group, term, value):
    file = SHEETS / f"{name}.csv"
    options = next(own for own in offers_in(attempt(file, {})) if re.search(offer, str(own)))
    table = read_groups(file, **options).tables[group]
    rows = {"rows": options["rows"]} if "rows" in options else {}
    assert estimate(table, term, **rows) == as_printed(value)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        *(
            ((SHEETS / f"{name}.csv").read_text(), says)
            for name, says in {
                "final_and_gain": "two versions",
                "ratios_by_level": "two versions.*'level'",
                "unlike_scales_metafor": "different scales",
                "n_is_events_examined": "'n' divided by 'examined",
                "few_limits_healed": "^(?!.*incomplete).*divided by",
                "ratio_per_units": "'per units'",
                "coded_subgroups_hr": "'subgroup code'",
                "patient_years": "'PY' may hold person-time",
            }.items()
        ),
        (reworded("final_and_gain", "study,b1,se1,b2,se2"), "two versions"),
        (reworded("ratio_increments", "study,mg,HR,lower,upper"), "'mg' suggests"),
        (reworded("coded_subgroups", "study,sg,OR,lower,upper"), "'sg' gives"),
        (reworded("person_years", "study,n,events,exposure"), "person-time"),
        (reworded("n_is_events", "study,screened,N,%"), "'N' divided by 'screened'"),
        ("study,arm,events,n,pyears\nA,drug,3,40,100\nA,placebo,5,50,120", "-p effect IRR"),
        ("study,sex,events,n\nA,all,5,90\nA,men,3,40\nB,all,7,80\nB,men,4,44", "'sex' gives"),
        ("study,cases,n,OR,min,max\nA,9,90,2,1,4\nB,9,80,1,0.5,2", "ratio=OR,lower=min"),
        (
            "study,exposure,cases,n,HR,min,max\nA,none,9,90,2,1,4\nA,some,8,70,3,1.5,6\n"
            "B,none,7,90,2,1,4\nB,some,5,70,3,1.5,6",
            "as two arms, which makes no use of 'HR'",
        ),
        # Where no header is known, the numbers suggest a reading.
        (reworded("or_cilow_ciup", "study,value,from,to"), "ratio=value,lower=from,upper=to"),
        (reworded("g_and_st_err", "study,slope,StdErr"), "estimate=slope,se=StdErr"),
        (reworded("n_is_events", "study,a,b,c"), "events=b,total=a.*metalib plan /.*studies.csv"),
        ("studlab,treat1,treat2,TE,seTE\nA,x,p,.1,.2\nB,y,p,.2,.2\nC,x,y,.3,.2", "Network"),
        ("study,arm,mean,sd,n\nA,NR,3,1,9\nA,placebo,5,1,9\nB,x,4,1,9\nB,placebo,6,1,9", "Network"),
        ("study,r A,n A,r B,n B,r placebo,n placebo\nS,1,10,2,10,3,10", "Network"),
    ],
    ids=lambda value: value[:30],
)
def test_other_wordings_raise_the_question_too(tmp_path, text, says):
    (file := tmp_path / "studies.csv").write_text(text)
    assert re.search(says, attempt(file, {}))
    assert endings(file)


@pytest.mark.parametrize(
    ("text", "design"),
    [
        ("study,n,pre_mean,pre_sd,post_mean,post_sd,r\nA,10,5,1,4,1,0.5", "pre-post"),
        ("study,n_pre,mean_pre,sd_pre,n_post,mean_post,sd_post\nA,10,5,1,10,4,1", "pre-post"),
        ("study,m1i,m2i,sd1i,ni,ri\nA,5,4,1,10,0.5", "pre-post"),
        ("study,time,mean,sd,n\nA,before,3,1,40\nA,after,5,1,40", "pre-post"),
        ("study,dose,rr,lb,ub\nA,0,1,,\nA,1,1.2,.8,1.8\nA,2,1.5,1,2.25", "Dose-response"),
    ],
)
def test_a_design_that_is_out_of_scope_is_named(groups_of, text, design):
    with pytest.raises(InputError, match=f"{design}.* is out of scope"):
        groups_of(text)


@pytest.mark.parametrize("file", sorted([*DATA.glob("*.csv"), *DATA.glob("templates/*.csv")]))
def test_the_checks_are_quiet_on_the_bundled_tables(file):
    assert not propose(file).questions
    assert read(file).attrs["notes"] == read_groups(file).tables[""].attrs["notes"]


@pytest.mark.parametrize("seed", range(20))
def test_the_checks_are_quiet_on_two_real_outcomes_and_ordinary_covariates(seed):
    random = np.random.default_rng(seed)
    size = random.integers(30, 900, 10)
    errors = random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 10).T * 2 / size**0.5
    frame = pd.DataFrame({"study": [*"ABCDEFGHIJ"], "n": size, "weeks": random.integers(4, 52, 10)})
    for outcome, error in zip(("pain", "sleep"), errors, strict=True):
        frame[f"{outcome}_estimate"], frame[f"{outcome}_se"] = 0.3 + error, 2 / size**0.5
    counts = frame[["study", "n", "weeks"]].assign(events=size // 7, women=size // 2)
    for table in (frame, counts.assign(**{"% women": (100 * counts.women / size).round(1)})):
        assert not propose(table).questions


def test_a_call_of_read_is_an_answer_but_leaves_a_note():
    notes = read(SHEETS / "unlike_scales.csv").attrs["notes"]
    assert "different scales" in of_kind(notes, "assumption")[0]


def test_what_the_user_names_is_final():
    file = SHEETS / "named_total_competes.csv"
    table = read_groups(file, columns="total=sample size").tables[""]
    assert table.loc[0, ["events", "total"]].tolist() == [107, 512]
    file = SHEETS / "same_surname_outcomes.csv"
    assert (len(read(file)), len(read(file, columns="study=Study", where="outcome=pain"))) == (6, 5)


def test_a_year_does_not_split_a_numbered_study(read_text):
    frame = read_text("study,yi,vi,year\n3,1,1,-8.5\n3,2,1,-6.5\n4,1,1,2001\n4,1,1,2002")
    assert list(frame.study) == ["3", "3 (2)", "4", "4 (2)"]


def test_revman_web_gives_each_analysis_its_own_effect(groups_of):
    tables = read_groups(SHEETS / "revman_web_two.csv").tables
    assert {name: table.effect_scale[0] for name, table in tables.items()} == {
        "Admission": "log odds ratio",
        "Score": "mean difference",
    }
    header = "Analysis name,Study,GIV Mean,GIV SE,Experimental cases,Experimental N,Control cases"
    tables = groups_of(f"{header},Control N\na,S,0.1,0.2,,9,,9\nb,S,0,0,1,3,2,4").tables
    assert [table.effect_estimate[0] for table in tables.values()] == [0.1, np.log(0.5)]


@pytest.mark.parametrize("file", sorted([*SHEETS.glob("cell_*"), *SHEETS.glob("headers_*")]))
def test_line_one_stays_the_header(file):
    plan = propose(file)
    assert plan.header_row == 1
    assert len({*plan.columns.values(), *plan.unused}) == pd.read_csv(file).shape[1]


def test_two_arms_read_thousands_marks_and_name_the_files_columns(hard):
    assert read(hard / "arms_thousands_commas.csv").treated_total[1] == 1250
    with pytest.raises(InputError, match="column 'treatment events': it is blank"):
        read(hard / "arms_blank_cell.csv")


def test_a_drug_called_nr(groups_of):
    text = "study,drug,events,total\nA,NR,3,40\nA,placebo,5,50\nB,NR,4,44\nB,placebo,6,60"
    assert groups_of(text).tables[""].attrs["arms"] == ("NR", "placebo")
    assert list(groups_of(text, by="drug").tables) == ["NR", "placebo"]


@pytest.mark.parametrize(
    ("formula", "says"),
    [("n + n^2", "squares"), ("n**2", "squares"), ("n:n", "squares"), ("Intercept", "constant")],
)
def test_formulas_that_would_mislead(formula, says):
    frame = pd.DataFrame({"events": 3, "total": 20, "n": range(8), "Intercept": [1, 2] * 4})
    with pytest.raises(InputError, match=says):
        metalib.fit_proportions(frame, formula=formula)
