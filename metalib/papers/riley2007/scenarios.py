"""The simulated scenarios and synthetic tables for Riley et al. 2007."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from metalib.engines.arrays import Array, correlations
from metalib.models.outcomes.model import OutcomesResult, fit_outcomes, fit_separately
from metalib.simulation.bivariate import DRAWS as DRAWS
from metalib.simulation.bivariate import MEANS as MEANS
from metalib.simulation.bivariate import AccuracyScenario, OutcomesScenario, covariance_matrix


def _both_sizes(name: str, *values: float, missing: bool = False) -> list[OutcomesScenario]:
    medians = {10: 0.183, 50: 0.244} if missing else {5: 0.147, 50: 0.254}
    tau2_1, tau2_2, within, between = values
    return [
        OutcomesScenario(studies, tau2_1, tau2_2, within, between, median, missing, name=name)
        for studies, median in medians.items()
    ]


# The paper's Table 2: the two τ², then the within-study and between-study correlations.
PAPER_SCENARIOS = (
    *_both_sizes("(i)", 0.25, 0.25, 0, 0),
    *_both_sizes("(ii)", 0.25, 0.25, 0, 0.8),
    *_both_sizes("(iii)", 0.25, 0.25, 0.8, 0),
    *_both_sizes("(iv)", 0.25, 0.25, 0.8, 0.8),
    *_both_sizes("(v)", 0.0025, 0.0025, 0.8, 0.8),
    *_both_sizes("(vi)", 0.0025, 1.5, 0.8, 0.8),
    *_both_sizes("(vii)", 1.5, 1.5, 0.8, 0.8),
    *_both_sizes("(viii)", 1.5, 1.5, 0, 0.8, missing=True),
    *_both_sizes("(ix)", 0.25, 0.25, 0, 0.8, missing=True),
    *_both_sizes("(x)", 1.5, 1.5, 0.8, 0.8, missing=True),
    *_both_sizes("(xi)", 0.25, 0.25, 0.8, 0.8, missing=True),
)

# The paper's text does not give the settings of these, so they vary its scenario (iv).
FURTHER_SCENARIOS = (
    *_both_sizes("negative", 0.25, 0.25, -0.8, -0.8),
    *(replace(s, rho_within_range=0.5) for s in _both_sizes("unequal", 0.25, 0.25, 0.4, 0.8)),
)

# What the figures that Table 4 prints for scenario (viii) appear to come from. They need negligible
# within-study variances, and do not fix the factor.
VIII_AS_PRINTED = tuple(
    replace(s, variance_scale=0.01)
    for s in _both_sizes("(viii′)", 0.25, 0.25, 0, 0.8, missing=True)
)


@dataclass(frozen=True)
class FlooredScenario(OutcomesScenario):
    """A scenario in which no within-study variance is below `floor`. Their median is unchanged."""

    # Chosen so that the mean standard errors with 50 studies come near the printed ones.
    floor: float = 0.1

    def _variances(self, generator: np.random.Generator) -> Array:
        return np.maximum(super()._variances(generator), self.floor)


def with_floor(scenarios: Iterable[OutcomesScenario]) -> tuple[FlooredScenario, ...]:
    """The same scenarios, with a floor under their within-study variances."""
    return tuple(FlooredScenario(**asdict(scenario)) for scenario in scenarios)


# Those of Table 4 in which the within-study variances matter.
FLOORED_SCENARIOS = with_floor(s for s in PAPER_SCENARIOS if s.name in ("(i)", "(ii)", "(ix)"))

ACCURACY_SCENARIOS = (AccuracyScenario(10), AccuracyScenario(50))


def synthetic_cd4(seed: int) -> pd.DataFrame:
    """A synthetic stand-in for the 15 CD4 trials, drawn from the paper's joint estimates.

    The within-study variances average what the paper states (0.15) or its separate fit implies
    (15 × 5.561² − 379.73), and the correlations span the range that it gives.
    """
    generator, trials = np.random.default_rng([seed, 4]), 15
    imprecision = generator.lognormal(0, 0.7, (trials, 1))
    variances = imprecision / imprecision.mean() * [0.15, trials * 5.561**2 - 379.73]
    rho = generator.uniform(-0.22, 0.17, trials)
    total = covariance_matrix(variances, rho) + covariance_matrix(
        np.array([0.048, 412.96]), np.array(-1.0)
    )
    noise = np.linalg.cholesky(total) @ generator.standard_normal((trials, 2, 1))
    estimates = np.array([-0.109, 18.314]) + noise[..., 0]
    table = pd.DataFrame(
        {
            "study": [f"Synthetic {number + 1}" for number in range(trials)],
            "aids_estimate": estimates[:, 0],
            "aids_se": np.sqrt(variances[:, 0]),
            "cd4_estimate": estimates[:, 1],
            "cd4_se": np.sqrt(variances[:, 1]),
            "corr_aids_cd4": rho,
        }
    )
    table.attrs["source"] = "the synthetic CD4 trials"
    return table


def stand_in_fits(seed: int, level: float) -> dict[str, OutcomesResult]:
    """The fits to the synthetic CD4 trials, under their released keys in the report's JSON."""
    trials = synthetic_cd4(seed)
    return {
        "Synthetic CD4, separate": fit_separately(trials, level=level),
        "Synthetic CD4, joint": fit_outcomes(trials, level=level),
    }


def implied_correlations(studies: int, rho: float, sets: int, seed: int) -> Array:
    """ρ from the sample covariance less the within-study one, where both variances stay positive.

    The synthetic studies all have unit variances within and between.
    """
    total = covariance_matrix(np.ones(2), np.array(rho)) + np.eye(2)
    generator = np.random.default_rng([seed, 1])
    sample = stats.wishart.rvs(studies - 1, total / (studies - 1), sets, generator)
    implied = correlations(sample - np.eye(2))[:, 0, 1]
    return implied[~np.isnan(implied)]
