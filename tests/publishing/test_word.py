import io
import shutil
import subprocess
import time

import docx
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

from metalib.publishing import page
from metalib.publishing.article import Article
from metalib.publishing.figures import embed, use_formats
from metalib.publishing.tables import table_grid, table_html
from metalib.publishing.word import word_file
from metalib.publishing.workbook import workbook

HOSTILE = "<b>*x*</b> $5 to $10 & \x0b=1"


def drawing():
    figure = Figure(figsize=(85 / 25.4, 2), layout="constrained")
    figure.subplots().set_xlabel("Odds ratio")
    return figure


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, figure = tmp_path_factory.mktemp("figures"), drawing()
    figure.pages = [drawing, drawing]
    frame = pd.DataFrame(
        [["1", "20", "0.5"], ["3", "40", "−1.2"]],
        pd.MultiIndex.from_product([["Adults"], ["A", HOSTILE]], names=["", "Study"]),
        pd.MultiIndex.from_tuples([("Drug", "Events"), ("Drug", "Total"), ("", "Effect")]),
    )
    table = {"html": table_html(frame), "grid": table_grid(frame), "note": "A note."}
    body = [
        {"kind": "prose", "markdown": f"## Data\n\n{page.text(HOSTILE)} in @tab:t, $\\tau^2$."},
        {"kind": "references", "references": ["*Biostatistics* 2007."]},
        {"kind": "table", "label": "Table 1", "caption": "Counts.", **table},
        {"kind": "figure", "name": "f", "label": "Figure 1", "caption": "Long.", "alt": "Axes."}
        | embed(figure, folder / "f"),
        {"kind": "prose", "markdown": "## Subgroups"},
        {"kind": "advice", "markdown": "Add an option."},
        {"kind": "manuscript", "sections": [["Methods", ["We pooled."]], ["Results", ["A", "B"]]]},
    ]
    summary = [{"kind": "prose", "markdown": "- **Result.** None."}]
    exported = {f"word/{path.name}": path.read_bytes() for path in folder.glob("word/*")}
    return Article("Rates", "", "Summary", summary, body, {"tab-t": "Table 1"}, None), exported


@pytest.fixture(scope="module")
def document(made):
    return docx.Document(io.BytesIO(word_file(*made)))


def test_the_manuscript_leads_in_words_own_styles(document):
    styled = [(p.style.name, p.text) for p in document.paragraphs]
    assert [text for style, text in styled if style == "Heading 1"] == [
        *("Summary", "Methods", "Results", "Data", "References")
    ]
    assert {("Title", "Rates"), ("List Bullet", "Result. None.")} <= set(styled)
    assert "option" not in document.element.xml


def test_text_stays_text_and_a_formula_can_be_read(document):
    paragraph = next(p for p in document.paragraphs if "$5" in p.text)
    assert paragraph.text == "<b>*x*</b> $5 to $10 & =1 in Table 1, τ2."
    assert [run.text for run in paragraph.runs if run.font.superscript] == ["2"]


def test_a_table_has_spanning_headers_that_repeat(document):
    rows = document.tables[0].rows
    assert [cell.text for cell in rows[0].cells] == ["", "Drug", "Drug", ""]
    assert rows[0].cells[1].grid_span == 2
    assert [cell.text for cell in rows[4].cells][1:] == ["3", "40", "−1.2"]
    assert ["tblHeader" in row._tr.xml for row in rows] == [True, True, False, False, False]


def test_a_long_figure_continues_at_its_own_width(document):
    assert [round(shape.width.mm) for shape in document.inline_shapes] == [85, 85]
    assert document.paragraphs[-3].text == "Figure 1, continued."
    assert document.element.xml.count("SEQ Figure") == 1


def test_the_same_inputs_give_the_same_bytes(made, monkeypatch):
    first = word_file(*made), workbook(made[0])
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 3600)
    assert (word_file(*made), workbook(made[0])) == first


@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_libreoffice_opens_it(made, tmp_path):
    (tmp_path / "a.docx").write_bytes(word_file(*made))
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "txt:Text", "a.docx"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=300)
    assert "Figure 1. Long." in (tmp_path / "a.txt").read_text(encoding="utf-8-sig")


def test_exports_have_editable_text_and_an_exact_width(tmp_path):
    use_formats("PDF, svg,tif")
    try:
        embed(drawing(), tmp_path / "f")
    finally:
        use_formats(None)
    assert {path.name for path in tmp_path.glob("f.*")} == {"f.pdf", "f.svg", "f.tiff"}
    with Image.open(tmp_path / "f.tiff") as tiff:
        assert (tiff.mode, tiff.info["dpi"]) == ("RGB", (300, 300))
    pdf, svg = (tmp_path / "f.pdf").read_bytes(), (tmp_path / "f.svg").read_text(encoding="utf-8")
    assert b"/Type3" not in pdf
    assert b"/FontFile2" in pdf
    assert ">Odds ratio</text>" in svg
    assert f'width="{85 / 25.4 * 72:.3f}'[:-1] in svg


def test_a_table_of_thousands_of_rows_is_left_to_the_workbook():
    table = {"kind": "table", "label": "Table 1", "caption": "All.", "note": "", "rows": 1001}
    body = [table | {"html": table_html(pd.DataFrame({"Events": ["1"] * 1001}))}]
    document = docx.Document(io.BytesIO(word_file(Article("", "", "", [], body, {}, None), {})))
    assert not document.tables
    assert "1,001 rows are in the workbook" in document.paragraphs[-1].text
