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
    """A multinomial log-density and its derivatives in the cumulative logits."""

    value: Array
    score: Array
    curvature: Array  # in each logit, from the binomial factors
    gap_curvature: Array  # in each gap between neighbouring logits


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
    gap_score = middle * (1 / share - 1)
    value = (events * logits - totals * np.log(scale)).sum(0) + (middle * np.log(share)).sum(0)
    gap_curvature = -gap_score / share
    if barrier:
        value = value + barrier * np.log(gaps).sum(0)
        gap_score, gap_curvature = gap_score + barrier / gaps, gap_curvature - barrier / gaps**2
    score = events - expected + _by_threshold(gap_score)
    return _Cumulative(np.where(crossed, -np.inf, value), score, -expected * rest, gap_curvature)


def _by_threshold(by_gap: Array, lower_sign: int = -1) -> Array:
    """Turn a derivative in each gap into one in the two thresholds that bound it."""
    by_threshold = np.zeros((len(by_gap) + 1, *by_gap.shape[1:]))
    by_threshold[1:] = by_gap
    by_threshold[:-1] += lower_sign * by_gap
    return by_threshold


@dataclass(frozen=True)
class TwoMultinomials:
    """Counts are (sets, k, 2, T + 1), the diseased first. Crossed thresholds have density 0.

    With a `barrier`, the density is multiplied by that power of each gap and its Hessian is kept
    negative definite. That version is used only to place the quadrature nodes. A `slope_barrier`
    does the same for a random β, since the thresholds of the diseased cross where it is negative.
    """

    barrier: float = 0
    slope_barrier: float = 0

    def prepare(self, counts: Array) -> Prepared:
        data = np.moveaxis(counts, (2, 3), (0, 1)).astype(float)
        ways = (gammaln(data.sum(1) + 1) - gammaln(data + 1).sum(1)).sum(0)
        origin = np.zeros((counts.shape[-1] + 1, *counts.shape[:2]))
        return Prepared(data.reshape(-1, *counts.shape[:2]), origin, ways)

    def density(self, predictors: Array, prepared: Array) -> Density:
        intercept, slope, thresholds = predictors[0], predictors[1], predictors[2:]
        counts = prepared.reshape(2, len(thresholds) + 1, 1, -1)
        diseased = _cumulative(intercept + slope * thresholds, counts[0])
        healthy = _cumulative(thresholds, counts[1], self.barrier)
        gaps = np.diff(thresholds, axis=0)
        first = [diseased.score.sum(0), (diseased.score * thresholds).sum(0)]
        score = np.concatenate([first, healthy.score + slope * diseased.score])

        moment, gap_moment = diseased.curvature * thresholds, diseased.gap_curvature * gaps
        with_slope = slope * (moment + _by_threshold(gap_moment)) + (
            0 if self.barrier else diseased.score
        )
        gap_curvature = healthy.gap_curvature + slope**2 * diseased.gap_curvature
        own = (
            healthy.curvature
            + slope**2 * diseased.curvature
            + _by_threshold(gap_curvature, lower_sign=1)
        )
        hessian = {
            (0, 0): diseased.curvature.sum(0),
            (0, 1): moment.sum(0),
            (1, 1): (moment * thresholds).sum(0) + (gap_moment * gaps).sum(0),
        }
        for j in range(len(thresholds)):
            at = j + 2
            hessian |= {
                (0, at): slope * diseased.curvature[j],
                (1, at): with_slope[j],
                (at, at): own[j],
            }
            if j:
                hessian[at - 1, at] = -gap_curvature[j - 1]
        value = diseased.value + healthy.value
        if self.slope_barrier:
            positive = np.maximum(slope, 1e-50)
            value += self.slope_barrier * np.log(positive)
            score[1] += self.slope_barrier / positive
            hessian[1, 1] -= self.slope_barrier / positive**2
        return Density(value, score, hessian)

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        """Starting values of the predictors, with a nominal variance.

        A threshold with a NaN category before it is not reported; see `OrderedLikelihood`.
        """
        below = np.where(np.isnan(counts), np.nan, np.nancumsum(counts, axis=-1))[..., :-1]
        logits, variances = empirical_logits(below, np.nansum(counts, -1, keepdims=True), 0.5)
        weights = np.nan_to_num(1 / variances.sum(2))
        diseased, healthy = np.moveaxis(np.nan_to_num(logits), 2, 0)

        def mean(values: Array, axis: int) -> Array:
            total = np.maximum(weights.sum(axis, keepdims=True), 1e-300)
            return (weights * values).sum(axis, keepdims=True) / total

        x, y = healthy - mean(healthy, 2), diseased - mean(diseased, 2)
        spreads = [(weights * part**2).sum((1, 2), keepdims=True) + 0.1 for part in (y, x)]
        slope = np.sqrt(spreads[0] / spreads[1])
        shift = np.zeros_like(mean(healthy, 2))
        for _ in range(20):
            typical = mean(healthy - shift, 1)
            shift = mean(healthy - typical, 2)
        parts = [mean(diseased - slope * healthy, 2), slope + 0 * shift, typical + shift]
        predictors = np.concatenate(parts, axis=-1)
        return predictors, np.full(predictors.shape, 0.1)
