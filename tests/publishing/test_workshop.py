"""`metalib workshop`, on a small made-up notebook. tests/test_notebooks.py runs the real ones."""

import re
import shutil
from functools import partial

import nbformat
import pytest

import metalib
from metalib.base.errors import FitError
from metalib.base.resources import DATA, NOTEBOOKS
from metalib.cli import main
from metalib.publishing.catalogue import NOTEBOOK_OF
from metalib.publishing.notebooks import read_notebooks
from metalib.teaching import workshop as command
from metalib.teaching.timetable import timetable_html
from metalib.teaching.workshop import workshop

LESSON = """\
# %% [markdown]
# # A synthetic lesson
#
# Made up for a test. See @tab:rates.

# %% tags=["parameters"]
replications: int = 1000
bayes: bool | None = None  # whether to sample
quick: bool = False

# %%
import pandas as pd

from metalib.publishing import page

page.table(pd.DataFrame({"Rate": ["0.5"]}), "rates", f"Drew {replications}, sampled {bayes}.")

# %% tags=["review"]
raise ValueError("only for reviews")

# %% [markdown] tags=["exercise"]
# #### Exercise: Halve $x$ & more

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
answer = "the secret code"

# %% [markdown] tags=["solution"]
# The secret reason.

# %% [markdown]
# ## Try it
#
# Drag
# @fig:explorer. Then set `answer`.

# %% tags=["explorer"]
from matplotlib.figure import Figure

page.figure(Figure(), "explorer", "A still.", alt="Blank.")

# %% tags=["summary"]
page.say("Nothing follows.")
"""
PARTICIPANT, TEACHER = (f"{who}/1_pet_proportions.ipynb" for who in ("participants", "teacher"))


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    root = tmp_path_factory.mktemp("workshop")
    (root / "pet_proportions.py").write_text(LESSON, encoding="utf-8")
    workshop(root / "my {cöurse}", notebooks=root)
    return root / "my {cöurse}"


@pytest.fixture
def course(first_run, project, monkeypatch):
    """A copy of the first run, to run again on a revised lesson without starting a kernel."""
    shutil.copytree(first_run, project.out)
    project.write(name="pet_proportions", opening=LESSON.replace("Made up", "Revised"))
    monkeypatch.setattr(command, "build", lambda *_, **__: None)
    monkeypatch.setattr(command, "workshop", partial(workshop, notebooks=project.notebooks))
    return project.out


def test_only_the_teacher_gets_the_solutions(first_run):
    written = files(first_run)
    assert {name for name, content in written.items() if b"The secret" in content} == {
        TEACHER,
        "teacher/reports/pet_proportions.html",
    }
    assert b"the secret code" in written[TEACHER]
    assert b"secret" not in written[PARTICIPANT]
    assert b"answer = None" in written[PARTICIPANT]


@pytest.mark.parametrize("name", [PARTICIPANT, TEACHER])
def test_a_notebook_is_light_unexecuted_and_portable(first_run, name):
    text = (first_run / name).read_text("utf-8")
    notebook = nbformat.reads(text, 4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    values = {}
    exec(code[0].source, values)
    assert (values["quick"], values["bayes"]) == (True, False)
    assert f"draw {values['replications']} data sets" in text
    assert "the full report has 1000" in text
    assert "**optional**" in text
    assert "See Table “rates”." in text
    assert notebook.cells[-2].source == "## Summary"
    assert "only for reviews" not in text
    assert first_run.parent.name not in text
    page = (first_run / "teacher/reports/pet_proportions.html").read_text("utf-8")
    assert f"Drew {values['replications']}, sampled False." in page
    assert "fewer replications" in page


@pytest.mark.parametrize("reader", ["participants", "teacher"])
def test_each_folder_has_the_data_and_the_timetable(first_run, reader):
    assert metalib.read(first_run / reader / "data/pet.csv").equals(metalib.load("pet"))
    assert (first_run / reader / "data/README.md").read_bytes() == (DATA / "README.md").read_bytes()
    page = (first_run / reader / "timetable.html").read_text("utf-8")
    assert "(1_pet_proportions.ipynb)" in (first_run / reader / "start_here.md").read_text("utf-8")
    assert "# Glossary" in (first_run / reader / "glossary.md").read_text("utf-8")
    assert 'id="glossary"' in page
    assert re.search(r"<li>Halve .*<math.* &amp; more</li>", page)
    for part in (
        "1. A synthetic lesson",
        "<li>Drag the explorer.</li>",
        "1_pet_proportions.ipynb",
    ):
        assert part in page


def test_a_rerun_refreshes_only_untouched_files_and_names_the_rest(course, capsys):
    edited = [PARTICIPANT, "participants/data/pet.csv", "teacher/timetable.html"]
    for name in edited:
        (course / name).write_bytes((course / name).read_bytes() + b"\n")
    (course / "participants/notes.txt").write_text("mine")
    (course / "teacher/data/pet.csv").unlink()
    before = files(course)
    for _ in range(2):
        assert main(["workshop", str(course)]) == 0
        after = files(course)
        assert all(after[name] == before[name] for name in [*edited, "participants/notes.txt"])
        assert b"Revised" in after[TEACHER]
        assert "teacher/data/pet.csv" in after
        notes = re.findall(r"kept (.*?), which", capsys.readouterr().err)
        assert sorted(notes) == sorted(str(course / name) for name in edited)


def test_work_saved_while_the_reports_run_is_kept(course, monkeypatch):
    monkeypatch.setattr(command, "build", lambda *_, **__: (course / PARTICIPANT).write_text("{}"))
    assert command.workshop(course).kept == [course / PARTICIPANT]
    assert (course / PARTICIPANT).read_text() == "{}"


def test_without_its_record_it_replaces_nothing_that_differs(course):
    (course / ".metalib-workshop.json").unlink()
    before = files(course)
    assert command.workshop(course).kept == [course / PARTICIPANT, course / TEACHER]
    assert before.items() < files(course).items()


def test_a_failing_notebook_leaves_nothing(project):
    project.write("raise ValueError('broken')")
    with pytest.raises(FitError, match="broken"):
        workshop(project.out, notebooks=project.notebooks)
    assert not project.out.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["workshop"], "required: DIR"),
        (["workshop", "file"], "not a folder that can be written to. Choose another."),
        (["workshop", "file/below"], "not a folder"),
        (["lab", "file"], "file is not a folder"),
        (["lab", "nowhere"], "nowhere is not a folder"),
    ],
)
def test_bad_usage_gets_one_message(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("mine")
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert files(tmp_path) == {"file": b"mine"}


def test_the_timetable_covers_every_real_notebook_without_gaps():
    sources = read_notebooks([], NOTEBOOKS)
    page = timetable_html(sources, {name: name for name in sources})
    assert re.findall(r"· <code>(\w+)</code>", page) == list(NOTEBOOK_OF.values())
    for heading in ("Afterwards you can", "It builds on", "Exercises", "Usual misunderstandings"):
        assert page.count(f"<h3>{heading}</h3>") == len(sources)
    starts, ends = zip(*re.findall(r'"row">(\d\d:\d\d)–(\d\d:\d\d)', page), strict=True)
    assert starts[1:] == ends[:-1]
