import json
import os
import re
import subprocess
import sys

import pytest

from metalib import KINDS
from metalib.base.resources import DATA
from metalib.cli import main


def test_fit_prints_json(hard, capsys):
    arguments = ["fit", str(hard / "proportions_empty_study.csv"), "--json", "-p", "level", "0.9"]
    assert main([*arguments, "-p", "interval", "wald"]) == 0
    printed = json.loads(capsys.readouterr().out)
    estimate, se, lower, _ = printed["estimates"]["logit_mean"].values()
    assert (printed["kind"], printed["studies"], printed["converged"]) == ("proportions", 4, True)
    assert (estimate, lower) == pytest.approx((-1.6734, estimate - 1.644854 * se), abs=1e-4)


def test_fit_pools_one_side_of_an_accuracy_table(capsys):
    assert main(["fit", str(DATA / "pet.csv"), "-p", "measure", "sensitivity"]) == 0
    assert "2.2017" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit proportions_events_above_total.csv", "Study 'B'"),
        ("fit absent.csv", "absent.csv"),
        ("fit proportions_all_zero.csv --as banana", "proportions"),
        ("fit proportions_all_zero.csv -p levle 0.9", "level"),
        ("fit proportions_all_zero.csv -p level high", "must be a number"),
        ("fit proportions_all_zero.csv -p level 0.9 -p level 0.8", "twice"),
        ("fit proportions_all_zero.csv -p source x", "Unknown parameter 'source'"),
        ("fit", "FILE"),
        ("build banana", "pet_proportions"),
        ("build pet_proportions -p reps 5", "replications"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_is_one_message_and_status_2(hard, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(hard)
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert message in printed.err
    assert printed.err.count("metalib:") == 1


def test_a_failed_fit_is_status_1(tmp_path, capsys):
    (tmp_path / "extremes.csv").write_text("events,total,arm\n0,5,a\n0,7,a\n3,9,b\n5,9,b\n")
    assert main(["fit", str(tmp_path / "extremes.csv"), "-p", "formula", "arm"]) == 1
    assert "extremes.csv" in capsys.readouterr().err


def test_a_console_without_greek_still_gets_the_result(hard):
    command = [sys.executable, "-m", "metalib", "fit", hard / "proportions_all_zero.csv"]
    run = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert run.returncode == 0
    assert b"0.0150" in run.stdout


def test_a_fit_imports_nothing_that_is_slow_and_needless():
    command = [sys.executable, "-X", "importtime", "-m", "metalib", "fit", DATA / "pet.csv"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "scipy.special" in imported
    assert not imported & {"jax", "matplotlib", "nbformat", "scipy.stats", "statsmodels"}


def test_fit_by_a_column_gives_each_group_and_names_a_failure(tmp_path, capsys):
    file = tmp_path / "rates.csv"
    rows = "A,3,20,x,2001\nB,9,30,x,2005\nC,4,25,x,2011\nD,9,5,y,2012\nE,1,9,x,1990"
    file.write_text(f"study,events,total,site,year\n{rows}\n")
    assert main(["fit", str(file), "--json", "-p", "by", "site", "-p", "where", "year>2000"]) == 0
    out, err = capsys.readouterr()
    printed = json.loads(out)
    assert (printed["by"], printed["groups"]["x"]["studies"], list(printed["failed"])) == (
        "site",
        3,
        ["y"],
    )
    assert "Each row was taken as a study" in err


@pytest.mark.parametrize("kind", KINDS)
def test_fit_prints_the_test_of_a_covariate(kind, capsys):
    assert main(["fit", str(DATA / "templates" / f"{kind}.csv"), "-p", "covariate", "Setting"]) == 0
    assert re.search(r"test of setting.*?F = \d", " ".join(capsys.readouterr().out.split()))
