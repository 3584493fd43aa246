"""The figure that each kind of result draws of itself, as `result.plot()`."""

from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from metalib import plots
from metalib.base.errors import InputError
from metalib.base.words import capitalised
from metalib.models.accuracy.model import AccuracyResult
from metalib.models.accuracy.roc_lines import LINES, SummaryLines
from metalib.models.outcomes.borrowing import BorrowingResult
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.paired.result import PairedResult
from metalib.models.proportions.model import ProportionsResult
from metalib.models.shared.options import choose_or_first
from metalib.models.thresholds.continuous_result import ContinuousResult
from metalib.models.thresholds.result import ThresholdsResult
from metalib.plots.style import fit_styles, panels, roc_axes, styled
from metalib.tables import at_threshold


@singledispatch
def figure_of(fit: object, **options: Any) -> Figure:
    """A result's main figure. `options` go to the function of `metalib.plots` that draws it."""
    raise InputError(f"There is no figure of a {type(fit).__name__}.")


@figure_of.register
def _proportions(fit: ProportionsResult, **options: Any) -> Figure:
    measure = fit.options.get("measure") or "proportion"
    return plots.proportions_forest({fit.family: fit}, measure, **options)


@figure_of.register
def _accuracy(fit: AccuracyResult, **options: Any) -> Figure:
    return plots.coupled_forest(fit, **options)


@figure_of.register
def _outcomes(fit: OutcomesResult, outcome: str | None = None, **options: Any) -> Figure:
    name = choose_or_first("outcome", outcome, fit.outcomes)
    axis = capitalised(fit.ratios.get(name, name).replace("_", " "))
    return plots.outcome_forest({"Pooled": fit}, name, axis, **options)


@figure_of.register
def _borrowing(fit: BorrowingResult) -> Figure:
    return plots.contribution_bars([fit], [fit.primary])


@figure_of.register
def _thresholds(fit: ThresholdsResult, threshold: int | None = None, **options: Any) -> Figure:
    if fit.has_curve and threshold is None:
        return plots.summary_and_studies(fit, **options)
    number = threshold or fit.thresholds[""][0]
    counts = at_threshold(fit.table, number, fit.options["thresholds"])
    return plots.threshold_forest(fit, counts, number, **options)


@figure_of.register
def _continuous(fit: ContinuousResult) -> Figure:
    return plots.rates_by_cutoff(fit)


@figure_of.register
def _paired(fit: PairedResult, measure: str | None = None, **options: Any) -> Figure:
    return plots.measure_forest(fit, measure, **options) if measure else plots.roc_planes(fit)


@figure_of.register(SummaryLines)
@styled
def _lines(fit: SummaryLines) -> Figure:
    figure, grid = panels(1, 1, 4.2)
    axes, specificities = grid[0, 0], np.linspace(0.001, 0.999, 300)
    roc_axes(axes)
    for line, style in fit_styles(LINES).items():
        curve = fit.curve(line, specificities)
        axes.plot(100 * (1 - specificities), 100 * curve, label=line, **style)
    axes.legend(loc="lower right")
    return figure
