"""The headers of events and of means, in one group or in two arms side by side."""

import re
from collections.abc import Sequence

from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, name_key, quote
from metalib.tables.recognise.sheet import Answer, Doubt, Headers, Match
from metalib.tables.roles import ARMS
from metalib.tables.vocabulary import Positions, has, roles_in

_WORDS = {
    "proportion": known.SHARE,
    "other": "per|ratio",
    "non_events": r"no[nt]?(?!\.) events?|without events?",
    "time": known.PERSON_TIME,
    "events": known.EVENTS,
    "sd": "sd|std dev|stdev|standard deviation",
    "mean": r"mean|^m(?=[\d_.])",
    "total": known.TOTAL,
    "short_events": r"^(?:num|r|x)(?=[\W\d_])|^ev?(?=[\d_])",
    "short_time": "time",
}
_RESULTS = (
    ("events", "total"),
    ("events", "non_events"),
    ("events", "time"),
    ("mean", "sd", "total"),
)
_OTHER_UNIT = re.compile(r"(?i)(?<![a-z])(?:per|ratio|years?|py)(?![a-z])|[‰/]")
_MOST_PAIRS = 6
NO_NETWORKS = "Network meta-analysis is out of scope, so two arms are compared at a time."
NO_PRE_POST = (
    "A pre-post design is out of scope: the same people are measured twice, and comparing them "
    "needs the correlation of their two values."
)


def arms_in(names: Sequence[str]) -> dict[str, Positions]:
    """The columns of each group, by the rest of their names."""
    spelt = [known.SHORT_NAMES.get(name.casefold(), name) for name in names]
    # Beside an SD, an M is a mean. Elsewhere it may stand for men.
    sds = {name.replace("SD", "M") for name in names if "SD" in name}
    groups = roles_in([re.sub(r"\bM\b", "mean", n) if n in sds else n for n in spelt], _WORDS)
    is_everyone = known.words(known.EVERYONE).fullmatch
    everyone = "" if "" in groups else next(filter(is_everyone, groups), "")
    return {
        "" if arm == everyone else arm: {
            role.removeprefix("short_"): own[role] for role in reversed(_WORDS) if role in own
        }
        for arm, own in groups.items()
    }


def _in_order(names: Sequence[str]) -> list[str]:
    """A forest plot has the same headers over both arms, and only their order tells them apart."""
    return [
        f"{name} {'second' if name in names[:at] else 'first'}" if names.count(name) == 2 else name
        for at, name in enumerate(names)
    ]


def _with_results(names: Sequence[str]) -> dict[str, Positions]:
    """The groups that have a whole result, with the roles that are part of one."""
    arms = {
        arm: {role: own[role] for roles in _RESULTS if own.keys() >= set(roles) for role in roles}
        for arm, own in arms_in(names).items()
    }
    return {arm: own for arm, own in arms.items() if own}


def control_among(arms: Sequence[str], reference: str | None) -> str | None:
    """The reference arm, if the user or the arms' names say which it is."""
    if reference is not None:
        return next((arm for arm in arms if name_key(arm) == name_key(reference)), None)
    controls = [arm for arm in arms if has(known.CONTROL, arm)]
    return controls[0] if len(controls) == 1 else None


def is_pre_post(arms: Sequence[str]) -> bool:
    return all(any(has(time, arm) for arm in arms) for time in (known.BEFORE, known.AFTER))


def two_arms(headers: Headers) -> Match:
    """Two arms side by side. With more, the match is of a likely pair and comes with a doubt."""
    plan, reference = headers.plan, headers.plan.analysis.get("reference")
    arms = _with_results(headers.names)
    if len(arms) == 1 and all(
        len(columns) == 2 for own in arms.values() for columns in own.values()
    ):
        arms = _with_results(_in_order(headers.names))
    whole = arms.pop("", {}) if len(arms) > 2 else {}
    if set(ARMS) <= set(arms):
        arms = {arm: arms[arm] for arm in ARMS}
    names = sorted(arms) if all(arm.isdigit() for arm in arms) else list(arms)
    is_asked = bool(plan.kind or plan.analysis.get("effect") or reference is not None)
    are_parts = (whole and len(arms) > 2) or ("" in arms and not is_asked)
    if len(arms) < 2 or (are_parts and not any(has(known.CONTROL, arm) for arm in arms)):
        return Match()
    control, says = control_among(names, reference), f"It has results for {listing(arms)}."
    if len(arms) > 2:
        pairs = {pair: _of_pair(arms, pair) for pair in _likely_pairs(names, control)}
        answers = [
            Answer(f"{quote(a)} against {quote(b)}", headers.naming(pairs[a, b])) for a, b in pairs
        ]
        doubt = Doubt(
            "arms", f"{says} {NO_PRE_POST if is_pre_post(names) else NO_NETWORKS}", answers
        )
        return Match(next(iter(pairs.values())), doubts=[doubt])
    pair = (names[1], names[0]) if control == names[0] else (names[0], names[1])
    # Where the user has given the roles, the file's own headers name the arms.
    match = Match(_of_pair(arms, pair), () if pair == ARMS else pair)
    if not (control or is_asked or set(arms) == {"1", "2"} or is_pre_post(names)):
        answers = [Answer(f"two arms against {quote(a)}", {"reference": a}) for a in pair[::-1]]
        for group, own in ({"all": whole} | {quote(arm): arms[arm] for arm in names}).items():
            if own.keys() >= {"events", "total"}:
                options = headers.naming({role: own[role] for role in ("events", "total")})
                answers.append(
                    Answer(f"the proportion in {group}", options | {"kind": "proportions"})
                )
        match.doubts.append(Doubt("arms", says, answers))
    return match


