"""Copas, Jackson, White and Riley 2018."""

from metalib.papers.copas2018 import claims, exercises, figures, scenarios, tables

__all__ = ["claims", "exercises", "figures", "scenarios", "tables"]
