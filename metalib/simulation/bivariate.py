"""The simulations of Riley, Abrams, Sutton, Lambert and Thompson 2007 (BMC Med Res Methodol 7:3).

Terms are `mean_1`, `mean_2`, `tau2_1`, `tau2_2` and `rho`. A method ending in ", interior" counts
only the data sets whose joint fit has −1 < ρ < 1.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import expit

from metalib.base.errors import InputError
from metalib.engines.arrays import Array, correlations, diagonals, outer
from metalib.engines.families import Binomial
from metalib.engines.likelihood import Fit
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unstructured
from metalib.models.shared.counts import corrected_logits
from metalib.simulation.grids import (
    CORRELATIONS,
    LOGITS,
    MOST_STUDIES,
    SIZES,
    VARIANCES,
    check_ranges,
)
from metalib.simulation.runner import Measures

MEANS = (0.0, 2.0)
# The paper draws its within-study variances once and does not print them. Several draws show how
# much that choice matters.
DRAWS = 25


@dataclass(frozen=True)
class OutcomesScenario:
    """Two normal outcomes. With `missing`, a random half of the studies lack the second.

    Within-study variances are squares of N(0.25, 0.5), redrawn until their median is within 2% of
    `median_variance`, times `variance_scale`. Within-study correlations are uniform within
    `rho_within_range` of `rho_within`.
    """

    name: str = field(default="", kw_only=True)
    studies: int
    tau2_1: float
    tau2_2: float
    rho_within: float
    rho_between: float
    median_variance: float = 0.25
    missing: bool = False
    variance_scale: float = 1.0
    rho_within_range: float = 0.0

    def __post_init__(self) -> None:
        check_ranges(self, studies=(6 if self.missing else 3, MOST_STUDIES))
        check_ranges(self, tau2_1=VARIANCES, tau2_2=VARIANCES, rho_between=CORRELATIONS)
        check_ranges(self, median_variance=VARIANCES, variance_scale=(1e-6, 1e6))
        check_ranges(self, rho_within=(-0.99, 0.99))
        check_ranges(self, rho_within_range=(0.0, round(0.99 - abs(self.rho_within), 12)))

    @property
    def cost(self) -> float:
        return self.studies

    @property
    def between(self) -> Array:
        return covariance_matrix(np.array([self.tau2_1, self.tau2_2]), np.array(self.rho_between))

    def groups(self, sets: int) -> Array:
        return np.arange(sets) % min(DRAWS, sets // 2)

    def draw(self, generator: np.random.Generator, sets: int) -> tuple[Array, Array]:
        """Synthetic estimates (sets, k, 2) and their within-study covariances."""
        variances = self.variance_scale * self._variances(generator)
        rho = self.rho_within + self.rho_within_range * generator.uniform(
            -1, 1, variances.shape[:2]
        )
        within = covariance_matrix(variances, rho)[self.groups(sets)]
        noise = generator.standard_normal((sets, self.studies, 2, 1))
        estimates = MEANS + (np.linalg.cholesky(within + self.between) @ noise)[..., 0]
        if self.missing:
            order = generator.random((sets, self.studies)).argsort(1)
            estimates[order < self.studies // 2, 1] = np.nan
        return estimates, within

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures:
        estimates, within = self.draw(generator, sets)
        truth = _Truth(np.array(MEANS), self.between, (~np.isnan(estimates[0])).sum(0), level)
        return truth.compare("", *_normal_fits(estimates, within))

    def _variances(self, generator: np.random.Generator) -> Array:
        kept = np.empty((0, self.studies, 2))
        for _ in range(1000):
            draws = generator.normal(0.25, np.sqrt(0.5), (1000, self.studies, 2)) ** 2
            near = np.abs(np.median(draws, axis=(1, 2)) / self.median_variance - 1) < 0.02
            kept = np.concatenate([kept, draws[near]])
            if len(kept) >= DRAWS:
                return kept[:DRAWS]
        raise InputError(
            f"A median_variance of {self.median_variance} is too unlikely in {self.studies} "
            "studies. Leave it at 0.25, and set variance_scale instead."
        )


@dataclass(frozen=True)
class AccuracyScenario:
    """Studies of `size` diseased and `size` healthy people, alike in both measures."""

    studies: int
    logit_mean: float = 1.386
    tau2: float = 1.0
    rho: float = -0.8
    size: int = 25

    def __post_init__(self) -> None:
        check_ranges(self, studies=(3, MOST_STUDIES), logit_mean=LOGITS, tau2=VARIANCES)
        check_ranges(self, rho=CORRELATIONS, size=SIZES)

    @property
    def cost(self) -> float:
        return 20 * self.studies

    @property
    def between(self) -> Array:
        return covariance_matrix(np.full(2, self.tau2), np.array(self.rho))

    def groups(self, sets: int) -> Array:
        return np.arange(sets)

    def draw(self, generator: np.random.Generator, sets: int) -> Array:
        """Synthetic counts (sets, k, 2, 2): correct results and group sizes."""
        noise = generator.standard_normal((sets, self.studies, 2))
        # The Cholesky factor, written out so that it exists for τ² = 0 and ρ = ±1.
        factor = np.sqrt(self.tau2) * np.array([[1, 0], [self.rho, np.sqrt(1 - self.rho**2)]])
        logits = self.logit_mean + noise @ factor.T
        events = generator.binomial(self.size, expit(logits))
        return np.stack([events, np.full_like(events, self.size)], axis=-1)

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures:
        counts = self.draw(generator, sets)
        logits, variances, has_zero = corrected_logits(counts[..., 0], counts[..., 1])
        truth = _Truth(np.full(2, self.logit_mean), self.between, np.full(2, self.studies), level)
        # The binomial model needs no correction, but the paper's figures suggest that it had one.
        corrected = counts + np.array([0.5, 1]) * has_zero[..., None, None]
        return (
            truth.compare("normal, ", *_normal_fits(logits, variances[..., None] * np.eye(2)))
            | truth.compare("binomial, ", *_binomial_fits(counts))
            | truth.compare("corrected binomial, ", *_binomial_fits(corrected))
        )


def design(studies: int, outcomes: int) -> Array:
    """A mean for each outcome, and no covariates."""
    return np.tile(np.eye(outcomes), (studies, 1, 1))


def covariance_matrix(variances: Array, rho: Array) -> Array:
    return outer(np.sqrt(variances)) * np.where(np.eye(2) == 1, 1, rho[..., None, None])


def _binomial_fits(counts: Array) -> tuple[Fit, list[Fit]]:
    def fit(cells: Array) -> Fit:
        _, studies, outcomes, _ = cells.shape
        model = MixedLikelihood(
            Binomial(), cells, design(studies, outcomes), Unstructured(outcomes)
        )
        return model.fit()

    return fit(counts), [fit(counts[:, :, [j]]) for j in range(2)]


def _normal_fits(estimates: Array, within: Array) -> tuple[Fit, list[Fit]]:
    studies = estimates.shape[1]
    joint = NormalLikelihood(estimates, within, design(studies, 2), Unstructured(2))
    separate = [
        NormalLikelihood(
            estimates[..., [j]], within[..., [j], j, None], design(studies, 1), Unstructured(1)
        )
        for j in range(2)
    ]
    return joint.fit(), [one.fit() for one in separate]


@dataclass(frozen=True)
class _Truth:
    means: Array
    between: Array
    studies: Array
    level: float

    def compare(self, prefix: str, joint: Fit, separate: list[Fit]) -> Measures:
        rho = correlations(joint.between)[:, 0, 1]
        edge = np.abs(rho) > 1 - 1e-10
        error = rho - correlations(self.between)[0, 1]
        about_rho = {
            ("rho", "bias"): error,
            ("rho", "mse"): error**2,
            ("rho", "minus_one"): edge & (rho < 0),
            ("rho", "plus_one"): edge & (rho > 0),
            ("rho", "boundary"): edge,
        }
        interior = joint.converged & ~edge & ~np.isnan(rho)
        measures: Measures = {(f"{prefix}joint", "fit", "interior"): interior}
        for name, fits, extra in (("separate", separate, {}), ("joint", [joint], about_rho)):
            converged = np.all([fit.converged for fit in fits], axis=0)
            measures[prefix + name, "fit", "converged"] = converged
            for suffix, counted in (("", converged), (", interior", converged & interior)):
                for (term, what), values in (self._errors(fits) | extra).items():
                    measures[prefix + name + suffix, term, what] = np.where(counted, values, np.nan)
        return measures

    def _errors(self, fits: list[Fit]) -> dict[tuple[str, str], Array]:
        errors = np.hstack([fit.coefficients for fit in fits]) - self.means
        se = np.hstack([fit.coefficient_se for fit in fits])
        tau2 = np.hstack([diagonals(fit.between) for fit in fits])
        statistics = {
            ("mean", "bias"): errors,
            ("mean", "se"): se,
            ("mean", "mse"): errors**2,
            ("mean", "coverage"): np.abs(errors)
            <= stats.t.ppf((1 + self.level) / 2, self.studies - 1) * se,
            ("tau2", "bias"): tau2 - np.diag(self.between),
            ("tau2", "mse"): (tau2 - np.diag(self.between)) ** 2,
            ("tau2", "zero"): tau2 == 0,
        }
        return {
            (f"{term}_{j + 1}", name): values[:, j]
            for (term, name), values in statistics.items()
            for j in range(2)
        }
