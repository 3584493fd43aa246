"""A fitted model of several outcomes, by either engine, and all that follows from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.engines.arrays import Array, correlations
from metalib.engines.profiles import Profile, profile_of_correlation
from metalib.engines.structures import (
    CompoundSymmetric,
    Diagonal,
    Embedded,
    Structure,
    Unstructured,
)
from metalib.models.shared.delta import Delta
from metalib.models.shared.fitted import FittedModel, Test, likelihood_ratio
from metalib.models.shared.inference import (
    critical_value,
    joint_critical_value,
    prediction_variance,
    small_sample_region,
    variance_estimate,
    wald,
)
from metalib.models.shared.result import Estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class JointModel(FittedModel):
    """Each outcome has its own coefficients. Pooled values are at the covariate values `row`."""

    names: tuple[str, ...]
    row: Array

    @property
    def means(self) -> Array:
        return self._pooling @ self.fit.coefficients[0]

    @property
    def mean_covariance(self) -> Array:
        return self.of_means(self.covariance if self.adjusted is None else self.adjusted)

    @property
    def between(self) -> Array:
        return self.fit.between[0]

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"{name!r} is not modelled here. Use one of: {', '.join(self.names)}.")
        return self.names.index(name)

    def mean(self, outcome: int) -> Estimate:
        return self.estimate(self.nearby[0][:, outcome], [outcome])

    def coefficients(self) -> dict[str, Estimate]:
        """Each outcome's regression coefficients; nothing without a formula."""
        return {
            term: self.estimate(self.delta.coefficients[:, at], [at // len(self.row)])
            for at, term in enumerate(self.covariates.terms(self.names).values())
        }

    def robust_cautions(self) -> list[Note]:
        """A note on each pooled value or coefficient whose robust interval cannot be trusted."""
        if self.interval != "robust":
            return []
        terms = self.covariates.terms(self.names).values()
        contrasts = {
            f"mean[{name}]": row for name, row in zip(self.names, self._pooling, strict=True)
        }
        contrasts |= zip(terms, np.eye(len(terms)), strict=True)
        return [
            Note(
                "caution",
                f"The robust interval of {term} cannot be trusted: {doubt}.",
                robust=term,
                doubt=doubt,
            )
            for term, row in contrasts.items()
            if (doubt := self.robust_doubt(row[None]))
        ]

    def new_study(self, outcome: int) -> Estimate:
        """The prediction interval of one outcome."""
        values, between = self.nearby[0][:, outcome], self.between[outcome, outcome]
        return self.prediction(values, between, [outcome])

    def values(self, function: Callable[[Array, Array], float]) -> Array:
        """A function of the means and the between-study covariance, at each of `delta`'s points."""
        return np.array([function(*point) for point in zip(*self.nearby, strict=True)], float)

    def tau2(self, outcome: int) -> Estimate:
        if not self.fit.parameters.size:
            return variance_estimate(self.between[outcome, outcome], math.nan, self.level)
        return self.variance(self.nearby[1][:, outcome, outcome])

    def rho(self, first: int, second: int, interval: str) -> Estimate:
        """A between-study correlation, with a profile interval or one on Fisher's z scale."""
        if not self.informs_rho(first, second):
            return Estimate()
        estimate, se = Delta.scalar(correlations(self.nearby[1])[:, first, second])
        rho = Estimate(estimate)
        if abs(abs(estimate) - 1) < 1e-10:
            rho = Estimate(math.copysign(1, estimate))
        elif abs(estimate) < 1 and self.fit.parameters.size:
            margin = critical_value(self.level) * se / (1 - estimate**2)
            rho = Estimate(
                estimate, se, *np.tanh(np.arctanh(estimate) + np.array([-margin, margin])).tolist()
            )
        if interval == "profile" and not math.isnan(estimate):
            profile = self.rho_profile(first, second)
            lower, upper = profile.limits(self.level, self.inflation)[0].tolist()
            rho = rho._replace(lower=lower, upper=upper)
        return rho

    def rho_profile(self, first: int, second: int) -> Profile:
        varying = self._free_correlations
        if first == second or not {first, second} <= set(varying):
            raise InputError(
                "A profile of ρ needs two outcomes in a model with an unstructured covariance, "
                "fitted by ML or REML."
            )
        others = (outcome for outcome in varying if outcome not in (first, second))
        return profile_of_correlation(self.likelihood, self.fit, (first, second, *others))

    def region(self, pair: list[int], prediction: bool, points: int = 201) -> Array:
        """The outline (points, 2) of an ellipse for two means, or for a new study's true values.

        The radius is from χ², or for predictions and t intervals from F (Harbord et al. 2007,
        Biostatistics 8:239).
        """
        block, spare = np.ix_(pair, pair), self.spare(pair) - 1
        shape = self.mean_covariance[block]
        if prediction:
            # The covariance can be too small in either of two directions, hence √(2k) for √k.
            studies = 2 * self.studies(pair) if self.uses_jackknife else 0
            shape = prediction_variance(self.between[block], shape, studies)
        df = spare if prediction or self.interval == "t" else math.inf
        if self.adjusted is not None and not prediction:
            df = self.degrees_of_freedom(self.nearby[0][:, pair], pair)
            # A robust covariance is like a sample's, so its region is Hotelling's.
            shape = shape * ((df + 1) / df if self.interval == "robust" else 1)
        shape = shape * joint_critical_value(self.level, 2, df) ** 2
        if self.uses_jackknife and not prediction:
            hotelling = (
                joint_critical_value(self.level, 2, spare) ** 2 * (spare + 1) / max(spare, 1)
            )
            jackknife = hotelling * self.of_means(self.jackknifed[1])[block]
            shape = small_sample_region(shape, jackknife, self.studies(pair))
        angles = np.linspace(0, 2 * np.pi, points)
        with np.errstate(invalid="ignore"):
            shift = np.arccos(correlations(shape)[0, 1])
            outline = np.cos(angles[:, None] + [0, shift]) * np.sqrt(np.diag(shape))
        return self.means[pair] + outline

    def conditional(self, target: int, given: list[int], values: Array, noise: Array) -> Estimate:
        """A new study's true `target`, from estimates of other outcomes with variances `noise`."""

        def slopes(between: Array) -> Array:
            total = between[np.ix_(given, given)] + np.diag(noise)
            scale = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
            inverse = np.linalg.pinv(total / np.outer(scale, scale), rtol=1e-7, hermitian=True)
            return between[target, given] / scale @ inverse / scale

        nearby = self.values(lambda m, b: m[target] + slopes(b) @ (values - m[given]))
        estimate, se = Delta.scalar(nearby)
        left = self.between[target, target] - slopes(self.between) @ self.between[given, target]
        outcomes = [target, *given]
        variance = self.new_study_variance(max(left, 0), se**2, outcomes)
        return wald(estimate, math.sqrt(variance), self.level, self.spare(outcomes) - 1)

    def correlation_test(self) -> tuple[float, int] | None:
        """The likelihood-ratio statistic and degrees of freedom against independent effects."""
        varying = self._free_correlations
        df = sum(self.overlap(*pair) for pair in combinations(varying, 2))
        if not df:
            return None
        structure = Embedded(len(self.names), Diagonal(len(varying)), varying)
        statistic = likelihood_ratio(self.fit, self.likelihood.with_structure(structure))
        return statistic / self.inflation, df

    def tests_by_outcome(self) -> dict[tuple[str, str], Test]:
        """Each term's likelihood-ratio test on "all" outcomes and, of several, on each."""
        tests, whole = {}, np.eye(len(self.row))
        test_of = self.likelihood_ratio_test if self.tests_by_wald else self.test
        for term, test in self.covariate_tests.items():
            tests[term, "all"] = test_of(self.restrictions()[term]) if self.tests_by_wald else test
            kept = self.covariates.restrictions()[term]
            for name in self.names if len(self.names) > 1 else ():
                blocks = (kept if other == name else whole for other in self.names)
                tests[term, name] = test_of(block_diag(*blocks))
        return tests

    def informs_rho(self, first: int, second: int) -> bool:
        """Whether enough studies report both outcomes; under compound symmetry, any two."""
        shared = isinstance(self.likelihood.structure, CompoundSymmetric)
        both = self.reported.sum(1) > 1 if shared else self.reported[:, [first, second]].all(1)
        return bool(both.sum() >= len(self.row) + 2)

    def overlap(self, first: int, second: int) -> bool:
        return bool(self.reported[:, [first, second]].all(1).any())

    def of_means(self, covariance: Array) -> Array:
        """The pooled values' part of a covariance of all the estimates."""
        size = self._pooling.shape[1]
        return self._pooling @ covariance[:size, :size] @ self._pooling.T

    @property
    def _pooling(self) -> Array:
        return np.kron(np.eye(len(self.names)), self.row)

    @cached_property
    def _free_correlations(self) -> tuple[int, ...]:
        structure: Structure = self.likelihood.structure
        positions = tuple(range(structure.dimension))
        if isinstance(structure, Embedded):
            positions, structure = structure.positions, structure.inner
        return positions if type(structure) is Unstructured and self.fit.parameters.size else ()

    @cached_property
    def nearby(self) -> tuple[Array, Array]:
        """The means and the between-study covariance at each of the delta method's points."""
        delta = self.delta
        between = np.broadcast_to(self.between, (len(delta.parameters), *self.between.shape))
        if self.fit.parameters.size:
            between = self.likelihood.structure.covariance(delta.parameters)
        return delta.coefficients @ self._pooling.T, between
