"""The files beside a review's page. The page lists their checksums, so edits can be recognised."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

from metalib.publishing.files import as_bytes, in_use, is_ours

_LIST = re.compile(r'<script type="application/json" id="metalib-files">(.*?)</script>', re.DOTALL)


def checksums(contents: Mapping[Path, str | bytes], folder: Path) -> dict[str, str]:
    """SHA-256 by path within the folder.

    >>> checksums({Path("out/a.svg"): b""}, Path("out"))["a.svg"][:8]
    'e3b0c442'
    """
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(as_bytes(content)).hexdigest()
        for path, content in sorted(contents.items())
    }


def untouched(page: Path) -> set[Path]:
    """The files that were written with this page and have not been changed since.

    >>> untouched(Path("no such page.html"))
    set()
    """
    found = _LIST.search(page.read_text("utf-8", "replace")) if is_ours(page) else None
    try:
        recorded = dict(json.loads(found[1])) if found else {}
    except (ValueError, TypeError):
        return set()
    return matching(recorded, page.parent)


def matching(recorded: Mapping[str, str], folder: Path) -> set[Path]:
    """The files of a folder that have these checksums.

    >>> matching({"companions.py": "0" * 64}, Path(__file__).parent)
    set()
    """
    readable = (folder / name for name in recorded if os.access(folder / name, os.R_OK))
    try:
        now = checksums({path: path.read_bytes() for path in readable if path.is_file()}, folder)
    except OSError as error:
        raise in_use(error.filename, error) from None
    return {folder / name for name, checksum in now.items() if recorded.get(name) == checksum}
