"""What tells a sheet's rows apart: its studies, and their tests, cut-offs, outcomes or arms."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from metalib.tables import labels
from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, name_key, plain, quote
from metalib.tables.limits import MAX_GROUPS, MAX_OUTCOMES, MAX_TESTS
from metalib.tables.numbers import is_not_reported, is_number, is_wordy
from metalib.tables.recognise import of_estimates, of_tests
from metalib.tables.recognise.of_arms import NO_NETWORKS, control_among
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.roles import PARTS, Shape
from metalib.tables.vocabulary import first_named, has, meaning_of

_CITATION = re.compile(r"[^\W\d_]\D{1,60}(?:19|20)\d\d[a-z]?\)?|(?i:total)")
_YEAR = re.compile(r"\D*(?:1[89]|20)\d\d(?!\d).*")
_JUDGEMENTS = {"low", "high", "unclear", "lowrisk", "highrisk", "unclearrisk", "yes", "no"}
_EVERYONE = {"all", "overall", "total", "both", "combined", "pooled", "everyone"}
_MAY_BE_ARMS = ("arm", "group", "method", "subgroup", "part", None)
_LONGEST_NAME = 60
# Rows that differ in these are not one analysis, even if no study has two of them.
_APART = {"proportions": ("test", "outcome", "arm"), "outcomes": ("test", "outcome")}
_APART_IN_TESTS = ("test", "outcome", "method")
POOLED_IN_LEVELS = Answer("all the rows in a three-level model", {"rows": "multilevel"}, True)


class Factor(NamedTuple):
    """A column whose values sort rows into classes."""

    at: int
    name: str
    meaning: str | None
    values: list[str]
    """With those of the most studies first."""
    within: bool
    """Whether rows of one study differ in it."""
    crossed: bool
    """Whether they do so in most studies."""
    complete: bool
    """Whether it divides all the rows into a few groups, most of which have several studies."""


def label_roles(sheet: Sheet) -> dict[str, int]:
    """The column of labels, by its name or its cells, and that of any year that goes with them."""
    cells, at = sheet.cells, first_named(known.LABELS, sheet.headers)
    if at is None:
        at = next((at for at in cells.filled if _holds_citations(sheet, at)), None)
    # R and pandas save row names as a first column without a name.
    if at is None and cells.filled[:1] == [0] and not cells.headers[0] and not sheet.is_named(0):
        at = 0
    if at is None or (year := first_named(known.YEARS, sheet.headers)) is None:
        return {} if at is None else {"study": at}
    if name_key(sheet.headers[at]) in known.AUTHORS:
        return {"author": at, "year": year}
    # A label that the user has named, or that is a number, already tells the studies apart.
    texts, years = cells.texts(at), cells.texts(year)
    is_final = sheet.is_named(at) or all(map(is_number, filter(None, texts)))
    are_years = all(_YEAR.fullmatch(text) for text in years if any(map(str.isdigit, text)))
    splits = not is_final and are_years and labels.with_several_years(texts, years)
    return {"study": at} | ({"year": year} if splits or sheet.is_named(year) else {})


def _holds_citations(sheet: Sheet, at: int) -> bool:
    column = sheet.cells.columns[at]
    texts = set(column) - {""} if isinstance(column, list) and sheet.headers[at] else set()
    return len(texts) > 1 and all(map(_CITATION.fullmatch, texts))


def classes(sheet: Sheet, at: int) -> list[str]:
    """Each row's value, spelt as it first was, or "". A drug may well be called NR."""
    may_be_name = meaning_of(sheet.headers[at]) in ("arm", "group") or at == sheet.roles.get("arm")
    spellings: dict[str, str] = {}
    return [
        ""
        if is_not_reported(text) and text != "-" and not (may_be_name and text == "NR")
        else spellings.setdefault(plain(text), str(text))
        for text in sheet.cells.texts(at)
    ]


