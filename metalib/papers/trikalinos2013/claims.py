"""Trikalinos et al. 2013: what we compute for each number that it prints."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from metalib.engines.arrays import Array
from metalib.models.bayes.posterior import effective_draws
from metalib.models.paired.result import PairedResult
from metalib.models.shared.inference import critical_value
from metalib.papers.ledger import (
    Computed,
    Entry,
    Key,
    NoData,
    Printed,
    Simulated,
    compare,
    printed_numbers,
)
from metalib.papers.trikalinos2013 import as_run
from metalib.papers.trikalinos2013.described import (
    ALL_STUDIES,
    PAIRED_STUDIES,
    Analyses,
    quantities,
    rank_correlations,
)

PAPER = "trikalinos2013"
PAPER_EFFECTIVE_DRAWS = 400
# The four-dimensional unit ball's volume, which the paper's Table 12 leaves out.
BALL = math.pi**2 / 2
MISPRINT = ("Table 11", "30 studies, row c", "logit FPR difference, SE")

_WITHOUT_CONSTANT = (
    "The printed volume leaves out the constant in the paper's own appendix. Ours divided by π²/2 "
    "gives it."
)
_UNSAMPLED = NoData("Not compared: this build ran no MCMC, which needs the extra bayes.")
_TOO_SHORT = NoData("Not compared: our chains were too short to meet their targets.")


def ledger(fits: Analyses, uniform: object = None, *, run: Analyses | None = None) -> list[Entry]:
    """Every number in Tables 7 to 14, against the analyses as their authors ran them.

    `fits` are the analyses as described, and `run` is `as_run.analyses(fits)` if that is at hand.
    `uniform` is ignored: row b is now always run with the uniform prior.
    """
    run = as_run.analyses(fits) if run is None else run
    by_row = {_row(*key): dict(_claims(fit)) for key, fit in run.items() if fit.convergence.converged}
    for studies in (PAIRED_STUDIES, ALL_STUDIES):
        ranks = rank_correlations(run[studies, "a"]).stack()
        by_row[f"{studies} studies"] = {f"{a} with {b}": Computed(r) for (a, b), r in ranks.items()}
        volumes = pd.Series({row: 1000 * run[studies, row].confidence_volume() for row in "acd"})
        for row, volume in volumes.items():
            without_constant = Computed(volume / BALL), _WITHOUT_CONSTANT
            by_row[_row(studies, row)] |= {
                "volume × 1000": Computed(volume).or_else(without_constant),
                "rank": Computed(volumes.rank()[row]),
            }
    _, row, column = MISPRINT
    error = by_row[row][column]
    by_row[row][column] = replace(error, cause=partial(_misprinted, error.value))

    attempted = {_row(*key): _TOO_SHORT for key in fits}
    claims: dict[Key, Computed | NoData] = {
        key: by_row[key[1]][key[2]] if key[1] in by_row else attempted.get(key[1], _UNSAMPLED)
        for key in printed_numbers(PAPER)
    }
    return compare(PAPER, claims)


def _row(studies: int, letter: str) -> str:
    return f"{studies} studies, row {letter}"


def _claims(fit: PairedResult) -> Iterator[tuple[str, Computed]]:
    shares = {"": 0.5, ", SE": None, ", lower": 0.025, ", upper": 0.975}
    for name, (found, draws) in quantities(fit).items():
        error = None if draws is None else _sampling_error(draws)
        for (suffix, share), value in zip(shares.items(), found, strict=True):
            yield name + suffix, Simulated(value, error(share)) if error else Computed(value)


def _sampling_error(draws: Array) -> Callable[[float | None], float]:
    """The Monte Carlo error, ours and the paper's together, of a quantile or (None) of the SD."""
    scale = math.sqrt(1 / PAPER_EFFECTIVE_DRAWS + 1 / max(effective_draws(draws), 1))

    def error(share: float | None) -> float:
        if share is None:
            return (
                scale * draws.std() * math.sqrt(stats.kurtosis(draws, None, fisher=False) - 1) / 2
            )
        step = scale * math.sqrt(share * (1 - share))
        return float(np.ptp(np.quantile(draws, np.clip([share - step, share + step], 0, 1)))) / 2

    return error


def _misprinted(ours: float, printed: Printed) -> str:
    """A note, if the interval beside a standard error implies ours and not the printed one."""
    table, row, _ = MISPRINT
    lower, upper = (
        Printed.of(printed_numbers(PAPER)[table, row, f"logit FPR difference, {limit}"])
        for limit in ("lower", "upper")
    )
    width = 2 * critical_value(0.95)
    implied, rounding = (upper.value - lower.value) / width, upper.unit / width + printed.unit
    if abs(ours - implied) <= rounding < abs(printed.value - implied):
        return f"A misprint: the interval printed beside it implies {implied:.4f}."
    return ""
