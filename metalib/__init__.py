"""Multivariate and diagnostic-test meta-analysis."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from metalib.errors import FitError, InputError, MetalibError

if TYPE_CHECKING:
    from metalib.models.accuracy import fit_accuracy
    from metalib.models.borrowing import borrowing_of_strength
    from metalib.models.outcomes import fit_outcomes
    from metalib.models.paired import fit_paired
    from metalib.models.proportions import fit_proportions
    from metalib.models.roc_lines import summary_lines
    from metalib.models.thresholds import fit_thresholds
    from metalib.simulation import simulate
    from metalib.tables import load, read

__all__ = [
    "FitError",
    "InputError",
    "MetalibError",
    "borrowing_of_strength",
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
    "borrowing_of_strength": "metalib.models.borrowing",
    "fit_accuracy": "metalib.models.accuracy",
    "fit_outcomes": "metalib.models.outcomes",
    "fit_paired": "metalib.models.paired",
    "fit_proportions": "metalib.models.proportions",
    "fit_thresholds": "metalib.models.thresholds",
    "summary_lines": "metalib.models.roc_lines",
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
