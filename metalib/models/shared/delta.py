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
        steps = _STEP * (axes * np.sqrt(np.maximum(values, 0))).T * np.sqrt(np.diag(covariance))
        centre = np.concatenate([fit.coefficients[0], fit.parameters[0]])
        points = np.vstack([centre, centre + steps, centre - steps])
        self.coefficients, self.parameters = points[:, :size], points[:, size:]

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
