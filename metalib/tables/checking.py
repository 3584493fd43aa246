"""From a plan's rows to a checked study table. Files and DataFrames take the same path."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.tables import labels
from metalib.tables.account import account, arm_names
from metalib.tables.cells import Cells, column_of, plain, quote
from metalib.tables.covariates import covariates_of
from metalib.tables.derive import derive
from metalib.tables.kinds import kind_named
from metalib.tables.limits import MAX_STUDIES, TOO_MANY_STUDIES
from metalib.tables.log import Log
from metalib.tables.parse import parse
from metalib.tables.plan import Plan
from metalib.tables.recognise import Analysis, Mode, Proposal, recognise
from metalib.tables.recognise.rules import scale_columns
from metalib.tables.roles import ARM_NAMES, ARMS, by_outcome, shapes_of, split
from metalib.tables.rows import Rows, still_true, tied_to_rows
from metalib.tables.table import MEASURES, StudyTable
from metalib.tables.totals import note_suspected_total
from metalib.tables.vocabulary import LABELS, first_named

_UNNAMED_ARMS = ((), ("treatment", "control"))


def check(
    frame: pd.DataFrame,
    kind: str | None,
    *,
    effect: str | None = None,
    reference: str | None = None,
    rows: str | None = None,
) -> StudyTable:
    """Check a DataFrame as a table of `kind` (None detects it), leaving the input untouched.

    For two arms, `effect` and `reference` are those of `read`, and the estimates are worked out
    again if they change. `rows` is the fit's option. One `InputError` lists the problems found.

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
    if kind is not None:
        kind_named(kind)
    plan = Plan(kind=kind, analysis={"effect": effect, "reference": reference, "rows": rows})
    return only_table(propose_frame(frame, plan, "noting"), frame.attrs)


def propose_frame(frame: pd.DataFrame, plan: Plan, mode: Mode) -> Proposal:
    """A table that has been checked before keeps its roles, and the notes that are still true."""
    attrs, cells = frame.attrs, _cells_of(frame)
    notes = [notes] if isinstance(notes := attrs.get("notes") or (), str) else notes
    present = cells.texts(cells.names.index("study")) if "study" in cells.names else ()
    log = Log(str(attrs.get("source") or "the table"), still_true(notes, present))
    if len(frame) > MAX_STUDIES:
        log.refuse(TOO_MANY_STUDIES)
    roles = _settled_roles(cells, attrs, plan)
    if not roles or (plan.columns and plan.columns != by_outcome(roles)):
        return recognise(labels.unnumbered(cells), plan, log, mode)
    units = {f"{outcome}_estimate": scale for outcome, scale in _scales_in(attrs).items()}
    arms = plan.arms or tuple(attrs.get("arm_names", ()))
    plan = replace(plan, kind=attrs["kind"], columns=roles, units=units, arms=arms)
    return recognise(cells, plan, log, "checked")


def _settled_roles(cells: Cells, attrs: Mapping[Any, Any], plan: Plan) -> dict[str, str]:
    """The roles of a checked table, whose columns have the roles' own names."""
    kind = attrs.get("kind")
    if not attrs.get("account") or plan.kind not in (None, kind) or "study" not in cells.names:
        return {}
    names = [name for name in cells.names if kind_named(kind).columns.fullmatch(name)]
    # These two are measures in some tables of their kinds, and covariates in others.
    names += ["time"] if names == ["events"] and "time" in cells.names else []
    names += ["threshold"] if kind == "thresholds" and {"tp", "threshold"} <= {*cells.names} else []
    outcomes = [name.removesuffix("_estimate") for name in names if name.endswith("_estimate")]
    scales = [name for name in scale_columns(cells) if split(name)[0] in outcomes]
    if not (scales or _scales_in(attrs).keys() & outcomes):
        # Nothing says which effect of the arms the estimates are, so they stand alone.
        names = [name for name in names if not split(name)[1].startswith(ARMS)]
    names += scales
    is_whole = shapes_of(by_outcome(dict.fromkeys(names, 0)))[0].complete
    return {name: name for name in ("study", *names)} if is_whole else {}


