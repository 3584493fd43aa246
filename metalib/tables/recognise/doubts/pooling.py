"""Doubts about pooling rows that are of different tests, outcomes, arms, cut-offs or people."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from metalib.tables.cells import listing, plain, quote
from metalib.tables.limits import MAX_GROUPS, MAX_OUTCOMES, MAX_TESTS
from metalib.tables.numbers import is_number, is_wordy
from metalib.tables.recognise.doubts.effects import estimates
from metalib.tables.recognise.of_arms import NO_NETWORKS
from metalib.tables.recognise.rows import MAY_BE_ARMS, Factor, classes, factors
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.roles import PARTS, Shape, is_count
from metalib.tables.vocabulary import CONTROL, EVERYONE, has, words

# What follows the year in a label such as "Li 2001 (men)".
_AFTER_YEAR = re.compile(r"(?<=(?:19|20)\d\d)\W.*")
# Classes that are alike reach this F less than once in 1,000 sheets of 14 rows.
_UNLIKE_CLASSES = 20
# Rows that differ in these are not one analysis, even if no study has two of them.
_APART = {"proportions": ("test", "outcome", "arm"), "outcomes": ("test", "outcome")}
_APART_IN_TESTS = ("test", "outcome", "method")
_IN_LEVELS = Answer("all the rows in a three-level model", {"rows": "multilevel"}, True)


def about_rows(sheet: Sheet, shape: Shape, kind: str) -> Iterator[Doubt]:
    part = next((role for role in PARTS if role in sheet.roles and kind != "accuracy"), "")
    parts, cutoffs, rows = sheet.keys(part), sheet.keys("threshold"), sheet.filled
    units = list(zip(sheet.studies, parts, strict=True))
    clashes = list(_about_parts(sheet, part)) if part else []
    if part == "test" or (clashes and part == "outcome"):
        yield from clashes
        return
    # Rows that compete for one place in the table cannot be pooled at all.
    crowded = len({(units[row], cutoffs[row]) for row in rows}) < len(rows)
    crowded &= len({(parts[row], cutoffs[row]) for row in rows}) > 1
    is_single = len(shape.parts) == 1 and (part != "outcome" or len(set(parts)) == 1)
    apart = ("analysis", *(_APART.get(kind, _APART_IN_TESTS) if is_single else ()))
    doubts = [
        doubt
        for factor in sorted(factors(sheet, sheet.others, units), key=lambda f: not _divides(f))
        if factor.meaning != "clerical" or _results_differ(sheet, factor.at, shape)
        if (doubt := _about_factor(sheet, factor, kind, factor.meaning in apart, crowded))
    ]
    if not (doubts or part or "threshold" in sheet.roles):
        doubts += _whole_and_parts(sheet, shape, kind)
    # A column that tells a study's repeated arms apart makes the better question.
    yield from doubts + ([] if any(doubt.note is None for doubt in doubts) else clashes)


def _divides(factor: Factor) -> bool:
    return factor.meaning in ("analysis", "test", "outcome")


def _counts(sheet: Sheet, shape: Shape) -> list[np.ndarray]:
    """The counts of each row, unless they are only the sizes that go with an estimate."""
    roles = filter(is_count, shape.roles) if "estimate" not in shape.roles else ()
    return [sheet.values(role) for role in roles]


def _numbered(texts: Sequence[str]) -> np.ndarray:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], int)


def _results_differ(sheet: Sheet, at: int, shape: Shape) -> bool:
    """Whether a column's classes explain the results, by a one-way analysis of variance."""
    counts, results = _counts(sheet, shape), estimates(sheet, shape.parts[0])[0]
    if len(counts) > 1:
        results = np.log((counts[0] + 0.5) / (counts[1] + 0.5))
    rows = np.flatnonzero(np.isfinite(results))
    results, codes = results[rows], _numbered(np.array(classes(sheet, at))[rows].tolist())
    if (spare := len(rows) - len(sizes := np.bincount(codes))) < 10:
        return False
    means = (np.bincount(codes, results) / sizes)[codes]
    between = np.sum((means - results.mean()) ** 2) / (len(sizes) - 1)
    return bool(between > _UNLIKE_CLASSES * np.sum((results - means) ** 2) / spare)


