"""Tests of a funnel plot's asymmetry."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from metalib.models.shared.result import Result

MIN_FUNNEL_STUDIES = 10


@dataclass(frozen=True, eq=False)
class FunnelTest:
    """`reason` says why the test does not apply; it is empty if it does."""

    points: pd.DataFrame
    intercept: float = math.nan
    slope: float = math.nan
    p: float = math.nan
    reason: str = ""


def asymmetry(
    fit: Result, points: pd.DataFrame, effects: pd.Series, weights: pd.Series, reporting: str
) -> FunnelTest:
    """Regress the effects on 1 / √weight by weighted least squares, and test the slope."""
    if len(points) < MIN_FUNNEL_STUDIES:
        needed = f"at least {MIN_FUNNEL_STUDIES} studies of {reporting}"
        return FunnelTest(points, reason=f"it needs {needed}, and there are {len(points)}")
    if fit.rows > fit.studies:
        return FunnelTest(points, reason="it needs independent rows, and some share a study")
    if weights.max() < 2 * weights.min():
        return FunnelTest(points, reason="the studies are all of much the same size")
    if np.ptp(effects) <= 1e-9 * weights.max() ** -0.5:
        return FunnelTest(points, reason="the studies all have the same result")
    # statsmodels would take longer to import than the whole review takes to fit.
    (slope, intercept), covariance = np.polyfit(weights**-0.5, effects, 1, w=weights**0.5, cov=True)
    p = 2 * stdtr(len(points) - 2, -abs(slope) / np.sqrt(covariance[0, 0]))
    return FunnelTest(points, float(intercept), float(slope), float(p))
