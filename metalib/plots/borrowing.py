"""Figures of borrowing of strength."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metalib.base.words import capitalised
from metalib.engines.arrays import Array
from metalib.models.outcomes.borrowing import BorrowingResult
from metalib.plots.labels import label_points
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    legend_below,
    name_rows,
    panel_grid,
    panels,
    styled,
)

# More points than this are not all labelled, and more bars than this are not all drawn.
MOST_LABELS, MOST_BARS = 15, 30


@styled
def borrowing_plots(results: Sequence[BorrowingResult], titles: Sequence[str]) -> Figure:
    """The borrowing-of-strength plot, with the band of 90% efficiency, for each result."""
    figure, grid = panel_grid(len(results), 3.6 if len(results) < 3 else 2.6)
    draw_borrowing(grid, results, titles)
    return figure


def draw_borrowing(
    grid: Sequence[Axes], results: Sequence[BorrowingResult], titles: Sequence[str]
) -> None:
    """Draw a borrowing-of-strength plot on each of these axes."""
    for axes, result, title in zip(grid, results, titles, strict=True):
        shares, band = result.contributions(), result.band(0.9)
        values = shares[["w", "w_hat"]].to_numpy()
        ends = np.array([min(values.min(), 0) - band, max(values.max(), 0) + band])
        axes.fill_between(ends, ends - band, ends + band, color=BLUE, alpha=0.12, linewidth=0)
        axes.plot(ends, ends, color=BLUE, linewidth=1)
        axes.vlines(shares.w_hat, shares.w_hat, shares.w, color=ORANGE, linewidth=1.4)
        axes.plot(shares.w_hat, shares.w, "o", color=INK, markersize=3.5)
        axes.set(xlim=ends, ylim=ends, aspect="equal")
        axes.set(xlabel="Expected: the pooled slope, scaled", ylabel="Observed: own slope, scaled")
        axes.set_title(f"{capitalised(title)}: E = {result.efficiency:.3f}")
    for axes, result in zip(grid, results, strict=True):
        shares, most = result.contributions(), MOST_LABELS if len(results) < 3 else 4
        longest = shares.nlargest(MOST_LABELS, "borrowed")[["w_hat", "w_hat", "w_hat", "w"]]
        lines = np.vstack([longest, np.repeat(axes.get_xlim(), 2)]).reshape(-1, 2, 2)
        label_lenders(axes, shares.w_hat, shares.w, shares.borrowed, most, lines)


def label_lenders(
    axes: Axes,
    x: pd.Series,
    y: pd.Series,
    lent: pd.Series,
    most: int = MOST_LABELS,
    lines: Array | None = None,
) -> None:
    """Label the studies that lend most. All three series are indexed by study."""
    order = lent[x.index].sort_values(ascending=False, kind="stable").index
    label_points(axes, x[order], y[order], order[:most], lines)


@styled
def contribution_bars(results: Sequence[BorrowingResult], titles: Sequence[str]) -> Figure:
    """Each study's share of the precision, split into the parts of equation 44."""
    order = results[0].contributions()
    shown = order.index if len(order) <= MOST_BARS else order.nlargest(MOST_BARS, "total").index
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
    name_rows(grid[0, 0], shown)
    grid[0, 0].set_ylabel(
        "Study" if len(shown) == len(order) else f"The {len(shown)} largest studies"
    )
    legend_below(figure, grid[0, 0])
    return figure


@styled
def unknown_correlation(result: BorrowingResult, names: Mapping[str, str]) -> Figure:
    """Efficiency by assumed correlation and, for two outcomes, the regression behind it."""
    two = len(result.outcomes) == 2
    figure, grid = panels(1, 1 + two, 3.5)
    axes, curves = grid[0, 0], result.correlation_sensitivity(np.arange(-19, 20) / 20)
    for at, outcome in enumerate(result.outcomes):
        style = {"color": (BLUE, RED, GREEN, INK)[at % 4], "ls": ("-", "--", "-.")[at % 3]}
        axes.plot(curves[outcome], label=capitalised(names[outcome]), **style)
    axes.set(xlabel="Assumed within-study correlation", ylabel="Efficiency E", xlim=(-1, 1))
    legend_below(figure, axes)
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
    label_lenders(axes, x, designs.precision, (designs.precision - designs.predicted).abs())
