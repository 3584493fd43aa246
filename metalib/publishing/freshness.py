"""Whether a report on disk is what its notebook would write now."""

import hashlib
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from metalib.base import cache, resources
from metalib.publishing.files import as_bytes


def surroundings() -> str:
    """Identifies the whole library, its bundled data, Python and every installed package."""
    files = {
        path
        for folder in (cache.PACKAGE, resources.DATA)
        for path in folder.rglob("*")
        if path.is_file() and path.suffix != ".pyc" and resources.NOTEBOOKS not in path.parents
    }
    # The folders' names hold the versions, and listing them is far quicker than reading them.
    packages = {info.name for entry in sys.path for info in Path(entry).glob("*.dist-info")}
    return cache.digest(cache.files_digest(sorted(files)), sys.version, sorted(packages))


def stamp_for(source: str, values: Mapping[str, object], around: str) -> Path:
    """The cache entry that holds the checksums of the report that these inputs give."""
    named = []
    for value in values.values():
        with suppress(OSError, ValueError):
            if isinstance(value, str) and os.path.isfile(path := os.path.expanduser(value)):
                named.append(cache.files_digest([Path(path)]))
    return cache.results_folder() / cache.digest(source, sorted(values.items()), named, around)


def is_fresh(stamp: Path, files: Sequence[Path]) -> bool:
    try:
        return bool(cache.load(stamp) == _checksum([path.read_bytes() for path in files]))
    except OSError:
        return False


def mark_fresh(stamp: Path, contents: Sequence[str]) -> None:
    cache.store(stamp, _checksum([as_bytes(content) for content in contents]))


def _checksum(contents: Sequence[bytes]) -> list[bytes]:
    return [hashlib.sha256(content).digest() for content in contents]
