"""Between-study covariances of an ROC line's intercept and slope, and of its thresholds.

The predictors are α, β, and then each group's thresholds. The first independent effect drives α,
the second β, and each group has further effects of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metalib.engines.arrays import Array
from metalib.engines.structures import Expansion, Structure

FORMS = ("compound", "unstructured", "toeplitz", "autoregressive")


@dataclass(frozen=True)
class ThresholdStructure(Structure):
    """The parameters are σα, then σβ if the slope is random, then each group's own.

    Unless `correlated` is false, a group's parameters begin with its thresholds' loadings on α's
    effect, which give their covariance with α.
    """

    sizes: tuple[int, ...]
    form: str = "compound"
    random_slope: bool = False
    correlated: bool = True

    @cached_property
    def threshold_rows(self) -> list[Array]:
        return np.split(np.arange(2, self.dimension), np.cumsum(self.sizes)[:-1])

    @cached_property
    def size(self) -> int:
        return self.starts().shape[-1]

    def starts(self) -> Array:
        """Thresholds unrelated to α, and strongly related to it either way."""
        common = np.array([0.7, 0.15])[: 1 + self.random_slope]
        loadings = (0.0, -0.5, 0.5) if self.correlated else (0.0,)
        starts = [
            [common, *(self._start(size, loading) for size in self.sizes)] for loading in loadings
        ]
        return np.array([np.concatenate(start) for start in starts])

    def parameters_near(self, covariance: Array) -> Array:
        return np.broadcast_to(self.starts()[0], (*covariance.shape[:-2], self.size))

    def own_parameters(self, parameters: Array) -> list[Array]:
        """Each group's parameters, with zeros for the loadings on α if there are none."""
        lengths = [len(self._start(size, 0)) for size in self.sizes]
        parts = np.split(parameters[..., 1 + self.random_slope :], np.cumsum(lengths)[:-1], axis=-1)
        return [
            np.pad(
                part,
                [(0, 0)] * (part.ndim - 1)
                + [(0 if self.correlated else self._loadings_on_alpha(size), 0)],
            )
            for part, size in zip(parts, self.sizes, strict=True)
        ]

    def factor(self, parameters: Array) -> Array:
        columns = self.dimension + len(self.sizes)
        factor = np.zeros((*parameters.shape[:-1], self.dimension, columns), parameters.dtype)
        factor[..., 0, 0] = parameters[..., 0]
        factor[..., 1, 1] = parameters[..., 1] if self.random_slope else 0
        groups = zip(self.threshold_rows, self.own_parameters(parameters), strict=True)
        for group, (rows, own) in enumerate(groups):
            size, block = len(rows), (..., rows[:, None], rows)
            if self.form == "unstructured":
                factor[..., rows, 0] = own[..., :size]
                down, across = np.tril_indices(size)
                factor[..., rows[down], rows[across]] = own[..., size:]
            elif self.form == "compound":
                factor[..., rows, 0] = own[..., :1]
                factor[..., rows, self.dimension + group] = own[..., 1:2]
                factor[..., rows, rows] = own[..., 2:] if size > 1 else 0
            else:
                factor[..., rows, 0], factor[block] = _stationary(own, size)
        return factor

    def expand_factor(self, parameters: Array) -> Expansion:
        if self.form in ("compound", "unstructured"):
            return super().expand_factor(parameters)

        def first(at: Array) -> Array:
            # A complex step gives the derivative to rounding error.
            return self.factor(at[..., None, :] + 1e-30j * np.eye(self.size)).imag * 1e30

        nudges = 1e-5 * np.eye(self.size)
        second = (first(parameters[:, None] + nudges) - first(parameters[:, None] - nudges)) / 2e-5
        return Expansion(self.factor(parameters), first(parameters), second)

    def _loadings_on_alpha(self, size: int) -> int:
        return size if self.form == "unstructured" else 1

    def _start(self, size: int, loading: float) -> Array:
        own = {
            "compound": [0.6, 0.2][: min(size, 2)],
            "unstructured": np.linalg.cholesky(0.36 + 0.04 * np.eye(size))[np.tril_indices(size)],
            "toeplitz": [0.7, 0.45, *[np.pi / 2] * (size - 2)][:size],
            "autoregressive": [0.7, 0.45][: min(size, 2)],
        }[self.form]
        return np.concatenate(
            [[loading] * (self._loadings_on_alpha(size) if self.correlated else 0), own]
        )


def _stationary(parameters: Array, size: int) -> tuple[Array, Array]:
    """Loadings on α's effect and on the group's own, for a Toeplitz covariance of the thresholds.

    The parameters are an angle for the correlation with α, the SD, and angles whose cosines are the
    partial autocorrelations; later ones are 0. Every value gives a valid covariance, by the
    Durbin-Levinson recursion.
    """
    loading, sd, angles = parameters[..., :1], parameters[..., 1:2], parameters[..., 2:]
    identity = np.eye(size)
    rows, slopes = [identity[0] + 0 * sd], []  # type: ignore[var-annotated]
    innovation, direction = 1 + 0 * sd, [1 + 0 * sd]
    for lag in range(1, size):
        angle = angles[..., lag - 1 : lag] if lag <= angles.shape[-1] else np.pi / 2 + 0 * sd
        partial = np.cos(angle)
        slopes = [a - partial * b for a, b in zip(slopes, slopes[::-1], strict=True)] + [partial]
        innovation = innovation * np.sin(angle)
        past = sum(slope * row for slope, row in zip(slopes, rows[::-1], strict=True))
        rows.append(past + innovation * identity[lag])
        direction.append(direction[-1] * np.tan(angle / 2))
    # Along this direction of the effects, all thresholds move alike.
    along = np.concatenate(direction, axis=-1)
    along = along / np.sqrt((along**2).sum(-1, keepdims=True))
    root = sd[..., None] * np.stack(rows, axis=-2)
    common = (root * along[..., None, :]).sum(-1)
    return np.sin(loading) * common, root - ((1 - np.cos(loading)) * common)[..., None] * along[
        ..., None, :
    ]
