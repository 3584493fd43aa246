"""Synthetic reviews of a continuous marker, drawn from the continuous model."""

import numpy as np
import pandas as pd
from scipy.special import expit

LOCATIONS, SCALES = np.array([6.6, 5.5]), np.array([0.45, 0.25])
TIGHT = np.arange(50, 76) / 10


def marker_table(seed, studies, size, reported=(1, 3, 8), scale_sd=0.15, cutoffs=TIGHT, shift=0):
    """Each study reports a run of neighbouring cut-offs, of a length drawn from `reported`.

    In every second study (late = 1), `shift` is added to the location of the diseased.
    """
    generator, rows = np.random.default_rng(seed), []
    for study in range(studies):
        locations = LOCATIONS + 0.2 * generator.normal() + 0.2 * generator.normal(size=2)
        locations[0] += shift * (study % 2)
        scales = SCALES * np.exp(scale_sd * generator.normal(size=2))
        count = generator.choice(reported)
        own = cutoffs[generator.integers(len(cutoffs) - count + 1) :][:count]
        results = generator.logistic(locations, scales, (size, 2))
        for cutoff in own:
            tp, fp = (results >= cutoff).sum(0)
            rows.append((f"Synthetic {study}", cutoff, tp, size - tp, fp, size - fp, study % 2))
    return pd.DataFrame(rows, columns=["study", "threshold", "tp", "fn", "fp", "tn", "late"])


def table_that_defeats_the_mrem():
    """Studies with a high marker report only 6.2, which then seems the most lenient cut-off."""
    usual = marker_table(1, 5, 200, (2,), cutoffs=np.array([5.6, 6.0]))
    high = marker_table(2, 3, 200, (1,), cutoffs=np.array([5.0]))
    return pd.concat([usual, high.assign(study="High " + high.study, threshold=6.2)])


def truth():
    """The true values of four terms, by brute force on a fine grid."""
    grid = np.linspace(0, 14, 140_001)
    sensitivity, false_positive = expit((LOCATIONS - grid[:, None]) / SCALES).T
    return {
        "sensitivity_at[6]": np.interp(6, grid, sensitivity),
        "specificity_at[6]": 1 - np.interp(6, grid, false_positive),
        "auc": -np.trapezoid(sensitivity, false_positive),
        "best_cutoff": grid[(sensitivity - false_positive).argmax()],
    }
