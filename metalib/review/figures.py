"""Figures of refits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.base.words import capitalised
from metalib.engines.arrays import Array
from metalib.formatting import percent
from metalib.models.shared.result import Result
from metalib.plots.forest import Panel, Pooled, forest
from metalib.plots.style import (
    BLUE,
    INK,
    ORANGE,
    RED,
    RULE,
    keep_ticks_apart,
    legend_below,
    panel_grid,
    panels,
    plain_log_ticks,
    styled,
)
from metalib.review.refits import Quantity, Review

# More quantities than this do not fit side by side; the table beside the figure has them all.
MOST_PANELS = 2
_COLOURS = {"Low": BLUE, "Unclear": ORANGE, "High": RED, "Not given": RULE}
_HATCHES = {"Unclear": "////"}


def fits_forest(
    quantities: Sequence[Quantity],
    fits: Mapping[str, Result | str],
    heading: str,
    overall: Result | None = None,
    order: Sequence[str] | None = None,
    reference: Result | None = None,
    own: Mapping[str, Sequence[Quantity]] = {},
) -> Figure:
    """A row for each fit, above a diamond for the `overall` one.

    A dotted line marks that one or else the `reference`, whose interval then sets the axis. A fit
    that has its `own` quantities is read by their terms, and printed in their units.
    """
    panels, below, main = [], [overall] if overall else [], overall or reference
    [level, *_] = (fit.level for fit in (main, *fits.values()) if isinstance(fit, Result))
    for at, quantity in enumerate(quantities[:MOST_PANELS]):
        rows = [(own.get(label, quantities)[at], fit) for label, fit in fits.items()]
        on_axis = [replace(each, factor=quantity.factor).of(fit) for each, fit in rows]
        values, has_units = np.array(on_axis)[:, [0, 2, 3]], len({q.unit for q, _ in rows}) > 1
        texts = [each.cell(fit) + (f" {each.unit}" if has_units else "") for each, fit in rows]
        panels.append(
            Panel(
                quantity.label,
                values,
                [Pooled(quantity.of(fit)) for fit in below],
                after={
                    f"Estimate ({percent(level, None)} CI)": [
                        *texts,
                        *map(quantity.cell, below),
                    ]
                },
                limits=_axis(quantity, values, main) if main else None,
                reference=quantity.of(main).estimate if main else None,
                null=quantity.null,
                log=quantity.log,
            )
        )
    return forest(list(fits), ["All studies" for _ in below], panels, heading, order)


def _axis(quantity: Quantity, values: Array, main: Result) -> tuple[float, float] | None:
    """Every estimate and the main interval, and of the other intervals what does not dwarf them."""
    to_axis, back = (np.log, np.exp) if quantity.log else (np.asarray, np.asarray)
    null = [] if quantity.null is None else [quantity.null]
    with np.errstate(divide="ignore"):
        needed, all_limits = (
            to_axis([*values[:, 0], *quantity.of(main)[2:], *null]),
            to_axis(values),
        )
    needed = needed[np.isfinite(needed)]
    if len(needed) < 2 or not (reach := np.ptp(needed)):
        return None
    shown = np.append(needed, np.clip(all_limits, needed.min() - reach, needed.max() + reach))
    low, high = np.nanmin(shown), np.nanmax(shown)
    return float(back(low - (high - low) / 20)), float(back(high + (high - low) / 20))


@styled
def regression_lines(review: Review, fit: Result, column: str) -> Figure:
    """Each quantity against a numeric covariate, with its band, and the studies as bubbles."""
    values = review.table.groupby("study", sort=False)[column].first().dropna()
    across = np.linspace(values.min(), values.max(), 15)
    along = [fit.at({column: value}) for value in across]
    lines = {quantity: pd.DataFrame(map(quantity.of, along)) for quantity in review.quantities}
    # A quantity that the model does not let vary would only show a flat line.
    lines = {q: line for q, line in lines.items() if line.estimate.round(12).nunique() > 1} or lines
    figure, grid = panel_grid(len(lines), 3.0)
    for axes, (quantity, line) in zip(grid, lines.items(), strict=True):
        axes.fill_between(across, line.lower, line.upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(across, line.estimate, color=BLUE)
        observed = pd.Series(quantity.observed, dtype=float).reindex(values.index)
        weights = pd.Series(quantity.weights, dtype=float).reindex(values.index)
        areas = (8 + 220 * weights / weights.max()).fillna(20)
        axes.scatter(values, quantity.factor * observed, areas, fc="none", ec=INK, linewidths=0.8)
        axes.margins(0.07)
        axes.set(xlabel=capitalised(column.replace("_", " ")), ylabel=quantity.label)
        axes.locator_params(axis="x", nbins=5, integer=bool((values % 1 == 0).all()))
        axes.ticklabel_format(useOffset=False)
        keep_ticks_apart(axes.xaxis)
        if quantity.log:
            axes.set_yscale("log")
            plain_log_ticks(axes.yaxis)
    return figure


@styled
def quadas_bars(judged: pd.DataFrame) -> Figure:
    """The share of studies with each judgement, in each domain."""
    questions, domains = judged.columns.unique(0), list(judged.columns.unique(1))
    figure, grid = panels(1, len(questions), 1.3 + 0.32 * len(domains), sharey=True)
    verdicts = [verdict for verdict in _COLOURS if (judged == verdict).any(axis=None)]
    for axes, question in zip(grid[0], questions, strict=True):
        left, rows = 0.0, [domains.index(domain) for domain in judged[question]]
        for verdict in verdicts:
            shares = 100 * (judged[question] == verdict).mean().to_numpy()
            style = {
                "color": _COLOURS[verdict],
                "hatch": _HATCHES.get(verdict),
                "edgecolor": "white",
            }
            axes.barh(rows, shares, 0.65, left, label=verdict, linewidth=0.8, **style)
            left = left + shares
        axes.set(
            title=question, xlim=(0, 100), xlabel="Studies (%)", ylim=(len(domains) - 0.5, -0.5)
        )
        axes.tick_params(axis="y", length=0)
    grid[0, 0].set_yticks(range(len(domains)), domains)
    legend_below(figure, grid[0, 0])
    return figure
