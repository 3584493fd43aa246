"""The real notebooks: one shared build of each, their lessons as handed out, and other data."""

import ast
import base64
import gzip
import html
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import papermill
import pytest

import metalib
from metalib.base.resources import NOTEBOOKS
from metalib.papers.copas2018.scenarios import synthetic_pain_trials
from metalib.papers.riley2007.scenarios import synthetic_cd4
from metalib.publishing import build as command
from metalib.publishing.notebooks import read_notebooks, tags_of, without_tags
from metalib.teaching.handouts import handout

NAMES = sorted(path.stem for path in NOTEBOOKS.glob("*.py"))


def build(name, folder, **parameters):
    """On other data. The exercises are left out, since they use only their own."""
    notebook = without_tags(read_notebooks([name], NOTEBOOKS)[name], {"exercise", "solution"})
    jupytext.write(notebook, folder / f"{name}.py", fmt="py:percent")
    command.build(out=folder, parameters=parameters, quick=True, notebooks=folder)
    record = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
    return record, (folder / f"{name}.html").read_text(encoding="utf-8")


def code_cells(notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return [cell for cell in cells if not tags_of(cell) & {"parameters", "injected-parameters"}]


def shown_by(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return [output.data["text/plain"] for output in outputs if "data" in output]


def assert_complete(notebook):
    shown = shown_by(notebook)
    assert sum(text.startswith(("Figure: ", "<Figure ")) for text in shown) >= 5
    assert any(re.fullmatch(r"Ledger: [1-9]\d+ printed numbers", text) for text in shown)


@pytest.fixture
def plain(tmp_path, monkeypatch):
    """Runs a command as in an activated environment, where the kernel `python3` is this Python."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))

    def run(*words):
        done = subprocess.run(words, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr

    return run


@pytest.mark.parametrize("name", NAMES)
def test_a_build_runs_every_cell_that_a_participant_gets(name, quick_report):
    executed = nbformat.read(quick_report(name) / "executed.ipynb", 4)
    assert_complete(executed)
    assert [text for text in shown_by(executed) if text.startswith(("**Not y", "*No ans"))] == []
    text = handout(name, read_notebooks([name], NOTEBOOKS)[name], solutions=False)
    assert not re.search(r'"(solution|review)"\n|"(solution|review)",\n', text)
    ran = [cell for cell in code_cells(executed) if "solution" not in tags_of(cell)]
    handed_out = code_cells(nbformat.reads(text, 4))
    # A handout puts a comment before some cells.
    assert all(own.source.endswith(cell.source) for own, cell in zip(handed_out, ran, strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_a_report_is_one_light_file_whose_sliders_work(name, quick_report):
    page = (quick_report(name) / f"{name}.html").read_bytes()
    assert len(page) < 5_000_000
    packed = re.search(rb'<script type="application/gzip">(.*?)<', page)[1]
    frames = json.loads(gzip.decompress(base64.b64decode(packed)))["frames"]
    assert [frame for frame in frames if isinstance(frame, str)] == []
    assert len(set(map(tuple, frames))) >= max(10, 0.8 * len(frames))


@pytest.mark.usefixtures("plain")
@pytest.mark.parametrize("name", NAMES)
def test_a_lesson_survives_any_answer_with_all_skipped_that_may_be(name):
    """In plain papermill, each answer wipes out every variable that has been set before it."""
    text = handout(name, read_notebooks([name], NOTEBOOKS)[name], solutions=False)
    notebook, kept, names = nbformat.reads(text, 4), [], set()
    for cell in notebook.cells:
        if "questions" in tags_of(cell):
            break
        if cell.cell_type != "code" or "optional" in tags_of(cell) or "jupyter" in cell.metadata:
            continue
        nodes = ast.walk(ast.parse(cell.source))
        names |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        if "exercise" in cell.metadata:
            cell.source += f"\n{' = '.join(sorted(names))} = 12345"
        kept.append(cell)
    notebook.cells = kept
    nbformat.write(notebook, "lesson.ipynb")
    shown = shown_by(papermill.execute_notebook("lesson.ipynb", None, progress_bar=False))
    exercises = sum("exercise" in cell.metadata for cell in kept)
    assert sum(text.startswith("**Not yet.") for text in shown) == exercises >= 2


def test_a_notebook_runs_through_plain_jupytext_and_papermill(plain):
    plain("jupytext", NOTEBOOKS / "hypertension_borrowing.py", "--output", "source.ipynb")
    light = ["-p", "quick", "True", "-p", "replications", "10"]
    plain(
        "papermill", "source.ipynb", "executed.ipynb", "--no-request-save-on-cell-execute", *light
    )
    assert_complete(nbformat.read("executed.ipynb", 4))


@pytest.mark.parametrize("table", ["proportions_all_zero", "accuracy_excel_europe"])
def test_other_proportions_are_analysed_without_a_comparison(hard, tmp_path, table):
    data = hard / f"{table}.csv"
    record, page = build("pet_proportions", tmp_path, data=data, replications=10, level=0.9)
    assert record["ledger"] == []
    assert "90% CI" in page
    notes = {note for fit in record["fits"].values() for note in fit["notes"]}
    shown = html.unescape(re.sub(r"(?s)<code>.*?</code>", "", page))
    assert notes
    # The page reports the small-sample limits of each proportion, in place of a note about them.
    limits = {note for note in notes if "small-sample limits" in note}
    assert [note for note in sorted(notes - limits) if note not in shown] == []
    assert not any(note in shown for note in limits)
    if table.startswith("accuracy"):
        for measure in ("sensitivity", "specificity"):
            options = {"measure": measure, "level": 0.9, "interval": "small_sample"}
            *_, lower, upper = metalib.fit_proportions(metalib.read(data), **options)["proportion"]
            assert f"(90% CI {lower:.1%} to {upper:.1%})" in shown
    assert str(hard) not in page


def test_an_accuracy_table_without_false_positives_gets_a_report(hard, tmp_path):
    data = hard / "accuracy_no_false_positives.csv"
    cd4 = tmp_path / "synthetic.csv"
    synthetic_cd4(1).to_csv(cd4, index=False)
    record, page = build("telomerase_cd4_brma", tmp_path, data=data, cd4=cd4, replications=10)
    # A table of one's own takes the place of both the bundled trials and their stand-in.
    assert [label for label in record["fits"] if "CD4" in label] == ["CD4, separate", "CD4, joint"]
    assert "does not give those correlations" not in page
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
