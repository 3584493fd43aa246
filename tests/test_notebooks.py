"""The real notebooks, built through the command line on few replications."""

import html
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import metalib
from metalib.cli import main
from metalib.papers.copas2018.scenarios import synthetic_pain_trials
from metalib.resources import NOTEBOOKS

NAMES = sorted(path.stem for path in NOTEBOOKS.glob("*.py"))


def build(name, folder, **parameters):
    pairs = [word for key, value in parameters.items() for word in ("-p", key, str(value))]
    assert main(["build", name, "--quick", "--out", str(folder), *pairs]) == 0
    record = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
    return record, (folder / f"{name}.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_runs_through_plain_jupytext_and_papermill(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # As in an activated environment, where the kernel `python3` is this Python.
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    light = ["-p", "bayes", "False"] if name.startswith("trisomy") else ["-p", "replications", "10"]
    for command in (
        ["jupytext", NOTEBOOKS / f"{name}.py", "--output", "source.ipynb"],
        ["papermill", "source.ipynb", "executed.ipynb", "-p", "quick", "True", *light],
    ):
        done = subprocess.run(command, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
    outputs = [
        out for c in nbformat.read("executed.ipynb", 4).cells for out in c.get("outputs", [])
    ]
    shown = [output.data["text/plain"] for output in outputs if "data" in output]
    assert sum(text.startswith(("Figure: ", "<Figure ")) for text in shown) >= 5
    assert any(re.fullmatch(r"Ledger: [1-9]\d+ printed numbers", text) for text in shown)


@pytest.mark.parametrize("table", ["proportions_all_zero", "accuracy_excel_europe"])
def test_other_proportions_are_analysed_without_a_comparison(hard, tmp_path, table):
    data = hard / f"{table}.csv"
    record, page = build("pet_proportions", tmp_path, data=data, replications=10, level=0.9)
    assert record["ledger"] == []
    assert "90% CI" in page
    notes = {note for fit in record["fits"].values() for note in fit["notes"]}
    shown = html.unescape(re.sub(r"(?s)<code>.*?</code>", "", page))
    assert notes
    # The page gives the small-sample limits of the leading fit of each proportion, and no others.
    limits = {note for note in notes if "small-sample limits" in note}
    assert [note for note in sorted(notes - limits) if note not in shown] == []
    assert sum(note in shown for note in limits) == (2 if table.startswith("accuracy") else 0)
    assert str(hard) not in page


def test_the_real_cd4_table_reproduces_the_separate_fits(outside, tmp_path):
    record, page = build("telomerase_cd4_brma", tmp_path, cd4=outside / "cd4.csv")
    entries = {(e["row"], e["column"]): e for e in record["ledger"]}
    separate = [entry for (row, _), entry in entries.items() if row == "CD4, separate"]
    assert [entry["verdict"] for entry in separate[:5]] == ["reproduced"] * 5
    assert separate[5]["computed"] == pytest.approx(379.8, abs=0.05)
    assert entries["CD4, joint", "ρ"]["verdict"] == "no_data"
    assert "Synthetic CD4" not in page


def test_an_accuracy_table_without_false_positives_gets_a_report(hard, tmp_path):
    data = hard / "accuracy_no_false_positives.csv"
    record, page = build("telomerase_cd4_brma", tmp_path, data=data, replications=10)
    assert record["ledger"] == []
    assert "specificity is 100% in every study" in page


@pytest.mark.parametrize("table", ["outcomes_scales_far_apart", "synthetic"])
def test_outcomes_with_estimates_get_pooled_results_and_forests(hard, tmp_path, table):
    data = hard / f"{table}.csv"
    if table == "synthetic":
        data = tmp_path / "synthetic.csv"
        synthetic_pain_trials(1).to_csv(data, index=False)
    record, page = build("hypertension_borrowing", tmp_path, data=data)
    assert {"Separate", "Joint"} < set(record["fits"])
    assert record["ledger"] == []
    assert page.count('alt="Forest plot of') == (3 if table == "synthetic" else 2)


def test_a_long_table_of_cutoffs_gets_a_report(outside, tmp_path):
    data = outside / "feno_long.csv"
    record, page = build("fnac_cage_mrem", tmp_path, data=data, thresholds="20,30", replications=10)
    assert record["ledger"] == []
    assert "2 (cut-off 20)" in page


def test_three_tests_with_gaps_get_a_report_that_shows_their_names_as_typed(tmp_path):
    table = metalib.load("trisomy")[:14].rename(
        columns=lambda c: c.replace("both", "humerus_femur_both")
    )
    for cell in ("tp", "fn", "fp", "tn"):
        table[f"<i>$x$_{cell}"] = table[f"femur_{cell}"][::-1].to_numpy()
    table.to_csv(tmp_path / "synthetic.csv", index=False)
    record, page = build("trisomy_paired_tests", tmp_path, data=tmp_path / "synthetic.csv")
    assert record["ledger"] == []
    assert record["fits"]["Joint"]["model"] == "unstructured pairwise multinomial, ML"
    assert "&lt;i&gt;$x$" in page
    assert "<i>$x$" not in page
