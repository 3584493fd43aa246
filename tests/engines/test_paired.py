import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.special import expit, logit
from statsmodels.tools.numdiff import approx_fprime

from metalib.engines import cross_tables
from metalib.engines.paired import CrossClassified
from metalib.engines.paired_structures import Exchangeable


@given(arrays(float, 2, elements=st.floats(-12, 12)), st.floats(-8, 8))
def test_cells_are_valid_and_have_the_margins_and_odds_ratio_asked_for(logits, log_ratio):
    cells = cross_tables.probabilities(logits, np.array(log_ratio))
    assert (cells > 0).all()
    assert cells.sum() == pytest.approx(1)
    assert cells[0] + cells[1:3] == pytest.approx(expit(logits))
    assert np.log(cells) @ [1, -1, -1, 1] == pytest.approx(log_ratio, abs=1e-7)


def test_within_study_covariances_are_those_of_simulated_multinomials():
    chances, size = np.array([0.25, 0.1, 0.2, 0.45]), 5000
    both, first, second, _ = np.random.default_rng(1).multinomial(size, chances, 200_000).T
    simulated = np.cov(logit(np.array([both + first, both + second, both]) / size))
    overlaps = cross_tables.with_joint(size * np.array([[0.35, 0.25], [0.25, 0.45]]))
    covariance = cross_tables.logit_covariance(overlaps, np.array(size))
    assert covariance == pytest.approx(simulated, rel=0.02)


@pytest.mark.parametrize(
    "healthy", [[7, 12, 9, 12, np.nan, 1], [7, 12, 9, 15, np.nan, 0], [0, 0, 9, 15, np.nan, 0]]
)
def test_the_density_and_its_derivatives(healthy):
    family, point = CrossClassified(), np.array([0.3, -0.6, 1.1, 0.4, 2.0, -0.7])
    data, _, constant = family.prepare(np.array([[[[6, 20, 9, 20, 5, 1], healthy]]], float))

    def at(predictors):
        return family.density(np.tile(predictors[:, None, None], (1, 2, 1)), data[:, 0])

    diseased = cross_tables.probabilities(point[:2], point[4])
    expected = stats.multinomial.pmf([5, 1, 4, 10], 20, diseased)
    if healthy[5]:
        tables = [[j, 7 - j, 9 - j, j - 4] for j in range(4, 8)]
        chances = cross_tables.probabilities(point[2:4], point[5])
        expected *= stats.multinomial.pmf(tables, 12, chances).sum()
    else:
        expected *= stats.binom.pmf(healthy[0:4:2], healthy[1:4:2], expit(point[2:4])).prod()
    at_point = at(point)
    assert at_point.value[0, 0] + constant[0, 0] == pytest.approx(np.log(expected))
    slope = approx_fprime(point, lambda x: at(x).value[0, 0], centered=True)
    assert at_point.score[:, 0, 0] == pytest.approx(slope, abs=1e-6)
    bend = approx_fprime(point, lambda x: at(x).score[:, 0, 0], centered=True)
    for i, j in zip(*np.triu_indices(6), strict=True):
        assert np.ravel(at_point.hessian.get((i, j), 0))[0] == pytest.approx(bend[i, j], abs=1e-6)


@given(arrays(float, 13, elements=st.floats(-3, 3)))
def test_the_structured_covariance_is_valid_and_blind_to_the_order_of_tests(parameters):
    covariance, swap = (
        Exchangeable(6, (0, 0, 1, 2, 2, 3)).covariance(parameters),
        [1, 0, 2, 4, 3, 5],
    )
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12
    assert covariance[swap][:, swap] == pytest.approx(covariance, abs=1e-12)


@pytest.mark.parametrize(
    ("roles", "orders"),
    [
        ((0, 0, 1, 2, 2, 3), [[0, 1, 2, 3, 4, 5], [1, 0, 2, 4, 3, 5]]),
        ((0, 0, 1, 1), [[0, 1, 2, 3], [1, 0, 3, 2]]),
    ],
)
def test_the_structured_covariance_reaches_every_such_matrix(roles, orders):
    any_matrix = np.cov(np.random.default_rng(1).normal(size=(len(roles), 9)))
    symmetric = sum(any_matrix[order][:, order] for order in orders)
    structure = Exchangeable(len(roles), roles)
    assert structure.covariance(structure.parameters_near(symmetric)) == pytest.approx(symmetric)
