"""Figures of refits."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.models.result import Result
from metalib.plots.forest import Panel, Pooled, forest
from metalib.plots.style import BLUE, INK, panel_grid, styled
from metalib.reporting.numbers import with_interval
from metalib.review.refits import Review

# More quantities than this do not fit side by side; the table beside the figure has them all.
MOST_PANELS = 2


def refits_forest(review: Review, fits: Mapping[str, Result | str], heading: str) -> Figure:
    """A row for each refit, above the fit to all studies."""
    results = [fit if isinstance(fit, Result) else None for fit in fits.values()]
    panels = []
    for quantity in review.quantities[:MOST_PANELS]:
        rows, main = [quantity.of(fit) for fit in results], quantity.of(review.main)
        cells = [with_interval(row, quantity.decimals) for row in [*rows, main]]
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
