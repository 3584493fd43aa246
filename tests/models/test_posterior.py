"""Tests share their length of warm-up where they can, since each new one is compiled afresh.

Each tolerance on a sampled number comes from that run's own Monte Carlo error, so the tests hold on
any processor. Set METALIB_TEST_SEED to try them on another seed.
"""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import metalib
from metalib.base.errors import InputError
from metalib.models.bayes import posterior
from metalib.models.bayes.posterior import effective_draws, rhat, sampling_error
from metalib.models.bayes.problem import Priors, multinomial_problem
from metalib.models.bayes.sampling import Sampling
from metalib.models.shared.covariates import Covariates
from metalib.papers.trikalinos2013 import described as paper

pytest.importorskip("numpyro")

TELOMERASE = metalib.load("telomerase")
SEED = int(os.environ.get("METALIB_TEST_SEED", "1"))


def tolerance(draws, share, others):
    """Four Monte Carlo errors of the gap from another run, which has `others` effective draws."""
    return 4 * np.hypot(sampling_error(draws, share), sampling_error(draws, share, others))


def test_the_whitened_density_is_the_papers_model_times_a_jacobian():
    import jax
    import jax.numpy as jnp

    from metalib.models.bayes import density

    # High rates, so that the bound at "negative on neither" matters too.
    events = np.array([[8, 7, 7, 2, 3, 1], [9, 8, 0, 1, 4, 0], [0, 5, 0, 0, 2, 0]], float)
    totals = np.array([[9, 9, 9, 12, 12, 12], [10, 10, 0, 8, 11, 0], [0, 7, 0, 0, 9, 0]], float)
    crossed = np.array([[True, True], [True, False], [False, False]])
    problem = multinomial_problem(events, totals, crossed, np.ones((3, 1)))
    priors, below = Priors(mean_sd=2.0), np.tril_indices(6, -1)

    def parameters(position):
        point = density.evaluate(position, problem, priors)
        tau = jnp.sqrt(jnp.diag(point.between))
        root = jnp.linalg.cholesky(point.between / jnp.outer(tau, tau))
        rest = jnp.sqrt(jnp.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1][below])
        parts = tau, jnp.arccos(root[below] / rest), point.coefficients, point.logits
        return jnp.concatenate([part.ravel() for part in parts]), point

    def as_written(point):
        means, logits = np.ravel(point.coefficients), np.asarray(point.logits).T
        value = stats.norm.logpdf(means, 0, 2).sum()
        effects = logits - problem.covariates.T * means  # the padding's covariate is 0
        value += stats.multivariate_normal.logpdf(effects, cov=point.between).sum()
        rates = expit(logits[:3])
        for study, group in np.ndindex(3, 2):
            (a, b, both), (x, y, joint), n = (
                v[study, 3 * group :][:3] for v in (rates, events, totals)
            )
            if not crossed[study, group]:
                value += stats.binom.logpmf([x, y], n[:2], [a, b]).sum()
                continue
            cells = [both, a - both, b - both, 1 - a - b + both]
            assert min(cells) > 0
            joints = [joint] if n[2] else np.arange(x + y - n[0], min(x, y) + 1)
            tables = [[j, x - j, y - j, n[0] - x - y + j] for j in joints]
            value += np.log(stats.multinomial.pmf(tables, n[0], cells).sum())
        return value

    gaps = []
    with jax.enable_x64():
        slopes = jax.jit(jax.jacfwd(parameters, has_aux=True))
        for position in np.random.default_rng(1).normal(0, 0.8, (6, density.size(problem))):
            jacobian, point = slopes(position)
            gaps.append(point.log_density - as_written(point) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize(
    ("row", "table", "jags"),
    [
        (
            "b",
            "trisomy",
            [(34.6, 24.5, 47.0), (35.6, 22.9, 50.0), (4.9, 3.0, 7.6), (7.4, 5.0, 10.7)],
        ),
        (
            "f",
            "trisomy_completed",
            [(35.3, 25.8, 46.8), (36.3, 22.6, 51.9), (4.8, 2.8, 7.7), (7.3, 4.7, 11.0)],
        ),
    ],
)
def test_the_binomial_rows_match_jags(row, table, jags):
    """From runs of JAGS 4.3. tests/reference/trisomy_jags.R repeats them, within sampling error."""
    fit = metalib.fit_paired(metalib.load(table)[:11], seed=SEED, **paper.ROWS[row])
    assert fit.convergence.converged
    names = ["TPR humerus", "TPR femur", "FPR humerus", "FPR femur"]
    for name, figures in zip(names, jags, strict=True):
        (median, _, *limits), draws = paper.quantities(fit)[name]
        for ours, theirs, share in zip(
            (median, *limits), figures, (0.5, 0.025, 0.975), strict=True
        ):
            # JAGS's figures have 2,000 effective draws or more, and one decimal.
            assert ours == pytest.approx(theirs, abs=tolerance(draws, share, 2000) + 0.05), name


def test_one_test_matches_importance_sampling_from_other_priors():
    table = TELOMERASE[:3].assign(tp=[3, 5, 2], fn=[2, 1, 4], fp=[1, 3, 0], tn=[5, 3, 6])
    options = {"prior_mean_sd": 1.0, "prior_tau_max": 1.5, "prior_correlation": "uniform"}
    fit = metalib.fit_accuracy(table, method="bayes", seed=SEED, **options)
    generator, size = np.random.default_rng(1), 400_000
    means, tau = generator.normal(0, 1, (2, size)), generator.uniform(0, 1.5, (2, size))
    rho, noise = generator.uniform(-1, 1, size), generator.normal(size=(3, 2, size))
    noise[:, 1] = rho * noise[:, 0] + np.sqrt(1 - rho**2) * noise[:, 1]
    right, wrong = (table[cells].to_numpy()[..., None] for cells in (["tp", "tn"], ["fn", "fp"]))
    weights = stats.binom.pmf(right, right + wrong, expit(means + tau * noise)).prod((0, 1))
    expected = {"specificity": expit(means[1]), "tau2_sensitivity": tau[0] ** 2, "rho": rho}
    between = fit.posterior.between_draws
    draws = {
        "specificity": expit(fit.posterior.mean_draws[1]),
        "tau2_sensitivity": between[..., 0, 0],
        "rho": between[..., 0, 1] / np.sqrt(between[..., 0, 0] * between[..., 1, 1]),
    }
    effective = weights.sum() ** 2 / (weights**2).sum()
    for term, values in expected.items():
        median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        sd = np.sqrt(np.cov(values, aweights=weights))
        assert fit[term].estimate == pytest.approx(
            median, abs=tolerance(draws[term], 0.5, effective)
        ), term
        assert fit[term].se == pytest.approx(sd, abs=tolerance(draws[term], None, effective)), term


def test_a_seed_gives_the_same_bytes_on_any_number_of_workers(monkeypatch):
    fit = metalib.fit_accuracy(TELOMERASE, method="Bayes", seed=5)
    monkeypatch.setenv("METALIB_JOBS", "1")
    assert metalib.fit_accuracy(TELOMERASE, method="Bayes", seed=5).to_dict() == fit.to_dict()
    assert metalib.fit_accuracy(TELOMERASE, method="Bayes", seed=6)["dor"] != fit["dor"]
    # The two scales interpolate differently between neighbouring draws, and differ in nothing else.
    ratios = np.sort(np.exp(fit.posterior.mean_draws.sum(0)), axis=None)
    derived, reported = np.exp(fit.derive(np.sum)[2:]), fit["dor"][2:]
    assert (np.abs(np.diff(ratios.searchsorted([derived, reported]), axis=0)) <= 1).all()
    with pytest.raises(InputError, match="needs a fit by ML or REML"):
        fit.confidence_region()


def shortened(whole, length):
    fields = ("coefficient_draws", "between_draws", "diverged")
    return replace(whole, **{name: getattr(whole, name)[:, :length] for name in fields})


def test_chains_that_agree_are_not_adequate_while_a_limit_is_loose(monkeypatch):
    """Independent draws, with a long lower tail like that of telomerase's specificity."""
    monkeypatch.setattr(posterior, "MAX_RHAT", np.inf)
    monkeypatch.setattr(posterior, "MIN_EFFECTIVE", 0)
    normal = np.random.default_rng(SEED).normal(size=(4, 4000, 1, 1))
    whole = posterior.Posterior(
        ("specificity",),
        3 + 0.5 * np.sinh(0.8 * normal),
        np.ones_like(normal),
        np.zeros((4, 4000), bool),
        Covariates(TELOMERASE, np.ones((10, 1)), np.arange(10), "synthetic draws"),
        np.ones(1),
        0.95,
        1,
    )
    short = shortened(whole, 100)
    assert (short.adequate, whole.adequate) == (False, True)
    assert "provisional" in short.notes()[0]
    # The error of a quantile of independent draws, from the true quantile function's slope.
    z = stats.norm.ppf(0.025)
    rate = expit(3 + 0.5 * np.sinh(0.8 * z))
    slope = rate * (1 - rate) * 0.4 * np.cosh(0.8 * z) / stats.norm.pdf(z)
    error = whole.monte_carlo_error.lower["specificity"]
    assert error == pytest.approx(slope * np.sqrt(0.025 * 0.975 / 16_000), rel=0.3)
    assert f"at most {100 * error:.2g} percentage points" in whole.notes()[0]


def test_only_a_given_number_of_draws_fixes_the_length():
    def lengths(draws, max_draws):
        looks = Sampling.of("Bayes", None, draws, None, None, None, max_draws)._lengths()
        return looks[0], looks[-1]

    assert [lengths(None, None), lengths(700, None), lengths(None, 900)] == [
        (600, 3000),
        (700, 700),
        (150, 900),
    ]


def test_blocks_stop_at_the_targets_or_the_cap_and_continue_the_same_chains(monkeypatch):
    def sampled(**lengths):
        return metalib.fit_accuracy(TELOMERASE, method="Bayes", seed=SEED, **lengths).posterior

    with monkeypatch.context() as patched:
        patched.setattr(posterior, "MAX_LIMIT_ERROR", 0.001)
        capped = sampled(draws=300, max_draws=330)
        assert (capped.diverged.shape, capped.adequate) == ((4, 330), False)
    stopped = sampled(draws=300, max_draws=20_000)
    length = stopped.diverged.shape[1]
    assert stopped.adequate
    assert stopped.diagnostics.limit_error.max() <= 0.05
    looks = Sampling(SEED, 300, Priors(), 20_000)._lengths()
    assert not any(shortened(stopped, earlier).adequate for earlier in looks[: looks.index(length)])
    assert np.array_equal(stopped.between_draws, sampled(draws=length).between_draws)
    with pytest.raises(InputError, match="max_draws cannot be 299"):
        sampled(draws=300, max_draws=299)
    with pytest.raises(InputError, match="max_draws does not apply"):
        metalib.fit_accuracy(TELOMERASE, max_draws=1000)


def test_short_chains_say_so_and_covariates_keep_their_scale():
    table = TELOMERASE.assign(year=np.arange(1995, 2005))
    fit = metalib.fit_accuracy(table, method="Bayes", draws=40, seed=SEED, formula="year")
    assert not fit.to_dict()["converged"]
    assert "FELL SHORT" in fit.summary().splitlines()[0]
    assert "provisional" in " ".join(fit.notes)
    by_ml = metalib.fit_accuracy(table, formula="year", rho_interval="wald")
    for ours, theirs in ((fit, by_ml), (fit.at({"year": 2004}), by_ml.at({"year": 2004}))):
        median, sd, *_ = ours["logit_sensitivity"]
        # A posterior median is not the maximum, though it lies well within a quarter of an SD.
        allowed = sd / 4 + 4 * sampling_error(ours.posterior.mean_draws[0], 0.5)
        assert median == pytest.approx(logit(theirs["sensitivity"].estimate), abs=allowed)


def test_the_multinomial_model_needs_joint_counts():
    with pytest.raises(InputError, match=r"cannot pool joint_fpr.*Fit by ML"):
        metalib.fit_paired(metalib.load("trisomy").drop(columns="both_fp"), method="Bayes")


def test_diagnostics_see_chains_that_differ_or_stick():
    draws = np.random.default_rng(1).normal(size=(4, 1000))
    assert rhat(draws) < 1.01
    assert rhat(draws + np.array([[0], [0], [0], [1]])) > 1.05
    assert rhat(draws * np.array([[1], [1], [1], [4]])) > 1.05
    assert effective_draws(np.repeat(draws, 10, axis=1)) == pytest.approx(4000, rel=0.2)
