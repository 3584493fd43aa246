"""The figures of the report on Hamza, van Houwelingen and Stijnen 2008."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import expit, logit
from scipy.stats import binom

from metalib.base.words import MODEL_NAME
from metalib.engines.families import empirical_logits
from metalib.models.proportions.model import ProportionsResult
from metalib.models.shared.inference import critical_value
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    MODEL_STYLE,
    MUTED,
    RED,
    fit_styles,
    legend_below,
    panels,
    plain_log_ticks,
    reference_line,
    square_root_axis,
    styled,
)


def outcomes_of_one_study(size: int, rate: float) -> pd.DataFrame:
    """Every count that a study can give, with its chance, corrected logit and weight."""
    events = np.arange(size + 1)
    logits, variances = empirical_logits(events, np.array(size), 0.5)
    chance = binom.pmf(events, size, rate)
    return pd.DataFrame({"chance": chance, "logit": logits, "weight": 1 / variances})


def weighted_logit(size: int, rate: float) -> float:
    """What inverse-variance pooling of endless identical studies would give."""
    outcomes = outcomes_of_one_study(size, rate)
    return float(np.average(outcomes.logit, weights=outcomes.chance * outcomes.weight))


@styled
def why_biased(size: int, rate: float) -> Figure:
    """Exact binomial calculations that show where the approximation goes wrong."""
    figure, grid = panels(1, 2, 3.1)
    left, right = grid[0]
    outcomes = outcomes_of_one_study(size, rate).query("chance > 0.003")
    left.scatter(outcomes.logit, outcomes.weight, 900 * outcomes.chance, MUTED, alpha=0.6, lw=0)
    for events, outcome in outcomes.iterrows():
        offset = 4 + 12 * np.sqrt(outcome.chance)
        place = {"xytext": (offset, offset / 2), "textcoords": "offset points"}
        left.annotate(f"{events}/{size}", (outcome.logit, outcome.weight), size=8, **place)
    top = 1.2 * outcomes.weight.max()
    for value, name, colour, side in (
        (logit(rate), " truth", BLUE, "left"),
        (weighted_logit(size, rate), "pooled ", RED, "right"),
    ):
        left.axvline(value, ymax=0.2, color=colour, linewidth=1.5)
        left.text(value, 0.03 * top, name, color=colour, ha=side)
    left.margins(x=0.17)
    left.set(title="A  High results get low weights", xlabel="Observed logit", ylim=(0, top))
    left.set_ylabel("Weight (1 / estimated variance)")

    rates = expit(np.linspace(0, logit(0.99), 60))
    right.plot([50, 100], [0, 0], color=BLUE, linewidth=1.2)
    for n, style in ((10, "-"), (size, "--"), (100, "-."), (500, ":")):
        bias = 100 * (expit([weighted_logit(n, p) for p in rates]) - rates)
        right.plot(100 * rates, bias, color=RED, linestyle=style, linewidth=1.3)
        right.annotate(
            f" n = {n}", (99.5, bias[-1]), va="center", size=8, color=INK, annotation_clip=False
        )
    right.set(title="B  The bias that results", xlabel="True proportion (%)", xlim=(50, 100))
    right.set_ylabel("Bias (percentage points)")
    return figure


_MARKERS = ("o", "s", "^")


def bias_and_error(simulation: pd.DataFrame, term: str) -> Figure:
    """Bias, and mean squared error times studies / 100, of "logit_mean" or "tau2"."""
    measures = simulation[simulation.term == term]
    errors = measures[measures.statistic == "mse"].copy()
    errors[["value", "mcse"]] = errors[["value", "mcse"]].mul(errors.studies / 100, axis=0)
    bias = measures[measures.statistic == "bias"]
    return _grid([("Bias", bias, 0), ("MSE × studies / 100", errors, None)])


def coverage(simulation: pd.DataFrame, level: float) -> Figure:
    """How often the profile intervals hold the true mean and the true τ²."""
    measures = simulation[simulation.statistic == "profile"].copy()
    measures[["value", "mcse"]] *= 100
    names = {"logit_mean": "Coverage of the mean (%)", "tau2": "Coverage of τ² (%)"}
    return _grid(
        [(name, measures[measures.term == term], 100 * level) for term, name in names.items()]
    )


@styled
def _grid(rows: Sequence[tuple[str, pd.DataFrame, float | None]]) -> Figure:
    """A row per statistic, and a column per study size and τ². No target: a log scale."""
    first = rows[0][1]
    means, studies = sorted(set(first.logit_mean)), sorted(set(first.studies))
    columns = first.groupby(["size", "tau2"]).ngroups
    figure, grid = panels(len(rows), columns, 5.2, sharex=True, sharey="row")
    for (label, measures, target), row in zip(rows, grid, strict=True):
        for axes, ((size, tau2), cell) in zip(row, measures.groupby(["size", "tau2"]), strict=True):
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
            if measures is first:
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


@styled
def profile_likelihoods(fits: Mapping[str, Mapping[str, ProportionsResult]]) -> Figure:
    """Profiles of the mean and of τ², a row for each measure and a curve for each model."""
    figure, grid = panels(len(fits), 2, 0.4 + 2.2 * len(fits), sharey=True)
    styles = fit_styles(label for models in fits.values() for label in models)
    for (measure, models), row in zip(fits.items(), grid, strict=True):
        for axes, term in zip(row, ("logit_mean", "tau2"), strict=True):
            for model, fit in models.items():
                cutoff = critical_value(fit.level) ** 2
                axes.plot(fit.profile(term), label=MODEL_NAME.get(model, model), **styles[model])
                limits = np.array(fit[term][2:])
                heights = fit.profile(term, limits[np.isfinite(limits)])
                axes.plot(heights, "o", color=styles[model]["color"], clip_on=False)
            reference_line(axes, y=cutoff)
            axes.set_ylim(0, 1.55 * cutoff)
        row[0].set(xlabel=f"Mean logit {measure}", ylabel="Likelihood-ratio statistic")
        row[1].set(xlabel=f"τ² of logit {measure}", xlim=(0, None))
        square_root_axis(row[1])
    legend_below(figure, grid[0, 0])
    return figure


@styled
def estimates_by_nodes(
    fits: Mapping[str, Mapping[int, ProportionsResult]], settled: Mapping[str, ProportionsResult]
) -> Figure:
    """How far fits on a fixed number of nodes are from the settled fit, for each measure."""
    quantities = {"Mean logit": ("logit_mean", 0), "Its SE": ("logit_mean", 1), "τ²": ("tau2", 0)}
    figure, grid = panels(len(fits), 3, 0.4 + 1.75 * len(fits), sharex=True)
    for (measure, by_nodes), row, colour in zip(fits.items(), grid, (BLUE, GREEN), strict=False):
        for axes, (title, (term, part)) in zip(row, quantities.items(), strict=True):
            values = pd.Series({nodes: fit[term][part] for nodes, fit in by_nodes.items()})
            axes.plot(values, "o-", color=colour, markersize=3, linewidth=1)
            final = settled[measure][term][part]
            reference_line(axes, y=final)
            # Do not magnify rounding error into a trend.
            axes.update_datalim([(1, final - 5e-4), (1, final + 5e-4)])
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.set(title=title if measure == next(iter(fits)) else "", xticks=[1, 5, 10, 15, 20])
        row[0].set_ylabel(measure.capitalize())
    figure.supxlabel("Quadrature nodes")
    return figure
