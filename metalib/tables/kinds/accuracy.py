"""One two-by-two table per study: a test's results against the reference standard."""

from functools import partial

import numpy as np

from metalib.tables.findings import Findings
from metalib.tables.kinds.base import (
    Kind,
    Layout,
    Measures,
    leave_out,
    match_names,
    valid_counts,
    whole_groups,
)


def _spellings(truth: str, result: str) -> set[str]:
    short, full = truth[0] + result[0], truth + result
    words = {full, f"{full}s"}
    return {
        *words,
        *(word + short for word in words),
        *(short + word for word in words),
        *(truth + result[:3], truth[0] + result[:3], f"n{short}", f"{short}s"),
    }


SYNONYMS = {
    "tp": _spellings("true", "positive"),
    "fn": _spellings("false", "negative"),
    "fp": _spellings("false", "positive"),
    "tn": _spellings("true", "negative"),
}
# Each group's two cells, and the measure that is left without it.
_GROUPS = {"diseased": ("tp", "fn", "specificity"), "healthy": ("fp", "tn", "sensitivity")}


def _clean(measures: Measures, usable: np.ndarray, _: Layout, findings: Findings) -> np.ndarray:
    usable = valid_counts(measures, usable, findings)
    for *cells, _remaining in _GROUPS.values():
        whole_groups(measures, cells, usable, findings)
    anybody = np.any([values > 0 for values in measures.values()], axis=0)
    for group, (first, second, remaining) in _GROUPS.items():
        absent = usable & anybody & ~(measures[first] > 0) & ~(measures[second] > 0)
        measures[first][absent] = measures[second][absent] = 0
        for row in np.flatnonzero(absent).tolist():
            findings.note(
                f"{findings.study(row)} reports no {group} participants ({first} and {second} "
                f"are taken as 0), so it counts for {remaining} only."
            )
    leave_out(usable & ~anybody, "reports no participants", findings)
    return usable & anybody


KIND = Kind(
    name="accuracy",
    needs="tp, fn, fp and tn",
    holds="a two-by-two table",
    counts=True,
    match=partial(match_names, synonyms=SYNONYMS),
    clean=_clean,
    other_uses={
        "proportions": ", or take its sensitivity or specificity with metalib.tables.proportions_of"
    },
)
