"""Bias and coverage of the models of one pooled value, in synthetic reviews.

Name the parts to run, or none for all: estimates proportions arms rates correlations levels. It
prints the tables of docs/coverage.md. The small-sample rule was not tuned on these data sets.
"""

import os
import sys
import zlib
from itertools import product

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, stdtrit

from metalib.engines import two_arms
from metalib.engines.families import Binomial, Poisson
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.moments import q_profile_limits
from metalib.engines.multilevel import MultilevelLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import profile_of_sd
from metalib.engines.robust import residual_squares
from metalib.engines.structures import Unstructured
from metalib.models.outcomes.arms import exact_likelihood
from metalib.models.shared.inference import prediction_variance
from metalib.models.shared.self_check import covers

SETS = int(os.environ.get("SETS", 1000))
# How many times the first study is as large as the others, and the shape of the true effects.
DESIGNS = {
    "ordinary": (1, "normal"),
    "one study × 20": (20, "normal"),
    "one study × 60": (60, "normal"),
    "one study × 300": (300, "normal"),
    "skewed effects": (1, "skewed"),
}


def generator_for(*cell):
    return np.random.default_rng(zlib.crc32(repr(("single effects", cell)).encode()))


def studies_of(generator, k, tau2, size, design="ordinary"):
    """Log-normal sizes and true deviations (sets, k). Skewed ones are exponential."""
    dominance, shape = DESIGNS[design]
    sizes = np.ceil(size * generator.lognormal(0, 0.6, (SETS, k)))
    sizes[:, 0] = size * dominance if dominance > 1 else sizes[:, 0]
    standard = generator.standard_normal((SETS, k))
    if shape == "skewed":
        standard = generator.exponential(size=(SETS, k)) - 1
    return sizes, np.sqrt(tau2) * standard


def normal_model(estimates, variances):
    design = np.ones((estimates.shape[1], 1, 1))
    return NormalLikelihood(
        estimates[..., None], variances[..., None, None], design, Unstructured(1)
    )


def judged(likelihood, truth, rules, studies):
    """Bias and coverage among the data sets with a finite estimate, and the share of those."""
    fit = likelihood.fit()
    rows = np.flatnonzero(fit.converged)
    likelihood, fit = likelihood.take(rows), fit.take(rows)
    studies = np.broadcast_to(studies, SETS)[rows, None].clip(2)
    held = {rule: covers(rule, likelihood, fit, np.array([truth]), studies, 0.95) for rule in rules}
    if "profile" in held:
        held["small_sample"] |= held["profile"]
    measures = {"fitted": 100 * len(rows) / SETS, "bias": fit.coefficients.mean() - truth}
    return measures | {rule: 100 * each.mean() for rule, each in held.items()}, likelihood, fit


def estimates():
    rules = ("wald", "hartung_knapp", "modified_hartung_knapp", "robust", "small_sample")
    for design, k, tau2, size in product(DESIGNS, (3, 5, 10, 20), (0.02, 0.1, 0.5), (30, 300)):
        generator = generator_for("estimates", design, k, tau2, size)
        sizes, truths = studies_of(generator, k, tau2, size, design)
        observed = truths + generator.standard_normal(sizes.shape) * np.sqrt(4 / sizes)
        measures, likelihood, fit = judged(normal_model(observed, 4 / sizes), 0.0, rules, k)
        if DESIGNS[design][1] == "normal":
            lower, upper = q_profile_limits(observed, 4 / sizes, np.ones((k, 1)), 0.95).T
            measures["q_profile"] = 100 * np.mean((lower <= tau2) & (tau2 <= upper))
            accepted = profile_of_sd(likelihood, fit).accepts(tau2**0.5, 0.95)
            measures["tau2 profile"] = 100 * np.nanmean(accepted)
            measures |= predictions(likelihood, fit, k, tau2)
        yield {"by": design, "studies": k, "tau2": tau2, "size": size} | measures


def predictions(likelihood, fit, k, tau2):
    """The mean share of new studies within each kind of prediction interval."""
    sampling, between = fit.coefficient_se**2, fit.between[:, 0]
    factor = np.maximum(residual_squares(likelihood, fit) / (k - 1), 1)
    variances = {
        "prediction, modified HK": prediction_variance(between, sampling * factor, 0),
        "prediction, small_sample": prediction_variance(between, sampling, k),
    }
    shares = {}
    for name, variance in variances.items():
        margin = stdtrit(k - 2, 0.975) * np.sqrt(variance)
        ends = ndtr((fit.coefficients + margin * np.array([-1, 1])) / tau2**0.5)
        shares[name] = 100 * np.diff(ends).mean()
    return shares


def one_group(part, family, truth, sizes, designs):
    rules = ("wald", "profile", "t", "small_sample")
    for design, k, tau2, size in product(designs, (3, 5, 10, 20), (0.1, 0.5), sizes):
        generator = generator_for(part, design, k, tau2, size)
        totals, truths = studies_of(generator, k, tau2, size, design)
        blank = np.stack([totals, totals], axis=-1)[:, :, None]
        counts = family.draw(generator, blank, truth + truths[..., None])
        likelihood = MixedLikelihood(family, counts, np.ones((k, 1, 1)), Unstructured(1))
        measures = judged(likelihood, truth, rules, k)[0]
        yield {"by": design, "studies": k, "tau2": tau2, "size": size} | measures


