"""Trikalinos et al. 2013: its six analyses, and what we compute for each number that it prints."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from metalib.engines.arrays import Array, correlations
from metalib.models.bayes.posterior import effective_draws
from metalib.models.paired.model import fit_paired
from metalib.models.paired.result import PairedResult
from metalib.models.shared.result import Estimate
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

PAPER = "trikalinos2013"
PAPER_EFFECTIVE_DRAWS = 400
PAIRED_STUDIES, ALL_STUDIES = 11, 30
# The report does not mention it, but these rows come back only with it.
RIDGE: dict[str, Any] = {"ridge": 0.5, "ridge_studies": "Biagiotti 1994; Lockwood 1993"}
ROWS: dict[str, dict[str, Any]] = {
    "a": {"model": "normal", "covariance": "separate", "se": "observed"},
    "b": {"method": "Bayes", "covariance": "separate"},
    "c": {"model": "normal", **RIDGE},
    "d": {"model": "normal", "pairing": False, **RIDGE},
    "e": {"method": "Bayes"},
    "f": {"method": "Bayes", "pairing": False},
}
# The paper's name for each of our rates. Its false-positive rates are 1 − specificity.
RATES = {
    "TPR humerus": "sensitivity[humerus]",
    "TPR femur": "sensitivity[femur]",
    "JTPR": "joint_tpr",
    "FPR humerus": "specificity[humerus]",
    "FPR femur": "specificity[femur]",
    "JFPR": "joint_fpr",
}
# The four-dimensional unit ball's volume, which the paper's Table 12 leaves out.
BALL = math.pi**2 / 2

# By the number of studies and the row's letter.
Analyses = Mapping[tuple[int, str], PairedResult]


class Quantity(NamedTuple):
    found: Estimate
    draws: Array | None


def analyses(completed: pd.DataFrame, level: float, sampling: dict[str, Any] | None) -> Analyses:
    """Rows a to f for the paired studies and for all. Without `sampling`, only a, c and d."""
    return {
        (studies, row): fit_paired(completed[:studies], level=level, **options, **more)
        for studies in (PAIRED_STUDIES, ALL_STUDIES)
        for row, options in ROWS.items()
        if (more := sampling if "method" in options else {}) is not None
    }


def quantities(fit: PairedResult) -> dict[str, Quantity]:
    """A fit's terms under the paper's names, with its signs and in its units."""
    found = {}
    signs = {name: -1 if name.startswith("FPR") else 1 for name in RATES}
    places = {name: fit.outcomes.index(t) for name, t in RATES.items() if t in fit.outcomes}
    for name, at in places.items():
        found[name] = _linear(fit, RATES[name], 100 * signs[name], 100 * (signs[name] < 0))
        found[f"logit {name}"] = _linear(fit, f"logit_{RATES[name]}", signs[name])
        draws = None if fit.posterior is None else fit.posterior.between_draws[..., at, at] ** 0.5
        found[f"τ {name}"] = Quantity(Estimate(fit[f"tau2_{RATES[name]}"].estimate ** 0.5), draws)
    for (a, i), (b, j) in combinations(places.items(), 2):
        if (term := f"rho[{RATES[a]},{RATES[b]}]") in fit.estimates:
            sign, draws = signs[a] * signs[b], None
            if fit.posterior:
                draws = sign * correlations(fit.posterior.between_draws)[..., i, j]
            found[f"ρ {a} with {b}"] = Quantity(Estimate(sign * fit[term].estimate), draws)
    for name, measure, sign in (("TPR", "sensitivity", 1), ("FPR", "specificity", -1)):
        term = f"{measure}_difference[humerus,femur]"
        found[f"{name} difference"] = _linear(fit, term, 100 * sign)
        logits, draws = found[f"logit {name} difference"] = _linear(fit, f"logit_{term}", sign)
        ratio = Estimate(*np.exp(logits).tolist())._replace(se=math.nan)
        found[f"{name} odds ratio"] = Quantity(ratio, None if draws is None else np.exp(draws))
    return found


def _linear(fit: PairedResult, term: str, slope: float, shift: float = 0) -> Quantity:
    estimate, se, *limits = fit[term]
    lower, upper = sorted(shift + slope * limit for limit in limits)
    found = Estimate(shift + slope * estimate, abs(slope) * se, lower, upper)
    return Quantity(found, shift + slope * fit.draws(term) if fit.posterior else None)


def rank_correlations(fit: PairedResult) -> pd.DataFrame:
    """Spearman's correlations of the studies' observed rates: the paper's Table 7."""
    observed = fit.study_estimates().proportion
    rates = {n: 1 - observed[t] if n.startswith("FPR") else observed[t] for n, t in RATES.items()}
    # Equal rates must tie, whatever rounding the subtraction brings.
    return pd.DataFrame(rates).round(12).corr(method="spearman")


