"""The files beside a review's page. The page lists their checksums, so edits can be recognised."""

import hashlib
import json
import os
import re
import tomllib
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from metalib.publishing.files import as_bytes, in_use, is_ours, locked, sweep, write_whole

OUR_COPY = "_metalib"
"""What follows the stem in a file of ours whose usual name is taken by the user's own."""

_LIST = re.compile(r'<script type="application/json" id="metalib-files">(.*?)</script>', re.DOTALL)

Checksums = dict[str, str]


def checksums(contents: Mapping[Path, str | bytes], folder: Path) -> Checksums:
    """SHA-256 by path within the folder.

    >>> checksums({Path("out/a.svg"): b""}, Path("out"))["a.svg"][:8]
    'e3b0c442'
    """
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(as_bytes(content)).hexdigest()
        for path, content in sorted(contents.items())
    }


def essence(path: Path, content: str | bytes) -> str | bytes:
    """What counts as a file's content. Jupyter rewrites all of a notebook but its cells' text."""
    if path.suffix == ".ipynb":
        with suppress(ValueError, KeyError, TypeError):
            cells = [(c["cell_type"], "".join(c["source"])) for c in json.loads(content)["cells"]]
            return json.dumps([(kind, text.strip()) for kind, text in cells if text.strip()])
    return content


def listed_in(page: Path) -> Checksums | None:
    """The checksums that a review's page lists; None if there is no such page."""
    listing = _LIST.search(page.read_text("utf-8", "replace")) if is_ours(page) else None
    try:
        return dict(json.loads(listing[1])) if listing else None
    except (ValueError, TypeError):
        return None


def untouched(page: Path) -> set[Path]:
    """The files that were written with this page and have not been changed since.

    >>> untouched(Path("no such page.html"))
    set()
    """
    lists = [listed_in(page) or {}, *_pending(page)]
    return {path for each in lists for path in matching(each, page.parent, by_essence=True)}


def matching(recorded: Mapping[str, str], folder: Path, by_essence: bool = False) -> set[Path]:
    """The files of a folder that have these checksums, or whose essence has.

    >>> matching({"companions.py": "0" * 64}, Path(__file__).parent)
    set()
    """
    readable = (folder / name for name in recorded if os.access(folder / name, os.R_OK))
    try:
        contents = {path: path.read_bytes() for path in readable if path.is_file()}
    except OSError as error:
        raise in_use(error.filename, error) from None
    now = [*checksums(contents, folder).items()]
    if by_essence:
        notebooks = {p: essence(p, c) for p, c in contents.items() if p.suffix == ".ipynb"}
        now += checksums(notebooks, folder).items()
    return {folder / name for name, checksum in now if recorded.get(name) == checksum}


def place_for(page: Path, ending: str, content: str | bytes, ours: Container[Path]) -> Path:
    """Where a companion goes: STEM + ending, unless the user has another file of that name.

    The place may hold a file of the user's that says the same, and need not be written.
    """

    def is_free(path: Path) -> bool:
        return path in ours or not os.path.lexists(path) or says_the_same(path, content)

    return next(filter(is_free, _names(page, ending)))


def says_the_same(path: Path, content: str | bytes) -> bool:
    """Whether a file has this content. In a plan, comments and order make no difference."""
    with suppress(OSError, ValueError):
        theirs, ours = path.read_bytes(), as_bytes(content)
        if path.suffix == ".toml":
            return tomllib.loads(theirs.decode("utf-8-sig")) == tomllib.loads(ours.decode())
        return theirs == ours
    return False


def write_with(page: Path, contents: Mapping[Path, str | bytes | None], listed: Checksums) -> None:
    """Write a page and its companions, whose checksums it has `listed`, whole or not at all.

    If the process is killed half way, a hidden file tells the next run which files are ours.
    """
    with locked(page.parent):
        for folder in {path.parent for path in contents}:
            sweep(folder)
        ours, journal, earlier = untouched(page), _journal(page), _pending(page)
        write_whole({journal: json.dumps([*earlier, listed])}, [journal])
        finished = False
        try:
            write_whole(contents, ours)
            finished = True
        finally:
            if finished or not earlier:
                journal.unlink(missing_ok=True)


def _names(page: Path, ending: str) -> Iterator[Path]:
    yield page.with_name(page.stem + ending)
    yield page.with_name(page.stem + OUR_COPY + ending)
    yield from (page.with_name(f"{page.stem}{OUR_COPY}_{number}{ending}") for number in count(2))


def _journal(page: Path) -> Path:
    return page.with_name(f".{hashlib.sha256(os.fsencode(page.name)).hexdigest()[:16]}.pending")


def _pending(page: Path) -> list[Checksums]:
    """The checksums of what runs that were killed had begun to write."""
    try:
        return [dict(each) for each in json.loads(_journal(page).read_bytes())]
    except (OSError, ValueError, TypeError):
        return []
