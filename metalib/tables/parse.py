"""From the cells that a plan selects to rows of numbers. Each cell is read once, here."""

from collections import defaultdict
from itertools import chain

import numpy as np

from metalib.tables import labels, numbers, packed
from metalib.tables.cells import Cells, Percent, Stored, listing, name_key, plain, quote
from metalib.tables.limits import MAX_COUNT
from metalib.tables.log import Log
from metalib.tables.plan import Plan
from metalib.tables.roles import ARMS, LABELS, PARTS, SCALES, SHARES, is_count, joined, split
from metalib.tables.rows import Rows
from metalib.tables.selecting import Selection
from metalib.tables.totals import total_rows

_MAY_BE_PERCENT = (*SHARES, "estimate", "lower", "upper", "se")


def parse(selection: Selection, plan: Plan, log: Log, shared: dict[str, str]) -> Rows:
    """Labels, numbers and covariates. `shared` is what an earlier check knew of the labels."""
    cells, roles = selection.cells, selection.roles
    numeric = {role: at for role, at in roles.items() if _is_numeric(role)}
    _note_names(selection, log)
    if not cells.rows:
        log.raise_problems()
        log.refuse("It has a header but no studies. Add one row per study.")
    typed = labels.typed_labels(cells, roles, log)
    if _has_units_row(cells, numeric, typed, log):
        cells, typed = cells.taken(list(range(1, cells.rows))), typed[1:]
    # As accuracy, the rows of several tests are studies in their own right.
    independent = "test" in roles and plan.kind == "accuracy"
    parts = {role: cells.texts(roles[role]) for role in PARTS if role in roles and not independent}
    rows = Rows(
        labels.filled_labels(typed, bool(parts) or "threshold" in roles, log),
        cells.lines,
        cells.unit,
        log,
        cells.separator,
        drops_incomplete=plan.analysis.get("incomplete") == "drop",
        parts=parts,
        sources={role: cells.names[at] for role, at in roles.items()},
        units=dict(plan.units) | _scales(cells, selection, log),
        shared=shared,
    )
    rows.others = {
        name: cells.columns[at] for name, at in _covariates(selection, plan, log).items()
    }
    rows.marks = _decimal_marks(cells, numeric, rows)
    bases = defaultdict(list)
    for role, at in numeric.items():
        bases[at].append(split(role)[1])
    rows.measures = {
        role: _values(cells, at, role, bases[at], rows) for role, at in numeric.items()
    }

    values = np.column_stack([*rows.measures.values()])
    values[np.isinf(values).any(axis=1)] = np.inf
    counts = [is_count(role) for role in numeric]
    column = rows.sources.get("study", rows.sources.get("author"))
    start = ",".join(filter(None, [plan.where, f"{column}!="])) if column else ""
    totals = total_rows(values[:, counts] if any(counts) else values, typed, cells, rows, start)
    rows.usable = ~totals & ~np.isinf(values[:, 0])
    _check_counts(rows)
    is_long = parts.keys() - {"outcome"} or len({*map(plain, parts.get("outcome", ()))} - {""}) > 1
    if not (is_long or "threshold" in roles):
        labels.number(rows, independent=independent)
    return rows


def _is_numeric(role: str) -> bool:
    return role not in (*LABELS, *PARTS) and split(role)[1] not in ("scale", "test")


def _note_names(selection: Selection, log: Log) -> None:
    cells = selection.cells
    own = {role: at for role, at in selection.roles.items() if role not in ("author", "year")}
    for name, at in sorted({**own, **selection.aliases}.items(), key=lambda item: item[1]):
        spellings = map(
            name_key, {name, split(name)[1] if split(name)[1].startswith(ARMS) else name}
        )
        if cells.headers[at] and name_key(cells.names[at]) not in spellings:
            log.note_among("Columns read under another name", f"{quote(cells.names[at])} as {name}")


