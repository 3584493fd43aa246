"""`metalib analyze`: run a review's notebook on the user's own table."""

import ast
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from itertools import accumulate
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from metalib import resources
from metalib.errors import FitError, InputError
from metalib.publishing import companions
from metalib.publishing.article import arrange
from metalib.publishing.catalogue import NOTEBOOK_OF
from metalib.publishing.execute import Run
from metalib.publishing.files import check_writable, write_whole
from metalib.publishing.kernel import Kernel
from metalib.publishing.notebooks import for_jupyter, read_notebooks, without_tags
from metalib.publishing.page import text
from metalib.publishing.parameters import Parameter, assign, declared, without_folders
from metalib.publishing.render import report_html, report_json
from metalib.publishing.workbook import workbook

_NOT_FOR_REVIEWS = ("paper", "exercise", "solution")


def analyze(
    file: Path,
    kind: str | None,
    *,
    out: Path = Path(),
    parameters: Mapping[str, object] = {},
    leave_out: Collection[str] = (),
    notebooks: Path = resources.NOTEBOOKS,
    kernel: Kernel | None = None,
) -> list[Path]:
    """Write a report on a table of this kind, and return what was written, the page first.

    Beside STEM.html and STEM.json go the executed notebook, a workbook of the tables and a folder
    of the figures. Nothing is written if any of them would replace the user's own work. Cells with
    a tag in `leave_out` are not run. `kernel` is one that was started ahead, with `export`.

    Besides its notebook's parameters, a review takes a `title`. With the parameter `by`, each value
    of that column is analysed on its own, and `kind` may be None.

    >>> analyze(Path("studies.csv"), "accuracy", parameters={"level": "0.9"})  # doctest: +SKIP
    [PosixPath('studies.html'), PosixPath('studies.json'), ...]
    """
    file, out = Path(file).expanduser(), Path(out)
    name = "groups" if parameters.get("by") or kind is None else kind
    source = without_tags(_notebook(name, Path(notebooks)), {*_NOT_FOR_REVIEWS, *leave_out})
    accepted = {"title": Parameter("title", frozenset({"str"}), None)} | declared(name, source)
    fixed: dict[str, object] = {"data": str(file.resolve())}
    if name == "groups":
        fixed["kind"] = kind
    accepted = {key: parameter for key, parameter in accepted.items() if key not in fixed}
    values = fixed | assign(parameters, {name: accepted})[name]
    if title := values["title"]:
        _set_title(source, str(title))

    endings = (".html", ".json", ".ipynb", "_tables.xlsx", "_figures")
    page, record, carry_on, tables, figures = (out / f"{file.stem}{ending}" for ending in endings)
    if any(path.resolve() == file.resolve() for path in (page, record, carry_on)):
        raise InputError(f"The report would replace {file.name}. Choose another folder with --out.")
    untouched = companions.untouched(page)
    earlier_figures = [*figures.glob("figure-*")] if figures.is_dir() else []
    check_writable(
        [page, record, carry_on, tables, figures / "figure", *earlier_figures], untouched
    )

    with nullcontext(kernel) if kernel else Kernel(export=True) as kernel:
        executed = Run(file.name, source, values).finish(kernel)
        try:
            article = arrange(_for_page(executed))
            beside: dict[Path, str | bytes] = {
                carry_on: for_jupyter(_with_values(executed, values)),
                tables: workbook(article),
            }
            for block in article.summary + article.body:
                if block["kind"] == "figure":
                    stem = f"figure-{block['label'].split()[-1]}-{block['name']}"
                    for saved in kernel.figures.glob(f"{block['name']}.*"):
                        beside[figures / f"{stem}{saved.suffix}"] = saved.read_bytes()
            shown = without_folders({**values, **(article.record or {}).get("used", {})})
            html = report_html(article, shown, companions.checksums(beside, out))
        except FitError as error:
            raise FitError(
                f"The report on {file.name} could not be set as a page: {error}"
            ) from None
    untouched = companions.untouched(page)
    outdated = dict.fromkeys(set(earlier_figures) & untouched)
    write_whole({**outdated, **beside, record: report_json(article, shown), page: html}, untouched)
    return [page, record, carry_on, tables, figures]


def _notebook(kind: str, folder: Path) -> NotebookNode:
    """FOLDER/reviews/KIND.py or, if a user's folder has none, its copy of a paper's notebook."""
    if (folder / "reviews" / f"{kind}.py").is_file():
        return read_notebooks([kind], folder / "reviews")[kind]
    if kind not in NOTEBOOK_OF:
        raise InputError(f"There is no notebook {kind}.py in {folder / 'reviews'}.")
    return read_notebooks([NOTEBOOK_OF[kind]], folder)[NOTEBOOK_OF[kind]]


def _for_page(executed: NotebookNode) -> NotebookNode:
    """A copy without what cells tagged `look` show, which is for JupyterLab alone."""
    notebook = nbformat.from_dict(executed)
    for cell in notebook.cells:
        if _has(cell, "look"):
            cell.outputs = [output for output in cell.outputs if output.output_type == "stream"]
    return notebook


def _set_title(notebook: NotebookNode, title: str) -> None:
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and cell.source.startswith("# "):
            cell.source = "\n".join([f"# {text(title)}", *cell.source.splitlines()[1:]])
            return


def _with_values(executed: NotebookNode, values: Mapping[str, object]) -> NotebookNode:
    """A copy with the values in its own parameters cell, where a user would have typed them."""
    notebook = nbformat.from_dict(executed)
    notebook.cells = [cell for cell in notebook.cells if not _has(cell, "injected-parameters")]
    for cell in notebook.cells:
        if _has(cell, "parameters"):
            # The parser counts columns in bytes.
            lines = cell.source.encode().splitlines(keepends=True)
            starts, source = [0, *accumulate(map(len, lines))], b"".join(lines)
            statements: list[Any] = ast.parse(cell.source).body
            for statement in reversed(statements):
                target = getattr(statement, "target", None) or statement.targets[0]
                old, new = statement.value, values[target.id]
                if new != ast.literal_eval(old):
                    start = starts[old.lineno - 1] + old.col_offset
                    end = starts[old.end_lineno - 1] + old.end_col_offset
                    source = source[:start] + repr(new).encode() + source[end:]
            cell.source = source.decode()
    return notebook


def _has(cell: NotebookNode, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])
