"""Between-study covariances for the rates of several tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from metalib.engines.arrays import Array, outer
from metalib.engines.structures import Structure, Unstructured


@dataclass(frozen=True)
class Blocks(Unstructured):
    """Effects are correlated freely if they have the same label, and otherwise not at all."""

    labels: tuple[int, ...]

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        rows, columns = np.nonzero(np.tril(np.equal.outer(self.labels, self.labels)))
        return rows, columns

    def parameters_near(self, covariance: Array) -> Array:
        return super().parameters_near(covariance * np.equal.outer(self.labels, self.labels))


@dataclass(frozen=True)
class Exchangeable(Structure):
    """Any covariance that stays the same when the tests change places.

    Effects with one role, such as the sensitivities, are one to a test; a joint rate has a role of
    its own. The roles' averages are then independent of the contrasts between tests, and each set
    is unstructured. So Trikalinos et al.'s equation 25 is valid at every value of its parameters:

    >>> Exchangeable(6, (0, 0, 1, 2, 2, 3)).size
    13
    """

    roles: tuple[int, ...]

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Orthonormal averages (d, roles), and contrasts (tests − 1, d, roles that tests share)."""
        members = np.equal.outer(np.unique(self.roles), self.roles)
        shared = members[members.sum(1) > 1]
        contrasts = [helmert(role.sum()) @ np.eye(self.dimension)[role] for role in shared]
        return members.T / np.sqrt(members.sum(1)), np.stack(contrasts, axis=-1)

    def factor(self, parameters: Array) -> Array:
        averages, contrasts = self._axes
        common, apart = Unstructured(averages.shape[-1]), Unstructured(contrasts.shape[-1])
        first, second = np.split(parameters, [common.size], axis=-1)
        parts = [axes @ apart.factor(second) for axes in contrasts]
        return np.concatenate([averages @ common.factor(first), *parts], axis=-1)

    def parameters_near(self, covariance: Array) -> Array:
        parts = [Unstructured(b.shape[-1]).parameters_near(b) for b in self._blocks(covariance)]
        return np.concatenate(parts, axis=-1)

    def units(self, scales: Array) -> Array:
        blocks = self._blocks(outer(scales) * np.eye(self.dimension))
        parts = [Unstructured(b.shape[-1]).units(np.sqrt(b.sum(-1))) for b in blocks]
        return np.concatenate(parts, axis=-1)

    def _blocks(self, covariance: Array) -> tuple[Array, Array]:
        averages, contrasts = self._axes
        apart = np.mean([axes.T @ covariance @ axes for axes in contrasts], axis=0)
        return averages.T @ covariance @ averages, apart
