"""A review's notebook → its page, and the files that go beside it."""

import os
import re
import tempfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from metalib.base.errors import FitError, InputError
from metalib.base.progress import tell, waiting
from metalib.publishing import blocks, companions
from metalib.publishing.article import Article, arrange
from metalib.publishing.files import check_writable
from metalib.publishing.launcher import FOLDER_VARIABLE
from metalib.publishing.notebooks import for_jupyter, tags_of
from metalib.publishing.page import text
from metalib.publishing.parameters import assign, declared, with_values, without_folders
from metalib.publishing.render import report_html, report_json
from metalib.publishing.word import word_file
from metalib.publishing.workbook import workbook

Runner = Callable[[str, NotebookNode, Mapping[str, str]], NotebookNode]
"""Runs a named notebook with these environment variables, and returns it with its outputs."""

_NOT_ON_THE_PAGE = re.compile(r"\n*<!-- not on the page -->.*?<!-- end -->", re.DOTALL)
_HOW_TO_RENEW = """

<!-- not on the page -->
> **This notebook is yours to change.** Save it, and run `metalib build "{name}"` in its folder to
> renew the page and everything beside it. If you move the notebook, take the table with it.
<!-- end -->"""


@dataclass(frozen=True)
class Outputs:
    """The files of the review whose page this is."""

    page: Path
    inputs: Collection[Path] = ()
    """The table and the plan, which are never removed."""
    more: Mapping[str, str | bytes] = field(default_factory=dict)
    """Further files to write, by the ending that follows the stem."""

    def __getitem__(self, ending: str) -> Path:
        return self.page.with_name(self.page.stem + ending)


def write_review(
    outputs: Outputs,
    source: NotebookNode,
    run: Runner,
    parameters: Mapping[str, object],
    delivered: Mapping[str, object] | None = None,
    table_folder: Path | None = None,
) -> list[Path]:
    """Run a review's notebook and write its files. Return their paths, the page first.

    `parameters` are those that the page lists. The notebook is among the files if there are values
    for it to be `delivered` with. The plan gives the table's path from `table_folder`, or else
    from the page's.
    """
    page, notebooks = outputs.page, [] if delivered is None else [outputs[".ipynb"]]
    fixed = [page, outputs[".json"], *notebooks, outputs["_tables.xlsx"]]
    _check(outputs, fixed)

    name = Path(str(parameters.get("data", page.stem))).name
    with tempfile.TemporaryDirectory(prefix="metalib-", ignore_cleanup_errors=True) as scratch:
        destination = (table_folder or page.parent).absolute()
        settings = {blocks.EXPORT_VARIABLE: scratch, blocks.DESTINATION_VARIABLE: str(destination)}
        executed = run(name, source, settings)
        files = filter(Path.is_file, Path(scratch).rglob("*"))
        exported = {path.relative_to(scratch).as_posix(): path.read_bytes() for path in files}
    try:
        with waiting(f"{name}: writing the files"):
            places = _write(outputs, executed, exported, parameters, delivered)
    except FitError as error:
        raise FitError(f"The report on {name} could not be set as a page: {error}") from None
    for ending, path in places.items():
        if path != outputs[ending]:
            kept = f"metalib: kept {outputs[ending]}, which is yours or has been edited."
            tell(f"{kept} This report's own is {path}.")
    return [*fixed, outputs["_figures"], *places.values()]


def build_review(
    path: Path, notebook: NotebookNode, out: Path, given: Mapping[str, object]
) -> list[Path]:
    """Renew a review from its notebook, which runs in its own folder and is left as it is."""
    accepted = declared(path.name, notebook)
    values = assign(given, {path.name: accepted})[path.name]
    table = path.parent / os.path.expanduser(str(values.get("data", "")))
    if not table.exists() and (path.parent / table.name).is_file():
        values["data"] = table.name
    outputs, shown = Outputs(out / f"{path.stem}.html", [table]), dict(values)
    if "data" in values:
        shown["data"] = table.name
    return write_review(outputs, with_values(notebook, values), on_kernel(path.parent), shown)


def on_kernel(folder: Path | None = None) -> Runner:
    """Runs a notebook on a kernel of its own, in a folder or else in the current one."""

    def run(name: str, notebook: NotebookNode, settings: Mapping[str, str]) -> NotebookNode:
        from metalib.publishing.execute import Run  # slow to import

        elsewhere = {FOLDER_VARIABLE: str(folder.absolute())} if folder else {}
        return Run(name, notebook, settings={**settings, **elsewhere}).finish()

    return run


def with_title(source: NotebookNode, title: object) -> NotebookNode:
    """A copy of a notebook under another title, if one is given."""
    notebook = nbformat.from_dict(source)
    if title and (cell := _title_cell(notebook)):
        cell.source = "\n".join([f"# {text(title)}", *cell.source.splitlines()[1:]])
    return notebook


