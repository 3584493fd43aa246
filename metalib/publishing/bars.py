"""A build's progress on standard error: bars in a terminal, a line per section in a log."""

import sys
from typing import Any

from tqdm import tqdm

_CELLS_FORMAT = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
_LOOP_FORMAT = "  {desc} {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt}, {remaining} left"


class Bars:
    """One bar for a notebook's cells, and one below it for each long loop that is running.

    >>> bars = Bars("rates", cells=2)
    >>> bars.start_cell(0, "Data")
    >>> bars.close(complete=True)
    """

    def __init__(self, name: str, cells: int) -> None:
        self._name = name
        self._section = ""
        self._in_terminal = sys.stderr.isatty()
        self._cells = self._bar(name, cells, _CELLS_FORMAT, leave=True)
        self._loops: dict[str, tqdm] = {}

    def start_cell(self, position: int, section: str) -> None:
        """Show that the cells before this one are done."""
        if section != self._section:
            self._log(section)
        self._section = section
        self._cells.n = position
        self._cells.set_postfix_str(section)

    def show_loop(self, state: dict[str, Any]) -> None:
        """Show a message from `metalib.base.progress.track`."""
        description = state["description"]
        if description not in self._loops:
            self._log(f"  {description} ({state['total']})")
            self._loops[description] = self._bar(description, state["total"], _LOOP_FORMAT)
        bar = self._loops[description]
        bar.update(state["done"] - bar.n)
        self._cells.refresh()
        if state["finished"]:
            self._loops.pop(description).close()

    def close(self, complete: bool) -> None:
        """Clear the loops' bars, and leave the notebook's where it got to."""
        for bar in self._loops.values():
            bar.close()
        if complete:
            self._cells.n = self._cells.total
            self._cells.set_postfix_str("")
        self._cells.close()

    def _bar(self, description: str, total: int, layout: str, leave: bool = False) -> tqdm:
        return tqdm(
            desc=description,
            total=total,
            bar_format=layout,
            leave=leave,
            dynamic_ncols=True,
            disable=not self._in_terminal,
        )

    def _log(self, message: str) -> None:
        if not self._in_terminal:
            print(f"{self._name}: {message}", file=sys.stderr, flush=True)
