import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp

from metalib.engines import two_arms
from metalib.engines.hypergeometric import Hypergeometric
from metalib.models.outcomes.arms import exact_likelihood


def every_term(trial, log_ratios):
    """The log-density, its slope and its curvature, from the whole of the normalising sum."""
    (a, n1), (c, n0) = trial
    u = np.arange(max(a + c - n0, 0), min(a + c, n1) + 1)
    terms = -sum(gammaln(cell + 1) for cell in (u, n1 - u, a + c - u, n0 - a - c + u))
    terms = terms + np.multiply.outer(log_ratios, u - a)
    logs = terms - logsumexp(terms, axis=-1, keepdims=True)
    mean = np.exp(logs) @ (u - a)
    variance = (np.exp(logs) * (u - a - mean[..., None]) ** 2).sum(-1)
    return logs[..., a - u[0]], -mean, -variance


@st.composite
def arm(draw):
    total = draw(st.sampled_from([1, 7, 60, 150, 400, 3000, 60_000]))
    return round(total * draw(st.sampled_from([0, 0.002, 0.05, 0.3, 0.5, 0.97, 1]))), total


@given(st.lists(st.tuples(arm(), arm()), min_size=1, max_size=4))
def test_the_window_gives_the_whole_sum_at_any_size_and_odds_ratio(trials):
    family, log_ratios = Hypergeometric(), np.array([-30, -6, -2, -0.3, 0, 0.1, 1, 4, 9, 30])
    prepared = family.prepare(np.array([trials])).data[:, 0]
    density = family.density(np.tile(log_ratios[:, None], (1, 1, len(trials))), prepared)
    for at, trial in enumerate(trials):
        ours = density.value[:, at], density.score[0, :, at], density.hessian[0, 0][:, at]
        np.testing.assert_allclose(ours, every_term(trial, log_ratios), rtol=1e-6, atol=2e-7)


def test_trials_of_60_000_reach_the_maximum_that_brute_force_finds():
    trials = [
        ((2216, 29_011), (2103, 29_039)),
        ((900, 30_000), (1500, 30_000)),
        ((0, 40), (4, 36)),
        ((30, 500), (41, 480)),
    ]
    fit = exact_likelihood("OR", np.array([trials]), np.ones((4, 1, 1))).fit()
    grid, step = np.linspace(-3, 2.5, 551, retstep=True)
    densities = np.exp([every_term(trial, grid)[0] for trial in trials])

    def height(mean, sd):
        normal = np.exp(-(((grid - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        return np.log(densities @ normal * step).sum()

    best = np.array([fit.coefficients.item(), fit.between.item() ** 0.5])
    assert fit.converged[0]
    assert fit.log_likelihood[0] == pytest.approx(height(*best), abs=1e-6)
    assert all(height(*best + move) < height(*best) for move in 1e-3 * np.r_[np.eye(2), -np.eye(2)])


@pytest.mark.parametrize("trial", [((3, 40), (9, 25)), ((700, 3000), (900, 5000))])
def test_drawn_trials_keep_their_margins_and_follow_the_density(trial):
    counts = np.tile(trial, (4000, 1, 1, 1))
    drawn = Hypergeometric().draw(np.random.default_rng(1), counts, np.full((4000, 1, 1), -0.4))
    _, slope, curvature = every_term(trial, np.array(-0.4))
    assert (drawn.sum(-2) == counts.sum(-2)).all()
    treated = drawn[:, 0, 0, 0]
    assert abs(treated.mean() - trial[0][0] + slope) < 4 * np.sqrt(-curvature / 4000)
    assert treated.var() == pytest.approx(-curvature, rel=0.1)


@given(st.sampled_from(["OR", "RR", "RD", "IRR"]), st.integers(0, 1000))
def test_swapping_the_arms_turns_the_common_effect_round(effect, seed):
    generator = np.random.default_rng(seed)
    totals = generator.integers(20, 200, (6, 2))
    counts = np.stack([generator.binomial(totals, 0.15), totals], axis=-1)
    one, other = (two_arms.mantel_haenszel(effect, each) for each in (counts, counts[:, ::-1]))
    assert (one.estimate, one.variance) == pytest.approx((-other.estimate, other.variance))
