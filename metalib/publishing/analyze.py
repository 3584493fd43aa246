"""`metalib analyze`: run a notebook on the user's own table, without the paper's story."""

import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from metalib import resources
from metalib.errors import FitError, InputError
from metalib.publishing import blocks, companions
from metalib.publishing.article import arrange
from metalib.publishing.catalogue import NOTEBOOK_OF
from metalib.publishing.execute import Run
from metalib.publishing.files import check_writable, write_whole
from metalib.publishing.notebooks import read_notebooks, without_tags
from metalib.publishing.parameters import assign, declared, without_folders
from metalib.publishing.render import report_html, report_json
from metalib.publishing.workbook import workbook

_NOT_FOR_REVIEWS = ("paper", "exercise", "solution")


def analyze(
    file: Path,
    kind: str,
    *,
    out: Path = Path(),
    parameters: Mapping[str, object] = {},
    leave_out: Collection[str] = (),
    notebooks: Path = resources.NOTEBOOKS,
) -> list[Path]:
    """Write a report on a table of this kind, and return what was written, the page first.

    Beside STEM.html and STEM.json go the executed notebook, a workbook of the tables and a folder
    of the figures. Nothing is written if any of them would replace the user's own work. Cells with
    a tag in `leave_out` are not run.

    >>> analyze(Path("studies.csv"), "accuracy", parameters={"level": "0.9"})  # doctest: +SKIP
    [PosixPath('studies.html'), PosixPath('studies.json'), ...]
    """
    file, out, name = Path(file).expanduser(), Path(out), NOTEBOOK_OF[kind]
    source = without_tags(read_notebooks([name], notebooks)[name], {*_NOT_FOR_REVIEWS, *leave_out})
    accepted = declared(name, source)
    del accepted["data"]
    values = {"data": str(file.resolve())} | assign(parameters, {kind: accepted})[kind]

    endings = (".html", ".json", ".ipynb", "_tables.xlsx", "_figures")
    page, record, carry_on, tables, figures = (out / f"{file.stem}{ending}" for ending in endings)
    if any(path.resolve() == file.resolve() for path in (page, record, carry_on)):
        raise InputError(f"The report would replace {file.name}. Choose another folder with --out.")
    untouched = companions.untouched(page)
    earlier_figures = [*figures.glob("figure-*")] if figures.is_dir() else []
    check_writable(
        [page, record, carry_on, tables, figures / "figure", *earlier_figures], untouched
    )

    with tempfile.TemporaryDirectory(prefix="metalib-") as scratch:
        executed = Run(file.name, source, values, {blocks.EXPORT_VARIABLE: scratch}).finish()
        try:
            article = arrange(executed)
            beside: dict[Path, str | bytes] = {
                carry_on: _for_jupyter(executed),
                tables: workbook(article),
            }
            for block in article.summary + article.body:
                if block["kind"] == "figure":
                    stem = f"figure-{block['label'].split()[-1]}-{block['name']}"
                    for saved in Path(scratch).glob(f"{block['name']}.*"):
                        beside[figures / f"{stem}{saved.suffix}"] = saved.read_bytes()
            shown = without_folders({**values, **(article.record or {}).get("used", {})})
            html = report_html(article, shown, companions.checksums(beside, out))
        except FitError as error:
            raise FitError(
                f"The report on {file.name} could not be set as a page: {error}"
            ) from None
    untouched = companions.untouched(page)
    write_whole({**beside, record: report_json(article, shown), page: html}, untouched)
    for outdated in set(earlier_figures) & untouched - set(beside):
        outdated.unlink()
    return [page, record, carry_on, tables, figures]


def _for_jupyter(executed: NotebookNode) -> str:
    notebook = nbformat.from_dict(executed)
    notebook.metadata = {"kernelspec": executed.metadata.kernelspec}
    for position, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{position}", {"tags": cell.metadata.get("tags", [])}
        for output in cell.get("outputs", []):
            output.get("data", {}).pop(blocks.MIME_TYPE, None)
    return nbformat.writes(nbformat.from_dict(notebook)) + "\n"
