"""Figures for a meta-analysis of proportions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.models.inference import critical_value
from metalib.models.proportions import ProportionsResult
from metalib.plots.forest import Panel, Pooled, forest, rate_limits
from metalib.plots.style import (
    BLUE,
    GREEN,
    fit_styles,
    legend_below,
    panels,
    reference_line,
    square_root_axis,
    styled,
)
from metalib.reporting.numbers import percent
from metalib.reporting.proportions import rate_unit
from metalib.reporting.words import MODEL_NAME


def proportions_forest(fits: Mapping[str, ProportionsResult], measure: str) -> Figure:
    """The studies under the first fit, and a diamond for each of the labelled `fits`."""
    main = next(iter(fits.values()))
    studies = main.study_estimates()
    styles = fit_styles(fits)
    pooled = {
        MODEL_NAME.get(label, label) if fit.modelled else "All participants": Pooled(
            fit["proportion"], styles[label]["color"] if fit.modelled else BLUE
        )
        for label, fit in fits.items()
    }
    if np.isfinite(main["prediction"].lower):
        first, *others = pooled.items()
        pooled = dict(
            [first, ("   a new study", Pooled(main["prediction"], prediction=True)), *others]
        )
    unit = rate_unit(main)
    observed = studies[["proportion", "lower", "upper"]].to_numpy()
    cells = [unit.cell(*row) for row in observed] + [
        unit.cell(np.nan if row.prediction else row.estimate.estimate, *row.estimate[2:])
        for row in pooled.values()
    ]
    counts = [f"{e:,}/{n:,}" for e, n in zip(studies.events, studies.total, strict=True)]
    blanks = [""] * len(pooled)
    panel = Panel(
        f"{measure.capitalize()} ({unit.name})",
        observed * unit.factor,
        [row._replace(estimate=row.estimate.times(unit.factor)) for row in pooled.values()],
        weights=studies.weight.to_numpy(),
        shrunken=studies.shrunken.to_numpy() * unit.factor if main.modelled else None,
        before={"Count": counts + blanks},
        after={
            f"Estimate ({percent(main.level, None)} CI)": cells,
            "Weight": [percent(weight) for weight in studies.weight] + blanks,
        },
        limits=rate_limits(observed, list(pooled.values()), unit.factor),
        reference=main["proportion"].estimate * unit.factor,
    )
    return forest(list(studies.index), list(pooled), [panel])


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