def _of_pair(arms: dict[str, Positions], pair: tuple[str, str]) -> Positions:
    """The roles that both of a pair of arms have."""
    shared = [role for role in arms[pair[0]] if role in arms[pair[1]]]
    sides = dict(zip(ARMS, pair, strict=True))
    return {f"{side}_{role}": arms[arm][role] for side, arm in sides.items() for role in shared}


def _likely_pairs(arms: list[str], control: str | None) -> list[tuple[str, str]]:
    """Each arm against each control. Those of one outcome or time share a word."""
    late = [arm for arm in arms if not (is_pre_post(arms) and has(known.BEFORE, arm))]
    controls = [arm for arm in late if (arm == control if control else has(known.CONTROL, arm))]
    controls = controls or late[-1:]
    pairs = [(arm, other) for other in controls for arm in late if arm not in controls]
    alike = [(a, b) for a, b in pairs if set(a.split("_")) & set(b.split("_"))]
    return (alike or pairs or [(arms[0], arms[1])])[:_MOST_PAIRS]


def counted(headers: Headers) -> Match:
    """Events with a total or, failing that, with a person-time."""
    bare = arms_in(headers.names).get("", {})
    wants_rates = headers.plan.analysis.get("effect") == "IRR"
    size = "time" if "time" in bare and (wants_rates or "total" not in bare) else "total"
    return Match({role: bare[role] for role in ("events", size) if role in bare})


def one_arm(headers: Headers) -> Match:
    """The other results of an arm that has a row of its own."""
    groups = list(_with_results(headers.names).values())
    if len(groups) != 1:
        return Match()
    results = _RESULTS[::-1] if headers.plan.analysis.get("effect") in ("MD", "SMD") else _RESULTS
    result = next(result for result in results if groups[0].keys() >= set(result))
    return Match({role: groups[0][role] for role in result})


def share(headers: Headers) -> Match:
    """A total with a percentage, a fraction or a rate, or with events such as "Cases of TB"."""
    names = [known.PER.sub(" % ", name) for name in headers.names]
    names = ["" if has(known.ABOUT, name) or _OTHER_UNIT.search(name) else name for name in names]
    groups = roles_in(names, {role: _WORDS[role] for role in ("proportion", "events", "total")})
    bare = groups.get("", {})
    # "% female" is not the result, nor is a rate without a unit.
    stated = f"{known.PERCENT}|prop(?:ortion)?|prev"
    shares = [
        at
        for at, name in enumerate(names)
        if has("prevalence", name) or (at in bare.get("proportion", ()) and has(stated, name))
    ]
    events = [at for own in groups.values() for at in own.get("events", ())]
    if "total" not in bare or not (events or shares) or "events" in bare:
        return Match()
    return Match(
        ({"proportion": shares} if shares else {"events": events}) | {"total": bare["total"]}
    )


def correlation(headers: Headers) -> Match:
    """Beside means, a correlation is that of two measurements, and not the result."""
    total = arms_in(headers.names).get("", {}).get("total")
    bare = roles_in(
        headers.names, {"other": known.ABOUT, "r": known.CORRELATION, "": "effect size|es"}
    )
    # A lone r over whole numbers counts events.
    positions = [at for at in bare.get("", {}).get("r", ()) if headers.names[at].lower() != "r"]
    is_of_means = measured_twice(headers.names)
    return Match(
        {"r": positions, "total": total} if positions and total and not is_of_means else {}
    )


def measured_twice(names: Sequence[str]) -> bool:
    """Whether the means are of one group of people at two times."""
    with_means = {arm: own for arm, own in arms_in(names).items() if "mean" in own}
    are_numbered = {*with_means} == {"1", "2"} and "total" not in with_means["2"]
    return is_pre_post(list(with_means)) or are_numbered
