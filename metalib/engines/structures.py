"""Between-study covariances, written as L Lᵀ.

Every parameter vector then gives a valid covariance, and a zero variance or a correlation of ±1
is an ordinary point of the parameter space.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metalib.engines.arrays import Array, correlations, diagonals, outer


class Expansion(NamedTuple):
    """A matrix (sets, d, q) with its first (sets, P, d, q) and second derivatives.

    A derivative that all data sets share has a leading axis of one.
    """

    value: Array
    first: Array
    second: Array | None

    @property
    def jacobian(self) -> Array:
        sets, size, rows, columns = self.first.shape
        return self.first.reshape(sets, size, rows * columns)

    def chain(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Turn derivatives in the matrix's flattened entries into derivatives in the parameters."""
        jacobian = self.jacobian
        chained = jacobian @ hessian @ jacobian.mT
        if self.second is not None:
            second = self.second.reshape(len(self.second), chained[0].size, gradient.shape[-1])
            # One product for all the data sets is far quicker than one for each.
            bent = gradient @ second[0].T if len(second) == 1 else second @ gradient[..., None]
            chained += bent.reshape(chained.shape)
        return (jacobian @ gradient[..., None])[..., 0], chained


@dataclass(frozen=True)
class Structure(ABC):
    """A family of covariances among `dimension` random effects."""

    dimension: int

    @abstractmethod
    def factor(self, parameters: Array) -> Array:
        """L, shaped (..., dimension, number of independent effects)."""

    @abstractmethod
    def parameters_near(self, covariance: Array) -> Array:
        """Parameters that come close to a positive definite covariance, as a starting point."""

    def units(self, scales: Array) -> Array:
        """A typical size for each parameter, given one (..., dimension) for each effect."""
        return np.abs(self.parameters_near(outer(scales) * np.eye(self.dimension)))

    @cached_property
    def size(self) -> int:
        return self.parameters_near(np.eye(self.dimension)).shape[-1]

    def expand_factor(self, parameters: Array) -> Expansion:
        """L and its derivatives. Override this unless L is linear in the parameters."""
        return Expansion(self.factor(parameters), self._basis[None], None)

    def covariance(self, parameters: Array) -> Array:
        factor = self.factor(parameters)
        return factor @ factor.mT

    def expand_covariance(self, parameters: Array) -> Expansion:
        """L Lᵀ and its derivatives."""
        factor, first, second = self.expand_factor(parameters)
        if second is None:
            slope = np.einsum("bp,psij->bsij", parameters, self._curvature)
            return Expansion(factor @ factor.mT, slope, self._curvature[None])
        slope = first @ factor.mT[:, None]
        curvature = first[:, :, None] @ first.mT[:, None] + second @ factor.mT[:, None, None]
        return Expansion(factor @ factor.mT, slope + slope.mT, curvature + curvature.mT)

    @cached_property
    def _basis(self) -> Array:
        return self.factor(np.eye(self.size))

    @cached_property
    def _curvature(self) -> Array:
        """If L is linear, L Lᵀ is a quadratic form, with this curvature for every data set."""
        products = self._basis[:, None] @ self._basis.mT
        return products + products.mT


class Unstructured(Structure):
    """Any covariance. The parameters are the lower triangle of L, row by row."""

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        return np.tril_indices(self.dimension)

    def factor(self, parameters: Array) -> Array:
        factor = np.zeros((*parameters.shape[:-1], self.dimension, self.dimension))
        factor[..., *self._triangle] = parameters
        return factor

    def parameters_near(self, covariance: Array) -> Array:
        return np.linalg.cholesky(covariance)[..., *self._triangle]

    def units(self, scales: Array) -> Array:
        return scales[..., self._triangle[0]]


class Diagonal(Structure):
    """Independent effects. The parameters are their standard deviations."""

    def factor(self, parameters: Array) -> Array:
        return parameters[..., None] * np.eye(self.dimension)

    def parameters_near(self, covariance: Array) -> Array:
        return np.sqrt(diagonals(covariance))


class Homogeneous(Structure):
    """No between-study variation: the common-effect model."""

    def factor(self, parameters: Array) -> Array:
        return np.zeros((*parameters.shape[:-1], self.dimension, 1))

    def parameters_near(self, covariance: Array) -> Array:
        return np.zeros((*covariance.shape[:-2], 0))


