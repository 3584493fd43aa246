"""Figures for a test with several thresholds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from metalib.formatting import percent
from metalib.models.accuracy.counts import MEASURES
from metalib.models.thresholds.model import ThresholdsResult
from metalib.plots.accuracy import counts_forest
from metalib.plots.forest import UNGROUPED, Pooled, Subgroups
from metalib.plots.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    RED,
    legend_below,
    panels,
    roc_axes,
    styled,
)

_XI = np.concatenate([[-34, -24, -18], np.linspace(-13, 11, 161), [16, 24, 34]])


def logit_line(axes: Axes, alpha: float, beta: float, /, **style: object) -> None:
    """A straight line in logits, as a curve in the ROC plane."""
    axes.plot(100 * expit(_XI), 100 * expit(alpha + beta * _XI), **style)  # type: ignore[arg-type]


@styled
def summary_and_studies(fit: ThresholdsResult) -> Figure:
    """The summary curve with its bands and thresholds; then each study's points and own curve."""
    figure, grid = panels(1, 2, 3.95)
    left, right = grid[0]
    curve, level = fit.curve(expit(-_XI)), percent(fit.level, None)
    x = 100 * (1 - curve.index)
    left.plot(x, 100 * curve.sensitivity, color=INK, linewidth=2, label="Summary curve")
    bands = {"color": BLUE, "linewidth": 0, "alpha": 0.35, "label": f"{level} confidence band"}
    left.fill_between(x, 100 * curve.lower, 100 * curve.upper, **bands)
    bands |= {"alpha": 0.12, "label": f"{level} prediction band"}
    left.fill_between(x, 100 * curve.prediction_lower, 100 * curve.prediction_upper, **bands)
    marked = 100 * fit.summary_points()
    xs, ys = 100 - marked.specificity, marked.sensitivity
    left.plot(
        xs, ys, "D", color=ORANGE, mec="white", ms=6.5, clip_on=False, zorder=4, label="Thresholds"
    )
    roc_axes(left, "A  The summary")
    for (group, number), *place in zip(marked.index, xs, ys, strict=True):
        mark = f"{group} {number}".strip()
        left.annotate(mark, place, (5, -11), textcoords="offset points", size=8.5)

    own, points = fit.study_curves(), fit.study_points()
    faint = {
        "color": RED,
        "linewidth": 0.7,
        "alpha": min(0.8, 12 / len(own)),
        "rasterized": len(own) > 60,
    }
    for at, (alpha, beta) in enumerate(own[["alpha", "beta"]].to_numpy()):
        logit_line(right, alpha, beta, label=None if at else "A study's own curve", **faint)
    right.plot(x, 100 * curve.sensitivity, color=INK, linewidth=2)
    marks = {"color": MUTED, "mfc": "none", "markersize": 3.5, "mew": 0.8, "clip_on": False}
    right.plot(
        100 * (1 - points.specificity), 100 * points.sensitivity, "o", label="Observed", **marks
    )
    roc_axes(right, "B  The studies")
    legend_below(figure, columns=3)
    return figure


def threshold_forest(
    fit: ThresholdsResult,
    table: pd.DataFrame,
    threshold: int,
    *,
    order: Sequence[str] | None = None,
    subgroups: Subgroups = UNGROUPED,
) -> Figure:
    """The two-by-two tables at one threshold, above the MREM's summary of it."""
    pooled = {term: [Pooled(fit[term])] for term in (f"{m}[{threshold}]" for m in MEASURES)}
    return counts_forest(table, pooled, ["Pooled"], fit.level, order, subgroups)
