"""A build's progress on standard error: bars in a terminal, a line per section in a log."""

import sys
import time
from typing import Any, Self

from tqdm import tqdm

from metalib.base.progress import SECONDS_BETWEEN_LINES, tell, ticking

_CELLS_FORMAT = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
_LOOP_FORMAT = "  {desc} {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt}, {remaining} left"


class Bars:
    """One bar for a notebook's cells, and one below it for each long loop that is running.

    >>> with Bars("rates", cells=2) as bars:
    ...     bars.start_cell(0, "Data")
    """

    def __init__(self, name: str, cells: int) -> None:
        # A cell that runs in this process has its standard error redirected.
        self._name, self._stream = name, sys.stderr
        self._section, self._in_terminal = "", sys.stderr.isatty()
        self._began = self._last_line = time.monotonic()
        self._cells = self._bar(name, cells, _CELLS_FORMAT, leave=True)
        self._loops: dict[str, tqdm] = {}
        self._clock = ticking(self._show_time)

    def __enter__(self) -> Self:
        self._clock.__enter__()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        """Clear the loops' bars, and leave the notebook's where it got to."""
        self._clock.__exit__(None, None, None)
        for bar in self._loops.values():
            bar.close()
        if error is None:
            self._cells.n = self._cells.total
            self._cells.set_postfix_str("")
        self._cells.close()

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

    def _show_time(self) -> None:
        self._cells.refresh()
        if (now := time.monotonic()) - self._last_line >= SECONDS_BETWEEN_LINES:
            self._log(f"  {now - self._began:.0f} s so far")

    def _bar(self, description: str, total: int, layout: str, leave: bool = False) -> tqdm:
        return tqdm(
            desc=description,
            total=total,
            bar_format=layout,
            leave=leave,
            file=self._stream,
            dynamic_ncols=True,
            disable=not self._in_terminal,
        )

    def _log(self, message: str) -> None:
        self._last_line = time.monotonic()
        if not self._in_terminal:
            tell(f"{self._name}: {message}", self._stream)
