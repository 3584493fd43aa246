"""The distribution of a trial's treated events, given its margins and its log odds ratio.

It is Fisher's noncentral hypergeometric (Stijnen, Hamza and Özdemir 2010, Stat Med 29:3046). Its
normalising sum has a term for each count that the margins allow, and in a large trial those are
thousands. They then follow a smooth bell, so that a window of every h-th term, times h, gives the
same sum to ten digits. A trial of any size therefore costs at most `_WIDTH` terms.
"""

import numpy as np
from scipy.special import gammaln

from metalib.engines.arrays import Array
from metalib.engines.families import Density, Prepared
from metalib.engines.two_arms import cells, effects, informs_ratio

_WIDTH = 81
# The count is a sum of independent Bernoulli variables. With an SD of s, every second term alone
# therefore errs by at most exp(−2 s²), and wider strides of as many SDs by less.
_SDS_PER_STRIDE, _FEWEST_SDS_PER_STRIDE = 2.2, 1.7
_NEGLIGIBLE = 1e-11
_LOG_GAMMA = gammaln(np.arange(2**16))


class Hypergeometric:
    """Counts are (sets, k, 2, 2): each arm's events and total. The predictor is the log odds ratio.

    >>> family = Hypergeometric()
    >>> prepared = family.prepare(np.array([[[[1, 2], [1, 2]]]])).data[:, 0]
    >>> np.exp(family.density(np.zeros((1, 1, 1)), prepared).value).round(4)  # 4 of 6 tables
    array([[0.6667]])
    """

    def prepare(self, counts: Array) -> Prepared:
        table = np.stack(cells(counts)).astype(float)
        lowest, highest = _support(table)
        width = int(min((highest - lowest).max() + 1, _WIDTH))
        zeros = np.zeros(counts.shape[:2])
        return Prepared(
            np.concatenate([table, _window(table, table[0], width)]), zeros[None], zeros
        )

    def density(self, predictors: Array, prepared: Array) -> Density:
        log_ratios, table, window = predictors[0], prepared[:4], prepared[4:]
        value, score, variance, is_missed = _sums(log_ratios, window[:, None])
        # The prepared window is about the observed count. Far from that, another is laid out.
        if is_missed.any():
            far, far_ratios = table[:, np.nonzero(is_missed)[1]], log_ratios[is_missed]
            moved = _window(far, _mode(far, far_ratios), _WIDTH)
            value[is_missed], score[is_missed], variance[is_missed], _ = _sums(far_ratios, moved)
        return Density(value, score[None], {(0, 0): -variance})

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        estimates, variances = effects("OR", counts, 0.5)
        estimates = np.where(informs_ratio("OR", counts), estimates, np.nan)
        return estimates[..., None], variances[..., None]

    def draw(self, generator: np.random.Generator, counts: Array, predictors: Array) -> Array:
        """New trials with the same margins, at log odds ratios (sets, k, 1)."""
        table, log_ratios = np.stack(cells(counts)).astype(float), predictors[..., 0]
        window = _window(table, _mode(table, log_ratios), _WIDTH)
        steps = window[0] + np.multiply.outer(np.arange(_WIDTH), window[1])
        chosen = (window[4:] + steps * log_ratios + generator.gumbel(size=steps.shape)).argmax(0)
        drawn = counts.astype(float)
        drawn[..., 0] += np.multiply.outer(window[0] + chosen * window[1], [1, -1])
        return drawn


def _support(table: Array) -> tuple[Array, Array]:
    treated, treated_total, control, control_total = table
    events = treated + control
    return np.maximum(events - control_total, 0), np.minimum(events, treated_total)


def _four_cells(table: Array, count: Array) -> tuple[Array, ...]:
    """The table with the same margins and `count` treated events."""
    treated, treated_total, control, control_total = table
    others = treated + control - count
    return count, treated_total - count, others, control_total - others


def _mode(table: Array, log_ratios: Array) -> Array:
    """The count at which the table's own odds ratio is the given one (Cornfield's quadratic)."""
    treated, treated_total, control, control_total = table
    events, ratio = treated + control, np.exp(np.clip(log_ratios, -100, 100))
    linear = ratio * (treated_total + events) + control_total - events
    constant = ratio * treated_total * events
    root = np.sqrt(np.maximum(linear**2 - 4 * (ratio - 1) * constant, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Of the root's two forms, each is used where it subtracts no nearly equal numbers.
        count = np.where(
            linear > 0, 2 * constant / (linear + root), (linear - root) / (2 * ratio - 2)
        )
    return np.clip(count.round(), *_support(table))


def _window(table: Array, centre: Array, width: int) -> Array:
    """Terms about `centre`, relative to the observed table's.

    The rows are the first count less the observed one, the stride, whether terms are left out
    below and above, and then the logarithm of each term.
    """
    lowest, highest = _support(table)
    sd = sum(1 / (cell + 0.5) for cell in _four_cells(table, centre)) ** -0.5
    stride = np.maximum(sd // _SDS_PER_STRIDE, 1)
    first = np.maximum(
        np.minimum(centre - width // 2 * stride, highest - (width - 1) * stride), lowest
    )
    counts = first + np.multiply.outer(np.arange(width), stride)
    observed = sum(map(_log_factorial, _four_cells(table, table[0])))
    terms = observed - sum(map(_log_factorial, _four_cells(table, counts)))
    layout = [first - table[0], stride, first > lowest, counts[-1] < highest]
    return np.concatenate([layout, terms + np.log(stride)])


def _log_factorial(counts: Array) -> Array:
    """It is infinite for a negative count, which makes a term past the support vanish."""
    counts = np.maximum(counts + 1, 0)
    return _LOG_GAMMA[counts.astype(int)] if counts.max() < len(_LOG_GAMMA) else gammaln(counts)


def _sums(log_ratios: Array, window: Array) -> tuple[Array, Array, Array, Array]:
    """The log-density, its slope, the count's variance, and whether the window fails to hold it."""
    first, stride, is_cut_below, is_cut_above = window[:4]
    places = np.arange(len(window) - 4.0)
    terms = np.multiply.outer(places, stride * log_ratios)
    terms += window[4:]
    peak = terms.max(0)
    terms -= peak
    np.exp(terms, out=terms)
    powers = np.vander(places, 3, increasing=True).T
    total, mean, square = (powers @ terms.reshape(len(places), -1)).reshape(3, *peak.shape)
    mean /= total
    variance = np.maximum(square / total - mean**2, 0)
    is_missed = is_cut_below * terms[0] + is_cut_above * terms[-1] > _NEGLIGIBLE
    is_missed |= (stride > 1) & (variance < _FEWEST_SDS_PER_STRIDE**2)
    value = -first * log_ratios - peak - np.log(total)
    return value, -first - stride * mean, stride**2 * variance, is_missed
