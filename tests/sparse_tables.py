"""Seeded synthetic tables of 2 to 8 small studies, with rates near 0 and 1 and many zeros.

The test suite checks the first 120. `python tests/sparse_tables.py 5000` checks more.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import metalib
from metalib.tables import check

# Out of every 20 tables. The slower models get fewer.
KINDS = ["proportions"] * 7 + ["paired"] + ["accuracy"] * 8 + ["outcomes"] * 3 + ["thresholds"]
LARGEST_LOGIT_SE = 30


def sparse_table(seed):
    generator, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    studies = generator.integers(2, 9)
    sizes = generator.integers(0, generator.choice([6, 20, 80]), (studies, 2))
    spread = generator.choice([0, 0.5, 1.5, 3]) * generator.normal(size=(studies, 2))
    logits = generator.choice([-4, -2.5, 2.5, 4], 2) + spread
    events = generator.binomial(sizes, special.expit(logits))
    rest = sizes - events
    if kind == "proportions":
        columns = {"events": events[:, 0], "total": sizes[:, 0]}
    elif kind == "accuracy":
        columns = {"tp": events[:, 0], "fn": rest[:, 0], "fp": rest[:, 1], "tn": events[:, 1]}
    elif kind == "outcomes":
        halves = np.where(sizes > 0, 0.5, np.nan)
        values = np.log((events + halves) / (rest + halves))
        errors = np.sqrt(1 / (events + halves) + 1 / (rest + halves))
        columns = {"a_estimate": values[:, 0], "a_se": errors[:, 0], "corr_a_b": 0.6}
        columns |= {"b_estimate": values[:, 1], "b_se": errors[:, 1]}
    elif kind == "paired":
        both = generator.binomial(events, 0.8)
        second = both + generator.binomial(rest, 0.1)
        columns = {"both_tp": both[:, 0], "both_fp": both[:, 1]}
        for test, positive in (("a", events), ("b", second)):
            cells = np.hstack([positive, sizes - positive]).T
            columns |= dict(
                zip([f"{test}_{c}" for c in ("tp", "fp", "fn", "tn")], cells, strict=True)
            )
    else:
        middle = generator.binomial(rest, 0.4)
        cells = {
            "diseased": (events, middle, rest - middle),
            "healthy": (rest - middle, middle, events),
        }
        columns = {
            f"{group}_{j + 1}": counts[:, at]
            for at, (group, parts) in enumerate(cells.items())
            for j, counts in enumerate(parts)
        }
    return kind, pd.DataFrame({"study": list("ABCDEFGH"[:studies]), **columns})


def outcome_of(seed):
    """The model that was fitted, or "message". Anything unsound raises AssertionError."""
    kind, table = sparse_table(seed)
    try:
        with warnings.catch_warnings(action="error"):
            fit = getattr(metalib, f"fit_{kind}")(table)
    except metalib.MetalibError as error:
        assert "the table" in str(error), seed  # noqa: PT017
        return kind, "message"
    terms = fit.tidy()
    main = terms.filter(regex=r"^(proportion|sensitivity|specificity|mean\[.\]|alpha)$", axis=0)
    if kind == "accuracy":
        counts = check(table, kind).frame
        main = main[[(counts.tp + counts.fn).any(), (counts.fp + counts.tn).any()]]
    if kind == "paired":
        main = terms.filter(regex=r"^(sensitivity|specificity)\[", axis=0).dropna(how="all")
    if kind == "thresholds" and not fit.has_curve:
        main = terms.filter(regex=r"^(sensitivity|specificity)\[", axis=0).dropna(how="all")
    assert len(main), seed
    assert np.isfinite(main.drop(columns="se")).all(axis=None), seed
    assert not np.isinf(terms).any(axis=None), seed
    assert not (
        (terms.lower > terms.estimate + 1e-9) | (terms.upper < terms.estimate - 1e-9)
    ).any(), seed
    errors = terms.se.filter(regex=r"^(logit_|mean|alpha|beta|xi)").dropna()
    # No logit can be known better than from everyone in one sample with a rate of one half.
    floor = 2 / np.sqrt(8 * 2 * 80)
    assert (errors < LARGEST_LOGIT_SE).all(), seed
    assert (errors.drop("beta", errors="ignore") > floor).all(), seed
    assert (
        fit.model.split()[0] in ("binomial", "bivariate", "unstructured", "MREM") or fit.simplified
    ), seed
    return kind, fit.model


def _checked(seed):
    try:
        return outcome_of(seed)
    except Exception as error:
        return "FAILED", f"seed {seed}: {error!r}"


if __name__ == "__main__":
    outcomes = Counter(Parallel(-1)(delayed(_checked)(seed) for seed in range(int(sys.argv[1]))))
    for (kind, outcome), count in sorted(outcomes.items()):
        print(f"{kind}: {outcome}: {count}")
    sys.exit(any(kind == "FAILED" for kind, _ in outcomes))
