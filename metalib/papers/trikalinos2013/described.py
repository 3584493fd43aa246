"""The six analyses of Trikalinos et al. 2013 as the paper describes them, in its own terms."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.engines.arrays import Array, correlations
from metalib.models.bayes.sampling import FIRST_DRAWS, MAX_DRAWS, MISSING, QUICK_DRAWS, available
from metalib.models.paired.model import fit_paired
from metalib.models.paired.result import PairedResult
from metalib.models.shared.result import Estimate

PAIRED_STUDIES, ALL_STUDIES = 11, 30
# Not in the report, but in the authors' program: two of the singular covariances get it.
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
NO_SAMPLER = MISSING

# By the number of studies and the row's letter.
Analyses = Mapping[tuple[int, str], PairedResult]


class Quantity(NamedTuple):
    # Released notebooks read this field by name.
    found: Estimate
    draws: Array | None


def sampling_options(seed: int, quick: bool = False) -> dict[str, Any] | None:
    """The options of the report's Bayesian fits, or None if the extra `bayes` is missing."""
    if not available():
        return None
    length = {"draws": QUICK_DRAWS} if quick else {"draws": FIRST_DRAWS, "max_draws": MAX_DRAWS}
    return {"seed": seed, **length}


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
    figures = {}
    signs = {name: -1 if name.startswith("FPR") else 1 for name in RATES}
    places = {name: fit.outcomes.index(t) for name, t in RATES.items() if t in fit.outcomes}
    for name, at in places.items():
        figures[name] = _linear(fit, RATES[name], 100 * signs[name], 100 * (signs[name] < 0))
        figures[f"logit {name}"] = _linear(fit, f"logit_{RATES[name]}", signs[name])
        draws = None if fit.posterior is None else fit.posterior.between_draws[..., at, at] ** 0.5
        figures[f"τ {name}"] = Quantity(Estimate(fit[f"tau2_{RATES[name]}"].estimate ** 0.5), draws)
    for (a, i), (b, j) in combinations(places.items(), 2):
        if (term := f"rho[{RATES[a]},{RATES[b]}]") in fit.estimates:
            sign, draws = signs[a] * signs[b], None
            if fit.posterior:
                draws = sign * correlations(fit.posterior.between_draws)[..., i, j]
            figures[f"ρ {a} with {b}"] = Quantity(Estimate(sign * fit[term].estimate), draws)
    for name, measure, sign in (("TPR", "sensitivity", 1), ("FPR", "specificity", -1)):
        term = f"{measure}_difference[humerus,femur]"
        figures[f"{name} difference"] = _linear(fit, term, 100 * sign)
        logits, draws = figures[f"logit {name} difference"] = _linear(fit, f"logit_{term}", sign)
        ratio = Estimate(*np.exp(logits).tolist())._replace(se=math.nan)
        figures[f"{name} odds ratio"] = Quantity(ratio, None if draws is None else np.exp(draws))
    return figures


def _linear(fit: PairedResult, term: str, slope: float, shift: float = 0) -> Quantity:
    estimate, se, *limits = fit[term]
    lower, upper = sorted(shift + slope * limit for limit in limits)
    moved = Estimate(shift + slope * estimate, abs(slope) * se, lower, upper)
    return Quantity(moved, shift + slope * fit.draws(term) if fit.posterior else None)


def rank_correlations(fit: PairedResult) -> pd.DataFrame:
    """Spearman's correlations of the studies' observed rates: the paper's Table 7."""
    observed = fit.study_estimates().proportion
    rates = {n: 1 - observed[t] if n.startswith("FPR") else observed[t] for n, t in RATES.items()}
    # Equal rates must tie, whatever rounding the subtraction brings.
    return pd.DataFrame(rates).round(12).corr(method="spearman")
