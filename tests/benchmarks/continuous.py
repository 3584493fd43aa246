"""The continuous model: its processor time on one core, and the coverage of its intervals.

Give "coverage" to run the simulation too, which takes about three minutes. The exit status is 1 if
a timed fit steps down, or if ten times the studies cost over twenty times as much.
"""

import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from synthetic_markers import marker_table, truth

import metalib

REVIEWS = 200


def timings():
    tables = {
        "Exhaled nitric oxide": metalib.load("feno_all_cutoffs"),
        "20 studies of 10,000 a group, cut-offs 5.0, 5.1, …": marker_table(1, 20, 10_000, (5, 26)),
        "The same, half of them with one cut-off": marker_table(1, 20, 10_000, (1, 1, 2, 5)),
        "100 studies": marker_table(1, 100, 100),
        "1,000 studies": marker_table(1, 1000, 100),
    }
    metalib.fit_thresholds(marker_table(1, 5, 100), random_scale=False)  # pays for the imports
    print("\n| Table | Rows | Seconds, with both scales tried | Nodes |\n|---|---|---|---|")
    seconds, problems = [], []
    for name, table in tables.items():
        started = time.process_time()
        fit = metalib.fit_thresholds(table, model="continuous")
        seconds.append(time.process_time() - started)
        problems += fit.simplified
        print(f"| {name} | {len(table):,} | {seconds[-1]:.1f} | {fit.convergence.nodes} |")
    print(f"\nTen times the studies cost {seconds[-1] / seconds[-2]:.1f} times as much.")
    if seconds[-1] > 20 * seconds[-2]:
        problems.append("Time grows faster than the number of studies.")
    return problems


def coverage():
    true = truth()
    print(f"\n| Studies | Intervals | {' | '.join(true)} | Stepped down |")
    print("|---" * (len(true) + 3) + "|")
    for studies in (8, 20):
        tables = (marker_table(seed, studies, 100) for seed in range(REVIEWS))
        fits = [metalib.fit_thresholds(t, transform="identity", cutoffs="6") for t in tables]
        stepped = np.mean([not fit.random_scale for fit in fits])
        for interval in ("wald", "small_sample"):
            terms = [fit.estimates_with(interval) for fit in fits]
            held = [np.mean([e[t].lower < true[t] < e[t].upper for e in terms]) for t in true]
            shares = " | ".join(f"{share:.1%}" for share in [*held, stepped])
            print(f"| {studies} | {interval} | {shares} |", flush=True)


if __name__ == "__main__":
    problems = timings()
    if "coverage" in sys.argv:
        coverage()
    sys.exit("\n".join(problems) or None)
