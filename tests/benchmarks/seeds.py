"""How Bayesian fits stop, seed by seed: `python seeds.py [telomerase | 11 | 30] [SEEDS]`.

The numbers are those of the studies in row e of the trisomy report, its hardest Bayesian fit. The
exit status is 1 if a fit reaches the cap on its draws without meeting its targets.
"""

import sys
import time
from functools import partial

import pandas as pd

import metalib
from metalib.models.bayes.sampling import MAX_DRAWS

FITS = {"telomerase": partial(metalib.fit_accuracy, metalib.load("telomerase"))} | {
    str(studies): partial(metalib.fit_paired, metalib.load("trisomy_completed")[:studies])
    for studies in (11, 30)
}


def run(name, seed):
    """The sampler's record, and the limits of the first specificity with their stated errors."""
    started = time.process_time()
    fit = FITS[name](method="Bayes", seed=seed, max_draws=MAX_DRAWS)
    posterior = fit.posterior
    rate = next(term for term in fit.outcomes if term.startswith("specificity"))
    return {
        "draws": posterior.diverged.shape[1],
        "R-hat": posterior.diagnostics.rhat.max(),
        "effective": posterior.diagnostics.effective.min(),
        "limit error": posterior.diagnostics.limit_error.max(),
        "divergent": posterior.diverged.mean(),
        "lower limit": fit[rate].lower,
        "its stated error": posterior.monte_carlo_error.lower[rate],
        "processor s": time.process_time() - started,
        "met": int(fit.convergence.converged),
    }


if __name__ == "__main__":
    seeds, missed = range(1, 1 + int(sys.argv[2] if sys.argv[2:] else 10)), False
    for name in sys.argv[1:2] or FITS:
        runs = pd.DataFrame([run(name, seed) for seed in seeds])
        print(name, runs.describe().round(4).to_string(), sep="\n", flush=True)
        missed |= not runs.met.all()
    sys.exit(missed)
