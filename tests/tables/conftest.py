from pathlib import Path

import pytest

from metalib.tables import read, read_groups


@pytest.fixture(scope="session")
def read_text(tmp_path_factory):
    """Read text or bytes as the file studies.csv."""
    file = tmp_path_factory.mktemp("tables") / "studies.csv"

    def read_content(content, kind=None, **options):
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(file, kind, **options)

    return read_content


@pytest.fixture(scope="session")
def groups_of(tmp_path_factory):
    """Read text as the command line does."""
    file = tmp_path_factory.mktemp("groups") / "studies.csv"

    def read_content(content, **options):
        file.write_text(content, encoding="utf-8")
        return read_groups(file, **options)

    return read_content


@pytest.fixture(scope="session")
def sheets():
    return Path(__file__).parent / "sheets"
