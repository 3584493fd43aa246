"""The timetable of a day's course: the plan in timetable.toml, with each notebook's exercises."""

import re
import tomllib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import quote

from nbformat import NotebookNode

from metalib.publishing.blocks import NAME_PATTERN
from metalib.publishing.notebooks import tags_of, without_tags
from metalib.publishing.prose import Prose, headings_in
from metalib.publishing.style import style_sheet
from metalib.publishing.typeset import glossary_markdown, template

_PLAN = Path(__file__).with_name("timetable.toml")
_FIRST_PAGE = Path(__file__).with_name("start_here.md")
_UNPLANNED_MINUTES = 60


def timetable_html(sources: Mapping[str, NotebookNode], files: Mapping[str, str]) -> str:
    """Set the page for these notebooks, which are handed out under the names in `files`.

    A notebook that the plan does not know gets an hour at the end of the day.

    >>> "09:00" in timetable_html({}, {})
    True
    """
    plan = tomllib.loads(_PLAN.read_text(encoding="utf-8"))
    slots = [slot for slot in plan["slot"] if "title" in slot or slot["notebook"] in sources]
    planned = {slot.get("notebook") for slot in slots}
    slots += [{"notebook": n, "minutes": _UNPLANNED_MINUTES} for n in sources if n not in planned]
    clock = 60 * plan["start"].hour + plan["start"].minute
    for slot in slots:
        slot["time"] = f"{_time(clock)}–{_time(clock + slot['minutes'])}"
        clock += slot["minutes"]
        if name := slot.get("notebook"):
            slot |= {"file": files[name], "number": list(sources).index(name) + 1}
            slot |= _contents(name, without_tags(sources[name], {"review", "solution"}))
    return template("timetable.html").render(
        plan=plan,
        slots=slots,
        text=Prose().inline,
        glossary=Prose().block(glossary_markdown(level=2)),
        style=style_sheet("base.css", "timetable.css", maths=True),
    )


def first_page(sources: Mapping[str, NotebookNode], files: Mapping[str, str]) -> str:
    """The Markdown page on which JupyterLab opens: how to run a cell, and the notebooks.

    >>> "Shift-Enter" in first_page({}, {})
    True
    """
    lessons = [
        f"{number}. [{_contents(name, source)['title']}]({quote(files[name])})"
        for number, (name, source) in enumerate(sources.items(), start=1)
    ]
    return _FIRST_PAGE.read_text(encoding="utf-8").format(lessons="\n".join(lessons))


def _time(minutes: int) -> str:
    return f"{minutes // 60:02}:{minutes % 60:02}"


def _contents(name: str, notebook: NotebookNode) -> dict[str, Any]:
    prose = [cell for cell in notebook.cells if cell.cell_type == "markdown"]
    headings = [(*heading, cell) for cell in prose for heading in headings_in(cell.source)]
    titles = [
        f"{title[1]} (optional)" if "optional" in tags_of(cell) else title[1]
        for _, text, cell in headings
        if (title := re.match("Exercise: (.+)", text))
    ]
    return {
        "title": next((text for level, text, _ in headings if level == 1), name),
        "exercises": [title[0].upper() + title[1:] for title in titles],
        "explorers": [
            _task(before.source) if before.cell_type == "markdown" else ""
            for before, cell in pairwise(notebook.cells)
            if cell.cell_type == "code" and "explorer" in cell.metadata.get("tags", [])
        ],
    }


def _task(introduction: str) -> str:
    """The text before an explorer, less its heading and any advice on the exercises."""
    text = " ".join(line for line in introduction.splitlines() if not line.startswith("#"))
    text = re.sub(f"@fig:{NAME_PATTERN}", "the explorer", text).strip()
    return " ".join(part for part in re.split(r"(?<=[.?!])\s+", text) if "`answer`" not in part)