def ledger(fits: Analyses, uniform: Mapping[int, PairedResult]) -> list[Entry]:
    """Every number in Tables 7 to 14. A row that was not sampled has nothing to compare.

    `uniform` holds row b again, by number of studies, with a uniform prior on the correlation.
    """
    by_row = {f"{size} studies, row {row}": dict(_claims(fit)) for (size, row), fit in fits.items()}
    for studies, fit in uniform.items():
        stated = by_row[f"{studies} studies, row b"]
        for column, other in _claims(fit):
            if column.startswith("ρ"):
                stated[column] = replace(stated[column], cause=partial(_with_uniform_prior, other))
    for studies in (PAIRED_STUDIES, ALL_STUDIES):
        ranks = rank_correlations(fits[studies, "a"]).stack()
        by_row[f"{studies} studies"] = {f"{a} with {b}": Computed(r) for (a, b), r in ranks.items()}
        volumes = pd.Series({row: 1000 * fits[studies, row].confidence_volume() for row in "acd"})
        for row, volume in volumes.items():
            by_row[f"{studies} studies, row {row}"] |= {
                "volume × 1000": Computed(volume, cause=partial(_without_constant, volume)),
                "rank": Computed(volumes.rank()[row]),
            }
    unsampled = NoData("Not compared: this build ran no MCMC, which needs the extra bayes.")
    claims: dict[Key, Computed | NoData] = {
        key: by_row[key[1]][key[2]] if key[1] in by_row else unsampled
        for key in printed_numbers(PAPER)
    }
    entries = compare(PAPER, claims)
    for entry in entries:
        if entry["verdict"] == "differs" and not entry["note"]:
            entry["note"] = _ruled_out(entry, fits)
    return entries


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


def _without_constant(volume: float, printed: Printed) -> str:
    if not Computed(volume / BALL).agrees(printed):
        return ""
    return (
        "The printed volume leaves out the constant in the paper's own appendix. Ours divided by "
        "π²/2 gives it."
    )


def _with_uniform_prior(claim: Computed, printed: Printed) -> str:
    if not claim.agrees(printed):
        return ""
    return (
        "The printed value comes back with a uniform prior on the correlation, in place of the "
        "uniform prior on its angle that the paper describes."
    )


def _ruled_out(entry: Entry, fits: Analyses) -> str:
    """What was tried for the groups of numbers that are known not to come back. Any other
    difference gets no note, and so fails the build."""
    if entry["table"] == "Table 7":
        return ""
    studies, row, column = int(entry["row"].split()[0]), entry["row"][-1], entry["column"]
    printed = Printed.of(entry["published"])
    if not fits[studies, row].convergence.converged:
        return "Our sampling fell short of its targets, so our figure is provisional."
    if row == "a" and abs(printed.value - (entry["computed"] or 0)) < 2 * printed.unit:
        return (
            "Cause not established, and the gap is under two units of the last digit. Ruled out: "
            "other estimates or standard errors, which agree with Tables 8 and 9."
        )
    if row in "cd" and studies == ALL_STUDIES:
        return (
            "Cause not established. Ruled out: the model, which gives the same rows for the paired "
            "studies; the added studies' counts, which give row a; leaving out the ridge; and "
            "another peak, since a search from the printed covariance ends at ours."
        )
    if row in "cd" and entry["table"] == "Table 10":
        return (
            "Cause not established. Ruled out: another fit, since the rates and the difference in "
            "logits agree with Tables 8, 9 and 11, and the delta method turns those into ours."
        )
    if row == "b" and "TPR" in column and "TPR femur" not in column:
        return (
            "Cause not established, and it concerns only the humerus in affected pregnancies. "
            "Ruled out: sampling error; a uniform prior on the correlation; and the printed "
            "counts, which give a lower rate still."
        )
    if row in "ef" and not (entry["table"] == "Table 8" and "," not in column):
        return (
            "Cause not established. Ruled out: sampling error at 400 effective draws. Our chains "
            "met their targets and the row's pooled rates agree. The paper accepted an R-hat of up "
            "to 1.10, so its draws may be worth fewer."
        )
    return ""