def factors(sheet: Sheet, positions: Sequence[int], studies: Sequence[Hashable]) -> list[Factor]:
    """The columns at `positions` that sort the rows into classes. Those of text come first."""
    rows, sorting = sheet.filled, []
    is_unique = len({studies[row] for row in rows}) == len(rows)
    for at in positions:
        header, meaning = sheet.headers[at], meaning_of(sheet.headers[at])
        if meaning is None and (is_unique or has(known.CLERICAL, header)):
            continue
        texts = classes(sheet, at)
        # An analysis may have its results in other columns than the rest.
        rows = list(range(len(texts))) if meaning == "analysis" else sheet.filled
        given = [row for row in rows if texts[row]]
        pairs = dict.fromkeys((studies[row], texts[row]) for row in given)
        values = [value for value, _ in Counter(value for _, value in pairs).most_common()]
        counts = Counter(study for study, _ in pairs)
        mixed = sum(count > 1 for count in counts.values())
        crossed, recurs = 2 * mixed > len(counts), 2 * len(values) <= len(pairs)
        # "Index test" is also a domain of QUADAS-2.
        if len(values) < 2 or (
            meaning in ("test", "outcome") and {*map(plain, values)} <= _JUDGEMENTS
        ):
            continue
        if all(map(is_number, values)) and meaning not in (
            "cut-off",
            "time",
            "subgroup",
            "analysis",
        ):
            # Numbers name classes only as codes. Under a plural, they are counts.
            are_codes = all(value.isdigit() and int(value) <= len(values) for value in values)
            is_plain = meaning or set(values) == {"0", "1"} or (crossed and recurs)
            if not (are_codes and is_plain) or name_key(header).endswith("s"):
                continue
        # A column of free text is not a grouping: its values do not recur between studies.
        is_prose = sum(map(len, values)) > _LONGEST_NAME * len(values)
        if meaning is None and (len(pairs) == len(values) or is_prose):
            continue
        complete = len(given) == len(rows) and (mixed > 0 or recurs) and len(values) <= MAX_GROUPS
        complete |= meaning == "analysis" and len(values) <= MAX_GROUPS
        sorting.append(
            Factor(at, sheet.cells.names[at], meaning, values, mixed > 0, crossed, complete)
        )
    return sorted(sorting, key=lambda factor: all(map(is_number, factor.values)))


def row_roles(sheet: Sheet, shape: Shape, *, asks: bool) -> dict[str, int]:
    """The columns that say which test, cut-off, arm or outcome each row holds."""
    if shape.form.name in ("cells", "sizes"):
        return _test_or_threshold(sheet, asks) if shape.parts == ("",) else {}
    if shape.form.name in ("events", "mean"):
        return _arm(sheet, shape) if sheet.plan.kind != "proportions" else {}
    headers = [header if at in sheet.others else "" for at, header in enumerate(sheet.headers)]
    at = first_named(known.OUTCOMES, headers)
    if at is None or shape.parts != ("",) or shape.form.kinds != ("outcomes",):
        return {}
    # Numbers under "outcomes" say how many a study has, and not which one a row holds.
    if name_key(headers[at]) == "outcomes" and not is_wordy(sheet.cells.texts(at)):
        return {}
    return {"outcome": at} | (of_estimates.between_rows(sheet) if "estimate" in sheet.roles else {})


def _test_or_threshold(sheet: Sheet, asks: bool) -> dict[str, int]:
    wanted, repeat = sheet.plan.kind, labels.repeat(sheet.typed)
    candidates = [at for at in sheet.others if meaning_of(sheet.headers[at]) == "test"]
    tests = sorted(factors(sheet, candidates, sheet.studies), key=lambda own: not own.within)
    test = tests[0] if tests and tests[0].within else None
    if wanted == "accuracy":
        return {"test": test.at} if test else {}
    # Columns such as test1 that name other tests from row to row hold different comparisons.
    blocks = sum(role.endswith("_test") for role in sheet.roles)
    if test and wanted is None and not (asks and 0 < blocks < len(test.values)):
        wanted = "paired" if repeat and not sheet.in_formula(test.at) else None
    if wanted == "paired":
        at = tests[0].at if tests else first_named(["test"], sheet.headers)
        return {} if at is None else {"test": at} | of_tests.joint_counts(sheet)
    cutoffs = [at for at in sheet.others if meaning_of(sheet.headers[at]) == "cut-off"]
    usual = first_named(known.CUTOFFS, sheet.headers)
    cutoffs = (
        [usual]
        if usual in cutoffs
        else [at for at in cutoffs if not is_wordy(sheet.cells.columns[at])]
    )
    return {"threshold": cutoffs[0]} if cutoffs and (wanted or repeat) else {}


