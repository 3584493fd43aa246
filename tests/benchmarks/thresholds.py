"""Single MREM fits of synthetic tables, beside a bivariate fit of the same studies."""

import os
import time
from dataclasses import replace

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np

from metalib import fit_accuracy, fit_thresholds
from metalib.papers.hamza2009.scenarios import SCENARIOS, as_table, synthetic_cage, synthetic_fnac
from metalib.tables import at_threshold


def ten_categories(seed):
    scenario = replace(
        SCENARIOS[1], studies=12, xi=tuple(np.linspace(-4, 1, 9)), var_residual=0.015
    )
    return as_table(scenario.draw(np.random.default_rng(seed), 1)[0], "ten-category")


def median_seconds(fit, tables):
    seconds = []
    for table in tables:
        started = time.process_time()
        fit(table)
        seconds.append(time.process_time() - started)
    return np.median(seconds)


if __name__ == "__main__":
    print("\n| Studies × categories | MREM, s | Times a bivariate fit |\n|---|---|---|")
    for name, make in {
        "29 × 3": synthetic_fnac,
        "10 × 5": synthetic_cage,
        "12 × 10": ten_categories,
    }.items():
        tables = [make(seed) for seed in range(5)]
        mrem = median_seconds(fit_thresholds, tables)
        bivariate = median_seconds(
            lambda t: fit_accuracy(at_threshold(t, 2), rho_interval="wald"), tables
        )
        print(f"| {name} | {mrem:.2f} | {mrem / bivariate:.0f} |")
