"""The columns that the results' `study_estimates` share. Each is (k, d) until it is stacked."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from metalib.engines.arrays import Array, diagonals
from metalib.engines.likelihood import Fit, Likelihood, shrunken_estimates
from metalib.models.shared.inference import critical_value, exact_limits

SHRUNKEN = ("shrunken", "shrunken_lower", "shrunken_upper")


def observed_rates(events: Array, totals: Array, level: float) -> dict[str, Array]:
    """The counts, and their proportion with exact limits; NaN where the total is 0."""
    lower, upper = exact_limits(events, totals, level)
    return {
        "events": events.astype(int),
        "total": totals.astype(int),
        "proportion": events / np.where(totals > 0, totals, np.nan),
        "lower": lower,
        "upper": upper,
    }


def shrunken(likelihood: Likelihood, fit: Fit, level: float) -> Array:
    """Empirical Bayes estimates with their limits: (3, k, d)."""
    [means], [covariances] = shrunken_estimates(likelihood, fit)
    with np.errstate(invalid="ignore"):
        margin = critical_value(level) * np.sqrt(diagonals(covariances))
    return np.stack([means, means - margin, means + margin])


def stacked(
    columns: dict[str, Array], by: str, names: Iterable[str], studies: Iterable[str]
) -> pd.DataFrame:
    """A row for each of the d `names` and each study."""
    index = pd.MultiIndex.from_product([list(names), list(studies)], names=[by, "study"])
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
