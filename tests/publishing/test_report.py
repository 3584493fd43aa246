import json
import re
import sys
import tempfile

import pytest


def test_the_same_inputs_give_the_same_bytes(specimen, build_specimen):
    first = specimen.files()
    assert sorted(first) == ["index.html", "specimen.html", "specimen.json"]
    assert build_specimen(jobs=2).files() == first


def test_the_json_is_strict_and_lists_every_parameter(specimen):
    content = json.loads(specimen.read("specimen.json"), parse_constant=pytest.fail)
    assert list(content) == ["format", "parameters", "versions", "fits", "ledger"]
    assert content["parameters"] == {"data": "synthetic studies.csv", "level": 0.9, "quick": True}
    assert content["fits"]["synthetic"]["se"] is None
    assert len(content["ledger"]) == 417


def test_no_local_path_is_written(specimen):
    for name in specimen.files():
        text = re.sub(r"base64,[\w+/=]+", "", specimen.read(name))
        for folder in (specimen.notebooks.parent.name, sys.prefix, tempfile.gettempdir()):
            assert folder not in text
    assert '"stderr">UserWarning: a synthetic warning</pre>' in specimen.read("specimen.html")


def test_the_page_is_in_reading_order(specimen):
    body = specimen.read("specimen.html").partition("<body>")[2]
    landmarks = [
        "<h1>A synthetic specimen",
        '"standfirst">Every number here',
        "Quick build",
        "The synthetic rate is <strong>",
        "417 printed numbers",
        '<h2 id="the-question">',
        "Where we differ",
        "<b>2 numbers.</b> A &lt;i&gt;made-up&lt;/i&gt; misprint.",
        "Every number, by",
        # The SHA-256 of "abc".
        "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
    ]
    positions = [body.index(landmark) for landmark in landmarks]
    assert positions == sorted(positions)


def test_references_carry_their_captions_numbers(specimen):
    page = specimen.read("specimen.html").replace("\N{NO-BREAK SPACE}", " ")
    assert '<a href="#fig-forest">Figure 1</a>' in page
    assert '<a href="#tab-fits">Table 1</a>' in page
    assert "Table 3.</b> A long one." in page


def test_progress_leaves_nothing_in_the_page(specimen):
    outside_code = re.sub(r"(?s)<code>.*?</code>", "", specimen.read("specimen.html"))
    assert "Sum: 1225" in outside_code
    assert "Synthetic scenarios" not in outside_code


def test_the_card_has_cover_standfirst_notice_and_totals(specimen):
    card = specimen.read("index.html").partition("<article")[2]
    assert '<img src="data:image/svg+xml' in card
    assert "Every number here is made up" in card
    assert "Quick build" in card
    assert re.findall(r"<b>(\d+)</b>", card) == ["30", "384", "2", "1"]


def test_lessons_are_shown_and_cells_that_set_the_page_are_not(specimen):
    page = specimen.read("specimen.html")
    shown = re.sub(r'(?s)<details class="code">.*?</details>', "", page)
    assert ">plt<" in shown
    assert 'alt="A rising line."' in shown
    assert "Line2D" not in page
    assert "Roughly 0.7." in page
    assert "hidden_mean" not in page
    # This cell holds nothing but calls of `page`.
    assert page.count("has no events") == 1


@pytest.mark.parametrize("name", ["specimen.html", "index.html"])
def test_the_paper_and_example_stand_under_the_title(specimen, name):
    items = re.findall(r'</h[12]>\s*<ul class="subject">(.*?)</ul>', specimen.read(name))
    assert [re.sub("<.*?>", "|", item).count("Six synthetic rates") for item in items] == [1]
