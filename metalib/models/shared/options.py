"""Checks on the keyword options of the fit functions."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from metalib.base.errors import InputError
from metalib.engines.arrays import Array

Interval = Literal["wald", "t", "small_sample"]
Rows = Literal["clustered", "independent"]
Information = Literal["least_squares", "observed"]
RhoInterval = Literal["profile", "wald"]
Correct = Literal["zeros", "all"]
PriorCorrelation = Literal["spherical", "uniform"]
HartungKnapp = Literal["hartung_knapp", "modified_hartung_knapp"]
Tau2Interval = Literal["wald", "q_profile", "profile"]
INTERVALS: tuple[Interval, ...] = get_args(Interval)
HARTUNG_KNAPP: tuple[HartungKnapp, ...] = get_args(HartungKnapp)


def choose(name: str, value: object, choices: Iterable[str]) -> Any:
    """The choice that `value` names, in any letter case."""
    by_lower = {choice.lower(): choice for choice in choices}
    if str(value).lower() not in by_lower:
        raise InputError(f"{name} cannot be {value!r}. Use one of: {', '.join(by_lower.values())}.")
    return by_lower[str(value).lower()]


def choose_or_first(name: str, value: object, choices: tuple[str, ...]) -> Any:
    """The same, with the first choice as the default."""
    return choose(name, value or choices[0], choices)


def yes_or_no(name: str, value: object) -> bool:
    return choose(name, value, ("true", "false")) == "true"


def rates_of(name: str, values: ArrayLike) -> Array:
    """One or more fractions, as an array."""
    rates = np.atleast_1d(np.asarray(values, dtype=float))
    if not ((rates > 0) & (rates < 1)).all():
        raise InputError(f"Give {name} as fractions, above 0 and below 1.")
    return rates


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0.5 <= level <= 0.9999):
        raise InputError(
            f"level cannot be {level!r}. Give the confidence level as a fraction from 0.5 to "
            "0.9999, such as 0.95."
        )


def check_correlation(value: float | None) -> None:
    if value is not None and not (isinstance(value, Real) and -1 < value < 1):
        raise InputError(f"correlation cannot be {value!r}. Give a value between -1 and 1.")


def refuse_unused(model: str, **options: object) -> None:
    """An option that would change nothing is refused, so that nobody believes it was applied."""
    for name, value in options.items():
        if value is not None:
            raise InputError(
                f"{name} does not apply to {model}. Leave it out, or change the model."
            )
