"""The pages as a reader's browser shows them."""

from pathlib import Path

import pytest

COMMITTED = sorted((Path(__file__).parents[2] / "reports").glob("*.html"))
PHONE = {"width": 360, "height": 740}

# Labels and notes from a user's file are shown verbatim, and "$5 to $10" is not a formula.
FIND_LATEX = r"""() => {
    const copy = document.body.cloneNode(true);
    copy.querySelectorAll("code, pre, script, style, .verbatim").forEach((node) => node.remove());
    const latex = /\\[A-Za-z]{2,}|\$\$|[_^]\{|\$[^\s$](?:[^$\n]*[^\s$])?\$(?!\d)/g;
    return copy.textContent.match(latex) ?? [];
}"""
OVERHANG = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
UNFOLD = "document.querySelectorAll('details').forEach((fold) => { fold.open = true; })"


@pytest.fixture
def tab(browser):
    context = browser.new_context(viewport=PHONE, offline=True)
    yield context.new_page()
    context.close()


def faults(tab, path):
    """Open a page at phone width with everything unfolded, and return what is wrong by kind."""
    requests, errors = [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error.message))
    tab.goto(path.as_uri())
    tab.evaluate(UNFOLD)
    tab.evaluate("document.fonts.ready.then(() => null)")
    by_kind = {
        "latex": tab.evaluate(FIND_LATEX),
        "sideways": tab.evaluate(OVERHANG),
        "requests": [url for url in requests[1:] if not url.startswith("data:")],
        "script": errors,
    }
    return {kind: fault for kind, fault in by_kind.items() if fault}


@pytest.mark.parametrize("name", ["specimen.html", "index.html"])
def test_a_fresh_page_has_no_faults(tab, specimen, name):
    assert faults(tab, specimen.out / name) == {}


@pytest.mark.parametrize("path", COMMITTED, ids=lambda path: path.name)
def test_a_committed_page_has_no_faults(tab, path):
    assert faults(tab, path) == {}


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        # The tab is offline, so this request is seen but never sent.
        ("requests", '<img src="http://localhost/figure.png">'),
        ("requests", '<link rel="stylesheet" href="beside.css">'),
        ("latex", r"<p>\tau</p>"),
        ("latex", "<p>$x_i$</p>"),
        ("sideways", '<p style="width: 500px">Wide</p>'),
        ("script", "<script>absent()</script>"),
    ],
)
def test_each_check_can_fail(tab, specimen, tmp_path, kind, damage):
    path = tmp_path / "damaged.html"
    path.write_text(specimen.read("specimen.html").replace("<main>", "<main>" + damage), "utf-8")
    assert list(faults(tab, path)) == [kind]


def test_labels_stay_text_and_the_maths_font_loads(tab, specimen):
    tab.goto((specimen.out / "specimen.html").as_uri())
    assert "are <b>, $5 to $10, *a* [b](c) @fig:none, Müller & Søn" in tab.inner_text("article")
    assert tab.title().startswith("A synthetic specimen")
    loaded = "document.fonts.load('1em \"Report Maths\"').then((faces) => faces[0].status)"
    assert tab.evaluate(loaded) == "loaded"


def test_a_tap_enlarges_a_figure_within_its_box(tab, specimen):
    tab.goto((specimen.out / "specimen.html").as_uri())
    image = tab.locator("#fig-forest img")
    assert image.bounding_box()["width"] < PHONE["width"]
    image.click()
    assert image.bounding_box()["width"] > 650
    assert tab.evaluate(OVERHANG) == 0


def test_print_unfolds_tables_and_leaves_out_folded_code(tab, specimen):
    tab.goto((specimen.out / "specimen.html").as_uri())
    assert "Events" not in tab.inner_text("#tab-long")
    assert "Scenario 47" not in tab.inner_text(".ledger")
    tab.emulate_media(media="print")
    assert "Events" in tab.inner_text("#tab-long")
    assert "Scenario 47" in tab.inner_text(".ledger")
    assert tab.locator("details.code:visible").count() == 0
    assert tab.locator("pre.code:visible").count() == 1
