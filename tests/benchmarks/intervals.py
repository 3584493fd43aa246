"""How often the intervals hold the truth, and the tests reject a true null, in synthetic reviews.

Name the parts to run, or none for all: proportions accuracy outcomes thresholds paired tests rows.
It prints the tables of docs/coverage.md, and then every cell that misses its target.
"""

import os
import sys
import zlib
from collections import defaultdict
from dataclasses import replace
from itertools import product

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
from scipy.special import expit, fdtrc, log_expit, logit, ndtr

import metalib
from metalib.engines import cross_tables
from metalib.engines.jackknife import study_covariances
from metalib.engines.profiles import profile_of_mean
from metalib.models.accuracy.roc_lines import area
from metalib.models.shared.inference import chi_squared_p, with_errors_from
from metalib.simulation import ThresholdsScenario

SETS, SLOW_SETS = int(os.environ.get("SETS", 1000)), int(os.environ.get("SETS", 200))
STUDIES, TAU2, SIZES = (3, 5, 10, 20), (0.05, 0.3, 1.5), (30, 300)
# The true rates; for outcomes, the true means are their logits.
RATES = {
    "proportions": [(0.7,), (0.9,), (0.98,)],
    "accuracy": [(0.8, 0.9), (0.9, 0.98)],
    "outcomes": [(0.5, 0.5)],
}
RHO = {"proportions": 0, "accuracy": -0.5, "outcomes": 0.5}
# Studies, τ² and median size, for the models that are slow to fit.
FEWER_CELLS = [(3, 0.3, 300), (5, 0.3, 30), (5, 1.5, 300), (10, 0.05, 300), (10, 0.3, 30)]
RULES = ("wald", "small_sample")


def generator_for(*cell):
    return np.random.default_rng(zlib.crc32(repr(cell).encode()))


def between_of(kind, tau2, rates):
    return tau2 * np.where(np.eye(len(rates)) == 1, 1, RHO[kind])


def observe(kind, generator, truths, size):
    """Counts (sets, k, d, 2), or estimates beside their variances. Sizes are log-normal."""
    sizes = np.ceil(size * generator.lognormal(0, 0.6, (*truths.shape[:2], 1))) + 0 * truths
    if kind != "outcomes":
        return np.stack([generator.binomial(sizes.astype(int), expit(truths)), sizes], axis=-1)
    noise = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], truths.shape[:2])
    return np.stack([truths + noise * np.sqrt(4 / sizes), 4 / sizes], axis=-1)


def fit_one(kind, data, studies, **options):
    """One data set (k, d, 2), through the public function."""
    table = pd.DataFrame({"study": [f"Synthetic {n}" for n in studies], "group": studies % 2})
    (first, first_size), (last, last_size) = data[:, 0].T, data[:, -1].T
    if kind == "proportions":
        return metalib.fit_proportions(table.assign(events=first, total=first_size), **options)
    if kind == "accuracy":
        table = table.assign(tp=first, fn=first_size - first, tn=last, fp=last_size - last)
    else:
        errors = {"a_se": first_size**0.5, "b_se": last_size**0.5, "corr_a_b": 0.5}
        table = table.assign(a_estimate=first, b_estimate=last, **errors)
    return getattr(metalib, f"fit_{kind}")(table, rho_interval="wald", **options)


def fit_together(kind, data, studies, **options):
    """A public fit of one data set, and the batch of those that need no step down."""
    values, sizes = np.moveaxis(data, -1, 0)
    inside = ((values > 0) & (values < sizes)).any(1).all(1)
    rows = np.flatnonzero(inside | (kind == "outcomes"))
    fits = (fit_one(kind, data[row], studies, **options) for row in rows)
    example = next(fit for fit in fits if not fit.simplified)
    likelihood = example._fitted.likelihood
    if kind == "outcomes":
        within = sizes[..., None] * np.array([[1, 0.5], [0.5, 1]])
        likelihood = replace(likelihood, estimates=values, covariances=within)
    else:
        likelihood = replace(likelihood, counts=data[rows])
    fit = likelihood.fit()
    kept = np.flatnonzero(fit.converged)
    fit = with_errors_from("least_squares" if kind == "outcomes" else "observed", fit.take(kept))
    return example, likelihood.take(kept), fit, rows[kept]


