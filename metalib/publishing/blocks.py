"""The unit of a page: a JSON object whose `kind` names its macro in templates/blocks.html."""

import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

Block = dict[str, Any]

MIME_TYPE = "application/vnd.metalib.block+json"
# Names the folder in which a notebook also saves its figures as files.
EXPORT_VARIABLE = "METALIB_EXPORTS"
# Among those files, the plan of a review. Its path to the table starts from the destination.
PLAN_FILE, DESTINATION_VARIABLE = "_plan.toml", "METALIB_DESTINATION"
# Takes the place of Jupyter's display while a notebook runs without a kernel.
DISPLAY: ContextVar[Callable[[dict[str, Any]], None] | None] = ContextVar("display", default=None)
# Ends on a letter or digit, so that a reference can be followed by a dash or a full stop.
NAME_PATTERN = r"[A-Za-z0-9]+(?:[-_][A-Za-z0-9]+)*"


def strict_json(value: Any) -> Any:
    """Return plain Python values, with None for the numbers that JSON cannot hold.

    >>> strict_json({"interval": (0.5, math.inf)})
    {'interval': [0.5, None]}
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be recorded as JSON.")
