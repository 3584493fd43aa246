import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import expit, logsumexp, roots_hermitenorm, roots_legendre
from statsmodels.tools.numdiff import approx_fprime

from metalib.engines.ordered import TwoMultinomials
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.engines.rules import hermite_rule, sobol_rule
from metalib.engines.threshold_structures import FORMS, ThresholdStructure

FULL = np.array([[[10, 6, 1], [7, 18, 20]], [[9, 4, 4], [5, 11, 24]]], dtype=float)
EMPTY_MIDDLE = np.array([[[10, 0, 4], [7, 0, 20]], [[9, 1, 4], [5, 0, 24]]], dtype=float)
MEANS = np.array([1.8, 1.1, -1.5, -0.8])


def model_of(counts, **options):
    size = counts.shape[-1] + 1
    structure = ThresholdStructure(size, (size - 2,), **options)
    return OrderedLikelihood(
        TwoMultinomials(), counts[None], np.tile(np.eye(size), (len(counts), 1, 1)), structure
    )


def evaluate(model, means, parameters, rule):
    at = np.concatenate([np.linalg.solve(model._orthonormal[1], means), parameters])
    return [part[0] for part in model.derivatives(at[None], np.arange(1), rule)]


def multinomial(counts, logits):
    return stats.multinomial.logpmf(
        counts, counts.sum(), np.diff(expit(logits), prepend=0, append=1)
    )


def brute_force(counts, between, means=MEANS):
    """Gauss-Legendre over a box in (α, ξ₁, gap), whose wall is the edge itself."""
    points, weights = roots_legendre(44)
    boxes = [(-3, 7), (-5, 2), (0, 4)]
    alpha, first, gap = np.meshgrid(*((lo + hi + (hi - lo) * points) / 2 for lo, hi in boxes))
    log_weights = np.log(np.prod(np.meshgrid(*((hi - lo) * weights / 2 for lo, hi in boxes)), 0))
    xi, varying = np.stack([first, first + gap], -1), [0, 2, 3]
    prior = stats.multivariate_normal(means[varying], between[np.ix_(varying, varying)])
    effects = np.concatenate([alpha[..., None], xi], -1)
    base = log_weights + prior.logpdf(effects)
    regression = np.linalg.solve(prior.cov, between[1, varying])
    slope = means[1] + (effects - prior.mean) @ regression[:, None]
    slope_sd = np.sqrt(between[1, 1] - between[1, varying] @ regression)
    nodes, masses = roots_hermitenorm(9 if slope_sd else 1)
    return sum(
        logsumexp(
            [
                base
                + multinomial(well, xi)
                + np.log(mass / masses.sum())
                + multinomial(ill, alpha[..., None] + (slope + slope_sd * z) * xi)
                for z, mass in zip(nodes, masses, strict=True)
            ]
        )
        for ill, well in counts
    )


@pytest.mark.parametrize("counts", [FULL, EMPTY_MIDDLE], ids=["full", "empty middle"])
@pytest.mark.parametrize(
    ("random_slope", "parameters"),
    [
        (False, [0.9, -0.3, 0.3, 0.4]),
        (True, [0.9, 0.15, -0.3, 0.3, 0.4]),
        ("correlated", [0.9, 0.1, 0.03, -0.3, 0.02, 0.3, 0.4]),
    ],
)
def test_the_likelihood_against_brute_force(counts, random_slope, parameters):
    model = model_of(counts, random_slope=random_slope)
    expected = brute_force(counts, model.structure.covariance(np.array(parameters)))
    rule = hermite_rule(17, 4 if random_slope else 3)
    assert evaluate(model, MEANS, parameters, rule)[0] == pytest.approx(expected, abs=5e-4)


def test_the_density_is_the_papers_chain_of_conditional_binomials():
    counts, predictors = (
        np.array([[9.0, 0, 4, 2], [3, 7, 1, 20]]),
        np.array([1.5, 0.8, -2, -1, 0.5]),
    )
    prepared = TwoMultinomials().prepare(counts[None, None])
    density = (
        TwoMultinomials().density(predictors[:, None, None], prepared.data[:, 0]).value
        + prepared.constant
    )
    chain = 0
    for cells, logits in zip(counts, (1.5 + 0.8 * predictors[2:], predictors[2:]), strict=True):
        chances = np.diff(expit(logits), prepend=0)
        for j, chance in enumerate(chances):
            chain += stats.binom.logpmf(cells[j], cells[j:].sum(), chance / (1 - chances[:j].sum()))
    assert density.item() == pytest.approx(chain)


