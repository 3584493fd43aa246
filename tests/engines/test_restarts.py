"""On synthetic tables made to have several maxima, no random restart beats the engines' own fit."""

import numpy as np
import pytest
from scipy.special import expit

from metalib.engines.families import Binomial, empirical_logits
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unstructured
from metalib.simulation.bivariate import design


@pytest.mark.parametrize("engine", ["normal", "binomial"])
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("studies", [3, 4, 6, 9])
def test_no_restart_finds_a_higher_likelihood(engine, dimension, studies):
    generator, sets = np.random.default_rng([studies, dimension]), 125
    shape = (2 * sets, studies, dimension)
    totals = np.exp(
        generator.uniform(1.5, generator.uniform(3, 8, (2 * sets, 1, 1)), shape)
    ).astype(int)
    effects = (
        generator.standard_t(5, shape) * generator.choice([0, 0.1, 0.5, 1], shape[::2])[:, None]
    )
    effects[..., 1:] += generator.uniform(-1, 1, (2 * sets, 1, 1)) * effects[..., :1]
    events = generator.binomial(
        totals, expit(generator.normal(1, 1, shape[::2])[:, None] + effects)
    )
    has_maximum = np.flatnonzero(((events > 0) & (events < totals)).any(1).all(-1))[:sets]
    events, totals = events[has_maximum], totals[has_maximum]

    model = design(studies, dimension), Unstructured(dimension)
    logits, variances = empirical_logits(events, totals, 0.5)
    likelihood = (
        NormalLikelihood(logits, variances[..., None] * np.eye(dimension), *model)
        if engine == "normal"
        else MixedLikelihood(Binomial(), np.stack([events, totals], -1), *model)
    )
    fit = likelihood.fit()
    assert fit.converged.sum() == sets
    for _ in range(5):
        start = generator.normal(size=(1, sets, likelihood.structure.size))
        again = likelihood.fit(start * np.exp(generator.uniform(-3, 1, (1, sets, 1))))
        assert (again.log_likelihood - fit.log_likelihood)[again.converged].max() < 1e-4


def test_a_batch_keeps_every_start_where_a_few_studies_are_far_more_precise():
    generator, shape = np.random.default_rng(0), (300, 30)
    is_large = np.arange(30) < np.where(np.arange(300) % 2, 4, 0)[:, None]
    totals = np.where(is_large, 20_000, generator.integers(10, 30, shape))
    events = generator.binomial(totals, expit(np.where(is_large, 0, generator.normal(size=shape))))
    counts = np.stack([events, totals], -1)[:, :, None]
    likelihood = MixedLikelihood(Binomial(), counts, design(30, 1), Unstructured(1))
    batch = likelihood.fit()
    few_at_a_time = [likelihood.take(rows).fit() for rows in np.arange(300).reshape(10, -1)]
    expected = np.concatenate([fit.log_likelihood for fit in few_at_a_time])
    assert batch.log_likelihood == pytest.approx(expected, abs=1e-6)
