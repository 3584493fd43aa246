"""The figures of the report on Copas, Jackson, White and Riley 2018."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.base.words import capitalised
from metalib.formatting import number
from metalib.models.outcomes.borrowing import BorrowingResult
from metalib.models.shared.inference import critical_value
from metalib.plots.borrowing import MOST_BARS, label_lenders
from metalib.plots.labels import shortened
from metalib.plots.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    RED,
    bare_rows,
    legend_below,
    panels,
    plain_log_ticks,
    reference_line,
    styled,
)


@styled
def intervals_by_correlation(
    table: pd.DataFrame, pair: Sequence[str], names: Mapping[str, str], level: float
) -> Figure:
    """Two outcomes' intervals by within-study correlation; centred on 0 without estimates."""
    first, second = pair
    rho = table.get(f"corr_{first}_{second}", table.get(f"corr_{second}_{first}", np.nan))
    rows = table.assign(rho=rho).sort_values("rho", ascending=False, kind="stable")
    has_estimates, labelled = f"{first}_estimate" in table, len(rows) <= 2 * MOST_BARS
    figure, grid = panels(1, 2, 1.3 + 0.24 * min(len(rows), 2 * MOST_BARS), sharey=True)
    for axes, outcome, colour in zip(grid[0], pair, (BLUE, RED), strict=True):
        centre = rows[f"{outcome}_estimate"] if has_estimates else 0 * rows[f"{outcome}_se"]
        margin, places = critical_value(level) * rows[f"{outcome}_se"], np.arange(len(rows))
        reference_line(axes, x=0)
        axes.hlines(places, centre - margin, centre + margin, colour, lw=2 if labelled else 0.5)
        if has_estimates:
            axes.plot(centre, places, "o", color=colour, markersize=4.5 if labelled else 1)
        axes.set(
            title=capitalised(names[outcome]),
            xlabel="Estimate" if has_estimates else "Distance from the estimate",
        )
        bare_rows(axes)
    if not has_estimates:
        grid[0, 1].sharex(grid[0, 0])
        grid[0, 0].autoscale(axis="x")
    labels = [
        f"{shortened(study)}  ({number(r)})" for study, r in zip(rows.study, rows.rho, strict=True)
    ]
    grid[0, 0].set_yticks(places if labelled else [], labels if labelled else [])
    grid[0, 0].set(ylim=(len(rows) - 0.4, -0.6), ylabel="Study (within-study correlation)")
    return figure


@styled
def ratio_contours(result: BorrowingResult, names: Mapping[str, str]) -> Figure:
    """R against a study's correlation and the ratio of its SEs, with the studies marked."""
    designs, average = result.designs().dropna(), result.harmonic_mean
    other = next(name for name in result.outcomes if name != result.primary)
    sds = np.sqrt(np.diag(average))
    centre = np.sqrt(average.loc[result.primary, result.primary] / average.loc[other, other])
    ratios = designs.other_precision / designs.precision
    lowest = -0.97 if min([0, *designs.correlation, average.iloc[0, 1]]) < 0 else 0
    across = np.geomspace(
        min([centre / 2.5, *(ratios / 1.3)]), max([centre * 2.5, *(ratios * 1.3)]), 150
    )
    up = np.linspace(lowest, 0.99, 150)
    surface = result.ratio_at(across, up[:, None])

    figure, grid = panels(1, 1, 5.4)
    axes, levels = grid[0, 0], [0.02, 0.1, 0.3, 0.5, 0.7, 0.9]
    axes.set_xscale("log")
    shades = axes.contourf(across, up, surface, [0, *levels, 1], cmap="Oranges", vmin=0, vmax=1.9)
    axes.contour(across, up, surface, levels, colors=MUTED, linewidths=0.6)
    rho = average.iloc[0, 1] / sds.prod()
    axes.plot(across, rho * across / centre, "--", color=BLUE, linewidth=1.2, label="No borrowing")
    axes.plot(ratios, designs.correlation, "o", color=INK, markersize=3.5, label="Studies")
    axes.plot(centre, rho, "X", color=BLUE, markersize=8, mec="white", label="Average design")
    axes.set(xlim=across[[0, -1]], ylim=(lowest, 0.99), ylabel="Correlation")
    axes.set_xlabel(f"SE of {names[result.primary]} / SE of {names[other]}")
    plain_log_ticks(axes.xaxis)
    figure.colorbar(shades, label="Lent fraction R", format="{x:g}", aspect=25, pad=0.02)
    legend_below(figure, axes)
    # Labels keep off the dashed line, and so off the cross that lies on it.
    valley = np.column_stack([across, rho * across / centre])[::5]
    lines = np.stack([valley[:-1], valley[1:]], axis=1)
    label_lenders(axes, ratios, designs.correlation, result.contributions().borrowed, lines=lines)
    return figure


@styled
def regression(trials: pd.DataFrame, planned: pd.DataFrame) -> Figure:
    """The regression of section 3.1, and how each planned trial moves it. Both have `u` and `v`."""

    def slope_of(points: pd.DataFrame) -> float:
        return points.u @ points.v / (points.v @ points.v)

    figure, grid = panels(1, 1, 3.8)
    axes, both, slope = grid[0, 0], pd.concat([planned, trials]), slope_of(trials)
    ends = np.array([0, 1.08 * both.v.max()])
    axes.plot(ends, slope * ends, color=BLUE, linewidth=1.2, label="Least squares")
    for study in planned.index:
        moved = slope_of(pd.concat([trials, planned.loc[[study]]]))
        axes.plot(ends, moved * ends, "--", color=MUTED, linewidth=0.7)
    axes.vlines(both.v, slope * both.v, both.u, color=ORANGE, linewidth=1.4, label="Residual")
    axes.plot(trials.v, trials.u, "o", color=INK, markersize=3.5, label="Trials")
    axes.plot(planned.v, planned.u, "D", color=RED, markersize=5, label="Hypothetical trials")
    axes.set(xlabel="v, from the standard error for CVD", xlim=ends)
    axes.set_ylabel("u, from the standard error for stroke")
    legend_below(figure, axes)
    lines = np.array([line.get_xydata() for line in axes.lines[: 1 + len(planned)]])
    label_lenders(axes, both.v, both.u, (both.u - slope * both.v).abs(), lines=lines)
    return figure
