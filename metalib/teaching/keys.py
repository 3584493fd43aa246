"""An exercise's right answer, and the answers that usual mistakes lead to. All are computed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

_PAPERS = Path(__file__).parents[1] / "papers"


@dataclass(frozen=True)
class Key:
    """The key of an exercise whose answer is one number."""

    right: float
    mistakes: dict[str, float]
    """The advice for a mistake, and the answer that gives it away."""
    otherwise: str
    within: float = 0.001
    also_right: Sequence[float] = ()
    """The answers that other fair readings of the question lead to."""


@dataclass(frozen=True)
class FunctionKey:
    """The key of an exercise whose answer is a function that returns a number or an array."""

    right: Callable[..., Any]
    inputs: Sequence[tuple]
    """The arguments of each call by which the function is tried."""
    mistakes: dict[str, Callable[..., Any]]
    """The advice for a mistake, and a function that makes it."""
    otherwise: str
    within: float = 0.001


KeyMaker = Callable[[], Key | FunctionKey]
_KEYS: dict[str, KeyMaker] = {}


def exercise(make_key: KeyMaker) -> KeyMaker:
    """Register a key under its function's name: `_lucky_study` is checked as "lucky-study"."""
    _KEYS[make_key.__name__.strip("_").replace("_", "-")] = make_key
    return make_key


@cache
def all_keys() -> dict[str, KeyMaker]:
    """The keys that the papers' folders register in their exercises.py."""
    for path in sorted(_PAPERS.glob("*/exercises.py")):
        import_module(f"metalib.papers.{path.parent.name}.exercises")
    return _KEYS
