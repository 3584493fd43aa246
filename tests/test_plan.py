"""A plan as a value and as a file."""

import inspect
import pickle
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import metalib
from metalib.base.options import OPTIONS
from metalib.tables.plan import Plan, Sensitivity

TRIALS = """
format = 1
file = "trials.xlsx"
kind = "outcomes"
sheet = "Extraction"
header_row = 3
where = "year>=2010"

[columns]
study = "First author"
treated_events = "Deaths, drug"

[analysis]
effect = "or"
level = 0.9

[[sensitivity]]
name = "Low risk of bias"
where = "bias=low"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_plan_finds_its_table_from_its_own_folder(tmp_path, encoding):
    (tmp_path / "plan.toml").write_text(TRIALS, encoding)
    plan = Plan.load(tmp_path / "plan.toml")
    assert (plan.file, plan.header_row) == (tmp_path / "trials.xlsx", 3)
    assert plan.analysis == {"effect": "OR", "level": 0.9}
    assert 'file = "../trials.xlsx"' in plan.to_toml(tmp_path / "report")


def test_a_plan_is_frozen_and_can_be_sent_to_another_process():
    plan = Plan.from_toml(TRIALS)
    with pytest.raises(TypeError):
        plan.analysis["level"] = 0.5
    assert len({plan, pickle.loads(pickle.dumps(plan))}) == 1


def test_an_option_replaces_the_plans_and_a_sensitivity_adds_its_rows():
    plan = Plan.from_toml(TRIALS)
    changed = plan.with_options(where="year<2000", level="none", columns="study=Trial")
    assert (changed.where, changed.analysis) == ("year<2000", {"effect": "OR"})
    assert changed.columns == {"study": "Trial", "treated_events": "Deaths, drug"}
    assert plan.varied(plan.sensitivities[0]).where == "year>=2010,bias=low"


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.text(), st.text(), st.text())
def test_any_names_survive_the_file(role, name, remark):
    plan = Plan(
        Path("a.csv"),
        columns={role: name},
        analysis={"title": name, "joint": False},
        sensitivities=[Sensitivity(f"Without {name}", {"covariate": None})],
        questions=(remark,),
        unused=(remark,),
    )
    assert Plan.from_toml(plan.to_toml()) == plan


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"or"', '"odds"', "effect cannot be 'odds'. Choose from: OR, RR"),
        ('"outcomes"', '"trials"', "kind cannot be 'trials'. Choose from: accuracy"),
        ("level", "levle", r"\[analysis\]: Unknown parameter 'levle'. Did you mean level"),
        ("0.9", '"high"', "level must be a number"),
        ("sheet", "tab", "no key 'tab'. Choose from: format, file"),
        ("sheet", "model", r"model belongs under \[analysis\]"),
        ("format = 1", "format = 2", "needs a newer metalib"),
        ("header_row = 3", "header_row = 0", "counted from 1"),
        ('"First author"', "true", "study cannot be True"),
        ('"Extraction"', "“Extraction”", "not valid TOML.*line 5"),
        ('name = "Low risk of bias"', "", "number 1 needs a name"),
        ('where = "bias=low"', 'title = "A"', "'Low risk of bias': title applies to the whole"),
        ("[[sensitivity]]", "[sensitivity]", r"with the line \[\[sensitivity\]\]"),
        ('file = "trials.xlsx"', "", "file must name the table"),
    ],
)
def test_a_mistake_is_named_with_its_key_and_the_choices(old, new, message):
    with pytest.raises(metalib.InputError, match=message):
        Plan.from_toml(TRIALS.replace(old, new))


@pytest.mark.parametrize("kind", metalib.KINDS)
def test_every_keyword_of_a_fit_is_a_declared_option(kind):
    _, *keywords = inspect.signature(getattr(metalib, f"fit_{kind}")).parameters
    assert [name for name in keywords if name not in OPTIONS] == []
