"""Row e of the trisomy report, its hardest Bayesian fit, on ten seeds.

The exit status is 1 if a fit reaches the cap on its draws without meeting its targets.
"""

import sys
import time

import metalib
from metalib.models.bayes.sampling import MAX_DRAWS

if __name__ == "__main__":
    table, missed = metalib.load("trisomy_completed"), 0
    print("\n| Studies | Seed | Draws | R-hat | Effective | Divergent | Processor s | Met |")
    print("|---" * 8 + "|")
    for seed in range(1, 11):
        for studies in (11, 30):
            started = time.process_time()
            fit = metalib.fit_paired(
                table[:studies], method="Bayes", seed=seed, max_draws=MAX_DRAWS
            )
            diverged, diagnostics = fit.posterior.diverged, fit.posterior.diagnostics
            print(
                f"| {studies} | {seed} | {diverged.shape[1]} | {diagnostics.rhat.max():.4f} | "
                f"{diagnostics.effective.min():.0f} | {diverged.mean():.1%} | "
                f"{time.process_time() - started:.0f} | {fit.convergence.converged} |",
                flush=True,
            )
            missed += not fit.convergence.converged
    sys.exit(missed > 0)
