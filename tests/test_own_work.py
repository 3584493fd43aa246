"""What users do with a review's files, and with notebooks of their own."""

import json
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pandas as pd
import pytest

import metalib
from metalib.base.resources import DATA
from metalib.cli import main
from metalib.publishing import companions

KILLED_WRITE = """
import os, signal
from pathlib import Path
from metalib.publishing import companions

def replace(draft, path, replace=Path.replace):
    if path.suffix == ".html":
        os.kill(os.getpid(), signal.SIGKILL)
    replace(draft, path)

Path.replace, page = replace, Path("report/falls.html")
files = {Path("report/falls_tables.xlsx"): "new", Path("report/falls_figures/figure-9.svg"): "new"}
companions.write_with(page, {**files, page: "new"}, companions.checksums(files, page.parent))
"""
PAPER = """
# %% [markdown]
# # A sixth paper

# %% tags=["parameters"]
data: str = "studies.csv"

# %%
import claims

import metalib
from metalib.notebook import ledger, page

fit = metalib.fit_proportions(metalib.read(data))
page.record({"Main": fit.to_dict()}, ledger.compare("published.csv", claims.of(fit)))
"""
CLAIMS = """
from metalib.notebook import ledger

def of(fit):
    return {("Table 1", "all", "proportion"): ledger.Computed(fit["proportion"].estimate)}
"""


def record_of(page):
    return json.loads(Path(page).with_suffix(".json").read_bytes())


@pytest.fixture
def report(once, tmp_path, monkeypatch):
    """A folder with falls.csv, and its review in report/."""

    def make(folder):
        pd.read_csv(DATA / "templates" / "proportions.csv")[:4].to_csv(
            folder / "falls.csv", index=False
        )
        metalib.analyze(folder / "falls.csv", folder / "report")

    shutil.copytree(once("falls", make), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return Path("report")


def test_fit_on_the_written_plan_gives_the_reports_headline(report):
    assert tomllib.loads((report / "falls.toml").read_text("utf-8"))["file"] == "../falls.csv"
    headline = record_of(report / "falls.html")["fits"]["Main, small-sample intervals"]
    assert metalib.fit(report / "falls.toml").to_dict()["estimates"] == headline["estimates"]


def test_an_edited_plan_renews_the_report_and_is_kept(report, capsys):
    plan = report / "falls.toml"
    edited = plan.read_text("utf-8").replace("level = 0.95", "level = 0.9")
    plan.write_text(edited := f'{edited}\n[[sensitivity]]\nname = "Wald"\ninterval = "wald"\n')
    assert main(["analyze", str(plan)]) == 0
    record = record_of(report / "falls.html")
    assert (record["parameters"]["level"], plan.read_text("utf-8")) == (0.9, edited)
    assert "Sensitivity: Wald" in record["fits"]
    assert "kept" not in capsys.readouterr().err

    assert main(["analyze", "falls.csv", "--out", "report"]) == 0
    assert plan.read_text("utf-8") == edited
    assert "falls_metalib.toml" in capsys.readouterr().err
    assert "level = 0.95" in (report / "falls_metalib.toml").read_text("utf-8")


def test_an_edited_notebook_is_built_where_it_was_moved_with_its_table(report):
    text = (report / "falls.ipynb").read_text("utf-8")
    assert str(Path.cwd().parent) not in text
    notebook = nbformat.reads(text, 4)
    assert "metalib build" in notebook.cells[0].source
    (fitting,) = (cell for cell in notebook.cells if "fit = metalib." in cell.source)
    fitting.source = 'fit = metalib.fit_proportions(studies, model="normal", method="DL")'
    (moved := Path("elsewhere")).mkdir()
    nbformat.write(notebook, moved / "falls.ipynb")
    before = (moved / "falls.ipynb").read_bytes()
    shutil.move("falls.csv", moved)

    assert main(["build", str(moved / "falls.ipynb")]) == 0
    page, main_fit = (
        (moved / "falls.html").read_text("utf-8"),
        record_of(moved / "falls")["fits"]["Main"],
    )
    assert main_fit["model"] == "normal, DL"
    assert "DerSimonian" in page
    assert "metalib build" not in page
    assert metalib.fit(moved / "falls.toml").to_dict()["estimates"] == main_fit["estimates"]
    assert 'interval = "wald"' in (moved / "falls.toml").read_text("utf-8")
    assert (moved / "falls_tables.xlsx").exists()
    assert (moved / "falls.ipynb").read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="has no SIGKILL")
def test_a_run_recovers_from_a_kill_while_files_were_replaced(report):
    before = {path.name for path in report.rglob("*")}
    assert subprocess.run([sys.executable, "-c", KILLED_WRITE]).returncode == -signal.SIGKILL
    assert (report / "falls_tables.xlsx").read_bytes() == b"new"
    assert [*report.glob(".*.part")]
    metalib.analyze("falls.csv", report)
    assert {path.name for path in report.rglob("*")} == before
    assert report / "falls_tables.xlsx" in companions.untouched(report / "falls.html")


def test_a_dataframe_is_saved_beside_its_report_with_its_shared_studies(tmp_path):
    twice = pd.DataFrame({"study": [*"AAB"], "events": [3, 5, 9], "total": 30})  # synthetic
    frame = metalib.tables.check(twice, "proportions").frame
    page, *_ = metalib.analyze(frame, out=tmp_path)
    assert pd.read_csv(tmp_path / "studies_data.csv").study.tolist() == [*"AAB"]
    assert metalib.fit(page.with_suffix(".toml")).extent == "3 rows from 2 studies"


def test_a_sixth_paper_is_built_from_its_own_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "sixth").mkdir()
    shutil.copy(DATA / "templates" / "proportions.csv", folder / "studies.csv")
    (folder / "published.csv").write_text("table,row,column,published\nTable 1,all,proportion,0.14")
    (folder / "claims.py").write_text(CLAIMS)
    (folder / "paper.py").write_text(PAPER)
    monkeypatch.chdir(tmp_path)
    assert main(["build", "sixth/paper.py"]) == 0
    assert [entry["verdict"] for entry in record_of("reports/paper")["ledger"]] == ["reproduced"]
    assert "A sixth paper" in Path("reports/index.html").read_text("utf-8")
    (folder / "published.csv").write_text("table,row,column,published\nTable 1,all,proportion,0.24")
    assert main(["build", "sixth/paper.py"]) == 1


@pytest.mark.parametrize("content", [None, "{", "[]"])
def test_what_is_no_notebook_is_refused(tmp_path, capsys, content):
    if content:
        (tmp_path / "broken.ipynb").write_text(content)
    assert main(["build", str(tmp_path / "broken.ipynb"), "--out", str(tmp_path)]) == 2
    assert "broken.ipynb" in capsys.readouterr().err
