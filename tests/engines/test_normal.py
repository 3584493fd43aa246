from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Diagonal, Unstructured
from metalib.simulation.bivariate import OutcomesScenario


def synthetic(dimension, structure=Unstructured, restricted=True, sets=1, studies=14):
    """Correlated outcomes with a covariate, some of them not reported."""
    generator = np.random.default_rng(dimension)
    roots = generator.normal(0, 0.3, (sets, studies, dimension, dimension + 2))
    estimates = generator.normal(size=(sets, studies, dimension))
    estimates[:, 1:4, 1:2] = np.nan
    covariates = np.column_stack([np.ones(studies), generator.normal(5, 1, studies)])
    design = np.stack([np.kron(np.eye(dimension), row) for row in covariates])
    return NormalLikelihood(estimates, roots @ roots.mT, design, structure(dimension), restricted)


def dense_log_likelihood(model, parameters, coefficients=None):
    """The textbook formula on one large matrix."""
    factor = model.structure.factor(parameters)
    reported = ~np.isnan(model.estimates[0].ravel())
    y, x = model.estimates[0].ravel()[reported], np.concatenate(model.design)[reported]
    v = linalg.block_diag(*(model.covariances[0] + factor @ factor.T))[np.ix_(reported, reported)]
    information = x.T @ np.linalg.solve(v, x)
    if coefficients is None:
        coefficients = np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
    value = stats.multivariate_normal.logpdf(y, x @ coefficients, v)
    if model.restricted:
        value += (
            np.linalg.slogdet(2 * np.pi * x.T @ x)[1] / 2 - np.linalg.slogdet(information)[1] / 2
        )
    return value


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("structure", [Unstructured, Diagonal])
@pytest.mark.parametrize("dimension", [1, 2, 4])
def test_value_and_derivatives_match_the_dense_formula(dimension, structure, restricted):
    model = synthetic(dimension, structure, restricted)
    at = np.linspace(0.4, 0.9, model.structure.size)
    value, gradient, hessian = model.derivatives(at[None], np.arange(1))

    def dense(parameters):
        return dense_log_likelihood(model, parameters)

    assert value[0] == pytest.approx(dense(at))
    assert gradient[0] == pytest.approx(approx_fprime(at, dense, centered=True).ravel(), abs=1e-5)
    assert hessian[0] == pytest.approx(approx_hess(at, dense), abs=1e-3)


def test_joint_covariance_is_the_inverse_observed_information():
    model = synthetic(2, restricted=False)
    fit = model.fit()
    at = np.concatenate([fit.coefficients[0], fit.parameters[0]])
    hessian = approx_hess(at, lambda x: dense_log_likelihood(model, x[4:], x[:4]))
    assert fit.covariance[0] == pytest.approx(np.linalg.inv(-hessian), rel=1e-3, abs=1e-5)


def test_a_batch_gives_what_single_fits_give():
    model = synthetic(3, sets=12)
    together = model.fit()
    assert together.converged.all()
    for row in range(12):
        alone = model.take(np.array([row])).fit()
        assert alone.between[0] == pytest.approx(together.between[row], abs=1e-5)


def test_units_of_the_outcomes_do_not_matter():
    model, scales = synthetic(2), np.array([1e-6, 1e7])
    rescaled = replace(
        model,
        estimates=model.estimates * scales,
        covariances=model.covariances * np.outer(scales, scales),
    )
    refitted = rescaled.fit()
    assert refitted.converged[0]
    assert refitted.between / np.outer(scales, scales) == pytest.approx(
        model.fit().between, abs=1e-5
    )


def test_a_start_at_zero_variance_is_not_taken_for_a_maximum():
    model = synthetic(2)
    from_zero = model.fit(starts=np.zeros((1, 1, 3)))
    assert from_zero.log_likelihood == pytest.approx(model.fit().log_likelihood)
    assert from_zero.between[0, 0, 0] > 0.1


def test_rounding_beside_a_very_precise_study_is_no_failure():
    scenario = OutcomesScenario(10, 0.25, 0.25, 0.8, 0.8, median_variance=0.25)
    estimates, within = (part[254:255] for part in scenario.draw(np.random.default_rng(1), 1000))
    assert within[..., 1, 1].min() < 2e-6
    design = np.tile(np.eye(2), (10, 1, 1))
    fit = NormalLikelihood(estimates, within, design, Unstructured(2)).fit()
    milder = NormalLikelihood(estimates, within + 1e-4 * np.eye(2), design, Unstructured(2)).fit()
    assert fit.converged[0]
    assert fit.between == pytest.approx(milder.between, rel=0.01)
