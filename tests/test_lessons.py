"""The papers' notebooks read as lessons in JupyterLab."""

import ast
import re

import nbformat
import pytest

from metalib.publishing.article import arrange
from metalib.publishing.notebooks import read_notebooks
from metalib.resources import NOTEBOOKS
from metalib.teaching.handouts import handout
from metalib.teaching.keys import FunctionKey, all_keys

SOURCES = read_notebooks([], NOTEBOOKS)


@pytest.fixture(params=SOURCES)
def cells(request):
    name = request.param
    return nbformat.reads(handout(name, SOURCES[name], solutions=False), 4).cells


def code(cells, tag=None):
    chosen = [cell for cell in cells if tag is None or tag in cell.metadata.get("tags", [])]
    return [cell.source for cell in chosen if cell.cell_type == "code"]


def test_little_of_the_visible_code_sets_the_page(cells):
    visible = code([cell for cell in cells if "jupyter" not in cell.metadata])
    setting = [source for source in visible if re.search(r"\bpage\.", source)]
    assert sum(map(len, setting)) < 0.15 * sum(map(len, visible))


def test_only_the_public_module_is_imported(cells):
    nodes = ast.walk(ast.parse("\n".join(code(cells))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    ours = [module for module in modules if module.startswith("metalib")]
    assert set(ours) == {"metalib.notebook"}
    assert len(ours) <= 4


def test_the_lesson_checks_its_formulas_against_the_library(cells):
    nodes = ast.walk(ast.parse("\n".join(code(cells, "lesson"))))
    assert sum(isinstance(node, ast.Assert) for node in nodes) >= 3


def test_an_exercise_asks_for_a_function(cells):
    names = re.findall(r'check_answer\("(.*?)"', "\n".join(code(cells)))
    assert any(isinstance(all_keys()[name](), FunctionKey) for name in names)


def test_no_reference_shows_raw(cells):
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert not re.search("@(fig|tab):", prose)


def test_the_paper_and_the_example_are_named(cells):
    article = arrange(nbformat.v4.new_notebook(cells=cells[:1]))
    assert [item.split("**")[1] for item in article.subject] == ["Paper:", "Example:"]
