import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime

from metalib.engines import mixed
from metalib.engines.families import Binomial
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.rules import finer_rules, hermite_rule
from metalib.engines.structures import Unstructured


def synthetic(dimension, sets=1, studies=8):
    generator = np.random.default_rng(dimension)
    totals = generator.integers(5, 40, (sets, studies, dimension))
    events = generator.binomial(totals, expit(generator.normal(1, 0.8, totals.shape)))
    design = np.tile(np.eye(dimension), (studies, 1, 1))
    return MixedLikelihood(
        Binomial(), np.stack([events, totals], -1), design, Unstructured(dimension)
    )


def brute_force(model, means, factor):
    axis = np.linspace(-7, 7, {1: 2001, 2: 201, 3: 57}[len(means)])
    z = np.stack(np.meshgrid(*[axis] * len(means)), -1).reshape(-1, len(means))
    prior = (stats.norm.logpdf(z) + np.log(axis[1] - axis[0])).sum(-1)
    rates = expit(means + z @ factor.T)
    return sum(
        logsumexp(stats.binom.logpmf(*study.T, rates).sum(-1) + prior) for study in model.counts[0]
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_likelihood_matches_brute_force_integration(dimension):
    model = synthetic(dimension)
    fit = model.fit()
    assert fit.converged[0]
    expected = brute_force(model, fit.coefficients[0], model.structure.factor(fit.parameters[0]))
    assert fit.log_likelihood[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_derivatives_match_numerical_ones(dimension):
    model = synthetic(dimension)
    at = np.linspace(0.3, 0.8, dimension + model.structure.size)

    def part(parameters, index):
        rule = hermite_rule(19, dimension)
        return model.derivatives(parameters[None], np.arange(1), rule, 1e-20)[index][0]

    for order in (1, 2):
        numerical = approx_fprime(at, part, args=(order - 1,), centered=True)
        assert part(at, order) == pytest.approx(numerical, abs=1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_batch_gives_what_single_fits_give(dimension):
    model = synthetic(dimension, sets=10)
    together = model.fit()
    assert together.converged.all()
    for row in range(10):
        alone = model.take(np.array([row])).fit()
        assert alone.between[0] == pytest.approx(together.between[row], abs=1e-5)
        assert alone.coefficient_se[0] == pytest.approx(together.coefficient_se[row], abs=1e-5)


def test_every_rule_integrates_a_normal_density():
    for rule in finer_rules(1):
        weights = np.exp(rule.log_weights - rule.points[:, 0] ** 2 / 2)
        assert (weights.sum(), weights @ rule.points[:, 0] ** 2) == pytest.approx((1, 1), abs=1e-9)


def test_estimates_that_have_not_settled_are_not_called_converged(monkeypatch):
    counts = np.array([[0, 12], [30, 30], [0, 40], [17, 17], [9, 20]])[None, :, None]
    model = MixedLikelihood(Binomial(), counts, np.ones((5, 1, 1)), Unstructured(1))
    assert model.fit().converged[0]
    monkeypatch.setattr(mixed, "finer_rules", lambda q: (hermite_rule(n, q) for n in (7, 15, 25)))
    assert not model.fit().converged[0]


def test_a_large_variance_is_not_taken_for_a_coefficient_that_runs_off():
    generator = np.random.default_rng(5)
    totals = generator.integers(3, 60, (200, 4))
    events = generator.binomial(totals, expit(generator.normal(2, 4, totals.shape)))
    # One study away from 0% and 100% is enough for a finite maximum.
    counts = np.stack([events, totals], axis=-1)[((events > 0) & (events < totals)).any(1)]
    fit = MixedLikelihood(Binomial(), counts[:, :, None], np.ones((4, 1, 1)), Unstructured(1)).fit()
    assert fit.converged.all()

    z, step = np.linspace(-8, 8, 16_001, retstep=True)
    for row in np.argsort(fit.between.ravel())[-5:]:
        rates = expit(fit.coefficients[row] + fit.parameters[row] * z)
        chances = stats.binom.pmf(*counts[row].T[..., None], rates) @ stats.norm.pdf(z) * step
        assert fit.log_likelihood[row] == pytest.approx(np.log(chances).sum(), abs=1e-5)
