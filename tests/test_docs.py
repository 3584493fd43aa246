"""The manual's Python examples run and print what it shows, and its links lead somewhere.

A `python` block must run, and a `pycon` block is a doctest. A page's blocks share their names.
"""

import doctest
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import yaml
from markdown_it import MarkdownIt

import metalib
from metalib.papers.ledger import listed_as_open
from metalib.publishing.ledger import open_entries, totals

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def examples(page):
    """Notebook sources are left to tests/publishing/test_build.py."""
    return [
        token
        for token in tokens(page)
        if token.type == "fence"
        and token.info.strip() in ("python", "pycon")
        and not token.content.startswith("# %%")
    ]


def run_examples(page):
    """The number of outputs that are not as shown. Failures name the page's own lines."""
    names = {"__name__": "__main__"}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for block in examples(page):
        line = block.map[0] + 1
        if block.info.strip() == "python":
            exec(compile("\n" * line + block.content, page, "exec"), names)
        else:
            # A reader sees blank lines in an output as they are printed.
            text = re.sub(r"(?m)^$(?=\n+(?!>>>)[^\n])", "<BLANKLINE>", block.content)
            test = doctest.DocTestParser().get_doctest(text, {}, page.name, page, line)
            assert test.examples, f"{page.name}, line {line}: a pycon block needs >>> prompts"
            test.globs = names
            runner.run(test, clear_globs=False)
    return runner.failures


def run_as_a_reader(page, folder):
    """In a new interpreter, where another test's imports cannot make up for a missing one."""
    command = [sys.executable, "-X", "utf8", "-W", "error::RuntimeWarning", __file__, page]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=300)


def anchors(page):
    """The headings' anchors, as GitHub writes them."""
    taken, stream = set(), tokens(page)
    for at, token in enumerate(stream):
        if token.type == "heading_open":
            text = "".join(child.content for child in stream[at + 1].children)
            anchor = stem = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            repeats = 0
            while anchor in taken:
                repeats += 1
                anchor = f"{stem}-{repeats}"
            taken.add(anchor)
    return taken


def broken_links(page):
    inline = [child for token in tokens(page) for child in token.children or []]
    for link in filter(None, (child.attrGet("href") or child.attrGet("src") for child in inline)):
        parts = urlsplit(link)
        if parts.scheme or parts.netloc:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        to_heading = parts.fragment and target.suffix == ".md"
        if not target.exists() or (to_heading and unquote(parts.fragment) not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    done = run_as_a_reader(page, tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_wrong_output_and_broken_links_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`: c\n```python\nx = 1\n```\n```pycon\n>>> x\n1\n>>> x + 1\n3\n```\n"
        "[good](#a-b-c) [heading](page.md#d) [file](other.md)\n"
    )
    done = run_as_a_reader(page, tmp_path)
    assert done.returncode == 1
    assert re.findall(r"line (\d+)", done.stdout) == ["8"]
    assert list(broken_links(page)) == ["page.md#d", "other.md"]


def test_the_readme_gives_the_committed_ledgers_totals():
    """MCMC takes another path on another processor, and may tip a sampled entry either way.

    Only one that is listed as open can differ without failing the build, so the README may count
    any number of those as differing. Every other count is exact.
    """
    readme, unexplained = PAGES[0].read_text(encoding="utf-8"), 0
    may_tip = {key for key in listed_as_open("trikalinos2013") if key[1].endswith(tuple("bef"))}
    tipped = 0
    for record in (ROOT / "reports").glob("*.json"):
        ledger = json.loads(record.read_bytes())["ledger"]
        settled = [e for e in ledger if (e["table"], e["row"], e["column"]) not in may_tip]
        expected, unsettled = totals(settled), len(ledger) - len(settled)
        row = re.search(rf"{record.stem}\.html\) \|.*?\|(.*)", readme)[1]
        stated = dict(zip(expected, map(int, re.findall(r"\d+", row)), strict=True))
        differing = min(max(stated["differs"] - expected["differs"], 0), unsettled)
        expected["differs"] += differing
        expected["within_noise"] += unsettled - differing
        assert stated == expected, f"{record.stem} has {totals(ledger)}"
        assert ("about" in row) == bool(unsettled)
        unexplained += len(open_entries(settled))
        tipped += differing
    assert f"For about {unexplained + tipped} of the numbers that differ" in readme


def test_the_citation_agrees_with_the_package():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert (citation["version"], citation["license"]) == (metalib.__version__, project["license"])


if __name__ == "__main__":
    sys.exit(run_examples(Path(sys.argv[1])) > 0)
