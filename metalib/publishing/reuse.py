"""The outputs of a notebook's last run, which serve again for as long as its code is the same."""

import os
import re
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from nbformat import NotebookNode

from metalib.base import cache
from metalib.base.cores import JOBS_VARIABLE
from metalib.base.progress import tell
from metalib.publishing import freshness
from metalib.publishing.launcher import FOLDER_VARIABLE

_QUOTED = re.compile(r"""(["'])(.*?)\1""")


def with_outputs(
    notebooks: Mapping[str, NotebookNode],
    values: Mapping[str, Mapping[str, object]],
    settings: Mapping[str, str],
) -> Generator[tuple[str, NotebookNode], None, None]:
    """Yield each notebook with its outputs, and run only those whose code or inputs have changed.

    `values` are each one's parameters, and `settings` the environment variables of the kernels.
    """
    around, changed = freshness.surroundings(), {}
    # There is no telling what a notebook in a folder of its own reads or imports.
    may_reuse = not settings[cache.REFRESH_VARIABLE] and FOLDER_VARIABLE not in settings
    for name, notebook in notebooks.items():
        last = _LastRun.of(name, notebook, values[name], around)
        if may_reuse and last.restore(notebook):
            tell(f"{name}: the code is unchanged, so its outputs are reused")
            yield name, notebook
        else:
            changed[name] = last
    if not changed:
        return
    # papermill takes longer to import than all the pages take to set.
    from metalib.publishing.execute import Run
    from metalib.publishing.schedule import run_all

    runs = {name: Run(name, notebooks[name], values[name], settings) for name in changed}
    with closing(run_all(runs, int(settings[JOBS_VARIABLE]))) as finished:
        for name, executed in finished:
            # A file that was edited during the run may have been read before or after.
            now = _LastRun.of(name, notebooks[name], values[name], freshness.surroundings())
            if now == changed[name] and FOLDER_VARIABLE not in settings:
                now.keep(executed)
            yield name, executed


@dataclass(frozen=True)
class _LastRun:
    """A notebook has one entry for each set of parameters, so edits do not fill the cache."""

    entry: Path
    inputs: str

    @classmethod
    def of(
        cls, name: str, notebook: NotebookNode, values: Mapping[str, object], around: str
    ) -> "_LastRun":
        """Where its outputs are kept, and a digest of all that they depend on."""
        code = [cell.source for cell in _code_cells(notebook)]
        # Any quoted text may name a file that the notebook reads, from the current folder.
        quoted = _QUOTED.findall("\n".join(code))
        named = {f"text {position}": text for position, (_, text) in enumerate(quoted)}
        place = cache.digest("outputs", os.getcwd(), name, sorted(values.items()))
        stamp = freshness.stamp_for(repr(code), {**values, **named}, around)
        return cls(cache.results_folder() / place, stamp.name)

    def restore(self, notebook: NotebookNode) -> bool:
        """Give the notebook its outputs, if they are there."""
        inputs, outputs = cache.load(self.entry) or (None, [])
        if inputs != self.inputs:
            return False
        for cell, own in zip(_code_cells(notebook), outputs, strict=True):
            cell.outputs = own
        return True

    def keep(self, executed: NotebookNode) -> None:
        """Store the outputs of a run that reached its end."""
        cache.store(self.entry, (self.inputs, [cell.outputs for cell in _code_cells(executed)]))


def _code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [
        cell
        for cell in notebook.cells
        if cell.cell_type == "code" and "injected-parameters" not in cell.metadata.get("tags", [])
    ]
