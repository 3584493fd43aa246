"""The papers' simulation designs, and one runner for all of them."""

from metalib.simulation.runner import check_seed, replications_for, simulate, statistic

__all__ = ["check_seed", "replications_for", "simulate", "statistic"]
