"""Each model's processor time and peak memory on synthetic tables of 100 to 10,000 studies.

Give words from a case's name to run only that. The paired multinomial model takes minutes at
10,000 studies, and goes that far only with --slow. The exit status is 1 if a fit steps down to a
simpler model, or if ten times the studies cost over twenty times as much.
"""

import os
import sys
import time
import tracemalloc

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd

import metalib
from metalib.simulation import thresholds
from metalib.simulation.bivariate import AccuracyScenario
from metalib.simulation.paired import PairedScenario

SIZES = (100, 1000, 10_000)
# Linear growth is a factor of 10 a step and quadratic growth 100.
MOST_GROWTH = 20


def accuracy_table(generator, studies):
    right, sizes = AccuracyScenario(studies).draw(generator, 1)[0].T
    (tp, tn), (fn, fp) = right, sizes - right
    return labelled({"tp": tp, "fn": fn, "fp": fp, "tn": tn})


def proportions_table(generator, studies):
    return metalib.tables.proportions_of(accuracy_table(generator, studies))["sensitivity"]


def outcomes_table(generator, studies):
    """A quarter of the studies lack the second outcome."""
    errors = generator.uniform(0.2, 0.8, (2, studies))
    truth, noise = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], (2, studies)).mT
    estimates = 0.5 * truth + errors * noise
    columns = {"A_estimate": estimates[0], "A_se": errors[0]}
    second = {"B_estimate": estimates[1], "B_se": errors[1], "corr_A_B": 0.5}
    reported = np.arange(studies) % 4 > 0
    return labelled(columns | {k: np.where(reported, v, np.nan) for k, v in second.items()})


def thresholds_table(generator, studies):
    scenario = thresholds.ThresholdsScenario(**vars(thresholds.SCENARIOS[1]) | {"studies": studies})
    return thresholds.as_table(scenario.draw(generator, 1)[0], "three-category")


def paired_table(generator, studies):
    return PairedScenario(studies, unreported=studies // 4).draw(generator)


def labelled(columns):
    return pd.DataFrame(columns).rename(index="Synthetic {}".format).reset_index(names="study")


def table_of(make, studies):
    """Scenarios are limited in size, so a large table is joined from small ones."""
    generator = np.random.default_rng(1)
    parts = [make(generator, SIZES[0]).drop(columns="study") for _ in range(studies // SIZES[0])]
    return labelled(pd.concat(parts, ignore_index=True))


def fit_and_describe(fit, **options):
    def run(table):
        result = fit(table, **options)
        result.influence()
        (result.study_curves if result.kind == "thresholds" else result.study_estimates)()
        return result

    return run


def borrowing(table):
    result = metalib.borrowing_of_strength(table)
    result.contributions(), result.leave_one_out(), result.missing_outcomes()
    return result


CASES = {
    "proportions, binomial": (proportions_table, fit_and_describe(metalib.fit_proportions)),
    "proportions, normal": (
        proportions_table,
        fit_and_describe(metalib.fit_proportions, model="normal"),
    ),
    "accuracy, binomial": (accuracy_table, fit_and_describe(metalib.fit_accuracy)),
    "accuracy, normal": (accuracy_table, fit_and_describe(metalib.fit_accuracy, model="normal")),
    "outcomes": (outcomes_table, fit_and_describe(metalib.fit_outcomes)),
    "borrowing, with leave-one-out": (outcomes_table, borrowing),
    "thresholds": (thresholds_table, fit_and_describe(metalib.fit_thresholds)),
    "paired, normal": (paired_table, fit_and_describe(metalib.fit_paired, model="normal")),
    "paired, multinomial": (paired_table, fit_and_describe(metalib.fit_paired)),
}


def measure(run, table):
    """Seconds, peak megabytes and the result. Tracing memory adds a little to the time."""
    tracemalloc.start()
    started = time.process_time()
    result = run(table)
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6, result


def main(words, slow):
    heading = " / ".join(f"{size:,}" for size in SIZES)
    print(f"\n| Model, at {heading} studies | Seconds | Growth | Peak MB | Growth |")
    print("|---|---|---|---|---|")
    problems = []
    for name, (make, run) in CASES.items():
        if not all(word in name for word in words):
            continue
        run(make(np.random.default_rng(1), 20))  # pays for the imports
        sizes = SIZES[:-1] if "multinomial" in name and not slow else SIZES
        *costs, results = zip(*(measure(run, table_of(make, size)) for size in sizes), strict=True)
        cells = []
        for what, values in zip(("time", "memory"), np.array(costs), strict=True):
            growth = values[1:] / values[:-1]
            cells += [
                " / ".join(f"{v:.3g}" for v in values),
                ", ".join(f"×{g:.1f}" for g in growth),
            ]
            if growth.max() > MOST_GROWTH:
                problems.append(f"{name}: {what} grows faster than the number of studies.")
        problems += [f"{name}: {note}" for result in results for note in result.simplified]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main([word for word in sys.argv[1:] if word != "--slow"], "--slow" in sys.argv)
