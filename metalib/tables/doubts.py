"""Columns that a reading would ignore although they change what its rows mean."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from metalib.tables import headers
from metalib.tables.cells import Cells, name_key, plain, texts_of
from metalib.tables.findings import Findings, listing, option, quote
from metalib.tables.kinds.base import Kind, Layout
from metalib.tables.limits import MAX_GROUPS
from metalib.tables.numbers import is_not_reported, is_number

_JUDGEMENTS = {"low", "high", "unclear", "lowrisk", "highrisk", "unclearrisk", "yes", "no"}
MAY_BE_ARMS = ("arm", "group", "method", "part", None)
# Rows that differ in these are not one analysis, even if no study has two of them.
_APART = {
    "proportions": ("test", "outcome", "arm"),
    "accuracy": ("test", "outcome", "method"),
    "thresholds": ("test", "outcome", "method"),
}
_OTHER_RESULTS = (
    f"{headers.LOG_RATIO}|{headers.RATIO}|{headers.DIFFERENCE}|{headers.ESTIMATE}"
    f"|{headers.SENSITIVITY}|{headers.SPECIFICITY}|tp|fp|tn|fn|controls?|ctrl|placebo"
)


@dataclass(frozen=True)
class Factor:
    """A column whose values tell rows apart."""

    at: int
    name: str
    meaning: str | None
    values: list[str]
    within: bool
    """Whether rows of one study differ in it."""
    crossed: bool
    """Whether they do so in most studies."""
    complete: bool
    """Whether it divides all the rows into a few groups, most of which have several."""


def factors(
    cells: Cells, positions: Sequence[int], studies: Sequence[Hashable], rows: Sequence[int]
) -> list[Factor]:
    """The columns at `positions` that sort the `rows` into classes. Those of text come first."""
    found = []
    for at in positions:
        name, meaning = cells.names[at], headers.meaning_of(cells.names[at])
        if meaning is None and len(set(studies)) == len(studies):
            continue
        texts = texts_of(cells.columns[at])
        given = [row for row in rows if not is_not_reported(texts[row])]
        values = {plain(texts[row]): str(texts[row]) for row in given}
        pairs = {(studies[row], plain(texts[row])) for row in given}
        # "Index test" is also a domain of QUADAS-2.
        if len(values) < 2 or (meaning in ("test", "outcome") and values.keys() <= _JUDGEMENTS):
            continue
        if all(map(is_number, values)) and meaning not in ("cut-off", "time"):
            # Numbers name classes only as codes. Under a plural, they are counts.
            codes = all(value.isdigit() and int(value) <= len(values) for value in values)
            if (
                not codes
                or name_key(name).endswith("s")
                or (meaning is None and values.keys() != {"0", "1"})
            ):
                continue
        # Remarks differ from row to row, but do not come back in other studies.
        if meaning is None and len(pairs) == len(values):
            continue
        counts = Counter(study for study, _ in pairs)
        mixed = sum(count > 1 for count in counts.values())
        complete = len(given) == len(rows) and (mixed > 0 or 2 * len(values) <= len(rows))
        complete &= len(values) <= MAX_GROUPS
        crossed = 2 * mixed > len(counts)
        found.append(Factor(at, name, meaning, [*values.values()], mixed > 0, crossed, complete))
    return sorted(found, key=lambda factor: all(map(is_number, factor.values)))


def about_rows(
    cells: Cells, others: list[int], rows: list[int], kind: Kind, layout: Layout, findings: Findings
) -> None:
    """Ask before the `rows` of different tests, outcomes, arms or cut-offs are pooled."""
    # Tests that cannot be paired are parted first, and each is then judged on its own.
    if layout.part == "test":
        return
    given, account = findings.options, findings.account
    parts, cutoffs = (
        [""] * cells.rows if at is None else [*map(plain, texts_of(cells.columns[at]))]
        for at in (layout.row_names, layout.positions.get("threshold"))
    )
    studies = list(zip(map(plain, findings.labels), parts, strict=True))
    # Rows that compete for one place in the table cannot be pooled at all.
    crowded = len({(studies[row], cutoffs[row]) for row in rows}) < len(rows)
    crowded &= len({(parts[row], cutoffs[row]) for row in rows}) > 1
    single = len(layout.outcomes) < 2 and not layout.part
    apart = _APART.get(kind.name, ("test", "outcome")) if single else ()
    others = [at for at in others if cells.names[at] not in (*account.groups, *account.results)]
    found = factors(cells, others, studies, rows)
    for factor in sorted(found, key=lambda factor: factor.meaning not in ("test", "outcome")):
        name, meaning, within = factor.name, factor.meaning, factor.within
        things = "values" if meaning in (None, "part") else f"{meaning}s"
        says = f"Column {quote(name)} gives the rows different {things} ({listing(factor.values)})"
        note = f"{says}. They are in one table, where only a covariate tells them apart."
        if meaning == "cut-off" and not within:
            findings.note(note, "assumption")
        elif meaning == "test" and within and given.kind == "accuracy":
            account.independent = True
        elif meaning in apart or (within and (meaning != "part" or crowded)):
            impossible = within and layout.several_rows and (crowded or meaning == "test")
            pool = "" if impossible else f" To pool all the rows, add --as {kind.name}."
            question = f"{says}. {_readings(factor, kind.name)}{pool}"
            plainly = meaning == "outcome" or (
                meaning == "test" and "method" in _APART.get(kind.name, ())
            )
            unanswered = given.asks and not (given.kind or given.names(name))
            if plainly and factor.complete and (impossible or unanswered):
                findings.ask(question, by=name)
            if impossible:
                findings.ask(question)
            findings.doubt(question, note, answered=given.rows is not None and meaning is None)


def _readings(factor: Factor, kind: str) -> str:
    name, values = factor.name, factor.values
    readings = (
        f"For an analysis of each, add {option('by', name)}. "
        f"For one of them, add {option('where', f'{name}={values[0]}')}."
    )
    if factor.meaning == "cut-off" and kind == "accuracy":
        return f"For a curve through the cut-offs, add --as thresholds. {readings}"
    if kind == "proportions" and factor.within and factor.meaning in MAY_BE_ARMS:
        return f"To compare two of them within studies, add {two_arms(factor)}. {readings}"
    if factor.meaning == "arm" and not factor.within:
        return f"To compare them, a study's rows need the same label. {readings}"
    return readings


def two_arms(factor: Factor) -> str:
    """The options that compare two of a column's values."""
    control, other, *rest = sorted(
        factor.values, key=lambda value: not headers.words(headers.CONTROL).search(value)
    )
    where = option("where", f"{factor.name}={other}|{control}")
    return f"{where} {option('reference', control)}" if rest else option("reference", control)


