"""What a notebook puts on its page: prose, figures, tables, notes and the record of the run.

Each call displays one output in two forms: a block of JSON, which the report's renderer numbers
and sets, and plain HTML for JupyterLab.
"""

from __future__ import annotations

import hashlib
import os
import re
import string
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from metalib.publishing import blocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_ESCAPES = str.maketrans({mark: "\\" + mark for mark in string.punctuation})


def say(markdown: str) -> None:
    """Show Markdown with $maths$, for prose that holds computed numbers.

    >>> say(f"The mean of $x$ is **{3 / 2:.1f}**.")
    The mean of $x$ is **1.5**.
    """
    source = textwrap.dedent(markdown).strip()
    show({"kind": "prose", "markdown": source}, plain=source)


def advice(markdown: str) -> None:
    """Like `say`, for help with running metalib, which the page shows and the Word file omits.

    >>> advice("Add `-p covariate NAME`.")
    Add `-p covariate NAME`.
    """
    source = textwrap.dedent(markdown).strip()
    show({"kind": "advice", "markdown": source}, plain=source)


def manuscript(sections: Mapping[str, Sequence[str]]) -> None:
    """Paragraphs of Markdown by heading, for a paper. The Word file starts with them.

    >>> manuscript({"Methods": ["We pooled.", ""]})
    Methods. We pooled.
    """
    kept = {
        heading: [" ".join(text.split()) for text in paragraphs if text.strip()]
        for heading, paragraphs in sections.items()
    }
    plain = "\n".join(f"{heading}. {' '.join(texts)}" for heading, texts in kept.items())
    # A notebook file sorts the keys of a mapping, so the sections are stored as pairs.
    show({"kind": "manuscript", "sections": [list(pair) for pair in kept.items()]}, plain)


def references(cited: Sequence[str]) -> None:
    """A section of references, each in Markdown. The Word file ends with it.

    >>> references(["*Biostatistics* 2007."])
    *Biostatistics* 2007.
    """
    show({"kind": "references", "references": list(cited)}, plain="\n".join(cited))


def text(value: object) -> str:
    r"""Escape a user's text, such as a study label, so that Markdown shows it as it is.

    >>> print(text("<b> $5 to $10"))
    \<b\> \$5 to \$10
    """
    return " ".join(str(value).split()).translate(_ESCAPES)


def figure(fig: Figure, name: str, caption: str, alt: str, cover: bool = False) -> None:
    """Show and close a figure, which `@fig:NAME` refers to. `cover` puts it on the index too.

    >>> from matplotlib.figure import Figure
    >>> figure(Figure(), "blank", "An empty canvas.", alt="A white rectangle.")
    Figure: An empty canvas.
    """
    show(figure_block(fig, name, caption, alt, cover), plain=f"Figure: {caption}")


def figure_block(
    fig: Figure, name: str, caption: str, alt: str, cover: bool = False
) -> blocks.Block:
    """Close a figure, and return the block that `figure` shows."""
    from metalib.publishing.figures import embed

    if not alt.strip():
        raise ValueError(f"The figure {name!r} needs alt text.")
    block: blocks.Block = _captioned("figure", name, caption) | {
        "alt": " ".join(alt.split()),
        "cover": cover,
    }
    folder = os.environ.get(blocks.EXPORT_VARIABLE)
    block |= embed(fig, Path(folder, name) if folder else None)
    if folder and block["lacks_letters"]:
        block["caption"] += (
            " No font on this computer has all its letters, so use the SVG, not the PNG."
        )
    return block


def table(frame: DataFrame, name: str, caption: str, note: str = "", folded: bool = False) -> None:
    """Show a table of formatted strings, which `@tab:NAME` refers to.

    >>> import pandas as pd
    >>> table(pd.DataFrame({"Rate": ["0.25"]}), "rates", "One rate.")
    Table: One rate.
       Rate
    0  0.25
    """
    from metalib.publishing.tables import table_grid, table_html

    block = _captioned("table", name, caption) | {
        "html": table_html(frame),
        "grid": table_grid(frame),
        "rows": len(frame),
        "note": textwrap.dedent(note).strip(),
        "folded": folded,
    }
    show(block, plain=f"Table: {caption}\n{frame}")


def notes(notes: Iterable[str], routine: Sequence[str] = ()) -> None:
    """Call out plain-text notes from the reader or a fit. Shows nothing when there are none.

    `routine` notes, such as how a file was read, come first, and are not in the Word file.

    >>> notes(["Row 3 was left out."])
    Row 3 was left out.
    """
    lines = [notes] if isinstance(notes, str) else [str(note) for note in notes]
    if lines := [*map(str, routine), *lines]:
        show({"kind": "notes", "lines": lines, "routine": len(routine)}, plain="\n".join(lines))


def record(
    fits: Mapping[str, dict],
    ledger: Sequence[dict] = (),
    seeds: Mapping[str, int] = {},
    data: Mapping[str, Path] = {},
    used: Mapping[str, object] = {},
) -> None:
    """Hand over the results for NAME.json, and show the ledger here. Call it once.

    `used` corrects parameters that the notebook changed, such as replications in a quick run.

    >>> record(fits={}, ledger=[], seeds={"simulation": 1}, data={})
    Ledger: 0 printed numbers
    """
    from metalib.publishing.ledger import check_entries

    check_entries(ledger)
    files = [
        {
            "label": label,
            "name": Path(path).name,
            "sha256": hashlib.sha256(Path(path).read_bytes()).hexdigest(),
        }
        for label, path in data.items()
    ]
    block = {"kind": "record", "fits": fits, "ledger": list(ledger), "seeds": seeds, "data": files}
    show(blocks.strict_json(block | {"used": used}), f"Ledger: {len(ledger)} printed numbers")


def attach_plan(text_from: Callable[[Path], str]) -> None:
    """Hand over a review's plan, to go beside its page. `text_from` is given that folder."""
    if destination := os.environ.get(blocks.DESTINATION_VARIABLE):
        file = Path(os.environ[blocks.EXPORT_VARIABLE], blocks.PLAN_FILE)
        file.write_bytes(text_from(Path(destination)).encode(errors="replace"))


def is_for_report() -> bool:
    """Whether the notebook is being run into a page, where nothing can be interactive.

    >>> is_for_report()
    False
    """
    return blocks.EXPORT_VARIABLE in os.environ


def _captioned(kind: str, name: str, caption: str) -> dict[str, Any]:
    if not re.fullmatch(blocks.NAME_PATTERN, name):
        raise ValueError(f"The {kind} name {name!r} must be letters and digits, joined by - or _.")
    return {"kind": kind, "name": name, "caption": textwrap.dedent(caption).strip()}


def show(block: blocks.Block, plain: str) -> None:
    """Display a block of any kind that templates/blocks.html sets. A terminal gets `plain`."""
    from metalib.publishing.typeset import preview

    forms = {blocks.MIME_TYPE: block, "text/html": preview(block), "text/plain": plain}
    ipython = sys.modules.get("IPython")
    if display := blocks.DISPLAY.get():
        display(forms)
    elif ipython and ipython.get_ipython():
        from IPython.display import publish_display_data

        publish_display_data(forms)
    else:
        print(plain)
