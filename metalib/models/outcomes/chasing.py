"""What a study's missing outcome would probably look like, if its authors supplied it."""

import numpy as np

from metalib.engines.arrays import Array, correlations, diagonals, outer
from metalib.engines.moments import nearest_correlation


def typical_correlations(within: Array, reported: Array) -> Array:
    """The mean within-study correlation of each pair; 0 for a pair that no study reports."""
    together = outer(reported)
    means = np.where(together, correlations(within), 0).sum(0) / np.maximum(together.sum(0), 1)
    if np.linalg.eigvalsh(means)[0] > 1e-8:
        return means
    return 0.99 * nearest_correlation(means) + 0.01 * np.eye(len(means))


def log_error_ratios(within: Array, reported: Array) -> Array:
    """The typical log of outcome a's SE over outcome b's, from the studies that report both.

    For a pair that no study reports, each outcome's own median stands in.
    """
    logs = np.log(diagonals(within)) / 2
    medians = np.array(
        [np.median(column[kept]) for column, kept in zip(logs.T, reported.T, strict=True)]
    )
    ratios = medians[:, None] - medians
    for a, b in np.argwhere(outer(reported).any(0)):
        both = reported[:, a] & reported[:, b]
        ratios[a, b] = np.median(logs[both, a] - logs[both, b])
    return ratios


def completed(within: Array, known: Array, outcome: int, typical: Array, ratios: Array) -> Array:
    """One study's covariance (d, d) with `outcome` filled in beside its `known` outcomes.

    The new outcome has the typical regression on the known ones, which keeps the matrix positive
    definite whatever the study's own correlations are.
    """
    block = np.ix_(known, known)
    errors, own = np.sqrt(np.diag(within))[known], correlations(within[block])
    slopes = np.linalg.solve(typical[block], typical[known, outcome])
    variance = slopes @ own @ slopes + 1 - slopes @ typical[known, outcome]
    error = np.exp(np.mean(np.log(errors) + ratios[outcome, known]))
    filled = within.copy()
    filled[outcome, known] = filled[known, outcome] = (
        own @ slopes / np.sqrt(variance) * errors * error
    )
    filled[outcome, outcome] = error**2
    return filled
