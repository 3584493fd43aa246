"""Estimates against the studies' size, to show whether the small studies differ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from metalib.base.words import capitalised
from metalib.formatting import percent, rate_unit
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.proportions.model import ProportionsResult
from metalib.models.shared.funnel import FunnelTest
from metalib.models.shared.inference import critical_value
from metalib.plots.style import BLUE, INK, MUTED, legend_below, panels, plain_log_ticks, styled


@styled
def funnel(test: FunnelTest) -> Figure:
    """Deeks's funnel plot for test accuracy, with its regression line."""
    labels = "Diagnostic odds ratio", "1 / √(effective sample size)"
    line = test.intercept, test.slope
    return _funnel(test.points.log_dor, test.points.ess**-0.5, labels, ratio=True, line=line)


@styled
def effect_funnel(
    fit: OutcomesResult, outcome: str, name: str, line: tuple[float, float] | None = None
) -> Figure:
    """An outcome's estimates against their standard errors. A ratio gets a log axis.

    The triangle is where chance alone would put studies that shared the pooled value. `line` is
    the intercept and slope of a regression of the estimates on their standard errors.
    """
    studies, ratio = fit.reported(outcome), outcome in fit.ratios
    quantile, pooled = critical_value(fit.level), fit[f"mean[{outcome}]"].estimate
    labels = capitalised(name), "Standard error of the log ratio" if ratio else "Standard error"
    if outcome in fit.correlations:
        labels = f"{labels[0]}, as Fisher's z", labels[1]
    figure = _funnel(studies.estimate, studies.se, labels, ratio, line, pooled)
    axes = figure.axes[0]
    base = axes.get_ylim()[0]
    corners = pooled + quantile * base * np.array([-1, 0, 1])
    axes.fill(
        np.exp(corners) if ratio else corners,
        [base, 0, base],
        color=BLUE,
        alpha=0.1,
        linewidth=0,
        label=f"{percent(fit.level, None)} of studies, by chance alone",
    )
    if ratio:
        plain_log_ticks(axes.xaxis)
    legend_below(figure, axes)
    return figure


@styled
def size_plot(fit: ProportionsResult, measure: str) -> Figure:
    """Proportions against the studies' sizes.

    A proportion's standard error depends on the proportion, so a funnel plot of the two would be
    lopsided without any bias.
    """
    studies, unit = fit.study_estimates(), rate_unit(fit)
    sizes = studies["time" if fit.is_rate else "total"]
    labels = f"{capitalised(measure)} ({unit.name})", "Person-time" if fit.is_rate else "Study size"
    pooled = unit.factor * fit[fit.term].estimate
    axes = _studies(unit.factor * studies[fit.term], sizes, labels, pooled)
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, 0), min(right, unit.factor * unit.highest))
    axes.set(yscale="log", ylim=(sizes.min() / 1.5, sizes.max() * 1.5))
    plain_log_ticks(axes.yaxis)
    assert isinstance(axes.figure, Figure)
    legend_below(axes.figure, axes)
    return axes.figure


def _funnel(
    values: ArrayLike,
    smallness: ArrayLike,
    labels: tuple[str, str],
    ratio: bool,
    line: tuple[float, float] | None,
    pooled: float | None = None,
) -> Figure:
    """The largest studies are at the top. For a `ratio`, all values are logarithms."""
    shown = np.exp if ratio else np.asarray
    centre = None if pooled is None else float(shown(pooled))
    axes = _studies(shown(values), smallness, labels, centre)
    ends = np.array([np.min(smallness), np.max(smallness)])
    if line is not None and np.isfinite(line).all():
        axes.plot(shown(line[0] + line[1] * ends), ends, "--", color=BLUE, label="Regression line")
    axes.set_ylim(1.08 * ends[1], 0)
    if ratio:
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _studies(x: ArrayLike, y: ArrayLike, labels: tuple[str, str], pooled: float | None) -> Axes:
    axes = panels(1, 1, 3.5)[1][0, 0]
    axes.plot(x, y, "o", color=INK, mfc="none", mew=0.8, clip_on=False, label="Studies")
    if pooled is not None:
        axes.axvline(pooled, color=MUTED, linewidth=0.9, linestyle=":", label="Pooled")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    return axes
