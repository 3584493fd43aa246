"""From cells and what the user has said to a plan, or a question. No other stage guesses."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metalib.base.errors import InputError
from metalib.base.kinds import KINDS
from metalib.base.notes import Note
from metalib.base.words import listed
from metalib.tables.cells import Cells, name_key, quote
from metalib.tables.kinds import kind_named
from metalib.tables.log import Log
from metalib.tables.plan import Plan
from metalib.tables.recognise import doubts, naming, of_arms, of_tests, rows, rules, settling
from metalib.tables.recognise.division import columns_by, divided
from metalib.tables.recognise.doubts import counts, designs, effects, likely
from metalib.tables.recognise.questions import question
from metalib.tables.recognise.rules import Reading
from metalib.tables.recognise.settling import Analysis
from metalib.tables.recognise.sheet import Doubt, Mode, Sheet
from metalib.tables.roles import LABELS, OF_EFFECTS, by_outcome, kinds_of, shapes_of, split
from metalib.tables.selecting import Selection, meeting, stacked
from metalib.tables.vocabulary import meaning_of

__all__ = ["Analysis", "Mode", "Proposal", "recognise"]


class Proposal(NamedTuple):
    """A plan with every choice spelt out. It cannot be followed while it has a question."""

    plan: Plan
    mode: Mode
    log: Log
    """What was noted of the whole sheet."""
    analyses: Mapping[str, Analysis | InputError]
    notes: Sequence[str] = ()
    """Those about the sheet's division."""

    def raise_question(self) -> None:
        for asked in self.plan.questions:
            self.log.refuse(asked)


@np.errstate(all="ignore")
def recognise(cells: Cells, plan: Plan, log: Log, mode: Mode) -> Proposal:
    """The plan of these cells: their results, what tells their rows apart, and any question."""
    log = log.copy()
    cells, plan = naming.with_arm_names(cells, plan)
    sheet, roles = _selected(cells, plan, mode, log)
    others: list[Reading] = []
    if not sheet.final:
        reading, others = rules.choose(sheet)
        sheet = sheet.with_roles({**sheet.roles, **(reading.roles if reading else {})})
        if problem := _problem(sheet, reading, log):
            return Proposal(_plan_of(cells, sheet, roles, [], [problem]), mode, log, {})
        assert reading is not None
        units = reading.units | dict(plan.units)
        sheet = replace(
            sheet, plan=replace(plan, units=units, arms=plan.arms or reading.match.arms)
        )
        _note_reading(sheet, reading, others, log)
    elif mode == "final":
        _note_as_proposed(sheet, log)

    by, division = plan.analysis.get("by"), Log(log.source)
    analyses, raised = _analyses(sheet, by, others, division)
    divides = next((doubt.divides for doubt in raised if doubt.divides), None)
    if mode == "asking" and divides and not by:
        by = divides
        division.note(f"Column {quote(by)} divides the sheet into separate analyses.")
        analyses, raised = _analyses(sheet, by, others, division)
    by = by and ",".join(sheet.cells.names[at] for at in columns_by(sheet, by, log))
    asked = _to_ask(raised, sheet)
    settled = [own for own in analyses.values() if isinstance(own, Analysis)]
    plan = _plan_of(cells, sheet, roles, settled, [question(sheet, asked, by)] if asked else [])
    plan = replace(plan, analysis={**plan.analysis, "by": by})
    return Proposal(plan, mode, log, analyses, division.notes)


