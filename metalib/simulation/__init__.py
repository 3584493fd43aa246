"""The papers' simulation designs, and one runner for all of them."""

from metalib.simulation.runner import replications_for, simulate, statistic

__all__ = ["replications_for", "simulate", "statistic"]
