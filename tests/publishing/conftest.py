import os
import shutil
import textwrap
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from metalib.publishing.build import build

OLD_PAGE = '<!DOCTYPE html><meta name="generator" content="metalib">old'
OPENING = """\
# %% [markdown]
# # A synthetic report
#
# Made up for a test.

# %% tags=["parameters"]
data: str | None = None
level: float = 0.95
seed: int = 1
quick: bool = False

# %%
from metalib.publishing import page

# %% [markdown]
# ## The fit

# %%
"""


class Project:
    """A folder of notebooks, and one for their reports."""

    def __init__(self, root):
        self.notebooks = root / "notebooks"
        self.notebooks.mkdir()
        self.out = root / "my {réports}"

    def write(self, code="", name="rates", opening=OPENING):
        source = opening + textwrap.dedent(code).strip() + "\n"
        (self.notebooks / f"{name}.py").write_text(source, encoding="utf-8")

    def build(self, *names, **options):
        return build(names, out=self.out, notebooks=self.notebooks, **options)

    def read(self, name):
        return (self.out / name).read_text(encoding="utf-8")

    def files(self):
        return {path.name: path.read_bytes() for path in self.out.glob("*")}


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture
def built_before(project):
    project.out.mkdir()
    (project.out / "rates.html").write_text(OLD_PAGE)
    (project.out / "index.html").write_text(OLD_PAGE)
    (project.out / "rates.json").write_text('{"format": 1, "versions": {"metalib": "0"}}')
    return project.files()


@pytest.fixture(scope="session")
def build_specimen(tmp_path_factory):
    """Build the notebook that uses everything, each time in a new folder."""

    def run(**options):
        project = Project(tmp_path_factory.mktemp("specimen"))
        # Kept as text so that pytest does not import it in search of doctests.
        shutil.copy(Path(__file__).with_name("specimen.txt"), project.notebooks / "specimen.py")
        data = project.notebooks / "synthetic studies.csv"
        data.write_bytes(b"abc")
        project.build(parameters={"data": data, "level": "0.9"}, quick=True, **options)
        return project

    return run


@pytest.fixture(scope="session")
def specimen(build_specimen):
    return build_specimen(jobs=1)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
