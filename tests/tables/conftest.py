import pytest

from metalib.tables import read


@pytest.fixture(scope="session")
def read_text(tmp_path_factory):
    """Read text or bytes as the file studies.csv."""
    file = tmp_path_factory.mktemp("tables") / "studies.csv"

    def read_content(content, kind=None, **options):
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(file, kind, **options)

    return read_content
