"""Figures for a meta-analysis of proportions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit, logit
from scipy.stats import binom

from metalib.engines.families import empirical_logits
from metalib.models.inference import critical_value
from metalib.models.proportions import ProportionsResult
from metalib.plots.forest import Panel, Pooled, forest, rate_limits
from metalib.plots.style import (
    BLUE,
    GREEN,
    INK,
    MODEL_STYLE,
    MUTED,
    RED,
    legend_below,
    panels,
    reference_line,
    square_root_axis,
    styled,
)
from metalib.reporting.numbers import percent
from metalib.reporting.proportions import MODEL_NAME, rate_unit


def proportions_forest(fits: Mapping[str, ProportionsResult], measure: str) -> Figure:
    """The studies under the first fit, and a diamond for each of `fits` (by model)."""
    main = next(iter(fits.values()))
    studies = main.study_estimates()
    pooled = {
        MODEL_NAME[model] if fit.modelled else "All participants": Pooled(
            fit["proportion"], MODEL_STYLE[model if fit.modelled else "binomial"]["color"]
        )
        for model, fit in fits.items()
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
    for (measure, models), row in zip(fits.items(), grid, strict=True):
        for axes, term in zip(row, ("logit_mean", "tau2"), strict=True):
            for model, fit in models.items():
                cutoff = critical_value(fit.level) ** 2
                axes.plot(fit.profile(term), label=MODEL_NAME[model], **MODEL_STYLE[model])
                limits = np.array(fit[term][2:])
                heights = fit.profile(term, limits[np.isfinite(limits)])
                axes.plot(heights, "o", color=MODEL_STYLE[model]["color"], clip_on=False)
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
