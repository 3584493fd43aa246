"""Figures for a meta-analysis of test accuracy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from metalib.engines.arrays import Array
from metalib.formatting import percent
from metalib.models.accuracy.clinical import predictive_values
from metalib.models.accuracy.counts import correct_and_total
from metalib.models.accuracy.model import MEASURES, AccuracyResult
from metalib.models.shared.inference import exact_limits
from metalib.plots.forest import (
    UNGROUPED,
    Panel,
    Pooled,
    Subgroups,
    forest,
    percent_cells,
    subgroup_rows,
)
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    group_styles,
    legend_beside,
    panels,
    roc_axes,
    styled,
)

# More subgroups than this are drawn without their confidence regions, which would hide each other.
_MOST_REGIONS = 5
_EVERYWHERE = expit(np.linspace(-12, 12, 200))


def coupled_forest(
    fit: AccuracyResult, *, order: Sequence[str] | None = None, subgroups: Subgroups = UNGROUPED
) -> Figure:
    """Sensitivity and specificity side by side, with the pooled values and predictions.

    The studies are in order of sensitivity, unless `order` lists their labels.
    """
    pooled = {
        measure: [Pooled(fit[measure]), Pooled(fit[f"prediction_{measure}"], prediction=True)]
        for measure in MEASURES
    }
    return counts_forest(fit.counts, pooled, ["Pooled", "New study"], fit.level, order, subgroups)


def counts_forest(
    table: pd.DataFrame,
    pooled: Mapping[str, Sequence[Pooled]],
    pooled_labels: Sequence[str],
    level: float,
    order: Sequence[str] | None,
    subgroups: Subgroups,
) -> Figure:
    """Two-by-two tables, above the `pooled` rows of the terms for sensitivity and specificity."""
    table = table.sort_values("tp", key=lambda tp: -tp / (tp + table.fn), kind="stable")
    events, totals = correct_and_total(table)
    rates = np.stack(
        [events / np.where(totals > 0, totals, np.nan), *exact_limits(events, totals, level)]
    )
    counts = {name.upper(): [f"{n:,.0f}" for n in table[name]] for name in ("tp", "fn", "fp", "tn")}
    drawn = []
    for at, (measure, (term, overall)) in enumerate(zip(MEASURES, pooled.items(), strict=True)):
        observed, rows = rates[..., at].T, [*subgroup_rows(subgroups, term), *overall]
        drawn.append(
            Panel(
                f"{measure.capitalize()} (%)",
                observed,
                rows,
                weights=totals[:, at],
                before={} if at else counts,
                after={f"% ({percent(level, None)} CI)": percent_cells(observed, rows)},
                limits=(0, 1),
                reference=overall[0].estimate.estimate,
                factor=100,
            )
        )
    return forest(list(table.study), pooled_labels, drawn, order=order, subgroups=subgroups)


@styled
def roc_plane(fit: AccuracyResult, *, subgroups: Subgroups = UNGROUPED) -> Figure:
    """The studies, the summary point with its regions, and the HSROC curve.

    The curve is solid over the specificities that were observed. With `subgroups`, each has its
    own colour, summary point, confidence region and curve instead.
    """
    figure, grid = panels(1, 1, 4.5)
    axes, studies = grid[0, 0], fit.study_estimates()
    rates = 100 * studies.proportion.unstack("measure")
    sizes = studies.total.groupby("study").sum()
    points = pd.DataFrame(
        {"x": 100 - rates.specificity, "y": rates.sensitivity, "s": 14 + 150 * sizes / sizes.max()}
    )
    level = percent(fit.level, None)

    def scatter(chosen: pd.DataFrame, label: str, color: str, marker: str = "o") -> None:
        style = {"facecolor": "none", "edgecolor": color, "lw": 0.8, "clip_on": False, "zorder": 3}
        axes.scatter(chosen.x, chosen.y, chosen.s, marker=marker, label=label, **style)

    curves = 0
    for (name, (members, own)), style in zip(subgroups.items(), group_styles(), strict=False):
        # matplotlib leaves out of a legend any label that starts with an underscore.
        scatter(points[points.index.isin(members)], f" {name}", **style)
        points = points[~points.index.isin(members)]
        if isinstance(own, AccuracyResult):
            _summary(axes, own, style["color"], region=len(subgroups) <= _MOST_REGIONS)
            if np.isfinite(own["hsroc_beta"].estimate):
                _curve(axes, own, _observed(own), color=style["color"], linewidth=1.2)
                curves += 1
    if len(points):
        scatter(points, "Other studies" if subgroups else "Studies", INK)
    colour = MUTED if subgroups else BLUE
    axes.plot([], [], "D", color=colour, markersize=7, label="Summary point")
    if not subgroups:
        _summary(axes, fit, BLUE, region=True)
    if axes.patches:
        axes.fill([], [], color=colour, alpha=0.22, linewidth=0, label=f"{level} confidence region")
    if len(fit.outcomes) == 2 and not subgroups:
        x, y = _outline(fit.prediction_region())
        if np.isfinite(x).all():
            axes.plot(x, y, "--", color=BLUE, linewidth=1.1, label=f"{level} prediction region")
    if np.isfinite(fit["hsroc_beta"].estimate) and not subgroups:
        _curve(axes, fit, _observed(fit), color=GREEN, label="HSROC curve, where observed")
        _curve(axes, fit, _EVERYWHERE, color=GREEN, label="HSROC curve, extrapolated", ls=":", lw=1)
    if curves:
        axes.plot([], [], color=MUTED, linewidth=1.2, label="HSROC curve, where observed")
    roc_axes(axes)
    legend_beside(figure, axes)
    return figure


def _summary(axes: Axes, fit: AccuracyResult, colour: str, region: bool) -> None:
    point = 100 * (1 - fit["specificity"].estimate), 100 * fit["sensitivity"].estimate
    axes.plot(*point, "D", color=colour, mec="white", mew=0.6, ms=7.5, zorder=4, clip_on=False)
    if region and len(fit.outcomes) == 2:
        x, y = _outline(fit.confidence_region())
        if np.isfinite(x).all():
            axes.fill(x, y, color=colour, alpha=0.22, linewidth=0)


def _outline(logits: pd.DataFrame) -> tuple[Array, Array]:
    return 100 * expit(-logits.specificity.to_numpy()), 100 * expit(logits.sensitivity.to_numpy())


def _observed(fit: AccuracyResult) -> Array:
    """Specificities across the range of the studies' own."""
    seen = fit.study_estimates().proportion["specificity"]
    return np.unique(_EVERYWHERE.clip(seen.min(), seen.max()).clip(*_EVERYWHERE[[0, -1]]))


def _curve(axes: Axes, fit: AccuracyResult, specificities: Array, **style: Any) -> None:
    curve = fit.hsroc_curve(specificities)
    axes.plot(100 * (1 - curve.index), 100 * curve, **style)


@styled
def predictive_curves(fit: AccuracyResult) -> Figure:
    """The chance that a positive and a negative result are right, against the prevalence."""
    figure, grid = panels(1, 2, 3.1)
    values = 100 * predictive_values(fit, np.linspace(0.002, 0.998, 200))
    titles = {"ppv": "A  Positive predictive value", "npv": "B  Negative predictive value"}
    for axes, (name, title) in zip(grid[0], titles.items(), strict=True):
        x, band = 100 * values.index, (values[f"{name}_lower"], values[f"{name}_upper"])
        axes.fill_between(x, *band, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(x, values[name], color=BLUE, clip_on=False)
        axes.set(title=title, xlabel="Prevalence (%)", xlim=(0, 100), ylim=(0, 100))
        axes.set_ylabel("Results that are right (%)")
    return figure
