"""Several tests with a row each, as for metadta: study, test, tp, fn, fp, tn."""

from dataclasses import replace

import numpy as np

from metalib.tables.cells import Cells, name_key
from metalib.tables.doubts import factors
from metalib.tables.findings import Findings
from metalib.tables.kinds import accuracy, paired
from metalib.tables.kinds.base import Layout, Measures, valid_counts
from metalib.tables.labels import labels_repeat, study_keys
from metalib.tables.layouts import long


def layout_of(cells: Cells, wanted: str | None, findings: Findings) -> Layout | None:
    """The names are those of an accuracy table with a covariate, so the rows must decide."""
    if wanted not in (None, "paired") or (layout := accuracy.KIND.match(cells.names)).problems:
        return None
    if not paired.KIND.match(cells.names).problems:
        return None
    others = [at for at in range(len(cells.names)) if at not in layout.positions.values()]
    found = factors(cells, others, study_keys(cells, several_rows=True), range(cells.rows))
    tests = [factor for factor in found if factor.meaning == "test"]
    test = max(tests, key=lambda factor: factor.within, default=None)
    if wanted is None:
        if not (test and test.within and labels_repeat(cells)) or findings.options.names(test.name):
            return None
        # Columns such as test1 that name other tests from row to row hold different comparisons.
        if findings.options.asks and 0 < len(findings.account.groups) < len(test.values):
            return None
        findings.note(
            "Studies have rows for several tests, so the table was read as paired. To count each "
            "row as an independent study, analyse it as accuracy."
        )
    layout.row_names = (
        test.at
        if test
        else next((at for at in others if name_key(cells.names[at]) == "test"), None)
    )
    layout.part, layout.several_rows = "test", True
    return None if layout.row_names is None else layout


def _clean(measures: Measures, usable: np.ndarray, _: Layout, findings: Findings) -> np.ndarray:
    usable = valid_counts(measures, usable, findings)
    return long.filled_rows(measures, list(paired.GROUPS.values()), usable, findings)


KIND = replace(paired.KIND, clean=_clean)
