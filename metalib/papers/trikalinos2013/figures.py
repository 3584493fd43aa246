"""The figures of the report on Trikalinos et al. 2013."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from metalib.engines.families import empirical_logits
from metalib.models.accuracy.counts import MEASURES
from metalib.models.paired.result import PairedResult
from metalib.models.shared.inference import critical_value
from metalib.plots.labels import shortened
from metalib.plots.style import (
    BLUE,
    INK,
    ORANGE,
    RED,
    panel_grid,
    panels,
    styled,
    unit_circle,
)


@styled
def logit_pairs(fit: PairedResult) -> Figure:
    """The first two tests' observed logits of a positive result, each against each."""
    rates = [rate for rate in fit.counts.rates(joint=False) if rate.test in (0, 1)]
    events, totals = fit.counts.binomials(rates, positive=True)
    added = 0.5 * ((events == 0) | (events == totals))
    logits = np.where(totals > 0, empirical_logits(events, totals, added)[0], np.nan)
    names = [
        f"Logit {'FPR' if r.group else 'TPR'}, {shortened(fit.tests[r.test or 0])}" for r in rates
    ]
    complete = (totals > 0).all(1)
    figure, axes = panel_grid(6, 2.45)
    for panel, (i, j) in zip(axes, combinations(range(4), 2), strict=True):
        panel.plot(*logits[complete][:, [j, i]].T, "o", color=BLUE, mfc="none", mew=1.1)
        panel.plot(*logits[~complete][:, [j, i]].T, "x", color=ORANGE, mew=1.1)
        panel.set(xlabel=names[j], ylabel=names[i])
        panel.set_aspect("equal", adjustable="datalim")
    return figure


@styled
def ellipse_and_rectangle(joint: PairedResult, apart: PairedResult, test: str) -> Figure:
    """The region that one test's two intervals bound, fitted together and fitted `apart`."""
    figure, grid = panels(1, 2, 3.3, sharex=True, sharey=True)
    names, flip = [f"{measure}[{test}]" for measure in MEASURES[::-1]], np.array([-1, 1])
    titles = ("A  Bivariate analysis", "B  Two univariate analyses")
    for axes, fit, title in zip(grid[0], (joint, apart), titles, strict=True):
        centre = fit.means[names].to_numpy() * flip
        covariance = fit.mean_covariance.loc[names, names].to_numpy() * np.outer(flip, flip)
        margin = critical_value(fit.level) * np.sqrt(np.diag(covariance))
        fill: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0}
        if fit is joint:
            circle = critical_value(fit.level) * unit_circle()
            axes.fill(*(centre[:, None] + np.linalg.cholesky(covariance) @ circle), **fill)
        else:
            axes.add_patch(Rectangle(centre - margin, *2 * margin, **fill))
        for side in (-1, 1):
            axes.axvline(centre[0] + side * margin[0], color=RED, linewidth=0.8, linestyle="--")
            axes.axhline(centre[1] + side * margin[1], color=RED, linewidth=0.8, linestyle="--")
        axes.plot(*centre, "o", color=INK)
        axes.margins(0.15)
        axes.set(title=title, xlabel="Mean logit false-positive rate", aspect="equal")
    grid[0, 0].set_ylabel("Mean logit true-positive rate")
    return figure