def results(kind, data, studies, mean):
    """Each data set's result, and for proportions whether its profile interval holds `mean`."""
    example, likelihood, fit, rows = fit_together(kind, data, studies, interval="wald")
    covariances = study_covariances(likelihood, fit, example._fitted.covariates.clusters)
    profiled = np.zeros(len(rows), dtype=bool)
    if kind == "proportions" and example.rows == example.studies:
        profiled = profile_of_mean(likelihood, fit, np.ones(1)).accepts(mean, 0.95) == 1
    independent = replace(example._fitted.covariates, clusters=np.arange(len(studies)))
    for at in range(len(rows)):
        # The batch's profile stands in for the one that "ML" would find for each data set.
        changes = {"method": "", "_limits": {}} if kind == "proportions" else {}
        models = {
            rule: replace(example._fitted, fit=fit.take(np.array([at])), interval=rule, **changes)
            for rule in RULES
        }
        vars(models["small_sample"])["jackknifed"] = covariances[0][at], covariances[1][at]
        models["wald"] = replace(models["wald"], covariates=independent)
        yield example, models, profiled[at]
    for row in np.setdiff1d(np.arange(len(data)), rows):
        yield fit_one(kind, data[row], studies), None, False


def holds(estimate, truth):
    return np.nan if np.isnan(estimate.lower) else estimate.lower <= truth <= estimate.upper


def in_region(outline, point):
    centred = outline[:-1] - outline[:-1].mean(0)
    gap = point - outline[:-1].mean(0)
    return gap @ np.linalg.solve(2 * centred.T @ centred / len(centred), gap) <= 1


def measure(kind, example, model, means, between, generator):
    """Yield the class of each quantity, its name, and whether its interval holds the truth."""
    nearby = model.delta.coefficients
    for at, mean in enumerate(means):
        yield "mean", at, holds(model.estimate(nearby[:, at], [at]), mean)
        new = model.prediction(nearby[:, at], model.fit.between[0, at, at], [at])
        ends = ndtr((np.array(new[2:]) - mean) / between[at, at] ** 0.5)
        yield "prediction", at, ends[1] - ends[0]
    if kind == "proportions":
        return
    yield "confidence region", "", in_region(model.region([0, 1], False, 9), means)
    new_study = means + np.linalg.cholesky(between) @ generator.standard_normal(2)
    yield "prediction region", "", in_region(model.region([0, 1], True, 9), new_study)
    functions = {"difference": lambda a, b: a - b}
    if kind == "accuracy":
        functions = {"DOR": np.add, "LR+": lambda a, b: log_expit(a) - log_expit(-b)}
        auc = replace(example, _fitted=model).hsroc_area().auc
        yield "area", "", holds(auc, area(means.sum(), 1.0))
    for name, function in functions.items():
        estimate = model.estimate(function(*nearby.T))
        yield "ratio or difference", name, holds(estimate, function(*means))


def coverage(kind, cell, data, studies, means, between):
    """A row for each quantity. Data sets that step down count too, for their pooled values."""
    held, generator = defaultdict(list), generator_for(cell, "new studies")
    for result, models, profiled in results(kind, data, studies, means[0]):
        for rule in RULES:
            if models is None:
                terms = (
                    result.estimates_with("small_sample") if rule != "wald" else result.estimates
                )
                names = ["proportion"] if kind == "proportions" else ["sensitivity", "specificity"]
                for at, term in enumerate(result._headline() if kind == "outcomes" else names):
                    truth = means[at] if kind == "outcomes" else expit(means[at])
                    held["mean", at, rule].append(holds(terms[term], truth))
                continue
            for what, name, value in measure(kind, result, models[rule], means, between, generator):
                if (kind, what) == ("proportions", "mean") and result.rows == result.studies:
                    value = profiled or (rule == "small_sample" and value)
                held[what, name, rule].append(value)
    return summarised(kind, cell, held)


