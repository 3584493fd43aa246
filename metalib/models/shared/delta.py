"""The delta method, for any function of a fit's coefficients and covariance parameters."""

import numpy as np

from metalib.engines.arrays import Array, correlations
from metalib.engines.likelihood import Fit

_STEP = 1e-4


class Delta:
    """Holds the estimate, and a small step either way along each axis of its sampling distribution.

    Such steps suit parameters of any scale. `coefficients` and `parameters` have a row per point.
    """

    def __init__(self, fit: Fit) -> None:
        covariance, size = fit.covariance[0], fit.coefficients.size
        values, axes = np.linalg.eigh(np.nan_to_num(correlations(covariance)))
        self._sds, self._axes = np.sqrt(np.diag(covariance)), axes
        self._lengths = np.sqrt(np.maximum(values, 0))
        steps = _STEP * (axes * self._lengths).T * self._sds
        centre = np.concatenate([fit.coefficients[0], fit.parameters[0]])
        points = np.vstack([centre, centre + steps, centre - steps])
        self.coefficients, self.parameters = points[:, :size], points[:, size:]

    def gradient(self, values: Array) -> Array:
        """A quantity's derivatives in the coefficients and then the parameters."""
        up, down = values[1:].reshape(2, -1, *values.shape[1:])
        with np.errstate(divide="ignore", invalid="ignore"):
            by_axis = np.where(self._lengths > 1e-7, self._axes / self._lengths, 0)
            by_axis = np.where(self._sds[:, None] > 0, by_axis / self._sds[:, None], 0)
        return np.tensordot(by_axis, (up - down) / (2 * _STEP), 1)

    def se_under(self, covariance: Array, values: Array) -> Array:
        """The SE of a quantity if the estimates had another covariance."""
        gradient = self.gradient(values)
        return np.sqrt(np.abs((gradient * np.tensordot(covariance, gradient, 1)).sum(0)))

    @staticmethod
    def summary(values: Array) -> tuple[Array, Array]:
        """The estimate and SE of a quantity, given its values (points, ...) at every point."""
        up, down = values[1:].reshape(2, -1, *values.shape[1:])
        return values[0], np.linalg.norm(up - down, axis=0) / (2 * _STEP)

    @staticmethod
    def scalar(values: Array) -> tuple[float, float]:
        """The same for a single quantity."""
        estimate, se = Delta.summary(values)
        return float(estimate), float(se)
