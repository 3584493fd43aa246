"""What tells a sheet's rows apart: its studies, and their tests, cut-offs, outcomes or arms."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from metalib.tables import labels
from metalib.tables import vocabulary as known
from metalib.tables.cells import Column, name_key, plain
from metalib.tables.limits import MAX_GROUPS
from metalib.tables.numbers import is_not_reported, is_number, is_wordy
from metalib.tables.recognise import of_estimates, of_tests
from metalib.tables.recognise.of_arms import control_among
from metalib.tables.recognise.sheet import Sheet
from metalib.tables.roles import Shape
from metalib.tables.vocabulary import first_named, has, meaning_of

_CITATION = re.compile(r"[^\W\d_]\D{1,60}(?:19|20)\d\d[a-z]?\)?|(?i:total)")
_YEAR = re.compile(r"\D*(?:1[89]|20)\d\d(?!\d).*")
_JUDGEMENTS = {"low", "high", "unclear", "lowrisk", "highrisk", "unclearrisk", "yes", "no"}
MAY_BE_ARMS = ("arm", "group", "method", "subgroup", "part", None)
_MAY_BE_NUMBERS = ("cut-off", "time", "subgroup", "analysis")
_LONGEST_NAME = 60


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
    """Each row's value, spelt as it first was, or "" where it is not reported."""
    texts, spellings = sheet.cells.texts(at), dict[str, str]()
    distinct = dict.fromkeys(texts)
    # A drug may well be called NR, or even NA beside a placebo. Beside a plus, a dash is negative.
    names = {"-"} if "+" in distinct else set()
    if meaning_of(sheet.headers[at]) in ("arm", "group") or at == sheet.roles.get("arm"):
        names.add("NR")
    if len(distinct) == 2 and any(has(known.NAMED_CONTROL, text) for text in distinct):
        names |= {"NR", "NA"}
    spelt = {
        text: spellings.setdefault(plain(text), str(text))
        for text in distinct
        if text in names or not is_not_reported(text)
    }
    return [spelt.get(text, "") for text in texts]


def factors(sheet: Sheet, positions: Sequence[int], studies: Sequence[Hashable]) -> list[Factor]:
    """The columns at `positions` that sort the rows into classes. Those of text come first."""
    rows, sorting = sheet.filled, []
    is_unique = len({studies[row] for row in rows}) == len(rows)
    for at in positions:
        header, meaning = sheet.headers[at], meaning_of(sheet.headers[at])
        if meaning is None and (is_unique or _is_measured(sheet.cells.columns[at])):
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
        if all(map(is_number, values)) and meaning not in _MAY_BE_NUMBERS:
            # Numbers name classes only as codes: the first few, or a set that each study repeats.
            are_first = all(value.isdigit() and int(value) <= len(values) for value in values)
            is_plain = meaning or set(values) == {"0", "1"} or (crossed and recurs)
            come_back = crossed and len(given) == len(pairs) >= 0.75 * len(values) * len(counts)
            come_back &= len(counts) > 2
            # Under a plural, they are counts.
            is_plural = re.search("[^isu]s$", name_key(header))
            if is_plural or not ((are_first and is_plain) or come_back):
                continue
        # A column of free text is not a grouping: its values do not recur between studies.
        is_prose = sum(map(len, values)) > _LONGEST_NAME * len(values)
        if meaning is None and (len(pairs) == len(values) or is_prose):
            continue
        complete = len(given) == len(rows) and (mixed > 0 or recurs) and len(values) <= MAX_GROUPS
        complete |= meaning == "analysis" and len(values) <= MAX_GROUPS
        if meaning is None and has(known.CLERICAL, header):
            meaning = "clerical"
        sorting.append(
            Factor(at, sheet.cells.names[at], meaning, values, mixed > 0, crossed, complete)
        )
    return sorted(sorting, key=lambda factor: all(map(is_number, factor.values)))


def _is_measured(column: Column) -> bool:
    return isinstance(column, np.ndarray) and len(np.unique(column)) > MAX_GROUPS


def row_roles(sheet: Sheet, shape: Shape) -> dict[str, int]:
    """The columns that say which test, cut-off, arm or outcome each row holds."""
    if shape.form.name in ("cells", "sizes"):
        return _test_or_threshold(sheet) if shape.parts == ("",) else {}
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


def _test_or_threshold(sheet: Sheet) -> dict[str, int]:
    wanted, repeat = sheet.plan.kind, labels.repeat(sheet.typed)
    candidates = [at for at in sheet.others if meaning_of(sheet.headers[at]) == "test"]
    tests = sorted(factors(sheet, candidates, sheet.studies), key=lambda own: not own.within)
    test = tests[0] if tests and tests[0].within else None
    if wanted == "accuracy":
        return {"test": test.at} if test else {}
    # Columns such as test1 that name other tests from row to row hold different comparisons.
    blocks = sum(role.endswith("_test") for role in sheet.roles)
    if test and wanted is None and not (sheet.mode == "asking" and 0 < blocks < len(test.values)):
        wanted = "paired" if repeat and not sheet.in_formula(test.at) else None
    if wanted == "paired":
        at = tests[0].at if tests else first_named(["test"], sheet.headers)
        return {} if at is None else {"test": at} | of_tests.joint_counts(sheet)
    cutoffs = [at for at in sheet.others if meaning_of(sheet.headers[at]) == "cut-off"]
    usual = first_named(known.CUTOFFS, sheet.headers)
    numeric = [at for at in cutoffs if not is_wordy(sheet.cells.columns[at])]
    cutoffs = [usual] if usual in cutoffs else numeric
    return {"threshold": cutoffs[0]} if cutoffs and (wanted or repeat) else {}


def _arm(sheet: Sheet, shape: Shape) -> dict[str, int]:
    reference, named = sheet.option("reference"), sheet.selection.aliases.get("arm")
    if named is not None:
        return {"arm": named}
    is_asked = bool(sheet.plan.kind or sheet.wants_arms or shape.form.name == "mean")
    candidates = [f for f in factors(sheet, sheet.others, sheet.studies) if f.within]
    if not candidates:
        return {}
    # Rows that repeat a study's counts describe the same people, and are no arms.
    counts = set(zip(sheet.studies, *map(sheet.cells.texts, sheet.results.values()), strict=True))
    if len(counts) == len(set(sheet.studies)):
        return {}

    def rank(factor: Factor) -> tuple[int, ...]:
        has_reference = reference is not None and control_among(factor.values, reference)
        signs = (
            has_reference,
            sheet.in_formula(factor.at),
            factor.meaning == "arm",
            factor.crossed,
        )
        return *(not sign for sign in signs), len(factor.values)

    for factor in sorted((f for f in candidates if f.meaning in MAY_BE_ARMS), key=rank):
        # Yes and no, or 0 and 1, may also mark parts of a study that nobody means to compare.
        plainly = factor.meaning in ("arm", "group") or (factor.crossed and not factor.meaning)
        is_clear = (plainly and control_among(factor.values, None)) or sheet.in_formula(factor.at)
        if is_asked or (len(factor.values) == 2 and is_clear):
            return {"arm": factor.at}
    return {}
