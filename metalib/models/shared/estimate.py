"""The parts of a result: one quantity with its interval, and how the maximum was reached."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Estimate(NamedTuple):
    """One quantity with its standard error and interval. NaN stands for undefined."""

    estimate: float = math.nan
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan

    def times(self, factor: float) -> "Estimate":
        """The same quantity in another unit; `factor` is positive."""
        return Estimate(*(value * factor for value in self))


@dataclass(frozen=True)
class Convergence:
    """How the maximum was reached. A fit that does not converge raises FitError instead."""

    converged: bool = True
    """False only for MCMC that fell short of its targets, whose numbers carry a warning."""
    iterations: int = 0
    boundary: bool = False
    """Whether a variance is estimated at 0 or a correlation at ±1."""
    nodes: int = 0
    """Quadrature nodes per random effect; 0 where nothing was integrated numerically."""
    integration_error: float = 0.0
    """The largest change in an estimate or the log-likelihood when the nodes were last raised."""
