"""Between-study covariances of an ROC line's intercept and slope, and of its thresholds.

The predictors are α, β, and then each group's thresholds. The first independent effect drives α,
the second β, and each group has further effects of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from metalib.engines.arrays import Array
from metalib.engines.structures import Expansion, Structure

FORMS = ("compound", "unstructured", "toeplitz", "autoregressive")
RandomSlope = bool | Literal["correlated"]


@dataclass(frozen=True)
class ThresholdStructure(Structure):
    """The parameters are the loadings of α and β, and then each group's own.

    A group's parameters begin with its thresholds' loadings on the effects of α and β, as far as
    they may be correlated with those.
    """

    sizes: tuple[int, ...]
    form: str = "compound"
    random_slope: RandomSlope = False
    correlated: bool = True
    """Whether the thresholds are correlated with α."""
    negative_covariance: bool = False
    """Whether compound symmetry may give two thresholds a negative covariance, as the rest can."""

    @cached_property
    def threshold_rows(self) -> list[Array]:
        return np.split(np.arange(2, self.dimension), np.cumsum(self.sizes)[:-1])

    @cached_property
    def size(self) -> int:
        return self.starts().shape[-1]

    def starts(self) -> Array:
        """Thresholds unrelated to α, and strongly related to it either way."""
        loadings = (0.0, -0.5, 0.5) if self.correlated else (0.0,)
        starts = [
            [np.array([*self._line.values()]), *(self._start(size, loading) for size in self.sizes)]
            for loading in loadings
        ]
        return np.array([np.concatenate(start) for start in starts])

    def parameters_near(self, covariance: Array) -> Array:
        return np.broadcast_to(self.starts()[0], (*covariance.shape[:-2], self.size))

    def factor(self, parameters: Array) -> Array:
        columns = self.dimension + len(self.sizes)
        factor = np.zeros((*parameters.shape[:-1], self.dimension, columns), parameters.dtype)
        lengths = [len(self._line), *(len(self._start(size, 0)) for size in self.sizes)]
        line, *groups = np.split(parameters, np.cumsum(lengths)[:-1], axis=-1)
        down, across = np.transpose(list(self._line))
        factor[..., down, across] = line
        for group, (rows, part) in enumerate(zip(self.threshold_rows, groups, strict=True)):
            size, block = len(rows), (..., rows[:, None], rows)
            width = self._loadings_on_each(size)
            shared, own = np.split(part, [width * len(self._shared)], axis=-1)
            loadings = shared.reshape(*shared.shape[:-1], len(self._shared), width).swapaxes(-2, -1)
            if self.form == "unstructured":
                down, across = np.tril_indices(size)
                factor[..., rows[down], rows[across]] = own
            elif self.form == "compound":
                # No study is in two groups, so their shifts can all load on one effect.
                shift = self.dimension + (0 if self._is_symmetric else group)
                factor[..., rows, shift] = own[..., :1]
                # Residuals that sum to zero are negatively correlated, as far as any can be.
                residuals = np.eye(size) - (1 / size if self.negative_covariance else 0)
                factor[block] = own[..., 1:, None] * residuals if size > 1 else 0
            else:
                loadings, factor[block] = _stationary(shared, own, size)
            factor[..., rows[:, None], self._shared] = loadings
        if self._is_symmetric:
            factor[..., 1, self.dimension] = factor[..., 2, 1]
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

    @cached_property
    def _line(self) -> dict[tuple[int, int], float]:
        """The entries of L for α and β that are estimated, with their starting values."""
        entries = {(0, 0): 0.7}
        if self.random_slope:
            entries[1, 1] = 0.15
        if self.random_slope == "correlated":
            entries[1, 0] = 0.0
        return entries

    @cached_property
    def _shared(self) -> Array:
        """Those of the effects of α and β that move the thresholds too."""
        return np.flatnonzero([self.correlated, self.random_slope == "correlated"])

    @property
    def _is_symmetric(self) -> bool:
        """Whether β and Δ, given α, have a symmetric root of their covariance.

        With a triangular one, a slope that hardly varies would leave the two loadings of Δ on a
        circle of almost equal likelihood, along which Newton's method crawls.
        """
        return self.random_slope == "correlated" and self.form == "compound"

    def _loadings_on_each(self, size: int) -> int:
        return size if self.form == "unstructured" else 1

    def _start(self, size: int, loading_on_alpha: float) -> Array:
        own = {
            "compound": [0.6, 0.2][: min(size, 2)],
            "unstructured": np.linalg.cholesky(0.36 + 0.04 * np.eye(size))[np.tril_indices(size)],
            "toeplitz": [0.7, 0.45, *[np.pi / 2] * (size - 2)][:size],
            "autoregressive": [0.7, 0.45][: min(size, 2)],
        }[self.form]
        loadings = np.array([loading_on_alpha, 0])[self._shared]
        return np.concatenate([loadings.repeat(self._loadings_on_each(size)), own])


def _stationary(shared: Array, own: Array, size: int) -> tuple[Array, Array]:
    """Loadings on the shared effects and on the group's own, for a Toeplitz covariance.

    `shared` holds an angle for the correlation with each shared effect. `own` holds the SD, and
    angles whose cosines are the partial autocorrelations; later ones are 0. Every value gives a
    valid covariance, by the Durbin-Levinson recursion.
    """
    sd, angles = own[..., :1], own[..., 1:]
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
    along = np.concatenate(direction, axis=-1)[..., None, :]
    along = along / np.sqrt((along**2).sum(-1, keepdims=True))
    root = sd[..., None] * np.stack(rows, axis=-2)
    common = (root * along).sum(-1, keepdims=True)
    # Each shared effect takes its part of that movement, and leaves the rest to the next.
    left = np.cumprod(np.concatenate([1 + 0 * sd, np.cos(shared)], axis=-1), axis=-1)[..., None, :]
    taken = left[..., :-1] * np.sin(shared)[..., None, :]
    return common * taken, root - (1 - left[..., -1:]) * common * along
