"""Figures for a continuous marker that studies report at many cut-offs."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.special import expit

from metalib.engines.arrays import Array
from metalib.formatting import decimals_for, number, percent
from metalib.models.accuracy.counts import MEASURES
from metalib.models.thresholds.continuous_result import ContinuousResult
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    RED,
    legend_below,
    legend_beside,
    panels,
    plain_log_ticks,
    roc_axes,
    styled,
)


@styled
def rates_by_cutoff(fit: ContinuousResult, name: str = "Cut-off") -> Figure:
    """Sensitivity and specificity against the cut-off, over each study's own points."""
    figure, grid = panels(1, 2, 3.7)
    cutoffs = _between(fit, *fit.reporting.index[[0, -1]])
    rates, points = fit.rates(cutoffs), fit.study_points().reset_index()
    titles = ("A  Sensitivity", "B  Specificity")
    for axes, measure, title in zip(grid[0], MEASURES, titles, strict=True):
        _studies(axes, points.threshold.map(fit.cutoffs), 100 * points[measure], points.study)
        own = rates.loc[measure]
        axes.plot(cutoffs, 100 * own.estimate, color=INK, linewidth=2, label="Summary", zorder=3)
        _bands(axes, cutoffs, own, fit.level)
        _cutoff_axis(axes, fit, name, cutoffs)
        axes.set(title=title, ylim=(0, 100), ylabel=f"{measure.capitalize()} (%)")
    legend_below(figure, grid[0, 0], columns=3)
    return figure


@styled
def marker_distributions(fit: ContinuousResult, name: str = "Result of the test") -> Figure:
    """The fitted distributions in the typical study, with a tick at each reported cut-off."""
    figure, grid = panels(1, 1, 3.1)
    axes, reported = grid[0, 0], fit.reporting.index
    ends = np.concatenate([fit.quantiles([0.02, 0.98]).to_numpy().ravel(), reported[[0, -1]]])
    values = _between(fit, ends.min(), ends.max())
    densities, seen = fit.densities(values), (values >= reported[0]) & (values <= reported[-1])
    for group, label, colour, dashes in (
        ("healthy", "Without the disease", BLUE, (0, (4, 1.6))),
        ("diseased", "With the disease", RED, "-"),
    ):
        axes.plot(values, densities[group], color=colour, linestyle=dashes, label=label)
        axes.fill_between(values, densities[group], where=seen, color=colour, alpha=0.15, lw=0)
    ticks = {"color": MUTED, "markersize": 7, "mew": 0.7, "label": "A reported cut-off"}
    axes.plot(
        reported, np.full(len(reported), 0.025), "|", transform=axes.get_xaxis_transform(), **ticks
    )
    _cutoff_axis(axes, fit, name, values)
    axes.set(ylabel="Density", yticks=[], ylim=(0, None))
    legend_below(figure, axes)
    return figure


@styled
def roc_with_cutoffs(fit: ContinuousResult) -> Figure:
    """The summary ROC curve, dotted beyond the reported cut-offs, with the chosen ones marked."""
    figure, grid = panels(1, 1, 4.4)
    axes, points = grid[0, 0], fit.study_points().reset_index()
    _studies(axes, 100 - 100 * points.specificity, 100 * points.sensitivity, points.study)
    curve = fit.curve(expit(np.linspace(12, -12, 241)))
    x, y = 100 - 100 * curve.index, 100 * curve.sensitivity
    seen = _in_roc_plane(fit, _between(fit, *fit.reporting.index[[0, -1]]))
    axes.plot(*seen, color=INK, linewidth=2, label="Summary curve", zorder=3)
    axes.plot(x, y, ":", color=INK, linewidth=1.2, label="Beyond the reported cut-offs")
    _bands(axes, x, curve, fit.level)

    marked = _in_roc_plane(fit, np.array(fit.chosen_cutoffs))
    marks = {"mec": "white", "clip_on": False, "zorder": 4}
    axes.plot(*marked, "D", color=INK, ms=6, label="Cut-offs, with their values", **marks)
    written: list[Array] = []
    for cutoff, place in zip(fit.chosen_cutoffs, marked.T, strict=True):
        if all(np.abs(place - other).max() > 4 for other in written):
            box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.8}
            axes.annotate(f"{cutoff:g}", place, (5, -10), textcoords="offset points", bbox=box)
            written.append(place)
    if np.isfinite(best := fit["best_cutoff"].estimate):
        place, label = _in_roc_plane(fit, np.array([best])), _best_label(fit)
        axes.plot(*place, "*", color=GREEN, ms=14, label=label, **marks | {"zorder": 3.5})
    roc_axes(axes)
    legend_beside(figure, axes)
    return figure


def _between(fit: ContinuousResult, lowest: float, highest: float) -> Array:
    return (np.geomspace if fit.transform == "log" else np.linspace)(lowest, highest, 121)


def _in_roc_plane(fit: ContinuousResult, cutoffs: Array) -> Array:
    rates = 100 * fit.rates(cutoffs).estimate
    return np.stack([100 - rates["specificity"], rates["sensitivity"]])


def _studies(axes: Axes, x: pd.Series, y: pd.Series, labels: pd.Series) -> None:
    """Each study's points, joined by a line."""
    places, own = np.column_stack([x, y]), labels.groupby(labels).indices.values()
    faint: dict[str, Any] = {"color": MUTED, "rasterized": len(x) > 600}
    faint["alpha"] = np.clip(20 / len(own), 0.1, 0.7)
    axes.add_collection(LineCollection([places[rows] for rows in own], linewidth=0.5, **faint))
    axes.plot(x, y, "o", markersize=2.6, mew=0, clip_on=False, **faint)
    axes.plot([], [], "o-", color=MUTED, markersize=2.6, linewidth=0.5, label="A study")


def _bands(axes: Axes, x: Array, rates: pd.DataFrame, level: float) -> None:
    for kind, prefix, alpha in (("confidence", "", 0.35), ("prediction", "prediction_", 0.12)):
        lower, upper = 100 * rates[f"{prefix}lower"], 100 * rates[f"{prefix}upper"]
        label = f"{percent(level, None)} {kind} band"
        axes.fill_between(x, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)


def _cutoff_axis(axes: Axes, fit: ContinuousResult, name: str, shown: Array) -> None:
    """The marker's axis on the model's scale, with a line at the best cut-off."""
    is_log = fit.transform == "log"
    axes.set(xscale="log" if is_log else "linear", xlim=shown[[0, -1]])
    axes.set_xlabel(f"{name}, on a log scale" if is_log else name)
    if is_log:
        plain_log_ticks(axes.xaxis)
    if shown[0] <= (best := fit["best_cutoff"].estimate) <= shown[-1]:
        axes.axvline(best, color=GREEN, linewidth=1.2, zorder=2, label=_best_label(fit))


def _best_label(fit: ContinuousResult) -> str:
    best = fit["best_cutoff"]
    return f"Best cut-off, {number(best.estimate, decimals_for(best.se))}"
