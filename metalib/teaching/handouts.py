"""A notebook's source as a workshop hands it out: light settings, and text that suits Jupyter."""

import re
from itertools import groupby

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

from metalib.publishing.notebooks import (
    for_jupyter,
    only_sets_page,
    optional_title,
    tags_of,
    without_tags,
)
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
_LINKS = (
    "Click a cell and press **Shift-Enter** to run it. Run every cell in turn, the collapsed ones "
    "too. [Start here](start_here.md) says more, and the [glossary](glossary.md) has the symbols. "
    "The first two cells of code only set things up: run them, but you need not read them."
)
_MAY_SKIP = "> You can skip to *End of the optional part*. The main lesson does not need it."
_END_OF_OPTIONAL = "> *End of the optional part.*"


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
    _name_exercises(cells)
    return for_jupyter(new_notebook(cells=_with_signposts(cells)))


def _name_exercises(cells: list[NotebookNode]) -> None:
    """JupyterLab passes the name to the kernel, which then knows what an answer is for."""
    name = None
    for cell in reversed(cells):
        if cell.cell_type != "code" or not tags_of(cell) & {"exercise", "solution"}:
            name = None
        elif check := re.match(r'check_answer\("(.*?)"', cell.source):
            name = check[1]
        elif name:
            cell.metadata["exercise"] = name


def _with_signposts(cells: list[NotebookNode]) -> list[NotebookNode]:
    """Link to the first page and the glossary, and say where each optional part begins and ends."""
    marked = []
    for is_optional, group in groupby(cells, lambda cell: "optional" in tags_of(cell)):
        part = list(group)
        marked += part
        if not is_optional:
            continue
        for cell in part:
            if optional_title(cell):
                heading, _, rest = cell.source.partition("\n")
                cell.source = f"{heading}\n\n{_MAY_SKIP}\n{rest}"
            elif cell.cell_type == "code" and not only_sets_page(cell):
                cell.source = f"# Optional\n{cell.source}"
        marked.append(new_markdown_cell(_END_OF_OPTIONAL, metadata={"tags": ["optional"]}))
    return [*marked[:1], new_markdown_cell(_LINKS), *marked[1:]]


def _set(line: str, settings: dict[str, object]) -> str:
    assignment = re.match(r"((\w+)[^=]*= *)([^#]*)", line)
    if assignment is None or assignment[2] not in settings:
        return line
    start, key, full = assignment.groups()
    why = "True runs the optional MCMC" if key == "bayes" else f"the full report has {full.strip()}"
    return f"{start}{settings[key]!r}  # workshop setting; {why}"