def _whole_and_parts(sheet: Sheet, shape: Shape, kind: str) -> Iterator[Doubt]:
    """The counts of a study's parts add up to those of the whole, and so roughly do weights."""
    stems = {study: _AFTER_YEAR.sub("", study) for study in set(sheet.studies)}
    studies, counts = _numbered([stems[study] for study in sheet.studies]), _counts(sheet, shape)
    is_whole = (several := np.bincount(studies) > 2)[studies]
    for size in counts if len(counts) > 1 else [estimates(sheet, shape.parts[0])[1] ** -2]:
        rest = np.bincount(studies, size)[studies] - size
        is_whole &= (size > 0) & (np.abs(rest - size) <= (0 if len(counts) > 1 else 0.3 * size))
    if not is_whole.any():
        return
    is_part, is_exact = np.isin(studies, studies[is_whole]) & ~is_whole, len(counts) > 1
    label = sheet.roles.get("study", sheet.roles.get("author"))
    for at in (*sheet.others, *([] if label is None else [label])):
        texts = np.array(sheet.cells.texts(at))
        wholes, parts = set(texts[is_whole]), dict.fromkeys(texts[is_part].tolist())
        # Weights add up by chance too, but not for the same class in study after study.
        is_regular = len(wholes) == 1 and is_whole.sum() >= max(3, several.sum() / 2)
        is_named = is_exact and (at == label or (len(wholes) == 1 and is_wordy(list(parts))))
        if not (wholes.isdisjoint(parts) and (is_regular or is_named)):
            continue
        name = sheet.cells.names[at]
        says = (
            f"The rows with {listing(parts)} in {quote(name)} seem to be parts of another row of "
            "their study, so that their people would count twice."
        )
        answers = (
            Answer("the rows of whole studies", {"where": f"{name}!={'|'.join(parts)}"}),
            Answer("all the rows", {"kind": kind}),
        )
        is_said = sheet.is_chosen or bool(sheet.option("rows"))
        yield Doubt(name, says, answers, f"{says} They were all pooled.", is_said)
        return


def _about_factor(
    sheet: Sheet, factor: Factor, kind: str, apart: bool, crowded: bool
) -> Doubt | None:
    name, meaning, values = factor.name, factor.meaning, factor.values
    is_thing = meaning in ("test", "outcome", "arm", "cut-off", "method")
    things = f"{meaning}s" if is_thing else "values"
    says = f"Column {quote(name)} gives the rows different {things} ({listing(values)})."
    note: str | None = f"{says} They are in one table, where only a covariate tells them apart."
    if meaning == "cut-off" and not factor.within:
        return Doubt(name, says, note=note, answered=True)
    # The parts of a study are different people, unless one is everyone or codes hide what they are.
    are_codes = all(map(is_number, values)) and (meaning == "subgroup" or len(values) > 2)
    has_everyone = any(words(EVERYONE).fullmatch(value) for value in values)
    may_overlap = are_codes or has_everyone or _have_one_size(sheet)
    are_parts = meaning in ("part", "subgroup") and not (may_overlap or crowded)
    if not (apart or (factor.within and not are_parts)):
        return None
    answers = _each_or_one(name, values)
    if meaning == "cut-off" and kind == "accuracy":
        answers.insert(0, Answer("a curve through the cut-offs", {"kind": "thresholds"}))
    elif kind == "proportions" and factor.within and meaning in MAY_BE_ARMS and not has_everyone:
        answers = _comparisons(name, values) + answers
        says += f" {NO_NETWORKS}" if meaning == "arm" and len(values) > 2 else ""
    elif meaning == "arm" and kind == "proportions":
        says += " To compare them, a study's rows need the same label."
    is_long = not sheet.roles.keys().isdisjoint({"threshold", "arm", "outcome"})
    if factor.within and is_long and (crowded or (meaning, kind) == ("test", "thresholds")):
        note = None
    else:
        pooled = Answer(f"one analysis across {quote(name)}", {"kind": kind})
        # Where most values have a single study, an analysis of each is of little use.
        answers.insert(len(answers) if factor.complete else 0, pooled)
        answers += [_IN_LEVELS] if kind == "outcomes" and factor.within else []
    in_levels = sheet.option("rows") == "multilevel" and meaning != "analysis"
    is_wanted_whole = note and (sheet.plan.kind or sheet.in_formula(factor.at) or in_levels)
    is_plain = _divides(factor) and factor.complete and not (meaning == "test" and kind in _APART)
    answered = sheet.is_chosen or in_levels or bool(sheet.option("rows") and meaning is None)
    divides = name if is_plain and not is_wanted_whole else None
    return Doubt(name, says, answers, note, answered, divides, is_grave=meaning == "analysis")


