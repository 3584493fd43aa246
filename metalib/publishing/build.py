"""`metalib build`: check what was asked for, then run and write each report that has changed."""

import json
import os
from collections.abc import Collection, Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from metalib.base import cache, resources
from metalib.base.cores import CLUSTER_VARIABLE, JOBS_VARIABLE, cores
from metalib.base.errors import FitError, InputError
from metalib.base.progress import tell
from metalib.publishing import companions, freshness, ledger
from metalib.publishing.catalogue import read_sources
from metalib.publishing.files import check_writable, locked, sweep, write_whole
from metalib.publishing.index import index_html, pages_in
from metalib.publishing.launcher import FOLDER_VARIABLE

if TYPE_CHECKING:
    from nbformat import NotebookNode

_SUFFIXES = (".py", ".ipynb")
_MOST_DIFFERENCES_LISTED = 20

Values = dict[str, object]


def build(
    names: Sequence[str | Path] = (),
    *,
    out: Path | None = None,
    parameters: Mapping[str, object] = {},
    quick: bool = False,
    jobs: int | None = None,
    force: bool = False,
    cluster: str | None = None,
    notebooks: Path = resources.NOTEBOOKS,
) -> list[Path]:
    """Build the named reports, or all of them, and return their pages. The index is rewritten too.

    A name may be the path of a .py or .ipynb notebook, which always runs, in its own folder. The
    reports go into `out`, by default "reports". A review's notebook renews its own folder instead.

    A bundled report whose inputs have not changed is skipped, one whose code has not is set again
    without running it, and simulations and MCMC come from the cache, unless `force` is given.
    `cluster` is the address of a Dask scheduler for simulations.

    Raises InputError for a request that cannot be met, before anything runs, or for input that a
    notebook refuses. Raises FitError when a notebook fails, which leaves its previous report as it
    was, or, once all are written, when a printed number differs with no recorded reason.

    >>> build(["pet_proportions"], parameters={"level": "0.9"}, quick=True)  # doctest: +SKIP
    [PosixPath('reports/pet_proportions.html')]
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}.")
    paths = [Path(name).expanduser() for name in names if Path(name).suffix in _SUFFIXES]
    bundled = [str(name) for name in names if Path(name).suffix not in _SUFFIXES]
    sources = read_sources(bundled, Path(notebooks)) if bundled or not paths else {}
    own = _own_notebooks(paths, sources)
    given = _given_to_each(parameters, sources, own)
    reviews = {path: own.pop(path) for path in [*own] if _is_review(path, own[path])}
    folder = Path(out or "reports")
    reports = [*sources, *(path.stem for path in own)]
    files = {name: [folder / f"{name}.html", folder / f"{name}.json"] for name in reports}
    if reports:
        check_writable([*(path for pair in files.values() for path in pair), folder / "index.html"])
    cache.prune(results := cache.results_folder())
    settings = {
        cache.FOLDER_VARIABLE: str(results),
        cache.REFRESH_VARIABLE: "1" if force else "",
        JOBS_VARIABLE: str(cores(jobs)),
    } | ({CLUSTER_VARIABLE: cluster} if cluster else {})

    if sources:
        _renew(sources, given, files, quick, settings)
    for path, notebook in own.items():
        elsewhere = settings | {FOLDER_VARIABLE: str(path.parent.absolute())}
        for name, contents in _render({path.stem: notebook}, given, quick, elsewhere):
            _publish(folder, dict(zip(files[name], contents, strict=True)))
    pages = [page for page, _ in files.values()]
    for path, notebook in reviews.items():
        from metalib.publishing.reviews import build_review

        pages += build_review(path, notebook, Path(out or path.parent), given[path.stem])[:1]
    _check_ledgers({name: record for name, (_, record) in files.items()})
    return pages


def _renew(
    sources: Mapping[str, str],
    given: Mapping[str, Values],
    files: Mapping[str, list[Path]],
    quick: bool,
    settings: dict[str, str],
) -> None:
    """Write those of the bundled reports that are not what their notebooks would write now."""

    def stamps(*names: str) -> dict[str, Path]:
        around = f"{freshness.surroundings()} {quick}"
        return {name: freshness.stamp_for(sources[name], given[name], around) for name in names}

    before, out, stale = stamps(*sources), files[next(iter(sources))][0].parent, []
    for name in sources:
        if settings[cache.REFRESH_VARIABLE] or not freshness.is_fresh(before[name], files[name]):
            stale.append(name)
        else:
            tell(f"{name}: unchanged")
    if not stale:
        _publish(out, {})
        return
    from metalib.publishing.notebooks import for_report

    notebooks = {name: for_report(sources[name]) for name in stale}
    with closing(_render(notebooks, given, quick, settings)) as reports:
        for name, contents in reports:
            _publish(out, dict(zip(files[name], contents, strict=True)))
            # A file that was edited during the run may have been read before or after.
            if stamps(name)[name] == before[name]:
                freshness.mark_fresh(before[name], contents)


def _own_notebooks(paths: Sequence[Path], bundled: Collection[str]) -> dict[Path, "NotebookNode"]:
    if not paths:
        return {}
    from metalib.publishing.notebooks import read_notebook

    taken = ["index", *bundled]
    for path in paths:
        if path.stem in taken:
            raise InputError(f"{path} would give a second page named {path.stem}. Rename it.")
        taken.append(path.stem)
    return {path: read_notebook(path) for path in paths}


def _is_review(path: Path, notebook: "NotebookNode") -> bool:
    """Whether `analyze` wrote a notebook, however its user has changed it since."""
    has_look = any("look" in cell.metadata.get("tags", []) for cell in notebook.cells)
    return has_look or companions.listed_in(path.with_suffix(".html")) is not None


def _given_to_each(
    given: Mapping[str, object], sources: Mapping[str, str], own: Mapping[Path, "NotebookNode"]
) -> dict[str, Values]:
    if not given:
        return {name: {} for name in [*sources, *(path.stem for path in own)]}
    from metalib.publishing.notebooks import for_report
    from metalib.publishing.parameters import assign, declared

    notebooks = {name: for_report(source) for name, source in sources.items()}
    notebooks |= {path.stem: notebook for path, notebook in own.items()}
    values = assign(given, {name: declared(name, each) for name, each in notebooks.items()})
    for path in own:
        # Such a notebook runs in another folder than the one from which a file was named.
        for key, value in values[path.stem].items():
            if isinstance(value, str) and os.path.isfile(value):
                values[path.stem][key] = os.path.abspath(value)
    return {name: {key: each[key] for key in given if key in each} for name, each in values.items()}


def _render(
    notebooks: Mapping[str, "NotebookNode"],
    given: Mapping[str, Values],
    quick: bool,
    settings: dict[str, str],
) -> Generator[tuple[str, tuple[str, str]], None, None]:
    """Each report's page and JSON, as its notebook finishes."""
    # Jupyter's packages take longer to import than a build with nothing to do takes in all.
    from metalib.publishing.article import arrange
    from metalib.publishing.notebooks import check_markdown
    from metalib.publishing.parameters import declared, without_folders
    from metalib.publishing.render import report_html, report_json
    from metalib.publishing.reuse import with_outputs

    values = {}
    for name, notebook in notebooks.items():
        check_markdown(name, notebook)
        defaults = {key: own.default for key, own in declared(name, notebook).items()}
        values[name] = defaults | given[name]
        if quick and "quick" in defaults:
            values[name]["quick"] = True
    with closing(with_outputs(notebooks, values, settings)) as finished:
        for name, executed in finished:
            try:
                article = arrange(executed)
                shown = without_folders(values[name] | (article.record or {}).get("used", {}))
                contents = report_html(article, shown, name=name), report_json(article, shown)
            except FitError as error:
                raise FitError(f"{name} could not be set as a page: {error}") from None
            yield name, contents


def _publish(out: Path, contents: Mapping[Path, str]) -> None:
    pages = {path.stem: content for path, content in contents.items() if path.suffix == ".html"}
    # Another build must not slip in between a page and its JSON, or leave a page off the index.
    with locked(out):
        sweep(out)
        present = pages_in(out)
        index = index_html(present | pages)
        if contents or index != present.get("index"):
            write_whole({**contents, out / "index.html": index})


def _check_ledgers(records: Mapping[str, Path]) -> None:
    differences = [
        f"{name}: {line}"
        for name, record in records.items()
        for line in ledger.failures(json.loads(record.read_bytes())["ledger"])
    ]
    lines = differences[:_MOST_DIFFERENCES_LISTED]
    if left_out := len(differences) - len(lines):
        lines.append(f"and {left_out} more, listed in the ledger")
    if lines:
        opening = "The reports were written, but these numbers differ with no recorded reason:"
        raise FitError("\n  ".join([opening, *lines]))
