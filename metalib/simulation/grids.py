"""A user's own scenarios: making a grid of them, checking their values, and reading the result."""

from collections.abc import Iterable
from dataclasses import MISSING, fields
from itertools import product
from math import prod
from numbers import Integral, Real
from typing import Any, TypeVar, get_origin

import pandas as pd

from metalib.base.errors import InputError

Design = TypeVar("Design")

MOST_STUDIES, MOST_SCENARIOS = 1000, 10_000
# Beyond these, nearly every simulated study has a rate of exactly 0 or 1.
LOGITS, VARIANCES, CORRELATIONS, SIZES = (-20.0, 20.0), (0.0, 100.0), (-1.0, 1.0), (1, 10**7)
_PERFORMANCE = ("bias", "mse", "coverage", "profile_coverage")
# The design for proportions measures the coverage of two kinds of interval.
_COVERAGES = {"wald": "coverage", "profile": "profile_coverage"}


def grid(design: type[Design], **values: Any) -> list[Design]:
    """A scenario for each combination of the values. A list varies; anything else is held fixed.

    >>> from metalib.simulation import AccuracyScenario
    >>> [(s.studies, s.rho) for s in grid(AccuracyScenario, studies=[5, 20], rho=-0.5)]
    [(5, -0.5), (20, -0.5)]
    """
    known = {field.name: field for field in fields(design)}  # type: ignore[arg-type]
    lacking = [name for name, f in known.items() if f.default is MISSING and name not in values]
    for problem, names in (("has no", values.keys() - known), ("needs", lacking)):
        if names:
            raise InputError(
                f"{design.__name__} {problem} {', '.join(sorted(names))}. "
                f"Its values are: {', '.join(known)}."
            )
    axes = {
        name: list(value) if _varies(value, known[name].type) else [value]
        for name, value in values.items()
    }
    if not 0 < (count := prod(map(len, axes.values()))) <= MOST_SCENARIOS:
        raise InputError(f"The grid has {count:,} scenarios. Give 1 to {MOST_SCENARIOS:,}.")
    return [design(**dict(zip(axes, row, strict=True))) for row in product(*axes.values())]


def check_ranges(scenario: object, **ranges: tuple[float, float]) -> None:
    """Refuse a value outside its range. A range of whole numbers takes only whole numbers."""
    for name, (least, most) in ranges.items():
        value, whole = getattr(scenario, name), isinstance(least, int)
        is_number = isinstance(value, Integral if whole else Real)
        if not (is_number and least <= value <= most):
            number = "whole number" if whole else "number"
            raise InputError(
                f"{type(scenario).__name__}: {name} cannot be {value!r}. "
                f"Give a {number} from {least:,} to {most:,}."
            )


def performance(simulation: pd.DataFrame) -> pd.DataFrame:
    """Bias, MSE and coverage side by side, each with its Monte Carlo error as `NAME_mcse`.

    There is a row for each scenario, method and term. `sets` counts the fits behind its bias.

    >>> from metalib.simulation import ProportionsScenario, simulate
    >>> simulation = simulate([ProportionsScenario(10, 0.0, 0.3, 40, 30)], replications=20, jobs=1)
    >>> performance(simulation).columns[-9:-3].tolist()
    ['bias', 'bias_mcse', 'mse', 'mse_mcse', 'coverage', 'coverage_mcse']
    """
    keys = list(simulation.columns[: simulation.columns.get_loc("statistic")])
    bias = simulation[simulation.statistic == "bias"]
    table, statistics = bias[keys], simulation.statistic.replace(_COVERAGES)
    for name in _PERFORMANCE:
        if len(rows := simulation[statistics == name]):
            renamed = rows.rename(columns={"value": name, "mcse": f"{name}_mcse"})
            table = table.merge(renamed[[*keys, name, f"{name}_mcse"]], "left", keys)
    return table.assign(sets=bias.sets.to_numpy())


def _varies(value: object, annotation: object) -> bool:
    if get_origin(annotation) is tuple:
        return isinstance(value, list) and all(isinstance(one, Iterable) for one in value)
    return isinstance(value, Iterable) and not isinstance(value, str)
