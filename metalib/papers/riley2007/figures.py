"""The figures of the report on Riley et al. 2007."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.engines.arrays import Array
from metalib.formatting import percent
from metalib.models.outcomes.model import OutcomesResult
from metalib.papers.riley2007.tables import ratio
from metalib.plots.style import (
    BLUE,
    INK,
    RED,
    RULE,
    bare_rows,
    legend_below,
    panels,
    reference_line,
    styled,
    unit_circle,
)
from metalib.simulation.runner import statistic


@styled
def why_boundary(implied: Array) -> Figure:
    """Two constructed examples, and the `implied` correlations of synthetic meta-analyses."""
    figure, grid = panels(1, 3, 2.9, width_ratios=[1, 1, 1.35])
    circle = unit_circle()
    for axes, title, across in zip(
        grid[0], ("A  Room to spare", "B  Too thin"), (1.35, 0.72), strict=False
    ):
        ellipse = np.array([[1, -1], [1, 1]]) / np.sqrt(2) @ (circle * [[2.3], [across]])
        axes.fill(*circle, color=RED, linewidth=0, label="Negative variance needed")
        axes.fill(*ellipse, color="#cfe3f0", linewidth=0)
        axes.plot(*ellipse, color=BLUE, label="Scatter of the estimates")
        axes.plot(*circle, color=INK, linewidth=1, linestyle="--", label="Scatter from noise alone")
        axes.set(
            title=title, aspect="equal", xticks=[], yticks=[], xlim=(-2.2, 2.2), ylim=(-2.2, 2.2)
        )
        axes.set(xlabel="Outcome 1", ylabel="Outcome 2", anchor="N")
    axes, edges = grid[0, 2], np.linspace(-2, 2, 41)
    shares = 100 * np.histogram(implied.clip(-2, 2), edges)[0] / len(implied)
    centres = (edges[1:] + edges[:-1]) / 2
    axes.bar(centres, shares, 0.1, color=np.where(np.abs(centres) > 1, RED, BLUE), linewidth=0)
    axes.set(
        title="C  The ρ that subtraction gives",
        xlabel="Implied correlation",
        ylabel="Data sets (%)",
    )
    axes.set_xticks([-2, -1, 0, 1, 2], ["≤ −2", "−1", "0", "1", "≥ 2"])
    legend_below(figure, grid[0, 0])
    return figure


@styled
def by_scenario(simulation: pd.DataFrame) -> Figure:
    """A row per scenario: how often ρ is ±1, what that does to τ², and what the joint fit gains."""

    def of(method: str, term: str, name: str) -> pd.Series:
        return statistic(simulation, method, term, name).value

    scenarios = statistic(simulation, "joint", "rho", "boundary")
    names = list(dict.fromkeys(scenarios.name))
    quantities = {
        "ρ estimated at ±1\n(% of fits)": (100 * scenarios.value, None),
        "Second τ²,\njoint minus separate": (
            of("joint", "tau2_2", "bias") - of("separate", "tau2_2", "bias"),
            0,
        ),
        "MSE of second mean,\njoint / separate": (ratio(simulation, "mean_2", "mse"), 1),
    }
    figure, grid = panels(1, 3, 1.3 + 0.24 * len(names), sharey=True)
    rows, few = scenarios.name.map(names.index), scenarios.studies < scenarios.studies.max()
    for axes, (label, (values, neutral)) in zip(grid[0], quantities.items(), strict=True):
        for row in range(len(names)):
            axes.axhline(row, color=RULE, linewidth=0.5, zorder=0)
        bare_rows(axes)
        reference_line(axes, x=neutral)
        fewest = " or ".join(map(str, sorted(set(scenarios.studies[few]))))
        axes.plot(values[few], rows[few], "o", color=RED, mfc="white", label=f"{fewest} studies")
        axes.plot(
            values[~few], rows[~few], "o", color=BLUE, label=f"{scenarios.studies.max()} studies"
        )
        axes.set_xlabel(label)
    grid[0, 0].set(xlim=(-4, 100), ylim=(len(names) - 0.5, -0.5))
    lacking = scenarios.groupby("name").missing.any()
    starred = [f"{name} *" if lacking[name] else name for name in names]
    grid[0, 0].set_yticks(range(len(names)), starred)
    legend_below(figure, grid[0, 0])
    return figure


@styled
def surrogate(fit: OutcomesResult, outcome: str, marker: str, names: Mapping[str, str]) -> Figure:
    """Each study's two estimates, and the true `outcome` predicted from a true `marker`."""
    figure, grid = panels(1, 1, 3.9)
    axes, studies = grid[0, 0], fit.study_estimates()
    x, y = studies.loc[marker], studies.loc[outcome]
    axes.hlines(y.estimate, x.lower, x.upper, color=RULE, linewidth=0.9)
    axes.vlines(x.estimate, y.lower, y.upper, color=RULE, linewidth=0.9)
    axes.plot(x.estimate, y.estimate, "o", color=INK, label="Trials", zorder=3)
    values = np.linspace(x.estimate.min(), x.estimate.max(), 40)
    line = pd.DataFrame([fit.predict_outcome(outcome, {marker: value}) for value in values])
    axes.plot(values, line.estimate, color=BLUE, label="Predicted true effect")
    label = f"{percent(fit.level, None)} prediction interval"
    axes.fill_between(values, line.lower, line.upper, color=BLUE, alpha=0.2, lw=0, label=label)
    reference_line(axes, x=0, y=0)
    axes.set(xlabel=names[marker], ylabel=names[outcome])
    figure.legend(loc="outside lower center", ncols=3)
    return figure
