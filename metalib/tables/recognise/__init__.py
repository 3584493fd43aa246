"""From cells and what the user has said to a plan, or a question. No other stage guesses."""

import shlex
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metalib.errors import InputError
from metalib.kinds import KINDS
from metalib.notes import Note
from metalib.tables.cells import Cells, name_key, quote
from metalib.tables.kinds import kind_named
from metalib.tables.log import Log
from metalib.tables.plan import Plan
from metalib.tables.recognise import evidence, naming, of_arms, of_tests, rows, rules, settling
from metalib.tables.recognise.division import columns_by, divided
from metalib.tables.recognise.questions import question
from metalib.tables.recognise.settling import Analysis
from metalib.tables.recognise.sheet import Doubt, Sheet
from metalib.tables.roles import LABELS, Shape, by_outcome, kinds_of, shapes_of
from metalib.tables.selecting import Selection, meeting, stacked
from metalib.tables.vocabulary import meaning_of
from metalib.words import listed


class Proposal(NamedTuple):
    """A plan with every choice spelt out. It cannot be followed while it has a question."""

    plan: Plan
    log: Log
    """What was noted of the whole sheet."""
    analyses: dict[str, Analysis | InputError]
    notes: tuple[str, ...] = ()
    """Those about the sheet's division."""
    is_settled: bool = False
    """Whether the cells are those of a table that has been checked before."""


def recognise(
    cells: Cells, plan: Plan, log: Log, *, final: bool, asks: bool, trusted: bool = False
) -> Proposal:
    """Unless the plan is `final`, its columns only rename some, and the rest are recognised.

    If it `asks`, a doubt is a question. Otherwise a doubt is a note wherever the reading can go on.
    A `trusted` table has been checked before, and raises no doubt.
    """
    log = log.copy()
    sheet, given_roles = _sheet(cells, plan, final, log)
    readings: list[rules.Reading] = []
    shape = shapes_of(sheet.roles)[0]
    if not final:
        reading, readings = rules.choose(sheet)
        sheet = sheet.with_roles({**sheet.roles, **(reading.roles if reading else {})})
        if problem := _problem(sheet, reading, log):
            return Proposal(_plan_of(cells, sheet, given_roles, [], None, [problem]), log, {})
        assert reading is not None
        shape, arms = reading.shape, reading.match.arms
        is_plain = sheet.is_named(*reading.roles.values()) and arms in ((), ("treated", "control"))
        sheet = replace(
            sheet,
            plan=replace(
                plan,
                units=reading.units | dict(plan.units),
                arms=plan.arms or (() if is_plain else arms),
            ),
        )
        _note_reading(sheet, reading, readings, log)

    by, notes = plan.analysis.get("by"), list[str]()
    with np.errstate(all="ignore"):
        analyses, doubts, apart = _analyses(sheet, shape, by, readings, asks, trusted, log)
        divides = next((doubt.divides for doubt in doubts if doubt.divides), None)
        if asks and divides and not by:
            by = divides
            notes.append(
                Note("reading", f"Column {quote(by)} divides the sheet into separate analyses.")
            )
            analyses, doubts, apart = _analyses(sheet, shape, by, readings, asks, trusted, log)
    asked = [
        d
        for d in doubts
        if d.note is None or (not d.answered and (asks or (d.is_grave and not final)))
    ]
    asked = list({doubt.topic: doubt for doubt in reversed(asked)}.values())[::-1]
    # A design that is out of scope explains the other doubts.
    asked = [doubt for doubt in asked if doubt.topic == "design"] or asked
    if by:
        by = ",".join(sheet.cells.names[at] for at in columns_by(sheet, by, log))
    settled = [own for own in analyses.values() if isinstance(own, Analysis)]
    questions = [question(sheet, asked, by)] if asked else []
    return Proposal(
        _plan_of(cells, sheet, given_roles, settled, by, questions), log, analyses, (*notes, *apart)
    )


def _sheet(cells: Cells, plan: Plan, final: bool, log: Log) -> tuple[Sheet, dict[str, int]]:
    """The rows that the plan selects, and the roles that had to be known to select them."""
    aliases = naming.positions(cells, plan.renamed, "[renamed]", log)
    if final:
        roles = by_outcome(naming.roles_of(cells, plan, log))
    else:
        aliases |= naming.positions(
            cells, naming.hints(cells, plan.columns), "The option columns", log
        )
        whole = Sheet(Selection(cells, {}, aliases), plan)
        roles = rows.label_roles(whole) | of_tests.blocks(whole)
    selection = meeting(stacked(Selection(cells, roles, aliases)), plan.where, log)
    sheet = Sheet(selection, plan, final)
    if selection.stacked_from and (not final or sheet.in_formula(sheet.roles["test"])):
        sheet = sheet.with_roles({role: at for role, at in sheet.roles.items() if role != "test"})
    if final:
        settling.check_roles(sheet, log)
    return sheet, roles


