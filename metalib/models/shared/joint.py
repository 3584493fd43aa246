"""A fitted model of several outcomes, by either engine, and all that follows from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from metalib.engines.arrays import Array, correlations
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.profiles import Profile, profile_of_correlation
from metalib.engines.structures import (
    CompoundSymmetric,
    Diagonal,
    Embedded,
    Structure,
    Unstructured,
)
from metalib.errors import InputError
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.delta import Delta
from metalib.models.shared.inference import (
    critical_value,
    joint_critical_value,
    variance_estimate,
    wald,
)
from metalib.models.shared.result import Estimate


@dataclass(frozen=True, eq=False)
class JointModel:
    """One data set's fit. Pooled values are taken at the covariate values `row`."""

    likelihood: Likelihood
    fit: Fit
    names: tuple[str, ...]
    covariates: Covariates
    row: Array
    reported: Array
    """Which studies (k, d) inform which outcome."""
    level: float
    use_t: bool = False

    @property
    def means(self) -> Array:
        return self._pooling @ self.fit.coefficients[0]

    @property
    def mean_covariance(self) -> Array:
        return self._pooling @ self.fit.coefficient_covariance[0] @ self._pooling.T

    @property
    def between(self) -> Array:
        return self.fit.between[0]

    @property
    def spare_studies(self) -> Array:
        """Each outcome's studies, less its coefficients."""
        return self.reported.sum(0) - len(self.row)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"{name!r} is not modelled here. Use one of: {', '.join(self.names)}.")
        return self.names.index(name)

    def df(self, outcomes: list[int] | slice = slice(None)) -> float:
        return float(self.spare_studies[outcomes].min()) if self.use_t else math.inf

    def mean(self, outcome: int) -> Estimate:
        se = math.sqrt(self.mean_covariance[outcome, outcome])
        return wald(self.means[outcome], se, self.level, self.df([outcome]))

    def coefficients(self) -> dict[str, Estimate]:
        """Each outcome's regression coefficients; nothing without a formula."""
        values = np.stack([self.fit.coefficients[0], self.fit.coefficient_se[0]], axis=-1)
        by_outcome = values.reshape(len(self.names), -1, 2)
        return {
            f"coefficient[{name},{column}]": wald(estimate, se, self.level, self.df([outcome]))
            for outcome, name in enumerate(self.names if self.covariates.columns else ())
            for column, (estimate, se) in zip(
                self.covariates.names, by_outcome[outcome], strict=True
            )
        }

    def prediction(self, outcome: int) -> Estimate:
        """The range for a new study's true value (Higgins, Thompson and Spiegelhalter 2009)."""
        variance = (self.between + self.mean_covariance)[outcome, outcome]
        sd = math.sqrt(variance) if self.between[outcome, outcome] >= 0 else math.nan
        found = wald(self.means[outcome], sd, self.level, self.spare_studies[outcome] - 1)
        return found._replace(se=math.nan)

    def delta(self, function: Callable[[Array, Array], float]) -> tuple[float, float]:
        """A function of the means and the between-study covariance, and its delta-method SE."""
        values = np.array([function(*point) for point in zip(*self.nearby, strict=True)], float)
        return Delta.scalar(values)

    def tau2(self, outcome: int) -> Estimate:
        estimate, se = self.delta(lambda _, between: between[outcome, outcome])
        known = not self.fit.parameters.size
        return variance_estimate(estimate, math.nan if known else se, self.level)

    def rho(self, first: int, second: int, interval: str) -> Estimate:
        """A between-study correlation, with a profile interval or one on Fisher's z scale."""
        if not self.informs_rho(first, second):
            return Estimate()
        estimate, se = self.delta(lambda _, between: correlations(between)[first, second])
        found = Estimate(estimate)
        if abs(abs(estimate) - 1) < 1e-10:
            found = Estimate(math.copysign(1, estimate))
        elif abs(estimate) < 1 and self.fit.parameters.size:
            margin = critical_value(self.level) * se / (1 - estimate**2)
            found = Estimate(
                estimate, se, *np.tanh(np.arctanh(estimate) + np.array([-margin, margin])).tolist()
            )
        if interval == "profile" and not math.isnan(estimate):
            lower, upper = self.rho_profile(first, second).limits(self.level)[0].tolist()
            found = found._replace(lower=lower, upper=upper)
        return found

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
        covariance = (self.mean_covariance + prediction * self.between)[np.ix_(pair, pair)]
        df = self.spare_studies[pair].min() - 1 if prediction or self.use_t else math.inf
        radius = joint_critical_value(self.level, 2, df)
        angles = np.linspace(0, 2 * np.pi, points)
        with np.errstate(invalid="ignore"):
            shift = np.arccos(correlations(covariance)[0, 1])
            outline = np.cos(angles[:, None] + [0, shift]) * radius * np.sqrt(np.diag(covariance))
        return self.means[pair] + outline

    def conditional(self, target: int, given: list[int], values: Array, noise: Array) -> Estimate:
        """A new study's true `target`, from estimates of other outcomes with variances `noise`."""

        def slopes(between: Array) -> Array:
            total = between[np.ix_(given, given)] + np.diag(noise)
            scale = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
            inverse = np.linalg.pinv(total / np.outer(scale, scale), rtol=1e-7, hermitian=True)
            return between[target, given] / scale @ inverse / scale

        estimate, se = self.delta(lambda m, b: m[target] + slopes(b) @ (values - m[given]))
        left = self.between[target, target] - slopes(self.between) @ self.between[given, target]
        df = self.spare_studies[[target, *given]].min() - 1
        return wald(estimate, math.sqrt(max(left, 0) + se**2), self.level, df)

    def correlation_test(self) -> dict[tuple[str, str], tuple[float, int]]:
        """The likelihood-ratio statistic and degrees of freedom against independent effects."""
        varying = self._free_correlations
        df = sum(self.overlap(*pair) for pair in combinations(varying, 2))
        if not df:
            return {}
        structure = Embedded(len(self.names), Diagonal(len(varying)), varying)
        return {
            ("rho", "all"): (_statistic(self.fit, self.likelihood.with_structure(structure)), df)
        }

    def covariate_tests(self, each: bool) -> dict[tuple[str, str], tuple[float, int]]:
        """The same for each term of the formula, on all outcomes and optionally on `each`."""
        reductions = self.covariates.reductions()
        if not reductions:
            return {}
        matrix, count = self.covariates.matrix, len(self.names)
        no_offset = np.zeros((1, *self.reported.shape))
        full = self.likelihood.shifted(self.likelihood.design, no_offset).fit()
        singly = {name: [at] for at, name in enumerate(self.names) if each and count > 1}
        tests = {}
        for term, reduced in reductions.items():
            for name, outcomes in ({"all": list(range(count))} | singly).items():
                blocks = block_diag(*(reduced if at in outcomes else matrix for at in range(count)))
                design = blocks.reshape(count, len(matrix), -1).swapaxes(0, 1)
                df = self.likelihood.design.shape[-1] - design.shape[-1]
                tests[term, name] = _statistic(full, self.likelihood.shifted(design, no_offset)), df
        return tests

    def informs_rho(self, first: int, second: int) -> bool:
        """Whether enough studies report both outcomes; under compound symmetry, any two."""
        shared = isinstance(self.likelihood.structure, CompoundSymmetric)
        both = self.reported.sum(1) > 1 if shared else self.reported[:, [first, second]].all(1)
        return bool(both.sum() >= len(self.row) + 2)

    def overlap(self, first: int, second: int) -> bool:
        return bool(self.reported[:, [first, second]].all(1).any())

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
        delta = Delta(self.fit)
        between = np.broadcast_to(self.between, (len(delta.parameters), *self.between.shape))
        if self.fit.parameters.size:
            between = self.likelihood.structure.covariance(delta.parameters)
        return delta.coefficients @ self._pooling.T, between


def _statistic(full: Fit, smaller: Likelihood) -> float:
    reduced = smaller.fit()
    if not (full.converged[0] and reduced.converged[0]):
        return math.nan
    return max(2 * float(full.log_likelihood[0] - reduced.log_likelihood[0]), 0)