def summarised(kind, cell, held):
    return [
        {"kind": kind, "what": what, "name": name, **cell}
        | {rule: 100 * np.nanmean(np.array(held[what, name, rule], float)) for rule in RULES}
        | {"sets": int(np.isfinite(np.array(held[what, name, RULES[1]], float)).sum())}
        for what, name in dict.fromkeys(key[:2] for key in held)
    ]


def grid(kind):
    for rates, k, tau2, size in product(RATES[kind], STUDIES, TAU2, SIZES):
        cell = {"rates": rates, "studies": k, "tau2": tau2, "size": size}
        generator, between = generator_for(kind, cell), between_of(kind, tau2, rates)
        truths = generator.multivariate_normal(logit(rates), between, (SETS, k))
        data = observe(kind, generator, truths, size)
        yield from coverage(kind, cell, data, np.arange(k), logit(rates), between)


def shared_rows():
    """One to six rows a study. They are of other people, or of the same people over again."""
    for kind, k, tau2, same in product(RATES, (8, 15), (0.05, 0.3), (False, True)):
        rates = RATES[kind][0]
        cell = {"rates": rates, "studies": k, "tau2": tau2, "size": 100, "same people": same}
        generator, between = generator_for(kind, cell), between_of(kind, tau2, rates)
        studies = np.repeat(np.arange(k), np.resize([1, 6, 2, 3, 1, 4], k))
        truths = generator.multivariate_normal(logit(rates), between, (SETS, k))
        if same:
            data = observe(kind, generator, truths, 100)[:, studies]
        else:
            noise = generator.multivariate_normal(
                0 * logit(rates), between / 3, (SETS, len(studies))
            )
            data = observe(kind, generator, truths[:, studies] + noise, 100)
            between = between * 4 / 3
        for row in coverage(kind, cell, data, studies, logit(rates), between):
            if row["what"] in ("mean", "ratio or difference", "prediction"):
                yield row | {"kind": f"{kind}, shared rows"}


def thresholds_table(generator, k, tau2, size):
    scenario = ThresholdsScenario(k, 2.0, 0.8, (-2.5, -0.5), tau2, 0, tau2, 0.05, size, size)
    counts = scenario.draw(generator, 1)[0].reshape(k, -1)
    columns = [f"{group}_{j}" for group in ("diseased", "healthy") for j in (1, 2, 3)]
    truth = {"auc": ("area", area(2.0, 0.8))}
    for j, xi in enumerate(scenario.xi, 1):
        truth[f"sensitivity[{j}]"] = "mean", expit(2.0 + 0.8 * xi)
        truth[f"specificity[{j}]"] = "mean", expit(-xi)
    return pd.DataFrame(counts, columns=columns), truth


def paired_table(generator, k, tau2, size):
    rates, table, truth = np.array([[0.8, 0.7], [0.9, 0.95]]), {}, {}
    between = tau2 * np.kron([[1, -0.4], [-0.4, 1]], [[1, 0.6], [0.6, 1]])
    logits = generator.multivariate_normal(logit(rates).ravel(), between, k).T
    sizes = np.ceil(size * generator.lognormal(0, 0.6, k)).astype(int)
    for group, (positive, negative) in enumerate((("tp", "fn"), ("fp", "tn"))):
        chances = cross_tables.probabilities(-logits[2:] if group else logits[:2], np.full(k, 2.0))
        both, *alone, _ = generator.multinomial(sizes, (chances / chances.sum(0)).T).T
        measure, table[f"both_{positive}"] = ("sensitivity", "specificity")[group], both
        for test, only, rate in zip("AB", alone, rates[group], strict=True):
            table |= {f"{test}_{positive}": both + only, f"{test}_{negative}": sizes - both - only}
            truth[f"{measure}[{test}]"] = "mean", rate
        truth[f"{measure}_difference[A,B]"] = "ratio or difference", -np.diff(rates[group])[0]
    return pd.DataFrame(table), truth


