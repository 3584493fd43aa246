"""Trikalinos et al. 2013: the joint meta-analysis of several tests, tried on trisomy 21."""

from metalib.papers.trikalinos2013 import (
    as_run,
    claims,
    described,
    exercises,
    extensions,
    figures,
    tables,
)

__all__ = ["as_run", "claims", "described", "exercises", "extensions", "figures", "tables"]
