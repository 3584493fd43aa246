"""Trikalinos et al. 2013: what we compute for each number that it prints."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from metalib.engines.arrays import Array
from metalib.models.bayes.posterior import sampling_error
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
    Quantity,
    quantities,
    rank_correlations,
)

PAPER = "trikalinos2013"
PAPER_EFFECTIVE_DRAWS = 400
# The four-dimensional unit ball's volume, which the paper's Table 12 leaves out.
BALL = math.pi**2 / 2
MISPRINT = ("Table 11", "30 studies, row c", "logit FPR difference, SE")

# By the end of a column's name: the field of an estimate, and which quantile of the draws it is.
_PARTS = {
    "": ("estimate", 0.5),
    "SE": ("se", None),
    "lower": ("lower", 0.025),
    "upper": ("upper", 0.975),
}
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
    found = {_row(*key): quantities(fit) for key, fit in run.items() if fit.convergence.converged}
    of_whole_fits, attempted = _ranks_and_volumes(run), {_row(*key) for key in fits}
    claims: dict[Key, Computed | NoData] = {}
    for key in printed_numbers(PAPER):
        _, row, column = key
        if (row, column) in of_whole_fits:
            claims[key] = of_whole_fits[row, column]
        elif row in found:
            claim = _claim(found[row], column)
            misprint = partial(_misprinted, claim.value) if key == MISPRINT else None
            claims[key] = replace(claim, cause=misprint)
        else:
            claims[key] = _TOO_SHORT if row in attempted else _UNSAMPLED
    return compare(PAPER, claims)


def _row(studies: int, letter: str) -> str:
    return f"{studies} studies, row {letter}"


def _ranks_and_volumes(run: Analyses) -> dict[tuple[str, str], Computed]:
    """Tables 7 and 12, by row and column."""
    claims = {}
    for studies in (PAIRED_STUDIES, ALL_STUDIES):
        for (a, b), value in rank_correlations(run[studies, "a"]).stack().items():
            claims[f"{studies} studies", f"{a} with {b}"] = Computed(value)
        volumes = pd.Series({row: 1000 * run[studies, row].confidence_volume() for row in "acd"})
        for row, volume in volumes.items():
            without_constant = Computed(volume / BALL), _WITHOUT_CONSTANT
            claims[_row(studies, row), "volume × 1000"] = Computed(volume).or_else(without_constant)
            claims[_row(studies, row), "rank"] = Computed(volumes.rank()[row])
    return claims


def _claim(found: Mapping[str, Quantity], column: str) -> Computed:
    name, _, part = column.partition(", ")
    (estimate, draws), (field, share) = found[name], _PARTS[part]
    value = getattr(estimate, field)
    return Computed(value) if draws is None else Simulated(value, _sampling_error(draws, share))


def _sampling_error(draws: Array, share: float | None) -> float:
    """The Monte Carlo error, ours and the paper's together, of a quantile or (None) of the SD."""
    theirs = sampling_error(draws, share, PAPER_EFFECTIVE_DRAWS)
    return math.hypot(sampling_error(draws, share), theirs)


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