TABLES = {"thresholds": thresholds_table, "paired": paired_table}


def slow_fits(kind, cell, **options):
    generator = generator_for(kind, cell, options)
    for _ in range(SLOW_SETS):
        table, truth = TABLES[kind](generator, *cell.values())
        try:
            yield (
                getattr(metalib, f"fit_{kind}")(table.assign(group=table.index % 2), **options),
                truth,
            )
        except metalib.MetalibError:
            continue


def fewer_cells(kind):
    for values in FEWER_CELLS:
        cell, held = dict(zip(("studies", "tau2", "size"), values, strict=True)), defaultdict(list)
        for fit, truth in slow_fits(kind, cell):
            for rule in RULES:
                terms = fit.estimates_with(rule)
                for term, (what, value) in truth.items():
                    held[what, term, rule].append(holds(terms[term], value))
        yield from summarised(kind, cell, held)


def subgroup_tests():
    """Two subgroups that do not differ, of large studies, where the χ² test does worst."""
    for kind, k, tau2 in product(RATES, (4, 6, 10, 20), TAU2):
        rates, cell = RATES[kind][0], {"studies": k, "tau2": tau2, "size": 300}
        generator = generator_for(kind, cell, "tests")
        truths = generator.multivariate_normal(
            logit(rates), between_of(kind, tau2, rates), (SETS, k)
        )
        data, options = observe(kind, generator, truths, 300), {"formula": "group", "method": "ML"}
        example, likelihood, full, _ = fit_together(kind, data, np.arange(k), **options)
        design = likelihood.design @ example._fitted.restrictions()["group"]
        reduced = replace(likelihood, design=design).fit()
        statistics = 2 * (full.log_likelihood - reduced.log_likelihood)[reduced.converged]
        _, df, _, spare, *_ = example._fitted.covariate_tests["group"]
        held = {
            ("test", "", "wald"): [chi_squared_p(max(value, 0), df) < 0.05 for value in statistics],
            ("test", "", "small_sample"): fdtrc(df, spare, np.maximum(statistics, 0) / df) < 0.05,
        }
        yield from summarised(kind, cell, held)
    for kind in TABLES:
        cell = {"studies": 6, "tau2": 0.3, "size": 300}
        tests = pd.concat(
            fit.covariate_tests()[:1] for fit, _ in slow_fits(kind, cell, formula="group")
        )
        rejected = (tests.dropna()[column] < 0.05 for column in ("p", "p_small_sample"))
        yield from summarised(
            kind, cell, {("test", "", r): x for r, x in zip(RULES, rejected, strict=True)}
        )


def misses(table):
    least = np.where(
        table.what.str.startswith("prediction") | table.kind.str.endswith("rows"), 92, 93
    )
    capped = (least == 93) & (table.studies >= 5) & (table.tau2 >= 0.3)
    missed = (table.small_sample < least) | (capped & (table.small_sample > 98))
    return table[missed.where(table.what != "test", table.small_sample > 7.5)]


def span(values):
    return " to ".join(dict.fromkeys(f"{end:.1f}" for end in (values.min(), values.max())))


PARTS = {
    **{kind: lambda kind=kind: grid(kind) for kind in RATES},
    **{kind: lambda kind=kind: fewer_cells(kind) for kind in TABLES},
    "tests": subgroup_tests,
    "rows": shared_rows,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        table = pd.DataFrame(PARTS[part]())
        by = table.groupby(["kind", "what", "studies"], sort=False)
        spans = by.small_sample.agg(span) + " (" + by.wald.agg(span) + ")"
        print(f"\n{part}: small-sample percentages, with the conventional ones in brackets")
        print(spans.unstack(fill_value="").to_string())
        print(f"\n{len(misses(table))} of {len(table)} miss their target:")
        print(misses(table).round(1).to_string(index=False), flush=True)