def _arm(sheet: Sheet, shape: Shape) -> dict[str, int]:
    reference, named = sheet.option("reference"), sheet.selection.aliases.get("arm")
    if named is not None:
        return {"arm": named}
    is_asked = bool(sheet.plan.kind or sheet.wants_arms or shape.form.name == "mean")
    # Rows that repeat a study's counts describe the same people, and are no arms.
    counts = set(zip(sheet.studies, *map(sheet.cells.texts, sheet.results.values()), strict=True))
    if len(counts) == len(set(sheet.studies)):
        return {}

    def rank(factor: Factor) -> tuple[bool, bool, bool, int]:
        has_reference = reference is not None and control_among(factor.values, reference)
        return (
            not has_reference,
            not sheet.in_formula(factor.at),
            factor.meaning != "arm",
            len(factor.values),
        )

    candidates = factors(sheet, sheet.others, sheet.studies)
    for factor in sorted(
        (f for f in candidates if f.within and f.meaning in _MAY_BE_ARMS), key=rank
    ):
        # Yes and no, or 0 and 1, may also mark parts of a study that nobody means to compare.
        plainly = factor.meaning in ("arm", "group") or (factor.crossed and not factor.meaning)
        is_clear = (plainly and control_among(factor.values, None)) or sheet.in_formula(factor.at)
        if is_asked or (len(factor.values) == 2 and is_clear):
            return {"arm": factor.at}
    return {}


def to_compare(name: str, values: Sequence[str]) -> list[Answer]:
    """The options that compare each of a column's values with the likeliest reference."""
    control, *others = sorted(values, key=lambda value: not has(known.CONTROL, value))
    return [
        Answer(
            f"{quote(other)} against {quote(control)} within studies",
            ({"where": f"{name}={other}|{control}"} if others[1:] else {}) | {"reference": control},
        )
        for other in others[:3]
    ]


def _each_or_one(name: str, values: Sequence[str]) -> list[Answer]:
    return [
        Answer(f"an analysis of each {quote(name)}", {"by": name}),
        Answer(f"{quote(values[0])} alone", {"where": f"{name}={values[0]}"}),
    ]


def about_rows(sheet: Sheet, shape: Shape, kind: str) -> Iterator[Doubt]:
    """Ask before the rows of different tests, outcomes, arms or cut-offs are pooled."""
    part = next((role for role in PARTS if role in sheet.roles and kind != "accuracy"), "")
    parts, cutoffs = sheet.keys(part), sheet.keys("threshold")
    units = list(zip(sheet.studies, parts, strict=True))
    clash = _about_parts(sheet, part) if part else None
    if part == "test" or (clash and part == "outcome"):
        yield from filter(None, [clash])
        return
    # Rows that compete for one place in the table cannot be pooled at all.
    crowded = len({(units[row], cutoffs[row]) for row in sheet.filled}) < len(sheet.filled)
    crowded &= len({(parts[row], cutoffs[row]) for row in sheet.filled}) > 1
    is_single = len(shape.parts) == 1 and (part != "outcome" or len(set(parts)) == 1)
    apart = ("analysis", *(_APART.get(kind, _APART_IN_TESTS) if is_single else ()))
    sorting = factors(sheet, sheet.others, units)
    for factor in sorted(
        sorting, key=lambda own: own.meaning not in ("analysis", "test", "outcome")
    ):
        if doubt := _about_factor(sheet, factor, kind, factor.meaning in apart, crowded):
            clash = clash if doubt.note else None
            yield doubt
    yield from filter(None, [clash])


