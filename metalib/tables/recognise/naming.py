"""The user's word on which column is which: the option `columns`, or those of a plan."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

from metalib.base.options import OPTIONS
from metalib.tables import packed
from metalib.tables.cells import Cells, listing, quote
from metalib.tables.kinds import kind_named
from metalib.tables.log import Log
from metalib.tables.plan import OWN_KEYS, Column, Plan
from metalib.tables.roles import (
    ARM_NAMES,
    CHOICES,
    OF_EFFECTS,
    RATIOS,
    SCALES,
    SHARES,
    is_role,
    shapes_of,
    split,
)

# The units that a role can have, as a pattern and as examples.
_UNITS = {
    "estimate": ("|".join(SCALES), SCALES),
    "ratio": ("|".join(RATIOS), RATIOS),
    **dict.fromkeys(("lower", "upper"), (r"[5-9]\d(?:\.\d+)?%", ("90%", "95%", "99%"))),
    **dict.fromkeys(SHARES, (r"%|fraction|per [1-9]\d{0,9}", ("%", "fraction", "per 1000"))),
}
_SHARED = {"diseased", "healthy", "total", "proportion", "treated_total", "control_total"}
# The roles that tell rows apart, and the forms of results that each can go with.
_OF_FORMS = {
    "test": ("cells", "sizes"),
    "threshold": ("cells", "sizes"),
    "arm": ("events", "mean"),
    "outcome": OF_EFFECTS,
}


def positions(cells: Cells, columns: Mapping[str, Column], key: str, log: Log) -> dict[str, int]:
    """The column that each name is given to. `key` is where the user wrote them."""
    named: dict[str, int] = {}
    for name, column in columns.items():
        if (at := cells.position(column)) is not None:
            named[name] = at
        else:
            log.problem(
                f"{key} names {quote(str(column))}, which is not a column, as {name}. "
                f"Choose from {listing(cells.names[at] for at in cells.filled)}."
            )
    bases = defaultdict(list)
    for name, at in named.items():
        bases[at].append(split(name))
    for at, own in bases.items():
        # Tests may share their groups' sizes, and a cell such as "12/80" holds two numbers.
        is_shared = len(set(own)) == len(own) and {base for _, base in own} <= {own[0][1]} & _SHARED
        if len(own) > 1 and not (is_shared or packed.holds([base for _, base in own])):
            log.problem(f"{key} uses {quote(cells.names[at])} twice. Keep one.")
    if len(named) < len(columns) or any(len(own) > 1 for own in bases.values()):
        log.raise_problems()
    return named


def with_arm_names(cells: Cells, plan: Plan) -> tuple[Cells, Plan]:
    """Move the arms' names from the columns of a checked table into its plan."""
    own = [cells.names.index(name) for name in ARM_NAMES if name in cells.names]
    arms = tuple(text for at in own for text in set(cells.texts(at)) - {""})
    if not len(own) == len(arms) == len(set(arms)) == 2 or "arm" in plan.columns:
        return cells, plan
    return cells.emptied(own), replace(plan, arms=plan.arms or arms)


def hints(cells: Cells, columns: Mapping[str, Column]) -> dict[str, Column]:
    """The option `columns` with the file's names second, which the user may have put first."""
    pairs = {}
    for new, old in columns.items():
        is_ours = is_role(str(old).casefold()) and not is_role(new.casefold())
        is_absent = isinstance(old, str) and cells.position(old) is None
        # With "tp=Hist" mistyped, an existing column tp must not be renamed instead.
        is_reversed = is_ours or (is_absent and not is_role(new.casefold()))
        if is_reversed and cells.position(new) is not None:
            new, old = str(old), new
        is_plain_role = is_role(new.casefold()) and not split(new.casefold())[0]
        pairs[new.casefold() if is_plain_role else new] = old
    return pairs


def roles_of(cells: Cells, plan: Plan, log: Log, *, final: bool) -> dict[str, int]:
    """The roles of a final plan, once its keys are known to be roles and its units to fit them."""
    columns = {"total" if role == "n" else role: name for role, name in plan.columns.items()}
    for role in columns:
        if not is_role(role) and role in OPTIONS:
            place = "at the top" if role in OWN_KEYS else "under [analysis]"
            log.refuse(f"The key {role} is no role, and belongs {place}. Move it out of [columns].")
        if not is_role(role):
            log.refuse(f"In [columns], {quote(role)} is not a role. Choose from: {CHOICES}.")
    for role, unit in plan.units.items():
        pattern, choices = _UNITS.get(split(role)[1], ("", ()))
        if not choices:
            log.problem(
                f"In [units], {quote(role)} takes no unit. Those that do: {', '.join(_UNITS)}."
            )
        elif not re.fullmatch(pattern, unit):
            log.problem(
                f"In [units], {role} cannot be {quote(unit)}. Give one like {listing(choices)}."
            )
        elif role not in columns and final:
            log.problem(f"In [units], {role} is none of the plan's roles: {', '.join(columns)}.")
    roles = positions(cells, columns, "The plan", log)
    if plan.units:
        log.raise_problems()
    return roles


def check_roles(roles: Collection[str], kind: str | None, log: Log) -> None:
    """Refuse the roles of a final plan unless they make a result, and all have a use in it."""
    best, *shapes = shapes_of(roles)
    if not best.complete:
        says = f"It lacks {', '.join(best.missing)}." if best.missing else "It names no result."
        needs = f" The kind {kind} needs {kind_named(kind).needs}." if kind else ""
        log.refuse(
            f"The plan's [columns] do not make a result. {best.problem or says}{needs} It gives "
            f"{', '.join(roles)}. Choose from: {CHOICES}."
        )
    if {"total", "time"} <= {*roles} and "arm" not in roles:
        log.refuse("In [columns], keep total for a proportion or time for a rate, but not both.")
    form, label = best.form.name, "study" if "study" in roles else "author"
    used = {*best.roles, *((label, "year") if label in roles else ())}
    for other in shapes if form in OF_EFFECTS else ():
        used |= set(other.roles) if other.complete and other.form.name in OF_EFFECTS else set()
    used |= {role for role, forms in _OF_FORMS.items() if form in forms and best.parts == ("",)}
    used |= {"increment"} if form == "estimates" else set()
    if strays := [role for role in roles if role not in used and not role.endswith("_test")]:
        others = ", ".join(role for role in roles if role not in strays)
        log.refuse(f"In [columns], {', '.join(strays)} cannot go with {others}.")
