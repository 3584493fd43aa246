"""From the roles of a sheet to the plan of one analysis: its kind, its effect and its arms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, name_key, quote
from metalib.tables.derive.arms import EFFECTS
from metalib.tables.kinds import kind_named
from metalib.tables.log import Log
from metalib.tables.plan import Plan
from metalib.tables.recognise.of_arms import NO_PRE_POST, arms_in, control_among, is_pre_post
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Sheet
from metalib.tables.roles import ARMS, JOINT_COUNT, OF_ROWS, Shape, kinds_of, shapes_of, split
from metalib.tables.selecting import Selection

_OTHER_USES = {
    (
        "accuracy",
        "proportions",
    ): ", or split it with metalib.tables.proportions_of",
    ("thresholds", "accuracy"): ", or take one cut-off with metalib.tables.at_threshold",
}
_OF_FORMS = {
    "test": ("cells", "sizes"),
    "threshold": ("cells", "sizes"),
    "arm": ("events", "mean"),
    "outcome": ("estimates", "arms", "means", "correlations"),
    "increment": ("estimates",),
}


class Analysis(NamedTuple):
    """All that the later stages need to read some rows, with nothing left to guess."""

    selection: Selection
    plan: Plan
    shape: Shape
    notes: tuple[str, ...] = ()


def check_roles(sheet: Sheet, log: Log) -> None:
    """Refuse the roles of a final plan unless they make a result, and all have a use in it."""
    shapes = shapes_of(sheet.roles)
    best, whole = shapes[0], [shape for shape in shapes if shape.complete]
    if not whole:
        needs = f"It lacks {', '.join(best.missing)}." if best.missing else "It names no result."
        kind = (
            f" The kind {sheet.plan.kind} needs {kind_named(sheet.plan.kind).needs}."
            if sheet.plan.kind
            else ""
        )
        log.refuse(f"The plan's [columns] do not make a result. {best.problem or needs}{kind}")
    together = [best] + [
        s for s in whole if {s.form.name, best.form.name} <= set(_OF_FORMS["outcome"])
    ]
    used = {role for shape in together for role in shape.roles}
    used |= {role for role in OF_ROWS if best.form.name in _OF_FORMS.get(role, [best.form.name])}
    used -= {"test", "threshold", "outcome"} if best.parts != ("",) else set()
    if strays := [role for role in sheet.roles if role not in used and not role.endswith("_test")]:
        log.refuse(f"In [columns], {', '.join(strays)} cannot go with {', '.join(best.roles)}.")


def settle(sheet: Sheet, is_group: bool, log: Log) -> Analysis:
    """Keep the roles that apply to these rows, and spell out what the user has left open."""
    sheet = _with_one_result(_with_row_roles(sheet, is_group))
    shape, plan = shapes_of(sheet.roles)[0], sheet.plan
    kinds = kinds_of(shape, sheet.roles)
    if shape.form.name == "mean" and "arm" not in sheet.roles:
        if any(is_pre_post(sheet.cells.texts(at)) for at in sheet.others):
            log.refuse(NO_PRE_POST)
        log.refuse(
            "It has the means of one group in each row, and no column that names two arms. Give "
            "that column the role arm or, to pool single means, give their estimate and se."
        )
    if plan.kind not in (None, *kinds) and not (
        is_group and kinds[0] in ("accuracy", "thresholds")
    ):
        refuse_kind(kinds[0], str(plan.kind), log)
    kind = plan.kind if plan.kind in kinds else kinds[0]
    if "threshold" in sheet.roles and "test" in sheet.roles:
        sheet = _without(sheet, "threshold" if kind == "paired" else "test")
    if ("increment" in sheet.roles) != (sheet.option("per") is not None) or (
        sheet.option("per") or 1
    ) < 0:
        log.refuse(
            "To rescale effects, give a column the role increment, and per a number above 0."
        )
    effect = _effect(sheet, log)
    sheet, arms = _with_arms(sheet, log) if effect else (sheet, ())
    if effect:
        sheet = _for_effect(sheet, effect)
    elif sheet.option("effect") or sheet.option("reference") is not None:
        log.refuse(
            "The options effect and reference are for two arms, and none were found. Give their "
            "columns roles like treated_events and control_total, or give one the role arm."
        )
    selection, cells = sheet.selection, sheet.cells
    units = {
        role: known.unit_of(split(role)[1], cells.headers[at]) for role, at in sheet.results.items()
    }
    units = {
        role: unit
        for role, unit in (units | dict(plan.units)).items()
        if unit and role in sheet.roles
    }
    aliases = {name: at for name, at in selection.aliases.items() if at not in sheet.roles.values()}
    if kind == "proportions" and "total" not in sheet.roles:
        # A table of rates that has lost its attrs must not be taken for one of proportions.
        totals = arms_in(sheet.headers).get("", {}).get("total", [])
        aliases |= {f"unused {cells.names[at]} column": at for at in totals if at in sheet.others}
    plan = replace(
        plan, kind=kind, units=units, arms=arms, analysis={**plan.analysis, "effect": effect}
    )
    return Analysis(replace(selection, aliases=aliases), plan, shapes_of(sheet.roles)[0])


def refuse_kind(fitting: str, wanted: str, log: Log) -> None:
    says = f"Its columns fit the kind {fitting}, not {wanted}"
    fix = f"Analyse it as {fitting}{_OTHER_USES.get((fitting, wanted), '')}."
    log.refuse(f"{says}, which needs {kind_named(wanted).needs}. {fix}")


def _without(sheet: Sheet, *roles: str) -> Sheet:
    return sheet.with_roles({role: at for role, at in sheet.roles.items() if role not in roles})


def _spent(sheet: Sheet, *roles: str) -> Sheet:
    """The sheet without these roles' columns, which must not go on as covariates."""
    rest = _without(sheet, *roles)
    positions = {sheet.roles[role] for role in roles} - set(rest.roles.values())
    return replace(rest, selection=rest.selection.emptied(positions))


