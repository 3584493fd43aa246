"""From a plan's rows to a checked study table. Files and DataFrames take the same path."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import InputError
from metalib.tables import labels
from metalib.tables.account import account
from metalib.tables.cells import Cells, column_of, made_unique, name_key, quote
from metalib.tables.covariates import covariate
from metalib.tables.derive import derive
from metalib.tables.kinds import kind_named
from metalib.tables.limits import MAX_STUDIES, TOO_MANY_STUDIES
from metalib.tables.log import Log
from metalib.tables.parse import parse
from metalib.tables.plan import Plan
from metalib.tables.recognise import Analysis, Proposal, recognise
from metalib.tables.roles import ARMS, by_outcome, shapes_of, split
from metalib.tables.rows import Rows, still_true, tied_to_rows
from metalib.tables.table import MEASURES, StudyTable
from metalib.tables.totals import note_suspected_total
from metalib.tables.vocabulary import LABELS, first_named
from metalib.words import joined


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
    return only_table(propose_frame(frame, plan, final=False, asks=False), frame.attrs)


def propose_frame(frame: pd.DataFrame, plan: Plan, *, final: bool, asks: bool) -> Proposal:
    """A table that has been checked before keeps its roles, and the notes that are still true."""
    attrs, cells = frame.attrs, _cells_of(frame)
    notes = attrs.get("notes") or ()
    present = cells.texts(cells.names.index("study")) if "study" in cells.names else ()
    log = Log(
        str(attrs.get("source") or "the table"),
        still_true([notes] if isinstance(notes, str) else notes, present),
    )
    if len(frame) > MAX_STUDIES:
        log.refuse(TOO_MANY_STUDIES)
    roles = _settled_roles(cells, attrs, plan)
    if not roles or (plan.columns and plan.columns.keys() != by_outcome(roles).keys()):
        return recognise(labels.unnumbered(cells), plan, log, final=final, asks=asks)
    units = {
        f"{outcome}_estimate": f"log {ratio}" for outcome, ratio in attrs.get("ratios", {}).items()
    }
    units = {role: unit for role, unit in units.items() if role in roles}
    plan = replace(
        plan,
        kind=attrs["kind"],
        columns=roles,
        units=units,
        arms=plan.arms or attrs.get("arms", ()),
    )
    return recognise(cells, plan, log, final=True, asks=False, trusted=True)._replace(
        is_settled=True
    )


def _settled_roles(cells: Cells, attrs: Mapping[Any, Any], plan: Plan) -> dict[str, str]:
    """The roles of a checked table, whose columns have the roles' own names."""
    kind = attrs.get("kind")
    if not attrs.get("account") or plan.kind not in (None, kind) or "study" not in cells.names:
        return {}
    names = [name for name in cells.names if kind_named(kind).columns.fullmatch(name)]
    names += ["time"] if names == ["events"] and "time" in cells.names else []
    scales = [f"{outcome}_scale" for outcome in attrs.get("scales", ()) if f"{outcome}_se" in names]
    names += [name for name in scales if name in cells.names]
    is_whole = shapes_of(by_outcome(dict.fromkeys(names, 0)))[0].complete
    return {name: name for name in ("study", *names)} if is_whole else {}


def only_table(proposal: Proposal, attrs: Mapping[Any, Any]) -> StudyTable:
    """The table of a sheet that is not divided."""
    raise_question(proposal)
    if isinstance(analysis := proposal.analyses[""], InputError):
        raise analysis
    return table_of(analysis, proposal, attrs)


def raise_question(proposal: Proposal) -> None:
    for question in proposal.plan.questions:
        proposal.log.refuse(question)


