"""Why a between-study correlation lands on ±1, and what the simulations make of it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.engines.arrays import Array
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
from metalib.reporting.bivariate_simulation import ratio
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
    grid[0, 0].set_yticks(range(len(names)), [name + " *" * bool(lacking[name]) for name in names])
    legend_below(figure, grid[0, 0])
    return figure
