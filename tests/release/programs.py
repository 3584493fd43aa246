"""What was written against a release, or by it, works with today's code.

These take minutes and need git history, so only `make test-release` collects them.
"""

import doctest
import json
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import nbformat
import pytest

from metalib.cli import main
from metalib.publishing.build import build
from metalib.publishing.execute import Run
from metalib.teaching import workshop
from tests.release.history import RELEASES, check_out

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
    *(f"docs/{name}.md" for name in ("cutoffs", "workshop")),
]
# The released command, which builds only the quickest of the teacher's reports.
WORKSHOP = """
from functools import partial
from importlib import import_module
workshop = import_module(import_module("metalib.publishing.workshop").workshop.__module__)
workshop.build = partial(workshop.build, ["hypertension_borrowing"])
workshop.settings_for = lambda *_: {"quick": True}
workshop.workshop("course")
"""
FIT_EACH = """
import sys
from metalib.cli import main
for table in sys.argv[1:]:
    main(["fit", table, "--json"])
    print("----")
"""


class Release:
    def __init__(self, folder, commit):
        self.commit, self.folder, self._environment = commit, folder, check_out(folder, commit)
        assert str(folder) in self.python("-c", "import metalib; print(metalib.__file__)")

    def python(self, *arguments):
        command = [sys.executable, "-P", *arguments]
        done = subprocess.run(command, env=self._environment, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
        return done.stdout

    def template(self, kind):
        return str(self.folder / "data" / "templates" / f"{kind}.csv")


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    return [Release(tmp_path_factory.mktemp(commit), commit) for commit in RELEASES]


@pytest.fixture(params=RELEASES)
def release(request, releases):
    return releases[RELEASES.index(request.param)]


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


def test_a_workshop_folder_is_renewed_around_a_participants_work(release, capsys, monkeypatch):
    release.python("-c", WORKSHOP)
    monkeypatch.setattr(workshop, "build", partial(workshop.build, ["hypertension_borrowing"]))
    monkeypatch.setattr(workshop, "settings_for", lambda *_: {"quick": True})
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
def test_a_notebook_builds(releases, name):
    """One test takes the releases in turn, so that the later finds its simulations in the cache."""
    light = {} if name.startswith("trisomy") else {"replications": 20}
    for release in releases:
        folder = release.folder / "notebooks"
        (page,) = build([name], parameters=light, quick=True, notebooks=folder)
        assert 'class="stderr"' not in page.read_text("utf-8"), release.commit
        assert json.loads(page.with_suffix(".json").read_bytes())["ledger"], release.commit


@pytest.mark.parametrize("kind", [*KINDS, "groups"])
def test_a_reviews_notebook_runs_and_its_folder_is_renewed(releases, kind):
    options = ["-p", "covariate", "setting"] if kind in ("proportions", "accuracy") else []
    if kind == "groups":
        kind, options, releases = "proportions", ["-p", "by", "setting"], releases[1:]
    now = None
    for release in releases:
        command = ["analyze", release.template(kind), "--out", release.commit, *options]
        release.python("-m", "metalib", *command)
        notebook, record = (Path(release.commit, kind + end) for end in (".ipynb", ".json"))
        then = json.loads(record.read_bytes())
        Run(kind, nbformat.read(notebook, 4)).finish()

        # Today's report is the same for both, so only the quickest is made twice.
        if now is None or kind == "proportions":
            os.utime(notebook, (0, 0))
            assert main(command) == 0
            assert notebook.stat().st_mtime > 0
            now = json.loads(record.read_bytes())
        assert set(then) <= set(now)
        assert set(then["parameters"]) <= set(now["parameters"])
        for label, fit in then["fits"].items():
            # Only the plain labels are fixed. The others have the limits of τ² that a review shows.
            for term, values in fit["estimates"].items():
                if label.endswith(" intervals") and term.startswith("tau2["):
                    del values["lower"], values["upper"]
            assert_same_fit(fit, now["fits"][label])


def test_the_templates_estimates_are_unchanged(release, capsys):
    tables = [release.template(kind) for kind in KINDS]
    printed = release.python("-c", FIT_EACH, *tables).split("----")[:-1]
    for table, then in zip(tables, printed, strict=True):
        assert main(["fit", table, "--json"]) == 0
        assert_same_fit(json.loads(then), json.loads(capsys.readouterr().out))


class SameNumbers(doctest.OutputChecker):
    """Sentences may be reworded and rows added. The numbers shown must still come, in order."""

    def check_output(self, want, got, optionflags):
        shown, printed = (re.findall(r"-?\d+(?:\.\d+)?|True|False", text) for text in (want, got))
        remaining = iter(printed)
        return all(number in remaining for number in shown)


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_examples_run_and_print_the_same_numbers(releases, page, monkeypatch):
    files = [release.folder / page for release in releases]
    texts = [file.read_text("utf-8") for file in files if file.exists()]
    # Examples that did not change between the releases are run once.
    examples = {tuple(re.findall(r"(?ms)^```(python|pycon)\n(.*?)^```", text)) for text in texts}
    assert any(examples)
    for at, blocks in enumerate(sorted(examples)):
        Path(f"run-{at}").mkdir()
        with monkeypatch.context() as patch:
            patch.chdir(f"run-{at}")
            run_examples(page, blocks)


def run_examples(page, blocks):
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
