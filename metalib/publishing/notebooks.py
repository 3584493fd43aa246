"""Reading a notebook's cells, and choosing among them."""

import ast
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jupytext
import nbformat
from nbformat import NotebookNode

from metalib.errors import FitError
from metalib.publishing.catalogue import read_sources
from metalib.publishing.prose import Prose, headings_in


def parse(source: str) -> NotebookNode:
    """Split a jupytext py:percent source into its cells.

    >>> parse("# %%\\n1 + 1").cells[0].source
    '1 + 1'
    """
    return jupytext.reads(source, fmt="py:percent")


def for_report(source: str) -> NotebookNode:
    """The cells that `metalib build` runs."""
    return without_tags(parse(source), {"review"})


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


def _names_read(notebook: NotebookNode) -> set[str]:
    names = set()
    for cell in notebook.cells:
        # A cell that is not plain Python is left for the kernel to run or refuse.
        with suppress(SyntaxError):
            nodes = ast.walk(ast.parse(cell.source if cell.cell_type == "code" else ""))
            names |= {
                n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)
            }
    return names


def sections(notebook: NotebookNode) -> list[str]:
    """Return the nearest heading for each cell.

    >>> from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
    >>> sections(new_notebook(cells=[new_markdown_cell("## Data"), new_code_cell("1")]))
    ['Data', 'Data']
    """
    current, found = "Set-up", []
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and (headings := headings_in(cell.source)):
            current = headings[-1][1]
        found.append("Summary" if "summary" in cell.metadata.get("tags", []) else current)
    return found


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
