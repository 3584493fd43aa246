"""All that a notebook needs from metalib, besides the functions that read and fit.

A paper's own figures, tables and claims are imported by the name of its folder:

>>> from metalib.notebook import hamza2008 as paper, percent
>>> percent(0.9), len(paper.scenarios.PAPER_SCENARIOS)
('90.0%', 48)
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from metalib import plots, review
from metalib.analysis import Analysis
from metalib.base.notes import without
from metalib.base.resources import DATA
from metalib.base.words import counted, joined, spoken
from metalib.formatting import in_percent, limits, number, p_value, percent, with_interval, with_se
from metalib.models.outcomes.model import fit_separately
from metalib.publishing import page
from metalib.publishing.conclusions import Conclusions
from metalib.tables import at_threshold, proportions_of, read_groups

if TYPE_CHECKING:
    from metalib.simulation import check_seed, replications_for, statistic
    from metalib.teaching import Slider, ask, check_answer, explore

__all__ = [
    "DATA",
    "Analysis",
    "Conclusions",
    "Slider",
    "ask",
    "at_threshold",
    "check_answer",
    "check_seed",
    "counted",
    "explore",
    "fit_separately",
    "in_percent",
    "joined",
    "limits",
    "number",
    "p_value",
    "page",
    "percent",
    "plots",
    "proportions_of",
    "read_groups",
    "replications_for",
    "review",
    "spoken",
    "statistic",
    "with_interval",
    "with_se",
    "without",
]
# Imported on first use, since a review needs neither package and both are slow to import.
_HOMES = {
    **dict.fromkeys(["check_seed", "replications_for", "statistic"], "metalib.simulation"),
    **dict.fromkeys(["Slider", "ask", "check_answer", "explore"], "metalib.teaching"),
}


def __getattr__(name: str) -> Any:
    if name == "check_answer":
        # A notebook that has exercises keeps them apart from its lesson from here on.
        import_module("metalib.teaching.workspace").workspace()
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"metalib.papers.{name}"):
        return import_module(f"metalib.papers.{name}")
    raise AttributeError(f"module 'metalib.notebook' has no attribute {name!r}")
