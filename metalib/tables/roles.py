"""The roles that a plan can give to columns, and the sets of them that make a result."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeVar

from metalib.tables.cells import listing
from metalib.tables.limits import MAX_CATEGORIES, MAX_OUTCOMES, MAX_TESTS

T = TypeVar("T")
CELLS = ("tp", "fn", "fp", "tn")
# Each group's cells of positive and of negative results.
GROUPS = {"diseased": ("tp", "fn"), "healthy": ("fp", "tn")}
ARMS = ("treated", "control")
# The columns in which a checked table keeps the names of its arms.
ARM_NAMES = ("arm_treated", "arm_control")
LABELS = ("study", "author", "year")
PARTS = ("test", "outcome", "arm")
OF_ROWS = (*LABELS, *PARTS, "threshold", "increment")
SHARES = ("proportion", "sensitivity", "specificity")
RATIOS = ("odds ratio", "hazard ratio", "risk ratio", "rate ratio", "prevalence ratio", "ratio")
FISHER_Z = "Fisher's z"
DIFFERENCES = ("risk difference", "mean difference", "standardised mean difference")
SCALES = (*(f"log {ratio}" for ratio in RATIOS), *DIFFERENCES, FISHER_Z)

_COUNTS = "non_events|events|total|tp|fn|fp|tn|diseased|healthy"
_BASE = re.compile(
    rf"(?:(.+?)_)??((?:(?:treated|control)_)?(?:{_COUNTS}|time|mean|sd|{'|'.join(SHARES)})"
    r"|estimate|se|variance|ratio|lower|upper|scale|r|test)"
)
CORRELATION = re.compile(r"corr|(?:corr|cov)_.+")
MATRIX_COLUMN = re.compile(r"v\d\d?i")
JOINT_COUNT = re.compile(r"(?:(.+)_)?both_(tp|fn|fp|tn)")
NUMBERED = re.compile(r"(diseased|healthy)_(\d{1,4})")


class Form(NamedTuple):
    """A way to give results. Each of its `needs` has alternatives, parted by a bar."""

    name: str
    kinds: tuple[str, ...]
    needs: tuple[str, ...]
    optional: str = ""
    has_parts: bool = False
    """Whether its roles may start with the name of a test or an outcome, as in A_tp."""


def _in_both_arms(*needs: str) -> tuple[str, ...]:
    return tuple(re.sub(r"\w+", rf"{arm}_\g<0>", need) for arm in ARMS for need in needs)


_OF_TESTS, _OF_OUTCOMES = ("accuracy", "thresholds", "paired"), ("outcomes",)
_SIZES = "diseased healthy|diseased total|healthy total|total proportion"
_ERRORS = "se|variance|lower upper|treated_total control_total"
# Of two forms that the same number of roles complete, the earlier is taken.
FORMS = (
    Form("cells", _OF_TESTS, CELLS, "", True),
    Form("sizes", _OF_TESTS, ("tp|fn|sensitivity", "tn|fp|specificity", _SIZES), "", True),
    Form("arms", _OF_OUTCOMES, _in_both_arms("events", "total|non_events|time"), "", True),
    Form("means", _OF_OUTCOMES, _in_both_arms("mean", "sd", "total"), "", True),
    Form("estimates", _OF_OUTCOMES, ("estimate|ratio", _ERRORS), "scale", True),
    Form(
        "events", ("proportions", "outcomes"), ("events|proportion", "total|time|events non_events")
    ),
    Form("correlations", _OF_OUTCOMES, ("r", "total")),
    Form("mean", _OF_OUTCOMES, ("mean", "sd", "total")),
    Form("errors", _OF_OUTCOMES, ("se",), "scale", True),
)
OF_ARMS = ("arms", "means", "events", "mean")
OF_EFFECTS = ("estimates", "arms", "means", "correlations")
CHOICES = (
    "study, author, year; events, total, proportion, time; tp, fn, fp, tn, diseased, healthy, "
    "sensitivity, specificity, threshold, test; diseased_1, healthy_1, …; estimate, ratio, se, "
    "variance, lower, upper, r, outcome, increment; treated_events, control_total and likewise "
    "mean, sd and time, or arm; and for a test or an outcome A: A_tp, both_tp, A_estimate, corr_A_B"
)


@lru_cache(maxsize=4096)
def split(role: str) -> tuple[str, str]:
    """The test or outcome that a role is for, and what it holds.

    >>> split("OS_5y_se"), split("treated_events"), split("both_tp")
    (('OS_5y', 'se'), ('', 'treated_events'), ('', 'both_tp'))
    """
    names_two = CORRELATION.fullmatch(role) or JOINT_COUNT.fullmatch(role)
    match = None if names_two else _BASE.fullmatch(role)
    return (match[1] or "", match[2]) if match else ("", role)


def joined(part: str, base: str) -> str:
    """The reverse of `split`."""
    return f"{part}_{base}" if part else base


def by_outcome(roles: Mapping[str, T]) -> dict[str, T]:
    """A checked table names its lone outcome in its estimates only. Name it in its arms too."""
    parts = {split(role)[0] for role in roles if role.endswith("_estimate")}
    part = parts.pop() if len(parts) == 1 else ""
    return {
        joined(part, role) if split(role)[1] == role and role.startswith(ARMS) else role: own
        for role, own in roles.items()
    }


def is_role(name: str) -> bool:
    patterns = (_BASE, CORRELATION, MATRIX_COLUMN, NUMBERED)
    return name in OF_ROWS or any(pattern.fullmatch(name) for pattern in patterns)


def is_of_pair(role: str) -> bool:
    """Whether a role relates two outcomes or several tests."""
    patterns = (CORRELATION, MATRIX_COLUMN, JOINT_COUNT)
    return role in ("all_tp", "all_fp") or any(pattern.fullmatch(role) for pattern in patterns)


def is_count(role: str) -> bool:
    is_of_people = re.fullmatch(rf"(?:.+_)?(?:{_COUNTS})", role) or NUMBERED.fullmatch(role)
    return bool(is_of_people) and not CORRELATION.fullmatch(role)


@dataclass(frozen=True)
class Shape:
    """What a form makes of some roles. They give a result if nothing is missing or wrong."""

    form: Form
    parts: tuple[str, ...]
    roles: tuple[str, ...]
    missing: tuple[str, ...] = ()
    problem: str = ""

    @property
    def complete(self) -> bool:
        return bool(self.roles) and not (self.missing or self.problem)


def shapes_of(roles: Iterable[str]) -> list[Shape]:
    """The shape under each form, the best first: complete, and with the most roles."""
    return _shapes_of(tuple(roles))


@lru_cache(maxsize=256)
def _shapes_of(roles: tuple[str, ...]) -> list[Shape]:
    numbered = [match for role in roles if (match := NUMBERED.fullmatch(role))]
    shapes = [_shape(form, roles) for form in FORMS] + ([_numbered(numbered)] if numbered else [])
    if any(split(role)[1] in ("estimate", "ratio") for role in roles):
        shapes = [shape for shape in shapes if shape.form.name != "errors"]
    return sorted(
        shapes, key=lambda shape: (not shape.complete, -len(shape.roles), len(shape.missing))
    )


def _shape(form: Form, roles: Iterable[str]) -> Shape:
    known = re.findall(r"\w+", " ".join((*form.needs, form.optional)))
    bases: dict[str, set[str]] = defaultdict(set)
    extras = []
    for role in roles:
        part, base = split(role)
        if base in known and role not in OF_ROWS and (form.has_parts or not part):
            bases[part].add(base)
        elif form.kinds == _OF_TESTS and JOINT_COUNT.fullmatch(role):
            extras.append(role)
        elif form.name in ("estimates", "errors"):
            extras += [role] if CORRELATION.fullmatch(role) or MATRIX_COLUMN.fullmatch(role) else []
    # With its negatives too, "all" is the name of a test, and not those positive on all three.
    if form.kinds == _OF_TESTS and len(bases) in (2, 4) and bases.get("all", {""}) <= {"tp", "fp"}:
        extras += [f"all_{cell}" for cell in sorted(bases.pop("all"))]
    missing = [
        joined(part, next(base for base in re.findall(r"\w+", need) if base not in own))
        for part, own in bases.items()
        for need in form.needs
        if not any(own >= set(option.split()) for option in need.split("|"))
    ]
    missing += [
        joined(part, limit)
        for part, own in bases.items()
        for limit in {"lower", "upper"} - own
        if own & {"lower", "upper"}
    ]
    own_roles = [joined(part, base) for part in bases for base in known if base in bases[part]]
    parts, problem = tuple(bases), ""
    if form.kinds == _OF_TESTS and len(parts) == 1 and parts[0]:
        problem = (
            f"It needs the columns of 2 to {MAX_TESTS} tests, and has those of 1 ({parts[0]})."
        )
    elif any({"estimate", "ratio"} <= own for own in bases.values()):
        problem = "An outcome has both an estimate and a ratio. Keep one."
    elif "" in parts and len(parts) > 1:
        problem = (
            f"Some roles are for {listing(filter(None, parts))}, so every role must say whose."
        )
    elif form.kinds != _OF_TESTS and len(parts) > MAX_OUTCOMES:
        problem = f"It has {len(parts)} outcomes and the limit is {MAX_OUTCOMES}."
    used = tuple(dict.fromkeys([*own_roles, *extras])) if bases else ()
    return Shape(form, parts, used, tuple(dict.fromkeys(missing)), problem)


def _numbered(matches: list[re.Match[str]]) -> Shape:
    """Counts by ordered category (diseased_1), or by the results of several tests (diseased_01)."""
    given, digits = tuple(match[0] for match in matches), [match[2] for match in matches]
    problem, parts = "", [""]
    if tests := max((len(own) for own in digits if len(own) > 1 and not int(own)), default=0):
        form, parts = Form("crossed", ("paired",), ()), [f"test{at + 1}" for at in range(tests)]
        endings = [f"{number:0{tests}b}" for number in range(2**tests)]
    else:
        form, last = Form("categories", ("thresholds",), ()), max(map(int, digits))
        endings = [str(number) for number in range(1, min(last, MAX_CATEGORIES) + 1)]
        if "0" in digits:
            problem = "Number the categories from 1, the most suggestive of disease."
        elif not 2 <= last <= MAX_CATEGORIES:
            problem = f"It has {last} categories; give 2 to {MAX_CATEGORIES}."
    needed = [f"{group}_{ending}" for group in GROUPS for ending in endings]
    missing = () if problem else tuple(role for role in needed if role not in given)
    roles = given if problem else tuple(role for role in needed if role in given)
    return Shape(form, tuple(parts), roles, missing, problem)


def kinds_of(shape: Shape, roles: Collection[str]) -> tuple[str, ...]:
    """The kinds that a shape can give with these roles of rows, the usual one first."""
    if shape.form.kinds == _OF_TESTS:
        if shape.parts != ("",):
            return ("paired",)
        if "test" in roles:
            return ("paired", "thresholds") if "threshold" in roles else ("paired", "accuracy")
        return ("thresholds",) if "threshold" in roles else ("accuracy",)
    if shape.form.name == "events":
        return ("outcomes",) if "arm" in roles else ("proportions",)
    return shape.form.kinds
