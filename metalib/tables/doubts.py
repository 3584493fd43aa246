"""Columns that a reading would ignore although they change what its rows mean."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from metalib.tables import headers
from metalib.tables.cells import Cells, name_key, plain, texts_of
from metalib.tables.findings import Findings, listing, option, quote
from metalib.tables.kinds.base import Kind, Layout
from metalib.tables.numbers import is_not_reported, is_number

_JUDGEMENTS = {"low", "high", "unclear", "lowrisk", "highrisk", "unclearrisk", "someconcerns"}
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
    complete: bool
    """Whether every row has a value, and most values have several rows."""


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
        if len(values) < 2 or (meaning == "test" and values.keys() <= _JUDGEMENTS):
            continue
        if all(map(is_number, values)) and meaning not in ("cut-off", "time"):
            # Numbers name classes only as codes.
            codes = all(value.isdigit() and int(value) <= len(values) for value in values)
            if not codes or (meaning is None and values.keys() != {"0", "1"}):
                continue
        # Remarks differ from row to row, but do not come back in other studies.
        if meaning is None and len(pairs) == len(values):
            continue
        within = len(pairs) > len({study for study, _ in pairs})
        complete = len(given) == len(rows) and (within or 2 * len(values) <= len(rows))
        found.append(Factor(at, name, meaning, list(values.values()), within, complete))
    return sorted(found, key=lambda factor: all(map(is_number, factor.values)))


def about_rows(
    cells: Cells, others: list[int], rows: list[int], kind: Kind, layout: Layout, findings: Findings
) -> None:
    """Ask before the `rows` of different tests, outcomes, arms or cut-offs are pooled."""
    keys = [layout.row_names] if layout.row_names is not None else []
    studies = list(
        zip(
            map(plain, findings.labels),
            *(map(plain, texts_of(cells.columns[at])) for at in keys),
            strict=True,
        )
    )
    others = [at for at in others if cells.names[at] not in findings.account.groups]
    found = factors(cells, others, studies, rows)
    if "threshold" in layout.positions:
        places = list(
            zip(studies, texts_of(cells.columns[layout.positions["threshold"]]), strict=True)
        )
    else:
        places = studies if len({study[1:] for study in studies}) > 1 else []
    # Rows that compete for one place in the table cannot be pooled at all.
    crowded = bool(places) and len({places[row] for row in rows}) < len(rows)
    given = findings.options
    of_tests = kind.name in ("accuracy", "thresholds")
    between = {"test", "outcome"} if len(layout.outcomes) < 2 and not layout.part else set()
    between |= {"method"} if of_tests else {"arm"} if kind.name == "proportions" else set()
    # Tests that cannot be paired are parted first.
    found = [] if layout.part == "test" else found
    for factor in sorted(found, key=lambda factor: factor.meaning not in ("test", "outcome")):
        name, meaning, values = factor.name, factor.meaning, listing(factor.values)
        things = f"different {meaning}s" if meaning not in (None, "part") else "different values"
        says = f"Column {quote(name)} gives the rows {things} ({values})"
        note = f"{says}, and those rows are in one table, where only a covariate tells them apart."
        if meaning == "cut-off" and not factor.within:
            findings.note(note, "assumption")
        if not (meaning in between or (factor.within and (meaning != "part" or crowded))):
            continue
        if meaning == "test" and factor.within and given.kind == "accuracy":
            findings.account.independent = True
            continue
        readings = [
            f"For an analysis of each, add {option('by', name)}.",
            f"For one of them, add {option('where', f'{name}={factor.values[0]}')}.",
        ]
        if meaning == "cut-off" and kind.name == "accuracy":
            readings.insert(0, "For a curve through the cut-offs, add --as thresholds.")
        if kind.name == "proportions" and factor.within and meaning not in ("test", "outcome"):
            two = (
                ""
                if len(factor.values) == 2
                else option("where", f"{name}={'|'.join(factor.values[:2])}") + " "
            )
            readings.insert(
                0,
                f"To compare two within studies, add {two}{option('reference', factor.values[0])}.",
            )
        impossible = factor.within and layout.several_rows and (crowded or meaning == "test")
        if not impossible:
            readings.append(f"To pool all the rows, add --as {kind.name}.")
        clear = meaning == "outcome" or (meaning == "test" and of_tests)
        splits = clear and factor.complete and (impossible or not (given.kind or given.names(name)))
        if impossible or (given.asks and splits):
            findings.ask(f"{says}. {' '.join(readings)}", by=name if splits else None)
        answered = given.rows is not None and meaning is None
        findings.doubt(f"{says}. {' '.join(readings)}", note, answered=answered)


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
            "For an effect, name its columns, as in "
            f"{option('columns', 'OR=…,lower=…,upper=…')} or "
            f"{option('columns', 'estimate=…,se=…')} with --as outcomes. "
            f"For two arms, add {option('columns', 'control events=…,control total=…')}. For a "
            "test, "
            f"add {option('columns', 'diseased=…,healthy=…,sensitivity=…,specificity=…')}."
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
