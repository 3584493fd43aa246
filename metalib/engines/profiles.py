"""Profile likelihoods, and the intervals that they give, for either engine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtri

from metalib.engines.arrays import Array, correlations, outer
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.structures import Embedded, HeldCorrelation, spread_of_starts


@dataclass(frozen=True)
class Profile:
    """One quantity of a fitted model, with everything else re-estimated at each of its values."""

    fit: Fit
    estimate: Array
    scale: Array
    """About one standard error: the first step in the search for a limit."""
    refit: Callable[[Array, Array, bool], Fit]
    """Takes values, their data sets, and whether to try every start or only the nearest."""
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def deviance(self, values: Array | float, rows: Array | None = None) -> Array:
        """The likelihood-ratio statistic at each value; NaN where the refit failed.

        `rows` names the data set of each value; by default there is one value for each.
        """
        rows = np.arange(len(self.estimate)) if rows is None else rows
        return self._deviance(values, rows, thorough=True)

    def accepts(self, value: float, level: float) -> Array:
        """1 where the interval holds `value`, 0 where not, and NaN where the refit failed."""
        critical = ndtri((1 + level) / 2) ** 2
        deviance = self._deviance(value, np.arange(len(self.estimate)), thorough=False)
        # More starts can only lower a deviance, so only rejections need them.
        doubtful = np.flatnonzero(~(deviance <= critical))
        if doubtful.size:
            deviance[doubtful] = self.deviance(value, doubtful)
        return np.where(np.isnan(deviance), np.nan, deviance <= critical)

    def _deviance(self, values: Array | float, rows: Array, thorough: bool) -> Array:
        held = self.refit(np.broadcast_to(values, rows.shape).astype(float), rows, thorough)
        drop = self.fit.log_likelihood[rows] - held.log_likelihood
        return np.where(held.converged, np.maximum(2 * drop, 0), np.nan)

    def limits(self, level: float, inflation: float = 1.0) -> Array:
        """The interval (sets, 2) that the likelihood-ratio test accepts; NaN where not found.

        The deviance is divided by `inflation`, for rows that are not independent.
        """
        from scipy.optimize.elementwise import find_root  # slow to import

        critical = ndtri((1 + level) / 2) * np.sqrt(inflation)
        rows = np.repeat(np.arange(len(self.estimate)), 2)
        bound = np.resize(self.bounds, len(rows))
        step = np.resize([-1.25, 1.25], len(rows)) * critical * self.scale[rows]

        def excess(values: Array, sets: Array) -> Array:
            # The root of the deviance is nearly linear, so few refits are needed.
            return np.sqrt(self.deviance(values, sets.astype(int))) - critical

        inside = self.estimate[rows].astype(float)
        outside, limits = inside.copy(), np.full(len(rows), np.nan)
        searching, bracketed = np.arange(len(rows)), np.zeros(len(rows), dtype=bool)
        for doubling in range(20):
            if not searching.size:
                break
            trial = np.clip(inside[searching] + step[searching] * 2**doubling, *self.bounds)
            beyond = excess(trial, rows[searching])
            outside[searching], bracketed[searching] = trial, beyond >= 0
            at_bound = (beyond < 0) & (trial == bound[searching])
            limits[searching[at_bound]] = trial[at_bound]
            searching = searching[(beyond < 0) & ~at_bound]
            inside[searching] = outside[searching]
        if bracketed.any():
            ends = np.sort([inside[bracketed], outside[bracketed]], axis=0)
            tolerances = {"fatol": 2e-6, "xrtol": 1e-8}
            root = find_root(excess, tuple(ends), args=(rows[bracketed],), tolerances=tolerances)
            limits[bracketed] = np.where(root.success, root.x, np.nan)
        return limits.reshape(-1, 2)


def profile_of_mean(likelihood: Likelihood, fit: Fit, contrast: Array) -> Profile:
    """The profile of cᵀβ. `fit` must be by maximum likelihood, not restricted."""
    # β = c v / cᵀc + N γ, where the columns of N span what is orthogonal to c.
    along = likelihood.design @ contrast / (contrast @ contrast)
    remaining = likelihood.design @ null_space(contrast[None])

    def refit(values: Array, rows: Array, thorough: bool) -> Fit:
        held = likelihood.take(rows).shifted(remaining, values[:, None, None] * along)
        return held.fit(None if thorough else fit.parameters[None, rows])

    se = np.sqrt(contrast @ fit.coefficient_covariance @ contrast)
    return Profile(fit, fit.coefficients @ contrast, se, refit)


def profile_of_sd(likelihood: Likelihood, fit: Fit, effect: int = 0) -> Profile:
    """The profile of one random effect's τ, in a diagonal or an unstructured covariance."""
    structure, (typical, small, large) = likelihood.structure, likelihood.spreads()
    starts = fit.parameters[None]
    if structure.size > 1:
        # With this effect first, the first parameter is its SD.
        inner, positions = structure, tuple(range(structure.dimension))
        if isinstance(structure, Embedded):
            inner, positions = structure.inner, structure.positions
        order = (effect, *(other for other in positions if other != effect))
        structure = Embedded(structure.dimension, inner, order)
        fitted = fit.between + 1e-4 * outer(typical) * np.eye(structure.dimension)
        others = spread_of_starts(structure, typical, small, large)
        starts = np.concatenate([structure.parameters_near(fitted)[None], others])

    def refit(values: Array, rows: Array, thorough: bool) -> Fit:
        chosen = starts[: None if thorough else 1, rows]
        chosen[..., 0] = values
        held = np.arange(structure.size) == 0
        return likelihood.take(rows).with_structure(structure).fit(chosen, held)

    estimate = np.sqrt(fit.between[:, effect, effect])
    return Profile(
        fit, estimate, typical[:, effect] / np.sqrt(len(likelihood.design)), refit, (0, np.inf)
    )


def profile_of_correlation(likelihood: Likelihood, fit: Fit, order: tuple[int, ...]) -> Profile:
    """The profile of ρ between the first two of the varying effects `order`, all else free."""
    dimension = likelihood.structure.dimension
    structure = Embedded(dimension, HeldCorrelation(len(order)), order)
    typical, small, large = likelihood.spreads()
    # With ρ held at the wrong sign, the best fit may shrink either variance to nothing.
    one_small = [np.where(np.arange(dimension) == effect, small, typical) for effect in order[:2]]
    covariances = outer(np.stack([typical, small, large, *one_small])) * np.eye(dimension)
    fitted = fit.between + 1e-4 * covariances[0]
    starts = structure.parameters_near(np.concatenate([fitted[None], covariances]))

    def refit(values: Array, rows: Array, thorough: bool) -> Fit:
        chosen = starts[: None if thorough else 1, rows]
        chosen[..., 2] = values
        held = np.arange(structure.size) == 2
        return likelihood.take(rows).with_structure(structure).fit(chosen, held)

    estimate = np.clip(np.nan_to_num(correlations(fit.between)[:, order[0], order[1]]), -1, 1)
    return Profile(fit, estimate, np.full(len(estimate), 0.3), refit, (-1, 1))
