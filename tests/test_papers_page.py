"""docs/papers.md names only functions, options and sections that exist."""

import ast
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = re.split(r"(?m)^## ", (ROOT / "docs/papers.md").read_text(encoding="utf-8"))[1:]
ROWS = {
    section.splitlines()[0]: [
        re.split(r"(?<!\\)\|", line)[1:-1] for line in section.splitlines() if line.startswith("|")
    ][2:]
    for section in SECTIONS
}


def choices_of(annotation):
    """The words that a Literal allows, wherever it stands in a union."""
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for part in typing.get_args(annotation) for choice in choices_of(part)]


def faults_of_code(code):
    node = ast.parse(code, mode="eval").body
    is_call = isinstance(node, ast.Call)
    name = ast.unparse(node.func if is_call else node)
    try:
        target = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        yield f"no {name}"
        return
    for keyword in node.keywords if is_call else ():
        parameter = inspect.signature(target).parameters.get(keyword.arg)
        if parameter is None:
            yield f"no option {keyword.arg}"
        elif choices := choices_of(parameter.annotation):
            value = ast.literal_eval(keyword.value)
            if isinstance(value, str) and value not in choices:
                yield f"no {keyword.arg} {value}"


def faults_of_links(cell):
    for file, anchor in re.findall(r"\]\(\.\./(reports/\w+\.html)#([^)]+)\)", cell):
        if f'id="{anchor}"' not in (ROOT / file).read_text(encoding="utf-8"):
            yield f"no #{anchor}"


@pytest.mark.parametrize("paper", ROWS)
def test_the_functions_and_options_exist(paper):
    assert len(ROWS[paper]) >= 5
    for method, implementation, _ in ROWS[paper]:
        codes = re.findall(r"`(metalib\.[^`]+)`", implementation)
        assert codes or "Not implemented" in implementation, method
        assert [fault for code in codes for fault in faults_of_code(code)] == [], method


@pytest.mark.parametrize("paper", ROWS)
def test_the_sections_exist(paper):
    places = " ".join(place for _, _, place in ROWS[paper])
    assert "../reports/" in places
    assert list(faults_of_links(places)) == []


def test_wrong_names_are_caught():
    assert len(ROWS) == 5
    assert list(faults_of_code("metalib.fit_nothing()")) == ["no metalib.fit_nothing"]
    wrong = 'metalib.fit_outcomes(method="OLS", ridge=1)'
    assert list(faults_of_code(wrong)) == ["no method OLS", "no option ridge"]
    assert list(faults_of_links("[A](../reports/pet_proportions.html#none)")) == ["no #none"]
