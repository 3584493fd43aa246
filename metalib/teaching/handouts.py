"""A notebook's source as a workshop hands it out: light settings, and text that suits Jupyter."""

import re

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

from metalib.publishing.notebooks import for_jupyter, without_tags
from metalib.publishing.parameters import declared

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


def settings_for(name: str, source: NotebookNode) -> dict[str, object]:
    """The workshop's values of those parameters that a notebook declares.

    >>> import nbformat
    >>> cell = nbformat.v4.new_code_cell("quick: bool = False", metadata={"tags": ["parameters"]})
    >>> settings_for("rates", new_notebook(cells=[cell]))
    {'quick': True}
    """
    parameters = declared(name, without_tags(source, {"review"}))
    return {key: value for key, value in _SETTINGS.items() if key in parameters}


def handout(name: str, source: NotebookNode, *, solutions: bool) -> str:
    """The text of an unexecuted .ipynb file. The same source always gives the same text.

    >>> solution = new_markdown_cell("Four.", metadata={"tags": ["solution"]})
    >>> "Four." in handout("rates", new_notebook(cells=[solution]), solutions=False)
    False
    """
    settings = settings_for(name, source)
    cells: list[NotebookNode] = []
    summarised = False
    for cell in without_tags(source, {"review"} if solutions else {"review", "solution"}).cells:
        tags = cell.metadata.get("tags", [])
        if "parameters" in tags:
            cell.source = "\n".join(_set(line, settings) for line in cell.source.splitlines())
            remarks = [text.format(**settings) for key, text in _REMARKS.items() if key in settings]
            cells += [new_markdown_cell(f"> **Workshop settings.** {text}") for text in remarks]
        if "summary" in tags and not summarised:
            # A report moves these cells under its title. Here they would pass for the sources.
            cells.append(new_markdown_cell("## Summary"))
            summarised = True
        cells.append(cell)
    return for_jupyter(new_notebook(cells=cells))


def _set(line: str, settings: dict[str, object]) -> str:
    found = re.match(r"((\w+)[^=]*= *)([^#]*)", line)
    if found is None or found[2] not in settings:
        return line
    start, key, full = found.groups()
    why = "True runs the optional MCMC" if key == "bayes" else f"the full report has {full.strip()}"
    return f"{start}{settings[key]!r}  # workshop setting; {why}"
