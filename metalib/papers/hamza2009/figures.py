"""The figures of the report on Hamza et al. 2009."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from metalib.models.accuracy.roc_lines import SummaryLines
from metalib.models.thresholds.model import ThresholdsResult
from metalib.plots.style import BLUE, INK, RED, panels, styled
from metalib.plots.thresholds import line_panels
from metalib.review.thresholds import intercepts_and_slopes


def lines_by_threshold(by_threshold: Mapping[int, SummaryLines], fit: ThresholdsResult) -> Figure:
    """At each threshold, the studies' points and their five lines, beside the MREM's curve."""
    points = fit.study_points().swaplevel()
    return line_panels(
        {f"Threshold {j}": intercepts_and_slopes(lines, fit) for j, lines in by_threshold.items()},
        {f"Threshold {j}": points.loc[j] for j in by_threshold},
    )


@styled
def one_point_is_not_enough() -> Figure:
    """The same constructed points, explained by two families of parallel lines."""
    xi = np.array([-3.1, -2.5, -2.1, -1.6, -1.2, -0.6])
    eta = np.array([0.5, 1.4, 0.8, 1.9, 1.2, 2.0])
    figure, grid = panels(1, 2, 2.9, sharey=True)
    reach = np.array([-0.55, 0.55])
    for axes, slope, title in zip(
        grid[0], (0.25, 1.5), ("A  Shallow curves", "B  Steep curves"), strict=True
    ):
        for x, y in zip(xi, eta, strict=True):
            axes.plot(x + reach, y + slope * reach, color=RED, linewidth=1)
        axes.axline((xi.mean(), eta.mean()), slope=slope, color=INK, linewidth=2)
        axes.plot(xi, eta, "o", color=BLUE, zorder=3)
        axes.set(title=title, xlabel="ξ = logit(1 − specificity)", xlim=(-3.9, 0.2), ylim=(-0.5, 3))
    grid[0, 0].set_ylabel("η = logit sensitivity")
    return figure
