"""Trikalinos et al. 2013."""

from metalib.papers.trikalinos2013 import claims, exercises, figures, tables

__all__ = ["claims", "exercises", "figures", "tables"]
