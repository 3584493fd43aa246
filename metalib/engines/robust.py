"""Variances from a normal model's residuals, which hold when its own weights are wrong."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from metalib.engines.arrays import Array, diagonals
from metalib.engines.likelihood import Fit, orthonormalise
from metalib.engines.multilevel import MultilevelLikelihood, rows_by_size
from metalib.engines.normal import NormalLikelihood


def residual_squares(likelihood: NormalLikelihood, fit: Fit) -> Array:
    """Each outcome's part (sets, d) of the weighted sum of squared residuals.

    Divided by its degrees of freedom, the sum is Hartung and Knapp's factor for the variance.
    """
    means = np.einsum("kdp,bp->bkd", likelihood.design, fit.coefficients)
    return np.nansum(likelihood.study_scores(fit)[0] * (likelihood.estimates - means), axis=1)


@dataclass(frozen=True)
class Sandwich:
    """The CR2 covariance of the coefficients (Pustejovsky and Tipton 2018, J Bus Econ Stat 36:672).

    Each study's residuals e are enlarged by a matrix A, so that the covariance is unbiased if the
    model is right. With G = A W X (Xᵀ W X)⁻¹, the arrays have a row (sets, k, …) for each study.

    >>> from metalib.engines.structures import Homogeneous
    >>> estimates, ones = np.array([0.0, 2, 4]).reshape(1, 3, 1), np.ones((3, 1, 1))
    >>> model = NormalLikelihood(estimates, ones[None], ones, Homogeneous(1))
    >>> sandwich = Sandwich.of(model, model.fit(), np.arange(3))  # as in Student's t test
    >>> sandwich.covariance.round(4), sandwich.degrees_of_freedom(np.ones((1, 1))).round(4)
    (array([[[1.3333]]]), array([2.]))
    """

    scores: Array  # Gᵀ e
    own: Array  # Gᵀ V G
    shared: Array  # Gᵀ X (Xᵀ W X)^(−1/2)
    transform: Array  # from the orthonormal coefficients, which the others are for
    shifts: Array
    """How far each coefficient moves when the study is left out, with the variances held."""

    @classmethod
    def of(
        cls, likelihood: NormalLikelihood | MultilevelLikelihood, fit: Fit, studies: Array
    ) -> Self:
        """`studies` numbers the study of each row."""
        design, transform = orthonormalise(likelihood.design)
        back = np.linalg.inv(transform)
        bread = (back @ fit.coefficient_covariance @ back.T)[:, None]
        fitted = (fit.coefficients @ back.T)[:, None, :, None]
        parts, numbers = [], []
        for number, rows, estimates, total in _blocks(likelihood, fit, studies, design):
            residuals, root = estimates[..., None] - rows @ fitted, np.linalg.cholesky(total)
            # A is the symmetric solution of A (V − X (Xᵀ W X)⁻¹ Xᵀ) A = V.
            left = total - rows @ bread @ rows.mT
            adjustment = (
                root @ _power(root.mT @ left @ root, -0.5, root.mT @ total @ root) @ root.mT
            )
            weighted = np.linalg.solve(total, rows)
            gains = adjustment @ weighted @ bread
            # A study that alone informs a coefficient would leave a singular matrix.
            others = np.eye(len(back)) * (1 + 1e-9) - bread @ weighted.mT @ rows
            shifts = transform @ np.linalg.solve(others, bread @ weighted.mT @ residuals)
            shared = gains.mT @ rows @ np.linalg.cholesky(bread)
            parts.append([gains.mT @ residuals, gains.mT @ total @ gains, shared, shifts])
            numbers.append(number)
        order = np.argsort(np.concatenate(numbers))
        scores, own, shared, shifts = (
            np.hstack(part)[:, order] for part in zip(*parts, strict=True)
        )
        return cls(scores[..., 0], own, shared, transform, shifts[..., 0])

    @property
    def covariance(self) -> Array:
        scores = self.scores @ self.transform.T
        return scores.mT @ scores

    def expected(self, contrasts: Array) -> Array:
        """The mean (sets, q, q) of the covariance of the contrasts (q, p), if the model is right.

        It is below the model's own only for what a single study informs, which has no residual.
        """
        rows = contrasts @ self.transform
        return rows @ (self.own - self.shared @ self.shared.mT).sum(1) @ rows.T

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Those of the Wishart distribution that matches that covariance's mean and variance.

        For one contrast they are Satterthwaite's (Tipton and Pustejovsky 2015, J Educ Behav Stat
        40:604).
        """
        count = len(contrasts)
        rows = (_power(self.expected(contrasts), -0.5) @ contrasts @ self.transform)[:, None]
        own, shared = rows @ self.own @ rows.mT, rows @ self.shared
        # The covariance of the scores of studies i and j is δᵢⱼ ownᵢ − sharedᵢ sharedⱼᵀ.
        squared = shared @ shared.mT
        variance = (_moments(own - squared) - _moments(squared)).sum(1)
        flat = shared.reshape(*shared.shape[:2], -1)
        products = (flat.mT @ flat).reshape(-1, *shared.shape[2:], *shared.shape[2:])
        variance += (products**2).sum((1, 2, 3, 4)) + np.einsum(
            "bsptr,btpsr->b", products, products
        )
        with np.errstate(divide="ignore"):
            return count * (count + 1) / variance

    def test(self, contrasts: Array, coefficients: Array) -> tuple[Array, Array]:
        """F for the contrasts all being 0, and its denominator's degrees of freedom (HTZ)."""
        count, wishart = len(contrasts), self.degrees_of_freedom(contrasts)
        values = (coefficients @ contrasts.T)[..., None]
        wald = values.mT @ _power(contrasts @ self.covariance @ contrasts.T, -1) @ values
        df = wishart - count + 1
        return wald[:, 0, 0] * df / (wishart * count), df


def _moments(matrices: Array) -> Array:
    """tr(A)² + tr(A²), for symmetric A."""
    return diagonals(matrices).sum(-1) ** 2 + (matrices**2).sum((-2, -1))


def _power(matrices: Array, power: float, like: Array | None = None) -> Array:
    """A negative power of symmetric matrices, leaving out what is 0 beside `like` or themselves."""
    values, axes = np.linalg.eigh(matrices)
    scale = values[..., -1:] * 1e-4 if like is None else (axes * (like @ axes)).sum(-2)
    is_kept = values > 1e-9 * scale
    return (axes * (is_kept * np.where(is_kept, values, 1) ** power)[..., None, :]) @ axes.mT


def _blocks(
    likelihood: NormalLikelihood | MultilevelLikelihood, fit: Fit, studies: Array, design: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The number, design, estimates and covariance of all the studies of each size."""
    if isinstance(likelihood, MultilevelLikelihood):
        for rows in rows_by_size(studies):
            total = likelihood.covariances(fit, rows)
            yield studies[rows[:, 0]], design[rows, 0], likelihood.estimates[:, rows], total
        return
    row_of, outcome_of = np.nonzero(~np.isnan(likelihood.estimates[0]))
    by_row = likelihood.covariances + fit.between[:, None]
    for entries in rows_by_size(studies[row_of]):
        rows, outcomes = row_of[entries], outcome_of[entries]
        total = by_row[:, rows[..., None], outcomes[..., None], outcomes[:, None]]
        total = np.where(rows[..., None] == rows[:, None], total, 0)
        yield (
            studies[rows[:, 0]],
            design[rows, outcomes],
            likelihood.estimates[:, rows, outcomes],
            total,
        )
