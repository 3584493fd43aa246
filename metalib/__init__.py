"""Multivariate and diagnostic-test meta-analysis."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from metalib.base.errors import FitError, InputError, MetalibError
from metalib.base.kinds import KINDS
from metalib.moved import keep_importable

if TYPE_CHECKING:
    from metalib.analysis import fit
    from metalib.models.accuracy.model import fit_accuracy
    from metalib.models.accuracy.roc_lines import summary_lines
    from metalib.models.outcomes.borrowing import borrowing_of_strength
    from metalib.models.outcomes.model import fit_outcomes
    from metalib.models.paired.model import fit_paired
    from metalib.models.proportions.model import fit_proportions
    from metalib.models.thresholds.model import fit_thresholds
    from metalib.review.report import analyze
    from metalib.simulation import simulate
    from metalib.tables import load, read

keep_importable()

__version__ = "0.3.0"
__all__ = [
    "FitError",
    "InputError",
    "MetalibError",
    "analyze",
    "borrowing_of_strength",
    "fit",
    "fit_accuracy",
    "fit_outcomes",
    "fit_paired",
    "fit_proportions",
    "fit_thresholds",
    "load",
    "read",
    "simulate",
    "summary_lines",
]

# Imported on first use, so that `metalib --help` does not wait for SciPy and pandas.
_HOMES = {
    "analyze": "metalib.review.report",
    "fit": "metalib.analysis",
    "borrowing_of_strength": "metalib.models.outcomes.borrowing",
    **{f"fit_{kind}": f"metalib.models.{kind}.model" for kind in KINDS},
    "summary_lines": "metalib.models.accuracy.roc_lines",
    "simulate": "metalib.simulation",
    "load": "metalib.tables",
    "read": "metalib.tables",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"metalib.{name}"):
        return import_module(f"metalib.{name}")
    raise AttributeError(f"module 'metalib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
