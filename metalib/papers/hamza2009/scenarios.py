"""The simulated scenarios and synthetic tables for Hamza et al. 2009."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logit

from metalib.engines.arrays import Array
from metalib.simulation.thresholds import SPECIFICITY as SPECIFICITY
from metalib.simulation.thresholds import ThresholdsScenario

_BASE = ThresholdsScenario(20, 2.4, 0.8, (-3.0, -1.5), 0.4, 0.0, 0.5, 0.04, 100, 200)
SCENARIOS = (_BASE, replace(_BASE, cov_alpha_delta=-0.25))

# The MREM estimates of Hamza et al. 2009. The paper gives no study sizes; these are ours.
FNAC = ThresholdsScenario(
    29, 2.368, 0.224, tuple(-logit([0.999, 0.928])), 0.363, -0.045, -0.042, 1.841, 200, 300
)
_CAGE = ThresholdsScenario(
    10,
    2.537,
    0.795,
    tuple(-logit([0.994, 0.976, 0.902, 0.742])),
    0.392,
    -0.217,
    0.463,
    0.036,
    120,
    450,
)

# Two made-up tests, with three and five categories. B has the higher curve.
TWO_TESTS = {
    "A": replace(_BASE, studies=12, alpha=2.0, var_alpha=0.2),
    "B": replace(_BASE, studies=12, alpha=2.8, var_alpha=0.2, xi=(-4.0, -2.8, -1.6, -0.4)),
}


def synthetic_two_tests(seed: int) -> pd.DataFrame:
    """Synthetic studies of test A or test B. Categories that a test lacks are blank."""
    generator = np.random.default_rng([seed, 2])
    parts = [
        as_table(scenario.draw(generator, 1)[0], "two-test").assign(test=name)
        for name, scenario in TWO_TESTS.items()
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(study=[f"Synthetic {number + 1}" for number in table.index])


def synthetic_fnac(seed: int) -> pd.DataFrame:
    """A synthetic stand-in for the 29 studies of fine-needle aspiration, in three categories."""
    return as_table(FNAC.draw(np.random.default_rng([seed, 29]), 1)[0], "FNAC")


def synthetic_cage(seed: int) -> pd.DataFrame:
    """A synthetic stand-in for the ten CAGE studies, half of them in primary care."""
    primary_care = np.repeat([0, 1], 5)
    counts = _CAGE.draw(np.random.default_rng([seed, 10]), 1, 0.207 * primary_care)[0]
    return as_table(counts, "CAGE").assign(primary_care=primary_care)


def as_table(counts: Array, name: str) -> pd.DataFrame:
    columns = [
        f"{group}_{j + 1}" for group in ("diseased", "healthy") for j in range(counts.shape[-1])
    ]
    table = pd.DataFrame(counts.reshape(len(counts), -1), columns=columns)
    table.insert(0, "study", [f"Synthetic {number + 1}" for number in table.index])
    table.attrs["source"] = f"the synthetic {name} studies"
    return table