class CompoundSymmetric(Structure):
    """One variance and one correlation. The parameters are the SDs along (1, …, 1) and across."""

    def factor(self, parameters: Array) -> Array:
        along = np.full((self.dimension, self.dimension), 1 / self.dimension)
        return np.tensordot(parameters, [along, np.eye(self.dimension) - along], axes=1)

    def parameters_near(self, covariance: Array) -> Array:
        along = covariance.sum((-2, -1)) / self.dimension
        across = (diagonals(covariance).sum(-1) - along) / (self.dimension - 1)
        return np.sqrt(np.stack([along, across], axis=-1))


@dataclass(frozen=True)
class Embedded(Structure):
    """The effects at `positions`, in that order, follow `inner`; the others do not vary."""

    inner: Structure
    positions: tuple[int, ...]

    @cached_property
    def _placement(self) -> Array:
        return np.eye(self.dimension)[:, self.positions]

    def factor(self, parameters: Array) -> Array:
        return self._placement @ self.inner.factor(parameters)

    def parameters_near(self, covariance: Array) -> Array:
        return self.inner.parameters_near(self._placement.T @ covariance @ self._placement)

    def units(self, scales: Array) -> Array:
        return self.inner.units(scales[..., self.positions])

    def expand_factor(self, parameters: Array) -> Expansion:
        value, first, second = self.inner.expand_factor(parameters)
        place = self._placement
        return Expansion(place @ value, place @ first, None if second is None else place @ second)


class HeldCorrelation(Unstructured):
    """Any covariance, with the first two effects' correlation as parameter 2, to be held fixed.

    Parameters 0 and 1 are the roots of their SDs, since a negative SD would flip the correlation.
    """

    def factor(self, parameters: Array) -> Array:
        entries = parameters.copy()
        entries[..., 0] = parameters[..., 0] ** 2
        entries[..., 1:3] = parameters[..., 1:2] ** 2 * _direction(parameters[..., 2])
        return super().factor(entries)

    def parameters_near(self, covariance: Array) -> Array:
        parameters = super().parameters_near(covariance)
        parameters[..., :2] = diagonals(covariance)[..., :2] ** 0.25
        parameters[..., 2] = correlations(covariance)[..., 0, 1]
        return parameters

    def units(self, scales: Array) -> Array:
        units = super().units(scales)
        units[..., :2] = np.sqrt(scales[..., :2]) / 2
        return units

    def expand_factor(self, parameters: Array) -> Expansion:
        first = np.tile(super().factor(np.eye(self.size)), (len(parameters), 1, 1, 1))
        second = np.zeros((len(parameters), self.size, *first.shape[1:]))
        second[:, 0, 0, 0, 0] = 2
        second[:, 1, 1, 1, :2] = 2 * _direction(parameters[:, 2])
        first[:, :3] = np.einsum("bpsij,bs->bpij", second[:, :3], parameters)
        return Expansion(self.factor(parameters), first, second)


def _direction(correlation: Array) -> Array:
    # Numerical derivatives step just past a correlation that is held at ±1.
    return np.stack([correlation, np.sqrt(np.maximum(1 - correlation**2, 0))], axis=-1)


class Unconstrained(Unstructured):
    """Any symmetric matrix, valid or not. Only the normal engine can use it, for it has no L."""

    def parameters_near(self, covariance: Array) -> Array:
        return covariance[..., *self._triangle]

    def units(self, scales: Array) -> Array:
        return self.parameters_near(outer(scales)) / 20

    def covariance(self, parameters: Array) -> Array:
        lower = self.factor(parameters)
        return lower + np.tril(lower, -1).mT

    def expand_covariance(self, parameters: Array) -> Expansion:
        first = np.tile(self.covariance(np.eye(self.size)), (len(parameters), 1, 1, 1))
        return Expansion(self.covariance(parameters), first, None)


def spread_of_starts(structure: Structure, typical: Array, small: Array, large: Array) -> Array:
    """Starting parameters (starts, sets, P) from three guesses (sets, d) at the effects' SDs.

    With few studies the likelihood can have one maximum at zero and another inside, or one at
    each of ρ = −1 and ρ = 1, so a single start is not enough.
    """
    identity = np.eye(structure.dimension)
    covariances = [outer(scales) * identity for scales in (typical, small, large)]
    if structure.dimension > 1:
        signs = [np.ones(structure.dimension), *(1 - 2 * identity)[: structure.dimension - 1]]
        middle = outer(np.sqrt(typical * large))
        covariances += [middle * (0.999 * outer(sign) + 0.001 * identity) for sign in signs]
    starts = structure.parameters_near(np.stack(covariances))
    # A structure without correlations maps several guesses to the same start.
    same = (np.abs(starts[:, None] - starts) <= 1e-5 * np.abs(starts)).all((2, 3))
    return starts[~np.tril(same, -1).any(1)]
