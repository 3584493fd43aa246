"""Prints the MREM of the Wells score under compound symmetry, without using metalib.

Each study's likelihood is estimated by importance sampling, from a t distribution about its mode.
Run from this folder: python wells.py
"""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_hess

NAMES = [
    "alpha",
    "beta",
    "xi[1]",
    "xi[2]",
    "var_alpha",
    "cov_alpha_delta",
    "var_delta",
    "var_residual",
]
STUDIES = pd.read_csv("../../data/wells.csv").iloc[:, 1:].to_numpy().reshape(-1, 2, 3)


def log_joint(effects, counts, parameters):
    """The log density of a study's counts and of its intercept and two thresholds."""
    alpha, beta, first, second, var_alpha, covariance, var_delta, var_residual = parameters
    between = np.full((3, 3), var_delta) + var_residual * np.eye(3)
    between[0] = between[:, 0] = var_alpha, covariance, covariance
    density = stats.multivariate_normal([alpha, first, second], between).logpdf(effects)
    thresholds = effects[..., 1:]
    for group, logits in zip(
        counts, (effects[..., :1] + beta * thresholds, thresholds), strict=True
    ):
        cells = np.diff(expit(logits), prepend=0, append=1).clip(1e-300)
        density += np.log(cells) @ group
    return density


def draws_for(counts, parameters, size=2**14):
    """Quasi-random draws, and their own log density less the multinomial constants."""
    mode = optimize.minimize(lambda x: -log_joint(x, counts, parameters), parameters[[0, 2, 3]]).x
    spread = np.linalg.inv(-approx_hess(mode, log_joint, args=(counts, parameters)))
    standard = stats.t.ppf(stats.qmc.Sobol(3, seed=1).random(size), 8)
    factor = np.linalg.cholesky(spread)
    own = stats.t.logpdf(standard, 8).sum(1) - np.log(np.diag(factor)).sum() + np.log(size)
    ways = sum(
        stats.multinomial.logpmf(c, c.sum(), [1 / 3] * 3) + c.sum() * np.log(3) for c in counts
    )
    return mode + standard @ factor.T, own - ways


def minus_log_likelihood(parameters, samples):
    pairs = zip(STUDIES, samples, strict=True)
    try:
        return -sum(logsumexp(log_joint(x, counts, parameters) - own) for counts, (x, own) in pairs)
    except ValueError:  # not a covariance matrix
        return 1e6


estimates = np.array([2, 1, -2, 0, 1, -0.3, 0.2, 0.1])
for _ in range(2):
    samples = [draws_for(counts, estimates) for counts in STUDIES]
    fit = optimize.minimize(minus_log_likelihood, estimates, (samples,), options={"gtol": 1e-3})
    estimates = fit.x
errors = np.sqrt(
    np.diag(np.linalg.inv(approx_hess(estimates, minus_log_likelihood, args=(samples,))))
)
print(pd.DataFrame({"estimate": estimates, "se": errors}, NAMES).round(4))
print(f"log-likelihood {-fit.fun:.3f}")
