"""The doubt that two outcomes are one result twice."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import quote
from metalib.tables.limits import MAX_OUTCOMES
from metalib.tables.recognise.doubts.effects import estimates
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.roles import is_of_pair, split

# The z-scores of two outcomes differ by √(2(1 − r)), which is below this only if r exceeds 0.93.
_ALIKE_SCORES = 0.37
# Whoever names them under "outcome" means two, unless they differ by little more than rounding.
_SAME_SCORES = 0.12
_VERSION = known.words(known.VERSION)


def one_result_twice(sheet: Sheet, parts: Sequence[str]) -> Iterator[Doubt]:
    """Two versions of a result, such as crude and adjusted, have nearly the same z-scores."""
    # Whoever gives their correlation means to fit them together.
    if any(map(is_of_pair, sheet.roles)):
        return
    outcomes = _in_rows(sheet) if "outcome" in sheet.roles else _side_by_side(sheet, parts)
    gap = _SAME_SCORES if "outcome" in sheet.roles else _ALIKE_SCORES
    for pair in combinations(outcomes, 2):
        stems = {_VERSION.sub("", own.name).strip("_ ") or "effect" for own in pair}
        if len(stems) > 1 and not _are_alike(pair[0].scores, pair[1].scores, gap):
            continue
        answers = [Answer(f"{own.shown} alone", own.alone) for own in pair]
        answers.append(Answer("both as outcomes", {"kind": "outcomes"}))
        says = f"{pair[0].shown} and {pair[1].shown} seem to be two versions of one result."
        note = f"{says} They were taken as two outcomes, whose errors must be closely correlated."
        is_named = len(parts) > 1 and sheet.has_named_results
        is_said = sheet.plan.kind or sheet.option("correlation") or is_named
        yield Doubt("results", says, answers, note, bool(is_said))
        return


class _Outcome(NamedTuple):
    name: str
    shown: str
    scores: np.ndarray
    alone: Mapping[str, Any]
    """The options that analyse it without the others."""


def _side_by_side(sheet: Sheet, parts: Sequence[str]) -> Iterator[_Outcome]:
    for part in parts:
        own = {split(role)[1]: at for role, at in sheet.results.items() if split(role)[0] == part}
        shown = sheet.names(own.get("ratio", own.get("estimate", 0)))
        yield _Outcome(part, shown, np.divide(*estimates(sheet, part)), sheet.naming(own))


def _in_rows(sheet: Sheet) -> Iterator[_Outcome]:
    at, scores = sheet.roles["outcome"], np.divide(*estimates(sheet, ""))
    names = classes(sheet, at)
    by_place = dict(zip(zip(sheet.studies, names, strict=True), scores, strict=True))
    for name in islice(filter(None, dict.fromkeys(names)), MAX_OUTCOMES):
        own = [by_place.get((study, name), np.nan) for study in dict.fromkeys(sheet.studies)]
        alone = {"where": f"{sheet.cells.names[at]}={name}"}
        yield _Outcome(name, quote(name), np.array(own), alone)


def _are_alike(first: np.ndarray, second: np.ndarray, gap: float) -> bool:
    both = np.isfinite(first + second)
    # Scores that are few, or that hardly vary, are alike too often by chance.
    if both.sum() < 4 or first[both].std() < 1.5 * _ALIKE_SCORES:
        return False
    first, second = first[both], second[both]
    # Adjusting shrinks the scores somewhat, and a version may have the opposite sign.
    slope = first @ second / (second @ second)
    slope = np.sign(slope) * (np.clip(abs(slope), 0.75, 1.33) if both.sum() > 6 else 1)
    return bool(np.mean((first - slope * second) ** 2) ** 0.5 < gap)
