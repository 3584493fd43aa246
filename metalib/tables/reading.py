"""The front door: a file or a DataFrame, with options or with a plan."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.resources import DATA
from metalib.tables.cells import Cells, quote
from metalib.tables.checking import only_table, propose_frame, table_of
from metalib.tables.formats import cells_in
from metalib.tables.formats.header import Search
from metalib.tables.formats.workbook import WhichSheet
from metalib.tables.kinds import kind_named
from metalib.tables.log import Log
from metalib.tables.plan import Plan, mistakes_in
from metalib.tables.recognise import Mode, Proposal, recognise
from metalib.tables.recognise.naming import hints
from metalib.tables.recognise.rules import known_names

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
_OF_COLUMNS = ("columns", "units", "renamed", "arms")


@dataclass(frozen=True, eq=False)
class Groups:
    """The analyses in a file. If there is only one, `by` is None and its name is ""."""

    by: str | None
    tables: dict[str, pd.DataFrame | InputError]
    """Each group's table, or the reason why it has none."""
    notes: tuple[str, ...] = ()
    compared: str | None = None
    """The column of two arms that were compared within studies, and is no longer a covariate."""
    plan: Plan = Plan()  # noqa: RUF009
    """The plan that gives these tables, with every choice of the reading spelt out."""


def read(
    path: Source,
    kind: str | None = None,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    where: str | None = None,
    incomplete: Literal["refuse", "drop"] = "refuse",
    effect: Literal["OR", "RR", "RD", "IRR", "MD", "SMD"] | None = None,
    reference: str | None = None,
    header_row: int | None = None,
    per: float | None = None,
) -> pd.DataFrame:
    """Read and check a table of studies from text, a workbook, a Stata file or a DataFrame.

    The kind is detected from the column names unless it is given. `sheet` is a sheet's name, or
    its number from 1. `columns` says which of the file's columns is which, as
    `{"tp": "True hits"}`, the same in JSON, or `"tp=True hits,fn=Missed"`. `encoding` names the
    code page of text that is not Unicode.

    `where` keeps the rows that meet conditions such as `"test=CT|MRI,year>=2010"`, before any
    check. `incomplete="drop"` leaves out a group of which only some numbers are given. For two
    arms, `effect` is the measure that compares them (by default OR for counts and MD for means),
    and `reference` names the arm to compare with. `per` rescales effects to one increment.

    `attrs` holds the `kind`, the file name as `source`, a sentence on the format as `reading`,
    one on the use of every column as `account`, and `notes` on everything that was left out or
    interpreted. `ratios` names the outcomes that are log ratios. Of two arms, `measures` names
    each outcome's effect and `compared` the arms.

    >>> studies = read(DATA / "pet.csv", where="tp>=30")
    >>> list(studies.columns), studies.attrs["kind"]
    (['study', 'tp', 'fn', 'fp', 'tn'], 'accuracy')
    >>> studies.attrs["reading"]
    'Read as UTF-8 text separated by commas, with the header on line 1.'
    """
    options = {"columns": columns, "encoding": encoding, "where": where, "incomplete": incomplete}
    options |= {"effect": effect, "reference": reference}
    plan = _plan(path, kind=kind, sheet=sheet, header_row=header_row, per=per, **options)
    return only_table(_proposal(path, plan, "noting"), _attrs(path)).frame


def read_groups(
    path: Source, by: str | None = None, kind: str | None = None, **options: Any
) -> Groups:
    """Read a table as `metalib fit` does: one for each value of the column `by`.

    Without `by`, a sheet of several tests or outcomes that cannot be fitted together is divided
    by that column, and any other doubt about the sheet raises an `InputError` that gives each
    reading with its option. The other keywords are those of `read` and of the fit, since a
    `formula` or `rows` may answer such a question.

    >>> groups = read_groups(DATA / "templates" / "accuracy.csv", by="setting")
    >>> {name: len(table) for name, table in groups.tables.items()}
    {'hospital': 4, 'community': 4}
    """
    plan = _plan(path, by=by, kind=kind, **options)
    return _groups(_proposal(path, plan, "asking"), path)


def read_plan(plan: Plan, frame: pd.DataFrame | None = None, columns: object = None) -> Groups:
    """Read the plan's file, or the `frame`. If the plan names any columns, nothing is guessed.

    If it names none, the table is read as by `read_groups`, whose option `columns` is taken too.

    >>> plan = Plan(DATA / "pet.csv", columns={"study": "study", "events": "fp", "total": "tn"})
    >>> list(read_plan(plan).tables[""])
    ['study', 'events', 'total', 'tp', 'fn']
    """
    plan, named = reopened(plan, frame)
    source, final = _source(plan, frame), bool(plan.columns)
    plan = plan.with_options(columns=columns or named)
    return _groups(_proposal(source, plan, "final" if final else "asking"), source)


