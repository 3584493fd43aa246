"""Counts in ordered categories, among people with and without a disease.

The predictors are α, β and the thresholds ξ₁ < … < ξ_T. The healthy have cumulative logits ξ, and
the diseased α + β ξ (Hamza et al. 2009, BMC Med Res Methodol 9:73, equations 5 to 10).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from metalib.engines.arrays import Array
from metalib.engines.families import Density, Prepared, empirical_logits


class _Cumulative(NamedTuple):
    """A multinomial in its cumulative logits. `bend` is its curvature in each, less the gaps'."""

    value: Array
    score: Array
    bend: Array
    gap_bend: Array


def _cumulative(logits: Array, counts: Array, barrier: float = 0) -> _Cumulative:
    # F(b) − F(a) = F(b) (1 − F(a)) (1 − exp(a − b)), which loses no digits in the tails.
    events, totals, middle = counts[:-1], counts[:-1] + counts[1:], counts[1:-1]
    logits = np.clip(logits, -300, 300)
    odds = np.exp(logits)
    scale = 1 + odds
    rest = 1 / scale
    expected = totals * odds * rest
    gaps = np.diff(logits, axis=0)
    crossed, gaps = (gaps <= 0).any(0), np.maximum(gaps, 1e-50)
    share = -np.expm1(-gaps)
    push = middle * (1 / share - 1)
    value = (events * logits - totals * np.log(scale)).sum(0) + (middle * np.log(share)).sum(0)
    gap_bend = -push / share
    if barrier:
        value = value + barrier * np.log(gaps).sum(0)
        push, gap_bend = push + barrier / gaps, gap_bend - barrier / gaps**2
    score = events - expected + _to_ends(push)
    return _Cumulative(np.where(crossed, -np.inf, value), score, -expected * rest, gap_bend)


def _to_ends(by_gap: Array, lower_sign: int = -1) -> Array:
    """A derivative in each gap, shared out to the two thresholds that bound it."""
    by_threshold = np.zeros((len(by_gap) + 1, *by_gap.shape[1:]))
    by_threshold[1:] = by_gap
    by_threshold[:-1] += lower_sign * by_gap
    return by_threshold


@dataclass(frozen=True)
class TwoMultinomials:
    """Counts are (sets, k, 2, T + 1), the diseased first. Crossed thresholds have no mass.

    With a `barrier`, this is instead a concave stand-in that vanishes where thresholds meet. It is
    used only to place the nodes.
    """

    barrier: float = 0

    def prepare(self, counts: Array) -> Prepared:
        data = np.moveaxis(counts, (2, 3), (0, 1)).astype(float)
        ways = (gammaln(data.sum(1) + 1) - gammaln(data + 1).sum(1)).sum(0)
        origin = np.zeros((counts.shape[-1] + 1, *counts.shape[:2]))
        return Prepared(data.reshape(-1, *counts.shape[:2]), origin, ways)

    def density(self, predictors: Array, prepared: Array) -> Density:
        intercept, slope, thresholds = predictors[0], predictors[1], predictors[2:]
        counts = prepared.reshape(2, len(thresholds) + 1, 1, -1)
        ill = _cumulative(intercept + slope * thresholds, counts[0])
        well = _cumulative(thresholds, counts[1], self.barrier)
        gaps = np.diff(thresholds, axis=0)
        first = [ill.score.sum(0), (ill.score * thresholds).sum(0)]
        score = np.concatenate([first, well.score + slope * ill.score])

        moment, gap_moment = ill.bend * thresholds, ill.gap_bend * gaps
        with_slope = slope * (moment + _to_ends(gap_moment)) + (0 if self.barrier else ill.score)
        gap_bend = well.gap_bend + slope**2 * ill.gap_bend
        own = well.bend + slope**2 * ill.bend + _to_ends(gap_bend, lower_sign=1)
        hessian = {
            (0, 0): ill.bend.sum(0),
            (0, 1): moment.sum(0),
            (1, 1): (moment * thresholds).sum(0) + (gap_moment * gaps).sum(0),
        }
        for j in range(len(thresholds)):
            at = j + 2
            hessian |= {(0, at): slope * ill.bend[j], (1, at): with_slope[j], (at, at): own[j]}
            if j:
                hessian[at - 1, at] = -gap_bend[j - 1]
        return Density(ill.value + well.value, score, hessian)

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        """Rough predictors whose thresholds are in order, with a placeholder variance.

        A threshold with a NaN category before it is not reported; see `OrderedLikelihood`.
        """
        below = np.where(np.isnan(counts), np.nan, np.nancumsum(counts, axis=-1))[..., :-1]
        logits, variances = empirical_logits(below, np.nansum(counts, -1, keepdims=True), 0.5)
        weights = np.nan_to_num(1 / variances.sum(2))
        ill, well = np.moveaxis(np.nan_to_num(logits), 2, 0)

        def mean(values: Array, axis: int) -> Array:
            total = np.maximum(weights.sum(axis, keepdims=True), 1e-300)
            return (weights * values).sum(axis, keepdims=True) / total

        x, y = well - mean(well, 2), ill - mean(ill, 2)
        spreads = [(weights * part**2).sum((1, 2), keepdims=True) + 0.1 for part in (y, x)]
        slope = np.sqrt(spreads[0] / spreads[1])
        shift = np.zeros_like(mean(well, 2))
        for _ in range(20):
            typical = mean(well - shift, 1)
            shift = mean(well - typical, 2)
        parts = [mean(ill - slope * well, 2), slope + 0 * shift, typical + shift]
        predictors = np.concatenate(parts, axis=-1)
        return predictors, np.full(predictors.shape, 0.1)
