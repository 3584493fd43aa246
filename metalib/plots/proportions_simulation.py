"""Figures of the simulation that compares the two models for proportions."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import expit

from metalib.plots.style import INK, MODEL_STYLE, panels, plain_log_ticks, reference_line, styled
from metalib.reporting.words import MODEL_NAME

_MARKERS = ("o", "s", "^")


def bias_and_error(simulation: pd.DataFrame, term: str) -> Figure:
    """Bias, and mean squared error times studies / 100, of "logit_mean" or "tau2"."""
    found = simulation[simulation.term == term]
    errors = found[found.statistic == "mse"].copy()
    errors[["value", "mcse"]] = errors[["value", "mcse"]].mul(errors.studies / 100, axis=0)
    bias = found[found.statistic == "bias"]
    return _grid([("Bias", bias, 0), ("MSE × studies / 100", errors, None)])


def coverage(simulation: pd.DataFrame, level: float) -> Figure:
    """How often the profile intervals hold the true mean and the true τ²."""
    found = simulation[simulation.statistic == "profile"].copy()
    found[["value", "mcse"]] *= 100
    names = {"logit_mean": "Coverage of the mean (%)", "tau2": "Coverage of τ² (%)"}
    return _grid([(name, found[found.term == term], 100 * level) for term, name in names.items()])


@styled
def _grid(rows: Sequence[tuple[str, pd.DataFrame, float | None]]) -> Figure:
    """A row per statistic, and a column per study size and τ². No target: a log scale."""
    first = rows[0][1]
    means, studies = sorted(set(first.logit_mean)), sorted(set(first.studies))
    columns = first.groupby(["size", "tau2"]).ngroups
    figure, grid = panels(len(rows), columns, 5.2, sharex=True, sharey="row")
    for (label, found, target), row in zip(rows, grid, strict=True):
        for axes, ((size, tau2), cell) in zip(row, found.groupby(["size", "tau2"]), strict=True):
            reference_line(axes, y=target)
            for (method, mean), line in cell.groupby(["method", "logit_mean"]):
                style = MODEL_STYLE[method]
                places = line.studies * 1.05 ** (means.index(mean) - 1)
                margin = 1.96 * line.mcse
                axes.vlines(
                    places, line.value - margin, line.value + margin, style["color"], lw=0.7
                )
                face = style["color"] if method == "binomial" else "white"
                marker = _MARKERS[means.index(mean)]
                axes.plot(places, line.value, marker=marker, ms=3.8, mfc=face, lw=1, **style)
            if found is first:
                axes.set_title(f"Size {size}, τ² = {tau2:g}", loc="center", size=9)
        row[0].set_ylabel(label)
        if target is None:
            row[0].set_yscale("log")
            plain_log_ticks(row[0].yaxis)
    grid[0, 0].set_xscale("log")
    grid[0, 0].set_xticks(studies, map(str, studies))
    grid[0, 0].minorticks_off()
    for axes in grid[-1]:
        axes.set_xlabel("Studies")
    figure.align_ylabels()
    models = [Line2D([], [], label=MODEL_NAME[m], **style) for m, style in MODEL_STYLE.items()]
    rates = [
        Line2D(
            [], [], color=INK, marker=marker, linestyle="", label=f"True median {expit(mean):.0%}"
        )
        for mean, marker in zip(means, _MARKERS, strict=False)
    ]
    figure.legend(handles=models, loc="outside upper center", ncols=2)
    figure.legend(handles=rates, loc="outside lower center", ncols=3)
    return figure