def _about_factor(
    sheet: Sheet, factor: Factor, kind: str, apart: bool, crowded: bool
) -> Doubt | None:
    name, meaning, values = factor.name, factor.meaning, factor.values
    things = (
        f"{meaning}s" if meaning in ("test", "outcome", "arm", "cut-off", "method") else "values"
    )
    says = f"Column {quote(name)} gives the rows different {things} ({listing(values)})."
    note = f"{says} They are in one table, where only a covariate tells them apart."
    if meaning == "cut-off" and not factor.within:
        return Doubt(name, says, note=note, answered=True)
    # The parts of a study are different people, unless one is everyone or codes hide what they are.
    are_codes = all(map(is_number, values)) and (meaning == "subgroup" or len(values) > 2)
    may_overlap = are_codes or bool(_EVERYONE & {*map(plain, values)})
    are_parts = meaning in ("part", "subgroup") and not (may_overlap or crowded)
    if not (apart or (factor.within and not are_parts)):
        return None
    answers = _each_or_one(name, values)
    if meaning == "cut-off" and kind == "accuracy":
        answers.insert(0, Answer("a curve through the cut-offs", {"kind": "thresholds"}))
    elif kind == "proportions" and factor.within and meaning in _MAY_BE_ARMS:
        answers = to_compare(name, values) + answers
        says += f" {NO_NETWORKS}" if meaning == "arm" and len(values) > 2 else ""
    elif meaning == "arm" and kind == "proportions":
        says += " To compare them, a study's rows need the same label."
    is_long = bool(sheet.roles.keys() & {"threshold", "arm", "outcome"})
    impossible = (
        factor.within and is_long and (crowded or (meaning, kind) == ("test", "thresholds"))
    )
    if not impossible:
        pooled = Answer(f"one analysis across {quote(name)}", {"kind": kind})
        # Where most values have a single study, an analysis of each is of little use.
        answers.insert(len(answers) if factor.complete else 0, pooled)
        answers += [POOLED_IN_LEVELS] if kind == "outcomes" and factor.within else []
    plainly = meaning in ("analysis", "outcome") or (meaning == "test" and kind not in _APART)
    in_levels = sheet.option("rows") == "multilevel" and meaning != "analysis"
    is_wanted_whole = bool(sheet.plan.kind or sheet.in_formula(factor.at) or in_levels)
    divides = plainly and factor.complete and (impossible or not is_wanted_whole)
    answered = sheet.is_chosen or in_levels or bool(sheet.option("rows") and meaning is None)
    return Doubt(
        name,
        says,
        tuple(answers),
        None if impossible else note,
        answered,
        name if divides else None,
        is_grave=meaning == "analysis",
    )


def _about_parts(sheet: Sheet, part: str) -> Doubt | None:
    """Whether the tests, outcomes or arms of each study can be put side by side."""
    at, cells = sheet.roles[part], sheet.cells
    name, texts = cells.names[at], classes(sheet, at)
    rows = [row for row in sheet.filled if texts[row]]
    values = [value for value, _ in Counter(texts[row] for row in rows).most_common()]
    seen: dict[tuple[str, str], int] = {}
    keys = {row: (sheet.studies[row], plain(texts[row].replace("_", " "))) for row in rows}
    twice = next((row for row in rows if seen.setdefault(keys[row], row) != row), None)
    limit = {"test": MAX_TESTS, "outcome": MAX_OUTCOMES, "arm": 2}[part]
    if len(values) > limit:
        says = f"Column {quote(name)} names {len(values)} {part}s and the limit is {limit}"
        if part == "arm":
            return Doubt(name, f"{says}. {NO_NETWORKS}", tuple(to_compare(name, values)))
    elif twice is not None and len(values) > 1:
        place = f"Study {quote(sheet.studies[twice])} ({cells.unit} {cells.lines[twice]})"
        says = (
            f"{place}, column {quote(name)}: the study has the {part} {quote(texts[twice])} twice"
        )
    else:
        return None
    if part == "arm":
        return Doubt(name, f"{says}. Give separate comparisons separate labels.")
    pooled = (
        Answer("each row as a study", {"kind": "accuracy"}) if part == "test" else POOLED_IN_LEVELS
    )
    divides = (
        2 * len(values) <= len(rows) and len(values) <= MAX_GROUPS and sheet.plan.kind != "paired"
    )
    says += f", so the {part}s cannot be fitted together."
    return Doubt(
        name, says, (*_each_or_one(name, values), pooled), divides=name if divides else None
    )
