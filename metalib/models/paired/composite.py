"""Standard errors and tests for three or four tests, whose likelihood is a composite one."""

from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc

from metalib.engines.arrays import Array
from metalib.engines.jackknife import sums_by_study
from metalib.engines.pairwise import PairwiseFit, PairwiseLikelihood
from metalib.models.shared.covariate_tests import Test
from metalib.models.shared.inference import chi_squared_p
from metalib.models.shared.joint import JointModel


class CompositeModel(JointModel):
    """The pairs of tests overlap, so the covariance of the estimates is a sandwich over studies.

    From few studies a sandwich is often far too small in some direction, so it has a floor. Among
    m like tests, a true variance is at least m / (2 (m − 1)) times the one that the likelihood's
    curvature gives. A difference of two almost perfectly correlated tests reaches that bound.
    """

    fit: PairwiseFit
    likelihood: PairwiseLikelihood

    @cached_property
    def covariance(self) -> Array:
        kept = np.r_[self._parts[0], self._parts[2]]
        return self.whole_covariance[np.ix_(kept, kept)]

    @cached_property
    def whole_covariance(self) -> Array:
        """Of the coefficients, the log odds ratios and the between-study parameters."""
        coefficients, ratios, parameters = self._parts
        pulls = sums_by_study(self.fit.influence[0], self.covariates.clusters)
        sandwich = pulls.T @ pulls * len(pulls) / max(len(pulls) - len(self.row), 1)
        floor = self.covariates.inflation * self.fit.whole_covariance[0]
        if self.covariates.clustered:
            size = len(coefficients)
            floor[:size, :size] = self.jackknifed[0][:size, :size]
        tests = self.likelihood.tests
        floor *= tests / (2 * (tests - 1))
        # An odds ratio is in one pair only, so its variance is 1 / (m − 1) of the curvature's.
        floor[ratios, ratios] *= 2 / tests
        for part in (coefficients, parameters, *ratios[:, None]):
            block = np.ix_(part, part)
            sandwich[block] = at_least(sandwich[block], floor[block])
        return sandwich

    @property
    def log_odds_ratio_se(self) -> Array:
        return np.sqrt(np.diag(self.whole_covariance)[self._parts[1]])

    def likelihood_ratio_test(self, kept: Array) -> Test:
        """The composite likelihood ratio over its mean design effect (Rao and Scott 1981)."""
        test, size = super().likelihood_ratio_test(kept), len(kept)
        if self.covariates.clustered:
            return test
        tested = null_space(kept.T) if kept.size else np.eye(size)
        naive, sandwich = (
            tested.T @ covariance[:size, :size] @ tested
            for covariance in (self.fit.covariance[0], self.covariance)
        )
        statistic = float(test.statistic * test.df / np.trace(np.linalg.solve(naive, sandwich)))
        return test._replace(
            statistic=statistic,
            f=statistic / test.df,
            p=chi_squared_p(statistic, test.df),
            p_small_sample=float(fdtrc(test.df, test.residual_df, statistic / test.df)),
        )

    @property
    def _parts(self) -> list[Array]:
        sizes = self.fit.coefficients.size, self.fit.log_odds_ratios.size
        return np.split(np.arange(self.fit.influence.shape[-1]), np.cumsum(sizes))


def at_least(covariance: Array, floor: Array) -> Array:
    """A covariance raised to `floor` along each of their common axes where it is below it.

    >>> at_least(np.diag([4.0, 0.25]), np.eye(2))
    array([[4., 0.],
           [0., 1.]])
    """
    scale = np.sqrt(np.where(np.diag(floor) > 0, np.diag(floor), 1))
    values, axes = np.linalg.eigh(floor / np.outer(scale, scale))
    values, axes = values[values > 1e-12], axes[:, values > 1e-12]
    whiten = axes / np.sqrt(values) / scale[:, None]
    ratios, common = np.linalg.eigh(whiten.T @ covariance @ whiten)
    back = scale[:, None] * axes * np.sqrt(values) @ common
    return covariance + back * np.maximum(1 - ratios, 0) @ back.T
