"""Synthetic tables of paired tests, and how the default model and the normal one do on them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from metalib.base.errors import FitError
from metalib.engines import cross_tables
from metalib.engines.arrays import Array, outer
from metalib.models.paired.model import fit_paired
from metalib.simulation.grids import MOST_STUDIES, check_ranges
from metalib.simulation.runner import Measures
from metalib.tables.kinds.paired import ALL_THREE, GROUPS, joint_column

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
# The typical rates of three or four tests.
SEVERAL_RATES = {
    "sensitivity": np.array([0.95, 0.9, 0.8, 0.7]),
    "specificity": np.array([0.8, 0.85, 0.9, 0.95]),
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
        return _measure((self.draw(generator) for _ in range(sets)), TRUTH, sets, level)


@dataclass(frozen=True)
class SeveralTestsScenario:
    """Three or four tests, with groups of `size` to three times that many people.

    True logits have the SD `tau` and, within a group, the correlation `rho`. A person's results
    come from normal scores with the correlation `agreement`, so the odds ratios are not the same
    in every study, as the model takes them to be. The last `unreported` studies give only margins.
    """

    studies: int
    tests: int = 3
    unreported: int = 0
    size: int = 40
    tau: float = 0.5
    rho: float = 0.5
    agreement: float = 0.6

    def __post_init__(self) -> None:
        check_ranges(self, studies=(3, MOST_STUDIES), tests=(3, 4), size=(2, 3000))
        check_ranges(self, unreported=(0, self.studies), tau=(0.0, 3.0))
        check_ranges(self, rho=(0.0, 1.0), agreement=(0.0, 1.0))

    @property
    def cost(self) -> float:
        return self.studies * self.tests**2

    @property
    def truth(self) -> dict[str, float]:
        """Each test's rates in a typical study, and their differences."""
        terms: dict[str, float] = {}
        for measure, rates in SEVERAL_RATES.items():
            own = dict(zip("ABCD"[: self.tests], rates, strict=False))
            terms |= {f"{measure}[{test}]": rate for test, rate in own.items()}
            for a, b in combinations(own, 2):
                terms[f"{measure}_difference[{a},{b}]"] = own[a] - own[b]
        return terms

    def groups(self, sets: int) -> Array:
        return np.arange(sets)

    def draw(self, generator: np.random.Generator) -> pd.DataFrame:
        """One synthetic table.

        >>> SeveralTestsScenario(3, unreported=1).draw(np.random.default_rng(1)).shape
        (3, 21)
        """
        tests, rows = "ABCD"[: self.tests], []

        def scores(correlation: float, count: int) -> Array:
            normal = generator.normal(size=(1 + self.tests, count))
            return np.sqrt(correlation) * normal[0] + np.sqrt(1 - correlation) * normal[1:]

        for at in range(self.studies):
            row: dict[str, object] = {"study": f"Synthetic {at + 1}"}
            for rates, (yes, no) in zip(SEVERAL_RATES.values(), GROUPS.values(), strict=True):
                logits = logit(rates[: self.tests])[:, None] + self.tau * scores(self.rho, 1)
                size = int(generator.integers(self.size, 3 * self.size, endpoint=True))
                right = scores(self.agreement, size) < ndtri(expit(logits))
                positive = dict(zip(tests, right if yes == "tp" else ~right, strict=True))
                for test, results in positive.items():
                    row |= {f"{test}_{yes}": results.sum(), f"{test}_{no}": (~results).sum()}
                if at >= self.studies - self.unreported:
                    continue
                for a, b in combinations(tests, 2):
                    row[joint_column(tests, a, b, yes)] = (positive[a] & positive[b]).sum()
                if self.tests == 3:
                    row[ALL_THREE[yes]] = np.all([*positive.values()], axis=0).sum()
            rows.append(row)
        return pd.DataFrame(rows)

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures:
        return _measure((self.draw(generator) for _ in range(sets)), self.truth, sets, level)


def _measure(
    tables: Iterable[pd.DataFrame], truths: dict[str, float], sets: int, level: float
) -> Measures:
    measures: Measures = defaultdict(lambda: np.full(sets, np.nan))
    for at, table in enumerate(tables):
        for model in ("multinomial", "normal"):
            try:
                fit = fit_paired(table, model=model, level=level)
            except FitError:
                measures[model, "fit", "failed"][at] = 1
                continue
            measures[model, "fit", "failed"][at] = 0
            intervals = {
                "coverage": fit.estimates,
                "t_coverage": fit.estimates_with("t"),
                "small_sample_coverage": fit.estimates_with("small_sample"),
            }
            for term, truth in truths.items():
                measures[model, term, "bias"][at] = fit[term].estimate - truth
                measures[model, term, "mse"][at] = (fit[term].estimate - truth) ** 2
                for name, terms in intervals.items():
                    _, _, lower, upper = terms[term]
                    measures[model, term, name][at] = lower <= truth <= upper
    return dict(measures)
