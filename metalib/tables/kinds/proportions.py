"""One proportion per study: events out of a total."""

from functools import partial

import numpy as np

from metalib.tables.findings import Findings
from metalib.tables.kinds.base import Kind, Layout, Measures, leave_out, match_names, valid_counts

_SYNONYMS = {
    "events": {
        *("event", "cases", "case", "successes", "responders", "positives", "deaths", "r", "xi"),
        *("nevents", "noofevents", "numberofevents", "ncases", "noofcases", "numberofcases"),
        *("numerator", "num", "eventcount"),
    },
    "total": {
        *("n", "ni", "totals", "ntotal", "totaln", "samplesize", "denominator", "denom"),
        *("participants", "patients", "subjects", "totalparticipants", "totalpatients"),
        *("noofparticipants", "numberofparticipants", "noofpatients", "numberofpatients"),
    },
}


def _clean(measures: Measures, usable: np.ndarray, _: Layout, findings: Findings) -> np.ndarray:
    usable = valid_counts(measures, usable, findings)
    events, total = measures["events"], measures["total"]
    for row in np.flatnonzero(usable & (events > total)).tolist():
        findings.row_problem(
            row,
            "column 'events'",
            f"{events[row]:.0f} events exceed the total of {total[row]:.0f}. "
            "Correct them; the two may be swapped.",
        )
    blank = np.isnan(events) | np.isnan(total)
    leave_out(usable & blank, "lacks its events or its total", findings)
    leave_out(usable & ~blank & (total == 0), "has no participants", findings)
    return usable & ~blank & (total > 0)


KIND = Kind(
    name="proportions",
    needs="events and total",
    holds="a proportion",
    counts=True,
    match=partial(match_names, synonyms=_SYNONYMS),
    clean=_clean,
)
