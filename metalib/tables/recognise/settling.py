"""From the roles of a sheet to the plan of one analysis: its kind, its effect and its arms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from metalib.tables.cells import Cells, listing, name_key
from metalib.tables.derive.arms import EFFECTS
from metalib.tables.kinds import kind_named
from metalib.tables.log import Log
from metalib.tables.plan import Plan
from metalib.tables.recognise.of_arms import NO_PRE_POST, arms_in, control_among, is_pre_post
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Sheet
from metalib.tables.roles import (
    ARMS,
    OF_EFFECTS,
    Shape,
    is_of_pair,
    joined,
    kinds_of,
    shapes_of,
    split,
)
from metalib.tables.selecting import Selection
from metalib.tables.vocabulary import unit_of

_OTHER_USES = {
    ("accuracy", "proportions"): ", or split it with metalib.tables.proportions_of",
    ("thresholds", "accuracy"): ", or take one cut-off with metalib.tables.at_threshold",
}


class Analysis(NamedTuple):
    """All that the later stages need to read some rows, with nothing left to guess."""

    selection: Selection
    plan: Plan
    shape: Shape
    notes: tuple[str, ...] = ()


def settle(sheet: Sheet, is_group: bool, log: Log) -> Analysis:
    """Keep the roles that apply to these rows, and spell out what the user has left open."""
    sheet = _with_one_result(_with_row_roles(sheet, is_group))
    kind, per = _kind(sheet, is_group, log), sheet.option("per")
    if "threshold" in sheet.roles and "test" in sheet.roles:
        sheet = sheet.without("threshold" if kind == "paired" else "test")
    if ("increment" in sheet.roles) != (per is not None) or (per is not None and per <= 0):
        log.refuse(
            "To rescale effects, give a column the role increment, and per a number above 0."
        )
    effect, arms = _effect(sheet, log), tuple[str, ...]()
    if effect:
        sheet, arms = _with_arms(sheet, log)
        sheet = _for_effect(sheet, effect)
    selection, cells, units = sheet.selection, sheet.cells, {}
    for role, at in sheet.results.items():
        if unit := sheet.plan.units.get(role) or unit_of(split(role)[1], cells.headers[at]):
            units[role] = unit
    aliases = {name: at for name, at in selection.aliases.items() if at not in sheet.roles.values()}
    if kind == "proportions" and "total" not in sheet.roles:
        # A table of rates that has lost its attrs must not be taken for one of proportions.
        totals = arms_in(sheet.headers).get("", {}).get("total", [])
        aliases |= {f"unused {cells.names[at]} column": at for at in totals if at in sheet.others}
    analysis = {**sheet.plan.analysis, "effect": effect}
    plan = replace(sheet.plan, kind=kind, units=units, arms=arms, analysis=analysis)
    return Analysis(replace(selection, aliases=aliases), plan, shapes_of(sheet.roles)[0])


def _kind(sheet: Sheet, is_group: bool, log: Log) -> str:
    shape, wanted = shapes_of(sheet.roles)[0], sheet.plan.kind
    if shape.form.name == "mean" and "arm" not in sheet.roles:
        if any(is_pre_post(sheet.cells.texts(at)) for at in sheet.others):
            log.refuse(NO_PRE_POST)
        log.refuse(
            "It has the means of one group in each row, and no column that names two arms. Give "
            "that column the role arm or, to pool single means, give their estimate and se."
        )
    kinds = kinds_of(shape, sheet.roles)
    is_simpler = is_group and kinds[0] in ("accuracy", "thresholds")
    if wanted and wanted not in kinds and not is_simpler:
        refuse_kind(kinds[0], wanted, log)
    return wanted if wanted in kinds else kinds[0]


def refuse_kind(fitting: str, wanted: str, log: Log) -> NoReturn:
    says = f"Its columns fit the kind {fitting}, not {wanted}"
    fix = f"Analyse it as {fitting}{_OTHER_USES.get((fitting, wanted), '')}."
    log.refuse(f"{says}, which needs {kind_named(wanted).needs}. {fix}")


def _values(sheet: Sheet, role: str) -> list[str]:
    texts = classes(sheet, sheet.roles[role]) if role in sheet.roles else []
    return list(dict.fromkeys(texts[row] for row in sheet.filled if texts[row])) if texts else []


def _with_row_roles(sheet: Sheet, is_group: bool) -> Sheet:
    """One group of a sheet may have a single test, or a single cut-off in each study."""
    of_pairs = list(filter(is_of_pair, sheet.roles))
    if sheet.option("rows") == "multilevel" and len(_values(sheet, "outcome")) > 1:
        return sheet.without("outcome", *of_pairs)
    if not is_group or sheet.roles.keys().isdisjoint({"test", "threshold"}):
        return sheet
    if len({sheet.studies[row] for row in sheet.filled}) == len(sheet.filled):
        return sheet.without("test", "threshold", *of_pairs)
    return sheet if len(_values(sheet, "test")) > 1 else sheet.without("test", *of_pairs)


def _with_one_result(sheet: Sheet) -> Sheet:
    """Of counts, means and estimates, as RevMan has them side by side, take what is filled in."""
    shapes = [own for own in shapes_of(sheet.roles) if own.complete and own.form.name in OF_EFFECTS]
    if len(shapes) < 2 or _scales(sheet):
        return sheet

    def rank(shape: Shape) -> tuple[bool, bool, bool]:
        is_blank = not np.nan_to_num(sheet.values(shape.roles[0])).any()
        is_unwanted = (shape.form.name == "means") != (sheet.option("effect") in ("MD", "SMD"))
        return is_blank, shape.form.name == "estimates", is_unwanted

    shape = min(shapes, key=rank)
    sizes = ("treated_total", "control_total") if shape.form.name == "estimates" else ()
    return sheet.without(*sizes, *(role for role in sheet.results if role not in shape.roles))


def _effect(sheet: Sheet, log: Log) -> str | None:
    """The effect that was asked for, that a checked table already has, or else the usual one."""
    bases = [split(role)[1] for role in sheet.roles]
    have = {base.replace("non_events", "total").replace("proportion", "events") for base in bases}
    arms, wanted = [""] if "arm" in sheet.roles else ARMS, sheet.option("effect")
    possible = [
        effect
        for effect, (_, needs) in EFFECTS.items()
        if have >= {joined(arm, need) for arm in arms for need in needs}
    ]
    if not possible and shapes_of(sheet.roles)[0].form.name == "arms":
        log.refuse("One arm has a total and the other a time. Give both the same roles.")
    if not possible and (wanted or sheet.option("reference") is not None):
        log.refuse(
            "The options effect and reference are for two arms, and none were found. Give their "
            "columns roles like treated_events and control_total, or give one the role arm."
        )
    if wanted and wanted not in possible:
        holds = {"MD": "means", "OR": "counts", "IRR": "person-time"}[possible[0]]
        choices = " or ".join(possible)
        log.refuse(f"The arms have {holds}, so effect can be {choices}, but not {wanted}.")
    scales = _scales(sheet)
    return wanted or min(possible, key=lambda own: EFFECTS[own][0] not in scales, default=None)


def _scales(sheet: Sheet) -> set[str]:
    columns = (at for role, at in sheet.roles.items() if role.endswith("_scale"))
    stated = {text for at in columns for text in sheet.cells.texts(at) if text}
    units = sheet.plan.units.items() if sheet.mode == "checked" else ()
    return stated or {unit for role, unit in units if role in sheet.roles}


def _without_estimates(sheet: Sheet) -> Sheet:
    """Those of a checked table give way when its arms are compared in another way."""
    stale = [
        at for role, at in sheet.roles.items() if split(role)[1] in ("estimate", "se", "scale")
    ]
    return replace(sheet, selection=sheet.selection.emptied(stale))


def _for_effect(sheet: Sheet, effect: str) -> Sheet:
    """Where the arms have both totals and times, the effect uses only one of them."""
    scale, needs = EFFECTS[effect]
    sheet = sheet if _scales(sheet) == {scale} else _without_estimates(sheet)
    unused: tuple[str, ...] = ("total", "non_events") if "time" in needs else ("time",)
    unused += ("non_events",) if any(role.endswith("total") for role in sheet.roles) else ()
    return sheet.without(*(role for role in sheet.results if role.endswith(unused)))


def _with_arms(sheet: Sheet, log: Log) -> tuple[Sheet, tuple[str, ...]]:
    """The names of the treated arm and the control, with the roles swapped if `reference` says."""
    reference, stated = sheet.option("reference"), sheet.plan.arms
    if "arm" in sheet.roles:
        if len(arms := tuple(sorted(_values(sheet, "arm"), reverse=True))) < 2:
            log.refuse(f"Column {sheet.names(sheet.roles['arm'])} names only one arm.")
        usual = control_among(arms, stated[1] if set(stated) == set(arms) else None) or arms[-1]
    else:
        arms = stated or arms_of(sheet.cells, sheet.roles)
        usual = arms[1]
    if (control := usual if reference is None else control_among(arms, reference)) is None:
        choices = listing(filter(None, arms))
        log.refuse(f"The option reference cannot be {listing([reference])}. Choose from {choices}.")
    if "arm" not in sheet.roles and control != usual:
        sheet = _without_estimates(sheet)
        sheet = sheet.with_roles({_swapped(role): at for role, at in sheet.roles.items()})
    return sheet, (next(arm for arm in arms if arm != control), control)


def _swapped(role: str) -> str:
    part, base = split(role)
    arm, _, rest = base.partition("_")
    other = {"treated": "control", "control": "treated"}.get(arm)
    return joined(part, f"{other}_{rest}") if other else role


def arms_of(cells: Cells, roles: Mapping[str, int]) -> tuple[str, ...]:
    """What the headers of two arms' first results call them, if they tell them apart."""
    names = []
    for arm in ARMS:
        firsts = [at for r, at in roles.items() if r.endswith((f"{arm}_events", f"{arm}_mean"))]
        names += list(arms_in([cells.headers[at] for at in firsts[:1]]))
    return tuple(names) if len(set(map(name_key, names))) == 2 else ARMS
