"""What the two engines have in common: their interface, their result and study estimates.

Axis names used throughout: data sets, k studies, d outcomes (or linear predictors), p
coefficients and P covariance parameters.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from metalib.engines.arrays import Array, diagonals
from metalib.engines.newton import Batch
from metalib.engines.structures import Structure


@dataclass(frozen=True)
class Fit(Batch):
    """Estimates for each data set. Where `converged` is false the other fields mean nothing."""

    coefficients: Array
    coefficient_covariance: Array
    """For the normal engine, from least squares at the estimated between-study covariance."""
    parameters: Array
    between: Array
    covariance: Array
    """Of the coefficients and then the parameters, from the observed information."""
    log_likelihood: Array
    converged: Array
    iterations: Array
    nodes: Array
    """Quadrature nodes per random effect; 0 where nothing is integrated numerically."""
    integration_error: Array
    """How far the estimates or the log-likelihood moved when the nodes were last raised."""

    @property
    def coefficient_se(self) -> Array:
        return np.sqrt(diagonals(self.coefficient_covariance))


class Likelihood(Protocol):
    """A model bound to a batch of data sets."""

    @property
    def design(self) -> Array: ...

    @property
    def structure(self) -> Structure: ...

    def take(self, rows: Array) -> Self:
        """The same model for some of the data sets, which may repeat."""

    def with_structure(self, structure: Structure) -> Self: ...

    def spreads(self) -> tuple[Array, Array, Array]:
        """A typical, a small and a large between-study SD (sets, d) for each outcome."""

    def shifted(self, design: Array, offset: Array) -> Self:
        """The model with another design, and a known (sets, k, d) term added to the mean."""

    def fit(self, starts: Array | None = None, held: Array | None = None) -> Fit:
        """Maximise from `starts` (starts, sets, P) for Σ. `held` (P,) marks those to fix."""

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        """Each study's gradient (sets, k, d) and Hessian of its log-likelihood in its own mean."""


def orthonormalise(design: Array) -> tuple[Array, Array]:
    """X T with orthogonal columns of mean square one per study, and T.

    A covariate such as the calendar year then loses no precision and does not slow the search.
    """
    studies, dimension, size = design.shape
    triangle = np.linalg.qr(design.reshape(studies * dimension, size), mode="r")
    transform = np.linalg.inv(triangle) * np.sqrt(studies)
    return design @ transform, transform


def transform_coefficients(covariance: Array, transform: Array) -> Array:
    """A joint covariance of coefficients and parameters, with T applied to the coefficients."""
    whole = np.eye(covariance.shape[-1])
    whole[: len(transform), : len(transform)] = transform
    return whole @ covariance @ whole.T


def between_covariance(structure: Structure, fit: Fit) -> Array:
    """The sampling covariance (sets, d, d, d, d) of the between-study covariance's entries."""
    size = fit.coefficients.shape[-1]
    first = structure.expand_covariance(fit.parameters).first
    return np.einsum("bpij,bps,bskl->bijkl", first, fit.covariance[:, size:, size:], first)


def shrunken_estimates(likelihood: Likelihood, fit: Fit) -> tuple[Array, Array]:
    """Each study's empirical Bayes mean (sets, k, d) and its covariance (sets, k, d, d).

    With g and H the derivatives of a study's log-likelihood in its mean μ, its true value has
    conditional mean μ + Σ g and covariance Σ + Σ H Σ. The uncertainty in μ is added to that.
    """
    gradient, hessian = likelihood.study_scores(fit)
    between = fit.between[:, None]
    means = np.einsum("kdp,bp->bkd", likelihood.design, fit.coefficients)
    shrinkage = np.eye(between.shape[-1]) + between @ hessian
    by_coefficient = shrinkage @ likelihood.design
    covariance = (
        shrinkage @ between
        + by_coefficient @ fit.coefficient_covariance[:, None] @ by_coefficient.mT
    )
    return means + (between @ gradient[..., None])[..., 0], covariance


def largest_shifts(likelihood: Likelihood, fit: Fit) -> Array:
    """The most standard errors (sets, k) that any coefficient moves when a study is left out.

    It is one Newton step, with the between-study covariance held (DFBETAS).
    """
    gradient, hessian = likelihood.study_scores(fit)
    design, transform = orthonormalise(likelihood.design)
    information, score = -design.mT @ hessian @ design, design.mT @ gradient[..., None]
    # A study that alone informs a coefficient would leave a singular matrix.
    step = np.linalg.solve(information.sum(1, keepdims=True) * (1 + 1e-9) - information, score)
    return (np.abs(step[..., 0] @ transform.T) / fit.coefficient_se[:, None]).max(-1)
