"""Each threshold pooled on its own, for tables that cannot support a summary curve."""

import numpy as np

from metalib.models.accuracy.model import fit_accuracy
from metalib.models.shared.result import Estimate
from metalib.tables.cutoffs import Cutoffs


def pool_each(
    cutoffs: Cutoffs, level: float
) -> tuple[tuple[int, ...], dict[str, Estimate], list[str]]:
    """The reported thresholds, their terms from `fit_accuracy`, and where that stepped down too."""
    numbers = tuple(int(at) + 1 for at in np.flatnonzero(~np.isnan(cutoffs.positives[:, 0]).all(0)))
    fits = {j: fit_accuracy(cutoffs.at(j), level=level, rho_interval="wald") for j in numbers}
    estimates = dict.fromkeys(("alpha", "beta", "auc"), Estimate())
    for term in (
        "sensitivity",
        "specificity",
        "dor",
        "prediction_sensitivity",
        "prediction_specificity",
    ):
        estimates |= {
            f"{term}[{j}]": fit.estimates.get(term, Estimate()) for j, fit in fits.items()
        }
    notes = [f"At threshold {j}: {note}" for j, fit in fits.items() for note in fit.simplified]
    return numbers, estimates, notes
