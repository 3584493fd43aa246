"""Hamza et al. 2009."""

from metalib.papers.hamza2009 import claims, exercises, figures, scenarios, tables

__all__ = ["claims", "exercises", "figures", "scenarios", "tables"]
