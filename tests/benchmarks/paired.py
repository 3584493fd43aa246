"""Paired tests: the time of each fit, and bias and coverage on synthetic tables.

Those of two tests are drawn only with --slow, and those of three and four only with --several.
"""

import sys
import time

import numpy as np

import metalib
from metalib.models.bayes import sampling
from metalib.simulation import simulate
from metalib.simulation.paired import PairedScenario, SeveralTestsScenario

TABLES = 200
SCENARIOS = [PairedScenario(11, 5), PairedScenario(11, 5, 1.0), PairedScenario(30, 15)]
# Each with its number of tables.
SEVERAL = {
    SeveralTestsScenario(8, size=15, rho=0, agreement=0.3): 80,
    SeveralTestsScenario(20, unreported=10, size=15, tau=0.7, rho=0.8): 50,
    SeveralTestsScenario(10, tests=4, unreported=3): 30,
    SeveralTestsScenario(150, unreported=150, size=8): 20,
}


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
    for tests in (3, 4):
        table = SeveralTestsScenario(20, tests, unreported=10).draw(np.random.default_rng(1))
        processor = time.process_time()
        fit_paired(table)
        print(
            f"{tests} tests, 20 studies: {time.process_time() - processor:.1f} s of processor time"
        )


def several_tests():
    print("Synthetic tables, in percent or percentage points:")
    for scenario, tables in SEVERAL.items():
        results = simulate([scenario], replications=tables, seed=1, jobs=1)
        results[["value", "mcse"]] *= 100
        results["kind"] = np.where(results.term.str.contains("difference"), "differences", "rates")
        summary = results.query("statistic != 'mse'").groupby(["method", "statistic", "kind"])
        print(scenario, f"{tables} tables")
        print(summary.agg({"value": ["min", "mean", "max"], "mcse": "max"}).round(1), flush=True)


def coverage():
    results = simulate(SCENARIOS, replications=TABLES, seed=1)
    results[["value", "mcse"]] *= 100
    rows = ["studies", "association_sd", "method", "term"]
    table = results.pivot(index=rows, columns="statistic", values=["value", "mcse"])
    print("Synthetic tables, in percent or percentage points:")
    print(table.round(2).to_string(na_rep=""))


if __name__ == "__main__":
    print()
    speed()
    if "--slow" in sys.argv:
        coverage()
    if "--several" in sys.argv:
        several_tests()
