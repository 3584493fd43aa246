"""`metalib build`: check what was asked for, then run, render and write each report."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from nbformat import NotebookNode

from metalib import resources
from metalib.errors import FitError, InputError
from metalib.publishing import ledger
from metalib.publishing.article import arrange
from metalib.publishing.execute import execute
from metalib.publishing.files import check_writable, write_whole
from metalib.publishing.index import index_html, pages_in
from metalib.publishing.notebooks import check_markdown, read_notebooks, without_tags
from metalib.publishing.parameters import assign, declared, without_folders
from metalib.publishing.render import report_html, report_json

_MOST_DIFFERENCES_LISTED = 20


def build(
    names: Sequence[str] = (),
    *,
    out: Path = Path("reports"),
    parameters: Mapping[str, object] = {},
    quick: bool = False,
    jobs: int | None = None,
    force: bool = False,
    notebooks: Path = resources.NOTEBOOKS,
) -> list[Path]:
    """Build the named reports, or all of them, and return their pages. The index is rewritten too.

    Raises InputError for a request that cannot be met, before anything runs, or for input that a
    notebook refuses. Raises FitError when a notebook fails, which leaves its previous report as it
    was, or, once all are written, when a printed number differs with no recorded reason.

    Every build reruns its notebooks, so `force` changes nothing at present.

    >>> build(["pet_proportions"], parameters={"level": "0.9"}, quick=True)  # doctest: +SKIP
    [PosixPath('reports/pet_proportions.html')]
    """
    out = Path(out)
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}.")
    found = read_notebooks(names, Path(notebooks))
    sources = {name: without_tags(source, {"review"}) for name, source in found.items()}
    values = assign(parameters, {name: declared(name, source) for name, source in sources.items()})
    targets = [out / f"{name}.{suffix}" for name in sources for suffix in ("html", "json")]
    check_writable([*targets, out / "index.html"])
    for name, source in sources.items():
        check_markdown(name, source)
        if quick and "quick" in values[name]:
            values[name]["quick"] = True

    differences = []
    for name, source in sources.items():
        entries = _publish(name, execute(name, source, values[name], jobs), values[name], out)
        differences += [f"{name}: {line}" for line in ledger.unexplained(entries)]
    if differences:
        raise FitError(_describe(differences))
    return [out / f"{name}.html" for name in sources]


def _publish(
    name: str, notebook: NotebookNode, values: Mapping[str, object], out: Path
) -> list[ledger.Entry]:
    try:
        article = arrange(notebook)
        recorded = without_folders({**values, **(article.record or {}).get("used", {})})
        page = report_html(article, recorded)
    except FitError as error:
        raise FitError(f"{name} could not be set as a page: {error}") from None
    write_whole(
        {
            out / f"{name}.html": page,
            out / f"{name}.json": report_json(article, recorded),
            out / "index.html": index_html(pages_in(out) | {name: page}),
        }
    )
    return article.record["ledger"] if article.record else []


def _describe(differences: list[str]) -> str:
    lines = differences[:_MOST_DIFFERENCES_LISTED]
    if left_out := len(differences) - len(lines):
        lines.append(f"and {left_out} more, listed in the ledger")
    opening = "The reports were written, but these numbers differ with no recorded reason:"
    return "\n  ".join([opening, *lines])
