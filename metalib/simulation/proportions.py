"""The simulation of Hamza, van Houwelingen and Stijnen 2008 (J Clin Epidemiol 61:41, section 3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from metalib.engines.arrays import Array
from metalib.engines.families import Binomial, empirical_logits
from metalib.engines.likelihood import Fit, Likelihood, between_covariance
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import profile_of_mean, profile_of_sd
from metalib.engines.structures import Unstructured
from metalib.models.shared.inference import critical_value, log_wald_limits
from metalib.simulation.grids import LOGITS, MOST_STUDIES, SIZES, VARIANCES, check_ranges
from metalib.simulation.runner import Measures

SMALLEST_STUDY = 10


@dataclass(frozen=True)
class ProportionsScenario:
    """Studies whose sizes are normal (`size`, `size_sd`), rounded and raised to at least 10.

    `skew` is Fernández and Steel's γ: 1 gives normal logits, and less a long lower tail.
    """

    studies: int
    logit_mean: float
    tau2: float
    size: int = 40
    size_sd: int = 0
    skew: float = 1.0

    def __post_init__(self) -> None:
        check_ranges(self, studies=(2, MOST_STUDIES), logit_mean=LOGITS, tau2=VARIANCES)
        check_ranges(self, size=(SMALLEST_STUDY, SIZES[1]), size_sd=(0, SIZES[1]), skew=(0.1, 10.0))

    @property
    def cost(self) -> float:
        return self.studies

    def groups(self, sets: int) -> Array:
        return np.arange(sets)

    def draw(self, generator: np.random.Generator, sets: int) -> tuple[Array, Array]:
        """Synthetic events and totals, each (sets, studies)."""
        shape = (sets, self.studies)
        sizes = generator.normal(self.size, self.size_sd, shape).round().astype(int)
        totals = np.maximum(sizes, SMALLEST_STUDY)
        logits = self.logit_mean + np.sqrt(self.tau2) * skewed_normal(generator, self.skew, shape)
        return generator.binomial(totals, expit(logits)), totals

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures:
        events, totals = self.draw(generator, sets)
        design, structure = np.ones((self.studies, 1, 1)), Unstructured(1)
        logits, variances = empirical_logits(events, totals, 0.5)
        restricted = NormalLikelihood(
            logits[..., None], variances[..., None, None], design, structure
        )
        # As in the paper: estimates by REML, profile likelihoods by ML.
        normal = replace(restricted, restricted=False)
        cells = np.stack([events, totals], axis=-1)[:, :, None]
        binomial = MixedLikelihood(Binomial(), cells, design, structure)
        exact = binomial.fit()
        return {
            **self._performance("normal", restricted.fit(), normal, normal.fit(), level),
            **self._performance("binomial", exact, binomial, exact, level),
        }

    def _performance(
        self, method: str, fit: Fit, likelihood: Likelihood, maximum: Fit, level: float
    ) -> Measures:
        error, tau2 = fit.coefficients[:, 0] - self.logit_mean, fit.between[:, 0, 0]
        tau2_se = np.sqrt(between_covariance(likelihood.structure, fit).ravel())
        lower, upper = log_wald_limits(tau2, tau2_se, level)
        covered = (lower <= self.tau2) & (self.tau2 <= upper)
        mean_held = profile_of_mean(likelihood, maximum, np.ones(1)).accepts(self.logit_mean, level)
        tau2_held = profile_of_sd(likelihood, maximum).accepts(np.sqrt(self.tau2), level)
        failed = ~(fit.converged & maximum.converged) | np.isnan(mean_held + tau2_held)
        measures = {
            ("logit_mean", "bias"): error,
            ("logit_mean", "mse"): error**2,
            ("logit_mean", "wald"): np.abs(error)
            <= critical_value(level) * fit.coefficient_se[:, 0],
            ("logit_mean", "profile"): mean_held,
            ("tau2", "bias"): tau2 - self.tau2,
            ("tau2", "mse"): (tau2 - self.tau2) ** 2,
            # An estimate of 0 has no Wald interval.
            ("tau2", "wald"): np.where(tau2 > 0, covered, np.nan),
            ("tau2", "profile"): tau2_held,
            ("tau2", "zero"): tau2 == 0,
        }
        # The two extreme ways of counting fits on the boundary, which software treats variously.
        zeros = {"wald": (covered, tau2 == 0), "profile": (tau2_held, maximum.between.ravel() == 0)}
        for interval, (holds, zero) in zeros.items():
            measures["tau2", f"{interval}_zero_misses"] = np.where(zero, 0, holds)
            measures["tau2", f"{interval}_zero_covers"] = np.where(zero, 1, holds)
        counted = {(method, *k): np.where(failed, np.nan, v) for k, v in measures.items()}
        return counted | {(method, "fit", "failed"): failed}


def skewed_normal(generator: np.random.Generator, skew: float, shape: tuple[int, ...]) -> Array:
    """Draws of mean 0 and variance 1 from two half-normals scaled by γ and 1/γ.

    Fernández and Steel 1998, JASA 93:359.

    >>> draws = skewed_normal(np.random.default_rng(1), 0.5, (100_000,))
    >>> bool(np.median(draws) > 0.1), round(float(draws.var()), 1)
    (True, 1.0)
    """
    upper = generator.random(shape) < skew**2 / (1 + skew**2)
    draws = np.abs(generator.standard_normal(shape)) * np.where(upper, skew, -1 / skew)
    mean = np.sqrt(2 / np.pi) * (skew - 1 / skew)
    return (draws - mean) / np.sqrt(skew**2 - 1 + skew**-2 - mean**2)