def _values(sheet: Sheet, role: str) -> list[str]:
    texts = classes(sheet, sheet.roles[role])
    return list(dict.fromkeys(texts[row] for row in sheet.filled if texts[row]))


def _with_row_roles(sheet: Sheet, is_group: bool) -> Sheet:
    """One group of a sheet may have a single test, or a single cut-off in each study."""
    if (
        "outcome" in sheet.roles
        and sheet.option("rows") == "multilevel"
        and _values(sheet, "outcome")[1:]
    ):
        own = [
            role
            for role in sheet.results
            if split(role) == ("", role) and role[:2] in ("co", "v1", "v2")
        ]
        sheet = _without(sheet, "outcome", *(role for role in own if not role.startswith(ARMS)))
    if is_group and sheet.roles.keys() & {"test", "threshold"}:
        repeats = len({sheet.studies[row] for row in sheet.filled}) < len(sheet.filled)
        if "test" in sheet.roles and not (repeats and _values(sheet, "test")[1:]):
            sheet = _without(sheet, "test", *filter(JOINT_COUNT.fullmatch, sheet.roles))
        sheet = sheet if repeats else _without(sheet, "threshold")
    return sheet


def _with_one_result(sheet: Sheet) -> Sheet:
    """Of counts, means and estimates, as RevMan has them side by side, take what is filled in."""
    shapes = [
        s for s in shapes_of(sheet.roles) if s.complete and s.form.name in _OF_FORMS["outcome"]
    ]
    if len(shapes) < 2 or any(role.endswith("_scale") for role in sheet.roles):
        return sheet

    def rank(shape: Shape) -> tuple[bool, bool, bool]:
        first = np.nan_to_num(sheet.values(shape.roles[0])) != 0
        wants_means = sheet.option("effect") in ("MD", "SMD")
        return (
            not first.any(),
            shape.form.name == "estimates",
            (shape.form.name == "means") != wants_means,
        )

    shape = min(shapes, key=rank)
    kept = [
        role for role in shape.roles if shape.form.name != "estimates" or not role.startswith(ARMS)
    ]
    return _without(sheet, *(role for role in sheet.results if role not in kept))


