"""A trust-region Newton method that maximises many functions at once.

The trust region is a box along the Hessian's eigenvectors, so its subproblem has a closed form,
and a saddle point (such as zero between-study variance) is left along its direction of ascent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from metalib.engines.arrays import Array, diagonals, outer

# A further gain of 1e-12 in log-likelihood is a move of about 1e-6 standard errors.
TOLERANCE = 1e-12
DRIFT_CURVATURE = 1e-5
_FLAT = 1e-6
_SMALLEST_RADIUS = 1e-10
# Where variances differ a millionfold, rounding can stop a climb this far short of its peak.
_ROUNDING = 1e-9


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def joined(cls, parts: Sequence["Derivatives"]) -> "Derivatives":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


# Takes parameters (n, P) and the data set that each of the n rows belongs to.
Objective = Callable[[Array, Array], Derivatives]


@dataclass(frozen=True)
class Batch:
    """A record whose fields all have a leading axis of data sets."""

    def take(self, rows: Array) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Array, other: Self) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)


@dataclass(frozen=True)
class Maximum(Batch):
    parameters: Array
    value: Array
    gradient: Array
    hessian: Array
    converged: Array
    iterations: Array


@dataclass(frozen=True)
class _Surface(Batch):
    """The quadratic model at a point, along the axes of its curvature."""

    axes: Array
    slope: Array
    curvature: Array
    rising: Array
    gain: Array

    @classmethod
    def at(cls, found: Derivatives, units: Array) -> "_Surface":
        gradient, information = found.gradient * units, -found.hessian * outer(units)
        usable = np.isfinite(found.value + gradient.sum(-1) + information.sum((-2, -1)))
        curvature, axes = np.linalg.eigh(np.where(usable[:, None, None], information, 0))
        slope = np.einsum("bpa,bp->ba", axes, np.where(usable[:, None], gradient, 0))
        noise = _FLAT + 1e-13 * np.abs(curvature).max(-1, keepdims=True, initial=0)
        rising = curvature < -noise
        curvature = np.maximum(np.abs(curvature), _FLAT)
        gain = np.where(rising, curvature, slope**2 / curvature).sum(-1) / 2
        return cls(axes, slope, curvature, rising, np.where(usable, gain, np.inf))

    def step(self, radius: Array) -> tuple[Array, Array]:
        """The step, and its length along its longest axis."""
        length = np.abs(self.slope) / self.curvature
        # At a saddle the slope is zero and says nothing about how far to go.
        length = np.where(self.rising, np.maximum(length, 0.5 / np.sqrt(self.curvature)), length)
        length = np.minimum(length, radius[:, None])
        step = np.einsum("bpa,ba->bp", self.axes, np.copysign(length, self.slope))
        return step, length.max(-1, initial=0)


def maximise(
    objective: Objective,
    start: Array,
    rows: Array,
    units: Array,
    *,
    tolerance: float = TOLERANCE,
    slack: float = 1e-7,
    max_iterations: int = 300,
    leaders: Array | None = None,
    cheap_rows: int = 0,
) -> Maximum:
    """Climb from each row of `start` until the gradient is small and no direction rises.

    `units` (n, P) is a typical size for each parameter; a zero holds it at its start. `slack` is
    the error in the objective's value: a step that loses less than that is still taken if it
    shrinks the gradient.

    `leaders` names a climb for each row to follow, or itself. A follower is given up once it is
    plainly on its leader's hill, so it waits for the leader to finish, unless so few climbs are
    left (`cheap_rows`) that the number of calls matters more than their size.

    >>> def parabola(x, rows):
    ...     return Derivatives(-((x[:, 0] - 3) ** 2), 6 - 2 * x, np.full((len(x), 1, 1), -2.0))
    >>> maximise(parabola, np.zeros((1, 1)), np.arange(1), np.ones((1, 1))).parameters
    array([[3.]])
    """
    parameters = np.array(start, dtype=float)
    best = objective(parameters, rows)
    surface = _Surface.at(best, units)
    radius, iterations = np.ones(len(rows)), np.zeros(len(rows), dtype=int)
    left = np.arange(len(rows))
    while True:
        gain = surface.gain[left]
        is_stuck = (radius[left] <= _SMALLEST_RADIUS) | (iterations[left] >= max_iterations)
        active = left = left[(gain > tolerance) & np.isfinite(gain) & ~is_stuck]
        if leaders is not None:
            reached = surface.gain[leaders[left]] <= tolerance
            if reached.any():
                left = left[~(reached & _leads_to(leaders[left], left, parameters, best, surface))]
            active = left if len(left) <= cheap_rows else _not_waiting(left, leaders)
        if not active.size:
            break
        step, length = surface.take(active).step(radius[active])
        trial = parameters[active] + step * units[active]
        found = objective(trial, rows[active])
        there = _Surface.at(found, units[active])
        change = found.value - best.value[active]
        closer = (change > -slack) & (there.gain < surface.gain[active] / 2)
        better = np.isfinite(there.gain) & ((change > 0) | closer)
        moved = active[better]
        parameters[moved] = trial[better]
        for kept, new in zip(best, found, strict=True):
            kept[moved] = new[better]
        surface.put(moved, there.take(better))
        radius[active] = np.where(better, np.maximum(radius[active], 2 * length), length / 4)
        iterations[active] += 1
    is_nearly_there = (surface.gain <= _ROUNDING) & ~surface.rising.any(-1)
    at_rounding = (radius <= _SMALLEST_RADIUS) & is_nearly_there
    return Maximum(parameters, *best, (surface.gain <= tolerance) | at_rounding, iterations)


def _not_waiting(unfinished: Array, leaders: Array) -> Array:
    own = leaders[unfinished]
    return unfinished[(own == unfinished) | ~np.isin(own, unfinished, kind="table")]


def _leads_to(peaks: Array, rows: Array, at: Array, found: Derivatives, surface: _Surface) -> Array:
    """Whether the way from each of the climbs `rows` to its peak looks like one unbroken slope.

    The cubic through both ends is monotone (Fritsch and Carlson 1980, SIAM J Numer Anal 17:238),
    and the local quadratic promises no higher peak.
    """
    rise = found.value[peaks] - found.value[rows]
    slope = ((at[peaks] - at[rows]) * found.gradient[rows]).sum(-1)
    monotone = (rise < slope) & (slope < 3 * rise)
    return monotone & (surface.gain[rows] < 1.5 * rise) & ~surface.rising[rows].any(-1)


def maximise_from_each(
    objective: Objective, starts: Array, units: Array, **options: Any
) -> Maximum:
    """The highest maximum of each data set, from `starts` shaped (starts, data sets, P)."""
    tries, sets, size = starts.shape
    rows = np.arange(tries * sets) % sets
    leaders = rows if tries > 1 else None
    starts = starts.reshape(len(rows), size)
    found = maximise(objective, starts, rows, units[rows], leaders=leaders, **options)
    # Among equal heights a finished climb wins; a higher unfinished one is not hidden.
    heights = (np.fmax(found.value, -np.inf) + 1e-6 * found.converged).reshape(tries, sets)
    # Of those that rounding alone sets apart, the first is kept.
    chosen = (heights >= heights.max(0) - 1e-10).argmax(0)
    return found.take(chosen * sets + np.arange(sets))


def settle_on_boundary(
    objective: Objective, found: Maximum, units: Array, tolerance: float = TOLERANCE
) -> None:
    """Set to exactly zero the parameters that the likelihood cannot tell from zero.

    A variance of 1e-14 then reads 0 and a correlation of 0.99999999 reads 1.
    """
    size = np.abs(found.parameters)
    unnoticed = size**2 * np.abs(diagonals(found.hessian)) < 1e4 * tolerance
    vanishing = unnoticed & (size > 0) & (size < 1e-2 * units) & found.converged[:, None]
    rows = np.flatnonzero(vanishing.any(-1))
    if rows.size:
        found.parameters[vanishing] = 0
        settled = objective(found.parameters[rows], rows)
        found.value[rows], found.gradient[rows], found.hessian[rows] = settled


def inverse_information(hessian: Array, units: Array) -> Array:
    """The covariance of the estimates, leaving out directions that change nothing.

    On the boundary, L can sometimes be rotated without changing L Lᵀ.
    """
    curvature, axes = np.linalg.eigh(np.nan_to_num(-hessian * outer(units)))
    variance = np.where(curvature > 1e-9, 1 / np.maximum(curvature, 1e-9), 0)
    return (axes * variance[:, None, :]) @ axes.mT * outer(units)


def drifts(hessian: Array, units: Array, count: int, flat: float = DRIFT_CURVATURE) -> Array:
    """Whether the first `count` parameters can move without changing the likelihood."""
    curvature, axes = np.linalg.eigh(np.nan_to_num(-hessian * outer(units)))
    # Upward curvature is no drift: a rule that is too coarse can show it beside a sound maximum.
    return ((np.abs(curvature) < flat) & ((axes[:, :count] ** 2).sum(1) > 0.01)).any(-1)


def by_differences(value: Callable[[Array, Array], Array], step: float = 2e-4) -> Objective:
    """An objective from values alone, by central differences."""

    def objective(parameters: Array, rows: Array) -> Derivatives:
        sets, size = parameters.shape
        first, second = np.triu_indices(size)
        unit = step * np.eye(size)
        along, across = unit[first] + unit[second], unit[first] - unit[second]
        shifts = np.concatenate([0 * unit[:1], unit, -unit, along, -along, across, -across])
        points = (parameters[:, None] + shifts).reshape(-1, size)
        values = value(points, np.repeat(rows, len(shifts))).reshape(sets, -1)
        centre, up, down, pairs = np.split(values, [1, 1 + size, 1 + 2 * size], axis=1)
        mixed = np.array([1, 1, -1, -1]) @ pairs.reshape(sets, 4, -1) / (4 * step**2)
        hessian = np.empty((sets, size, size))
        hessian[:, first, second] = hessian[:, second, first] = mixed
        return Derivatives(centre[:, 0], (up - down) / (2 * step), hessian)

    return objective