def _have_one_size(sheet: Sheet) -> bool:
    """Whether each study has the same total in all its rows, as if they were the same people."""
    if "total" not in sheet.roles:
        return False
    sizes = set(zip(sheet.studies, sheet.cells.texts(sheet.roles["total"]), strict=True))
    return len(sizes) == len(set(sheet.studies)) <= sheet.cells.rows - 3


def _about_parts(sheet: Sheet, part: str) -> Iterator[Doubt]:
    """Whether the tests, outcomes or arms of each study can be put side by side."""
    at, cells = sheet.roles[part], sheet.cells
    name, texts = cells.names[at], classes(sheet, at)
    rows = [row for row in sheet.filled if texts[row]]
    values = [value for value, _ in Counter(texts[row] for row in rows).most_common()]
    first: dict[tuple[str, str], int] = {}
    keys = {row: (sheet.studies[row], plain(texts[row].replace("_", " "))) for row in rows}
    twice = next((row for row in rows if first.setdefault(keys[row], row) != row), None)
    if len(values) > (limit := {"test": MAX_TESTS, "outcome": MAX_OUTCOMES, "arm": 2}[part]):
        says = f"Column {quote(name)} names {len(values)} {part}s and the limit is {limit}"
    elif twice is not None and len(values) > 1:
        place = f"Study {quote(sheet.studies[twice])} ({cells.unit} {cells.lines[twice]})"
        says = (
            f"{place}, column {quote(name)}: the study has the {part} {quote(texts[twice])} twice"
        )
    else:
        return
    if part == "arm" and len(values) > limit:
        yield Doubt(name, f"{says}. {NO_NETWORKS}", _comparisons(name, values))
    elif part == "arm":
        yield Doubt(name, f"{says}. Give separate comparisons separate labels.")
    else:
        pooled = (
            Answer("each row as a study", {"kind": "accuracy"}) if part == "test" else _IN_LEVELS
        )
        is_plain = len(values) <= min(len(rows) / 2, MAX_GROUPS) and sheet.plan.kind != "paired"
        says += f", so the {part}s cannot be fitted together."
        answers = [*_each_or_one(name, values), pooled]
        yield Doubt(name, says, answers, divides=name if is_plain else None)


def _each_or_one(name: str, values: Sequence[str]) -> list[Answer]:
    return [
        Answer(f"an analysis of each {quote(name)}", {"by": name}),
        Answer(f"{quote(values[0])} alone", {"where": f"{name}={values[0]}"}),
    ]


def _comparisons(name: str, values: Sequence[str]) -> list[Answer]:
    """The options that compare each of a column's first values with the likeliest reference."""
    control, *others = sorted(values, key=lambda value: not has(CONTROL, value))
    return [
        Answer(
            f"{quote(other)} against {quote(control)} within studies",
            ({"where": f"{name}={other}|{control}"} if others[1:] else {}) | {"reference": control},
        )
        for other in others[:3]
    ]