def _write(
    outputs: Outputs,
    executed: NotebookNode,
    exported: Mapping[str, bytes],
    parameters: Mapping[str, object],
    delivered: Mapping[str, object] | None,
) -> dict[str, Path]:
    """Write all the files. Return where those went that give way to a user's own, by ending."""
    page, notebook, article = outputs.page, outputs[".ipynb"], arrange(_for_page(executed))
    beside = _figures(article, exported, outputs["_figures"])
    beside[outputs["_tables.xlsx"]] = workbook(article)
    if delivered is not None:
        beside[notebook] = for_jupyter(_to_carry_on(executed, delivered, notebook.name))
    yielding = {**outputs.more, ".docx": word_file(article, exported)}
    if blocks.PLAN_FILE in exported:
        yielding[".toml"] = exported[blocks.PLAN_FILE]

    ours = companions.untouched(page)
    places = {end: companions.place_for(page, end, yielding[end], ours) for end in yielding}
    for ending, path in places.items():
        if path in ours or not os.path.lexists(path):
            beside[path] = yielding[ending]
    listed = _checksums(outputs, beside)
    used = (article.record or {}).get("used", {})
    shown = without_folders({k: v for k, v in {**parameters, **used}.items() if k != "plan"})
    contents = {**dict.fromkeys(_outdated(outputs, ours)), **beside}
    contents[outputs[".json"]] = report_json(article, shown)
    contents[page] = report_html(article, shown, listed)
    companions.write_with(page, contents, listed)
    return places


def _check(outputs: Outputs, fixed: list[Path]) -> None:
    """Refuse, before anything runs, to replace the user's own work."""
    for file in outputs.inputs:
        if any(path.resolve() == file.resolve() for path in fixed):
            raise InputError(
                f"The report would replace {file.name}. Choose another folder with --out."
            )
    ours, notebook, figures = (
        companions.untouched(outputs.page),
        outputs[".ipynb"],
        outputs["_figures"],
    )
    was_ours = notebook.name in (companions.listed_in(outputs.page) or {})
    if notebook in fixed and was_ours and notebook.exists() and notebook not in ours:
        raise InputError(
            f"{notebook} has been edited, so it will not be overwritten. To renew the report from "
            f'it, run: metalib build "{notebook}". To start afresh, move it, or choose another '
            "folder with --out."
        )
    earlier = [*figures.glob("figure-*")] if figures.is_dir() else []
    check_writable([*fixed, figures / "figure", *earlier], ours)


def _figures(
    article: Article, exported: Mapping[str, bytes], folder: Path
) -> dict[Path, str | bytes]:
    files: dict[Path, str | bytes] = {}
    for block in article.summary + article.body:
        if block["kind"] == "figure":
            for name, content in exported.items():
                if name.startswith(f"{block['name']}."):
                    files[folder / f"figure-{block['label'].split()[-1]}-{name}"] = content
    return files


def _checksums(outputs: Outputs, beside: Mapping[Path, str | bytes]) -> dict[str, str]:
    essences = {path: companions.essence(path, content) for path, content in beside.items()}
    # A notebook that is not written again keeps its checksum, so that it still counts as edited.
    earlier, notebook = companions.listed_in(outputs.page) or {}, outputs[".ipynb"].name
    kept = {notebook: earlier[notebook]} if notebook in earlier else {}
    return dict(sorted((kept | companions.checksums(essences, outputs.page.parent)).items()))


def _outdated(outputs: Outputs, ours: Collection[Path]) -> list[Path]:
    """Our earlier figures and spare copies. Those that are not written again are removed."""
    inputs, spare = {file.resolve() for file in outputs.inputs}, outputs[companions.OUR_COPY]
    return [
        path
        for path in sorted(ours)
        if path.resolve() not in inputs
        and (
            path.parent == outputs["_figures"]
            or (path.parent == spare.parent and path.name.startswith(spare.name))
        )
    ]


def _for_page(executed: NotebookNode) -> NotebookNode:
    """A copy without what is for JupyterLab alone, such as the outputs of cells tagged `look`."""
    notebook = nbformat.from_dict(executed)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = _NOT_ON_THE_PAGE.sub("", cell.source)
        elif "look" in tags_of(cell):
            cell.outputs = [output for output in cell.outputs if output.output_type == "stream"]
    return notebook


def _to_carry_on(executed: NotebookNode, values: Mapping[str, object], name: str) -> NotebookNode:
    notebook = with_values(executed, values)
    if cell := _title_cell(notebook):
        cell.source += _HOW_TO_RENEW.format(name=name.replace("`", ""))
    return notebook


def _title_cell(notebook: NotebookNode) -> NotebookNode | None:
    markdown = (cell for cell in notebook.cells if cell.cell_type == "markdown")
    return next((cell for cell in markdown if cell.source.startswith("# ")), None)
