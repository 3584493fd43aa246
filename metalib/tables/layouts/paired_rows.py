"""Several tests with a row each, as for metadta: study, test, tp, fn, fp, tn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metalib.tables.cells import Cells, texts_of
from metalib.tables.findings import Findings
from metalib.tables.kinds import accuracy, paired
from metalib.tables.kinds.base import Layout, Measures, valid_counts
from metalib.tables.labels import continued_labels, labels_repeat, typed_labels
from metalib.tables.layouts import long

_TEST = ("test", "tests", "indextest", "testname", "testtype", "modality")


def layout_of(cells: Cells, wanted: str | None, findings: Findings) -> Layout | None:
    """The names are those of an accuracy table with a covariate, so the rows must decide."""
    layout = _match(cells.names)
    if wanted not in (None, "paired") or layout.problems or layout.row_names is None:
        return None
    if not paired.KIND.match(cells.names).problems:
        return None
    if wanted is None:
        if not _tests_share_studies(cells, layout.row_names):
            return None
        findings.note(
            "Studies have rows for several tests, so the table was read as paired. To count each "
            "row as an independent study, analyse it as accuracy."
        )
    return layout


def _tests_share_studies(cells: Cells, column: int) -> bool:
    if not labels_repeat(cells):
        return False
    unseen = Findings("")
    typed = typed_labels(cells, unseen)[1]
    # The first row may be one of units, with no label.
    labels = continued_labels([typed[0] or "?", *typed[1:]], unseen)
    tests = (test.casefold() for test in texts_of(cells.columns[column]))
    named = {(label, test) for label, test in zip(labels, tests, strict=True) if test}
    return len(named) > len({label for label, _ in named})


def _match(names: Sequence[str]) -> Layout:
    layout = accuracy.KIND.match(names)
    long.find_row_names(names, _TEST, layout)
    return layout


def _clean(measures: Measures, usable: np.ndarray, _: Layout, findings: Findings) -> np.ndarray:
    usable = valid_counts(measures, usable, findings)
    return long.filled_rows(measures, list(paired.GROUPS.values()), usable, findings)


KIND = replace(paired.KIND, match=_match, clean=_clean)
