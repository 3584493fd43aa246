"""A notebook's source as a workshop hands it out: light settings, and text that suits Jupyter."""

import re

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

from metalib.publishing.blocks import NAME_PATTERN
from metalib.publishing.kernel import KERNEL_NAME
from metalib.publishing.notebooks import without_tags
from metalib.publishing.parameters import declared
from metalib.publishing.prose import Prose

# Light enough for a cell to take about ten seconds at most on one core.
_SETTINGS: dict[str, object] = {"replications": 100, "quick": True, "bayes": False}
_REMARKS = {
    "replications": (
        "The simulations draw {replications} data sets per scenario, so that no cell keeps you "
        "waiting. Their results are rough, and the text around them quotes those rough figures. "
        "For figures worth quoting, raise `replications` and set `quick = False`."
    ),
    "bayes": (
        "The Bayesian analyses (MCMC) are **optional**, and switched off; no exercise needs them. "
        "To run them, set `bayes = True` and `quick = False`, and allow several minutes. They need "
        "metalib's `bayes` extra."
    ),
}
_KERNEL = {"name": KERNEL_NAME, "display_name": "Python 3", "language": "python"}


def settings_for(name: str, source: NotebookNode) -> dict[str, object]:
    """The workshop's values of those parameters that a notebook declares.

    >>> cell = nbformat.v4.new_code_cell("quick: bool = False", metadata={"tags": ["parameters"]})
    >>> settings_for("rates", new_notebook(cells=[cell]))
    {'quick': True}
    """
    parameters = declared(name, without_tags(source, {"review"}))
    return {key: value for key, value in _SETTINGS.items() if key in parameters}


def handout(name: str, source: NotebookNode, *, solutions: bool) -> str:
    """The text of an unexecuted .ipynb file. The same source always gives the same text.

    >>> source = new_notebook(cells=[new_markdown_cell("See @fig:forest.")])
    >>> nbformat.reads(handout("rates", source, solutions=False), 4).cells[0].source
    'See Figure “forest”.'
    """
    settings = settings_for(name, source)
    cells: list[NotebookNode] = []
    summarised = False
    for cell in without_tags(source, {"review"} if solutions else {"review", "solution"}).cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown":
            cell.source = _named_references(cell.source)
        if "parameters" in tags:
            cell.source = "\n".join(_set(line, settings) for line in cell.source.splitlines())
            remarks = [text.format(**settings) for key, text in _REMARKS.items() if key in settings]
            cells += [new_markdown_cell(f"> **Workshop settings.** {text}") for text in remarks]
        if "summary" in tags and not summarised:
            # A report moves these cells under its title. Here they would pass for the sources.
            cells.append(new_markdown_cell("## Summary"))
            summarised = True
        cell.metadata = {"tags": tags} if tags else {}
        cells.append(cell)
    for position, cell in enumerate(cells):
        cell.id = f"cell-{position}"
    notebook = new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})
    return nbformat.writes(nbformat.from_dict(notebook)) + "\n"


def _named_references(markdown: str) -> str:
    prose = Prose()
    return re.sub(rf"@(?:fig|tab):{NAME_PATTERN}", lambda at: str(prose.inline(at[0])), markdown)


def _set(line: str, settings: dict[str, object]) -> str:
    found = re.match(r"((\w+)[^=]*= *)([^#]*)", line)
    if found is None or found[2] not in settings:
        return line
    start, key, full = found.groups()
    why = "True runs the optional MCMC" if key == "bayes" else f"the full report has {full.strip()}"
    return f"{start}{settings[key]!r}  # workshop setting; {why}"
