"""Trikalinos et al. 2013: what we compute for each number that it prints."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pandas as pd
from scipy.special import logit

from metalib.engines.arrays import Array
from metalib.models.bayes.posterior import sampling_error
from metalib.models.shared.inference import critical_value
from metalib.papers.ledger import (
    Claims,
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
    """Every number in Tables 7 to 14 and the text, against the analyses as their authors ran them.

    `fits` are the analyses as described, and `run` is `as_run.analyses(fits)` if that is at hand.
    `uniform` is ignored, since row b always has the uniform prior.
    """
    run = as_run.analyses(fits) if run is None else run
    by_row = {_row(*key): quantities(fit) for key, fit in run.items() if fit.convergence.converged}
    of_whole_fits, attempted = _ranks_and_volumes(run), {_row(*key) for key in fits}
    claims: dict[Key, Computed | NoData] = {}
    for key in printed_numbers(PAPER):
        table, row, column = key
        if table == "Text":
            continue
        if (row, column) in of_whole_fits:
            claims[key] = of_whole_fits[row, column]
        elif row in by_row:
            claim = _claim(by_row[row], column)
            misprint = partial(_misprinted, claim.value) if key == MISPRINT else None
            claims[key] = replace(claim, cause=misprint)
        else:
            claims[key] = _TOO_SHORT if row in attempted else _UNSAMPLED
    return compare(PAPER, claims | _observed_rates(fits) | _restated(claims) | _gains(claims))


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


def _observed_rates(fits: Analyses) -> dict[Key, Computed]:
    """What the text says of the studies' own rates."""
    observed = 100 * fits[ALL_STUDIES, "a"].study_estimates().proportion.dropna()
    rates = observed.index.get_level_values(0).str
    detected = observed[rates.startswith("sensitivity")]
    second, highest = (100 - observed[rates.startswith("specificity")]).sort_values().iloc[-2:]
    rounded = Computed(logit(math.floor(highest) / 100)), "It is the logit of the printed 55%."
    claims = {
        "lowest TPR": Computed(detected.min()),
        "highest TPR": Computed(detected.max()),
        "highest FPR": Computed(highest),
        "highest FPR, logit": Computed(logit(highest / 100)).or_else(rounded),
        "second highest FPR": Computed(second),
    }
    return {("Text", "Observed rates", column): claim for column, claim in claims.items()}


def _restated(claims: Claims) -> dict[Key, Computed | NoData]:
    """Figures that the text takes from a table, with which it does not always agree."""
    printed = printed_numbers(PAPER)
    sources = {
        "abstract, row e, FPR humerus": ("Table 8", _row(PAIRED_STUDIES, "e"), "FPR humerus")
    }
    for column in ("TPR odds ratio", "FPR odds ratio"):
        # Where several rows tie, one that needs no sampling is taken.
        keys = sorted((key for key in claims if key[2] == column), key=lambda k: k[1][-1] in "bef")
        for end, pick in (("lowest", min), ("highest", max)):
            sources[f"{end} {column}"] = pick(keys, key=lambda key: float(printed[key]))
    restated = {}
    for column, source in sources.items():
        if isinstance(claim := claims[source], Computed):
            claim = replace(claim, cause=partial(_against_its_table, claim, source))
        restated["Text", "Summaries of the tables", column] = claim
    return restated


def _against_its_table(claim: Computed, source: Key, _: Printed) -> str:
    text = printed_numbers(PAPER)[source]
    if not claim.agrees(Printed.of(text)):
        return ""
    return f"The text disagrees with the paper's own {source[0]}, which has {text} ({source[1]})."


def _gains(claims: Claims) -> dict[Key, Computed | NoData]:
    """Row e against row b in the paired studies: "half", and "20 percent shorter"."""

    def size(row: str, columns: dict[str, int]) -> tuple[float, float]:
        """A signed sum of sampled figures, and its relative Monte Carlo error."""
        parts = [(claims["Table 10", _row(PAIRED_STUDIES, row), c], s) for c, s in columns.items()]
        sampled = [(part, sign) for part, sign in parts if isinstance(part, Simulated)]
        value = sum(sign * part.value for part, sign in sampled)
        return value, math.hypot(*(part.error for part, _ in sampled)) / value

    measures = {"SD of the TPR difference": {"TPR difference, SE": 1}} | {
        f"width of the {rate} difference": {
            f"{rate} difference, upper": 1,
            f"{rate} difference, lower": -1,
        }
        for rate in ("TPR", "FPR")
    }
    needed = (claims["Table 10", _row(PAIRED_STUDIES, row), "TPR difference"] for row in "eb")
    missing = next((claim for claim in needed if isinstance(claim, NoData)), None)
    gains: dict[Key, Computed | NoData] = {}
    for name, columns in measures.items():
        key = "Text", "Row e over row b", name
        if missing:
            gains[key] = missing
            continue
        (joint, joint_error), (apart, apart_error) = size("e", columns), size("b", columns)
        gains[key] = Simulated(joint / apart, joint / apart * math.hypot(joint_error, apart_error))
    return gains


def _claim(figures: Mapping[str, Quantity], column: str) -> Computed:
    name, _, part = column.partition(", ")
    (estimate, draws), (field, share) = figures[name], _PARTS[part]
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