def reopened(plan: Plan, frame: pd.DataFrame | None = None) -> tuple[Plan, object]:
    """The plan to follow, and the option `columns` that goes with it.

    A proposal with an open question is only a guess until its columns are changed. It then stands
    for its table and options, so the question comes again unless an option or an edit answers it.
    """
    if plan.proposed_with is None:
        return plan, None
    given, plan = dict(plan.proposed_with), replace(plan, proposed_with=None)
    proposal = propose(_source(plan, frame), **given)
    if any(getattr(plan, key) != getattr(proposal, key) for key in _OF_COLUMNS):
        return plan, None
    written, guessed = plan.stated, proposal.stated
    edited = (key for key in written | guessed if written.get(key) != guessed.get(key))
    given |= {key: written.get(key) for key in edited}
    named = given.pop("columns", None)
    return Plan(plan.file, sensitivities=plan.sensitivities).with_options(**given), named


def _source(plan: Plan, frame: pd.DataFrame | None) -> Source:
    if (source := plan.file if frame is None else frame) is None:
        raise InputError("The plan names no file. Give it one, or pass a DataFrame with it.")
    return source


def propose(source: Source, **options: Any) -> Plan:
    """The plan that `metalib plan` prints, with its open `questions` and its `unused` columns.

    >>> plan = propose(DATA / "templates" / "proportions.csv")
    >>> plan.kind, dict(plan.columns), plan.unused
    ('proportions', {'study': 'study', 'events': 'events', 'total': 'total'}, ('setting',))
    """
    plan = _plan(source, **options)
    stated = plan.stated
    try:
        proposal = _proposal(source, plan, "asking")
    except WhichSheet as question:
        plan = propose(source, **options | {"sheet": question.first})
        return replace(plan, questions=(str(question), *plan.questions), proposed_with=stated)
    plan = replace(proposal.plan, proposed_with=stated if proposal.plan.questions else None)
    errors = (str(own) for own in proposal.analyses.values() if isinstance(own, InputError))
    return replace(plan, questions=(*plan.questions, *dict.fromkeys(errors)))


def _plan(source: Source, **options: Any) -> Plan:
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"Give the path of a file to read, not {type(source).__name__}.")
    if options.get("kind") is not None:
        kind_named(options["kind"])
    file = None if isinstance(source, pd.DataFrame) else Path(os.path.expanduser(source))
    # A sheet's number is kept as one, in case another sheet has that number for its name.
    plan = Plan(file, sheet=options.pop("sheet", None))
    with mistakes_in(f"Cannot use {file.name if file else 'the table'}. The option"):
        return plan.with_options(**options)


def _attrs(source: Source) -> Mapping[Any, Any]:
    return source.attrs if isinstance(source, pd.DataFrame) else {}


def _proposal(source: Source, plan: Plan, mode: Mode) -> Proposal:
    if isinstance(source, pd.DataFrame):
        return propose_frame(source, plan, mode)
    file = Path(os.path.expanduser(source))
    log = Log(file.name or str(file))
    search = Search(partial(_known, plan, mode == "final"), plan.header_row)
    cells = cells_in(file, plan.sheet, search, plan.encoding, log)
    return recognise(cells, plan, log, mode)


def _known(plan: Plan, final: bool, texts: list[str]) -> int:
    """How many of a row's texts are names that the user has given, or that the rules know."""
    row = Cells(texts, [], [])
    columns = plan.columns if final else hints(row, plan.columns)
    given = {row.position(name): role for role, name in columns.items() if isinstance(name, str)}
    given.pop(None, None)
    if final and given:
        return len(texts) + len(given)
    return len(given) + known_names([given.get(at, text) for at, text in enumerate(texts)])


def _groups(proposal: Proposal, source: Source) -> Groups:
    proposal.raise_question()
    plan, notes = proposal.plan, tuple(proposal.notes)
    tables: dict[str, pd.DataFrame | InputError] = {}
    for name, own in proposal.analyses.items():
        try:
            tables[name] = table_of(own, proposal, _attrs(source)).frame
        except InputError as error:
            tables[name] = error
    errors = [own for own in tables.values() if isinstance(own, InputError)]
    if len(errors) == len(tables):
        raise errors[0]
    if len(tables) > 1:
        says = (
            f"Each value of {quote(plan.analysis['by'])} is analysed on its own, so comparisons "
            "between them are indirect: they may rest on different studies, and make no use of "
            "shared ones."
        )
        notes += (Note("caution", says),)
    arm = plan.columns.get("arm")
    return Groups(plan.analysis.get("by"), tables, notes, None if arm is None else str(arm), plan)


def template(kind: str) -> str:
    """CSV text of a small made-up table of one kind, to fill in with real studies.

    >>> template("proportions").splitlines()[:2]
    ['study,events,total,setting', 'Example A,12,80,hospital']
    """
    kind_named(kind)
    return (DATA / "templates" / f"{kind}.csv").read_text(encoding="utf-8")


def load(name: str) -> pd.DataFrame:
    """Read one of the bundled study tables.

    >>> load("telomerase").shape
    (10, 5)
    """
    names = sorted(file.stem for file in DATA.glob("*.csv"))
    if name not in names:
        raise InputError(f"There is no bundled table {name!r}. Choose from: {', '.join(names)}.")
    return read(DATA / f"{name}.csv")
