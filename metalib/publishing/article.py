"""An executed notebook in reading order: title, summary, body, with its captions numbered."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from nbformat import NotebookNode

from metalib.base.errors import FitError
from metalib.publishing.blocks import Block
from metalib.publishing.notebooks import only_sets_page, optional_title, tags_of
from metalib.publishing.outputs import output_blocks
from metalib.publishing.prose import split_labelled_list, split_opening


@dataclass(frozen=True)
class Article:
    """What a page shows. Title and standfirst are Markdown; `labels` maps anchors to "Table 1"."""

    title: str
    standfirst: str
    summary_heading: str
    summary: list[Block]
    body: list[Block]
    labels: dict[str, str]
    record: Block | None
    subject: list[str] = field(default_factory=list)
    """The items of a list that follows the standfirst, such as the paper and the example."""

    @property
    def is_lesson(self) -> bool:
        """Whether it has anything for its reader to solve."""
        return any(block["kind"] in ("solution", "questions") for block in _flattened(self.body))


def arrange(notebook: NotebookNode) -> Article:
    """Put the cells of an executed notebook in the order of the page.

    >>> from nbformat.v4 import new_markdown_cell, new_notebook
    >>> arrange(new_notebook(cells=[new_markdown_cell("# Rates")])).title
    'Rates'
    """
    summary: list[Block] = []
    body: list[Block] = []
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        # papermill's own cell holds local paths. The closing section lists the parameters instead.
        if "injected-parameters" not in tags and cell.source.strip():
            blocks = summary if "summary" in tags else body
            _append(_optional_part(blocks, cell) if "optional" in tags else blocks, cell)

    title, standfirst, subject = _take_title(body)
    summary_heading = _take_heading(summary) or "Summary"
    labels = _number(summary + body)
    records = [block for block in summary + body if block["kind"] == "record"]
    if len(records) > 1:
        raise FitError("page.record is called more than once.")
    record = records[0] if records else None
    return Article(title, standfirst, summary_heading, summary, body, labels, record, subject)


def _optional_part(blocks: list[Block], cell: NotebookNode) -> list[Block]:
    """The blocks of the fold that an optional cell belongs in. "#### Optional: …" starts one."""
    title = optional_title(cell)
    if title or not blocks or blocks[-1]["kind"] != "optional":
        blocks.append({"kind": "optional", "title": title, "parts": []})
    parts: list[Block] = blocks[-1]["parts"]
    return parts


def _append(blocks: list[Block], cell: NotebookNode) -> None:
    tags = cell.metadata.get("tags", [])
    if "solution" in tags:
        _append_solution(blocks, cell)
    elif cell.cell_type == "code" and tags_of(cell) & {"explorer", "questions"}:
        blocks.extend(output_blocks(cell.outputs))
    elif cell.cell_type == "code" and "exercise" in tags:
        _append_exercise(blocks, cell)
    elif cell.cell_type == "markdown":
        # An optional part's heading is the title of its fold.
        markdown = split_opening(cell.source, "h4")[1] if optional_title(cell) else cell.source
        blocks.append({"kind": "prose", "markdown": markdown})
    elif cell.cell_type == "code":
        if "lesson" in tags:
            blocks.append({"kind": "listing", "source": cell.source})
        elif "summary" not in tags and not only_sets_page(cell):
            # Cells with nothing between them share one fold.
            if not blocks or blocks[-1]["kind"] != "code":
                blocks.append({"kind": "code", "title": "Code", "sources": []})
            if "parameters" in tags:
                blocks[-1]["title"] = "Set-up"
            blocks[-1]["sources"].append(cell.source)
        blocks.extend(output_blocks(cell.outputs, cell.metadata.get("alt", "")))


def _append_exercise(blocks: list[Block], cell: NotebookNode) -> None:
    """A reader needs any starting code, the box for an answer and the solution's verdict."""
    if blocks and blocks[-1]["kind"] == "solution":
        for block in output_blocks(cell.outputs):
            if block["kind"] == "answer":
                blocks.insert(-1, block)
            else:
                blocks[-1]["parts"].append(block)
    elif not re.fullmatch(r"answer = None|check_answer\(.*\)", cell.source.strip()):
        blocks.append({"kind": "listing", "source": cell.source})


def _append_solution(blocks: list[Block], cell: NotebookNode) -> None:
    if not blocks or blocks[-1]["kind"] != "solution":
        blocks.append({"kind": "solution", "parts": []})
    if cell.cell_type == "code":
        blocks[-1]["parts"] += [
            {"kind": "listing", "source": cell.source},
            *output_blocks(cell.outputs, cell.metadata.get("alt", "")),
        ]
    else:
        blocks[-1]["parts"].append({"kind": "prose", "markdown": cell.source})


def _take_title(blocks: list[Block]) -> tuple[str, str, list[str]]:
    passages = [block for block in blocks if block["kind"] == "prose"]
    for position, passage in enumerate(passages):
        title, passage["markdown"] = split_opening(passage["markdown"], "h1")
        if title:
            following = next((p for p in passages[position:] if p["markdown"].strip()), passage)
            standfirst, following["markdown"] = split_opening(following["markdown"], "p")
            subject, following["markdown"] = split_labelled_list(following["markdown"])
            return title, standfirst, subject
    raise FitError("no Markdown cell starts with a title such as '# Pooling proportions'.")


def _take_heading(blocks: list[Block]) -> str:
    for block in blocks:
        if block["kind"] == "prose":
            heading, block["markdown"] = split_opening(block["markdown"], "h2")
            return heading
    return ""


def _flattened(blocks: list[Block]) -> Iterator[Block]:
    for block in blocks:
        yield block
        if block["kind"] == "optional":
            yield from block["parts"]


def _number(blocks: list[Block]) -> dict[str, str]:
    labels: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for block in _flattened(blocks):
        kind = block["kind"]
        if kind in ("figure", "table"):
            anchor = f"{kind[:3]}-{block['name']}"
            if anchor in labels:
                raise FitError(f"two {kind}s are named {block['name']!r}.")
            counts[kind] += 1
            labels[anchor] = f"{kind.capitalize()}\N{NO-BREAK SPACE}{counts[kind]}"
            block.update(anchor=anchor, label=labels[anchor])
    return labels
