"""From a plan to its fits, by `metalib.fit` and by the commands."""

import json
import re
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import metalib
from metalib import InputError
from metalib.analysis import Analysis
from metalib.base.options import OPTIONS
from metalib.base.progress import waiting
from metalib.base.resources import DATA
from metalib.cli import main
from metalib.publishing import bars

# Synthetic, with headers that say nothing or mislead.
SHEET = """who,total,events,yr,bias
A,12,80,2005,low
B,30,95,2010,low
C,9,120,2011,high
D,22,60,2014,low
E,15,140,2018,low
F,41,110,2020,high
"""
PLAN = """
file = "sheet.csv"
kind = "proportions"
where = "yr>=2010"

[columns]
study = "who"
events = "total"
total = "events"

[analysis]
model = "normal"
method = "DL"
title = "Falls"

[[sensitivity]]
name = "Low risk"
where = "bias=low"

[[sensitivity]]
name = "Counts"
model = "binomial"
"""
CLEAN = pd.DataFrame(
    {"study": [*"BCDEF"], "events": [30, 9, 22, 15, 41], "total": [95, 120, 60, 140, 110]}
)


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "sheet.csv").write_text(SHEET)
    (tmp_path / "plan.toml").write_text(PLAN)
    return tmp_path / "plan.toml"


def same(result, table, **options):
    expected = metalib.fit_proportions(table, **options)["proportion"]
    return result["proportion"] == pytest.approx(expected)


def test_a_plan_gives_the_fits_of_the_clean_table(plan):
    result = metalib.fit(plan)
    assert same(result, CLEAN, model="normal", method="DL")
    low_risk, counts = result.sensitivities.values()
    assert same(low_risk, CLEAN.iloc[[0, 2, 3]], model="normal", method="DL")
    assert same(counts, CLEAN)
    assert counts.notes[-1].values == {"dropped": {"method": "DL"}}


def test_the_command_line_wins_and_prints_what_python_returns(plan, capsys):
    assert main(["fit", str(plan), "--json", "-p", "model", "binomial", "-p", "level", "0.9"]) == 0
    out, err = capsys.readouterr()
    result = metalib.fit(plan, model="binomial", level=0.9)
    assert json.loads(out) == result.to_dict()
    assert same(result, CLEAN, level=0.9)
    assert "cannot take the plan's method = DL" in err


