"""The notebooks' own exercise cells, run without the rest of their notebooks."""

import ast
import math
import re
import tomllib
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import metalib
from metalib.base.resources import NOTEBOOKS
from metalib.publishing.notebooks import read_notebooks
from metalib.teaching import checks, feedback
from metalib.teaching.keys import FunctionKey, Key, all_keys


class Exercise(NamedTuple):
    notebook: str
    question: str
    starter: str
    solution: str
    imports: str
    checked: str


def exercises():
    for name, notebook in read_notebooks([], NOTEBOOKS).items():
        sources = [cell.source for cell in notebook.cells]
        code = ast.parse("\n".join(c.source for c in notebook.cells if c.cell_type == "code"))
        lines = [line for line in code.body if isinstance(line, ast.Import | ast.ImportFrom)]
        imports = "\n".join(map(ast.unparse, lines))
        for at, source in enumerate(sources):
            if source.startswith("#### Exercise"):
                check = re.fullmatch(r'check_answer\("(.*)", (\w+)\)', sources[at + 3])
                yield check[1], Exercise(name, *sources[at : at + 3], imports, check[2])


EXERCISES = dict(exercises())

SLIPS = {
    name: slips
    for path in Path(__file__).with_name("slips").glob("*.toml")
    for name, slips in tomllib.loads(path.read_text(encoding="utf-8")).items()
}


def answer_of(exercise, solution=""):
    names = {}
    exec("\n".join([exercise.imports, exercise.starter, solution]), names)
    return names[exercise.checked]


def test_each_notebook_has_four_exercises_with_hints_and_keys():
    assert set(EXERCISES) <= set(all_keys())
    assert all("*Hint:*" in exercise.question for exercise in EXERCISES.values())
    counts = pd.Series([exercise.notebook for exercise in EXERCISES.values()]).value_counts()
    assert len(counts) == 5
    assert counts.min() >= 4


@pytest.mark.parametrize("name", EXERCISES)
def test_the_solution_passes_and_a_usual_slip_is_named(name):
    exercise = EXERCISES[name]
    assert "No answer yet" in feedback(name, answer_of(exercise)).text
    assert feedback(name, answer_of(exercise, exercise.solution)).right
    assert SLIPS[name]
    for right, wrong, words in SLIPS[name]:
        assert right in exercise.solution
        verdict = feedback(name, answer_of(exercise, exercise.solution.replace(right, wrong)))
        assert words in verdict.text
        assert verdict.right == words.startswith("Right")


@pytest.mark.parametrize("name", all_keys())
def test_every_foreseen_mistake_gets_its_own_advice(name):
    for advice, answer in checks._key(name).mistakes.items():
        assert feedback(name, answer) == (False, f"**Not yet.** {advice}")


@pytest.mark.parametrize("name", all_keys())
def test_a_rounded_answer_is_never_told_of_a_mistake_that_it_does_not_have(name):
    key = checks._key(name)
    answers = {"": key.right, **key.mistakes} if isinstance(key, Key) else {}
    for (own, value), digits in product(answers.items(), range(1, 6)):
        rounded = float(f"{value:.{digits}g}")
        # Nothing can tell a rounded answer from a mistake that gives exactly that number.
        others = [text for text, wrong in key.mistakes.items() if text != own and wrong != rounded]
        assert [text for text in others if feedback(name, rounded).text.endswith(text)] == []


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (0.137, "Right"),
        (0.14, "too few digits"),
        (0.1, "too few digits"),
        (0.141, "Other model"),
        (0.1418, "close"),
        (0.13, "Think"),
        (0.52, "Think"),
        (0.518, "First"),
        (0.86, "Complement"),
        (0.9, "Think"),
        (14, "percentage"),
        (0.75, "Right"),
    ],
)
def test_a_mistake_is_named_only_if_it_alone_explains_the_digits(monkeypatch, answer, words):
    mistakes = {"Other model.": 0.1412, "First.": 0.5182, "Second.": 0.5231, "Complement.": 0.863}
    key = Key(0.1372, mistakes, "Think again.", also_right=[0.7532])
    monkeypatch.setattr(checks, "_key", lambda name: key)
    assert words in feedback("paired-error", answer).text


def test_another_fair_answer_is_not_told_that_the_answer_is_something_else(monkeypatch):
    monkeypatch.setattr(checks, "_key", lambda name: Key(0.137, {}, "", also_right=[0.057]))
    assert feedback("paired-error", 0.057).text.startswith("**Right.** Our solution gives 0.137.")


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "No answer yet"),
        ("0.036", "Right"),
        (pd.Series([0.036]), "Right"),
        (np.array([0.036]), "Right"),
        (3.6, "percentage"),
        (-0.036, "sign"),
        (0.035, "close"),
        (math.nan, "NaN"),
        ("0,036", "decimal point"),
        (metalib.models.shared.result.Estimate(0.1, 0.036), "Pick one"),
    ],
)
def test_the_form_of_an_answer_is_understood(answer, words):
    assert words in feedback("paired-error", answer).text


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats() | st.integers() | st.text() | st.lists(st.floats()) | st.booleans())
def test_any_answer_gets_a_verdict_and_only_a_close_one_passes(answer):
    if feedback("smallest-overlap", answer).right:
        assert np.array(answer, float) == pytest.approx(50, abs=0.001)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda x: x**2, "Right"),
        (lambda x: None, "No answer yet"),
        (lambda x: x * ..., "Replace each `...`"),
        (lambda x: (..., ...), "Replace each `...`"),
        (lambda x: np.square(np.asarray(x)[...]), "Right"),
        (4.0, "should be a function"),
        (lambda x: 2 * x, "doubled"),
        (lambda x: 4.0, "Called with `[1, 3]`, your function is wrong"),
        (lambda x: x**2 if np.ndim(x) == 0 else 1, "is wrong"),
        (lambda x: "four", "is wrong"),
        (lambda: 4, "stopped with TypeError"),
    ],
)
def test_a_function_is_tried_on_every_input(monkeypatch, answer, words):
    key = FunctionKey(np.square, [(2,), (np.array([1, 3]),)], {"You doubled.": lambda x: 2 * x}, "")
    monkeypatch.setattr(checks, "_key", lambda name: key)
    verdict = feedback("paired-error", answer)
    assert words in verdict.text
    assert verdict.right == (words == "Right")