def _scales_in(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """A table that an earlier version has saved knows only its ratios."""
    ratios = {outcome: f"log {ratio}" for outcome, ratio in attrs.get("ratios", {}).items()}
    return ratios | dict(attrs.get("scales", {}))


def only_table(proposal: Proposal, attrs: Mapping[Any, Any]) -> StudyTable:
    """The table of a sheet that is not divided."""
    proposal.raise_question()
    return table_of(proposal.analyses[""], proposal, attrs)


def table_of(
    analysis: Analysis | InputError, proposal: Proposal, attrs: Mapping[Any, Any]
) -> StudyTable:
    """Parse, derive and check. `attrs` are those of the DataFrame that the cells came from."""
    if isinstance(analysis, InputError):
        raise analysis
    selection, plan, shape, assumptions = analysis
    log, kind, effect = proposal.log.copy(), kind_named(plan.kind), plan.analysis.get("effect", "")
    earlier = dict(attrs) if proposal.mode == "checked" else {}
    if effect and not any(role.endswith("estimate") for role in selection.roles):
        # The effect is worked out anew, so what was said of an earlier one no longer holds.
        values = [getattr(note, "values", {}) for note in log.notes]
        log.notes = [*compress(log.notes, ({"effect", "correction"}.isdisjoint(v) for v in values))]
        earlier |= {"account": None, "compared": None}
    rows = parse(selection, plan, log, dict(earlier.get("shared", {})))
    studies = _studies(rows)
    # Sums over refused rows, which hold infinity, are never used.
    with np.errstate(all="ignore"):
        rows = derive(rows, shape, plan)
        kind.check(rows)
    rows = rows.kept()
    if not rows.labels:
        log.refuse(f"No study has usable numbers. Fill in {kind.needs}.")
    note_suspected_total(rows)
    units = {name: unit for name, unit in rows.units.items() if name in rows.measures}
    scales = {own: units[f"{own}_estimate"] for own in rows.outcomes if f"{own}_estimate" in units}
    names = arm_names(rows, plan.arms) | earlier.get("arm_names", {})
    arms = tuple(names[arm] for arm in plan.arms)
    # pandas drops attrs in a merge, but never a column.
    meanings = (
        {} if tuple(map(plain, arms)) in _UNNAMED_ARMS else dict(zip(ARM_NAMES, arms, strict=True))
    )
    meanings |= {f"{outcome}_scale": scale for outcome, scale in scales.items()}
    covariates = covariates_of(rows, ["study", *rows.measures, *meanings], kind.columns)
    log.raise_problems()

    compared = earlier.get("compared") or " against ".join(map(quote, arms))
    if effect and not earlier.get("compared"):
        measure = MEASURES[effect] if effect in ("RD", "MD", "SMD") else scales[rows.outcomes[0]]
        log.note(
            f"The effect is the {measure} of {compared}, which is the reference.", effect=effect
        )
    holds = f"the {MEASURES[effect]} of {compared} as the reference" if effect else kind.holds
    # Whoever renames columns in a call of `read` knows them by their new names.
    given = plan.columns if proposal.mode == "noting" else ()
    remaining = _studies(rows)
    lost = (study for study in studies if study not in remaining)
    table = StudyTable(
        str(plan.kind),
        pd.DataFrame({"study": rows.labels, **rows.measures, **covariates, **meanings}),
        tied_to_rows([*log.notes, *assumptions], rows.labels),
        log.source,
        tuple(covariates),
        rows.outcomes,
        earlier.get("account")
        or account(selection, rows, holds, () if effect else scales.values(), given),
        rows.shared,
        scales,
        tuple(dict.fromkeys([*attrs.get("dropped", ()), *selection.dropped, *lost])),
        effect,
        arms,
    )
    described = {
        "reading": attrs.get("reading") or selection.cells.reading,
        "compared": compared,
        "arm_names": dict(zip(plan.arms, arms, strict=True)),
        "names": attrs.get("names") or rows.spellings,
    }
    table.frame.attrs = table.attrs | {key: value for key, value in described.items() if value}
    return table


def _studies(rows: Rows) -> dict[str, None]:
    labels = list(compress(rows.labels, rows.usable))
    return dict.fromkeys(map(rows.shared.get, labels, labels))


def _cells_of(frame: pd.DataFrame) -> Cells:
    names = [str(name).strip() for name in frame.columns]
    # pandas would give each column a deep copy of the attrs, which a new frame does not have.
    columns = [column_of(column) for _, column in pd.DataFrame(frame, copy=False).items()]
    index = frame.index
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(column_of(index.get_level_values(level)))
    # Unnamed integers in the index are positions left by filtering, not labels.
    if first_named(LABELS, names) is None and (
        index.name is not None or index.dtype.kind not in "iu"
    ):
        names.append("study")
        columns.append(column_of(index.to_flat_index()))
    return Cells(names, columns, range(1, len(frame) + 1))
