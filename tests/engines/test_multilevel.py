import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from metalib.engines.multilevel import MultilevelLikelihood
from metalib.engines.newton import by_differences


def synthetic(seed, correlation, restricted):
    generator = np.random.default_rng(seed)
    studies = generator.permutation(np.repeat(np.arange(6), [1, 4, 2, 2, 5, 1]))
    design = np.column_stack([np.ones(15), generator.normal(2000, 5, 15)])[:, None]
    estimates, variances = generator.normal(size=(1, 15)), generator.uniform(0.05, 0.5, 15)
    return MultilevelLikelihood(
        estimates, variances, design, studies, correlation, restricted=restricted
    )


def by_whole_matrices(model, between_sd, within_sd):
    y, x, same = model.estimates[0], model.design[:, 0], model.studies[:, None] == model.studies
    errors = np.sqrt(np.outer(model.variances, model.variances))
    total = same * (between_sd**2 + model.correlation * errors)
    total += np.diag(within_sd**2 + (1 - model.correlation) * model.variances)
    weights = np.linalg.inv(total)
    residuals = y - x @ np.linalg.solve(x.T @ weights @ x, x.T @ weights @ y)
    deviance = np.linalg.slogdet(2 * np.pi * total)[1] + residuals @ weights @ residuals
    if model.restricted:
        deviance += (
            np.linalg.slogdet(x.T @ weights @ x)[1] - np.linalg.slogdet(2 * np.pi * x.T @ x)[1]
        )
    return -deviance / 2


@given(st.integers(0, 1000), st.sampled_from([0, 0.6, -0.2]), st.booleans())
def test_the_likelihood_and_its_derivatives_are_those_of_the_whole_matrix(seed, r, restricted):
    model, at, rows = synthetic(seed, r, restricted), np.array([[0.4, 0.7]]), np.arange(1)
    exact = model.derivatives(at, rows)
    numerical = by_differences(lambda points, sets: model.derivatives(points, sets).value)(at, rows)
    assert exact.value[0] == pytest.approx(by_whole_matrices(model, *at[0]), abs=1e-7)
    np.testing.assert_allclose(exact.gradient, numerical.gradient, atol=1e-5)
    np.testing.assert_allclose(exact.hessian, numerical.hessian, atol=1e-4)


@given(st.integers(0, 1000))
def test_no_point_of_a_grid_is_higher_than_the_fit(seed):
    model, sds = synthetic(seed, 0.0, True), np.linspace(0, 2, 21)
    grid = np.stack(np.meshgrid(sds, sds), axis=-1).reshape(-1, 2)
    fit = model.fit()
    assert fit.converged[0]
    assert fit.log_likelihood[0] >= model.derivatives(grid, np.zeros(441, int)).value.max() - 1e-9
