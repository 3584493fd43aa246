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
from metalib.engines.structures import Unstructured
from metalib.simulation.proportions import ProportionsScenario

OUR_SETS, R_SETS = 1000, 60


def proportions(studies):
    events, totals = ProportionsScenario(studies, 1.11, 1.0, 40, 30).draw(generator(), OUR_SETS)
    counts = np.stack([events, totals], axis=-1)[:, :, None]
    model = MixedLikelihood(Binomial(), counts, np.ones((studies, 1, 1)), Unstructured(1))
    return model, {"events": events, "total": totals}


# Name → R's model, and a function giving ours with its data as (sets, studies, ...) columns.
CASES = {
    f"binomial, {studies} studies": ("glmer", proportions, studies) for studies in (10, 25, 50, 100)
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
    print("| Case | R | R, ms a fit | metalib, ms a fit | Ratio | Largest difference in the mean |")
    print("|---|---|---|---|---|---|")
    for name, (r_model, make, size) in CASES.items():
        if not all(word in name for word in words):
            continue
        model, columns = make(size)
        started = time.perf_counter()
        fit = model.fit()
        ours = (time.perf_counter() - started) / OUR_SETS
        assert fit.converged.all(), f"{name}: {(~fit.converged).sum()} fits failed"
        theirs, estimates = run_r(r_model, columns)
        gap = np.nanmax(np.abs(estimates - fit.coefficients[:R_SETS, 0]))
        times = f"{1000 * theirs:.0f} | {1000 * ours:.2f} | {theirs / ours:.0f}"
        print(f"| {name} | `{r_model}` | {times} | {gap:.0e} |")


if __name__ == "__main__":
    main(sys.argv[1:])
