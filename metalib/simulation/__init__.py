"""The designs of simulations, and one runner for all of them."""

from metalib.simulation.bivariate import AccuracyScenario, OutcomesScenario
from metalib.simulation.grids import grid, performance
from metalib.simulation.paired import PairedScenario, SeveralTestsScenario
from metalib.simulation.proportions import ProportionsScenario
from metalib.simulation.runner import check_seed, replications_for, simulate, statistic
from metalib.simulation.thresholds import ThresholdsScenario

__all__ = [
    "AccuracyScenario",
    "OutcomesScenario",
    "PairedScenario",
    "ProportionsScenario",
    "SeveralTestsScenario",
    "ThresholdsScenario",
    "check_seed",
    "grid",
    "performance",
    "replications_for",
    "simulate",
    "statistic",
]
