"""Run scenarios in parallel, with results that do not depend on the number of workers."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, is_dataclass
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from metalib.base.cache import remembered
from metalib.base.errors import InputError
from metalib.base.progress import track
from metalib.engines.arrays import Array
from metalib.models.shared.options import check_level
from metalib.simulation.workers import run_in_order

# Data sets fitted together. Only sums are kept of each block, so memory does not grow.
_BLOCK = 1000
MIN_REPLICATIONS, QUICK_REPLICATIONS, MAX_REPLICATIONS = 10, 100, 1_000_000

# (method, term, statistic) → one value per data set, NaN where that data set does not count.
Measures = dict[tuple[str, str, str], Array]


class Scenario(Protocol):
    """A frozen dataclass of true values that can draw and analyse its own data sets."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def cost(self) -> float:
        """Relative running time, so that the slowest scenarios can be started first."""

    def groups(self, sets: int) -> Array:
        """A number for each data set; those with the same number share a random design."""

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures: ...


def simulate(
    scenarios: Sequence[Scenario],
    *,
    replications: int = 1000,
    seed: int = 1,
    level: float = 0.95,
    jobs: int | None = None,
    cluster: str | None = None,
) -> pd.DataFrame:
    """The mean of every measure in every scenario, with its Monte Carlo standard error.

    Bias, mean squared error and coverage are all means over data sets, so each has the error
    SD / √n (Morris, White and Crowther 2019, Stat Med 38:2074). The result has the scenario's
    fields, then `method`, `term`, `statistic`, `value`, `mcse`, `sets` (the n) and `sd`. Where
    groups of data sets share a random design, `mcse` allows for it, and `group_sd` says how much
    the mean varies from one design to the next.

    It runs on `jobs` cores, by default all, or on the Dask scheduler whose address is `cluster`.
    Neither changes the result.

    >>> from metalib.simulation.proportions import ProportionsScenario
    >>> scenario = ProportionsScenario(studies=10, logit_mean=0.0, tau2=0.3, size=40, size_sd=30)
    >>> simulation = simulate([scenario], replications=20, jobs=1)
    >>> simulation.query("statistic == 'failed'").value.tolist()
    [0.0, 0.0]
    """
    replications = replications_for(replications)
    check_seed(seed)
    check_level(level)
    scenarios = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if len({type(scenario) for scenario in scenarios}) != 1 or not is_dataclass(scenarios[0]):
        raise InputError("Give a list of scenarios of one design, such as `grid` returns.")
    distinct = list(dict.fromkeys(scenarios))
    run = partial(_totals, distinct, replications, seed, level, jobs, cluster)
    # The cache cannot see a change to the code of a user's own design.
    is_ours = type(distinct[0]).__module__.startswith("metalib.")
    totals = remembered(run, "simulate", distinct, replications, seed, level) if is_ours else run()
    return pd.DataFrame(
        asdict(scenario)
        | dict(zip(("method", "term", "statistic"), key, strict=True))
        | _summary(sums)
        for scenario, measures in zip(distinct, totals, strict=True)
        for key, sums in measures.items()
    )


def statistic(simulation: pd.DataFrame, method: str, term: str, name: str) -> pd.DataFrame:
    """One statistic of a simulation's result, with a row for each scenario."""
    chosen = (simulation[["method", "term", "statistic"]] == [method, term, name]).all(axis=1)
    return simulation[chosen].reset_index(drop=True)


def replications_for(asked: int, quick: bool = False) -> int:
    """The number of data sets to draw in each scenario.

    >>> replications_for(1000), replications_for(1000, quick=True)
    (1000, 100)
    """
    if not (isinstance(asked, Integral) and MIN_REPLICATIONS <= asked <= MAX_REPLICATIONS):
        raise InputError(
            f"replications cannot be {asked!r}. Give {MIN_REPLICATIONS} to {MAX_REPLICATIONS:,}."
        )
    return min(asked, QUICK_REPLICATIONS) if quick else asked


def check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.")


def generator_for(seed: int, scenario: object, first: int = 0) -> np.random.Generator:
    """A stream that depends on a scenario's values, and not on its place in a grid."""
    values = [
        float(v) if isinstance(v, int | float | np.number) else v for v in vars(scenario).values()
    ]
    digest = hashlib.sha256(repr(values).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16]), first])


def _totals(
    scenarios: list[Scenario],
    replications: int,
    seed: int,
    level: float,
    jobs: int | None,
    cluster: str | None,
) -> list[Measures]:
    slowest_first = sorted(scenarios, key=lambda scenario: -scenario.cost)
    starts = range(0, replications, _BLOCK)

    def tasks() -> Iterator[tuple[Scenario, int, int, int, float]]:
        for scenario in slowest_first:
            for first in starts:
                yield scenario, first, min(_BLOCK, replications - first), seed, level

    finished = run_in_order(_sums, tasks(), jobs, cluster)
    counted = track(finished, len(scenarios) * len(starts), "simulating")
    totals: dict[Scenario, Measures] = {scenario: {} for scenario in scenarios}
    for (scenario, *_), sums in zip(tasks(), counted, strict=True):
        for key, value in sums.items():
            totals[scenario][key] = totals[scenario].get(key, 0) + value
    return list(totals.values())


def _sums(scenario: Scenario, first: int, sets: int, seed: int, level: float) -> Measures:
    measures = scenario.measure(generator_for(seed, scenario, first), sets, level)
    return {key: _group_sums(values, scenario.groups(sets)) for key, values in measures.items()}


def _group_sums(values: Array, groups: Array) -> Array:
    counted = ~np.isnan(values)
    values, groups = values[counted].astype(float), groups[counted]
    sizes, totals = np.bincount(groups), np.bincount(groups, values)
    n, t = sizes[sizes > 0], totals[sizes > 0]
    return np.array([len(n), n.sum(), t.sum(), values @ values, n @ n, n @ t, t @ t, t @ (t / n)])


def _summary(sums: Array) -> dict[str, float]:
    """The mean with its cluster-robust error, and a one-way analysis of variance."""
    groups, count, total, squares, nn, nt, tt, explained = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        scatter = np.maximum(tt - 2 * mean * nt + mean**2 * nn, 0)
        among, within = (explained - total * mean) / (groups - 1), squares - explained
        excess = (among - within / (count - groups)) * (groups - 1) / (count - nn / count)
        return {
            "value": mean,
            "mcse": np.sqrt(scatter * groups / (groups - 1)) / count,
            "sets": int(count),
            "sd": np.sqrt(np.maximum(squares - total * mean, 0) / (count - 1)),
            "group_sd": np.sqrt(np.maximum(excess, 0)) if count > groups > 1 else 0.0,
        }