def about_results(
    cells: Cells, others: Sequence[int], kind: Kind, measures: Sequence[str], findings: Findings
) -> None:
    """Two kinds need so few columns that they are found in sheets of quite other results."""
    outcomes = [name.removesuffix("_se") for name in measures if name.endswith("_se")]
    if kind.name == "proportions":
        # metafor writes a proportion's own logit beside xi and ni.
        known = "" if "xi" in map(name_key, cells.names) else _OTHER_RESULTS
        reading = "one proportion in each row"
        other = (
            f"For an effect, name its columns, as in {option('columns', 'OR=…,lower=…,upper=…')} "
            f"or --as outcomes {option('columns', 'estimate=…,se=…')}. For two arms, add "
            f"{option('columns', 'control events=…,control total=…')}. For a test, add "
            f"{option('columns', 'diseased=…,healthy=…,sensitivity=…,specificity=…')}."
        )
    elif outcomes and not any(name.endswith("_estimate") for name in measures):
        known, reading = _OTHER_RESULTS, "standard errors only, for borrowing of strength"
    else:
        return
    suspects = []
    for at in others:
        name = cells.names[at]
        numbers = [text for text in texts_of(cells.columns[at]) if is_number(text)]
        fractions = outcomes and any(mark in text for text in numbers for mark in ".,-−")
        of_outcome = any(
            name_key(outcome) in name_key(name) for outcome in outcomes if len(outcome) > 1
        )
        if numbers and (fractions or of_outcome or (known and headers.words(known).search(name))):
            suspects.append(name)
    if not suspects:
        return
    if outcomes:
        pairs = ",".join(f"{a}_estimate={b}" for a, b in zip(outcomes, suspects, strict=False))
        other = f"If they are the estimates, name them, as in {option('columns', pairs)}."
    says = f"The table can be read as {reading}, which makes no use of {listing(suspects)}."
    findings.doubt(
        f"{says} For that reading, add --as {kind.name}. {other}",
        f"The table was read as {reading}, although {listing(suspects)} may hold other results.",
    )
