"""Between-study covariances, written as L Lᵀ.

Every parameter vector then gives a valid covariance, and a zero variance or a correlation of ±1
is an ordinary point of the parameter space.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metalib.engines.arrays import Array, diagonals, outer


class Expansion(NamedTuple):
    """A matrix (sets, d, q) with its first (sets, P, d, q) and second derivatives."""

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
            chained += np.einsum("bpsij,bij->bps", self.second, gradient.reshape(self.value.shape))
        return np.einsum("bpe,be->bp", jacobian, gradient), chained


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
        """L and its derivatives. As written here, for an L that is linear in the parameters."""
        basis = self.factor(np.eye(self.size))
        first = np.broadcast_to(basis, (len(parameters), *basis.shape))
        return Expansion(self.factor(parameters), first, None)

    def expand_covariance(self, parameters: Array) -> Expansion:
        """L Lᵀ and its derivatives."""
        factor, first, second = self.expand_factor(parameters)
        slope = first @ factor.mT[:, None]
        bend = first[:, :, None] @ first.mT[:, None]
        if second is not None:
            bend = bend + second @ factor.mT[:, None, None]
        return Expansion(factor @ factor.mT, slope + slope.mT, bend + bend.mT)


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


def spread_of_starts(structure: Structure, typical: Array, small: Array, large: Array) -> Array:
    """Starting parameters (starts, sets, P) from three guesses (sets, d) at the effects' SDs.

    With few studies the likelihood can have one peak at zero and another inside, or one at each
    of ρ = −1 and ρ = 1, so a single start is not enough.
    """
    identity = np.eye(structure.dimension)
    covariances = [outer(scales) * identity for scales in (typical, small, large)]
    if structure.dimension > 1:
        signs = [np.ones(structure.dimension), *(1 - 2 * identity)[: structure.dimension - 1]]
        covariances += [outer(typical) * (0.9 * outer(sign) + 0.1 * identity) for sign in signs]
    starts = np.stack([structure.parameters_near(covariance) for covariance in covariances])
    # A structure without correlations maps several guesses to the same start.
    repeated = [
        any(np.allclose(start, earlier, atol=0) for earlier in starts[:position])
        for position, start in enumerate(starts)
    ]
    return starts[~np.array(repeated)]
