"""From cells to a checked study table. Files and DataFrames take the same path."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from metalib.errors import InputError
from metalib.tables import doubts, headers, labels, numbers
from metalib.tables.cells import Cells, column_of, texts_of
from metalib.tables.covariates import covariates_of
from metalib.tables.findings import Findings, Options, listing, quote
from metalib.tables.kinds import check_kind, choose_kind
from metalib.tables.kinds.base import Kind, Layout
from metalib.tables.layouts import long, next_layout, paired_suffixes
from metalib.tables.limits import MAX_STUDIES, TOO_MANY_STUDIES
from metalib.tables.table import StudyTable
from metalib.tables.totals import note_suspected_total, total_rows


def check(frame: pd.DataFrame, kind: str | None) -> StudyTable:
    """Check a DataFrame as a table of `kind` (None detects it), leaving the input untouched.

    Raises one `InputError` that lists the problems found.

    >>> table = check(pd.DataFrame({"study": ["A", "B"], "cases": [3, 0], "N": [20, 0]}), None)
    >>> table.frame
      study  events  total
    0     A     3.0   20.0
    >>> table.notes[-1]
    "Study 'B' has no participants and was left out."
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The table must be a pandas DataFrame, not {type(frame).__name__}. "
            "To use a file, pass metalib.read(path)."
        )
    attrs, cells = frame.attrs, _cells_of(frame)
    notes = attrs.get("notes") or ()
    findings = Findings(
        str(attrs.get("source") or "the table"), [notes] if isinstance(notes, str) else notes
    )
    findings.options = Options(kind)
    if len(frame) > MAX_STUDIES:
        findings.refuse(TOO_MANY_STUDIES)
    account = findings.account
    account.ratios, account.dropped = dict(attrs.get("ratios", {})), [*attrs.get("dropped", ())]
    if attrs.get("account") and kind in (None, attrs.get("kind")):
        account.settled, account.shared = attrs["account"], dict(attrs.get("shared", {}))
    else:
        cells = paired_suffixes.stacked(labels.unnumbered(cells), findings)
    table = check_cells(cells, kind or (attrs.get("kind") if account.settled else None), findings)
    described = ("reading", "measures", "compared")
    table.frame.attrs |= {key: attrs[key] for key in described if key in attrs}
    return table


def check_cells(cells: Cells, wanted: str | None, findings: Findings) -> StudyTable:
    """Check cells in any known layout, and give them in their kind's own."""
    if wanted is not None:
        check_kind(wanted)
    account = findings.account
    done: list[Kind] = []
    while step := next_layout(cells, wanted, done, findings):
        cells, kind, layout = step
        cells = _cells_of(_checked(cells, kind, layout, findings)[0])
        done.append(kind)
        # Counts that were worked out may yet turn out to be of several tests, cut-offs or arms.
        wanted = wanted if layout.converts and kind.counts else kind.name
    kind, layout = choose_kind(cells, wanted, findings)
    frame, covariates = _checked(cells, kind, layout, findings)
    given = findings.options
    if not account.effect and (given.effect or given.reference is not None):
        findings.refuse(
            "The options effect and reference are for two arms, and none were found. Name their "
            "columns like events, total, control events and control total, or name a column arm."
        )
    ratios = {name: account.ratios.get(name, account.ratios.get("")) for name in layout.outcomes}
    table = StudyTable(
        kind.name,
        frame,
        tuple(dict.fromkeys(findings.notes)),
        findings.source,
        covariates,
        layout.outcomes,
        account.sentence(kind.holds),
        account.shared,
        {name: ratio for name, ratio in ratios.items() if ratio},
        tuple(dict.fromkeys(account.dropped)),
    )
    frame.attrs = table.attrs | ({"reading": findings.reading} if findings.reading else {})
    if account.effect:
        frame.attrs["measures"] = dict.fromkeys(layout.outcomes, account.effect)
        frame.attrs["compared"] = " against ".join(account.arms)
        frame.attrs["arm_columns"] = tuple(account.results)
    return table


