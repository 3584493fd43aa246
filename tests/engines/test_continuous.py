import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime

from metalib.engines.continuous import (
    COMMON_SCALES,
    RANDOM_SCALES,
    LogisticMarker,
    MarkerLikelihood,
)
from metalib.engines.rules import hermite_rule

MEANS = np.array([0.8, -0.6, 0.2, -0.1])
BETWEEN = np.array([[30, 9, 2, -1], [9, 20, 1, 2], [2, 1, 4, 1], [-1, 2, 1, 5]]) / 100
# The cut-offs, the diseased and the healthy above each, and the two totals.
SMALL = [
    ([1.0, 0.0, -1.5], [9, 15, 15], [0, 6, 20], (20, 30)),
    ([0.3], [7], [3], (11, 14)),
    ([0.5, 0.4], [0, 0], [4, 5], (0, 25)),
]


def likelihood_of(studies, structure):
    counts = np.full((1, len(studies), 2, 3, 3), np.nan)
    for own, (cutoffs, *positives, totals) in zip(counts[0], studies, strict=True):
        own[:, : len(cutoffs), 0], own[:, : len(cutoffs), 1] = cutoffs, positives
        own[..., 2] = np.array(totals)[:, None]
    model = MarkerLikelihood(
        LogisticMarker(), counts, np.tile(np.eye(4), (len(studies), 1, 1)), structure
    )
    coefficients = np.linalg.solve(model._orthonormal[1], MEANS)
    point = np.concatenate([coefficients, structure.parameters_near(BETWEEN)])
    rule = hermite_rule(13, 4 if structure is RANDOM_SCALES else 2)
    return point, lambda at: model.derivatives(at[None], np.arange(1), rule, 1e-12)


def multinomials(study, effects):
    cutoffs, *positives, totals = study
    value = 0
    for group in (0, 1):
        above = expit((effects[:, [group]] - cutoffs) / np.exp(effects[:, [group + 2]]))
        cells = np.diff(positives[group], prepend=0, append=totals[group])
        if totals[group]:
            chances = np.diff(above, prepend=0, append=1)
            value += stats.multinomial.logpmf(cells, totals[group], chances)
    return value


def grid(points, dimension):
    axis = np.linspace(-5.5, 5.5, points)
    z = np.stack(np.meshgrid(*[axis] * dimension), -1).reshape(-1, dimension)
    return z, (stats.norm.logpdf(z) + np.log(axis[1] - axis[0])).sum(-1)


@pytest.mark.parametrize("structure", [COMMON_SCALES, RANDOM_SCALES])
def test_the_likelihood_against_brute_force(structure):
    point, at = likelihood_of(SMALL, structure)
    factor = structure.factor(point[4:])
    z, prior = grid(19, 4) if structure is RANDOM_SCALES else grid(81, 2)
    expected = sum(logsumexp(multinomials(s, MEANS + z @ factor.T) + prior) for s in SMALL)
    assert at(point).value[0] == pytest.approx(expected, abs=1e-4)


def test_a_huge_study_with_one_cutoff_against_its_limit():
    """With n people, the likelihood tends to the density of the two observed rates over n²."""
    size, rates = 10**6, np.array([0.9, 0.1])
    point, at = likelihood_of([([0.0], *size * rates[:, None], (size, size))], RANDOM_SCALES)
    z, _ = grid(201, 2)
    log_scales, spacing = MEANS[2:] + z / 4, 11 / 200 / 4
    effects = np.hstack([np.exp(log_scales) * np.log(rates / (1 - rates)), log_scales])
    density = stats.multivariate_normal(MEANS, BETWEEN).logpdf(effects) + log_scales.sum(1)
    expected = logsumexp(density) + np.log(spacing / (size * rates * (1 - rates))).sum()
    assert at(point).value[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("structure", [COMMON_SCALES, RANDOM_SCALES])
def test_the_score_and_hessian_against_numerical_derivatives(structure):
    point, at = likelihood_of(SMALL, structure)
    both = approx_fprime(point, lambda x: np.append(*at(x)[:2]), 1e-6)
    _, gradient, hessian = at(point)
    assert gradient[0] == pytest.approx(both[0], abs=1e-3)
    assert hessian[0] == pytest.approx(both[1:], abs=2e-3)
