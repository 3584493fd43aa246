"""The parameters that a notebook declares, and the values that a user gives them."""

import ast
import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from metalib.base.errors import FitError
from metalib.base.options import refuse_unknown, typed

if TYPE_CHECKING:
    from nbformat import NotebookNode

# In the order in which they are tried for a union: any text is a valid str.
_TYPES = {"int": int, "float": float, "bool": bool, "str": str}


@dataclass(frozen=True)
class Parameter:
    """One line of a parameters cell.

    >>> Parameter("seed", frozenset({"int", "None"}), None).convert("12")
    12
    """

    name: str
    types: frozenset[str]
    default: object

    def convert(self, value: object) -> object:
        """Turn a value, or its spelling on the command line, into the declared type."""
        types = [_TYPES[name] for name in _TYPES if name in self.types]
        return typed(self.name, value, types, optional="None" in self.types)


def declared(name: str, notebook: "NotebookNode") -> dict[str, Parameter]:
    """Read the cell tagged `parameters`, without running it.

    >>> from nbformat.v4 import new_code_cell, new_notebook
    >>> cell = new_code_cell("level: float = 0.95", metadata={"tags": ["parameters"]})
    >>> declared("rates", new_notebook(cells=[cell]))["level"].default
    0.95
    """
    cells = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    try:
        statements = ast.parse(cells[0].source).body if cells else []
        parameters = [_parameter(statement) for statement in statements]
    except (SyntaxError, ValueError) as error:
        raise FitError(f"The parameters cell of {name} cannot be read: {error}") from None
    return {parameter.name: parameter for parameter in parameters}


def assign(
    given: Mapping[str, object], declarations: Mapping[str, Mapping[str, Parameter]]
) -> dict[str, dict[str, object]]:
    """Give each value to the notebooks that declare it. Return their values, defaults included.

    >>> seed = Parameter("seed", frozenset({"int"}), 1)
    >>> assign({"seed": "7"}, {"first": {"seed": seed}, "second": {}})
    {'first': {'seed': 7}, 'second': {}}
    """
    valid = dict.fromkeys(key for parameters in declarations.values() for key in parameters)
    refuse_unknown(given, valid, ", ".join(declarations))
    return {
        name: {
            key: parameter.convert(given[key]) if key in given else parameter.default
            for key, parameter in parameters.items()
        }
        for name, parameters in declarations.items()
    }


def with_values(source: "NotebookNode", values: Mapping[str, object]) -> "NotebookNode":
    """A copy with the values in its own parameters cell, where a user would have typed them."""
    notebook = deepcopy(source)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            # The parser counts columns in bytes.
            lines = cell.source.encode().splitlines(keepends=True)
            starts, code = [0, *accumulate(map(len, lines))], b"".join(lines)
            statements: list[Any] = ast.parse(cell.source).body
            for statement in reversed(statements):
                old, parameter = statement.value, _parameter(statement)
                if (new := values.get(parameter.name, parameter.default)) != parameter.default:
                    start = starts[old.lineno - 1] + old.col_offset
                    end = starts[old.end_lineno - 1] + old.end_col_offset
                    code = (
                        code[:start] + _as_code(new).encode(errors="backslashreplace") + code[end:]
                    )
            cell.source = code.decode()
    return notebook


def without_folders(values: Mapping[str, object]) -> dict[str, object]:
    """Shorten paths of files to their names, which is all that a report may show.

    >>> without_folders({"data": __file__, "seed": 1})
    {'data': 'parameters.py', 'seed': 1}
    """
    return {
        key: os.path.basename(value)
        if isinstance(value, str) and os.path.isfile(os.path.expanduser(value))
        else value
        for key, value in values.items()
    }


def _parameter(statement: ast.stmt) -> Parameter:
    match statement:
        case ast.AnnAssign(target=ast.Name(id=name), annotation=annotation, value=ast.expr() as v):
            default = _literal(name, v)
            types = {part.strip() for part in ast.unparse(annotation).strip("'").split("|")}
        case ast.Assign(targets=[ast.Name(id=name)], value=v):
            default = _literal(name, v)
            types = {"str", "None"} if default is None else {type(default).__name__}
        case _:
            raise ValueError(f"`{ast.unparse(statement)}` is not `name: type = default`.")
    if not types.issubset([*_TYPES, "None"]):
        raise ValueError(f"{name} must be str, int, float or bool, or one of them | None.")
    return Parameter(name, frozenset(types), default)


def _as_code(value: object) -> str:
    """Text of several lines is written as such, where that needs no escapes."""
    if isinstance(value, str) and value.endswith("\n") and "'''" not in value:
        return f"r'''{value}'''" if value.replace("\n", "").isprintable() else repr(value)
    return repr(value)


def _literal(name: str, expression: ast.expr) -> object:
    try:
        return ast.literal_eval(expression)
    except ValueError:
        raise ValueError(f"the default of {name} must be a literal.") from None
