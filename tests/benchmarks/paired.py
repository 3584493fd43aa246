"""Paired tests: the time of each fit, and bias and coverage on 200 synthetic tables per scenario.

The second part runs only with --slow.
"""

import sys
import time

import metalib
from metalib.models.bayes import sampling
from metalib.simulation import simulate
from metalib.simulation.paired import PairedScenario

TABLES = 200
SCENARIOS = [PairedScenario(11, 5), PairedScenario(11, 5, 1.0), PairedScenario(30, 15)]


def speed():
    fit_paired = metalib.fit_paired
    cases = [("trisomy", {}), ("trisomy", {"model": "normal"})]
    cases += [("trisomy_completed", {"method": "Bayes", "seed": 2013})] * sampling.available()
    for name, options in cases:
        for studies in (11, 30):
            wall, processor = time.perf_counter(), time.process_time()
            fit = fit_paired(metalib.load(name)[:studies], **options)
            print(
                f"{fit.model}, {fit.method}, {studies} studies: {time.perf_counter() - wall:.1f} s "
                f"({time.process_time() - processor:.1f} s of processor time)",
                *(fit.posterior.notes() if fit.posterior else ()),
            )


def coverage():
    found = simulate(SCENARIOS, replications=TABLES, seed=1)
    found[["value", "mcse"]] *= 100
    rows = ["studies", "association_sd", "method", "term"]
    table = found.pivot(index=rows, columns="statistic", values=["value", "mcse"])
    print("Synthetic tables, in percent or percentage points:")
    print(table.round(2).to_string(na_rep=""))


if __name__ == "__main__":
    print()
    speed()
    if "--slow" in sys.argv:
        coverage()