@pytest.mark.parametrize(
    ("counts", "form"),
    [(FULL, "autoregressive"), (EMPTY_MIDDLE, "compound"), (EMPTY_MIDDLE, "unstructured")],
)
def test_the_score_and_hessian_against_numerical_derivatives(counts, form):
    model, rule = model_of(counts, form=form), hermite_rule(27, 3)
    transform = model._orthonormal[1]
    at = np.concatenate([np.linalg.solve(transform, MEANS), model.structure.starts()[1] + 0.2])

    def value(point):
        return brute_force(
            counts, model.structure.covariance(point[4:]), means=transform @ point[:4]
        )

    _, (score,), (hessian,) = model.derivatives(at[None], np.arange(1), rule)
    assert score == pytest.approx(approx_fprime(at, value, epsilon=1e-6), abs=1e-3)
    for step in 1e-4 * np.random.default_rng(1).normal(size=(4, len(at))):
        bend = value(at + step) - 2 * value(at) + value(at - step)
        assert step @ hessian @ step == pytest.approx(bend, rel=2e-3, abs=0)


def test_a_lumped_category_is_the_smaller_model():
    lumped = np.insert(FULL, 1, np.nan, axis=-1)
    parameters, rule = np.array([0.9, -0.3, 0.3, 0.4]), hermite_rule(11, 3)
    value = evaluate(model_of(lumped), np.insert(MEANS, 3, -1.1), parameters, rule)[0]
    assert value == pytest.approx(evaluate(model_of(FULL), MEANS, parameters, rule)[0])


@pytest.mark.parametrize("tiny", 10.0 ** np.arange(-17, -7, 2))
def test_a_variance_within_rounding_of_zero_acts_as_zero(tiny):
    model, rule = model_of(FULL, random_slope=True), hermite_rule(7, 4)
    near, at = (evaluate(model, MEANS, [0.9, sd, -0.3, 0.3, sd], rule)[0] for sd in (tiny, 0))
    assert near == pytest.approx(at, abs=1e-5)


def test_the_sparse_rule_agrees_with_the_product_rule():
    counts = np.array([[[12.0, 6, 5, 3, 4], [2, 4, 9, 15, 50]]] * 2)
    arguments = (
        model_of(counts),
        np.array([2.2, 0.8, -3.5, -2.5, -1.5, -0.5]),
        [0.6, -0.3, 0.5, 0.2],
    )
    sparse, product = (
        evaluate(*arguments, rule) for rule in (sobol_rule(8192, 5), hermite_rule(8, 5))
    )
    assert sparse[0] == pytest.approx(product[0], abs=5e-3)
    assert np.diag(sparse[2]) == pytest.approx(np.diag(product[2]), rel=0.03, abs=0.1)


@pytest.mark.parametrize("form", [form for form in FORMS if form != "unstructured"])
@pytest.mark.parametrize("random_slope", [False, "correlated"])
def test_structures_have_their_named_form(form, random_slope):
    structure = ThresholdStructure(7, (5,), form, random_slope)
    between = structure.covariance(np.random.default_rng(1).uniform(0.3, 1.2, structure.size))
    block = between[2:, 2:]
    assert block == pytest.approx(toeplitz(block[0]))
    assert between[0, 2:] == pytest.approx(between[0, 2])
    assert between[1, 2:] == pytest.approx(between[1, 2])
    assert between[1, :3].all() == bool(random_slope)
    lags = block[0] / block[0, 0]
    assert np.allclose(lags[1:], lags[1]) == (form == "compound")
    assert np.allclose(lags, lags[1] ** np.arange(5)) == (form == "autoregressive")


def test_the_shuffle_of_sobol_points_does_not_depend_on_the_order_of_the_studies():
    counts = np.random.default_rng(1).integers(3, 30, (6, 2, 5)).astype(float)
    at = np.array([0.2, 0.9, -1.5, -0.5, 0.5, 1.5]), [0.6, -0.3, 0.5, 0.2], sobol_rule(128, 5)
    forwards, backwards = (evaluate(model_of(rows), *at)[0] for rows in (counts, counts[::-1]))
    assert forwards == pytest.approx(backwards, abs=1e-8)
