"""Posterior draws of the means and the between-study covariance, and how far to trust them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from metalib.engines.arrays import Array, correlations
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.result import Estimate
from metalib.notes import Note
from metalib.words import listed

MAX_RHAT, MIN_EFFECTIVE, MAX_DIVERGED = 1.01, 400, 0.01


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
        median, *limits = np.quantile(draws, [0.5, (1 - self.level) / 2, (1 + self.level) / 2])
        return Estimate(*map(float, (median, np.std(draws, ddof=1), *limits)))

    def new_study(self, outcome: int) -> Estimate:
        """The range for a new study's true value."""
        noise = np.random.default_rng(self.seed).standard_normal((20, *self.diverged.shape))
        spread = np.sqrt(self.between_draws[..., outcome, outcome])
        found = self.summary(self.mean_draws[outcome] + spread * noise)
        return found._replace(estimate=float(self.means[outcome]), se=math.nan)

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
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective number of draws of each pooled value and any coefficients."""
        draws = dict(zip(self.names, self.mean_draws, strict=True))
        slopes = self.coefficient_draws.reshape(*self.diverged.shape, -1)
        draws |= {term: slopes[..., at] for at, term in enumerate(self.coefficients())}
        rows = {name: (rhat(values), effective_draws(values)) for name, values in draws.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["rhat", "effective"])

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
            f"{self.diverged.sum()} diverged.",
        )
        if self.adequate:
            return [record]
        which = f" for {listed(self._lagging)}" if self._lagging else ""
        shortfall = (
            f"The sampling fell short{which}, so these numbers are provisional. The targets are "
            f"R-hat ≤ {MAX_RHAT}, {MIN_EFFECTIVE} effective draws and at most {MAX_DIVERGED:.0%} "
            "divergent. Raise draws, or check the result against maximum likelihood."
        )
        return [Note("caution", shortfall), record]

    @property
    def _lagging(self) -> list[str]:
        met = (self.diagnostics.rhat <= MAX_RHAT) & (self.diagnostics.effective >= MIN_EFFECTIVE)
        return list(self.diagnostics.index[~met])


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


def _normal_scores(draws: Array) -> Array:
    from scipy.stats import rankdata  # slow to import

    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))
