"""Figures of borrowing of strength."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metalib.models.borrowing import BorrowingResult
from metalib.models.inference import critical_value
from metalib.plots.labels import label_points, shortened
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    RED,
    bare_rows,
    legend_below,
    panel_grid,
    panels,
    plain_log_ticks,
    reference_line,
    styled,
)
from metalib.reporting.numbers import number
from metalib.reporting.words import capitalised

# More points than this are not all labelled, and more bars than this are not all drawn.
_MOST_LABELS, _MOST_BARS = 15, 30


@styled
def intervals_by_correlation(
    table: pd.DataFrame, pair: Sequence[str], names: Mapping[str, str], level: float
) -> Figure:
    """Two outcomes' intervals by within-study correlation; centred on 0 without estimates."""
    first, second = pair
    rho = table.get(f"corr_{first}_{second}", table.get(f"corr_{second}_{first}", np.nan))
    rows = table.assign(rho=rho).sort_values("rho", ascending=False, kind="stable")
    has_estimates, labelled = f"{first}_estimate" in table, len(rows) <= 2 * _MOST_BARS
    figure, grid = panels(1, 2, 1.3 + 0.24 * min(len(rows), 2 * _MOST_BARS), sharey=True)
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
def borrowing_plots(results: Sequence[BorrowingResult], titles: Sequence[str]) -> Figure:
    """The borrowing-of-strength plot, with the band of 90% efficiency, for each result."""
    figure, grid = panel_grid(len(results), 3.6 if len(results) < 3 else 2.6)
    for axes, result, title in zip(grid, results, titles, strict=True):
        shares, band = result.contributions(), result.band(0.9)
        values = shares[["w", "w_hat"]].to_numpy()
        ends = np.array([min(values.min(), 0) - band / 2, max(values.max(), 0) + band])
        axes.fill_between(ends, ends - band, ends + band, color=BLUE, alpha=0.12, linewidth=0)
        axes.plot(ends, ends, color=BLUE, linewidth=1)
        axes.vlines(shares.w_hat, shares.w_hat, shares.w, color=ORANGE, linewidth=1.4)
        axes.plot(shares.w_hat, shares.w, "o", color=INK, markersize=3.5)
        axes.set(xlim=ends, ylim=ends, aspect="equal", xlabel="Expected, ŵ", ylabel="Observed, w")
        axes.set_title(f"{capitalised(title)}: E = {result.efficiency:.3f}")
        named = shares.nlargest(_MOST_LABELS if len(results) < 3 else 4, "borrowed")
        label_points(axes, named.w_hat, named.w, named.index)
    return figure


@styled
def contribution_bars(results: Sequence[BorrowingResult], titles: Sequence[str]) -> Figure:
    """Each study's share of the precision, split into the parts of equation 44."""
    order = results[0].contributions()
    shown = order.index if len(order) <= _MOST_BARS else order.nlargest(_MOST_BARS, "total").index
    figure, grid = panels(1, len(results), 1.3 + 0.22 * len(shown), sharey=True, sharex=True)
    parts = {"direct": ("From the outcome itself", BLUE), "mismatch": ("Borrowed", ORANGE)}
    if len(results[0].outcomes) > 2:
        parts |= {
            "mismatch": ("Borrowed: mismatch", ORANGE),
            "further": ("Borrowed: further", GREEN),
        }
    for axes, result, title in zip(grid[0], results, titles, strict=True):
        shares = 100 * result.contributions().loc[shown, list(parts)]
        starts = shares.cumsum(axis=1) - shares
        for part, (label, colour) in parts.items():
            axes.barh(
                range(len(shown)), shares[part], 0.68, starts[part], color=colour, lw=0, label=label
            )
        axes.set(
            title=capitalised(title),
            xlabel="Share of the precision (%)",
            ylim=(len(shown) - 0.4, -0.6),
        )
        axes.tick_params(axis="y", length=0)
    grid[0, 0].set_yticks(range(len(shown)), map(shortened, shown))
    grid[0, 0].set_ylabel(
        "Study" if len(shown) == len(order) else f"The {len(shown)} largest studies"
    )
    legend_below(figure, grid[0, 0])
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
        min([centre / 4, *(ratios / 1.3)]), max([centre * 4, *(ratios * 1.3)]), 150
    )
    up = np.linspace(lowest, 0.99, 150)
    surface = result.ratio_at(across, up[:, None])

    figure, grid = panels(1, 1, 4.2)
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
    named = result.contributions().loc[designs.index].nlargest(_MOST_LABELS, "borrowed").index
    label_points(axes, ratios[named], designs.correlation[named], named)
    legend_below(figure, axes)
    return figure


@styled
def unknown_correlation(result: BorrowingResult, names: Mapping[str, str]) -> Figure:
    """Efficiency by assumed correlation and, for two outcomes, the regression behind it."""
    two = len(result.outcomes) == 2
    figure, grid = panels(1, 1 + two, 3.2)
    axes, curves = grid[0, 0], result.correlation_sensitivity(np.arange(-19, 20) / 20)
    for at, outcome in enumerate(result.outcomes):
        style = {"color": (BLUE, RED, GREEN, INK)[at % 4], "ls": ("-", "--", "-.")[at % 3]}
        axes.plot(curves[outcome], label=capitalised(names[outcome]), **style)
    axes.set(xlabel="Assumed within-study correlation", ylabel="Efficiency E", xlim=(-1, 1))
    axes.legend(loc="lower center", ncols=1 + len(result.outcomes) // 5)
    if two:
        axes.set_title("A  What a guess changes")
        _precision_regression(grid[0, 1], result, names)
    return figure


def _precision_regression(axes: Axes, result: BorrowingResult, names: Mapping[str, str]) -> None:
    designs = result.designs()
    other = next(name for name in result.outcomes if name != result.primary)
    x, last = designs.other_precision, designs.other_precision.idxmax()
    axes.plot([0, x[last]], [0, designs.predicted[last]], color=BLUE, linewidth=1)
    axes.vlines(x, designs.predicted, designs.precision, color=ORANGE, linewidth=1.4)
    axes.plot(x, designs.precision, "o", color=INK, markersize=3.5)
    axes.set(xlabel=f"1 / SE of {names[other]}", ylabel=f"1 / SE of {names[result.primary]}")
    axes.set_title("B  Who lends, if correlations are equal")
    axes.margins(0.08)
    named = (designs.precision - designs.predicted).abs().nlargest(_MOST_LABELS).index
    label_points(axes, x[named], designs.precision[named], named)
