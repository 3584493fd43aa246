"""`metalib analyze`, as a reviewer would run it."""

import json
import re
import shutil

import nbformat
import openpyxl
import pandas as pd
import pytest
from PIL import Image

import metalib
from metalib.cli import main
from metalib.tables import KINDS
from tests.synthetic_markers import table_that_defeats_the_mrem

LABELS = ["<b>bold</b>", "$5 to $10", "=A1", "Иванов 2020", "王 2019", "@fig:forest *x*"]
HEADLINE = {
    "proportions": ("proportion", 100),
    "accuracy": ("sensitivity", 100),
    "outcomes": ("mean[pain]", 1),
    "thresholds": ("auc", 1),
    "paired": ("sensitivity[ct]", 100),
}


def analyze(file, *arguments):
    assert main(["analyze", str(file), "--out", str(file.parent), *arguments]) == 0
    page = file.with_suffix(".html").read_text(encoding="utf-8")
    assert 'class="stderr"' not in page
    text = re.sub(r"(?s)<(style|script).*?</\1>|<[^>]*>", "", page)
    assert not re.search(r"\bnan\b", text)
    return json.loads(file.with_suffix(".json").read_text(encoding="utf-8")), page, text


@pytest.mark.parametrize("kind", KINDS)
def test_each_template_gives_a_review_in_which_labels_stay_text(kind, tmp_path, capsys):
    assert main(["template", kind]) == 0
    file = tmp_path / "my studies.csv"
    file.write_text(capsys.readouterr().out, encoding="utf-8")
    table = pd.read_csv(file)
    table.loc[: len(LABELS) - 1, "study"] = LABELS[: len(table)]
    table.assign(
        site=["<i>north</i>", "=south"] * (len(table) // 2) + ["=south"] * (len(table) % 2)
    ).to_csv(file, index=False)
    record, page, text = analyze(file, "-p", "covariate", "site")

    assert (record["format"], record["ledger"], record["parameters"]["data"]) == (1, [], file.name)
    assert next(iter(record["fits"].values()))["kind"] == kind
    for expected in (
        "Text for a manuscript",
        "Does one study drive",
        "subgroup of site",
        "$5 to $10",
    ):
        assert expected in text
    assert not re.search(r"ledger|the paper", text, re.IGNORECASE)
    assert "<b>bold" not in page
    assert "<i>north" not in page
    assert str(tmp_path) not in page

    figures = tmp_path / "my studies_figures"
    assert len([*figures.glob("*.svg")]) == len([*figures.glob("*.png")]) == page.count("<img ")
    assert Image.open(next(figures.glob("*.png"))).info["dpi"] == pytest.approx((300, 300), abs=0.1)
    book = openpyxl.load_workbook(tmp_path / "my studies_tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value in ("=A1", "=south")} == {"s"}
    assert not any(cell.data_type == "f" for cell in cells)
    notebook = nbformat.read(file.with_suffix(".ipynb"), as_version=4)
    nbformat.validate(notebook)
    assert any(cell.get("outputs") for cell in notebook.cells)
    assert "covariate: str | None = 'site'" in notebook.cells[1].source
    markdown = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
    visible = [cell.source for cell in notebook.cells if "jupyter" not in cell.metadata]
    assert not re.search("@(fig|tab):", "".join(markdown))
    assert not re.search(r"page\.(say|figure|table)|sections\.", "".join(visible))

    # The released label keeps conventional intervals, and the page leads with wider ones.
    label, conventional = next(iter(record["fits"].items()))
    default = getattr(metalib, f"fit_{kind}")(metalib.read(file))
    wider = record["fits"][f"{label}, small-sample intervals"]["estimates"]
    term, factor = HEADLINE[kind]
    assert conventional["estimates"][term]["lower"] == pytest.approx(default[term].lower)
    assert wider[term]["lower"] < default[term].lower
    shown = re.search(r"Result\..*?95% CI (−?[\d.]+)", text, re.DOTALL)[1].replace("−", "-")
    assert float(shown) == round(factor * wider[term]["lower"], len(shown.partition(".")[2]))
    assert ("we simulated" in text) == (kind in ("proportions", "accuracy", "outcomes"))


def test_a_rerun_replaces_our_files_but_never_the_users_edits(hard, tmp_path, capsys):
    file = tmp_path / "rare.csv"
    shutil.copy(hard / "proportions_all_zero.csv", file)
    text = analyze(file)[2]
    assert "One common proportion. The proportion is 0% in every study" in text
    # Opening and running a notebook changes all of it but the text of its cells.
    opened = nbformat.read(notebook := file.with_suffix(".ipynb"), 4)
    opened.metadata["language_info"] = {"name": "python"}
    opened.cells[2].execution_count = 99
    opened.cells.append(nbformat.v4.new_code_cell())
    nbformat.write(opened, notebook)
    assert analyze(file, "-p", "level", "0.9")[0]["parameters"]["level"] == 0.9
    notebook.write_text(notebook.read_text("utf-8").replace("## The studies", "## Ours"), "utf-8")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main(["analyze", str(file), "--out", str(tmp_path)]) == 2
    assert "rare.ipynb" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_stepped_down_accuracy_model_is_named_in_the_summary(hard, tmp_path):
    file = tmp_path / "perfect.csv"
    shutil.copy(hard / "accuracy_no_false_positives.csv", file)
    names = ["-p", "title", "A <b> *review*", "-p", "test", "the scan", "-p", "condition", "gout"]
    text = analyze(file, *names)[2]
    summary = text[text.index("Result.") : text.index("Here, ")]
    assert text.strip().startswith("A &lt;b&gt; *review*")
    assert "For detecting gout, the scan had" in summary
    assert "The specificity is 100% in every study" in summary
    assert "does not apply: it needs at least 10 studies" in text


def test_two_arms_are_reviewed_as_one_ratio_against_the_reference(tmp_path):
    file = tmp_path / "arms.csv"
    arms = (
        "A,drug,5,50\nA,placebo,10,50\nB,drug,12,90\nB,placebo,20,80\nC,drug,9,70\nC,placebo,9,60"
    )
    file.write_text(f"study,arm,events,total\n{arms}\n")
    options = ["-p", "covariate", "arm", "-p", "effect", "RR", "-p", "interval", "wald"]
    text = analyze(file, *options)[2]
    # With no heterogeneity: the inverse-variance mean of log 0.5, log 0.533 and log 0.857.
    assert "The pooled risk ratio was 0.60 (95% CI 0.38 to 0.95)" in text
    assert re.search("drug.* against .*placebo.*, which is the reference", text)
    assert "borrow" not in text


def test_a_sheet_is_reviewed_by_group_and_a_failure_is_named(tmp_path):
    file = tmp_path / "sites.csv"
    table = metalib.load("telomerase").assign(site=["<north>"] * 5 + ["south"] * 4 + ["east"])
    table.loc[9, "tp"] = -1
    table.to_csv(file, index=False)
    record, _, text = analyze(file, "-p", "by", "site")
    alone = metalib.fit_accuracy(table[:5])
    assert record["fits"]["<north>"]["estimates"]["dor"] == pytest.approx(alone["dor"]._asdict())
    assert {"south", "south, small-sample intervals"} < set(record["fits"])
    assert "east could not be analysed" in text
    assert "indirect" in text[: text.index("Each site pooled")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["-p", "seed", "1"], "covariate"), (["-p", "covariate", "age"], "no covariate 'age'")],
)
def test_a_refusal_writes_nothing(hard, tmp_path, capsys, arguments, message):
    file = hard / "proportions_empty_study.csv"
    assert main(["analyze", str(file), "--out", str(tmp_path), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not [*tmp_path.iterdir()]


def test_thresholds_without_a_curve_are_reviewed_one_by_one(tmp_path):
    file = tmp_path / "two.csv"
    metalib.load("wells")[:2].assign(site=["a", "b"]).to_csv(file, index=False)
    record, _, text = analyze(file, "-p", "covariate", "site")
    assert "A curve needs at least 3 studies" in text.partition("Model.")[2][:200]
    assert record["fits"]["Main"]["estimates"]["auc"]["estimate"] is None


def test_cutoffs_that_defeat_the_mrem_are_reviewed_with_the_continuous_model(tmp_path):
    file, table = tmp_path / "marker.csv", table_that_defeats_the_mrem()
    table.assign(age=40 + pd.factorize(table.study)[0]).to_csv(file, index=False)
    record, _, text = analyze(file, "-p", "covariate", "age")
    assert "The cut-off at fault is 6.2" in text.partition("Model.")[2][:400]
    assert "flatters the test" in text
    assert "A meta-regression on age" in text
    assert record["fits"]["Main"]["estimates"]["auc"]["estimate"] > 0.5
    assert record["fits"]["MREM"]["estimates"]["auc"]["estimate"] is None
