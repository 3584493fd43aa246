import gc
import os
from functools import partial
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from hypothesis import settings

from metalib.base.cores import JOBS_VARIABLE, ONE_THREAD
from metalib.cli import main
from metalib.publishing import article
from metalib.publishing.files import locked

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Parallel workers start after this, and their cores have no room for BLAS's threads.
    if config.getoption("numprocesses", None):
        os.environ.update(ONE_THREAD)


def pytest_collection_finish():
    # Otherwise each figure's garbage sets off a search through all the imported modules.
    gc.freeze()


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """The folder of this run of the tests, in which parallel workers have theirs."""
    folder = tmp_path_factory.getbasetemp()
    return folder.parent if os.environ.get("PYTEST_XDIST_WORKER") else folder


@pytest.fixture(scope="session")
def once(shared_folder):
    """`once(name, make)` is a folder that `make(folder)` fills once for all files and workers."""

    def folder_of(name, make):
        home = shared_folder / "once" / name
        (home / "files").mkdir(parents=True, exist_ok=True)
        with locked(home):
            if not (home / "done").exists():
                make(home / "files")
                (home / "done").touch()
        return home / "files"

    return folder_of


@pytest.fixture(scope="session", autouse=True)
def _leave_the_users_cache_alone(shared_folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(shared_folder / "cache"))
        if os.environ.get("PYTEST_XDIST_WORKER"):
            # The other cores are busy with other tests.
            patch.setenv(JOBS_VARIABLE, "1")
        yield


@pytest.fixture(scope="session")
def quick_report(once):
    """`quick_report(name)` is the folder of the one quick build of a paper's notebook.

    Besides the report, it holds the notebook with its outputs, as executed.ipynb.
    """

    def make(name, folder):
        def arrange_and_keep(executed):
            nbformat.write(executed, folder / "executed.ipynb")
            return arrange(executed)

        arrange = article.arrange
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(article, "arrange", arrange_and_keep)
            assert main(["build", name, "--quick", "--out", str(folder)]) == 0

    return lambda name: once(name, partial(make, name))


@pytest.fixture(scope="session")
def hard():
    """Small made-up tables of the kinds that break other tools."""
    return Path(__file__).parent / "hard"


@pytest.fixture(scope="session")
def outside():
    """Other people's files, which cannot be shipped with the project."""
    folder = os.environ.get("METALIB_OUTSIDE_DATA")
    if not folder:
        pytest.skip("METALIB_OUTSIDE_DATA is not set")
    return Path(folder)


@pytest.fixture
def fibrinogen(outside):
    """Fully and partly adjusted effects, with the column names that metalib reads."""
    names = {"betafa": "full_estimate", "sefa": "full_se", "corrb": "corr_full_partial"}
    names |= {"betapa": "partial_estimate", "sepa": "partial_se"}
    return pd.read_csv(outside / "fibrinogen_two_outcomes.csv")[list(names)].rename(columns=names)
