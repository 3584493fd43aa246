"""The released code, taken from git history, and a way to run it in this environment."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

RELEASES = ("cdc249b", "8ea5886")
ROOT = Path(__file__).resolve().parents[2]


def check_out(folder, release=RELEASES[-1]):
    """Unpack a release into a folder, and return the environment variables that import it."""
    wanted = ["metalib", "notebooks", "data", "docs", "README.md"]
    archive = subprocess.check_output(["git", "archive", release, *wanted], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}