def _selected(cells: Cells, plan: Plan, mode: Mode, log: Log) -> tuple[Sheet, dict[str, int]]:
    """The rows that the plan selects, and the roles that had to be known to select them."""
    aliases = naming.positions(cells, plan.renamed, "[renamed]", log)
    if mode in ("final", "checked"):
        roles = by_outcome(naming.roles_of(cells, plan, log, final=mode == "final"))
    else:
        hints = naming.hints(cells, plan.columns)
        aliases |= naming.positions(cells, hints, "The option columns", log)
        whole = Sheet(Selection(cells, {}, aliases), plan, mode)
        roles = rows.label_roles(whole) | of_tests.blocks(whole)
    selection = meeting(stacked(Selection(cells, roles, aliases)), plan.where, log)
    sheet = Sheet(selection, plan, mode)
    if selection.stacked_from and (not sheet.final or sheet.in_formula(sheet.roles["test"])):
        sheet = sheet.without("test")
    if sheet.final:
        naming.check_roles(sheet.roles, plan.kind, log)
    return sheet, roles


def _problem(sheet: Sheet, reading: Reading | None, log: Log) -> str | None:
    """Why the headers give no plan, if they do not."""
    cells, wanted, by = sheet.cells, sheet.plan.kind, sheet.option("by")
    keys, label = list(map(name_key, sheet.headers)), sheet.roles.get("study")
    if label is not None and keys[label] and keys.count(keys[label]) > 1:
        return f"Column {sheet.names(label)} appears more than once. Rename one."
    if reading and reading.shape.complete:
        if wanted and wanted not in reading.shape.form.kinds:
            settling.refuse_kind(kinds_of(reading.shape, ())[0], wanted, log)
        if not reading.match.doubts:
            return None
        # Counts that reproduce a percentage settle which of several columns are meant.
        doubt = next(counts.reproduced(sheet, is_open=True), reading.match.doubts[0])
        return question(sheet, [doubt], by)
    if of_arms.measured_twice(sheet.headers):
        says = of_arms.NO_PRE_POST
    else:
        needs = (f"{kind_named(kind).needs} ({kind})" for kind in ([wanted] if wanted else KINDS))
        says = f"No known columns were found. Name them {'; or '.join(needs)}."
        if reading:
            missing = " and no column ".join(map(quote, reading.shape.missing[:4]))
            says = reading.shape.problem or f"There is no column {missing}."
        answers = [] if wanted else likely.answers(sheet)
        says = question(sheet, [Doubt("columns", says, answers)], by)
    names = listed((quote(cells.names[at]) for at in cells.filled), 60) or "none"
    advice = "as metalib plan prints one, call metalib.tables.propose."
    if sheet.plan.file:
        advice = f"run: metalib plan {shlex.quote(str(sheet.plan.file))}"
    return (
        f"{says} The columns found are {names}. Whatever their names, a plan can say which is "
        f"which, as can -p columns. For a plan to edit, {advice}"
    )


def _note_reading(sheet: Sheet, reading: Reading, others: list[Reading], log: Log) -> None:
    kind, used = kinds_of(reading.shape, ())[0], set(reading.roles.values())
    for other in others if sheet.plan.kind is None and kind != "outcomes" else ():
        fits = kinds_of(other.shape, ())[0]
        if fits != kind and used.isdisjoint(other.roles.values()):
            log.note(f"The table was read as {kind}; its columns would also fit {fits}.")
    for note in reading.match.notes:
        log.note(note)


def _note_as_proposed(sheet: Sheet, log: Log) -> None:
    """A plan that gives the roles that the headers suggest has the same notes on that choice."""
    bare = replace(sheet, plan=replace(sheet.plan, kind=None), mode="noting").without(
        *sheet.results
    )
    reading, others = rules.choose(bare)
    if reading and reading.shape.complete and reading.roles == sheet.results:
        _note_reading(bare, reading, others, log)


def _analyses(
    sheet: Sheet, by: str | None, others: list[Reading], log: Log
) -> tuple[dict[str, Analysis | InputError], list[Doubt]]:
    """The analysis of each group, and the doubts about them all."""
    groups = divided(sheet, by, log)
    roles = sheet.roles if sheet.final else _all_roles(sheet, [*groups.values()], others)
    analyses: dict[str, Analysis | InputError] = {}
    raised: list[Doubt] = []
    for name, group in groups.items():
        try:
            analysis = settling.settle(group.with_roles(roles), bool(by), Log(log.source))
        except InputError as error:
            analyses[name] = error
            continue
        settled = replace(analysis.selection, aliases=sheet.selection.aliases)
        group = replace(group, selection=settled)
        about = doubts.about(group, analysis.shape, analysis.plan, others)
        own = [] if sheet.mode == "checked" else list(about)
        notes = tuple(Note("assumption", doubt.note) for doubt in own if doubt.note)
        analyses[name], raised = analysis._replace(notes=notes), raised + own
    return analyses, raised


