"""What a second build skips, takes from the cache, and runs again."""

import shutil
from pathlib import Path

import pytest
from nbformat.v4 import new_code_cell, new_notebook

from metalib import FitError
from metalib.base import cache, resources
from metalib.publishing import build as command
from metalib.publishing.reuse import _LastRun

SIMULATION = """
    from metalib.simulation import ProportionsScenario, simulate
    results = simulate([ProportionsScenario(5, 0.0, 0.3)], replications=10, seed=seed, jobs=1)
    page.say(f"The bias is {results.value[0]}.")
"""


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def runs(project, tmp_path, monkeypatch):
    """Build with a copy of the library's files and no kernel, and say which notebooks ran."""
    for module, name in ((cache, "PACKAGE"), (resources, "DATA")):
        monkeypatch.setattr(module, name, shutil.copytree(getattr(module, name), tmp_path / name))
    (tmp_path / "site").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site")
    Path("studies.csv").write_text("events,total\n1,2")
    project.write()
    ran = []

    def render(sources, *_):
        page = '<!DOCTYPE html><meta name="generator" content="metalib">'
        for name in sources:
            ran.append(name)
            yield name, (page, '{"format": 1, "versions": {"metalib": "0"}, "ledger": []}')

    def run(parameters={}, **options):  # noqa: B006
        ran.clear()
        project.build(parameters={"data": "studies.csv"} | parameters, **options)
        return ran

    monkeypatch.setattr(command, "_render", render)
    assert run() == ["rates"]
    assert run() == []
    return run


@pytest.mark.parametrize(
    "changed",
    [
        "notebooks/rates.py",
        "studies.csv",
        "DATA/pet.csv",
        "DATA/published/hamza2008.csv",
        "PACKAGE/engines/newton.py",
        "PACKAGE/plots/forest.py",
        "PACKAGE/publishing/templates/report.css",
        "site/newcomer-1.0.dist-info",
        "my {réports}/rates.html",
        "my {réports}/rates.json",
    ],
)
def test_a_change_to_any_file_rebuilds(runs, changed):
    with open(changed, "a") as file:
        file.write("\n")
    assert runs() == ["rates"]
    assert runs() == []


@pytest.mark.parametrize("options", [{"parameters": {"seed": 2}}, {"quick": True}, {"force": True}])
def test_other_settings_rebuild(runs, options):
    assert runs(**options) == ["rates"]


def test_only_the_notebook_that_changed_is_run(runs, project):
    project.write(name="others", opening="# %% tags=['parameters']\ndigits: int = 1\n")
    assert runs(jobs=1) == ["others"]
    assert runs({"digits": 2}) == ["others"]


def test_a_lost_index_is_restored_without_running_anything(runs, project):
    before = project.files()
    (project.out / "index.html").unlink()
    assert runs() == []
    assert project.files() == before


def test_after_an_edit_to_prose_the_simulation_comes_from_the_cache(project, monkeypatch, capfd):
    def build(**options):
        project.build(**options)
        return "simulating" in capfd.readouterr().err

    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    project.write(SIMULATION)
    assert build()
    assert list(Path("cache/metalib").glob("*/*"))
    project.write(SIMULATION.replace("The bias", "Our bias"))
    assert not build()
    from_cache = project.files()
    assert b"Our bias" in from_cache["rates.html"]
    assert build(force=True)
    assert project.files() == from_cache


def test_after_an_edit_to_markdown_alone_nothing_runs(project):
    def runs(opening="# %% [markdown]\n# # A synthetic report\n\n# %%\n", **options):
        project.write("print(open(f'runs-{1}', 'a').write('x'), 'letter')", opening=opening)
        project.build(**options)
        return len(Path("runs-1").read_text())

    assert runs() == 1
    revised = "# %% [markdown]\n# # Revised\n\n# %% [markdown]\n# A new cell.\n\n# %%\n"
    assert runs(opening=revised) == 1
    reused = project.files()
    assert b"A new cell." in reused["rates.html"]
    assert runs(opening=revised, force=True) == 2
    assert project.files() == reused
    # By its path, a notebook may depend on anything in its folder.
    for _ in range(2):
        project.build(project.notebooks / "rates.py")
    assert (project.notebooks / "runs-1").read_text() == "xx"


@pytest.mark.parametrize("change", ["code", "parameter", "data", "read", "library", "order"])
def test_outputs_are_not_reused_after_any_other_change(change):
    def last_run(changed=False):
        choice = change if changed else ""
        Path("studies.csv").write_text(str(choice == "data"))
        Path("read.csv").write_text(str(choice == "read"))
        cells = [new_code_cell(f"x = {choice == 'code'}"), new_code_cell("open('read.csv')")]
        notebook = new_notebook(cells=cells[::-1] if choice == "order" else cells)
        values = {"data": "studies.csv", "seed": choice == "parameter"}
        return _LastRun.of("rates", notebook, values, str(choice == "library")), notebook

    first, notebook = last_run()
    first.keep(notebook)
    assert last_run()[0].restore(notebook)
    second, notebook = last_run(changed=True)
    assert not second.restore(notebook)


def test_an_unexplained_difference_fails_a_skipped_report_too(project, capfd):
    project.write("""
        entry = dict(table="Table 3", row="Mean", column="ML", published="1.50", computed=1.7)
        page.record({}, [dict(entry, verdict="differs", note="")], {}, {})
    """)
    for _ in range(2):
        with pytest.raises(FitError, match="Table 3, Mean, ML"):
            project.build()
    assert capfd.readouterr().err.endswith("rates: unchanged\n")
