"""Distributions of a study's counts, given its linear predictors."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import betaln, expit, gammaln, log_expit

from metalib.engines.arrays import Array

# Up to this group size, exp and log are within 1e-11 of the far slower expm1 and log1p.
_LARGEST_PLAIN_SIZE = 10_000


class Density(NamedTuple):
    """A log-density and its derivatives in the predictors, at (points, studies)."""

    value: Array
    score: Array
    hessian: dict[tuple[int, int], Array]
    """The entries on and above the diagonal that are not zero."""


class Prepared(NamedTuple):
    """A batch of counts in the form that a family's density takes."""

    data: Array  # (..., sets, k)
    origin: Array  # (d, sets, k): the density takes predictors measured from here
    constant: Array  # (sets, k): the terms of the log-density that do not depend on the predictors


class Family(Protocol):
    def prepare(self, counts: Array) -> Prepared: ...

    def density(self, predictors: Array, prepared: Array) -> Density:
        """At predictors (d, points, studies), with prepared data shaped (..., studies)."""

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        """Rough predictors (sets, k, d) and their variances, for starting values."""


class Binomial:
    """Independent binomials with a logit link. Counts are (sets, k, d, 2): events and totals.

    The log-density is measured from each study's own logit. Written plainly, it would be a small
    difference of huge terms in a study of millions.
    """

    def prepare(self, counts: Array) -> Prepared:
        events, totals = np.ascontiguousarray(np.moveaxis(counts, (3, 2), (0, 1)), dtype=float)
        centre = np.log((events + 0.5) / (totals - events + 0.5))
        rate, rest = expit(centre), expit(-centre)
        residual = events * rest - (totals - events) * rate
        prepared = np.stack([events, totals, rate, residual, totals * rate * rest])
        others = totals - events
        ways = -np.log1p(totals) - betaln(events + 1, others + 1)
        constant = ways + events * log_expit(centre) + others * log_expit(-centre)
        return Prepared(prepared, centre, constant.sum(0))

    def density(self, predictors: Array, prepared: Array) -> Density:
        events, totals, rate, residual, variance = prepared[:, :, None]
        shift = np.minimum(predictors, 300)
        if totals.max() <= _LARGEST_PLAIN_SIZE:
            return _plain_density(shift, events, totals, rate)
        growth = np.expm1(shift)
        scaled = rate * growth
        value = events * shift - totals * np.log1p(scaled)
        if variance.max() > 1e6:
            value = np.where(np.abs(shift) < 3e-3, _series(shift, rate, residual, variance), value)
        inverse = 1 / (1 + scaled)
        slope = variance * inverse
        curvature = (-1 - growth) * inverse * slope
        hessian = {(j, j): entry for j, entry in enumerate(curvature)}
        return Density(value.sum(0), residual - slope * growth, hessian)

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        events, totals = counts[..., 0], counts[..., 1]
        logits, variances = empirical_logits(events, totals, 0.5)
        return np.where(totals > 0, logits, np.nan), variances

    def draw(self, generator: np.random.Generator, counts: Array, predictors: Array) -> Array:
        """New counts for groups of the same sizes, at predictors (sets, k, d)."""
        totals = counts[..., 1]
        return np.stack([generator.binomial(totals.astype(int), expit(predictors)), totals], -1)


class Poisson:
    """Events in person-time, with a log link. Counts are (sets, k, d, 2): events and times."""

    def prepare(self, counts: Array) -> Prepared:
        events, times = np.ascontiguousarray(np.moveaxis(counts, (3, 2), (0, 1)), dtype=float)
        expected = events + 0.5
        constant = events * np.log(expected) - expected - gammaln(events + 1)
        return Prepared(np.stack([events, expected]), np.log(expected / times), constant.sum(0))

    def density(self, predictors: Array, prepared: Array) -> Density:
        events, expected = prepared[:, :, None]
        shift = np.minimum(predictors, 300)
        extra = expected * np.expm1(shift)
        hessian = {(j, j): entry for j, entry in enumerate(-expected - extra)}
        return Density((events * shift - extra).sum(0), events - expected - extra, hessian)

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        events = counts[..., 0] + 0.5
        return np.log(events / counts[..., 1]), 1 / events

    def draw(self, generator: np.random.Generator, counts: Array, predictors: Array) -> Array:
        times = counts[..., 1]
        return np.stack([generator.poisson(times * np.exp(predictors)), times], axis=-1)


def _plain_density(shift: Array, events: Array, totals: Array, rate: Array) -> Density:
    """The binomial density by exp and log, in place. Simulations spend most of their time here."""
    expected = np.exp(shift)
    expected *= rate
    rest = rate - 1
    scale = expected - rest
    expected /= scale
    expected *= totals
    curvature = rest / scale
    curvature *= expected
    value = np.log(scale, out=scale)
    value *= -totals
    value += events * shift
    hessian = {(j, j): entry for j, entry in enumerate(curvature)}
    return Density(value.sum(0), np.subtract(events, expected, out=expected), hessian)


def _series(shift: Array, rate: Array, residual: Array, variance: Array) -> Array:
    """The binomial log-density as a series in its cumulants, for huge studies near their mode."""
    skew, spread = 1 - 2 * rate, rate * (1 - rate)
    tail = (1 - 6 * spread) / 24 + shift * skew * (1 - 12 * spread) / 120
    return residual * shift - variance * shift**2 * (1 / 2 + shift * (skew / 6 + shift * tail))


def empirical_logits(events: Array, totals: Array, added: Array | float) -> tuple[Array, Array]:
    """Observed logits and their approximate variances, with `added` put in both cells.

    >>> empirical_logits(np.array([4.0]), np.array([8.0]), 0)
    (array([0.]), array([0.5]))
    """
    with_event, without = events + added, totals - events + added
    return np.log(with_event / without), 1 / with_event + 1 / without
