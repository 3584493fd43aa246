"""The figures of the report on Hamza et al. 2009."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.models.accuracy.roc_lines import LINES, SummaryLines
from metalib.models.thresholds.model import ThresholdsResult
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    PURPLE,
    RED,
    legend_below,
    panel_grid,
    panels,
    roc_axes,
    styled,
)
from metalib.plots.thresholds import logit_line
from metalib.simulation.thresholds import ThresholdsScenario

# An intercept and a slope in logit ROC space, by the keys of LINES or "mrem".
Lines = Mapping[str, Sequence[float]]

CURVE_CAPTION = """**A:** the summary curve. The confidence band is for that curve, and the
    prediction band for the curve of a new study. **B:** each study's observed points, and its own
    curve as the model estimates it."""
_STYLES = [
    (BLUE, "--"),
    (RED, "-."),
    (GREEN, ":"),
    (ORANGE, "-"),
    (PURPLE, (0, (5, 1, 1, 1, 1, 1))),
]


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


@styled
def line_panels(
    by_title: Mapping[str, Lines],
    points: Mapping[str, pd.DataFrame] = {},
    reference: str = "MREM",
    lowest: float = 0,
) -> Figure:
    """In each panel the five bivariate lines, the `reference` line, and any studies' points."""
    figure, grid = panel_grid(len(by_title), 3.7 if len(by_title) < 3 else 3.0)
    for axes, (title, lines) in zip(grid, by_title.items(), strict=True):
        for (line, label), (colour, dashes) in zip(LINES.items(), _STYLES, strict=True):
            logit_line(
                axes, *lines[line], color=colour, linestyle=dashes, linewidth=1.3, label=label
            )
        logit_line(axes, *lines["mrem"], color=INK, linewidth=2, label=reference)
        if title in points:
            x, y = 100 * (1 - points[title].specificity), 100 * points[title].sensitivity
            axes.plot(x, y, "o", color=MUTED, mfc="none", markersize=3.5, mew=0.8, clip_on=False)
        roc_axes(axes, title)
        if lowest:
            axes.set(ylim=(lowest, 100), aspect="auto")
    legend_below(figure, grid[0], columns=3)
    return figure


@styled
def two_tests(fit: ThresholdsResult, truths: Mapping[str, ThresholdsScenario]) -> Figure:
    """Each test's fitted curve with its thresholds, beside the curve that it was drawn from."""
    figure, grid = panels(1, 1, 4.0)
    axes, points = grid[0, 0], 100 * fit.summary_points()
    for (name, truth), colour, marker in zip(truths.items(), (BLUE, RED), "oD", strict=True):
        line = fit[f"alpha[{name}]"].estimate, fit[f"beta[{name}]"].estimate
        logit_line(axes, *line, color=colour, linewidth=2, label=f"Test {name}, fitted")
        true = {"linestyle": ":", "linewidth": 1.2, "label": f"Test {name}, true"}
        logit_line(axes, truth.alpha, truth.beta, color=colour, **true)
        offset = (5, -10) if name == "A" else (-8, 4)
        for number, (sensitivity, specificity) in points.loc[name].iterrows():
            place = (100 - specificity, sensitivity)
            axes.plot(*place, marker, color=colour, mec="white", ms=7, clip_on=False)
            axes.annotate(str(number), place, offset, textcoords="offset points", color=colour)
    roc_axes(axes, "")
    axes.legend(loc="lower right")
    return figure


def intercepts_and_slopes(
    lines: SummaryLines, fit: ThresholdsResult
) -> dict[str, tuple[float, float]]:
    """Each line's α and β, by the keys of METHODS."""
    bivariate = {
        line: (lines[f"alpha[{line}]"].estimate, lines[f"beta[{line}]"].estimate) for line in LINES
    }
    return bivariate | {"mrem": (fit["alpha"].estimate, fit["beta"].estimate)}
