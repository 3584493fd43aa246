"""Functions that only the notebooks of earlier releases call, of which users hold copies."""

from typing import Any

import pandas as pd

from metalib.analysis import Analysis
from metalib.models.outcomes.model import OutcomesResult, fit_outcomes
from metalib.models.paired.model import fit_paired
from metalib.models.shared.result import Result
from metalib.models.shared.within_study import without_gaps
from metalib.review.groups import with_curves
from metalib.review.refits import refit_like
from metalib.tables import Groups
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.tables.plan import Plan


def refit_paired(
    table: pd.DataFrame, *, level: float, formula: str | None = None, **options: Any
) -> Result:
    """`fit_paired`'s default model."""
    return fit_paired(table, formula=formula, level=level, **options)


def refit_thresholds(
    table: pd.DataFrame, *, main: Result, thresholds: str | None, formula: str | None = None
) -> Result:
    """`main` fitted to part of its table. It knows its own `thresholds`."""
    return refit_like(main, table, formula=formula)


def refit_outcomes(
    table: pd.DataFrame, *, method: Any, correlation: float | None, level: float, **options: Any
) -> OutcomesResult:
    """`fit_outcomes` for part of a table."""
    part = without_gaps(table, tuple(outcomes_in(table)), correlation)
    return fit_outcomes(part, method=method, level=level, rho_interval="wald", **options)


def fit_each(groups: Groups, **options: Any) -> dict[str, Result | str]:
    """The fit of each group, with those of the options that its model has, or why it has none."""
    return with_curves(Analysis(Plan(analysis=options), groups).main_fits())
