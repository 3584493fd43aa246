"""Every released name still exists and takes the released arguments.

list_names.py wrote names.txt from the releases. `make test-release` runs the released programs.
"""

import inspect
from importlib import import_module
from pathlib import Path

import pytest

from metalib.base import resources
from metalib.cli import main
from metalib.publishing.notebooks import parse
from metalib.publishing.parameters import declared

LINES = Path(__file__).with_name("names.txt").read_text("utf-8").splitlines()


def lines_of(kind):
    return [line.split()[1:] for line in LINES if line.startswith(f"{kind} ")]


def find(name):
    """As `from a.b import c` would. A field of a class has no value, and is found as None."""
    parts = name.split(".")
    thing = import_module(parts[0])
    for at, part in enumerate(parts[1:], 2):
        if inspect.ismodule(thing):
            try:
                thing = import_module(".".join(parts[:at]))
            except ModuleNotFoundError:
                thing = getattr(thing, part)
        elif any(part in getattr(base, "__annotations__", {}) for base in thing.__mro__):
            thing = getattr(thing, part, None)
        else:
            thing = getattr(thing, part)
    return thing


def check_calls(function, arguments):
    """The shortest and the longest released call must fit, and mean what they meant."""
    then = inspect.signature(eval(f"lambda {arguments}: None")).parameters.values()
    now = inspect.signature(function)
    named = [p for p in then if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for given in (named, [p for p in named if p.default is p.empty]):
        positional = [p.name for p in given if p.kind is not p.KEYWORD_ONLY]
        keywords = {p.name: p.name for p in given if p.kind is p.KEYWORD_ONLY}
        for name, value in now.bind(*positional, **keywords).arguments.items():
            if isinstance(value, str) and value != name:
                raise TypeError(f"{name} has taken the place of {value}")
    if any(p.kind is p.VAR_POSITIONAL for p in then):
        now.bind_partial(*range(100))


def broken(lines):
    for line in lines:
        name, called, arguments = line.removesuffix(")").partition("(")
        try:
            thing = find(name)
            if called:
                check_calls(thing, arguments)
        except (ImportError, AttributeError, TypeError) as error:
            yield f"{line}: {error}"


def test_released_names_take_the_released_arguments():
    problems = list(broken(line for line in LINES if line.startswith("metalib")))
    assert not problems, "\n".join(problems)


@pytest.mark.parametrize(
    "line",
    [
        "metalib.tables.gone",
        "metalib.gone.read",
        "metalib.load(label)",
        "metalib.load(name=...)",
        "metalib.load(name, *, gone=...)",
        "metalib.load(name, *more)",
    ],
)
def test_a_broken_promise_is_caught(line):
    assert len(list(broken([line, "metalib.load(name)"]))) == 1


def test_commands_keep_their_flags(capsys):
    for command, *flags in lines_of("command"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split()), command


def test_notebooks_keep_their_parameters():
    for name, *parameters in lines_of("notebook"):
        source = (resources.NOTEBOOKS / f"{name}.py").read_text("utf-8")
        assert set(parameters) <= set(declared(name, parse(source))), name


def test_a_module_that_moved_whole_is_one_object_under_both_names():
    assert import_module("metalib.resources") is resources
