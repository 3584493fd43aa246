"""Hamza, van Houwelingen and Stijnen 2008."""

from metalib.papers.hamza2008 import claims, exercises, figures, scenarios, tables

__all__ = ["claims", "exercises", "figures", "scenarios", "tables"]
