"""Processor time beside metafor's and lme4's on the same data, and whether the answers agree.

Needs Rscript with metafor, lme4 and jsonlite. Give "single" or "batch", and words from a case's
name, to run only that. The exit status is 1 if any answer differs.
"""

import os
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from r_session import Answer, R, RModel, counts_table, estimates_table

import metalib
from metalib.engines.families import Binomial, empirical_logits
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unstructured
from metalib.simulation import bivariate, proportions

OUR_SETS, R_SETS = 1000, 40
ROUNDS, SECONDS_A_ROUND = 3, 0.25
RMA_MV, LAPLACE, GLMER = RModel("rma.mv"), RModel("glmer"), RModel("glmer", nodes=20)
# At its default, lme4 stops its search for the modes early enough to shift Laplace's likelihood.
EXACT_LAPLACE = replace(LAPLACE, mode_tolerance=1e-12)


def single_cases():
    """Name → our call, R's model, and the terms whose profile limits both find."""
    pet, telomerase = metalib.load("pet"), metalib.load("telomerase")
    one_rate = metalib.tables.proportions_of(pet)["sensitivity"]
    logits = metalib.fit_accuracy(pet, model="normal").as_outcomes()
    binomial = partial(metalib.fit_proportions, one_rate)
    normal = partial(binomial, model="normal")
    outcomes = partial(metalib.fit_outcomes, logits)
    accuracy = partial(metalib.fit_accuracy, telomerase)
    cases = {
        f"proportions, normal {method}": (
            partial(normal, method=method, interval="wald"),
            RModel("rma", method),
            [],
        )
        for method in ("DL", "ML", "REML")
    }
    return cases | {
        # metafor has no profile interval of the mean, so here we find four limits to its two.
        "proportions, normal ML, profile": (
            partial(normal, method="ML"),
            RModel("rma", "ML"),
            ["tau2"],
        ),
        "proportions, binomial": (partial(binomial, interval="wald"), GLMER, []),
        "proportions, binomial, profile": (binomial, GLMER, ["logit_mean", "tau2"]),
        "outcomes": (partial(outcomes, rho_interval="wald"), RMA_MV, []),
        "outcomes, profile": (outcomes, RMA_MV, ["rho[sensitivity,specificity]"]),
        "accuracy, normal": (partial(accuracy, model="normal", rho_interval="wald"), RMA_MV, []),
        "accuracy, normal, profile": (partial(accuracy, model="normal"), RMA_MV, ["rho"]),
        "accuracy, binomial": (partial(accuracy, rho_interval="wald"), LAPLACE, []),
        "paired, normal": (
            partial(metalib.fit_paired, metalib.load("trisomy")[:11], model="normal"),
            RMA_MV,
            [],
        ),
    }


def single(r, call, model, terms):
    """Our seconds, R's, and the verdict. The two take turns, so that both meet the same load."""
    model, result = replace(model, profile=bool(terms)), call()
    likelihood = result._fitted.likelihood
    table = table_of(likelihood, 0)
    if model.name == "rma":
        table = counts_table(*call.args[0][["events", "total"]].to_numpy().T[..., None])
    first, [theirs] = r.fit(model, [table])
    rounds = [(seconds(call, 1), first)]
    if first < 2:  # otherwise warming up is a small part of it
        first = r.fit(model, [table])[0]
        repeats = [int(SECONDS_A_ROUND / max(s, 0.005)) + 1 for s in (rounds[0][0], first)]
        rounds = [
            (seconds(call, repeats[0]), r.fit(model, [table], repeats[1])[0]) for _ in range(ROUNDS)
        ]
    if model.is_laplace:
        model = replace(EXACT_LAPLACE, profile=model.profile)
        result, [theirs] = call(nodes=1), r.fit(model, [table])[1]
    ours = replace(
        answer_of(result._fitted.fit, 0),
        log_likelihood=result.log_likelihood,
        limits=np.ravel([result[term][2:] for term in terms]),
    )
    return *np.median(rounds, axis=0), [r.verdict(model, table, ours, theirs)]


def binomial_batch(studies):
    events, totals = proportions.ProportionsScenario(studies, 1.11, 1.0, 40, 30).draw(*draws())
    counts = np.stack([events, totals], axis=-1)[:, :, None]
    return MixedLikelihood(Binomial(), counts, bivariate.design(studies, 1), Unstructured(1))


def normal_batch(studies):
    logits, variances = empirical_logits(*np.moveaxis(binomial_batch(studies).counts, -1, 0), 0.5)
    design = bivariate.design(studies, 1)
    return NormalLikelihood(logits, variances[..., None], design, Unstructured(1))


def bivariate_normal_batch(studies):
    scenario = bivariate.OutcomesScenario(studies, 0.25, 0.25, 0.8, 0.8, median_variance=0.25)
    return NormalLikelihood(*scenario.draw(*draws()), bivariate.design(studies, 2), Unstructured(2))


def bivariate_binomial_batch(studies):
    counts = bivariate.AccuracyScenario(studies).draw(*draws())
    return MixedLikelihood(Binomial(), counts, bivariate.design(studies, 2), Unstructured(2))


