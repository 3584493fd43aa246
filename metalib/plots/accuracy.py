"""Figures for a meta-analysis of test accuracy."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from metalib.models.accuracy import MEASURES, AccuracyResult
from metalib.plots.forest import Panel, Pooled, forest
from metalib.plots.style import BLUE, GREEN, INK, panels, roc_axes, styled
from metalib.reporting.numbers import RateUnit, percent


def coupled_forest(fit: AccuracyResult) -> Figure:
    """Sensitivity and specificity side by side, with the studies in order of sensitivity."""
    studies = fit.study_estimates()
    order = studies.loc["sensitivity"].proportion.sort_values(ascending=False, kind="stable").index
    diseased, healthy = (studies.loc[measure].loc[order] for measure in MEASURES)
    table = {
        "TP": diseased.events,
        "FN": diseased.total - diseased.events,
        "FP": healthy.total - healthy.events,
        "TN": healthy.events,
    }
    counts = {name: [*(f"{n:,}" for n in cells), "", ""] for name, cells in table.items()}
    unit = RateUnit(decimals=0)
    drawn: list[Panel] = []
    for measure in MEASURES:
        rows = studies.loc[measure].loc[order]
        observed = rows[["proportion", "lower", "upper"]].to_numpy()
        pooled, new = fit[measure], fit[f"prediction_{measure}"]._replace(estimate=np.nan)
        cells = [unit.cell(*row) for row in [*observed, *((e[0], *e[2:]) for e in (pooled, new))]]
        drawn.append(
            Panel(
                f"{measure.capitalize()} (%)",
                100 * observed,
                [Pooled(pooled.times(100)), Pooled(new.times(100), prediction=True)],
                weights=rows.total.to_numpy(),
                before={} if drawn else counts,
                after={f"% ({percent(fit.level, None)} CI)": cells},
                limits=(0, 100),
                reference=100 * pooled.estimate,
            )
        )
    return forest(list(order), ["Pooled", "New study"], drawn)


@styled
def roc_plane(fit: AccuracyResult) -> Figure:
    """The studies, the summary point with its regions, and the HSROC curve over their range."""
    figure, grid = panels(1, 1, 4.5)
    axes, studies = grid[0, 0], fit.study_estimates()
    sensitivity, specificity = (studies.loc[measure] for measure in MEASURES)
    x, y = 100 * (1 - specificity.proportion), 100 * sensitivity.proportion
    sizes = sensitivity.total + specificity.total
    axes.scatter(
        x,
        y,
        14 + 150 * sizes / sizes.max(),
        facecolor="none",
        edgecolor=INK,
        lw=0.8,
        clip_on=False,
        label="Studies",
        zorder=3,
    )
    point = 100 * (1 - fit["specificity"].estimate), 100 * fit["sensitivity"].estimate
    axes.plot(*point, "D", color=BLUE, markersize=7, zorder=4, clip_on=False, label="Summary point")
    level = percent(fit.level, None)
    if len(fit.outcomes) == 2:
        _region(axes, fit.confidence_region().to_numpy(), f"{level} confidence region", filled=True)
        _region(
            axes, fit.prediction_region().to_numpy(), f"{level} prediction region", filled=False
        )
    if np.isfinite(fit["hsroc_beta"].estimate):
        span = np.linspace(specificity.proportion.min(), specificity.proportion.max(), 300)
        curve = fit.hsroc_curve(span.clip(0.002, 0.998))
        axes.plot(100 * (1 - curve.index), 100 * curve, color=GREEN, label="HSROC curve")
    roc_axes(axes)
    axes.legend(loc="lower right", frameon=True, edgecolor="none", framealpha=1, fontsize=8.5)
    return figure


def _region(axes: Axes, logits: np.ndarray, label: str, filled: bool) -> None:
    if np.isnan(logits).any():
        return
    x, y = 100 * expit(-logits[:, 1]), 100 * expit(logits[:, 0])
    if filled:
        axes.fill(x, y, color=BLUE, alpha=0.22, linewidth=0, label=label)
    else:
        axes.plot(x, y, color=BLUE, linestyle="--", linewidth=1.1, label=label)
