"""The notebooks' own exercise cells, run without the rest of their notebooks."""

import ast
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import metalib
from metalib.publishing.notebooks import read_notebooks
from metalib.resources import DATA, NOTEBOOKS
from metalib.teaching import checks, feedback
from metalib.teaching.keys import FunctionKey, all_keys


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

# A slip that a participant might make in the solution, and the words that should point it out.
SLIPS = {
    "lucky-study": ("(1 / unlucky) / (1 / lucky)", "unlucky / lucky", "upside down"),
    "smaller-correction": ("correction=0.01,", "", "default correction"),
    "more-studies": (', model="normal"', "", "binomial model"),
    "true-rate": ("weights * stats", "stats", "other studies"),
    "next-study": ('"prediction"', '"proportion"', "typical study"),
    "subtract-the-noise": ("1 - 0.5", "1", "observed correlation"),
    "observed-correlation": (" + r * se1 * se2", "", "errors have a covariance"),
    "less-noise": ("/= 2", "/= 4", "quartered"),
    "how-sure-is-rho": (".upper", ".lower", "other end"),
    "after-a-positive-scan": ("odds / (1 + odds)", "odds", "odds"),
    "planned-trial": ("inv(V_new)", "V_new", "precisions that add"),
    "all-alike": ('alike["stroke_se"] = 1.5 * alike.cvd_se', "", "ratios"),
    "one-letter": (".exact", ".approximate", "approximation"),
    "borrowing-between-studies": (', method="REML"', "", "common effect"),
    "through-one-point": ("logit(0.3) - logit(0.1)", "logit(0.7) - logit(0.9)", "downhill"),
    "another-threshold": ("2)", "1)", "still threshold 1"),
    "own-line": ("np.cumsum", "np.array", "both count as positive"),
    "new-score": ("[2]", "[1]", "strict one"),
    "smallest-overlap": ("70 - missed_by_a", "100 * 0.8 * 0.7", "independent"),
    "paired-error": (" - 2 * covariance", "", "independent"),
    "logit-difference": (" * slope_a * slope_b", "", "slopes"),
    "new-comparison": ("(synthetic)", '(synthetic, covariance="separate")', "separate"),
    "ignore-the-pairing": ('covariance="separate"', "pairing=False", "between studies"),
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
    exercise, (right, wrong, words) = EXERCISES[name], SLIPS[name]
    assert "No answer yet" in feedback(name, answer_of(exercise)).text
    assert feedback(name, answer_of(exercise, exercise.solution)).right
    found = feedback(name, answer_of(exercise, exercise.solution.replace(right, wrong)))
    assert not found.right
    assert words in found.text


@pytest.mark.parametrize("name", all_keys())
def test_every_foreseen_mistake_gets_its_own_advice(name):
    for advice, answer in all_keys()[name]().mistakes.items():
        assert feedback(name, answer) == (False, f"**Not yet.** {advice}")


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


def test_the_paired_template_shows_what_the_solutions_say():
    table = metalib.read(DATA / "templates" / "paired.csv")
    joint, alone = (metalib.fit_paired(table, covariance=c) for c in ("unstructured", "separate"))
    specificity = joint["specificity_difference[ct,mri]"]
    assert joint["sensitivity_difference[ct,mri]"].upper < 0
    assert specificity.lower < 0 < specificity.upper
    assert alone["sensitivity[ct]"].se == pytest.approx(joint["sensitivity[ct]"].se, rel=0.1)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda x: x**2, "Right"),
        (lambda x: None, "No answer yet"),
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
    found = feedback("paired-error", answer)
    assert words in found.text
    assert found.right == (words == "Right")
