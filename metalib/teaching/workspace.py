"""Keep a participant's work apart from the lesson's variables, and explain a cell that stops.

A cell is the participant's if it sets `answer`. JupyterLab also tells the kernel about each cell,
so there an exercise's other cells, and any that were added to a handout, count too. Such cells
work on copies of the lesson's variables, and the originals return when a lesson's cell runs.
"""

import ast
import builtins
import re
from contextlib import suppress
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from IPython import get_ipython
from IPython.core.interactiveshell import ExecutionInfo, ExecutionResult, InteractiveShell

from metalib.base.words import joined
from metalib.publishing import page

ANSWER = "answer"
_MUTABLE = (pd.DataFrame, pd.Series, np.ndarray, np.random.Generator, list, dict, set)
_HANDED_OUT = re.compile(r"cell-\d+")
_RUN_ABOVE = "Select this cell, choose **Run ▸ Run All Above Selected Cell**, and run it again."
_FAILED_CHECK = (
    "**This cell's check failed:** its result is not the one that the lesson expects. That happens "
    "when a number was changed, here or above, or when cells ran out of order. If you changed "
    "something on purpose, nothing is broken: put `#` before the `assert` line to go on. "
    f"Otherwise undo the edit (Ctrl-Z). {_RUN_ABOVE}"
)


class Workspace:
    """Watches the cells that a shell runs."""

    def __init__(self, shell: InteractiveShell) -> None:
        self._shell = shell
        self._lesson: dict[str, Any] | None = None
        """The lesson's variables, for as long as the participant's copies stand in for them."""
        self._left_behind: dict[str, Any] = {}
        self._exercise: str | None = None
        self._in_handout = self._is_answering = False
        self._before_added_cell: dict[str, Any] = {}
        shell.user_ns.setdefault(ANSWER, None)
        shell.events.register("pre_run_cell", self._before)
        shell.events.register("post_run_cell", self._after)

    def answer_to(self, exercise: str, answer: object) -> object:
        """The answer, or None if it was given for another exercise."""
        if self._lesson is None or answer is not self._shell.user_ns.get(ANSWER):
            return answer
        self._exercise = self._exercise or exercise
        return answer if self._exercise == exercise else None

    def _before(self, cell: ExecutionInfo) -> None:
        metadata, (read, written) = self._metadata(), _names(cell.raw_cell or "")
        tags = set(metadata.get("tags", []))
        handed_out = bool(_HANDED_OUT.fullmatch(metadata.get("cellId", "")))
        self._in_handout |= handed_out
        is_added = self._in_handout and not (handed_out or tags)
        self._is_answering = ANSWER in written
        if is_added:
            self._open()
            self._before_added_cell = self._variables()
        elif read & {ANSWER, "check_answer"} and not self._is_answering:
            # Checking an answer, or looking at it, is still part of its exercise.
            return
        elif self._is_answering or tags & {"exercise", "solution"}:
            if self._exercise not in (None, metadata.get("exercise")) and ANSWER not in read:
                self._close()
            self._open()
            self._exercise = metadata.get("exercise")
        else:
            self._close()

    def _after(self, result: ExecutionResult | None) -> None:
        before, self._before_added_cell = self._before_added_cell, {}
        lesson, now = self._lesson or {}, self._shell.user_ns
        changed = [f"`{n}`" for n in lesson if n in before and now.get(n) is not before[n]]
        if changed:
            page.say(
                f"*The lesson's own cells will still see their own {joined(changed)}. "
                "To change the lesson, edit its cells.*"
            )
        if self._is_answering and result and not result.success:
            # The answer before it must not be judged in its place.
            now[ANSWER] = None
        error = result.error_in_exec if result else None
        if self._lesson is None and isinstance(error, AssertionError):
            page.say(_FAILED_CHECK)
        elif isinstance(error, NameError) and error.name:
            page.say(
                f"**Python does not know `{error.name}` yet.** Unless it is misspelt, a cell above "
                f"has not been run, perhaps a collapsed one. {_RUN_ABOVE}"
            )

    def _open(self) -> None:
        if self._lesson is not None:
            return
        self._lesson = {
            name: value
            for name, value in self._variables().items()
            if name not in self._left_behind or value is not self._left_behind[name]
        }
        for name, value in self._lesson.items():
            # A list may hold something that cannot be copied, such as an open file.
            with suppress(Exception):
                if isinstance(value, _MUTABLE):
                    self._shell.user_ns[name] = deepcopy(value)

    def _close(self) -> None:
        if self._lesson is None:
            return
        own = {name: v for name, v in self._variables().items() if name not in self._lesson}
        # The participant's new names stay for later use, unless they hide one such as `sum`.
        for name in own.keys() & vars(builtins).keys():
            del self._shell.user_ns[name]
        self._shell.user_ns.update(self._lesson | {ANSWER: None})
        self._lesson, self._exercise, self._left_behind = None, None, own

    def _variables(self) -> dict[str, Any]:
        hidden = self._shell.user_ns_hidden
        return {
            name: value
            for name, value in self._shell.user_ns.items()
            if not (name.startswith("_") or name == ANSWER or hidden.get(name, hidden) is value)
        }

    def _metadata(self) -> dict[str, Any]:
        kernel = getattr(self._shell, "kernel", None)
        return kernel.get_parent().get("metadata", {}) if kernel else {}


def workspace() -> Workspace | None:
    """The workspace of the running notebook, which the first call starts. None outside IPython.

    >>> workspace() is workspace()
    True
    """
    shell = get_ipython()
    return _workspace_of(shell) if shell else None


_workspace_of = cache(Workspace)


def _names(source: str) -> tuple[set[str], set[str]]:
    """The names that a cell reads, and those that it sets."""
    shell = get_ipython()
    try:
        tree = ast.parse(shell.transform_cell(source) if shell else source)
    except SyntaxError:
        # It will not run, but a mistyped answer must still withdraw the one before it.
        return set(), {ANSWER} & set(re.findall(r"\w+", source))
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
    return read, {name.id for name in names if isinstance(name.ctx, ast.Store)}
