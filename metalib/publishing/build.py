"""`metalib build`: check what was asked for, then run and write each report that has changed."""

import json
import sys
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from metalib import cache, resources
from metalib.cores import CLUSTER_VARIABLE, JOBS_VARIABLE, cores
from metalib.errors import FitError, InputError
from metalib.publishing import freshness, ledger
from metalib.publishing.catalogue import read_sources
from metalib.publishing.files import check_writable, locked, write_whole
from metalib.publishing.index import index_html, pages_in

_MOST_DIFFERENCES_LISTED = 20

Values = dict[str, object]


def build(
    names: Sequence[str] = (),
    *,
    out: Path = Path("reports"),
    parameters: Mapping[str, object] = {},
    quick: bool = False,
    jobs: int | None = None,
    force: bool = False,
    cluster: str | None = None,
    notebooks: Path = resources.NOTEBOOKS,
) -> list[Path]:
    """Build the named reports, or all of them, and return their pages. The index is rewritten too.

    A report whose inputs have not changed is skipped, one whose code has not is set again without
    running it, and simulations and MCMC come from the cache, unless `force` is given. `cluster`
    is the address of a Dask scheduler for simulations.

    Raises InputError for a request that cannot be met, before anything runs, or for input that a
    notebook refuses. Raises FitError when a notebook fails, which leaves its previous report as it
    was, or, once all are written, when a printed number differs with no recorded reason.

    >>> build(["pet_proportions"], parameters={"level": "0.9"}, quick=True)  # doctest: +SKIP
    [PosixPath('reports/pet_proportions.html')]
    """
    out = Path(out)
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}.")
    sources = read_sources(names, Path(notebooks))
    given = _given_to_each(parameters, sources)
    files = {name: [out / f"{name}.html", out / f"{name}.json"] for name in sources}
    check_writable([*(path for pair in files.values() for path in pair), out / "index.html"])

    def stamps() -> dict[str, Path]:
        around = f"{freshness.surroundings()} {quick}"
        return {name: freshness.stamp_for(sources[name], given[name], around) for name in sources}

    before, results = stamps(), cache.results_folder()
    cache.prune(results)
    stale = {}
    for name, source in sources.items():
        if force or not freshness.is_fresh(before[name], files[name]):
            stale[name] = source
        else:
            print(f"{name}: unchanged", file=sys.stderr)
    if stale:
        settings = {
            cache.FOLDER_VARIABLE: str(results),
            cache.REFRESH_VARIABLE: "1" if force else "",
            JOBS_VARIABLE: str(cores(jobs)),
        } | ({CLUSTER_VARIABLE: cluster} if cluster else {})
        with closing(_render(stale, given, quick, settings)) as reports:
            for name, contents in reports:
                _publish(out, dict(zip(files[name], contents, strict=True)))
                # A file that was edited during the run may have been read before or after.
                if stamps()[name] == before[name]:
                    freshness.mark_fresh(before[name], contents)
    else:
        _publish(out, {})
    _check_ledgers({name: record for name, (_, record) in files.items()})
    return [page for page, _ in files.values()]


def _given_to_each(given: Mapping[str, object], sources: Mapping[str, str]) -> dict[str, Values]:
    if not given:
        return {name: {} for name in sources}
    from metalib.publishing.notebooks import for_report
    from metalib.publishing.parameters import assign, declared

    values = assign(given, {name: declared(name, for_report(s)) for name, s in sources.items()})
    return {name: {key: own[key] for key in given if key in own} for name, own in values.items()}


def _render(
    sources: Mapping[str, str], given: Mapping[str, Values], quick: bool, settings: dict[str, str]
) -> Generator[tuple[str, tuple[str, str]], None, None]:
    """Each report's page and JSON, as its notebook finishes."""
    # Jupyter's packages take longer to import than a build with nothing to do takes in all.
    from metalib.publishing.article import arrange
    from metalib.publishing.notebooks import check_markdown, for_report
    from metalib.publishing.parameters import declared, without_folders
    from metalib.publishing.render import report_html, report_json
    from metalib.publishing.reuse import with_outputs

    notebooks, values = {}, {}
    for name, source in sources.items():
        notebooks[name] = for_report(source)
        check_markdown(name, notebooks[name])
        defaults = {key: own.default for key, own in declared(name, notebooks[name]).items()}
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