def _all_roles(sheet: Sheet, groups: list[Sheet], others: list[Reading]) -> dict[str, int]:
    """The sheet's roles, with those that any of its groups needs besides."""
    roles, shape = dict(sheet.roles), shapes_of(sheet.roles)[0]
    for group in reversed(groups):
        roles |= rows.row_roles(group, shape)
    if sheet.option("per") is not None:
        named = sheet.selection.aliases.get("increment")
        at = effects.increment_column(sheet, shape.parts[0]) if named is None else named
        roles |= {} if at is None else {"increment": at}
    # RevMan gives each analysis its counts, its means or its estimates, in different columns.
    for other in others if "analysis" in map(meaning_of, sheet.headers) else ():
        if other.shape.form.name in OF_EFFECTS and other.shape.parts == ("",):
            roles = other.roles | roles
    return roles


def _to_ask(raised: list[Doubt], sheet: Sheet) -> list[Doubt]:
    """The first open doubt on each topic. A design that is out of scope explains the others."""
    by_topic: dict[str, Doubt] = {}
    for doubt in raised:
        matters = sheet.mode == "asking" or (doubt.is_grave and not sheet.final)
        if doubt.note is None or (matters and not doubt.answered):
            by_topic.setdefault(doubt.topic, doubt)
    return [by_topic[designs.TOPIC]] if designs.TOPIC in by_topic else list(by_topic.values())


def _plan_of(
    cells: Cells,
    sheet: Sheet,
    early: dict[str, int],
    analyses: list[Analysis],
    questions: list[str],
) -> Plan:
    """The plan of a whole sheet, with the choices on which its analyses agree."""
    plans, spelt = [own.plan for own in analyses] or [sheet.plan], {}
    # The roles of columns that were made by stacking follow from the `early` ones.
    roles = dict(early) if sheet.selection.stacked_from else {}
    for selection in [own.selection for own in analyses] or [sheet.selection]:
        roles |= {role: at for role, at in selection.roles.items() if at < len(cells.names)}
    if len(effects := {own.analysis.get("effect") for own in plans}) == 1:
        spelt["effect"] = effects.pop()
    arms = {own.arms for own in plans if own.arms}
    if "arm" in roles and len(references := {pair[1] for pair in arms}) == 1:
        spelt["reference"] = references.pop()
    # Names that the headers give are left out, so that they follow a change of the columns.
    is_own = len(arms) == 1 and "arm" not in roles and arms != {settling.arms_of(cells, roles)}
    # The order of a plan's roles is that of its outcomes or tests.
    has_parts = any(split(role)[0] for role in roles)
    in_order = sorted(roles, key=lambda role: (role not in LABELS, 0 if has_parts else roles[role]))
    aliases = sheet.selection.aliases
    return replace(
        sheet.plan,
        kind=min((own.kind for own in plans), key=lambda kind: kind == "accuracy"),
        sheet=cells.sheet,
        header_row=cells.header_row,
        columns={role: cells.names[roles[role]] for role in in_order},
        units={role: unit for own in plans for role, unit in own.units.items()},
        renamed={name: cells.names[at] for name, at in aliases.items() if at not in roles.values()},
        arms=arms.pop() if is_own else (),
        analysis={**sheet.plan.analysis, **spelt},
        questions=tuple(questions),
        proposed_with=None,
        unused=tuple(cells.names[at] for at in cells.filled if at not in roles.values()),
    )