def _problem(sheet: Sheet, reading: rules.Reading | None, log: Log) -> str | None:
    """Why the headers give no plan, if they do not."""
    cells, wanted = sheet.cells, sheet.plan.kind
    label = sheet.roles.get("study", sheet.roles.get("author"))
    if (
        label is not None
        and [*map(name_key, sheet.headers)].count(name_key(sheet.headers[label]) or "?") > 1
    ):
        return f"Column {quote(cells.names[label])} appears more than once. Rename one."
    if reading and reading.shape.complete:
        if wanted not in (None, *reading.shape.form.kinds):
            settling.refuse_kind(kinds_of(reading.shape, ())[0], str(wanted), log)
        doubts = reading.match.doubts[:1]
        with np.errstate(all="ignore"):
            # Counts that reproduce a percentage settle which of several columns are meant.
            doubts = (
                [*evidence.reproduced(sheet, whatever_is_chosen=True), *doubts][:1]
                if doubts
                else []
            )
        return question(sheet, doubts, sheet.option("by")) if doubts else None
    if is_pre_post := of_arms.measured_twice(sheet.headers):
        says = of_arms.NO_PRE_POST
    elif reading is None:
        needs = (f"{kind_named(kind).needs} ({kind})" for kind in ([wanted] if wanted else KINDS))
        says = f"No known columns were found. Name them {'; or '.join(needs)}."
    else:
        missing = " and no column ".join(map(quote, reading.shape.missing[:4]))
        says = reading.shape.problem or f"There is no column {missing}."
    with np.errstate(all="ignore"):
        says = question(
            sheet,
            [Doubt("columns", says, () if is_pre_post else evidence.likely_results(sheet))],
            sheet.option("by"),
        )
    names = listed((quote(cells.names[at]) for at in cells.filled), 60) or "none"
    return (
        f"{says} The columns found are {names}. Whatever their names, a plan can say which is "
        f"which, as can -p columns. For a plan to edit, run: metalib plan {shlex.quote(log.source)}"
    )


def _note_reading(
    sheet: Sheet, reading: rules.Reading, others: list[rules.Reading], log: Log
) -> None:
    kind, used = kinds_of(reading.shape, ())[0], set(reading.roles.values())
    for other in others if sheet.plan.kind is None else ():
        fits = kinds_of(other.shape, ())[0]
        if fits != kind and kind != "outcomes" and used.isdisjoint(other.roles.values()):
            log.note(f"The table was read as {kind}; its columns would also fit {fits}.")
    for note in reading.match.notes:
        log.note(note)


def _analyses(
    sheet: Sheet,
    shape: Shape,
    by: str | None,
    readings: list[rules.Reading],
    asks: bool,
    trusted: bool,
    log: Log,
) -> tuple[dict[str, Analysis | InputError], list[Doubt], list[str]]:
    """The analysis of each group, the doubts about them all, and the notes on the division."""
    apart = Log(log.source)
    groups, roles = divided(sheet, by, apart), dict(sheet.roles)
    if not sheet.final:
        for group in reversed(groups.values()):
            roles |= rows.row_roles(group, shape, asks=asks)
        if sheet.option("per") is not None:
            named = sheet.selection.aliases.get("increment")
            increments = (
                evidence.increment_columns(sheet, shape.parts[0]) if named is None else [named]
            )
            roles |= {"increment": increments[0]} if increments else {}
        # RevMan gives each analysis its counts, its means or its estimates, in different columns.
        if any(meaning_of(header) == "analysis" for header in sheet.headers):
            for own in readings:
                is_of_effects = own.shape.form.name in ("arms", "means", "estimates")
                roles = (own.roles if is_of_effects and own.shape.parts == ("",) else {}) | roles
    analyses: dict[str, Analysis | InputError] = {}
    doubts: list[Doubt] = []
    for name, group in groups.items():
        try:
            analysis = settling.settle(group.with_roles(roles), bool(by), log.copy())
        except InputError as error:
            analyses[name] = error
            continue
        own = Sheet(
            replace(analysis.selection, aliases=group.selection.aliases), sheet.plan, sheet.final
        )
        own_doubts = (
            []
            if trusted
            else [
                *evidence.about_numbers(own, analysis.shape, analysis.plan, readings),
                *rows.about_rows(own, analysis.shape, str(analysis.plan.kind)),
            ]
        )
        notes = [Note("assumption", doubt.note) for doubt in own_doubts if doubt.note]
        analyses[name], doubts = analysis._replace(notes=tuple(notes)), doubts + own_doubts
    return analyses, doubts, apart.notes


def _plan_of(
    cells: Cells,
    sheet: Sheet,
    roles: dict[str, int],
    analyses: list[Analysis],
    by: str | None,
    questions: list[str],
) -> Plan:
    """The plan of a whole sheet, with the choices on which its analyses agree."""
    plan, plans, width = sheet.plan, [own.plan for own in analyses], len(cells.names)
    selections = [own.selection for own in analyses] or [sheet.selection]
    # Roles in columns that were made by stacking follow from those that they were made of.
    roles = roles if sheet.selection.stacked_from else {}
    roles |= {role: at for own in selections for role, at in own.roles.items() if at < width}
    renamed = {n: at for n, at in sheet.selection.aliases.items() if at not in roles.values()}
    kinds = sorted({str(own.kind) for own in plans}, key=lambda kind: kind == "accuracy")
    effects, arms = (
        {own.analysis.get("effect") for own in plans},
        {own.arms for own in plans if own.arms},
    )
    spelt = {"by": by} | ({"effect": effects.pop()} if len(effects) == 1 else {})
    if "arm" in roles and len(references := {pair[1] for pair in arms}) == 1:
        spelt["reference"] = references.pop()
    in_order = sorted(roles, key=lambda role: (role not in LABELS, roles[role]))
    return replace(
        plan,
        kind=next(iter(kinds), plan.kind),
        sheet=cells.sheet,
        header_row=cells.header_row,
        columns={role: cells.names[roles[role]] for role in in_order},
        units={role: unit for own in plans or [plan] for role, unit in own.units.items()},
        renamed={name: cells.names[at] for name, at in renamed.items()},
        arms=arms.pop() if len(arms) == 1 and "arm" not in roles else (),
        analysis={**plan.analysis, **spelt},
        questions=tuple(questions),
        unused=tuple(cells.names[at] for at in cells.filled if at not in roles.values()),
    )
