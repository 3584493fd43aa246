"""How a result remembers the call that made it, so that it can be fitted again."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from metalib.base.options import refuse_unknown
from metalib.tables.plan import Frozen

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Origin:
    """A function, and what it was given."""

    function: Callable[..., Any]
    source: Any
    """A table, or the fit from which the result was derived."""
    options: Mapping[str, Any]
    at: Mapping[str, object] = field(default_factory=dict)
    """The values to which the covariates were set afterwards."""

    @property
    def is_derived(self) -> bool:
        return not isinstance(self.source, pd.DataFrame)

    def repeated(self, table: pd.DataFrame | None, changes: Mapping[str, Any]) -> Any:
        """The same call, with another table or other options."""
        source = self.source if table is None else table
        if self.is_derived:
            of_source = {name: v for name, v in changes.items() if name in self.source.options}
            source = self.source.refit(table, **of_source)
            changes = {name: v for name, v in changes.items() if name not in of_source}
        refuse_unknown(changes, self.options, self.function.__name__)
        result = self.function(source, **{**self.options, **changes})
        return result.at(self.at) if self.at and "formula" not in changes else result


def refittable(fit: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Give a fit function's results their `table` and `options`, and so `refit`.

    The function takes a table, or another result, and then its options as keywords.
    """
    signature = inspect.signature(fit)

    @wraps(fit)
    def remembering(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        result = fit(*arguments, **keywords)
        call = signature.bind(*arguments, **keywords)
        call.apply_defaults()
        (_, source), *options = call.arguments.items()
        if isinstance(source, pd.DataFrame):
            # pandas copies on writing, so later changes to the caller's table do not reach this.
            source = source.copy(deep=False)
        # The result is new, and a copy would compute its notes before anyone reads them.
        object.__setattr__(result, "_origin", Origin(remembering, source, Frozen(options)))
        return result

    return remembering
