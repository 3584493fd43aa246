"""`metalib workshop`: write a day's course, and leave alone whatever someone has worked on."""

import json
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from nbformat import NotebookNode

from metalib.base import resources
from metalib.base.errors import InputError
from metalib.publishing import companions
from metalib.publishing.build import build
from metalib.publishing.files import check_writable, is_ours, write_whole
from metalib.publishing.notebooks import read_notebooks
from metalib.publishing.typeset import glossary_markdown
from metalib.teaching.handouts import handout, settings_for
from metalib.teaching.lab import FIRST_PAGE
from metalib.teaching.timetable import first_page, timetable_html

# The checksums of what was written, by which a later run knows what nobody has touched.
_RECORD = ".metalib-workshop.json"


@dataclass(frozen=True)
class Kit:
    """The files that are now up to date, and those that were kept as someone had left them."""

    written: list[Path]
    kept: list[Path]


def workshop(folder: Path, *, notebooks: Path = resources.NOTEBOOKS) -> Kit:
    """Write the folders `participants` and `teacher`. If a notebook fails, nothing is written.

    A file is replaced only if an earlier run wrote it and it has not changed since.

    >>> workshop(Path("course")).kept  # doctest: +SKIP
    [PosixPath('course/participants/1_pet_proportions.ipynb')]
    """
    folder = Path(folder).expanduser()
    sources = read_notebooks([], Path(notebooks))
    files = {name: f"{number}_{name}.ipynb" for number, name in enumerate(sources, start=1)}
    shared = {
        FIRST_PAGE: first_page(sources, files),
        "glossary.md": glossary_markdown(level=1),
        "timetable.html": timetable_html(sources, files),
        **_data(),
    }
    contents: dict[Path, str | bytes] = {}
    for reader, solutions in (("participants", False), ("teacher", True)):
        for name, source in sources.items():
            contents[folder / reader / files[name]] = handout(name, source, solutions=solutions)
        contents |= {folder / reader / file: content for file, content in shared.items()}

    record, reports = folder / _RECORD, folder / "teacher" / "reports"
    places = [*contents, reports / "index.html"]
    try:
        check_writable([record, *places], untouched=places, option="")
    except OSError as error:
        raise InputError(f"{folder} cannot be used: {error.strerror}.") from None
    contents |= {reports / file: page for file, page in _reports(sources, notebooks).items()}

    # Looked at only now: someone may have saved a notebook while the reports were running.
    recorded = _recorded(record)
    current = companions.checksums(contents, folder)
    untouched = companions.matching(recorded, folder) | companions.matching(current, folder)
    kept = [path for path in contents if os.path.lexists(path) and path not in untouched]
    fresh = {path: content for path, content in contents.items() if path not in kept}
    listing = {
        "format": 1,
        "versions": {"metalib": metadata.version("metalib")},
        "files": recorded | companions.checksums(fresh, folder),
    }
    write_whole({**fresh, record: json.dumps(listing, indent=1) + "\n"}, untouched)
    return Kit(list(fresh), kept)


def _data() -> dict[str, str | bytes]:
    tables = sorted([*resources.DATA.rglob("*.csv"), resources.DATA / "README.md"])
    return {f"data/{path.relative_to(resources.DATA)}": path.read_bytes() for path in tables}


def _reports(sources: Mapping[str, NotebookNode], notebooks: Path) -> dict[str, bytes]:
    """At the participants' settings, so that the teacher has the numbers on their screens."""
    with tempfile.TemporaryDirectory(prefix="metalib-") as scratch:
        out = Path(scratch)
        settings: dict[str, object] = {}
        for name, source in sources.items():
            settings |= settings_for(name, source)
        build(out=out, parameters=settings, notebooks=notebooks)
        return {page.name: page.read_bytes() for page in sorted(out.glob("*.html"))}


def _recorded(record: Path) -> dict[str, str]:
    files = json.loads(record.read_bytes()).get("files") if is_ours(record) else None
    return files if isinstance(files, dict) else {}
