"""The papers' notebooks read as lessons in JupyterLab."""

import ast
import re
import symtable
from importlib import import_module
from itertools import pairwise

import nbformat
import pytest

from metalib.base.resources import NOTEBOOKS
from metalib.publishing import page
from metalib.publishing.article import arrange
from metalib.publishing.notebooks import optional_title, read_notebooks, tags_of
from metalib.teaching import ask
from metalib.teaching.checks import _key
from metalib.teaching.handouts import handout
from metalib.teaching.keys import FunctionKey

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
    assert any(isinstance(_key(name), FunctionKey) for name in names)


def test_no_reference_shows_raw(cells):
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert not re.search("@(fig|tab):", prose)


def test_the_paper_and_the_example_are_named(cells):
    article = arrange(nbformat.v4.new_notebook(cells=cells[:1]))
    assert [item.split("**")[1] for item in article.subject] == ["Paper:", "Example:"]


def test_a_function_has_a_skeleton_and_every_exercise_sets_answer(cells):
    starters = [cell for cell in cells if "exercise" in cell.metadata]
    assert len(starters) >= 4
    for cell in starters:
        assert re.search("^answer = ", cell.source, re.MULTILINE), cell.metadata.exercise
        if isinstance(_key(cell.metadata.exercise), FunctionKey):
            assert "..." in cell.source, cell.metadata.exercise
    assert all(check.endswith(", answer)") for check in code(cells) if check[:6] == "check_")


def test_the_lesson_closes_with_four_or_five_questions(cells):
    assert code(cells, "questions") == ["# Shows the questions\nask(paper.exercises.QUESTIONS)"]
    paper = re.search(r"import (\w+) as paper", "\n".join(code(cells)))[1]
    questions = import_module(f"metalib.papers.{paper}.exercises").QUESTIONS
    assert 4 <= len(questions) <= 5
    for question in questions:
        replies = {choice["reply"] for choice in question.choices()}
        assert len(replies) == len(question.wrong) + 1 >= 3


def test_the_right_choices_are_not_given_away(cells, monkeypatch):
    paper = re.search(r"import (\w+) as paper", "\n".join(code(cells)))[1]
    questions, shown = import_module(f"metalib.papers.{paper}.exercises").QUESTIONS, []
    assert sum(len(q.right) > max(map(len, q.wrong)) for q in questions) <= 2
    monkeypatch.setattr(page, "show", lambda block, plain: shown.extend(block["questions"]))
    ask(questions)
    places = [[choice["right"] for choice in q["choices"]].index(True) for q in shown]
    assert max(map(places.count, places)) <= 2


def test_each_optional_part_has_a_title_and_no_other_heading(cells):
    for before, cell in pairwise(cells):
        if "optional" in tags_of(cell):
            assert optional_title(cell) or "optional" in tags_of(before), cell.source
            assert cell.cell_type == "code" or not re.search("^#{1,3} ", cell.source, re.MULTILINE)


def names_in(source):
    """The notebook's variables that a cell sets, and those that it needs from other cells."""
    top = symtable.symtable(source, "cell", "exec")
    written = {s.get_name() for s in top.get_symbols() if s.is_assigned() or s.is_imported()}
    read, scopes = set(), [top]
    while scopes:
        scope = scopes.pop()
        scopes += scope.get_children()
        read |= {s.get_name() for s in scope.get_symbols() if s.is_global() and s.is_referenced()}
    return written, read - written


def lost_by_skipping(cells):
    """Variables that come from an optional cell, an exercise or a collapsed cell of the lesson."""
    lost, setters, in_lesson = set(), {}, True
    for cell in (cell for cell in cells if cell.cell_type == "code"):
        tags, (written, read) = tags_of(cell), names_in(cell.source)
        lost |= {n for n in read if setters.get(n, "") not in {"", *tags}}
        if "exercise" in cell.metadata:
            # The lesson's own variables come back after an exercise.
            setters = dict.fromkeys(written, "exercise") | setters
        elif "optional" in tags:
            setters |= dict.fromkeys(written, "optional")
        else:
            collapsed = in_lesson and "jupyter" in cell.metadata
            setters |= dict.fromkeys(written, "collapsed" if collapsed else "")
        in_lesson &= "questions" not in tags
    return lost


def test_skipping_optional_parts_exercises_or_collapsed_cells_breaks_nothing(cells):
    assert lost_by_skipping(cells) == set()


@pytest.mark.parametrize(
    "metadata", [{"tags": ["optional"]}, {"jupyter": {"source_hidden": True}}, {"exercise": "a"}]
)
def test_a_variable_from_a_cell_that_may_be_skipped_is_noticed(metadata):
    first = nbformat.v4.new_code_cell("x, y = 1, 2", metadata=metadata)
    later = nbformat.v4.new_code_cell("def f(y):\n    return x + y")
    assert lost_by_skipping([first, later]) == {"x"}
