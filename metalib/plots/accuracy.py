"""Figures for a meta-analysis of test accuracy."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from metalib.formatting import RateUnit, percent
from metalib.models.accuracy.clinical import FunnelTest, predictive_values
from metalib.models.accuracy.counts import correct_and_total
from metalib.models.accuracy.model import MEASURES, AccuracyResult
from metalib.models.shared.inference import exact_limits
from metalib.plots.forest import Panel, Pooled, forest
from metalib.plots.style import BLUE, GREEN, INK, panels, plain_log_ticks, roc_axes, styled


def coupled_forest(fit: AccuracyResult) -> Figure:
    """Sensitivity and specificity side by side, with the pooled values and predictions."""
    summaries = {
        "Pooled": [Pooled(fit[measure]) for measure in MEASURES],
        "New study": [
            Pooled(fit[f"prediction_{measure}"]._replace(estimate=np.nan), prediction=True)
            for measure in MEASURES
        ],
    }
    return counts_forest(fit.counts, summaries, fit.level)


def counts_forest(
    table: pd.DataFrame, summaries: Mapping[str, Sequence[Pooled]], level: float
) -> Figure:
    """Two-by-two tables in order of sensitivity, above a pair of summaries for each label."""
    table = table.sort_values("tp", key=lambda tp: -tp / (tp + table.fn), kind="stable")
    events, totals = correct_and_total(table)
    rates = np.stack(
        [events / np.where(totals > 0, totals, np.nan), *exact_limits(events, totals, level)]
    )
    blanks = [""] * len(summaries)
    counts = {
        name.upper(): [*(f"{n:,.0f}" for n in table[name]), *blanks]
        for name in ("tp", "fn", "fp", "tn")
    }
    unit, drawn = RateUnit(decimals=0), []
    for at, measure in enumerate(MEASURES):
        observed, pooled = rates[..., at].T, [pair[at] for pair in summaries.values()]
        rows = [*observed, *((row.estimate.estimate, *row.estimate[2:]) for row in pooled)]
        drawn.append(
            Panel(
                f"{measure.capitalize()} (%)",
                100 * observed,
                [row._replace(estimate=row.estimate.times(100)) for row in pooled],
                weights=totals[:, at],
                before={} if at else counts,
                after={
                    f"{measure[:4].capitalize()}. ({percent(level, None)} CI)": [
                        unit.cell(*row) for row in rows
                    ]
                },
                limits=(0, 100),
                reference=100 * pooled[0].estimate.estimate,
            )
        )
    return forest(list(table.study), list(summaries), drawn)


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


@styled
def predictive_curves(fit: AccuracyResult) -> Figure:
    """The chance that a positive and a negative result are right, against the prevalence."""
    figure, grid = panels(1, 2, 3.1, sharey=True)
    values = 100 * predictive_values(fit, np.linspace(0.002, 0.998, 200))
    titles = {"ppv": "A  Positive predictive value", "npv": "B  Negative predictive value"}
    for axes, (name, title) in zip(grid[0], titles.items(), strict=True):
        x, band = 100 * values.index, (values[f"{name}_lower"], values[f"{name}_upper"])
        axes.fill_between(x, *band, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(x, values[name], color=BLUE, clip_on=False)
        axes.set(title=title, xlabel="Prevalence (%)", xlim=(0, 100), ylim=(0, 100))
    grid[0, 0].set_ylabel("Results that are right (%)")
    return figure


@styled
def funnel(test: FunnelTest) -> Figure:
    """Deeks's funnel plot, with the largest studies at the top, and its regression line."""
    figure, grid = panels(1, 1, 3.3)
    axes, smallness = grid[0, 0], test.points.ess**-0.5
    axes.plot(np.exp(test.points.log_dor), smallness, "o", color=INK, mfc="none", mew=0.8)
    ends = np.array([smallness.min(), smallness.max()])
    axes.plot(np.exp(test.intercept + test.slope * ends), ends, "--", color=BLUE)
    axes.set(xscale="log", xlabel="Diagnostic odds ratio", ylabel="1 / √(effective sample size)")
    axes.set_ylim(1.08 * ends[1], 0)
    plain_log_ticks(axes.xaxis)
    return figure
