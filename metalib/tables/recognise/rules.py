"""The ordered table of rules that give the columns of results their roles."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from metalib.tables import numbers, packed
from metalib.tables import vocabulary as known
from metalib.tables.cells import Cells, Percent, name_key
from metalib.tables.recognise import of_arms, of_estimates, of_tests
from metalib.tables.recognise.sheet import Answer, Doubt, Headers, Match, Sheet, has_digits
from metalib.tables.roles import (
    OF_ARMS,
    OF_ROWS,
    SCALES,
    Shape,
    by_outcome,
    is_role,
    shapes_of,
    split,
)
from metalib.tables.vocabulary import Positions, has, words

Rule = Callable[[Headers], Match]


def _plain_estimate(headers: Headers) -> Match:
    """metafor writes a proportion's own logit as yi, beside xi and ni."""
    return Match() if len(of_arms.counted(headers).roles) == 2 else of_estimates.plain(headers)


# The first rule whose roles make a whole result is taken.
RULES: tuple[Rule, ...] = (
    of_tests.cross_classified,
    of_tests.side_by_side,
    of_tests.categories,
    of_tests.two_by_two,
    of_tests.group_sizes,
    of_estimates.standard,
    of_estimates.stubs,
    _plain_estimate,
    of_estimates.named_effect,
    of_arms.two_arms,
    of_arms.counted,
    of_estimates.plain,
    of_estimates.reported,
    of_estimates.with_sizes,
    of_arms.share,
    of_arms.correlation,
    of_arms.one_arm,
    of_estimates.named_after,
)
# Once the user has named a whole result, only these may add further tests, outcomes or arms to it.
_EXTENDING = (of_tests.side_by_side, of_estimates.standard, of_estimates.stubs, of_arms.two_arms)
# Fewer known names, such as "cases" and "n", may only describe the sample.
_CONVINCING = 4
# The words that a header needs for its cells to be taken as several numbers.
_PACKED: dict[tuple[str, ...], str] = {
    ("lower", "upper"): known.LEVEL,
    ("events", "total"): r"[^\W_]+\s*/\s*[^\W_]+",
    ("events",): known.PERCENT,
    ("mean", "sd"): "mean sd",
    ("", "se"): known.ERROR,
}


@dataclass(frozen=True, eq=False)
class Reading:
    """A rule's match, with one column of the sheet for each role."""

    roles: dict[str, int]
    shape: Shape
    match: Match
    units: dict[str, str]


class Choice(NamedTuple):
    """The reading to take, if there is one, and the other whole ones."""

    reading: Reading | None
    others: list[Reading]


def known_names(names: list[str]) -> int:
    """How many of a row's texts the best-fitting rule knows as headers."""
    matches = (rule(Headers(names, names)).roles for rule in RULES)
    return max(len({positions[0] for positions in roles.values()}) for roles in matches)


def choose(sheet: Sheet) -> Choice:
    """The reading that uses most of what the user has named and then comes first in `RULES`."""
    choice = _choice(sheet, _readings(sheet, with_words=False))
    if choice.reading and choice.reading.shape.complete:
        return choice
    # A column with a role's own name holds words: the message should point at its cells.
    return _choice(sheet, _readings(sheet, with_words=True))


def _choice(sheet: Sheet, readings: list[Reading]) -> Choice:
    whole = [reading for reading in readings if reading.shape.complete]
    wanted = sheet.plan.kind
    fitting = [reading for reading in readings if wanted in (None, *reading.shape.form.kinds)]
    filled = {reading: _rows_filled(sheet, reading) for reading in whole} if len(whole) > 1 else {}
    enough = 0 if sheet.option("incomplete") == "drop" else max(filled.values(), default=0) / 2

    def rank(reading: Reading) -> tuple[int, bool, bool, bool]:
        form = reading.shape.form.name
        has_arms = form in OF_ARMS or any("treated_" in role for role in reading.roles)
        needs_arms = wanted == "outcomes" and form in ("events", "mean")
        return (
            -sum(map(sheet.is_named, reading.roles.values())),
            not has_arms if sheet.wants_arms else needs_arms,
            filled.get(reading, enough) < enough,
            form == "errors",
        )

    best = min((reading for reading in fitting if reading in whole), key=rank, default=None)
    largest = max(fitting, key=lambda reading: len(reading.roles), default=None)
    if best is None:
        # A whole result of another kind explains more than a part of the wanted one.
        return Choice(whole[0] if whole else largest, whole)
    is_weak = len(best.roles) < _CONVINCING and not sheet.is_named(*best.roles.values())
    if is_weak and largest and largest not in whole and len(largest.roles) > len(best.roles):
        best = min([largest, best], key=readings.index)
    # Beside tp, fn, fp and tn, columns such as "cases" and "n" describe the sample.
    is_exact = all(name_key(sheet.headers[at]) == role for role, at in best.roles.items())
    forms = (best.shape.form.name, whole[0].shape.form.name)
    if forms == ("events", "cells") and wanted and is_weak and not is_exact:
        best = whole[0]
    return Choice(best, [reading for reading in whole if reading is not best])


