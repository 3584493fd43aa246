"""Synthetic tables of two paired tests, and how the default model and the normal one do on them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from metalib.engines import cross_tables
from metalib.engines.arrays import Array, outer
from metalib.errors import FitError
from metalib.models.paired.model import fit_paired
from metalib.models.shared.inference import critical_value
from metalib.simulation.grids import MOST_STUDIES, check_ranges
from metalib.simulation.runner import Measures

# Roughly the trisomy studies. Logits of A's and B's sensitivity, and then of their specificity.
MEANS = np.array([-0.4, -0.7, 2.9, 2.5])
BETWEEN = outer(np.array([0.5, 0.7, 0.6, 0.55])) * np.array(
    [[1, 0.6, -0.4, -0.2], [0.6, 1, -0.2, -0.4], [-0.4, -0.2, 1, 0.6], [-0.2, -0.4, 0.6, 1]]
)
ODDS_RATIOS = np.array([30.0, 20.0])
SIZES = np.array([[15, 100], [100, 1000]])  # the range of each group's size

_RATES = expit(MEANS)
TRUTH = {
    "sensitivity[A]": _RATES[0],
    "sensitivity[B]": _RATES[1],
    "specificity[A]": _RATES[2],
    "specificity[B]": _RATES[3],
    "sensitivity_difference[A,B]": _RATES[0] - _RATES[1],
    "specificity_difference[A,B]": _RATES[2] - _RATES[3],
}


@dataclass(frozen=True)
class PairedScenario:
    """The last `unreported` studies give no joint count. With `association_sd` above 0, the log
    odds ratios vary between studies, which the model does not allow for."""

    studies: int
    unreported: int = 0
    association_sd: float = 0.0

    def __post_init__(self) -> None:
        check_ranges(self, studies=(3, MOST_STUDIES), association_sd=(0.0, 5.0))
        check_ranges(self, unreported=(0, self.studies - 1))

    @property
    def cost(self) -> float:
        return self.studies

    def groups(self, sets: int) -> Array:
        return np.arange(sets)

    def draw(self, generator: np.random.Generator) -> pd.DataFrame:
        """One synthetic table.

        >>> PairedScenario(3, unreported=1).draw(np.random.default_rng(1)).both_tp.isna().tolist()
        [False, False, True]
        """
        logits = generator.multivariate_normal(MEANS, BETWEEN, self.studies, method="cholesky").T
        table = {}
        for group, (positive, negative) in enumerate((("tp", "fn"), ("fp", "tn"))):
            ratios = generator.normal(np.log(ODDS_RATIOS[group]), self.association_sd, self.studies)
            chances = cross_tables.probabilities(-logits[2:] if group else logits[:2], ratios)
            sizes = generator.integers(
                SIZES[group, 0], SIZES[group, 1], self.studies, endpoint=True
            )
            both, *alone, _ = generator.multinomial(sizes, (chances / chances.sum(0)).T).T
            for test, only in zip("AB", alone, strict=True):
                table[f"{test}_{positive}"] = both + only
                table[f"{test}_{negative}"] = sizes - both - only
            reported = np.arange(self.studies) < self.studies - self.unreported
            table[f"both_{positive}"] = np.where(reported, both, np.nan)
        return pd.DataFrame({"study": [f"Synthetic {n + 1}" for n in range(self.studies)]} | table)

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures:
        measures: Measures = defaultdict(lambda: np.full(sets, np.nan))
        # What interval="t" multiplies the margins by, without fitting again.
        widening = critical_value(level, self.studies - 1) / critical_value(level)
        for at in range(sets):
            table = self.draw(generator)
            for model in ("multinomial", "normal"):
                try:
                    fit = fit_paired(table, model=model, level=level)
                except FitError:
                    measures[model, "fit", "failed"][at] = 1
                    continue
                measures[model, "fit", "failed"][at] = 0
                for term, truth in TRUTH.items():
                    measures[model, term, "bias"][at] = fit[term].estimate - truth
                    measures[model, term, "mse"][at] = (fit[term].estimate - truth) ** 2
                    if "difference" not in term:
                        found, truth = fit[f"logit_{term}"], np.log(truth / (1 - truth))
                    else:
                        found = fit[term]
                    margins = abs(found.estimate - truth) / (found.upper - found.estimate)
                    measures[model, term, "coverage"][at] = margins <= 1
                    measures[model, term, "t_coverage"][at] = margins <= widening
        return dict(measures)
