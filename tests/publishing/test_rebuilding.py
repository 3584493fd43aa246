"""What a second build skips, takes from the cache, and runs again."""

import shutil
from pathlib import Path

import pytest

from metalib import FitError, cache, resources
from metalib.publishing import build as command

SIMULATION = """
    from metalib.simulation import ProportionsScenario, simulate
    found = simulate([ProportionsScenario(5, 0.0, 0.3)], replications=10, seed=seed, jobs=1)
    page.say(f"The bias is {found.value[0]}.")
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


def test_an_unexplained_difference_fails_a_skipped_report_too(project, capfd):
    project.write("""
        entry = dict(table="Table 3", row="Mean", column="ML", published="1.50", computed=1.7)
        page.record({}, [dict(entry, verdict="differs", note="")], {}, {})
    """)
    for _ in range(2):
        with pytest.raises(FitError, match="Table 3, Mean, ML"):
            project.build()
    assert capfd.readouterr().err.endswith("rates: unchanged\n")
