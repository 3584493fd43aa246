import html
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from metalib import FitError
from metalib.publishing import blocks, page
from metalib.publishing.article import arrange
from metalib.publishing.figures import embed
from metalib.publishing.ledger import computed_text
from metalib.publishing.outputs import output_blocks
from metalib.publishing.prose import Prose
from metalib.publishing.tables import table_html


@given(st.text("ab1 \n<>&$*_`\\[]()#@:|-.!\"'τ", min_size=1).filter(str.strip))
@example("<b>")
@example("$5 to $10")
@example("@fig:absent")
@example("1. &amp; \\")
def test_escaped_text_comes_out_as_it_went_in(label):
    shown = re.fullmatch(r"<p>([^<]*)</p>\n", Prose({}).block(page.text(label)))
    assert html.unescape(shown[1]) == " ".join(label.split())


def test_markdown_passes_no_html_and_loads_no_image():
    shown = Prose().block(r"<img src=x> ![a](b.png) $\text{<img>}$")
    assert "<img" not in shown
    assert "&lt;img src=x&gt;" in shown


def test_repeated_headings_get_their_own_anchors():
    prose = Prose()
    prose.block("## Result\n## Result")
    assert [heading.anchor for heading in prose.headings] == ["result", "result-2"]


def test_every_part_of_a_table_is_plain_text():
    labels = pd.MultiIndex.from_tuples([("<b>", "<b>")], names=["<b>", "<b>"])
    table = table_html(pd.DataFrame([["<b>$5 to $10"]], index=labels, columns=labels))
    assert "<b>" not in table
    assert "&lt;b&gt;$5 to $10" in table


def test_headers_span_and_groups_get_a_row():
    columns = pd.MultiIndex.from_tuples([("Studies", ""), ("ML", "Mean"), ("ML", "SE")])
    index = pd.MultiIndex.from_product([["A", "B"], ["x", "y"]])
    table = table_html(pd.DataFrame("1", index=index, columns=columns))
    assert '<td></td><td></td><th scope="colgroup" colspan="2"><span>ML</span></th>' in table
    assert re.findall(r'scope="col">(\w*)', table) == ["", "Studies", "Mean", "SE"]
    assert re.findall(r'scope="rowgroup" colspan="4">(\w)', table) == ["A", "B"]


def test_numbers_are_told_from_words_and_row_numbers_are_hidden():
    frame = pd.DataFrame({"a": ["Lee 2001", "Kim"], "b": ["−1.2 (0.1 to 3e-4)", None]})
    table = table_html(frame)
    assert re.findall(r'<td class="(\w+)"', table) == ["label", "number"] * 2
    assert 'scope="row"' not in table
    assert "nan" not in table


def test_a_crowded_figure_becomes_a_png():
    figure = Figure(figsize=(3, 2))
    figure.subplots().scatter(*np.random.default_rng(0).random((2, 6000)))
    assert embed(figure)["source"].startswith("data:image/png")


@pytest.mark.parametrize(
    ("published", "computed", "shown"),
    [
        ("12", 12.34, "12.3"),
        ("0.00", -0.00001, "0.000"),
        ("95.1%", 95.123, "95.12%"),
        ("<0.001", 0.00042, "0.0004"),
        ("1.2e-5", 0.00001234, "1.23e−05"),
        ("0.5", None, "–"),
    ],
)
def test_computed_numbers_have_one_more_decimal(published, computed, shown):
    assert computed_text({"published": published, "computed": computed}) == shown


@pytest.mark.parametrize("path", ["/var/ipykernel_7/12.py", r"C:\Users\A B\fit.py"])
def test_a_warning_loses_its_path_and_source_line(path):
    text = f"{path}:3: RuntimeWarning: 1/2 of the rows\n  fit()\n"
    (block,) = output_blocks([new_output("stream", name="stderr", text=text)])
    assert block["text"] == "RuntimeWarning: 1/2 of the rows"


@pytest.mark.parametrize(
    ("block", "message"),
    [({"kind": "table", "name": "a"}, "two tables"), ({"kind": "record"}, "more than once")],
)
def test_what_must_be_unique_is(block, message):
    outputs = [new_output("display_data", {blocks.MIME_TYPE: block})] * 2
    cells = [new_markdown_cell("# Title"), new_code_cell("show()", outputs=outputs)]
    with pytest.raises(FitError, match=message):
        arrange(new_notebook(cells=cells))


def test_no_notes_show_nothing(capsys):
    page.notes([])
    assert capsys.readouterr().out == ""


def test_page_and_progress_import_nothing_heavy():
    script = "import sys, metalib.base.progress, metalib.publishing.page; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pandas", "matplotlib", "papermill", "IPython"}.intersection(loaded)