def _rows_filled(sheet: Sheet, reading: Reading) -> int:
    """The rows that have all the numbers of some test or outcome."""
    by_part: dict[str, dict[str, np.ndarray]] = {}
    for role, at in reading.roles.items():
        part, base = split(role)
        by_part.setdefault(part, {})[base] = has_digits(sheet.cells, at)
    filled = np.zeros(sheet.cells.rows, bool)
    for part in reading.shape.parts:
        own = by_part.get(part) or by_part[""]
        patterns = list(zip(*(given.tolist() for given in own.values()), strict=True))
        is_whole = {row: shapes_of(compress(own, row))[0].complete for row in set(patterns)}
        filled |= np.array([is_whole[row] for row in patterns], bool)
    return int(filled.sum())


def _readings(sheet: Sheet, *, with_words: bool) -> list[Reading]:
    offered = [
        (name, at)
        for at in sorted({*sheet.others, *sheet.results.values()})
        for name in _names_of(sheet, at, with_words)
    ]
    names, positions = [name for name, _ in offered], [at for _, at in offered]
    scales = scale_columns(sheet.cells)
    headers = Headers(names, [sheet.cells.names[at] for at in positions], sheet.plan, scales)
    own: Positions = {
        name: [names.index(name)]
        for name in sheet.selection.aliases
        if name in names and is_role(name) and name not in OF_ROWS
    }
    is_whole = (shape := shapes_of(own)[0]).complete and shape.form.name != "errors"
    matches = [rule(headers) for rule in (_EXTENDING if is_whole else RULES)]
    matches += [Match(own)] if is_whole else []
    readings = (_reading(sheet, match, names, positions) for match in matches if match.roles)
    return [reading for reading in readings if reading.shape.roles]


def scale_columns(cells: Cells) -> list[str]:
    """Those in which a checked table keeps its scales. A covariate may have such a name too."""
    named = (name for name in cells.names if name.endswith("_scale"))
    return [name for name in named if set(cells.texts(cells.names.index(name))) & set(SCALES)]


def _names_of(sheet: Sheet, at: int, with_words: bool) -> list[str]:
    """What a column is offered to the rules as. One of words is no result, whatever its header."""
    header, column = sheet.headers[at], sheet.cells.columns[at]
    aliases = [name for name, position in sheet.selection.aliases.items() if position == at]
    if len(aliases) > 1:
        return aliases
    if header == "n" and "N" in sheet.headers and not aliases:
        header = "events n"
    if header.casefold() == "r" and not aliases and (sheet.numbers(at) % 1 > 0).any():
        header = "Pearson r"
    sample = numbers.first_reported(column)
    is_percent = any(isinstance(text, Percent) or text.endswith("%") for text in sample)
    if is_percent and has(known.SHARE, header):
        header += " %"
    for roles in packed.held_by(sample):
        if roles not in _PACKED or has(_PACKED[roles], header):
            stem = words(_PACKED.get(roles, known.LEVEL)).sub(" ", header)
            # The limits keep the level that the header gives them.
            return [f"{header if r in ('lower', 'upper') else stem} {r}".strip() for r in roles]
        if roles == ("lower", "upper") and not (aliases or with_words):
            return []
    is_kept = aliases or header.endswith("_scale") or (with_words and is_role(header.casefold()))
    return [header] if is_kept or not numbers.is_wordy(column) else []


def _reading(sheet: Sheet, match: Match, names: list[str], positions: list[int]) -> Reading:
    """Take one column for each role: the user's, one of the role's own name, or else ask."""
    chosen, rivals = {}, {}
    for role, candidates in match.roles.items():
        named = [own for own in candidates if sheet.is_named(positions[own])]
        exact = [own for own in candidates if name_key(names[own]) == name_key(role)]
        usual = [own for own in candidates if not has("population|tested|examined", names[own])]
        best = named or exact or usual or candidates
        chosen[role] = best[0]
        if len(best) > 1:
            rivals[role] = [positions[own] for own in best]
        elif exact and not named and len(candidates) > 1:
            others = sheet.names(*(positions[own] for own in candidates if own != best[0]))
            match.notes.append(f"Column '{role}' was used; {others} is only a covariate.")
    chosen = by_outcome(chosen)
    roles = {role: positions[own] for role, own in chosen.items()}
    shape = shapes_of(roles)[0]
    for role, candidates in list(rivals.items())[:1]:
        # Renaming one column of an arm or an effect would part it from the others.
        rest = roles if shape.parts == ("",) and shape.form.kinds == ("outcomes",) else {}
        answers = [Answer(sheet.names(at), sheet.naming(rest | {role: at})) for at in candidates]
        says = f"Columns {sheet.names(*candidates)} could each be {role}."
        match.doubts.append(Doubt(role, says, answers))
    units = {role: known.unit_of(split(role)[1], names[own]) for role, own in chosen.items()}
    return Reading(roles, shape, match, {role: unit for role, unit in units.items() if unit})
