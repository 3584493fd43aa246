"""Running one of our own notebooks in this process, which spares a kernel and its imports.

Only plain Python is run this way. A user's notebook gets a kernel.
"""

import ast
import io
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import nbformat
from nbformat import NotebookNode

from metalib.base.errors import FitError, InputError
from metalib.publishing import blocks
from metalib.publishing.bars import Bars
from metalib.publishing.notebooks import failure, sections

# The environment and the standard streams belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


def run_here(name: str, source: NotebookNode, settings: Mapping[str, str] = {}) -> NotebookNode:
    """A copy of a notebook with the outputs that a kernel would give it.

    `settings` are environment variables that hold while it runs.

    >>> from nbformat.v4 import new_code_cell, new_notebook
    >>> run_here("sum", new_notebook(cells=[new_code_cell("1 + 1")])).cells[0].outputs[0].data
    {'text/plain': '2'}
    """
    notebook, variables = nbformat.from_dict(source), {"__name__": "__main__"}
    count = 0
    with _ONE_AT_A_TIME, _environment(settings), Bars(name, len(notebook.cells)) as bars:
        for position, section in enumerate(sections(notebook)):
            if (cell := notebook.cells[position]).cell_type != "code":
                continue
            bars.start_cell(position, section)
            cell.execution_count = count = count + 1
            try:
                cell.outputs = nbformat.from_dict(_outputs(cell.source, variables, count))
            except InputError:
                raise
            except FitError as error:
                raise failure(name, section, error) from None
            except Exception as error:
                raise failure(name, section, f"{type(error).__name__}: {error}") from error
    return notebook


def _outputs(source: str, variables: dict[str, Any], count: int) -> list[dict[str, Any]]:
    outputs: list[dict[str, Any]] = []

    def display(data: dict[str, Any]) -> None:
        outputs.append({"output_type": "display_data", "data": data, "metadata": {}})

    code, value = ast.parse(source), None
    last = code.body.pop() if code.body and isinstance(code.body[-1], ast.Expr) else None
    token = blocks.DISPLAY.set(display)
    try:
        with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
            exec(compile(code, "<cell>", "exec"), variables)
            if isinstance(last, ast.Expr):
                value = eval(compile(ast.Expression(last.value), "<cell>", "eval"), variables)
    finally:
        blocks.DISPLAY.reset(token)
    for name, stream in (("stdout", stdout), ("stderr", stderr)):
        if text := stream.getvalue():
            outputs.append({"output_type": "stream", "name": name, "text": text})
    if value is not None:
        html = value._repr_html_() if hasattr(value, "_repr_html_") else None
        display({"text/plain": repr(value)} | ({"text/html": html} if html else {}))
        outputs[-1] |= {"output_type": "execute_result", "execution_count": count}
    return outputs


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(before)