def _effect(sheet: Sheet, log: Log) -> str | None:
    """The effect that was asked for, that a checked table already has, or else the usual one."""
    bases = {
        split(role)[1].replace("non_events", "total").replace("proportion", "events")
        for role in sheet.roles
    }
    starts = [""] if "arm" in sheet.roles else [f"{arm}_" for arm in ARMS]
    possible = [
        e for e, (_, needs) in EFFECTS.items() if {s + n for s in starts for n in needs} <= bases
    ]
    wanted = sheet.option("effect")
    if not possible and shapes_of(sheet.roles)[0].form.name == "arms":
        log.refuse("One arm has a total and the other a time. Give both the same roles.")
    if possible and wanted not in (None, *possible):
        have = "means" if "MD" in possible else "counts" if "OR" in possible else "person-time"
        log.refuse(
            f"The arms have {have}, so effect can be {' or '.join(possible)}, but not {wanted}."
        )
    possible.sort(key=lambda effect: (effect != wanted, EFFECTS[effect][0] not in _scales(sheet)))
    return next(iter(possible), None)


def _scales(sheet: Sheet) -> set[str]:
    columns = (at for role, at in sheet.roles.items() if role.endswith("_scale"))
    return {text for at in columns for text in sheet.cells.texts(at) if text}


def _for_effect(sheet: Sheet, effect: str) -> Sheet:
    """Without the roles that the effect does not use, or that hold another effect."""
    scale, needs = EFFECTS[effect]
    is_stale = _scales(sheet) != {scale}
    stale = [
        role for role in sheet.roles if split(role)[1] in ("estimate", "se", "scale") and is_stale
    ]
    has_totals = any(role.endswith("total") for role in sheet.roles)
    unused = {"total", "non_events", "time"} - {*needs, *(() if has_totals else ["non_events"])}
    sheet = _spent(sheet, *stale)
    return _without(
        sheet,
        *(r for r in sheet.results if r.endswith(tuple(unused)) and "_" in r and r != "non_events"),
    )


def _with_arms(sheet: Sheet, log: Log) -> tuple[Sheet, tuple[str, ...]]:
    """The names of the treated arm and the control, with the roles swapped if `reference` says."""
    reference, in_rows = sheet.option("reference"), "arm" in sheet.roles
    arms = (
        sorted(_values(sheet, "arm"), reverse=True)
        if in_rows
        else list(sheet.plan.arms or _rests(sheet))
    )
    if len(arms) < 2:
        log.refuse(f"Column {quote(sheet.cells.names[sheet.roles['arm']])} names only one arm.")
    stated = sheet.plan.arms[1] if sheet.plan.arms[1:] and sheet.plan.arms[1] in arms else None
    control = control_among(arms, reference if reference is not None or not in_rows else stated)
    if not in_rows and (reference is None or (control is None and name_key(reference) in ARMS)):
        control = arms[reference is None or name_key(reference) == "control"]
    if control is None and reference is not None:
        log.refuse(
            f"The option reference cannot be {quote(reference)}. "
            f"Choose from {listing(filter(None, arms))}."
        )
    control = arms[-1] if control is None else control
    if not in_rows and control == arms[0]:
        stale = [role for role in sheet.roles if split(role)[1] in ("estimate", "se", "scale")]
        sheet = _spent(sheet, *stale)
        sheet = sheet.with_roles({_swapped(role): at for role, at in sheet.roles.items()})
    return sheet, (next(arm for arm in arms if arm != control), control)


def _swapped(role: str) -> str:
    base = split(role)[1]
    arm, _, rest = base.partition("_")
    return role.removesuffix(base) + f"{ARMS[arm == ARMS[0]]}_{rest}" if arm in ARMS else role


def _rests(sheet: Sheet) -> tuple[str, ...]:
    """What the headers of two arms' results call them."""
    firsts = [
        next(at for role, at in sheet.results.items() if split(role)[1].startswith(arm))
        for arm in ARMS
    ]
    names = tuple(next(iter(arms_in([sheet.cells.headers[at]])), None) for at in firsts)
    return (
        ARMS
        if None in names or name_key(str(names[0])) == name_key(str(names[1]))
        else tuple(map(str, names))
    )
