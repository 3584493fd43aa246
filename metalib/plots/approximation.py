"""Why the normal approximation is biased, from exact binomial probabilities."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit, logit
from scipy.stats import binom

from metalib.engines.families import empirical_logits
from metalib.plots.style import BLUE, INK, MUTED, RED, panels, styled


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
