"""Figures of refits."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.models.shared.result import Result
from metalib.plots.forest import Panel, Pooled, forest
from metalib.plots.style import (
    BLUE,
    INK,
    ORANGE,
    RED,
    RULE,
    legend_below,
    panel_grid,
    panels,
    styled,
)
from metalib.review.refits import Review

# More quantities than this do not fit side by side; the table beside the figure has them all.
MOST_PANELS = 2
_COLOURS = {"Low": BLUE, "Unclear": ORANGE, "High": RED, "Not given": RULE}
_HATCHES = {"Unclear": "////"}


def refits_forest(review: Review, fits: Mapping[str, Result | str], heading: str) -> Figure:
    """A row for each refit, above the fit to all studies."""
    panels = []
    for quantity in review.quantities[:MOST_PANELS]:
        rows, main = [quantity.of(fit) for fit in fits.values()], quantity.of(review.main)
        cells = [quantity.cell(fit) for fit in (*fits.values(), review.main)]
        values = np.array(rows)[:, [0, 2, 3]]
        panels.append(
            Panel(
                quantity.label, values, [Pooled(main)], after={"": cells}, reference=main.estimate
            )
        )
    return forest(list(fits), ["All studies"], panels, heading)


@styled
def regression_lines(review: Review, fit: Result, column: str) -> Figure:
    """Each quantity against a numeric covariate, with its confidence band and the studies."""
    values = review.table.groupby("study", sort=False)[column].first().dropna()
    across = np.linspace(values.min(), values.max(), 25)
    along = [fit.at({column: value}) for value in across]
    lines = {quantity: pd.DataFrame(map(quantity.of, along)) for quantity in review.quantities}
    # A quantity that the model does not let vary would only show a flat line.
    lines = {q: line for q, line in lines.items() if line.estimate.round(12).nunique() > 1} or lines
    figure, grid = panel_grid(len(lines), 3.0)
    for axes, (quantity, line) in zip(grid, lines.items(), strict=True):
        axes.fill_between(across, line.lower, line.upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(across, line.estimate, color=BLUE)
        observed = pd.Series(quantity.observed, dtype=float).reindex(values.index)
        axes.plot(values, quantity.factor * observed, "o", color=INK, mfc="none", mew=0.8)
        axes.set(xlabel=column, ylabel=quantity.label)
        axes.locator_params(axis="x", nbins=5, integer=bool((values % 1 == 0).all()))
        axes.ticklabel_format(useOffset=False)
    return figure


@styled
def quadas_bars(found: pd.DataFrame) -> Figure:
    """The share of studies with each judgement, in each domain."""
    questions, domains = found.columns.unique(0), list(found.columns.unique(1))
    figure, grid = panels(1, len(questions), 1.3 + 0.32 * len(domains), sharey=True)
    verdicts = [verdict for verdict in _COLOURS if (found == verdict).any(axis=None)]
    for axes, question in zip(grid[0], questions, strict=True):
        left, rows = 0.0, [domains.index(domain) for domain in found[question]]
        for verdict in verdicts:
            shares = 100 * (found[question] == verdict).mean().to_numpy()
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
