"""Riley et al. 2007."""

from metalib.papers.riley2007 import claims, exercises, figures, scenarios, tables

__all__ = ["claims", "exercises", "figures", "scenarios", "tables"]
