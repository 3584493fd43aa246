"""Figures for the joint meta-analysis of several tests."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from metalib.base.errors import InputError
from metalib.base.words import capitalised, readable
from metalib.engines.arrays import Array
from metalib.formatting import number, percent
from metalib.models.accuracy.counts import MEASURES
from metalib.models.paired.result import PairedResult
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.result import Estimate
from metalib.plots.forest import (
    UNGROUPED,
    Panel,
    Pooled,
    Subgroups,
    forest,
    percent_cells,
    subgroup_rows,
)
from metalib.plots.sizes import is_narrow
from metalib.plots.style import (
    BLUE,
    GREEN,
    MUTED,
    ORANGE,
    PURPLE,
    RULE,
    legend_below,
    name_rows,
    panel_grid,
    panels,
    reference_line,
    styled,
)

_COLOURS, _MARKERS = (BLUE, ORANGE, GREEN, PURPLE), "os^D"


def measure_forest(
    fit: PairedResult,
    measure: str,
    *,
    order: Sequence[str] | None = None,
    subgroups: Subgroups = UNGROUPED,
) -> Figure:
    """Sensitivity or specificity, with a panel for each test."""
    studies, drawn = fit.study_estimates(), []
    for test, colour in zip(fit.tests, _COLOURS, strict=False):
        term = f"{measure}[{test}]"
        rows, new = studies.loc[term], fit.estimates.get(f"prediction_{term}", Estimate())
        overall = Pooled(fit[term], colour), Pooled(new, colour, prediction=True)
        observed = rows[["proportion", "lower", "upper"]].to_numpy()
        pooled = [*subgroup_rows(subgroups, term, colour), *overall]
        pairs = zip(rows.events, rows.total, strict=True)
        counts = [f"{events:,.0f}/{total:,.0f}" if total > 0 else "" for events, total in pairs]
        interval = f"% ({percent(fit.level, None)} CI)"
        drawn.append(
            Panel(
                f"{readable(test)}: {measure} (%)",
                observed,
                pooled,
                weights=np.maximum(rows.total.to_numpy(), 1),
                after={"Count": counts, interval: percent_cells(observed, pooled)},
                limits=(0, 1),
                factor=100,
            )
        )
    labels = list(fit.counts.labels)
    return forest(labels, ["Pooled", "New study"], drawn, order=order, subgroups=subgroups)


@styled
def roc_planes(fit: PairedResult) -> Figure:
    """Each test's studies in the ROC plane, then those of several tests, joined by lines."""
    observed = 100 * fit.study_estimates().proportion
    y, x = (np.array([observed[f"{m}[{test}]"] for test in fit.tests]) for m in MEASURES)
    x = 100 - x
    figure, axes = panel_grid(len(fit.tests) + 1, 2.7)
    shown = ~np.isnan(x + y)
    paired = shown.sum(0) > 1
    for study in np.flatnonzero(paired):
        at = shown[:, study]
        axes[-1].plot(x[at, study], y[at, study], color=MUTED, linewidth=0.7)
    for at, test in enumerate(fit.tests):
        style: dict = {"marker": _MARKERS[at], "color": _COLOURS[at], "ls": "", "clip_on": False}
        axes[at].plot(x[at], y[at], mfc="white", mew=1.1, **style)
        axes[-1].plot(x[at, paired], y[at, paired], mfc="white", mew=1.1, **style)
        axes[at].set_title(readable(test))
    axes[-1].set_title("Studies of several tests")
    for panel in axes:
        largest = np.nan_to_num(x[:, paired] if panel is axes[-1] else x).max(initial=0)
        widest = min(100, 10 * np.ceil(largest / 10 + 0.01))
        panel.set(xlim=(0, widest), ylim=(0, 100), xlabel="100 − specificity (%)")
        panel.set_ylabel("Sensitivity (%)")
    return figure


@styled
def pairing_gain(separate: PairedResult, joint: PairedResult) -> Figure:
    """The first two tests' rates and their difference, with each interval's width."""
    a, b = joint.tests[:2]
    if is_narrow():
        figure, grid = panels(4, 1, 6.4, height_ratios=[2, 1, 2, 1])
        grid = grid.reshape(2, 2).T
    else:
        figure, grid = panels(2, 2, 3.7, height_ratios=[2, 1])
    fits = {"Each test on its own": (separate, MUTED, "s"), "Both together": (joint, BLUE, "o")}
    for column, measure in zip(grid.T, MEASURES, strict=True):
        rows = [f"{measure}[{a}]", f"{measure}[{b}]"], [f"{measure}_difference[{a},{b}]"]
        for axes, terms in zip(column, rows, strict=True):
            for shift, (name, (fit, colour, marker)) in zip(
                (-0.17, 0.17), fits.items(), strict=True
            ):
                centre, _, lower, upper = 100 * np.array([fit[term] for term in terms]).T
                places = np.arange(len(terms)) + shift
                axes.hlines(places, lower, upper, color=colour, linewidth=2)
                axes.plot(centre, places, marker, color=colour, label=name)
                for place, width in zip(places, upper - lower, strict=True):
                    where = {"transform": axes.get_yaxis_transform(), "va": "center", "ha": "right"}
                    axes.text(1.15, place, number(width, 1), size=8.5, color=colour, **where)
            names = [readable(test) for test in (a, b)] if terms[1:] else ["Difference"]
            if is_narrow() or measure == MEASURES[0]:
                name_rows(axes, names)
            else:
                axes.set_yticks([])
            axes.set_ylim(len(terms) - 0.5, -0.5)
            axes.tick_params(axis="y", length=0)
            axes.spines["left"].set_color(RULE)
        column[0].set_title(f"{measure.capitalize()} (%)")
        column[0].text(1.15, 1, "Width", transform=column[0].transAxes, ha="right", size=8.5)
        column[1].set_xlabel("Difference (percentage points)")
        reference_line(column[1], x=0)
    figure.get_layout_engine().set(wspace=0.1)  # type: ignore[union-attr, call-arg]
    legend_below(figure, grid[0, 0])
    return figure


@styled
def traces(fits: Mapping[str, JointResult]) -> Figure:
    """Every chain's draws of every pooled rate, with a column for each Bayesian fit."""
    rows = max(len(fit.outcomes) for fit in fits.values())
    figure, grid = panels(rows, len(fits), 0.6 + 1.0 * rows, sharex="col")
    for column, (heading, fit) in zip(grid.T, fits.items(), strict=True):
        if fit.posterior is None:
            raise InputError("Trace plots need a fit whose method is Bayes.")
        rates: Array = 100 * expit(fit.posterior.mean_draws)
        labels = fit.labels if isinstance(fit, PairedResult) else {}
        for axes, name, chains in zip(column, fit.outcomes, rates, strict=False):
            for chain, colour in zip(chains, _COLOURS, strict=True):
                axes.plot(chain, color=colour, linewidth=0.4, alpha=0.75, rasterized=True)
            axes.set_title(f"{labels.get(name, capitalised(name))} (%)", size=8.5, pad=2)
            axes.margins(x=0)
        column[-1].set_xlabel(f"Draw after warm-up: {heading}")
    return figure
