"""Reading a notebook's cells, and choosing among them."""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jupytext
import nbformat
from nbformat import NotebookNode

from metalib.base.errors import FitError, InputError
from metalib.base.words import joined
from metalib.publishing.blocks import MIME_TYPE, NAME_PATTERN
from metalib.publishing.catalogue import read_sources
from metalib.publishing.page import text as escaped
from metalib.publishing.prose import Prose, headings_in

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_REFERENCE = re.compile(rf"@(?:fig|tab):{NAME_PATTERN}")
_KEPT_METADATA = ("tags", "alt", "exercise")
_SHOWN_BY = {"figure": "a figure", "table": "a table", "say": "text", "notes": "any notes"}


def parse(source: str) -> NotebookNode:
    """Split a jupytext py:percent source into its cells.

    >>> parse("# %%\\n1 + 1").cells[0].source
    '1 + 1'
    """
    return jupytext.reads(source, fmt="py:percent")


def for_report(source: str) -> NotebookNode:
    """The cells that `metalib build` runs."""
    return without_tags(parse(source), {"review"})


def read_notebook(path: Path) -> NotebookNode:
    """Anyone's notebook, .py or .ipynb. One that has no title gets its file's name."""
    try:
        text = path.read_text("utf-8-sig")
        notebook = nbformat.reads(text, 4) if path.suffix == ".ipynb" else for_report(text)
        cells = [cell for cell in notebook.cells if "injected-parameters" not in tags_of(cell)]
    except OSError as error:
        raise InputError(f"Cannot read the notebook {path}: {error.strerror}.") from None
    except Exception:  # its readers raise errors of many kinds
        raise InputError(
            f"{path} is not a notebook. Give an .ipynb file, or UTF-8 Python with # %% cells."
        ) from None
    headings = (headings_in(cell.source) for cell in cells if cell.cell_type == "markdown")
    if not any(level == 1 for each in headings for level, _ in each):
        cells.insert(0, nbformat.v4.new_markdown_cell(f"# {escaped(path.stem)}"))
    notebook.cells = cells
    return notebook


def read_notebooks(names: Sequence[str], folder: Path) -> dict[str, NotebookNode]:
    """Read the named notebooks, or all that are in the folder."""
    return {name: parse(source) for name, source in read_sources(names, folder).items()}


def without_tags(notebook: NotebookNode, tags: set[str]) -> NotebookNode:
    """A copy without the cells that have any of these tags, or the parameters that only they read.

    >>> from nbformat.v4 import new_code_cell, new_notebook
    >>> cell = new_code_cell("1", metadata={"tags": ["paper"]})
    >>> without_tags(new_notebook(cells=[cell]), {"paper"}).cells
    []
    """
    cells = [cell for cell in notebook.cells if tags.isdisjoint(cell.metadata.get("tags", []))]
    kept = nbformat.from_dict({**notebook, "cells": cells})
    idle = _names_read(notebook) - _names_read(kept)
    for cell in kept.cells:
        if "parameters" in cell.metadata.get("tags", []):
            lines = cell.source.splitlines()
            cell.source = "\n".join(line for line in lines if line.partition(":")[0] not in idle)
    return kept


def tags_of(cell: NotebookNode) -> set[str]:
    """A cell's tags."""
    return set(cell.metadata.get("tags", []))


def optional_title(cell: NotebookNode) -> str:
    """The title of the optional part that a cell starts, if it starts one.

    >>> heading = "#### Optional: the proof"
    >>> optional_title(nbformat.v4.new_markdown_cell(heading, metadata={"tags": ["optional"]}))
    'the proof'
    """
    is_prose = cell.cell_type == "markdown" and "optional" in tags_of(cell)
    heading = re.match("#### Optional: (.+)", cell.source) if is_prose else None
    return heading[1] if heading else ""


def _names_read(notebook: NotebookNode) -> set[str]:
    nodes = (node for cell in notebook.cells for node in ast.walk(_code(cell)))
    return {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)}


