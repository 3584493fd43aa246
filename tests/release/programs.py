"""What was written against the release, or by it, works with today's code.

These take minutes and need git history, so only `make test-release` collects them.
"""

import doctest
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

from metalib.cli import main
from metalib.publishing.build import build
from metalib.publishing.execute import Run
from tests.release.history import check_out

KINDS = ["paired", "thresholds", "accuracy", "outcomes", "proportions"]
NOTEBOOKS = [
    "trisomy_paired_tests",
    "fnac_cage_mrem",
    "telomerase_cd4_brma",
    "pet_proportions",
    "hypertension_borrowing",
]
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("api", "models", "r-and-stata", "simulations", "tables")),
    "docs/workshop.md",
]
# The released command, which builds only the quickest of the teacher's reports.
WORKSHOP = """
from functools import partial
from metalib.publishing import workshop
workshop.build = partial(workshop.build, ["hypertension_borrowing"])
workshop.settings_for = lambda *_: {"quick": True}
workshop.workshop("course")
"""


class Release:
    def __init__(self, folder):
        self.folder, self._environment = folder, check_out(folder)
        assert str(folder) in self.python("-c", "import metalib; print(metalib.__file__)")

    def python(self, *arguments):
        command = [sys.executable, "-P", *arguments]
        done = subprocess.run(command, env=self._environment, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
        return done.stdout

    def template(self, kind):
        return str(self.folder / "data" / "templates" / f"{kind}.csv")


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return Release(tmp_path_factory.mktemp("release"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_fit(then, now):
    assert set(then) <= set(now)
    for key in ("kind", "studies", "converged"):
        assert now[key] == then[key]
    for term, values in then["estimates"].items():
        for field, value in values.items():
            # Optimisers stop within about this of the maximum.
            expected = None if value is None else pytest.approx(value, rel=1e-3, abs=1e-4)
            assert now["estimates"][term][field] == expected, (term, field)


def test_a_workshop_folder_is_renewed_around_a_participants_work(release, capsys):
    release.python("-c", WORKSHOP)
    edited = Path("course/participants/1_pet_proportions.ipynb")
    edited.write_bytes(work := edited.read_bytes() + b"\n")
    earlier = {*Path("course").rglob("*.ipynb"), *Path("course").rglob("*.html")} - {edited}
    for path in earlier:
        os.utime(path, (0, 0))
    assert main(["workshop", "course"]) == 0
    assert re.findall(r"kept (.*?), which", capsys.readouterr().err) == [str(edited)]
    assert edited.read_bytes() == work
    assert [path for path in earlier if path.stat().st_mtime == 0] == []


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_builds(release, name):
    light = {} if name.startswith("trisomy") else {"replications": 20}
    (page,) = build([name], parameters=light, quick=True, notebooks=release.folder / "notebooks")
    assert 'class="stderr"' not in page.read_text("utf-8")
    assert json.loads(page.with_suffix(".json").read_bytes())["ledger"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_reviews_notebook_runs_and_its_folder_is_renewed(release, kind):
    options = ["-p", "covariate", "setting"] if kind in ("proportions", "accuracy") else []
    command = ["analyze", release.template(kind), *options]
    release.python("-m", "metalib", *command)
    notebook, record = Path(f"{kind}.ipynb"), Path(f"{kind}.json")
    then = json.loads(record.read_bytes())
    Run(kind, nbformat.read(notebook, 4)).finish()

    os.utime(notebook, (0, 0))
    assert main(command) == 0
    assert notebook.stat().st_mtime > 0
    now = json.loads(record.read_bytes())
    assert set(then) <= set(now)
    assert set(then["parameters"]) <= set(now["parameters"])
    for label, fit in then["fits"].items():
        assert_same_fit(fit, now["fits"][label])


@pytest.mark.parametrize("kind", KINDS)
def test_a_templates_estimates_are_unchanged(release, kind, capsys):
    command = ["fit", release.template(kind), "--json"]
    then = json.loads(release.python("-m", "metalib", *command))
    assert main(command) == 0
    assert_same_fit(then, json.loads(capsys.readouterr().out))


class SameNumbers(doctest.OutputChecker):
    """Sentences may be reworded and rows added. The numbers shown must still come, in order."""

    def check_output(self, want, got, optionflags):
        shown, printed = (re.findall(r"-?\d+(?:\.\d+)?|True|False", text) for text in (want, got))
        remaining = iter(printed)
        return all(number in remaining for number in shown)


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_examples_run_and_print_the_same_numbers(release, page):
    text = (release.folder / page).read_text("utf-8")
    blocks = re.findall(r"(?ms)^```(python|pycon)\n(.*?)^```", text)
    assert blocks
    names, runner = {"__name__": "__main__"}, doctest.DocTestRunner(SameNumbers(), verbose=False)
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        else:
            block = re.sub(r"(?m)^$(?=\n+(?!>>>)[^\n])", "<BLANKLINE>", block)
            test = doctest.DocTestParser().get_doctest(block, {}, page, page, 0)
            test.globs = names
            runner.run(test, clear_globs=False)
    assert runner.failures == 0
