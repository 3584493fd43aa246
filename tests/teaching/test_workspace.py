"""Exercises beside a lesson, in a shell that is told about cells as JupyterLab tells it, or not."""

import sys
from types import SimpleNamespace

import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from metalib.publishing import page

LESSON = """\
import numpy as np
from metalib.notebook import check_answer
tau2, x, rng = 0.5, np.arange(3), np.random.default_rng(1)
"""
OVERLAP, ERROR = (f'check_answer("{n}", answer)' for n in ("smallest-overlap", "paired-error"))


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a cell, and returns what was said about it. `run.names` holds the variables."""
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    config = Config(HistoryManager={"enabled": False})
    shell = InteractiveShell.instance(config=config, ipython_dir=str(tmp_path))

    def run(source, **metadata):
        said = []
        monkeypatch.setattr(page, "say", said.append)
        shell.kernel = SimpleNamespace(get_parent=lambda: {"metadata": metadata})
        shell.run_cell(source)
        return " ".join(said)

    run.names = shell.user_ns
    run(LESSON)
    yield run
    InteractiveShell.clear_instance()


@pytest.mark.parametrize(
    "work", ["tau2 = 0", "x *= 2", "x[0] = 9", "del tau2", "np = 1", "sum = 3", "rng.normal()"]
)
@pytest.mark.parametrize("checked", [True, False])
def test_an_answer_leaves_the_lesson_as_it_was(run, work, checked):
    run(f"{work}\nanswer = 50")
    if checked:
        assert "Right" in run(OVERLAP)
    run("seen = tau2, sum(x), rng.normal() == np.random.default_rng(1).normal()")
    assert run.names["seen"] == (0.5, 3, True)


def test_a_function_sees_the_participants_variables_until_the_lesson_goes_on(run):
    run("tau2 = 50\ndef mine(): return tau2\nanswer = mine")
    assert "Right" in run('check_answer("smallest-overlap", answer())')
    run("seen = mine()")
    assert run.names["seen"] == 0.5


def test_one_exercise_does_not_reach_the_next(run):
    run("tau2 = 0\nanswer = 50")
    run(OVERLAP)
    assert "No answer yet" in run(ERROR)
    assert "Right" in run(OVERLAP)
    run("answer = tau2")
    assert run.names["answer"] == 0.5


@pytest.mark.parametrize("between", ["k = 9", "answer = 1 / 0", "answer = (", None])
def test_a_check_does_not_judge_an_earlier_answer(run, between):
    assert "No answer yet" in run(ERROR)
    run("answer = 0.036", exercise=None if between else "smallest-overlap")
    if between:
        run(between)
    assert "No answer yet" in run(ERROR)


def test_an_answer_can_be_looked_at_and_corrected(run):
    run("answer = 3.6")
    assert "percentage" in run(ERROR)
    run("seen = answer")
    run("answer = answer / 100")
    assert (run.names["seen"], "Right" in run(ERROR)) == (3.6, True)


def test_a_cell_added_to_a_handout_works_on_copies_and_says_so(run):
    run("k = 9", cellId="cell-4")
    assert "own `tau2`" in run("tau2 = 50", cellId="3f2a")
    assert run("mine = 1", cellId="3f2b") == ""
    run("answer = tau2", cellId="cell-5", tags=["exercise"], exercise="smallest-overlap")
    assert "Right" in run(OVERLAP, cellId="cell-6", tags=["exercise"])
    run("seen = tau2", cellId="cell-7")
    assert run.names["seen"] == 0.5


def test_a_cell_that_stops_says_what_to_do(run):
    assert "Run All Above" in run("assert tau2 == 0")
    assert "`skipped`" in run("skipped + 1")
    assert run("answer = 1\nassert False") == ""


def test_there_is_no_workspace_outside_ipython(monkeypatch):
    module = sys.modules["metalib.teaching.workspace"]
    monkeypatch.setattr(module, "get_ipython", lambda: None)
    assert module.workspace() is None
