"""Fits per second beside R's, on the same synthetic data sets and one core each.

Needs Rscript with metafor, lme4 and jsonlite. Give words from a case's name to run only that.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd

from metalib.engines.families import Binomial
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Unstructured
from metalib.simulation.bivariate import AccuracyScenario, OutcomesScenario, design
from metalib.simulation.proportions import ProportionsScenario

OUR_SETS, R_SETS = 1000, 60


def proportions(studies):
    events, totals = ProportionsScenario(studies, 1.11, 1.0, 40, 30).draw(generator(), OUR_SETS)
    counts = np.stack([events, totals], axis=-1)[:, :, None]
    model = MixedLikelihood(Binomial(), counts, np.ones((studies, 1, 1)), Unstructured(1))
    return model, {"events": events, "total": totals}


def accuracy(studies):
    counts = AccuracyScenario(studies).draw(generator(), OUR_SETS)
    model = MixedLikelihood(Binomial(), counts, design(studies, 2), Unstructured(2))
    return model, {"events": counts[..., 0], "total": counts[..., 1]}


def outcomes(studies):
    scenario = OutcomesScenario("", studies, 0.25, 0.25, 0.8, 0.8, median_variance=0.25)
    estimates, within = scenario.draw(generator(), OUR_SETS)
    model = NormalLikelihood(estimates, within, design(studies, 2), Unstructured(2))
    return model, {"estimate": estimates, "first": within[..., 0], "second": within[..., 1]}


# Name → R's model, and a function giving ours with its data as (sets, studies, ...) columns.
CASES = {
    f"{name}, {studies} studies": (r_model, make, studies)
    for name, r_model, make, sizes in (
        ("binomial", "glmer", proportions, (10, 25, 50, 100)),
        ("bivariate normal", "rma.mv", outcomes, (5, 10, 50)),
        ("bivariate binomial", "glmer, Laplace", accuracy, (10, 50)),
    )
    for studies in sizes
}


def generator():
    return np.random.default_rng(1)


def run_r(model, columns):
    shape = (R_SETS, *next(iter(columns.values())).shape[1:])
    index = dict(zip(("set", "study", "outcome"), np.indices(shape), strict=False))
    rows = pd.DataFrame({name: v[:R_SETS].ravel() for name, v in (index | columns).items()})
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder) / "sets.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), model, Path(folder) / "sets.csv"]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return found["seconds"] / R_SETS, np.array(found["estimates"], dtype=float)


def main(words):
    print(
        "| Case | R | R, ms a fit | metalib, ms a fit | Ratio | Largest gap in a mean | R failed |"
    )
    print("|---|---|---|---|---|---|---|")
    for name, (r_model, make, size) in CASES.items():
        if not all(word in name for word in words):
            continue
        model, columns = make(size)
        started = time.perf_counter()
        fit = model.fit()
        ours = (time.perf_counter() - started) / OUR_SETS
        assert fit.converged.all(), f"{name}: {(~fit.converged).sum()} fits failed"
        theirs, (means, heights) = run_r(r_model, columns)
        failed = np.isnan(means) | (heights < fit.log_likelihood[:R_SETS] - 1e-4)
        gap = np.abs(means - fit.coefficients[:R_SETS, 0])[~failed].max()
        times = f"{1000 * theirs:.0f} | {1000 * ours:.2f} | {theirs / ours:.0f}"
        print(f"| {name} | {r_model} | {times} | {gap:.0e} | {failed.sum()} |")


if __name__ == "__main__":
    main(sys.argv[1:])
