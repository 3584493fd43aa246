"""The simulated scenarios and synthetic tables for Hamza, van Houwelingen and Stijnen 2008."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from metalib.simulation.proportions import ProportionsScenario

_SIZES = ((40, 30), (500, 450))

PAPER_SCENARIOS = tuple(
    ProportionsScenario(studies, mean, tau2, *size)
    for studies, mean, tau2, size in product(
        (10, 25, 50, 100), (0.41, 1.11, 2.57), (0.3, 1.0), _SIZES
    )
)

# The paper does not print its skewed scenarios. These skew its hardest symmetric ones.
SKEWED_SCENARIOS = tuple(
    ProportionsScenario(studies, 2.57, 1.0, *size, skew)
    for studies, size, skew in product((10, 25), _SIZES, (0.67, 0.33))
)


def synthetic_two_arms(seed: int, odds_ratio: float) -> pd.DataFrame:
    """Small trials of a rare event with one odds ratio, so many that a bias outweighs chance."""
    generator, trials = np.random.default_rng([seed, 2]), 400
    sizes = generator.integers(30, 121, trials)
    control = generator.normal(logit(0.04), 0.5, trials)
    treated = control + np.log(odds_ratio)
    table = pd.DataFrame({"study": [f"Synthetic {number}" for number in range(1, trials + 1)]})
    for arm, logits in {"treated": treated, "control": control}.items():
        table[f"{arm}_events"] = generator.binomial(sizes, expit(logits))
        table[f"{arm}_total"] = sizes
    table.attrs["source"] = "the synthetic trials of two arms"
    return table
