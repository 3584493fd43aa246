"""Doubts about pooling rows that are of different tests, outcomes, arms, cut-offs or people."""

from collections import Counter
from collections.abc import Iterator, Sequence

from metalib.tables.cells import listing, plain, quote
from metalib.tables.limits import MAX_GROUPS, MAX_OUTCOMES, MAX_TESTS
from metalib.tables.numbers import is_number
from metalib.tables.recognise.doubts import overlap
from metalib.tables.recognise.of_arms import NO_NETWORKS
from metalib.tables.recognise.rows import MAY_BE_ARMS, Factor, classes, factors
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, each_or_one
from metalib.tables.roles import PARTS, Shape
from metalib.tables.vocabulary import (
    CONTROL,
    EVERYONE,
    EXCLUDED,
    INCLUDED,
    NAMED_CONTROL,
    NO,
    YES,
    has,
    words,
)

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
        if factor.meaning != "clerical" or overlap.results_differ(sheet, factor.at, shape)
        if (doubt := _about_factor(sheet, factor, kind, factor.meaning in apart, crowded))
    ]
    if not (doubts or part or "threshold" in sheet.roles):
        doubts += overlap.whole_and_parts(sheet, shape, kind)
    # A column that tells a study's repeated arms apart makes the better question.
    yield from doubts + ([] if any(doubt.note is None for doubt in doubts) else clashes)


def _divides(factor: Factor) -> bool:
    return factor.meaning in ("analysis", "test", "outcome")


def arms_in_labels(sheet: Sheet) -> Iterator[Doubt]:
    """Labels such as "Li 2001, placebo" make a study of each arm."""
    labels = dict.fromkeys(sheet.studies)
    controls = [label for label in labels if has(NAMED_CONTROL, label)]
    if len(labels) / 4 < len(controls) < len(labels):
        says = f"Labels such as {quote(controls[0])} seem to name arms."
        advice = "To compare them, give a study's rows one label, and their arms a column 'arm'."
        answers = [Answer("one proportion in all the arms", {"kind": "proportions"})]
        note = f"{says} Each was pooled as a study."
        yield Doubt("arms", f"{says} {advice}", answers, note, sheet.is_chosen)


def marked_rows(sheet: Sheet, kind: str) -> Iterator[Doubt]:
    """A column such as "Include?" or "Excluded" says that some rows do not belong."""
    for at in sheet.others:
        for header, mark in ((INCLUDED, NO), (EXCLUDED, YES)):
            if not words(header).fullmatch(sheet.headers[at].strip("? ")):
                continue
            name, texts = sheet.cells.names[at], sheet.cells.texts(at)
            marked = [texts[row] for row in sheet.filled if words(mark).fullmatch(texts[row])]
            # A column of that name may also count the people who were included or excluded.
            is_a_flag = len(set(filter(is_number, texts))) <= 2
            if is_a_flag and 0 < len(marked) < len(sheet.filled):
                says = f"Column {quote(name)} marks {len(marked)} of the rows as left out."
                others = {"where": f"{name}!={'|'.join(dict.fromkeys(marked))}"}
                answers = [Answer("the other rows", others), Answer("all the rows", {"kind": kind})]
                yield Doubt(name, says, answers, f"{says} They were kept.", sheet.is_chosen)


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
    # The parts of a study are different people, unless one is everyone, codes hide what they are,
    # or they are subgroups of several kinds.
    are_codes = all(map(is_number, values))
    are_several = len(values) > 2
    may_overlap = (are_codes or are_several) if meaning == "subgroup" else are_codes and are_several
    has_everyone = any(words(EVERYONE).match(value) for value in values)
    may_overlap = may_overlap or has_everyone or overlap.have_one_size(sheet)
    are_parts = meaning in ("part", "subgroup") and not (may_overlap or crowded)
    if not (apart or (factor.within and not are_parts)):
        return None
    answers = each_or_one(name, values[:1])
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
        answers = [*each_or_one(name, values[:1]), pooled]
        yield Doubt(name, says, answers, divides=name if is_plain else None)


def _comparisons(name: str, values: Sequence[str]) -> list[Answer]:
    """The options that compare each of a column's first values with the likeliest reference."""
    control, *others = sorted(values, key=lambda value: not has(CONTROL, value))
    pairs = [(other, control) for other in others[:3]]
    if len(values) == 2 and not has(CONTROL, control):
        pairs.append((control, others[0]))
    return [
        Answer(
            f"{quote(treated)} against {quote(reference)} within studies",
            ({"where": f"{name}={treated}|{reference}"} if others[1:] else {})
            | {"reference": reference},
        )
        for treated, reference in pairs
    ]