def draws():
    return np.random.default_rng(1), OUR_SETS


BATCHES = {
    "normal": (normal_batch, RModel("rma"), (10, 100)),
    "binomial": (binomial_batch, GLMER, (10, 25, 50, 100)),
    "bivariate normal": (bivariate_normal_batch, RMA_MV, (5, 10, 50)),
    "bivariate binomial": (bivariate_binomial_batch, LAPLACE, (10, 50)),
}


def batch(r, likelihood, model):
    """Our seconds a fit, R's on the first few data sets, and a verdict on each of those."""
    tables = [table_of(likelihood, row) for row in range(R_SETS)]
    r.fit(model, tables[:2])
    # A copy has nothing cached.
    ours = [seconds(lambda: replace(likelihood).fit(), 1)]
    theirs, answers = r.fit(model, tables)
    started = time.process_time()
    fit = replace(likelihood).fit()
    ours.append(time.process_time() - started)
    verdicts = ["DIFFER in that metalib failed"] * int((~fit.converged).sum())
    if model.is_laplace:
        model, answers = EXACT_LAPLACE, r.fit(EXACT_LAPLACE, tables)[1]
        fit = replace(likelihood.take(np.arange(R_SETS)), nodes=1).fit()
    verdicts += [
        r.verdict(model, tables[row], answer_of(fit, row), answers[row]) for row in range(R_SETS)
    ]
    return np.mean(ours) / OUR_SETS, theirs, verdicts


def table_of(likelihood, row):
    if isinstance(likelihood, NormalLikelihood):
        return estimates_table(likelihood.estimates[row], likelihood.covariances[row])
    return counts_table(*np.moveaxis(likelihood.counts[row], -1, 0))


def answer_of(fit, row):
    parts = fit.coefficients, fit.coefficient_se, fit.between, fit.log_likelihood
    return Answer(*(part[row] for part in parts))


def seconds(call, repeats):
    started = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - started) / repeats


def simulated_fits():
    """How many fits of each model and size the two simulated papers make of one data set each.

    Refits for profile likelihoods are not counted.
    """
    fits = Counter()
    for scenario in proportions.PAPER_SCENARIOS + proportions.SKEWED_SCENARIOS:
        fits.update({("normal", scenario.studies): 2, ("binomial", scenario.studies): 1})
    for scenario in (
        *bivariate.PAPER_SCENARIOS,
        *bivariate.FURTHER_SCENARIOS,
        *bivariate.VIII_AS_PRINTED,
        *bivariate.ACCURACY_SCENARIOS,
    ):
        fits.update({("bivariate normal", scenario.studies): 1, ("normal", scenario.studies): 2})
    for scenario in bivariate.ACCURACY_SCENARIOS:
        fits.update({("bivariate binomial", scenario.studies): 2})
        fits.update({("binomial", scenario.studies): 4})
    return fits


def print_simulation_time(times):
    """`times` holds our seconds a fit and R's, by model and size; other sizes are interpolated."""
    fits, total = simulated_fits(), np.zeros(2)
    for (name, studies), count in fits.items():
        sizes = BATCHES[name][2]
        measured = np.transpose([times[name, size] for size in sizes])
        total += [OUR_SETS * count * np.interp(studies, sizes, side) for side in measured]
    print(
        f"\nAt these rates the {OUR_SETS * fits.total():,} fits of the simulations of Hamza 2008 "
        f"and Riley 2007, profile likelihoods aside, would take R {total[1] / 3600:.1f} hours and "
        f"metalib {total[0]:.0f} seconds."
    )


def print_header(title):
    print(f"\n| {title} | R | R, ms a fit | metalib, ms a fit | Times as fast | Answers |")
    print("|---|---|---|---|---|---|")


def print_row(name, model, ours, theirs, verdicts):
    times = f"{1000 * theirs:.1f} | {1000 * ours:.3g} | {theirs / ours:.1f}"
    counted = "; ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts).items())
    print(f"| {name} | {model} | {times} | {counted} |", flush=True)


def main(words):
    def wanted(name):
        return all(word in name for word in words)

    times, verdicts = {}, []
    with R.started() as r:
        print_header("Single fit")
        for name, (call, model, terms) in single_cases().items():
            if wanted(f"single {name}"):
                ours, theirs, checks = single(r, call, model, terms)
                label = f"{model.name} + confint" if terms else model.name
                print_row(name, label, ours, theirs, checks)
                verdicts += checks
        print_header(f"Batch of {OUR_SETS:,}")
        for name, (make, model, sizes) in BATCHES.items():
            for size in sizes:
                if wanted(f"batch {name}, {size} studies"):
                    *times[name, size], checks = batch(r, make(size), model)
                    print_row(f"{name}, {size} studies", model.name, *times[name, size], checks)
                    verdicts += checks
    if len(times) == sum(len(sizes) for *_, sizes in BATCHES.values()):
        print_simulation_time(times)
    if not verdicts:
        sys.exit(f"No case has the words {' '.join(words)}.")
    if any(verdict.startswith("DIFFER") for verdict in verdicts):
        sys.exit("Some answers differ from R's.")


if __name__ == "__main__":
    main(sys.argv[1:])
