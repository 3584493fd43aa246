"""Finding and reading the notebooks' sources."""

import ast
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import jupytext
import nbformat
from nbformat import NotebookNode

from metalib.errors import FitError, InputError
from metalib.publishing.prose import Prose, headings_in

# The notebook for each kind of table. Each report builds on the ones before it.
NOTEBOOK_OF = {
    "proportions": "pet_proportions",
    "accuracy": "telomerase_cd4_brma",
    "outcomes": "hypertension_borrowing",
    "thresholds": "fnac_cage_mrem",
    "paired": "trisomy_paired_tests",
}
_ORDER = tuple(NOTEBOOK_OF.values())


def reading_order(names: Iterable[str]) -> list[str]:
    """Sort reports from the simplest model to the richest, and any others after them.

    >>> reading_order(["another", "fnac_cage_mrem", "pet_proportions"])
    ['pet_proportions', 'fnac_cage_mrem', 'another']
    """
    present = set(names)
    return [name for name in _ORDER if name in present] + sorted(present.difference(_ORDER))


def read_notebooks(names: Sequence[str], folder: Path) -> dict[str, NotebookNode]:
    """Read the named notebooks, or all that are in the folder.

    >>> read_notebooks([], Path("nowhere"))
    Traceback (most recent call last):
    metalib.errors.InputError: There are no notebooks in nowhere.
    """
    available = reading_order(path.stem for path in folder.glob("[!_.]*.py"))
    if not available:
        raise InputError(f"There are no notebooks in {folder}.")
    for name in names:
        if name not in available:
            raise InputError(f"There is no report {name!r}. Choose from: {', '.join(available)}.")
    return {
        name: jupytext.reads((folder / f"{name}.py").read_text("utf-8-sig"), fmt="py:percent")
        for name in names or available
    }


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
