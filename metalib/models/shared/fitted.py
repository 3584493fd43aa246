"""One data set's fit, and the intervals and tests that every kind of model takes from it.

docs/intervals.md gives each rule, and docs/coverage.md its coverage in simulations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import methodcaller

import numpy as np
from scipy.linalg import block_diag, eigvalsh, null_space
from scipy.special import fdtrc

from metalib.engines.arrays import Array, diagonals, outer
from metalib.engines.jackknife import study_covariances, sums_by_study
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.multilevel import MultilevelLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.robust import Sandwich, residual_squares
from metalib.models.shared.covariate_tests import FEWEST_ROBUST_DF
from metalib.models.shared.covariate_tests import Test as Test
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
from metalib.models.shared.options import HARTUNG_KNAPP

Outcomes = Sequence[int] | None
"""The positions of the outcomes that a quantity depends on; None stands for all."""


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
    estimator: Callable[[Likelihood], Fit] = field(default=methodcaller("fit"), repr=False)
    """How `fit` was made from `likelihood`."""

    @property
    def clustered(self) -> bool:
        """Whether rows share a study, although the likelihood takes them as independent."""
        return self.covariates.clustered

    @property
    def inflation(self) -> float:
        """The factor by which the likelihood may then overstate what is known."""
        return self.covariates.inflation if self.clustered else 1.0

    @property
    def uses_jackknife(self) -> bool:
        """Whether intervals follow the small-sample rule, as they do if rows share a study."""
        return self.interval == "small_sample" or (self.clustered and self.interval != "robust")

    @property
    def tests_by_wald(self) -> bool:
        return self.adjusted is not None

    def studies(self, outcomes: Outcomes = None) -> int:
        """The fewest studies that inform one of these outcomes."""
        return int(self._studies[_positions(outcomes)].min())

    def spare(self, outcomes: Outcomes = None) -> int:
        """Those studies, less an outcome's coefficients: the degrees of freedom of t."""
        return self.studies(outcomes) - len(self.covariates.names)

    @cached_property
    def covariance(self) -> Array:
        """The model's own covariance of all its estimates, in which no study counts twice."""
        return self.jackknifed[0] if self.clustered else self.fit.covariance[0]

    @cached_property
    def jackknifed(self) -> tuple[Array, Array]:
        """That covariance, and the jackknife's."""
        own, jackknife = study_covariances(self.likelihood, self.fit, self.covariates.clusters)
        return own[0], jackknife[0]

    @cached_property
    def sandwich(self) -> Sandwich:
        assert isinstance(self.likelihood, NormalLikelihood | MultilevelLikelihood)
        return Sandwich.of(self.likelihood, self.fit, self.covariates.clusters)

    @cached_property
    def adjusted(self) -> Array | None:
        """`covariance` with the coefficients' part from the residuals, if the interval's is."""
        if self.interval == "robust":
            block = self.sandwich.covariance[0]
        elif self.interval in HARTUNG_KNAPP:
            factors = np.repeat(self._hartung_knapp[0], len(self.covariates.names))
            block = self.fit.coefficient_covariance[0] * outer(np.sqrt(factors))
        else:
            return None
        return block_diag(block, self.covariance[len(block) :, len(block) :])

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
        se = self.standard_error(values)
        margin = se * critical(self.degrees_of_freedom(values, outcomes))
        if not self.uses_jackknife:
            return se, margin
        jackknife, spare = self.delta.se_under(self.jackknifed[1], values), self.spare(outcomes)
        margin = small_sample_margin(margin, critical(spare) * jackknife, self.studies(outcomes))
        return np.fmax(se, jackknife) if self.clustered else se, margin

    def standard_error(self, values: Array) -> Array:
        if self.adjusted is None:
            return Delta.summary(values)[1]
        return self.delta.se_under(self.adjusted, values)

    def degrees_of_freedom(self, values: Array, outcomes: Outcomes = None) -> float:
        """Those of the t distribution that goes with that SE; infinite for the normal."""
        if self.interval == "robust":
            contrasts = self.delta.gradient(values)[: self.fit.coefficients.size]
            return self.robust_df(np.atleast_2d(contrasts.T))
        if self.interval in HARTUNG_KNAPP:
            return float(self._hartung_knapp[1][_positions(outcomes)].min())
        return self.spare(outcomes) if self.interval == "t" else math.inf

    def robust_df(self, contrasts: Array) -> float:
        """For contrasts (q, p) of the coefficients; NaN if the residuals say nothing of one."""
        if self._share_in_residuals(contrasts) < 1e-6:
            return math.nan
        return float(self.sandwich.degrees_of_freedom(contrasts)[0]) - len(contrasts) + 1

    def robust_doubt(self, contrasts: Array) -> str:
        """Why a robust interval or test of these contrasts cannot be trusted; empty if it can."""
        doubts = []
        if not (df := self.robust_df(contrasts)) >= FEWEST_ROBUST_DF - 1e-9:
            count = f"only {df:.1f}" if df > 0 else "no"
            doubts.append(f"it has {count} degrees of freedom, where {FEWEST_ROBUST_DF} are needed")
        if self._share_in_residuals(contrasts) < 0.99:
            doubts.append("it rests in part on a single study, whose error no residual can show")
        return ", and ".join(doubts)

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
        se = float(self.standard_error(values))
        variance = self.new_study_variance(between, se**2, outcomes) if between >= 0 else math.nan
        new_study = wald(values[0], math.sqrt(variance), self.level, self.spare(outcomes) - 1)
        return new_study._replace(se=math.nan)

    def new_study_variance(
        self, between: Array | float, sampling: Array | float, outcomes: Outcomes = None
    ) -> Array:
        """The variance of a new study's true value about the estimated mean."""
        studies = self.studies(outcomes) if self.uses_jackknife else 0
        return prediction_variance(between, sampling, studies)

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

    @cached_property
    def tests_with_all(self) -> dict[str, Test]:
        """Those tests and, as "all", that of all the terms together."""
        if not (tests := self.covariate_tests):
            return {}
        kept, first = self.restrictions()[None], next(iter(tests.values()))
        return tests | {"all": first if first.df == len(kept) - kept.shape[1] else self.test(kept)}

    def test(self, kept: Array) -> Test:
        """Test that the coefficients lie in the span of `kept`, as suits the interval."""
        return self.wald_test(kept) if self.tests_by_wald else self.likelihood_ratio_test(kept)

    def likelihood_ratio_test(self, kept: Array) -> Test:
        """Both models are fitted by ML.

        Where rows share a study, the statistic is divided by the larger mean design effect of the
        two covariances in `jackknifed`, and both p values are from F.
        """
        size, df = len(kept), len(kept) - kept.shape[1]
        statistic = likelihood_ratio(self._by_ml, self._with_design(self.likelihood.design @ kept))
        if self.clustered:
            tested = _contrasts(kept).T
            naive, *others = (
                tested.T @ covariance[:size, :size] @ tested
                for covariance in (self.fit.covariance[0], *self.jackknifed)
            )
            statistic /= max(np.trace(np.linalg.solve(naive, other)) for other in others) / df
        spare = self.test_spare
        small_sample = float(fdtrc(df, spare, statistic / df))
        p = small_sample if self.clustered else chi_squared_p(statistic, df)
        return Test(float(statistic), df, p, spare, small_sample, float(statistic / df))

    def wald_test(self, kept: Array) -> Test:
        """Wald's test, with Hartung and Knapp's F if the interval is theirs, or else a robust F."""
        contrasts, size = _contrasts(kept), len(kept)
        values, df = contrasts @ self.fit.coefficients[0], len(contrasts)

        def statistic(covariance: Array) -> float:
            block = contrasts @ covariance[:size, :size] @ contrasts.T
            return float(values @ np.linalg.solve(block, values))

        own = statistic(self.covariance)
        test = Test(own, df, chi_squared_p(own, df), math.nan, math.nan)
        if self.interval in HARTUNG_KNAPP:
            assert self.adjusted is not None
            factors, spares = self._hartung_knapp
            f = statistic(self.adjusted) / df if (factors > 0).all() else math.nan
            test = test._replace(method="hartung_knapp", f=f, residual_df=int(spares.min()))
        else:
            f = float(self.sandwich.test(contrasts, self.fit.coefficients)[0][0])
            spare, doubt = self.robust_df(contrasts), self.robust_doubt(contrasts)
            test = test._replace(method="robust", f=f, residual_df=spare, doubt=doubt)
        return test._replace(p_small_sample=float(fdtrc(df, test.residual_df, test.f)))

    def explained_variance(self) -> Array:
        """For each outcome (d, 3): τ² in the same rows without covariates, with them, and R²."""
        design = self.likelihood.design @ self.restrictions()[None]
        plain = self.estimator(replace(self.likelihood, design=design))  # type: ignore[type-var]
        # With three levels, one outcome has two variances.
        without, residual = (
            diagonals(fit.between[0]).reshape(design.shape[1], -1).sum(1)
            for fit in (plain, self.fit)
        )
        without = np.where(plain.converged[0], without, np.nan)
        share = np.maximum(1 - residual / np.where(without > 0, without, np.nan), 0)
        return np.column_stack([without, residual, share])

    @property
    def test_spare(self) -> int:
        """The denominator degrees of freedom of a test."""
        return self.spare()

    @cached_property
    def _studies(self) -> Array:
        return (sums_by_study(self.reported, self.covariates.clusters) > 0).sum(0)

    @cached_property
    def _hartung_knapp(self) -> tuple[Array, Array]:
        """Each outcome's factor for its variances, and its degrees of freedom.

        They are from Hartung and Knapp 2001 (Stat Med 20:1771) and Knapp and Hartung 2003 (Stat Med
        22:2693). Correlated outcomes share one factor (Jackson and Riley 2014, Stat Med 33:541).
        """
        assert isinstance(self.likelihood, NormalLikelihood)
        squares = residual_squares(self.likelihood, self.fit)[0]
        spares = self._studies - len(self.covariates.names)
        total = np.nan_to_num(self.likelihood.covariances[0]) + self.fit.between[0]
        if np.triu(total, 1).any():
            squares, spares = (np.full(len(part), part.sum()) for part in (squares, spares))
        factors = np.where(spares > 0, np.maximum(squares, 0) / np.maximum(spares, 1), 1)
        return factors if self.interval == "hartung_knapp" else np.maximum(factors, 1), spares

    def _share_in_residuals(self, contrasts: Array) -> float:
        """The least share of any of these contrasts' variance that the residuals can show."""
        own = contrasts @ self.fit.coefficient_covariance[0] @ contrasts.T
        return float(eigvalsh(self.sandwich.expected(contrasts)[0], own)[0]) if own.any() else 1.0

    @cached_property
    def _by_ml(self) -> Fit:
        if isinstance(self.likelihood, NormalLikelihood | MultilevelLikelihood):
            return self._with_design(self.likelihood.design).fit()
        return self.fit

    def _with_design(self, design: Array) -> Likelihood:
        return self.likelihood.shifted(design, np.zeros((1, *design.shape[:2])))


def _positions(outcomes: Outcomes) -> slice | list[int]:
    return slice(None) if outcomes is None else list(outcomes)


def _contrasts(kept: Array) -> Array:
    """The contrasts (q, p) that are 0 when the coefficients lie in the span of `kept`."""
    return null_space(kept.T).T if kept.size else np.eye(len(kept))


def likelihood_ratio(full: Fit, smaller: Likelihood) -> float:
    """The statistic against a smaller model; NaN if either fit failed."""
    reduced = smaller.fit()
    if not (full.converged[0] and reduced.converged[0]):
        return math.nan
    return max(2 * float(full.log_likelihood[0] - reduced.log_likelihood[0]), 0)