def _covariates(selection: Selection, plan: Plan, log: Log) -> dict[str, int]:
    """The columns without a role, and those whose role does not use them up."""
    cells, roles = selection.cells, selection.roles
    staying = {"year", "increment", *(["total"] if "r" in roles else [])}
    staying |= {"test"} if plan.kind == "accuracy" else set()
    used = {at for role, at in roles.items() if role not in staying and not role.endswith("_test")}
    aliases = {at: name for name, at in selection.aliases.items()}
    covariates = {aliases.get(at, cells.names[at]): at for at in cells.filled if at not in used}
    for name, at in covariates.items():
        if name != cells.headers[at] and at not in aliases:
            log.note(f"Column {at + 1} has no name of its own and was named {quote(name)}.")
    return covariates


def _scales(cells: Cells, selection: Selection, log: Log) -> dict[str, str]:
    """The scale of each outcome, from the column in which a checked table keeps it."""
    units = {}
    for role, at in selection.roles.items():
        part, base = split(role)
        if base == "scale" and (scales := sorted(set(cells.texts(at)) - {""})):
            if len(scales) > 1 or scales[0] not in SCALES:
                log.refuse(
                    f"Column {quote(cells.names[at])} holds {listing(scales)}. The estimates that "
                    f"are pooled must be on one scale, of {listing(SCALES)}."
                )
            units[joined(part, "estimate")] = scales[0]
    return units


def _values(cells: Cells, at: int, role: str, bases: list[str], rows: Rows) -> np.ndarray:
    column, base = cells.columns[at], split(role)[1]
    if isinstance(column, np.ndarray):
        for row in np.flatnonzero(np.isinf(column)).tolist():
            rows.problem(row, role, "it is infinite. Correct it, or leave it blank.")
        return column.astype(float)
    texts = packed.piece(typed := cells.texts(at), base, bases)
    if len(bases) == 1 and (pairs := [p for p in zip(typed, texts, strict=True) if p[0] != p[1]]):
        example = f"{quote(pairs[0][0])} as {pairs[0][1]} in {quote(cells.names[at])}"
        rows.log.note_among("Only one number of each cell was read, such as", example)
    if base in SHARES and any(isinstance(text, Percent) or text[-1:] == "%" for text in texts):
        for row, text in enumerate(texts):
            if type(text) is Stored and 0 < float(text) < 1:
                rows.problem(row, role, f"{text} is among percentages. Format it as they are.")
        rows.units[role] = "%"
        texts = [Stored(f"{100 * float(t):.12g}") if isinstance(t, Percent) else t for t in texts]
    if base in _MAY_BE_PERCENT:
        texts = [text.rstrip("% \u00a0") if text.endswith("%") else text for text in texts]
    return numbers.parse_column(texts, cells.names[at], rows, rows.marks, counts=is_count(role))


def _decimal_marks(cells: Cells, numeric: dict[str, int], rows: Rows) -> set[str]:
    """Ask the measures first: a covariate such as "1,2" may be a list and not a number."""
    measures = [own for at in numeric.values() if isinstance(own := cells.columns[at], list)]
    if marks := numbers.decimal_marks(chain(*measures)):
        return marks
    covariates = (
        texts
        for texts in rows.others.values()
        if isinstance(texts, list)
        and all(numbers.is_number(text) or numbers.is_not_reported(text) for text in texts)
    )
    return numbers.decimal_marks(chain(*covariates)) - {cells.separator}


def _check_counts(rows: Rows) -> None:
    valid = rows.usable.copy()
    for role in filter(is_count, rows.measures):
        values = rows.measures[role]
        wrong = (values < 0) | (values > MAX_COUNT) | (values > np.floor(values))
        for row in rows.where(wrong):
            rows.problem(
                row,
                role,
                f"{values[row]:.15g} is not a count. Give a whole number from 0 to "
                f"{MAX_COUNT:,}, with no continuity correction.",
            )
        valid &= ~wrong
    rows.usable = valid


def _has_units_row(cells: Cells, numeric: dict[str, int], typed: list[str], log: Log) -> bool:
    """Whether the first row has no label, unlike others, and words in place of all numbers."""
    if typed[0] or not any(typed):
        return False
    texts = [cells.texts(at)[0] for at in numeric.values()]
    if not any(texts) or any(character.isdigit() for character in "".join(texts)):
        return False
    log.note(
        f"The row under the header was read as units and left out: {listing(filter(None, texts))}."
    )
    return True