def _code(cell: NotebookNode) -> ast.Module:
    # A cell that is not plain Python is left for the kernel to run or refuse.
    with suppress(SyntaxError):
        return ast.parse(cell.source if cell.cell_type == "code" else "")
    return ast.parse("")


def only_sets_page(cell: NotebookNode) -> bool:
    """Whether a cell is marked as having a hidden source, or holds nothing but calls of `page`.

    >>> only_sets_page(nbformat.v4.new_code_cell("page.say('So.')"))
    True
    """
    calls = [isinstance(line, ast.Expr) and _page_call(line.value) for line in _code(cell).body]
    return cell.metadata.get("jupyter", {}).get("source_hidden", bool(calls) and all(calls))


def _page_call(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="page"), attr=name)):
            return name
    return None


def for_jupyter(notebook: NotebookNode) -> str:
    """The text of an .ipynb file that reads well in JupyterLab, and is the same on every run.

    References become words, and the cells that only set the page have their source hidden.

    >>> cell = nbformat.v4.new_markdown_cell("See @fig:forest.")
    >>> nbformat.reads(for_jupyter(nbformat.v4.new_notebook(cells=[cell])), 4).cells[0].source
    'See Figure “forest”.'
    """
    copy, prose = nbformat.from_dict(notebook), Prose()
    copy.metadata = {"kernelspec": notebook.metadata.get("kernelspec", _KERNEL)}
    for position, cell in enumerate(copy.cells):
        kept = {key: cell.metadata[key] for key in _KEPT_METADATA if cell.metadata.get(key)}
        if cell.cell_type == "markdown":
            cell.source = _REFERENCE.sub(lambda at: str(prose.inline(at[0])), cell.source)
        elif only_sets_page(cell):
            kept["jupyter"] = {"source_hidden": True}
            if not cell.source.startswith("#"):
                cell.source = f"# {_placeholder(cell)}\n{cell.source}"
        cell.id, cell.metadata = f"cell-{position}", kept
        for output in cell.get("outputs", []):
            output.get("data", {}).pop(MIME_TYPE, None)
    return nbformat.writes(nbformat.from_dict(copy)) + "\n"


def _placeholder(cell: NotebookNode) -> str:
    """JupyterLab shows a hidden cell's first line, so that line says what running it gives."""
    if "explorer" in cell.metadata.get("tags", []):
        return "Shows a figure with sliders"
    if "questions" in tags_of(cell):
        return "Shows the questions"
    calls = {_page_call(node) for node in ast.walk(_code(cell))}
    shown = [noun for call, noun in _SHOWN_BY.items() if call in calls]
    if shown:
        return f"Shows {joined(shown)}"
    checks = cell.source.startswith("conclude.check(")
    return "Checks the text above against the numbers" if checks else "Sets the page"


def sections(notebook: NotebookNode) -> list[str]:
    """Return the nearest heading for each cell.

    >>> from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
    >>> sections(new_notebook(cells=[new_markdown_cell("## Data"), new_code_cell("1")]))
    ['Data', 'Data']
    """
    current, nearest = "Set-up", []
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and (headings := headings_in(cell.source)):
            current = headings[-1][1]
        nearest.append("Summary" if "summary" in cell.metadata.get("tags", []) else current)
    return nearest


def failure(name: str, section: str, cause: object) -> FitError:
    """Say where and why a notebook failed.

    >>> print(failure("rates", "Data", "no rows"))
    rates failed in the section "Data": no rows
    """
    return FitError(f'{name} failed in the section "{section}": {cause}')


def check_markdown(name: str, notebook: NotebookNode) -> None:
    """Find invalid LaTeX now rather than after the simulations.

    >>> from nbformat.v4 import new_markdown_cell, new_notebook
    >>> check_markdown("rates", new_notebook(cells=[new_markdown_cell("$x^2$")]))
    """
    prose = Prose()
    for cell, section in zip(notebook.cells, sections(notebook), strict=True):
        if cell.cell_type == "markdown":
            try:
                prose.block(cell.source)
            except FitError as error:
                raise failure(name, section, error) from None
