"""The three descriptions of the environment agree."""

import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_conda_installs_the_stack_within_the_same_bounds():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, *by_conda, pip, by_pip = environment["dependencies"]
    extras = PROJECT["optional-dependencies"]
    assert (python, pip) == (f"python={PROJECT['requires-python'].removeprefix('>=')}", "pip")
    assert by_pip == {"pip": [f"--editable .[{','.join(extras)}]"]}
    named_alike = {line.replace("_", "-").replace("-base", "") for line in by_conda}
    left_to_pip = named_alike ^ {*PROJECT["dependencies"], *extras["cluster"]}
    assert {Requirement(line).name for line in left_to_pip} == {"math-core"}


def test_every_dependency_has_a_lower_bound_for_ci_to_try():
    extras = PROJECT["optional-dependencies"]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras["bayes"] + extras["cluster"]):
        assert [bound.operator for bound in wanted.specifier] == [">="], wanted


def test_every_dependency_is_pinned_within_its_range():
    pins = [Requirement(line) for line in (ROOT / "constraints.txt").read_text().splitlines()]
    extras = [line for lines in PROJECT["optional-dependencies"].values() for line in lines]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras):
        versions = [
            str(pin.specifier).removeprefix("==")
            for pin in pins
            if canonicalize_name(pin.name) == canonicalize_name(wanted.name)
        ]
        assert versions, wanted
        assert all(version in wanted.specifier for version in versions), wanted
