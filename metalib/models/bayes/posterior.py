"""Posterior draws of the means and the between-study covariance, and how far to trust them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from metalib.base.notes import Note
from metalib.base.words import listed
from metalib.engines.arrays import Array, correlations
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.result import Estimate

MAX_RHAT, MIN_EFFECTIVE, MAX_DIVERGED = 1.01, 400, 0.01
# The Monte Carlo error of a pooled rate's limit, as a share of the width of its interval.
MAX_LIMIT_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class Posterior:
    """Pooled values are logits, taken at the covariate values `row`."""

    names: tuple[str, ...]
    coefficient_draws: Array  # (chains, draws, d, c)
    between_draws: Array  # (chains, draws, d, d)
    diverged: Array  # (chains, draws)
    covariates: Covariates
    row: Array
    level: float
    seed: int

    @property
    def mean_draws(self) -> Array:
        """(d, chains, draws)."""
        return np.moveaxis(self.coefficient_draws @ self.row, -1, 0)

    @property
    def means(self) -> Array:
        return np.median(self.mean_draws, axis=(1, 2))

    @property
    def mean_covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.mean_draws.reshape(len(self.names), -1)))

    @property
    def between(self) -> Array:
        """Each entry's median."""
        return np.median(self.between_draws, axis=(0, 1))

    def summary(self, draws: Array) -> Estimate:
        """The median, the posterior SD and the central interval."""
        median, *limits = np.quantile(draws, self._shares)
        return Estimate(*map(float, (median, np.std(draws, ddof=1), *limits)))

    def new_study(self, outcome: int) -> Estimate:
        """The range for a new study's true value."""
        noise = np.random.default_rng(self.seed).standard_normal((20, *self.diverged.shape))
        spread = np.sqrt(self.between_draws[..., outcome, outcome])
        predicted = self.summary(self.mean_draws[outcome] + spread * noise)
        return predicted._replace(estimate=float(self.means[outcome]), se=math.nan)

    def tau2(self, outcome: int) -> Estimate:
        return self.summary(self.between_draws[..., outcome, outcome])

    def rho(self, first: int, second: int) -> Estimate:
        return self.summary(correlations(self.between_draws)[..., first, second])

    def coefficients(self) -> dict[str, Estimate]:
        """Each outcome's regression coefficients; nothing without a formula."""
        draws = self.coefficient_draws.reshape(*self.diverged.shape, -1)
        terms = self.covariates.terms(self.names).values()
        return {term: self.summary(draws[..., at]) for at, term in enumerate(terms)}

    @cached_property
    def monte_carlo_error(self) -> pd.DataFrame:
        """How far each pooled rate and its limits would move with another seed: their SDs."""
        errors = [
            [sampling_error(rate, share) for share in self._shares]
            for rate in expit(self.mean_draws)
        ]
        return pd.DataFrame(errors, self.names, ["estimate", "lower", "upper"])

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective number of draws of each pooled value and any coefficients.

        For a pooled rate, `limit_error` is the larger Monte Carlo error of its two limits, as a
        share of the distance between them.
        """
        draws = dict(zip(self.names, self.mean_draws, strict=True))
        slopes = self.coefficient_draws.reshape(*self.diverged.shape, -1)
        draws |= {term: slopes[..., at] for at, term in enumerate(self.coefficients())}
        rows = {name: (rhat(values), effective_draws(values)) for name, values in draws.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["rhat", "effective"])
        lower, upper = np.quantile(expit(self.mean_draws), self._shares[1:], axis=(1, 2))
        return table.assign(limit_error=self._limit_errors / (upper - lower))

    @property
    def adequate(self) -> bool:
        """Whether the sampling met its targets."""
        return not self._lagging and bool(self.diverged.mean() <= MAX_DIVERGED)

    def notes(self) -> list[Note]:
        chains, draws = self.diverged.shape
        record = Note(
            "sampling",
            f"{chains} chains of {draws:,} draws, seed {self.seed}: R-hat is at most "
            f"{self.diagnostics.rhat.max():.3f}, there are at least "
            f"{self.diagnostics.effective.min():,.0f} effective draws, and "
            f"{self.diverged.sum()} diverged. The Monte Carlo error of the pooled rates' limits is "
            f"at most {100 * self._limit_errors.max():.2g} percentage points, and at most "
            f"{self.diagnostics.limit_error.max():.1%} of an interval's width.",
        )
        if self.adequate:
            return [record]
        which = f" for {listed(self._lagging)}" if self._lagging else ""
        shortfall = (
            f"The sampling fell short{which}, so these numbers are provisional. The targets are "
            f"R-hat ≤ {MAX_RHAT}, {MIN_EFFECTIVE} effective draws, at most {MAX_DIVERGED:.0%} "
            f"divergent, and limits with a Monte Carlo error of at most {MAX_LIMIT_ERROR:.0%} of "
            "the interval's width. Raise draws, or check the result against maximum likelihood."
        )
        return [Note("caution", shortfall), record]

    @property
    def _lagging(self) -> list[str]:
        met = (self.diagnostics.rhat <= MAX_RHAT) & (self.diagnostics.effective >= MIN_EFFECTIVE)
        # A coefficient has no limit error, and so cannot exceed it.
        met &= ~(self.diagnostics.limit_error > MAX_LIMIT_ERROR)
        return list(self.diagnostics.index[~met])

    @property
    def _limit_errors(self) -> pd.Series:
        return self.monte_carlo_error[["lower", "upper"]].max(axis=1)

    @property
    def _shares(self) -> list[float]:
        """The shares of the draws that lie below the estimate and its two limits."""
        return [0.5, (1 - self.level) / 2, (1 + self.level) / 2]


def rhat(draws: Array) -> float:
    """Split R-hat of the ranks of (chains, draws), or of their distances from the median if that
    is worse (Vehtari et al. 2021, Bayesian Anal 16:667)."""
    from numpyro.diagnostics import split_gelman_rubin

    folded = np.abs(draws - np.median(draws))
    return float(max(split_gelman_rubin(_normal_scores(values)) for values in (draws, folded)))


def effective_draws(draws: Array) -> float:
    """How many independent draws would locate the bulk of the posterior as well."""
    from numpyro.diagnostics import effective_sample_size

    return float(effective_sample_size(_normal_scores(draws)))


def sampling_error(draws: Array, share: float | None, effective: float | None = None) -> float:
    """The Monte Carlo standard error of a quantile of (chains, draws), or (None) of their SD.

    Each follows from a mean over the draws, and it is that mean's effective draws that count
    (Vehtari et al. 2021). Those of the bulk would flatter the tails. Given `effective`, it is the
    error of another run of the same posterior with so many effective draws.

    >>> draws = ndtri(np.linspace(0, 1, 4002)[1:-1]).reshape(4, -1)
    >>> round(sampling_error(draws, 0.975, effective=400), 2)
    0.13
    """
    if share is None:
        averaged = (draws - draws.mean()) ** 2
        slope = 1 / (2 * draws.std())
    else:
        averaged = 1.0 * (draws <= np.quantile(draws, share))
        # The quantile function's slope, over one unit of the normal score. Less would be too noisy.
        score = ndtri(share)
        density = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        slope = np.ptp(np.quantile(draws, ndtr([score - 0.5, score + 0.5]))) / density
    if not (slope and averaged.std()):
        return 0.0
    return float(slope * averaged.std() / math.sqrt(effective or max(effective_draws(averaged), 1)))


def _normal_scores(draws: Array) -> Array:
    from scipy.stats import rankdata  # slow to import

    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))
