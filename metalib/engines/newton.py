"""A trust-region Newton method that maximises many functions at once.

The trust region is a box along the Hessian's eigenvectors, so the best step has a closed form. At
a saddle point, such as a between-study variance of zero, the step follows a direction of ascent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from metalib.engines.arrays import Array, diagonals, outer

# A further gain of 1e-12 in log-likelihood is a move of about 1e-6 standard errors.
TOLERANCE = 1e-12
# With less information than this, a coefficient is taken to be diverging.
DRIFT_CURVATURE = 1e-5
FLAT = 1e-6
_SMALLEST_RADIUS = 1e-10
# Where variances differ a millionfold, rounding can stop the search this far below the maximum.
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
class _Quadratic(Batch):
    """The quadratic approximation at a point, along the eigenvectors of the Hessian."""

    axes: Array
    slope: Array
    curvature: Array
    convex: Array  # the axes along which the function curves upwards
    gain: Array  # the rise that a full Newton step is expected to bring

    @classmethod
    def at(cls, derivatives: Derivatives, units: Array, flat: float) -> "_Quadratic":
        gradient, information = derivatives.gradient * units, -derivatives.hessian * outer(units)
        usable = np.isfinite(derivatives.value + gradient.sum(-1) + information.sum((-2, -1)))
        curvature, axes = np.linalg.eigh(np.where(usable[:, None, None], information, 0))
        slope = np.einsum("bpa,bp->ba", axes, np.where(usable[:, None], gradient, 0))
        noise = flat + 1e-13 * np.abs(curvature).max(-1, keepdims=True, initial=0)
        convex = curvature < -noise
        curvature = np.maximum(np.abs(curvature), flat)
        gain = np.where(convex, curvature, slope**2 / curvature).sum(-1) / 2
        return cls(axes, slope, curvature, convex, np.where(usable, gain, np.inf))

    def step(self, radius: Array) -> tuple[Array, Array]:
        """The step, and its length along its longest axis."""
        length = np.abs(self.slope) / self.curvature
        # At a saddle the slope is zero and says nothing about how far to go.
        length = np.where(self.convex, np.maximum(length, 0.5 / np.sqrt(self.curvature)), length)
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
    flat: float = FLAT,
    max_iterations: int = 300,
    first_starts: Array | None = None,
    cheap_rows: int = 0,
) -> Maximum:
    """Maximise from each row of `start`, until the gradient is small and no direction ascends.

    Args:
        units: (n, P) a typical size for each parameter; a zero holds it at its start.
        slack: the error in the objective's value. A step that loses less than this is still taken
            if it shrinks the gradient.
        flat: the error in its curvature. Less upward curvature than this is not taken as ascent.
        first_starts: with several starts for a data set, the row of its first, for each row. A
            later start is stopped once it nears the maximum that the first has found, so it waits
            for the first to finish.
        cheap_rows: with no more rows left than this, none waits, as calls cost more than rows.

    >>> def parabola(x, rows):
    ...     return Derivatives(-((x[:, 0] - 3) ** 2), 6 - 2 * x, np.full((len(x), 1, 1), -2.0))
    >>> maximise(parabola, np.zeros((1, 1)), np.arange(1), np.ones((1, 1))).parameters
    array([[3.]])
    """
    parameters = np.array(start, dtype=float)
    best = objective(parameters, rows)
    quadratic = _Quadratic.at(best, units, flat)
    radius, iterations = np.ones(len(rows)), np.zeros(len(rows), dtype=int)
    unfinished = np.arange(len(rows))
    while True:
        gain = quadratic.gain[unfinished]
        is_stuck = (radius[unfinished] <= _SMALLEST_RADIUS) | (
            iterations[unfinished] >= max_iterations
        )
        active = unfinished = unfinished[(gain > tolerance) & np.isfinite(gain) & ~is_stuck]
        if first_starts is not None:
            is_known = quadratic.gain[first_starts[unfinished]] <= tolerance
            if is_known.any():
                nearing = _nears(first_starts[unfinished], unfinished, parameters, best, quadratic)
                unfinished = unfinished[~(is_known & nearing)]
            is_cheap = len(unfinished) <= cheap_rows
            active = unfinished if is_cheap else _not_waiting(unfinished, first_starts)
        if not active.size:
            break
        step, length = quadratic.take(active).step(radius[active])
        trial = parameters[active] + step * units[active]
        at_trial = objective(trial, rows[active])
        trial_quadratic = _Quadratic.at(at_trial, units[active], flat)
        change = at_trial.value - best.value[active]
        closer = (change > -slack) & (trial_quadratic.gain < quadratic.gain[active] / 2)
        better = np.isfinite(trial_quadratic.gain) & ((change > 0) | closer)
        moved = active[better]
        parameters[moved] = trial[better]
        for kept, new in zip(best, at_trial, strict=True):
            kept[moved] = new[better]
        quadratic.put(moved, trial_quadratic.take(better))
        radius[active] = np.where(better, np.maximum(radius[active], 2 * length), length / 4)
        iterations[active] += 1
    is_nearly_there = (quadratic.gain <= _ROUNDING) & ~quadratic.convex.any(-1)
    at_rounding = (radius <= _SMALLEST_RADIUS) & is_nearly_there
    return Maximum(parameters, *best, (quadratic.gain <= tolerance) | at_rounding, iterations)


def _not_waiting(unfinished: Array, first_starts: Array) -> Array:
    own = first_starts[unfinished]
    return unfinished[(own == unfinished) | ~np.isin(own, unfinished, kind="table")]


def _nears(
    maxima: Array, rows: Array, at: Array, current: Derivatives, quadratic: _Quadratic
) -> Array:
    """Whether the function seems to rise steadily from each of `rows` to its row in `maxima`.

    The cubic through both ends must be monotone (Fritsch and Carlson 1980, SIAM J Numer Anal
    17:238), and the local quadratic must promise no higher maximum.
    """
    rise = current.value[maxima] - current.value[rows]
    slope = ((at[maxima] - at[rows]) * current.gradient[rows]).sum(-1)
    monotone = (rise < slope) & (slope < 3 * rise)
    return monotone & (quadratic.gain[rows] < 1.5 * rise) & ~quadratic.convex[rows].any(-1)


def maximise_from_each(
    objective: Objective, starts: Array, units: Array, needed: Array | None = None, **options: Any
) -> Maximum:
    """The highest maximum of each data set, from `starts` shaped (starts, data sets, P).

    Data sets that are not marked in `needed` are maximised from their first start alone.
    """
    tries, sets, _ = starts.shape
    used = np.ones((tries, sets), dtype=bool)
    used[1:] = True if needed is None else needed
    rows = np.nonzero(used)[1]
    first_starts = rows if len(rows) > sets else None
    maxima = maximise(
        objective, starts[used], rows, units[rows], first_starts=first_starts, **options
    )
    # A converged start wins a tie, but not against an unconverged one that is higher.
    values, runs = np.full(used.shape, -np.inf), used.cumsum().reshape(used.shape) - 1
    values[used] = np.fmax(maxima.value, -np.inf) + 1e-6 * maxima.converged
    # Of those that differ by rounding alone, the first is kept.
    chosen = (values >= values.max(0) - 1e-10).argmax(0)
    return maxima.take(runs[chosen, np.arange(sets)])


def settle_on_boundary(
    objective: Objective, maximum: Maximum, units: Array, tolerance: float = TOLERANCE
) -> None:
    """Set to exactly zero the parameters that the likelihood cannot tell from zero.

    A variance of 1e-14 then reads 0 and a correlation of 0.99999999 reads 1.
    """
    size = np.abs(maximum.parameters)
    negligible = size**2 * np.abs(diagonals(maximum.hessian)) < 1e4 * tolerance
    vanishing = negligible & (size > 0) & (size < 1e-2 * units) & maximum.converged[:, None]
    rows = np.flatnonzero(vanishing.any(-1))
    if rows.size:
        maximum.parameters[vanishing] = 0
        there = objective(maximum.parameters[rows], rows)
        maximum.value[rows], maximum.gradient[rows], maximum.hessian[rows] = there


def standard_errors_apart(before: Maximum, after: Maximum) -> Array:
    """The most standard errors by which any function of the estimates differs between two fits."""
    step = after.parameters - before.parameters
    return np.sqrt(np.abs(np.einsum("bp,bps,bs->b", step, after.hessian, step)))


def inverse_information(hessian: Array, units: Array) -> Array:
    """The covariance of the estimates, leaving out directions that change nothing.

    On the boundary, L can sometimes be rotated without changing L Lᵀ.
    """
    curvature, axes = np.linalg.eigh(np.nan_to_num(-hessian * outer(units)))
    variance = np.where(curvature > 1e-9, 1 / np.maximum(curvature, 1e-9), 0)
    return (axes * variance[:, None, :]) @ axes.mT * outer(units)


def drifts(hessian: Array, units: Array, count: int, flat: float = DRIFT_CURVATURE) -> Array:
    """Whether the likelihood is flat in the first `count` parameters, as when one diverges."""
    curvature, axes = np.linalg.eigh(np.nan_to_num(-hessian * outer(units)))
    # Convexity does not count: too few quadrature nodes can show it beside a sound maximum.
    return ((np.abs(curvature) < flat) & ((axes[:, :count] ** 2).sum(1) > 0.01)).any(-1)


def by_differences(value: Callable[[Array, Array], Array], step: float = 2e-4) -> Objective:
    """An objective whose derivatives come from its values, by central differences."""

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
