"""`metalib analyze`: a table or a plan → the review's notebook for its kind → the report."""

import os
import re
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from nbformat import NotebookNode

from metalib.analysis import Analysis, Source
from metalib.base import resources
from metalib.base.errors import InputError
from metalib.base.options import OPTIONS
from metalib.base.progress import tell, waiting
from metalib.plots.sizes import use_width
from metalib.publishing import companions
from metalib.publishing.catalogue import NOTEBOOK_OF
from metalib.publishing.figures import use_formats
from metalib.publishing.in_process import run_here
from metalib.publishing.notebooks import read_notebooks, without_tags
from metalib.publishing.parameters import Parameter, assign, declared, with_values
from metalib.publishing.reviews import Outputs, on_kernel, with_title, write_review
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.tables.plan import Plan, is_plan, relative_path

_NOT_FOR_REVIEWS = ("paper", "exercise", "solution")
_TABLE_ENDING = "_data.csv"


def analyze(source: Source, out: str | PathLike[str] | None = None, **options: Any) -> list[Path]:
    """Do what `metalib analyze` does, and return the paths that were written, the page first.

    Args:
        source: a table's file, a plan's file, a `Plan` or a DataFrame. A DataFrame is saved beside
            the report as STEM_data.csv, so that the plan and the notebook can read it.
        out: the folder; by default the current one or, for a plan's file, its own.
        options: `kind`, and any option of the command. They win over the plan's.

    >>> analyze("studies.csv", out="report", level=0.9)  # doctest: +SKIP
    [PosixPath('report/studies.html'), PosixPath('report/studies.json'), ...]
    """
    page = _page_of(source, out)
    if not isinstance(source, pd.DataFrame):
        return _review(source, Outputs(page), options)
    with _saved(source, page) as (file, outputs):
        return _review(file, outputs, options, table_folder=file.parent)


def analyze_with(
    file: Path,
    kind: str | None,
    *,
    out: Path = Path(),
    parameters: Mapping[str, object] = {},
    leave_out: Collection[str] = (),
    notebooks: Path = resources.NOTEBOOKS,
    kernel: object = None,
) -> list[Path]:
    """`analyze` with the review notebooks in a folder of one's own.

    `parameters` are the options, and any that such a notebook adds. Cells with a tag in `leave_out`
    are not run. `kernel` is not used.
    """
    file, notebooks = Path(file).expanduser(), Path(notebooks)
    outputs = Outputs(_page_of(file, out), [file])
    name = "groups" if parameters.get("by") or kind is None else kind
    notebook = _notebook(name, notebooks, leave_out)
    if "plan" in declared(name, notebook):
        return _review(file, outputs, {"kind": kind, **parameters}, notebooks, leave_out)
    # A copy of an earlier release's notebook reads and fits for itself.
    accepted = {"title": Parameter("title", frozenset({"str"}), None)} | declared(name, notebook)
    fixed = {"data": str(file.resolve())} | ({"kind": kind} if name == "groups" else {})
    accepted = {key: parameter for key, parameter in accepted.items() if key not in fixed}
    values = fixed | assign(parameters, {name: accepted})[name]
    notebook = with_values(with_title(notebook, values["title"]), values)
    return write_review(outputs, notebook, on_kernel(), values, values)


def _review(
    source: Source,
    outputs: Outputs,
    options: Mapping[str, Any],
    notebooks: Path = resources.NOTEBOOKS,
    leave_out: Collection[str] = (),
    table_folder: Path | None = None,
) -> list[Path]:
    is_ours = notebooks == resources.NOTEBOOKS
    known = {k: v for k, v in options.items() if is_ours or k in OPTIONS or k == "kind"}
    with waiting(f"{outputs.page.stem}: reading", patience=1.5):
        analysis = Analysis.of(source, for_review=True, **known)
        plan = analysis.spelt_out()
    assert plan.file is not None
    name = "groups" if analysis.groups.by else analysis.kind_of(analysis.table)
    if name == "outcomes" and len(outcomes_in(analysis.table)) == 1:
        leave_out = [*leave_out, "borrowing"]
    notebook = _notebook(name, notebooks, leave_out)
    values = _values(plan, declared(name, notebook), {k: options[k] for k in {*options} - {*known}})
    title = plan.analysis.get("title")
    inputs = [plan.file, *([Path(str(source))] if is_plan(source) else [])]
    columns = options.get("columns")
    paths = _write_and_tidy(
        replace(outputs, inputs=inputs),
        with_values(with_title(notebook, title), values),
        run_here if is_ours else on_kernel(),
        {**values, "title": title, "columns": columns and str(columns)},
        values | {"data": relative_path(plan.file, table_folder or outputs.page.parent).as_posix()},
        table_folder,
    )
    for note in analysis.notes:
        tell(f"metalib: {note}")
    return paths


def _write_and_tidy(*arguments: Any) -> list[Path]:
    """A notebook that runs in this process must not leave its figures' settings behind."""
    try:
        return write_review(*arguments)
    finally:
        use_width(None)
        use_formats(None)


def _values(
    plan: Plan, parameters: Mapping[str, Parameter], own: Mapping[str, object]
) -> dict[str, object]:
    """Each parameter's value. What the notebook has no parameter for goes in the one named plan."""
    options = {"sheet": plan.sheet, "where": plan.where, **plan.analysis}
    taken = {
        name: value for name, value in options.items() if name in parameters and value is not None
    }
    rest = replace(plan.with_options(**dict.fromkeys(taken)), file=None, unused=())
    values = assign({**taken, **own}, {"this notebook": parameters})["this notebook"]
    return values | {"data": os.path.abspath(str(plan.file)), "plan": f"\n{rest.to_toml()}"}


def _notebook(kind: str, folder: Path, leave_out: Collection[str]) -> NotebookNode:
    """FOLDER/reviews/KIND.py or, if a user's folder has none, its copy of a paper's notebook."""
    name, place = kind, folder / "reviews"
    if not (place / f"{kind}.py").is_file():
        if kind not in NOTEBOOK_OF:
            raise InputError(f"There is no notebook {kind}.py in {place}.")
        name, place = NOTEBOOK_OF[kind], folder
    return without_tags(read_notebooks([name], place)[name], {*_NOT_FOR_REVIEWS, *leave_out})


def _page_of(source: Source, out: str | PathLike[str] | None) -> Path:
    file: Any = source.file if isinstance(source, Plan) else source
    file = Path(os.path.expanduser(file)) if isinstance(file, str | PathLike) else Path("studies")
    stem = re.sub(rf"{companions.OUR_COPY}(_\d+)?$", "", file.stem) if is_plan(file) else file.stem
    folder = file.parent if is_plan(file) else Path()
    return (folder if out is None else Path(os.path.expanduser(out))) / f"{stem or 'studies'}.html"


@contextmanager
def _saved(frame: pd.DataFrame, page: Path) -> Iterator[tuple[Path, Outputs]]:
    """A DataFrame as a file in a scratch folder, under the name that it will have by the page."""
    if shared := frame.attrs.get("shared"):
        # Rows from one study were given labels of their own when they were read.
        frame = frame.assign(study=frame["study"].replace(shared))
    content = frame.to_csv(index=any(frame.index.names), lineterminator="\n")
    name = companions.place_for(page, _TABLE_ENDING, content, companions.untouched(page)).name
    with tempfile.TemporaryDirectory(prefix="metalib-") as scratch:
        (file := Path(scratch, name)).write_bytes(content.encode())
        yield file, Outputs(page, more={_TABLE_ENDING: content})
