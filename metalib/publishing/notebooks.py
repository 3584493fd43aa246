"""Finding and reading the notebooks' sources."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import jupytext
from nbformat import NotebookNode

from metalib.errors import FitError, InputError
from metalib.publishing.prose import Prose, headings_in

# Each report builds on the ones before it.
_ORDER = (
    "pet_proportions",
    "telomerase_cd4_brma",
    "hypertension_borrowing",
    "fnac_cage_mrem",
    "trisomy_paired_tests",
)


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
