"""Single MREM fits of synthetic tables, beside a bivariate fit of the same studies.

With the word `convergence`, how often a correlated random slope converges. With `misfit`, how often
the review finds fault with the continuous model.
"""

import os
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[2]))

import numpy as np

from metalib import fit_accuracy, fit_thresholds, read
from metalib.papers.hamza2009.scenarios import SCENARIOS, as_table, synthetic_cage, synthetic_fnac
from metalib.review.cutoffs import misfit
from metalib.tables import at_threshold
from tests.synthetic_markers import marker_table

HARD = Path(__file__).parents[1] / "hard" / "thresholds_ten_categories.csv"
NINE_THRESHOLDS = tuple(np.linspace(-4, 1, 9))


def drawn(seed, **changes):
    counts = replace(SCENARIOS[1], **changes).draw(np.random.default_rng(seed), 1)
    return as_table(counts[0], "benchmark")


def seconds(fit, table):
    started = time.process_time()
    fit(table)
    return time.process_time() - started


def bivariate(table):
    return fit_accuracy(at_threshold(table, 2), rho_interval="wald")


def speed():
    ten = partial(drawn, xi=NINE_THRESHOLDS, var_residual=0.015)
    makers = {
        "29 × 3": synthetic_fnac,
        "10 × 5": synthetic_cage,
        "12 × 10": partial(ten, studies=12),
        "30 × 10": partial(ten, studies=30),
        "12 × 10, small groups with empty cells": partial(ten, studies=12, diseased=25, healthy=40),
    }
    designs = {name: [make(seed) for seed in range(5)] for name, make in makers.items()}
    designs["30 × 10, a variance of 0"] = [read(HARD)]
    print("\n| Studies × categories | Median, s | Slowest, s | Median over a bivariate fit's |")
    print("|---|---|---|---|")
    for name, tables in designs.items():
        mrem, other = ([seconds(fit, t) for t in tables] for fit in (fit_thresholds, bivariate))
        ratio = np.median(mrem) / np.median(other)
        print(f"| {name} | {np.median(mrem):.2f} | {max(mrem):.2f} | {ratio:.0f} |", flush=True)


def convergence():
    makers = {"FNAC": synthetic_fnac, "CAGE": synthetic_cage, "Six": partial(drawn, studies=6)}
    print("\n| Synthetic studies | Tables | Converged | On the boundary |\n|---|---|---|---|")
    for name, make in makers.items():
        options = {"random_slope": "correlated", "negative_covariance": name == "FNAC"}
        fits = [fit_thresholds(make(seed), **options) for seed in range(100, 110)]
        converged = [fit for fit in fits if not fit.simplified]
        boundary = sum(fit.convergence.boundary for fit in converged)
        print(f"| {name} | {len(fits)} | {len(converged)} | {boundary} |", flush=True)


def misfits():
    """In a bent table, a fifth of the healthy have a result above every cut-off."""
    options = {"transform": "identity", "random_scale": False, "interval": "small_sample"}
    designs = [(3, (4,), 0), (6, (3, 8), 0), (12, (1, 3, 8), 0), (8, (26,), 1), (12, (8, 16), 1)]
    print("\n| Studies | Bent | Poor fits, of 20 |\n|---|---|---|")
    for studies, reported, bent in designs:
        poor = 0
        for seed in range(300, 320):
            table = marker_table(seed, studies, 300, reported, scale_sd=0)
            extra = bent * (table.tn // 5)
            fit = fit_thresholds(table.assign(fp=table.fp + extra, tn=table.tn - extra), **options)
            poor += bool(misfit(fit, fit.pooled_alone()))
        print(f"| {studies} | {'yes' if bent else 'no'} | {poor} |", flush=True)


if __name__ == "__main__":
    {"speed": speed, "convergence": convergence, "misfit": misfits}[[*sys.argv, "speed"][1]]()
