"""A result goes in; the tables, sentences and sections of a review come out.

Each kind of table has a module of its name here, such as `review.accuracy`.
"""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from metalib.review.covariates import covariates_section
from metalib.review.manuscript import Passage
from metalib.review.refits import Quantity, Review, of, under

__all__ = [
    "Passage",
    "Quantity",
    "Review",
    "covariates_section",
    "of",
    "under",
]


def __getattr__(name: str) -> ModuleType:
    if name.isidentifier() and not name.startswith("_") and find_spec(f"metalib.review.{name}"):
        return import_module(f"metalib.review.{name}")
    raise AttributeError(f"module 'metalib.review' has no attribute {name!r}")
