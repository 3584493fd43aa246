"""The method that a review leads with, where its plan leaves the choice open."""

from collections.abc import Mapping
from typing import Any

from metalib.tables import StudyTable


def recommended(table: StudyTable, given: Mapping[str, Any]) -> dict[str, Any]:
    """Options for a table's fit that go with those that are `given`, which win over them.

    >>> import metalib
    >>> recommended(metalib.tables.check(metalib.load("pet"), "accuracy"), {"level": 0.9})
    {'interval': 'small_sample'}
    """
    if "interval" in given or given.get("method", "").lower() == "bayes":
        return {}
    return {"interval": "small_sample"}