def _checked(
    cells: Cells, kind: Kind, layout: Layout, findings: Findings
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The frame and its covariates. Afterwards, `findings.lines` are those of the frame's rows."""
    account, findings.names = findings.account, cells.names
    for _, measure in layout.read_as:
        findings.note_read_as(cells.names[layout.positions[measure]], measure)
    for note in layout.notes:
        findings.note(note)
    if not cells.rows:
        findings.raise_problems()
        findings.refuse("It has a header but no studies. Add one row per study.")
    label_at, typed = labels.typed_labels(cells, findings)
    if _has_units_row(cells, layout, typed, findings):
        findings.lines = [findings.line(row) for row in range(1, cells.rows)]
        cells, typed = replace(cells, columns=[column[1:] for column in cells.columns]), typed[1:]
    studies = labels.filled_labels(
        typed, layout.several_rows, Findings("") if layout.converts else findings
    )
    findings.labels = studies
    others = _other_columns(cells, layout, label_at, findings)
    marks = _decimal_marks(cells, layout, others)

    values = _measure_values(cells, kind, layout, marks, findings)
    values[np.isinf(values).any(axis=1)] = np.inf
    adding = [name not in layout.measurements for name in layout.positions]
    totals = total_rows(values[:, adding] if any(adding) else values, typed, cells, findings)
    usable = ~totals & ~np.isinf(values[:, 0])
    measures = dict(zip(layout.positions, values.T, strict=True))
    if not (layout.converts or account.settled):
        filled = np.flatnonzero(usable & ~np.isnan(values).all(axis=1)).tolist()
        doubts.about_rows(cells, others, filled, kind, layout, findings)
    if not (layout.converts or layout.several_rows):
        findings.labels = labels.numbered(studies, findings)
    # Sums over refused rows, which hold infinity, are never used.
    with np.errstate(all="ignore"):
        rows = np.flatnonzero(kind.clean(measures, usable, layout, findings))
    row_names = long.row_names(cells, layout, rows, findings)
    covariates = covariates_of(cells, others, rows, ["study", *measures], marks, findings)
    findings.raise_problems()
    if not len(rows):
        findings.refuse(f"No study has usable numbers. Fill in {kind.needs}.")
    if not (layout.converts or account.settled):
        doubts.about_results(cells, others, kind, list(measures), findings)

    measures = {name: column[rows] for name, column in measures.items()}
    if not layout.converts:
        note_suspected_total(
            np.column_stack([*measures.values()]), findings.study(rows[-1]), findings
        )
    # A conversion leaves the labels as they are, for the next step to judge.
    kept = [(typed if layout.converts else findings.labels)[row] for row in rows]
    frame = pd.DataFrame({"study": kept, **measures, **covariates})
    left = {studies[row] for row in rows}
    account.dropped += [
        s for s, total in zip(studies, totals, strict=True) if not (total or s in left)
    ]
    findings.lines = [findings.line(row) for row in rows.tolist()]
    _account_for(cells, layout, list(covariates), findings)
    if row_names:
        frame = long.widened(frame, row_names, list(covariates), findings)
    account.made |= set(frame.columns[1:]) - set(covariates) - set(account.results)
    if layout.converts and label_at is None:
        del frame["study"]
    return frame, tuple(covariates)


def _other_columns(
    cells: Cells, layout: Layout, label_at: int | None, findings: Findings
) -> list[int]:
    """The positions of the columns that go on as covariates."""
    taken = {label_at, layout.row_names, *(() if layout.kept else layout.positions.values())}
    # The pieces of an unpacked column all have its name.
    pieces = (at for at, name in enumerate(cells.headers) if name not in ("", cells.names[at]))
    spare = {*layout.spare, *(at for at in pieces if cells.names.count(cells.names[at]) > 1)}
    findings.account.unused += [cells.names[at] for at in sorted(spare - taken)]
    return [at for at in range(len(cells.names)) if at not in taken | spare]


def _account_for(cells: Cells, layout: Layout, covariates: list[str], findings: Findings) -> None:
    account = findings.account
    account.several_rows |= layout.several_rows
    account.unused += covariates
    if layout.row_names is not None:
        account.groups[cells.names[layout.row_names]] = layout.part
    for measure, at in sorted(layout.positions.items(), key=lambda item: item[1]):
        name = cells.names[at]
        if measure == "threshold":
            account.groups[name] = "cut-off"
        elif name not in account.made:
            account.results.append(name)
        if measure.endswith("_estimate") and (ratio := headers.ratio_named(name, logged=True)):
            account.ratios[measure.removesuffix("_estimate")] = ratio


def _cells_of(frame: pd.DataFrame) -> Cells:
    names = [str(name).strip() for name in frame.columns]
    columns = [column_of(column) for _, column in frame.items()]
    index = frame.index
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(column_of(index.get_level_values(level)))
    # Unnamed integers in the index are positions left by filtering, not labels.
    if labels.label_position(names) is None and (
        index.name is not None or index.dtype.kind not in "iu"
    ):
        names.append("study")
        columns.append(column_of(index.to_flat_index()))
    return Cells(names, columns)


def _decimal_marks(cells: Cells, layout: Layout, others: list[int]) -> set[str]:
    """Ask the measures first: a covariate such as "1,2" may be a list and not a number."""

    def typed(positions: list[int]) -> list[list[str]]:
        return [column for at in positions if isinstance(column := cells.columns[at], list)]

    if marks := numbers.decimal_marks(chain(*typed([*layout.positions.values()]))):
        return marks
    numeric = (
        texts
        for texts in typed(others)
        if all(numbers.is_number(text) or numbers.is_not_reported(text) for text in texts)
    )
    return numbers.decimal_marks(chain(*numeric)) - {cells.separator}


def _measure_values(
    cells: Cells, kind: Kind, layout: Layout, marks: set[str], findings: Findings
) -> np.ndarray:
    """One column per measure. Infinity marks a cell that has been refused."""
    values = np.full((cells.rows, len(layout.positions)), np.nan)
    for into, (measure, at) in enumerate(layout.positions.items()):
        name, column = cells.names[at], cells.columns[at]
        if isinstance(column, np.ndarray):
            values[:, into] = column
            for row in np.flatnonzero(np.isinf(column)).tolist():
                findings.row_problem(
                    row, f"column {quote(name)}", "it is infinite. Correct it, or leave it blank."
                )
        else:
            texts = dict(enumerate(texts_of(column)))
            values[:, into] = numbers.parse_column(
                texts,
                name,
                findings,
                marks=marks,
                separator=cells.separator,
                counts=kind.counts and measure not in layout.measurements,
            )
    return values


def _has_units_row(cells: Cells, layout: Layout, typed: list[str], findings: Findings) -> bool:
    """Whether the first row has no label, unlike others, and words in place of all numbers."""
    if typed[0] or not any(typed):
        return False
    texts = [texts_of(cells.columns[at][:1])[0] for at in layout.positions.values()]
    if not any(texts) or any(character.isdigit() for character in "".join(texts)):
        return False
    findings.note(
        f"The row under the header was read as units and left out: {listing(filter(None, texts))}."
    )
    return True
