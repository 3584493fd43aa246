"""The exact model of two arms and the three-level model, timed beside metafor's in one run.

R needs metafor, lme4, BiasedUrn and numDeriv. The catheter trials are used if they are in the
folder METALIB_OUTSIDE_DATA, and all other tables are synthetic.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
from scipy.special import expit

import metalib

OPTIONS = {"exact": {"model": "exact"}, "levels": {"rows": "multilevel"}}


def trials(count, size, logit):
    generator = np.random.default_rng(count)
    totals = np.ceil(size * generator.uniform(0.5, 1.5, count)).astype(int)
    control = generator.normal(logit, 0.5, count)
    logits = {"treated": control + generator.normal(-0.7, 0.7, count), "control": control}
    table = pd.DataFrame({"study": [f"Synthetic {n}" for n in range(count)]})
    for arm, values in logits.items():
        table[f"{arm}_events"], table[f"{arm}_total"] = (
            generator.binomial(totals, expit(values)),
            totals,
        )
    return table


def rows(count):
    generator = np.random.default_rng(count)
    studies, errors = (
        np.sort(generator.integers(count // 5, size=count)),
        generator.uniform(0.1, 0.4, count),
    )
    truths = generator.normal(0.3, 0.4, count)[studies] + generator.normal(0, 0.3, count)
    columns = {"effect_estimate": generator.normal(truths, errors), "effect_se": errors}
    return pd.DataFrame({"study": [f"Synthetic {n}" for n in studies], **columns})


def ours(model, table, **options):
    """The median processor seconds of the public function, and what R prints after its own."""
    seconds = []
    for _ in range(5):
        start = time.process_time()
        fit = metalib.fit_outcomes(table, **OPTIONS[model], **options)
        seconds.append(time.process_time() - start)
    variances = [value.estimate for term, value in fit.estimates.items() if term.startswith("tau2")]
    return np.median(seconds), np.array([*fit["mean[effect]"][:2], *variances])


def theirs(model, table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "studies.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), model, file]
        seconds, *values = map(float, subprocess.check_output(command, text=True).split())
    return seconds, np.array(values)


if __name__ == "__main__":
    beside = {"18 trials with rare events": ("exact", trials(18, 150, -3.3))}
    if folder := os.environ.get("METALIB_OUTSIDE_DATA"):
        beside = {
            "catheter trials": ("exact", metalib.read(Path(folder, "catheters_rare_events.csv")))
        }
    for name, case in (beside | {"three levels, 1,000 rows": ("levels", rows(1000))}).items():
        (own, values), (other, their_values) = ours(*case), theirs(*case)
        gap = np.abs(values - their_values).max()
        print(
            f"{name}: {own:.3f} s, R {other:.2f} s, {other / own:.0f} times; largest gap {gap:.1g}"
        )
    print(f"10 trials of 60,000: {ours('exact', trials(10, 30_000, -2))[0]:.3f} s")
    robust = {"interval": "robust", "correlation": 0.6}
    print(f"three levels with CR2, 10,000 rows: {ours('levels', rows(10_000), **robust)[0]:.2f} s")
