from pathlib import Path

import numpy as np
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from metalib import FitError, InputError
from metalib.publishing.parameters import assign, declared


def declare(source):
    cell = new_code_cell(source, metadata={"tags": ["parameters"]})
    return declared("rates", new_notebook(cells=[cell]))


@pytest.mark.parametrize(
    ("line", "given", "expected"),
    [
        ("x: int = 1", "-12", -12),
        ("x: int = 1", np.int64(3), 3),
        ("x: float = 0.5", "1", 1.0),
        ("x: bool = True", "False", False),
        ("x: str = 'a'", "007", "007"),
        ("x: str = 'a'", "None", "None"),
        ("x: str | None = 'a'", "None", None),
        ("x: str | None = None", Path("a.csv"), "a.csv"),
        ("x: int | None = None", "5", 5),
        ("x = 0.5", "0.25", 0.25),
    ],
)
def test_values_take_the_declared_type(line, given, expected):
    value = declare(line)["x"].convert(given)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("line", "given", "wanted"),
    [
        ("x: int = 1", "1.5", "a whole number"),
        ("x: int = 1", True, "a whole number"),
        ("x: int = 1", None, "a whole number"),
        ("x: float = 0.5", "95%", "a number"),
        ("x: float = 0.5", "nan", "a number"),
        ("x: bool = True", "perhaps", "true or false"),
        ("x: str = 'a'", ("a", "b"), "text"),
        ("x: int | None = None", "many", "a whole number or none"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused(line, given, wanted):
    with pytest.raises(InputError, match=f"x must be {wanted}, not"):
        declare(line)["x"].convert(given)


def test_a_parameter_is_unknown_only_if_no_notebook_declares_it():
    both = {"a": declare("seed = 1"), "b": declare("level = 0.95")}
    assert assign({"level": "0.9"}, both) == {"a": {"seed": 1}, "b": {"level": 0.9}}
    with pytest.raises(InputError, match=r"'levle'.*seed, level"):
        assign({"levle": "0.9"}, both)


@pytest.mark.parametrize("source", ["x = f()", "x: list = []", "import os", "x ="])
def test_a_parameters_cell_holds_only_typed_literals(source):
    with pytest.raises(FitError, match="parameters cell of rates"):
        declare(source)
