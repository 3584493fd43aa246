"""One data set's fit, and the intervals and tests that every kind of model takes from it.

docs/intervals.md gives the small-sample rule, and the simulation that chose it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc

from metalib.engines.arrays import Array
from metalib.engines.jackknife import study_covariances, sums_by_study
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.normal import NormalLikelihood
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.delta import Delta
from metalib.models.shared.estimate import Estimate
from metalib.models.shared.inference import (
    chi_squared_p,
    critical_value,
    prediction_variance,
    small_sample_margin,
    variance_estimate,
    wald,
)

Outcomes = Sequence[int] | None
"""The positions of the outcomes that a quantity depends on; None stands for all."""


class Test(NamedTuple):
    """A likelihood-ratio test. `p` is from χ², and `p_small_sample` from F."""

    statistic: float
    df: int
    p: float
    residual_df: int
    p_small_sample: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """A likelihood, its maximum, and the rule for intervals."""

    likelihood: Likelihood
    fit: Fit
    covariates: Covariates
    reported: Array
    """Which rows (k, d) inform which outcome."""
    level: float
    interval: str

    @property
    def robust(self) -> bool:
        """Whether intervals follow the small-sample rule, as they must if rows share a study."""
        return self.interval == "small_sample" or self.covariates.clustered

    def studies(self, outcomes: Outcomes = None) -> int:
        """The fewest studies that inform one of these outcomes."""
        return int(self._studies[slice(None) if outcomes is None else list(outcomes)].min())

    def spare(self, outcomes: Outcomes = None) -> int:
        """Those studies, less an outcome's coefficients: the degrees of freedom of t."""
        return self.studies(outcomes) - len(self.covariates.names)

    @cached_property
    def covariance(self) -> Array:
        """The model's own covariance of all its estimates, in which no study counts twice."""
        return self.jackknifed[0] if self.covariates.clustered else self.fit.covariance[0]

    @cached_property
    def jackknifed(self) -> tuple[Array, Array]:
        """That covariance, and the jackknife's."""
        own, jackknife = study_covariances(self.likelihood, self.fit, self.covariates.clusters)
        return own[0], jackknife[0]

    @cached_property
    def delta(self) -> Delta:
        """The points at which a quantity is evaluated, to give its `values`."""
        return Delta(replace(self.fit, covariance=self.covariance[None]))

    def margin(
        self,
        values: Array,
        outcomes: Outcomes = None,
        critical: Callable[[float], float] | None = None,
    ) -> tuple[Array, Array]:
        """The SE of a quantity, and the distance to its limits, from its values (points, ...).

        `critical` gives the multiple of an SE at some degrees of freedom, if not the usual one.
        """
        critical = critical or partial(critical_value, self.level)
        se, spare = Delta.summary(values)[1], self.spare(outcomes)
        margin = se * critical(spare if self.interval == "t" else math.inf)
        if not self.robust:
            return se, margin
        jackknife = self.delta.se_under(self.jackknifed[1], values)
        margin = small_sample_margin(margin, critical(spare) * jackknife, self.studies(outcomes))
        return np.fmax(se, jackknife) if self.covariates.clustered else se, margin

    def estimate(
        self,
        values: Array,
        outcomes: Outcomes = None,
        critical: Callable[[float], float] | None = None,
    ) -> Estimate:
        """A single quantity with its SE and interval."""
        se, margin = map(float, self.margin(values, outcomes, critical))
        return Estimate(centre := float(values[0]), se, centre - margin, centre + margin)

    def variance(self, values: Array) -> Estimate:
        """A between-study variance, with a Wald interval on the log scale."""
        return variance_estimate(*Delta.scalar(values), self.level)

    def prediction(self, values: Array, between: float, outcomes: Outcomes = None) -> Estimate:
        """The range for a new study's true value, which varies about a mean by `between`.

        It is from Higgins, Thompson and Spiegelhalter 2009 (JRSS A 172:137).
        """
        mean, se = Delta.scalar(values)
        variance = self.new_study_variance(between, se**2, outcomes) if between >= 0 else math.nan
        found = wald(mean, math.sqrt(variance), self.level, self.spare(outcomes) - 1)
        return found._replace(se=math.nan)

    def new_study_variance(
        self, between: Array | float, sampling: Array | float, outcomes: Outcomes = None
    ) -> Array:
        """The variance of a new study's true value about the estimated mean."""
        return prediction_variance(between, sampling, self.studies(outcomes) if self.robust else 0)

    def restrictions(self) -> dict[str | None, Array]:
        """For each term of the formula, and for None without any, the coefficients that remain."""
        outcomes = np.eye(self.reported.shape[1])
        return {
            term: np.kron(outcomes, kept) for term, kept in self.covariates.restrictions().items()
        }

    @cached_property
    def covariate_tests(self) -> dict[str, Test]:
        """The test of each term of the formula that is not part of an interaction."""
        return {term: self.test(kept) for term, kept in self.restrictions().items() if term}

    def test(self, kept: Array) -> Test:
        """Test that the coefficients lie in the span of `kept`. Both models are fitted by ML.

        Where rows share a study, the statistic is divided by the larger mean design effect of the
        two covariances in `jackknifed`, and both p values are from F.
        """
        size, df = len(kept), len(kept) - kept.shape[1]
        statistic = likelihood_ratio(self._by_ml, self._with_design(self.likelihood.design @ kept))
        if self.covariates.clustered:
            tested = null_space(kept.T) if kept.size else np.eye(size)
            naive, *others = (
                tested.T @ covariance[:size, :size] @ tested
                for covariance in (self.fit.covariance[0], *self.jackknifed)
            )
            statistic /= max(np.trace(np.linalg.solve(naive, other)) for other in others) / df
        spare = self.test_spare
        small_sample = float(fdtrc(df, spare, statistic / df))
        p = small_sample if self.covariates.clustered else chi_squared_p(statistic, df)
        return Test(float(statistic), df, p, spare, small_sample)

    @property
    def test_spare(self) -> int:
        """The denominator degrees of freedom of a test."""
        return self.spare()

    @cached_property
    def _studies(self) -> Array:
        return (sums_by_study(self.reported, self.covariates.clusters) > 0).sum(0)

    @cached_property
    def _by_ml(self) -> Fit:
        if isinstance(self.likelihood, NormalLikelihood):
            return self._with_design(self.likelihood.design).fit()
        return self.fit

    def _with_design(self, design: Array) -> Likelihood:
        return self.likelihood.shifted(design, np.zeros((1, *design.shape[:2])))


def likelihood_ratio(full: Fit, smaller: Likelihood) -> float:
    """The statistic against a smaller model; NaN if either fit failed."""
    reduced = smaller.fit()
    if not (full.converged[0] and reduced.converged[0]):
        return math.nan
    return max(2 * float(full.log_likelihood[0] - reduced.log_likelihood[0]), 0)
