"""A lesson's page in a browser: offline, at a phone's width, and by keyboard."""

import json
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from playwright.sync_api import expect

from metalib.publishing.build import build
from metalib.teaching import checks, feedback
from metalib.teaching.keys import Key, all_keys
from metalib.teaching.rounding import judge, marking_scheme


@pytest.fixture(scope="session")
def address(once):
    def make(folder):
        source = Path(__file__).with_name("lesson.txt").read_bytes()
        (folder / "pet_proportions.py").write_bytes(source)
        build(out=folder, notebooks=folder)

    return (once("lesson", make) / "pet_proportions.html").as_uri()


@pytest.fixture
def visit(browser, address):
    contexts = []

    def visit(width=360, **options):
        viewport = {"width": width, "height": 740}
        contexts.append(browser.new_context(viewport=viewport, offline=True, **options))
        tab = contexts[-1].new_page()
        tab.goto(address)
        return tab

    yield visit
    for context in contexts:
        context.close()


def test_the_sliders_show_the_figure_that_python_drew_for_their_values(visit):
    tab = visit()
    red, blue = (tab.get_by_role("slider", name=name) for name in ("Red", "Blue"))
    image = tab.locator("#fig-explorer img:visible")
    for slider, key, colour in [
        (blue, "Tab", "#000033"),
        (blue, "ArrowRight", "#0000ff"),
        (blue, "Home", "<path"),
        (red, "ArrowRight", "#ff0000"),
        (blue, "ArrowRight", "#ff0033"),
    ]:
        slider.press(key)
        assert colour in unquote(image.get_attribute("src"))
        image.evaluate("image => image.decode()")
    assert blue.get_attribute("aria-valuetext") == "0.2"
    blue.press("End")
    assert "<b>Too bright" in tab.inner_text("#fig-explorer")
    assert image.count() == 0
    assert tab.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize("medium", ["print", "no scripts"])
def test_in_print_or_without_scripts_there_is_a_still_with_its_settings(visit, medium):
    tab = visit(java_script_enabled=medium == "print")
    if medium == "print":
        tab.get_by_role("slider", name="Red").press("End")
        assert "Red: 0." not in tab.inner_text("#fig-explorer")
        tab.emulate_media(media="print")
        assert "A long derivation" in tab.inner_text("article")
    assert "Red: 0. Blue: 0.2." in tab.inner_text("#fig-explorer")
    assert tab.locator("#fig-explorer img:visible").get_attribute("alt") == "A panel."
    assert tab.locator(".sliders:visible, .answer:visible").count() == 0


def test_the_answer_box_replies_as_the_notebook_does(visit):
    tab = visit()
    box = tab.get_by_label("Your answer")
    for typed in ("0.036", "0.0608", "0.04", " 3.6", "−0.036", "0,036", "", "0x10", "7", "1e999"):
        box.fill(typed)
        box.press("Enter")
        assert tab.inner_text(".answer p") == feedback("paired-error", typed).text.replace("*", "")


def test_the_page_and_the_notebook_judge_every_exercise_alike(visit):
    tab, rng = visit(), np.random.default_rng(1)
    keys = [key for key in map(checks._key, all_keys()) if isinstance(key, Key)]
    for scheme in map(marking_scheme, keys):
        targets = scheme["right"] + [value for value, _ in scheme["mistakes"] + scheme["slips"]]
        near = [x * (1 + rng.normal(0, spread)) for x in targets for spread in (0, 0.003, 0.05)]
        values = [float(f"{x:.{digits}g}") for x in near for digits in (1, 2, 3, 4, 17)]
        each = "([scheme, values]) => values.map((value) => judge(JSON.parse(scheme), value))"
        on_page = tab.evaluate(each, [json.dumps(scheme), values])
        assert list(map(tuple, on_page)) == [judge(scheme, value) for value in values]


def test_each_choice_replies_without_scripts(visit):
    first, second = visit(java_script_enabled=False).locator(".questions form").all()
    second.get_by_role("radio").first.check()
    assert first.locator(".reply:visible").count() == 0
    replies = set()
    for key in ("Space", "ArrowDown", "ArrowDown"):
        first.locator(":checked" if replies else "input").first.press(key)
        replies.add(first.locator(".reply:visible").inner_text())
    assert replies == {
        "Right. A square.",
        "Not yet. That is its root.",
        "Not yet. That is the mean.",
    }
    assert second.locator(".reply:visible").count() == 1


def test_an_optional_part_is_folded_and_a_link_into_it_opens_it(visit):
    tab = visit()
    assert "The hard way" in tab.inner_text(".optional summary")
    assert "A long derivation" not in tab.inner_text("article")
    tab.get_by_role("link", name="Figure 1").click()
    expect(tab.locator("#fig-inside")).to_be_visible()


def test_the_page_links_to_the_index_its_glossary_and_the_next_lesson(visit):
    tab = visit()
    links = tab.locator("header .onward a").evaluate_all("all => all.map((a) => a.outerHTML)")
    targets = ["index.html", "#glossary", "telomerase_cd4_brma.html"]
    assert [link.split('"')[1] for link in links] == targets
    assert tab.inner_text("#glossary") == "Glossary"


def test_an_unnumbered_figure_can_be_enlarged(visit):
    image = visit().locator(".drawn img")
    assert image.bounding_box()["width"] < 360
    image.click()
    assert image.bounding_box()["width"] > 500


def test_the_keyboard_cannot_leave_the_contents_shut_on_a_wide_screen(visit):
    tab = visit(width=1300)
    tab.locator("nav summary").press("Enter")
    tab.locator("nav").get_by_text("The lesson").click(timeout=10_000)
    assert tab.url.endswith("#the-lesson")
