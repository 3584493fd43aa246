"""What a study's missing outcome would probably be worth, if its authors supplied it.

`within` (k, d, d) holds the within-study covariances. `reported` (n, k, d) has a leading axis of
patterns of missing outcomes, so that one table and a thousand ways of hiding its results run the
same code.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from metalib.engines.arrays import Array, correlations, diagonals, outer
from metalib.engines.borrowing import gains, precisions
from metalib.engines.moments import nearest_correlation

# Gains are so uncertain that a 95% range would say next to nothing.
RANGE_LEVEL = 0.8
# The gain need not fall as the standard error grows, so its range is searched and not just bounded.
_STEPS = np.linspace(-1, 1, 7)


class Guesses(NamedTuple):
    """One value for each gap, in the order of `np.nonzero(~reported)`."""

    exact: Array
    approximate: Array
    assumed_se: Array
    lower: Array
    upper: Array


def guessed_gains(within: Array, reported: Array, between: Array, primary: int) -> Guesses:
    """The fall in the primary outcome's pooled variance from filling each gap on its own.

    The range holds the gains that result when the standard error, or else the correlations, move
    within their prediction intervals. It is NaN unless two studies report the missing outcome
    together with one that this study has.

    >>> within = np.array([np.eye(2)] * 3)
    >>> reported = np.array([[[True, True], [True, True], [False, True]]])
    >>> guessed_gains(within, reported, np.zeros((2, 2)), primary=0).exact.round(3)
    array([0.333])
    """
    pattern, study, outcome = np.nonzero(~reported)
    own, known = within[study], reported[pattern, study]
    wanted = np.eye(reported.shape[-1], dtype=bool)[outcome]
    present = precisions(within + between, reported)
    summed, replaced = present.sum(1)[pattern], present[pattern, study]

    def gain(correlation: Array, log_error: Array) -> dict[str, Array]:
        errors = np.where(wanted, np.exp(log_error)[:, None], np.sqrt(diagonals(own)))
        obtained = precisions(correlation * outer(errors) + between, known | wanted)
        return gains(summed, obtained - replaced, primary)

    logs = np.log(diagonals(within)) / 2
    ratios, ratio_margins = (each[pattern, outcome] for each in _log_error_ratios(logs, reported))
    log_error = _mean(logs[study] + ratios, known)
    margin = _mean(ratio_margins, known & np.isfinite(ratio_margins))
    typical, weaker, stronger = (
        _completed(correlations(own), known, wanted, each[pattern])
        for each in _typical_correlations(within, reported)
    )
    tried = [gain(typical, log_error + step * np.nan_to_num(margin))["exact"] for step in _STEPS]
    tried += [gain(each, log_error)["exact"] for each in (weaker, stronger)]
    lower, upper = np.where(np.isnan(margin), np.nan, [np.min(tried, 0), np.max(tried, 0)])
    best = gain(typical, log_error)
    return Guesses(best["exact"], best["approximate"], np.exp(log_error), lower, upper)


def _log_error_ratios(logs: Array, reported: Array) -> tuple[Array, Array]:
    """The median log of outcome a's SE over outcome b's (n, d, d), and its margin.

    For a pair that no study reports, each outcome's own median stands in.
    """
    ratios, together = logs[:, :, None] - logs[:, None], outer(reported)
    medians = _median(logs, reported)
    apart = medians[:, :, None] - medians[:, None]
    typical = np.where(together.any(1), _median(ratios, together), apart)
    return typical, _prediction_margin(ratios, together)


def _typical_correlations(within: Array, reported: Array) -> list[Array]:
    """Each pair's mean within-study correlation (n, d, d), and the limits for one more study.

    It is 0 for a pair that no study reports. The limits are found on Fisher's z scale.
    """
    diagonal = np.eye(reported.shape[-1], dtype=bool)
    observed, together = np.where(diagonal, 0, correlations(within)), outer(reported)
    centre = np.arctanh(np.nan_to_num(_mean(observed, together)))
    margin = np.nan_to_num(_prediction_margin(np.arctanh(observed), together))
    return [_possible(np.tanh(centre + side * margin) + diagonal) for side in (0, -1, 1)]


def _possible(matrices: Array) -> Array:
    """Correlations averaged pair by pair need not make a positive definite matrix."""
    impossible, mended = np.linalg.eigvalsh(matrices)[:, 0] <= 1e-8, matrices.copy()
    if impossible.any():
        identity = np.eye(matrices.shape[-1])
        mended[impossible] = 0.99 * nearest_correlation(matrices[impossible]) + 0.01 * identity
    return mended


def _completed(own: Array, known: Array, wanted: Array, typical: Array) -> Array:
    """Studies' correlations (g, d, d), with the `wanted` outcome filled in beside the `known` ones.

    The new outcome has the typical regression on the known ones, which keeps the matrix positive
    definite whatever the study's own correlations are.
    """
    own, with_known = np.where(outer(known), own, 0), typical[wanted] * known
    slopes = np.einsum("gab,gb->ga", precisions(typical, known), with_known)
    covariances = np.einsum("gab,gb->ga", own, slopes)
    variance = 1 + (slopes * (covariances - with_known)).sum(1, keepdims=True)
    column = (covariances / np.sqrt(variance))[:, :, None] * wanted[:, None]
    return own + column + column.mT + outer(wanted)


def _prediction_margin(values: Array, kept: Array) -> Array:
    """Half the width of Student's prediction interval for one more value; NaN with fewer than 2."""
    count = np.where(kept.sum(1) > 1, kept.sum(1), np.nan)
    scatter = _mean((values - _mean(values, kept)[:, None]) ** 2, kept)
    quantile = stdtrit(count - 1, (1 + RANGE_LEVEL) / 2)
    return quantile * np.sqrt(scatter * (count + 1) / (count - 1))


def _mean(values: Array, kept: Array) -> Array:
    """Of the kept values along the second axis of `kept`; NaN where there are none."""
    return np.where(kept, values, 0).sum(1) / np.where(kept.any(1), kept.sum(1), np.nan)


def _median(values: Array, kept: Array) -> Array:
    return np.ma.median(np.ma.array(np.where(kept, values, 0), mask=~kept), axis=1).filled(np.nan)