def table_of(analysis: Analysis, proposal: Proposal, attrs: Mapping[Any, Any]) -> StudyTable:
    """Parse, derive and check. `attrs` are those of the DataFrame that the cells came from."""
    selection, plan, shape, assumptions = analysis
    log, kind, effect = proposal.log.copy(), kind_named(plan.kind), plan.analysis.get("effect")
    settled = attrs if proposal.is_settled else {}
    if effect and not any(role.endswith("estimate") for role in selection.roles):
        # The effect is worked out anew, so what was said of an earlier one no longer holds.
        log.notes = [
            n for n in log.notes if not {"effect", "correction"} & {*getattr(n, "values", ())}
        ]
        settled = {
            key: value for key, value in settled.items() if key not in ("account", "compared")
        }
    rows = parse(selection, plan, log, dict(settled.get("shared", {})))
    studies = [
        rows.shared.get(rows.labels[row], rows.labels[row]) for row in rows.where(rows.usable)
    ]
    # Sums over refused rows, which hold infinity, are never used.
    with np.errstate(all="ignore"):
        rows = derive(rows, shape, plan)
        kind.check(rows)
    rows = rows.kept()
    if not rows.labels:
        log.refuse(f"No study has usable numbers. Fill in {kind.needs}.")
    note_suspected_total(rows)
    scales = {
        o: rows.units[f"{o}_estimate"]
        for o in rows.outcomes
        if f"{o}_estimate" in rows.units.keys() & rows.measures
    }
    covariates = _covariates(rows, kind.columns.fullmatch, scales)
    log.raise_problems()

    result = joined(
        sorted(
            {f"{own.removeprefix('log ')}s" for own in scales.values() if own.startswith("log ")}
        )
    )
    result = "a rate" if "time" in rows.measures else result or kind.holds
    compared = settled.get("compared") or _compared(rows, plan)
    if effect:
        result = f"the {MEASURES[effect]} of {compared} as the reference"
    if effect and "compared" not in settled:
        measure = scales[rows.outcomes[0]] if effect in ("OR", "RR", "IRR") else MEASURES[effect]
        log.note(
            f"The effect is the {measure} of {compared}, which is the reference.", effect=effect
        )
    several_rows = bool(rows.shared or rows.parts or "threshold" in rows.measures)
    left = {rows.shared.get(label, label) for label in rows.labels}
    dropped = (
        *attrs.get("dropped", ()),
        *selection.dropped,
        *(s for s in studies if s not in left),
    )
    of_scales = {f"{outcome}_scale": scale for outcome, scale in scales.items()}
    table = StudyTable(
        str(plan.kind),
        pd.DataFrame({"study": rows.labels, **rows.measures, **covariates, **of_scales}),
        tied_to_rows([*log.notes, *assumptions], rows.labels),
        log.source,
        tuple(covariates),
        rows.outcomes,
        settled.get("account") or account(selection, result, several_rows=several_rows),
        rows.shared,
        scales,
        tuple(dict.fromkeys(dropped)),
        effect or "",
        tuple(
            arm if len(arm) > 1 else usual
            for arm, usual in zip(plan.arms, ("Treatment", "Control"), strict=False)
        ),
    )
    described = {
        "reading": attrs.get("reading") or selection.cells.reading,
        "compared": compared,
        "names": attrs.get("names") or rows.spellings,
    }
    table.frame.attrs = table.attrs | {key: value for key, value in described.items() if value}
    return table


def _compared(rows: Rows, plan: Plan) -> str:
    """The arms in words. One without a name of its own goes by its first column."""
    names = []
    for arm, name in zip(ARMS, plan.arms, strict=False):
        first = next(measure for measure in rows.measures if split(measure)[1].startswith(arm))
        is_named = len(name) > 1 or "arm" in rows.parts
        names.append(quote(name) if is_named else f"the arm of {rows.name(first)}")
    return " against ".join(names)


def _covariates(rows: Rows, is_measure: Any, scales: Mapping[str, str]) -> dict[str, Any]:
    """Those whose names a second check would take for a measure's give them up."""
    reserved = ["study", *rows.measures, *(f"{outcome}_scale" for outcome in scales)]
    keys = set(map(name_key, reserved))
    wanted = [
        f"unused {n} column" if name_key(n) in keys or is_measure(n) else n for n in rows.others
    ]
    names = made_unique(reserved + wanted, "{}_{}")[len(reserved) :]
    for old, new in zip(rows.others, names, strict=True):
        if new != old:
            rows.log.note_among("Columns read under another name", f"{quote(old)} as {new}")
    return {
        n: covariate(n, column, rows) for n, column in zip(names, rows.others.values(), strict=True)
    }


def _cells_of(frame: pd.DataFrame) -> Cells:
    names = [str(name).strip() for name in frame.columns]
    columns = [column_of(column) for _, column in frame.items()]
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
