"""Designs that are out of scope, which a sheet is told by name."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from metalib.tables.cells import listing, plain
from metalib.tables.numbers import is_wordy
from metalib.tables.recognise.doubts.effects import estimates
from metalib.tables.recognise.of_arms import NO_NETWORKS, NO_PRE_POST, is_pre_post
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.vocabulary import TREATMENTS, has

TOPIC = "design"
_NO_DOSE_RESPONSE = (
    "Each study has a reference level and further levels of a dose. Dose-response meta-analysis "
    "is out of scope, since a study's levels share that reference."
)


def out_of_scope(sheet: Sheet, arms: Sequence[str]) -> Iterator[Doubt]:
    is_chosen = bool(sheet.plan.kind)
    if is_pre_post(arms):
        says = f"It has results for {listing(arms)}. {NO_PRE_POST}"
        note = f"{NO_PRE_POST} They were compared as if they were two separate groups."
        yield Doubt(TOPIC, says, (), note, is_chosen or sheet.wants_arms)
    # A reference level has no effect and no error.
    estimate, error = estimates(sheet, "")
    with_reference = {sheet.studies[row] for row in np.flatnonzero((estimate == 0) & ~(error > 0))}
    studies = len(set(sheet.studies))
    if 2 * len(with_reference) > studies and len(sheet.filled) > 2 * studies:
        says = f"{_NO_DOSE_RESPONSE} Keep one contrast of each study, such as its highest level."
        yield Doubt(TOPIC, says, (), _NO_DOSE_RESPONSE, is_chosen, is_grave=True)
    yield from _network(sheet)


def _network(sheet: Sheet) -> Iterator[Doubt]:
    """Two columns name the arms of each comparison, and some treatment is in both."""
    cells, named = sheet.cells, [at for at in sheet.others if has(TREATMENTS, sheet.headers[at])]
    for first, second in combinations(named, 2):
        rows = zip(cells.texts(first), cells.texts(second), strict=True)
        pairs = list(dict.fromkeys(pair for pair in rows if all(pair)))
        in_both = {plain(pair[0]) for pair in pairs} & {plain(pair[1]) for pair in pairs}
        # Numbers are codes of treatments under treat1 and treat2, and otherwise sizes or doses.
        are_names = is_wordy(cells.columns[first]) or sheet.headers[first].endswith("1")
        if len(pairs) > 2 and in_both and are_names:
            a, b = cells.names[first], cells.names[second]
            says = f"{sheet.names(first, second)} name {len(pairs)} comparisons. {NO_NETWORKS}"
            answers = (
                Answer("an analysis of each comparison", {"by": f"{a},{b}"}),
                Answer("the first of them", {"where": f"{a}={pairs[0][0]},{b}={pairs[0][1]}"}),
            )
            note = f"{says} They were nevertheless pooled as one."
            yield Doubt(TOPIC, says, answers, note, bool(sheet.plan.kind))
            return
