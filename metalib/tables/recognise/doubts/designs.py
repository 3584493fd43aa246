"""Designs that are out of scope, which a sheet is told by name."""

import re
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
_VERSUS = re.compile(r"(?i)\s(?:vs?\.?|versus)\s")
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
    is_reference = (estimate == 0) & ~(error > 0)
    if (at := sheet.roles.get("ratio", sheet.roles.get("estimate"))) is not None:
        for row in np.flatnonzero(np.isnan(estimate)):
            is_reference[row] = has("ref(?:eren(?:ce|t))?", sheet.cells.texts(at)[row])
    with_reference = {sheet.studies[row] for row in np.flatnonzero(is_reference)}
    studies = len(set(sheet.studies))
    if 2 * len(with_reference) > studies and sheet.cells.rows > 2 * studies:
        says = f"{_NO_DOSE_RESPONSE} Keep one contrast of each study, such as its highest level."
        yield Doubt(TOPIC, says, (), _NO_DOSE_RESPONSE, is_chosen, is_grave=True)
    yield from _network(sheet)


def _network(sheet: Sheet) -> Iterator[Doubt]:
    """One or two columns name the arms of each comparison, and some treatment is on both sides."""
    cells, named = sheet.cells, [at for at in sheet.others if has(TREATMENTS, sheet.headers[at])]
    # Numbers are codes of treatments under treat1 and treat2, and otherwise sizes or doses.
    firsts = [at for at in named if is_wordy(cells.columns[at]) or _is_first(sheet.headers[at])]
    for columns in (*combinations(named, 2), *combinations(named, 1)):
        rows = dict.fromkeys(zip(*map(cells.texts, columns), strict=True))
        sides = {row: row if columns[1:] else _VERSUS.split(row[0]) for row in rows}
        pairs = {row: own for row, own in sides.items() if len(own) == 2 and all(own)}
        left, right = ({plain(pair[side]) for pair in pairs.values()} for side in (0, 1))
        if len(pairs) > 2 and left & right and columns[0] in firsts:
            names = [cells.names[at] for at in columns]
            first = ",".join(map("=".join, zip(names, next(iter(pairs)), strict=True)))
            says = f"There are {len(pairs)} comparisons in {sheet.names(*columns)}. {NO_NETWORKS}"
            answers = (
                Answer("an analysis of each comparison", {"by": ",".join(names)}),
                Answer("the first of them", {"where": first}),
            )
            note = f"{says} They were nevertheless pooled as one."
            yield Doubt(TOPIC, says, answers, note, bool(sheet.plan.kind))
            return


def _is_first(header: str) -> bool:
    return header.rstrip("])").endswith("1")