def test_a_covariate_gives_the_overall_and_the_adjusted_value(plan):
    result = metalib.fit(plan, covariate="YR")
    assert same(result.overall, CLEAN, model="normal", method="DL")
    years = CLEAN.assign(yr=[2010, 2011, 2014, 2018, 2020])
    assert same(result, years, model="normal", method="DL", formula="yr")
    assert f"Overall, without covariates (5 studies): {result.overall.headline()}" in str(result)
    assert "Adjusted for yr" in str(result)
    assert same(result.refit(method="ML").overall, CLEAN, model="normal", method="ML")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('method = "DL"', 'method = "LD"', "method cannot be 'LD'. Use one of: REML, ML, DL"),
        ('method = "DL"', 'cutoffs = "5"', "'cutoffs'.*Valid for proportions: .*covariate"),
        ("bias=low", "risk=low", "sensitivity analysis 'Low risk'.*'risk'"),
        ('"binomial"', '"beta"', "analysis 'Counts': model cannot be 'beta'"),
        ("sheet.csv", "gone.csv", "gone.csv"),
    ],
)
def test_a_mistake_in_a_plan_is_refused_with_its_place(plan, old, new, message):
    plan.write_text(PLAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        metalib.fit(plan)


def test_an_option_of_the_report_is_refused_by_fit_unless_a_plan_holds_it(plan):
    with pytest.raises(InputError, match="Unknown parameter 'order'"):
        metalib.fit(plan, order="year")


def test_groups_come_back_by_name():
    table = DATA / "templates" / "proportions.csv"
    results = metalib.fit(table, by="setting")
    assert same(results["hospital"], metalib.read(table, where="setting=hospital"))


@pytest.mark.parametrize("kind", metalib.KINDS)
def test_the_proposed_plan_reads_as_the_bare_table_does(kind, tmp_path, capsys):
    table = DATA / "templates" / f"{kind}.csv"
    assert main(["plan", str(table)]) == 0
    (tmp_path / "plan.toml").write_text(capsys.readouterr().out, "utf-8")
    pd.testing.assert_frame_equal(Analysis.of(tmp_path / "plan.toml").table, metalib.read(table))


def test_help_lists_every_option_and_version_prints_it(capsys):
    for arguments in (["analyze", "--help"], ["--version"]):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
    assert {*OPTIONS, metalib.__version__} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("join", ["*".join, ":".join, lambda names: f"({'+'.join(names)})**20"])
def test_twenty_interacting_factors_are_refused(join):
    draws = np.random.default_rng(1).choice(["a", "b"], (40, 20))
    factors = pd.DataFrame(draws).add_prefix("x")
    with pytest.raises(InputError, match=r"more than .* coefficients"):
        metalib.fit_proportions(factors.assign(events=3, total=20), formula=join(factors))


def test_only_a_long_wait_shows_progress(capsys):
    with waiting("quick", patience=60):
        pass
    with waiting("slow", patience=0):
        while not (shown := capsys.readouterr().err):
            time.sleep(0.01)
    assert shown.startswith("slow, ")


def test_a_long_cell_shows_the_time(capsys, monkeypatch):
    monkeypatch.setattr(bars, "SECONDS_BETWEEN_LINES", 0)
    with bars.Bars("slow", cells=1):
        while not (shown := capsys.readouterr().err):
            time.sleep(0.01)
    assert "s so far" in shown


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("arguments", [["--help"], ["template", "accuracy"]])
def test_a_full_disk_or_a_closed_pipe_gives_no_traceback(arguments):
    command = [sys.executable, "-m", "metalib", *arguments]
    with open("/dev/full", "w") as full:
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    assert "could not be written" in run.stderr
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as piped:
        piped.stdout.close()
        assert (piped.stderr.read(), piped.wait()) == (b"", 141)


@pytest.mark.parametrize("option", [{"method": "Bayes"}, {"seed": 1}, {"primary": "tp"}])
def test_a_review_refuses_what_it_would_not_use(option, tmp_path):
    with pytest.raises(InputError, match=next(iter(option))):
        metalib.analyze(DATA / "pet.csv", tmp_path / "report", **option)
    assert not [*tmp_path.iterdir()]


def written_plan(source, folder, **options):
    analysis = Analysis.of(source, for_review=True, **options)
    return analysis.plan_text(analysis.main_fits(), folder)


@pytest.fixture
def trials_plan(tmp_path):
    """The plan that a review of risk ratios writes."""
    arms = {"ai": CLEAN.events, "n1i": CLEAN.total, "ci": [20, 15, 30, 11, 60], "n2i": 120}
    pd.DataFrame(arms).to_csv(tmp_path / "trials.csv", index=False)
    text = written_plan(tmp_path / "trials.csv", tmp_path, effect="RR")
    (tmp_path / "trials.toml").write_text(text)
    return tmp_path / "trials.toml"


def test_another_model_in_a_written_plan_names_every_line_in_its_way(trials_plan):
    text = trials_plan.read_text().replace('"normal"', '"mantel_haenszel"')
    trials_plan.write_text(text)
    with pytest.raises(InputError) as refusal:
        metalib.fit(trials_plan)
    named = re.findall(r"(\w+) = ", str(refusal.value))
    assert "method" in named
    trials_plan.write_text(re.sub(rf"(?m)^({'|'.join(named)}) = .*", "", text))
    assert metalib.fit(trials_plan).model == "Mantel-Haenszel"


def test_a_sensitivity_analysis_by_another_model_still_allows_for_few_studies(trials_plan):
    varied = '[[sensitivity]]\nname = "Exact"\neffect = "OR"\nmodel = "exact"\n'
    trials_plan.write_text(trials_plan.read_text() + varied)
    result = metalib.fit(trials_plan)
    assert result.interval == "modified_hartung_knapp"
    assert result.sensitivities["Exact"].interval == "small_sample"


def test_the_plan_of_thresholds_names_its_model(tmp_path):
    assert 'model = "mrem"' in written_plan(DATA / "templates" / "thresholds.csv", tmp_path)


def test_a_plan_whose_regression_has_no_estimate_still_gives_its_headline(hard, tmp_path):
    table, plan = hard / "proportions_separated.csv", tmp_path / "plan.toml"
    plan.write_text(f"file = '{table}'\n[analysis]\ncovariate = 'grp'")
    result = metalib.fit(plan)
    assert same(result, metalib.read(table))
    assert "No meta-regression" in result.simplified[-1]
    with pytest.raises(metalib.FitError):
        metalib.fit(table, covariate="grp")
    plan.write_text(plan.read_text().replace("'grp'", "'grpp'"))
    with pytest.raises(InputError, match="grpp"):
        metalib.fit(plan)


def test_fit_says_what_a_review_would_add_to_a_plan(trials_plan, capsys):
    assert Analysis.of(trials_plan).left_open() == ()
    trials_plan.write_text('file = "trials.csv"\n[analysis]\n')
    assert main(["fit", str(trials_plan)]) == 0
    lines = re.findall(r'\w+ = "\w+"', capsys.readouterr().out)
    trials_plan.write_text(trials_plan.read_text() + "\n".join(lines))
    (review,) = Analysis.of(trials_plan.with_suffix(".csv"), for_review=True).main_fits().values()
    assert metalib.fit(trials_plan).to_dict() == review.to_dict()
