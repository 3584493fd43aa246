import base64
import io
import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pytest
from matplotlib.figure import Figure

from metalib import FitError, InputError
from metalib.publishing.article import Article
from metalib.publishing.figures import embed
from metalib.publishing.files import write_whole
from metalib.publishing.workbook import workbook

LEAVE_A_TRACE = "open('ran', 'w').close()"


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["rates", "rats"], {}, "no report 'rats'. Choose from: rates"),
        ([], {"parameters": {"sead": "1"}}, "'sead'.*data, level, seed, quick"),
        ([], {"parameters": {"seed": "one"}}, "seed must be a whole number"),
        ([], {"jobs": 0}, "at least 1"),
    ],
)
def test_bad_usage_is_refused_before_anything_runs(project, names, options, message):
    project.write(LEAVE_A_TRACE)
    with pytest.raises(InputError, match=message):
        project.build(*names, **options)
    assert not Path("ran").exists()
    assert not project.out.exists()


@pytest.mark.parametrize("name", ["rates.html", "rates.json", "index.html"])
def test_a_users_file_is_never_overwritten(project, name):
    project.write(LEAVE_A_TRACE)
    project.out.mkdir()
    (project.out / name).write_bytes(b'{"format": 1}')
    with pytest.raises(InputError, match=f"{name} was not written by metalib"):
        project.build(force=True)
    assert project.files() == {name: b'{"format": 1}'}
    assert not Path("ran").exists()


def test_the_output_folder_cannot_be_a_file(project):
    project.write()
    project.out.write_text("mine")
    with pytest.raises(InputError, match="not a folder"):
        project.build()


def test_a_full_disk_replaces_no_file(project, built_before, monkeypatch):
    write_bytes = Path.write_bytes

    def fill_up(path, content):
        write_bytes(path, content)
        if content == b"second":
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(InputError, match="No space left"):
        write_whole({project.out / "rates.html": "first", project.out / "index.html": "second"})
    assert project.files() == built_before


def test_a_file_that_is_held_open_is_named_and_no_other_is_renewed(
    project, built_before, monkeypatch
):
    replace, held = Path.replace, project.out / "index.html"

    def as_on_windows(path, target):
        if target == held:
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    contents = {"rates.html": "new", "rates.json": None, "more.html": "new", "index.html": "new"}
    contents = {project.out / name: content for name, content in contents.items()}
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        with pytest.raises(InputError, match=r"index\.html could not be written.*close it"):
            write_whole(contents)
    assert project.files() == built_before
    write_whole(contents)
    assert project.files() == dict.fromkeys(["rates.html", "more.html", "index.html"], b"new")


def test_characters_that_xml_forbids_reach_neither_a_figure_nor_a_workbook():
    label, figure = "A\ufffe\uffff\x01B", Figure(figsize=(1, 1))
    figure.text(0, 0, label)
    ElementTree.fromstring(base64.b64decode(embed(figure)["source"].partition(",")[2]))
    record = {"fits": {"fit": {"estimates": {}, "notes": [label]}}}
    book = io.BytesIO(workbook(Article("Rates", "", "", [], [], {}, record)))
    assert openpyxl.load_workbook(book)["Notes"]["B2"].value == "A   B"


@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        ("1 / 0", FitError, '^rates .* "The fit": ZeroDivisionError: division by zero$'),
        ("import metalib; raise metalib.InputError('Row 3.')", InputError, r"^Row 3\.$"),
        ("import sys; sys.exit(0)", FitError, r'"The fit": .*sys\.exit\(0\)'),
        ("import os; os._exit(0)", FitError, '"The fit": Python stopped'),
        (r"page.say(r'$\nonsense$')", FitError, '"The fit": invalid LaTeX'),
        ("# %% [markdown]\n# $x^$", FitError, '"The fit": invalid LaTeX'),
        ("page.say('@fig:absent')", FitError, "^rates .*@fig:absent refers to nothing"),
    ],
)
def test_a_failure_is_explained_and_keeps_the_old_report(
    project, built_before, capfd, code, error, message
):
    project.write(code)
    with pytest.raises(error, match=message):
        project.build()
    assert project.files() == built_before
    assert all(line.startswith("rates: ") for line in capfd.readouterr().err.splitlines())


def test_an_unexplained_difference_fails_after_the_report_is_written(project):
    project.write("""
        entry = dict(table="Table 3", column="ML", published="1.50", computed=1.7)
        notes = {"Mean": "", "SE": "A misprint."}
        ledger = [dict(entry, row=row, verdict="differs", note=notes[row]) for row in notes]
        page.record({}, ledger, {}, {})
    """)
    with pytest.raises(FitError, match=r"Table 3, Mean, ML: printed 1\.50, computed 1\.700$"):
        project.build()
    assert "No reason has been recorded." in project.read("rates.html")


def test_the_kernel_is_this_python_in_this_folder(project, tmp_path, monkeypatch, capfd):
    stale = tmp_path / "jupyter" / "kernels" / "python3"
    stale.mkdir(parents=True)
    spec = {"argv": [str(tmp_path / "removed-python")], "display_name": "Old", "language": "python"}
    (stale / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    Path("données.csv").write_text("here")
    Path("random.py").write_text("raise ImportError('a file of the user')")
    project.write("""
        import os, sys
        from metalib.base.progress import track
        from metalib.simulation.workers import run_in_order
        assert list(run_in_order(pow, [(2, 3)], jobs=2)) == [8]
        seen = dict(os.environ, python=sys.executable, text=open(data).read(), seed=seed)
        keys = ["python", "text", "seed", "METALIB_JOBS", "OPENBLAS_NUM_THREADS"]
        page.record({"seen": {key: seen[key] for key in track(keys, 5, "Looking")}}, [], {}, {})
    """)
    pages = project.build(parameters={"data": "données.csv", "seed": "7"}, jobs=3)
    assert pages == [project.out / "rates.html"]
    assert json.loads(project.read("rates.json"))["fits"]["seen"] == {
        "python": sys.executable,
        "text": "here",
        "seed": 7,
        "METALIB_JOBS": "3",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # On a busy machine, lines that give the time may come between the steps.
    steps = [line for line in capfd.readouterr().err.splitlines() if not line.endswith("so far")]
    assert "rates: The fit\nrates:   Looking (5)" in "\n".join(steps)
    assert "No comparison was made" in project.read("rates.html")
    assert "Quick build" not in project.read("rates.html") + project.read("index.html")


def test_the_index_lists_earlier_reports_in_reading_order(project):
    project.write(name="fnac_cage_mrem")
    project.write(name="pet_proportions")
    project.build("fnac_cage_mrem")
    (project.out / "mine.html").write_text("<p>Not a report")
    project.build("pet_proportions")
    index = project.read("index.html")
    assert index.count("<article") == 2
    assert index.index('"pet_proportions.html"') < index.index('"fnac_cage_mrem.html"')


def test_the_manuals_notebook_builds(project):
    manual = (Path(__file__).parents[2] / "docs" / "reports.md").read_text(encoding="utf-8")
    project.write(opening=re.search(r"(?s)```python\n(.*?)```", manual)[1])
    project.build()
    assert "Study B has the highest rate, 74%" in project.read("rates.html")