def arms():
    """A true ratio of 0.5. Control risks vary between trials, and are independent of the effect."""
    truth = np.log(0.5)
    settings = [*product(["ordinary"], ("OR", "IRR"), (0.03, 0.15)), ("one study × 20", "OR", 0.03)]
    for (design, effect, risk), k, tau2 in product(settings, (5, 10, 20), (0, 0.5)):
        generator = generator_for("arms", effect, risk, k, tau2)
        sizes, truths = studies_of(generator, k, tau2, 100, design)
        baseline = logit(risk) + 0.5 * generator.standard_normal(sizes.shape)
        predictors = np.stack([baseline + truth + truths, baseline], axis=-1)
        blank = np.broadcast_to(sizes[..., None, None], (SETS, k, 2, 2))
        counts = (Binomial() if effect == "OR" else Poisson()).draw(generator, blank, predictors)
        informative = two_arms.informs_ratio(effect, counts).sum(1)
        exact = exact_likelihood(effect, counts, np.ones((k, 1, 1)))
        measures = judged(exact, truth, ("wald", "t", "small_sample"), informative)[0]
        added = two_arms.has_empty_cell(effect, counts)[..., None] / 2
        rough = judged(normal_model(*two_arms.effects(effect, counts, added)), truth, ["wald"], k)[
            0
        ]
        measures |= {"normal bias": rough["bias"], "normal wald": rough["wald"]}
        closed = {"MH": two_arms.mantel_haenszel(effect, counts)[:2]}
        if effect == "OR":
            each, variances = two_arms.peto_effects(counts)
            precision = np.nansum(1 / variances, axis=1)
            closed["Peto"] = np.nansum(each / variances, axis=1) / precision, 1 / precision
        for name, (estimate, variance) in closed.items() if tau2 == 0 else ():
            errors = (estimate - truth)[finite := np.isfinite(estimate)]
            measures[f"{name} bias"] = errors.mean()
            measures[name] = 100 * np.mean(np.abs(errors) <= 1.96 * np.sqrt(variance[finite]))
        yield {"by": f"{effect}, risk {risk}, {design}", "studies": k, "tau2": tau2} | measures


def correlations():
    """Sample correlations of bivariate normal data, by Bartlett's decomposition."""
    for rho, k, tau2, size in product((0.2, 0.6), (5, 10, 20), (0.005, 0.05), (30, 300)):
        generator = generator_for("correlations", rho, k, tau2, size)
        sizes, truths = studies_of(generator, k, tau2, size)
        sizes = np.maximum(sizes, 8)
        slope = np.sinh(np.arctanh(rho) + truths) * np.sqrt(generator.chisquare(sizes - 1))
        slope += generator.standard_normal(sizes.shape)
        z = np.arcsinh(slope / np.sqrt(generator.chisquare(sizes - 2)))
        rules = ("wald", "modified_hartung_knapp")
        measures = judged(normal_model(z, 1 / (sizes - 3)), np.arctanh(rho), rules, k)[0]
        yield {"by": f"r {rho}", "studies": k, "tau2": tau2, "size": size} | measures


def levels():
    """One to eight rows a study. The fit may assume the wrong correlation of the errors."""
    pairs = ((0, 0), (0.6, 0.6), (0.6, 0))
    for (true, assumed), k, (tau2, omega2) in product(
        pairs, (5, 10, 20), ((0.02, 0.02), (0.2, 0.1))
    ):
        generator = generator_for("levels", true, assumed, k, tau2)
        studies = np.repeat(np.arange(k), np.resize([1, 8, 2, 3, 5], k))
        variances = 4 / np.ceil(80 * generator.lognormal(0, 0.6, k))[studies]
        shared, own = generator.standard_normal((2, 2, SETS, len(studies)))
        errors = np.sqrt(true) * shared[0][:, studies] + np.sqrt(1 - true) * own[0]
        observed = np.sqrt(tau2) * shared[1][:, studies] + np.sqrt(omega2) * own[1]
        observed += np.sqrt(variances) * errors
        design = np.ones((len(studies), 1, 1))
        likelihood = MultilevelLikelihood(observed, variances, design, studies, assumed)
        measures, _, fit = judged(likelihood, 0.0, ("wald", "t", "robust"), k)
        between, within = np.diag(fit.between.mean(0)) - [tau2, omega2]
        measures |= {"tau2 bias": between, "tau2_within bias": within}
        yield {"by": f"true {true}, assumed {assumed}", "studies": k, "tau2": tau2} | measures


def span(values):
    decimals = 2 if values.name.endswith("bias") else 1
    ends = (f"{end:.{decimals}f}" for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


PARTS = {
    "estimates": estimates,
    "proportions": lambda: one_group("proportions", Binomial(), logit(0.8), (30, 300), DESIGNS),
    "arms": arms,
    "rates": lambda: one_group("rates", Poisson(), np.log(0.02), (100, 1000), ["ordinary"]),
    "correlations": correlations,
    "levels": levels,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        table = pd.DataFrame(PARTS[part]())
        measures = table.columns.difference(["by", "studies", "tau2", "size"], sort=False)
        print(f"\n{part}: the range over the cells")
        print(
            table.groupby(["by", "studies"], sort=False)[measures].agg(span).to_string(), flush=True
        )
