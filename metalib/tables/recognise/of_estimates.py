"""The headers of estimates: as papers report them, and as other programs lay them out."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

from metalib.tables import vocabulary as known
from metalib.tables.cells import joined_key, listing, name_key, quote
from metalib.tables.limits import MAX_OUTCOMES
from metalib.tables.recognise.of_arms import arms_in
from metalib.tables.recognise.sheet import Answer, Doubt, Headers, Match, Sheet
from metalib.tables.roles import ARMS, MATRIX_COLUMN, joined, split
from metalib.tables.vocabulary import Positions, has, roles_in, words

_STANDARD = re.compile(
    r"(?i)(?!corr_)(?P<outcome>.+?)[_.-]+\(?(?:(?P<estimate>estimates?|est)|"
    r"(?P<variance>var|variance)|(?P<se>se|stderr|std\.?_err(?:or)?\.?|standard_error))\)?"
)
_OF_PAIR = re.compile(r"(corr|correlation|cor|rho|r|cov)(?:_(.+))?")
_WORDS = {
    "lower": known.LOWER,
    "upper": known.UPPER,
    "log_se": f"se (?:{known.LOG_RATIO})|(?:{known.LOG_RATIO}) se|(?:ln|log) se",
    "se": known.ERROR,
    "variance": known.VARIANCE,
    "other": "p(?: val(?:ue)?)?|weight",
    "log_ratio": known.LOG_RATIO,
    "ratio": known.RATIO,
    "difference": known.DIFFERENCE,
    "estimate": known.ESTIMATE,
}
_ESTIMATES = ("log_ratio", "ratio", "difference", "estimate")
_ERRORS: tuple[tuple[str, ...], ...] = (("log_se",), ("se",), ("variance",), ("lower", "upper"))
_ROLE = {"log_ratio": "estimate", "difference": "estimate", "log_se": "se"}
_STARTS = {"se": "standarderror|std?err(?:or)?|se", "variance": "variance|var|v"}
_STUBS = (
    *(log + ratio for log in ("ln", "log") for ratio in ("hr", "or", "rr")),
    *("estimate", "effect", "theta", "beta", "est", "yi", "y", "b"),
)
_STUB = re.compile(rf"(?i)({'|'.join(_STUBS)})_?(.*)")
_SOME_CORRELATION = re.compile(r"(?:ws)?(?:corr|correlation|rho)(?:_?[^\W_]{1,2})?")
_NUMBERED_ERROR = re.compile(r"(?:se|sei|v|vi|var)_?\d+(?:_\d+)?")


def standard(headers: Headers) -> Match:
    """A_estimate and A_se for each outcome A, with the arms and scale that a checked table has."""
    spellings: dict[str, str] = {}
    roles: Positions = defaultdict(list)
    for at, name in enumerate(headers.names):
        if match := _STANDARD.fullmatch("_".join(name.split())):
            outcome = spellings.setdefault(match["outcome"].casefold(), match["outcome"])
            roles[f"{outcome}_{match.lastgroup}"].append(at)
    for outcome in spellings.values():
        # A variance alone makes no outcome, and does not set the order of the outcomes.
        if (variances := roles.pop(f"{outcome}_variance", [])) and f"{outcome}_estimate" in roles:
            roles[f"{outcome}_variance"] = variances
    outcomes = list(dict.fromkeys(split(role)[0] for role in roles))
    if scales := [
        name for name in headers.names if split(name)[0] in outcomes and name in headers.scales
    ]:
        of_arms = [name for name in headers.names if split(name)[1].startswith(ARMS)]
        roles |= {name: [headers.names.index(name)] for name in scales + of_arms}
    return Match(dict(roles) | _of_pairs(headers.names, outcomes))


def _of_pairs(names: Sequence[str], outcomes: Sequence[str] | None) -> Positions:
    """Correlations and covariances. A name that starts with corr is one, even if mistyped."""
    roles: Positions = defaultdict(list)
    pairs = {joined_key(f"{a}_{b}") for a, b in product(outcomes or (), repeat=2)}
    for at, name in enumerate(names if outcomes is None or len(outcomes) > 1 else ()):
        if match := _OF_PAIR.fullmatch(joined_key("_".join(name.split()))):
            start, pair = match.groups()
            if start.startswith("corr") or pair in pairs:
                role = "cov" if start == "cov" else "corr"
                roles[f"{role}_{pair}" if pair else role].append(at)
    return dict(roles)


def between_rows(sheet: Sheet) -> dict[str, int]:
    """The correlations of a table with a row for each outcome."""
    names = [header if at in sheet.others else "" for at, header in enumerate(sheet.headers)]
    roles = {role: positions[0] for role, positions in _of_pairs(names, None).items()}
    return roles | {
        key: at for at, n in enumerate(names) if MATRIX_COLUMN.fullmatch(key := name_key(n))
    }


def plain(headers: Headers) -> Match:
    """One estimate in each row under a usual name, such as yi with vi or sei."""
    bare = roles_in(headers.names, _WORDS).get("", {})
    usual = words(known.PLAIN_ESTIMATE).fullmatch
    estimates = [at for at in bare.get("estimate", ()) if usual(headers.names[at].strip("."))]
    errors = {role: bare[role] for role in ("se", "variance") if role in bare}
    if not (estimates and errors) or any(split(role)[0] for role in reported(headers).roles):
        return Match()
    return Match({"estimate": estimates} | errors)


def reported(headers: Headers, estimates: Sequence[str] = _ESTIMATES) -> Match:
    """A ratio, its logarithm or another estimate, with a standard error, a variance or limits."""
    names = headers.names
    groups, outcomes = roles_in(names, _WORDS), {}
    starts = sorted(
        at for own in groups.values() for role in _ESTIMATES for at in own.get(role, [])
    )
    for outcome, own in groups.items():
        for role in (role for role in _ESTIMATES if role in own):
            # Columns that name no outcome belong to the estimate before them.
            start = own[role][0]
            end = next((at for at in starts if at > start), len(names))
            following = {
                error: near
                for error, positions in groups.get("", {}).items()
                if (near := [at for at in positions if start < at < end or len(starts) == 1])
            }
            roles = following | own if outcome else own | following
            errors = [error for error in _ERRORS if set(error) <= set(roles)]
            if role == "ratio":
                errors.sort(key=lambda error: error in (("se",), ("variance",)))
            # Limits beside a ratio and its logarithm are those of the ratio.
            if errors and not (role == "log_ratio" and "ratio" in own and len(errors[0]) == 2):
                outcomes[outcome] = {part: roles[part] for part in (role, *errors[0])}
                break
    if not any(own.keys() & set(estimates) for own in outcomes.values()):
        return Match()
    # A lone "Adjusted OR" is the effect, and not an outcome called Adjusted.
    parts = [outcome or "effect" if len(outcomes) > 1 else "" for outcome in outcomes]
    match = Match(_of_pairs(names, parts))
    for part, (outcome, own) in zip(parts, outcomes.items(), strict=True):
        match.roles |= {joined(part, _ROLE.get(role, role)): at for role, at in own.items()}
        if "ratio" in own and (doubtful := own.get("se") or own.get("variance")):
            match.doubts.append(_about_scale(headers, outcome, own["ratio"][0], doubtful[0]))
    return match


def named_effect(headers: Headers) -> Match:
    """An effect whose header says what it is, which counts beside it only describe."""
    return reported(headers, _ESTIMATES[:-1])


def _about_scale(headers: Headers, outcome: str, ratio: int, error: int) -> Doubt:
    first, second = headers.columns[ratio], headers.columns[error]
    is_variance = has(known.VARIANCE, headers.names[error])
    of_logarithm = {f"{outcome} log SE".strip(): second}
    if is_variance:
        of_logarithm = {joined(outcome, "ratio"): first, joined(outcome, "variance"): second}
    return Doubt(
        first,
        f"{quote(second)} may be on the scale of {quote(first)} or of its logarithm. If it is on "
        "the ratio's own, give the confidence limits instead.",
        (
            Answer("the scale of the logarithm", {"columns": of_logarithm}),
            Answer("logarithms in both", {"columns": {f"log {headers.names[ratio]}": first}}),
        ),
    )


def named_after(headers: Headers) -> Match:
    """An estimate under any name, with an error that is named after it: z with SE(z) or SEz."""
    # Several like A_se are the standard errors of a table without estimates, unless the user says.
    if len(standard(headers).roles) > 1:
        return Match()
    keys, outcomes = list(map(name_key, headers.names)), defaultdict[int, Positions](dict)
    for at, key in enumerate(keys):
        for role, start in _STARTS.items():
            rests = {re.sub(f"^(?:{start})(?:of)?", "", key), re.sub(f"(?:{start})$", "", key)}
            for rest in filter(None, rests - {key}):
                # "SE g" is also named after "Hedges g", if no other header has that word.
                having = [own for own, name in enumerate(headers.names) if rest in _words(name)]
                named = [keys.index(rest)] if rest in keys else [o for o in having if o != at]
                if len(named) == 1 and (rest in keys or role == "se"):
                    outcomes[named[0]] = {"estimate": named, role: [at]}
    parts = ["_".join(headers.names[at].split()) if len(outcomes) > 1 else "" for at in outcomes]
    pairs = zip(parts, outcomes.values(), strict=True)
    roles = {joined(part, role): at for part, own in pairs for role, at in own.items()}
    return Match(roles | _of_pairs(headers.names, parts))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def with_sizes(headers: Headers) -> Match:
    """A standardised difference with the sizes of its two groups."""
    groups = roles_in(headers.names, _WORDS).values()
    estimates = [at for own in groups for at in own.get("difference", ())]
    estimates = [at for at in estimates if has(known.STANDARDISED, headers.names[at])]
    sizes = [own["total"] for arm, own in arms_in(headers.names).items() if arm and "total" in own]
    if not estimates or len(sizes) != 2:
        return Match()
    return Match({"estimate": estimates, "treated_total": sizes[0], "control_total": sizes[1]})


def stubs(headers: Headers) -> Match:
    """Outcomes named by stub and suffix, as for mvmeta and mixmeta: b1, b2, V11, V12, V22."""
    columns: Positions = defaultdict(list)
    by_stub = defaultdict(list)
    for at, name in enumerate(headers.names):
        word = re.sub(r"[\s_.()-]+", "_", name).strip("_")
        columns[word.lower()].append(at)
        if (match := _STUB.fullmatch(word)) and match[2]:
            by_stub[match[1].lower()].append(
                (at, word if match[2].isdigit() else match[2], match[2])
            )
    matches = [_of_stub(stub, own, dict(columns), headers.columns) for stub, own in by_stub.items()]
    return max(matches, key=lambda match: len(match.roles), default=Match())


def _of_stub(
    stub: str, estimates: list[tuple[int, str, str]], columns: Positions, names: Sequence[str]
) -> Match:
    """`estimates` has the position, the outcome and the suffix of each column with the stub."""

    def spelt(parts: Sequence[str], *suffixes: str) -> list[int]:
        spellings = set()
        for part, suffix, one, two in product(parts, suffixes, ("", "_"), ("", "_")):
            spellings |= {part + one + suffix, part + one + stub + two + suffix}
            spellings.add(f"{stub}{one}{suffix}_{part}")
        return sorted(at for spelling in spellings for at in columns.get(spelling.lower(), ()))

    outcomes: dict[str, str] = {}
    roles: Positions = defaultdict(list)
    lone = [at for word in columns if _NUMBERED_ERROR.fullmatch(word) for at in columns[word]]
    for at, outcome, suffix in estimates:
        squares = spelt(("v", "vi", "var", "variance"), suffix)
        squares += spelt(("v", "var", "s"), suffix * 2, f"{suffix}_{suffix}")
        # Alone, s1 could be a standard error, a standard deviation or a variance.
        errors = spelt(
            ("se", "sei", "s") if squares and suffix.isdigit() else ("se", "sei"), suffix
        )
        if errors or squares:
            outcome = outcomes.setdefault(suffix.lower(), outcome)
            roles[f"{outcome}_estimate"].append(at)
            roles |= {f"{outcome}_se": errors, f"{outcome}_variance": squares}
        elif suffix.isdigit() or len(stub) > 2:
            lone.append(at)
    # One pair of names, such as bmi and smi, may match by chance.
    if len(outcomes) < 2:
        return Match()
    for (a, first), (b, second) in combinations(list(outcomes.items())[: MAX_OUTCOMES + 1], 2):
        pair = (a + b, f"{a}_{b}", b + a, f"{b}_{a}")
        roles[f"corr_{first}_{second}"] = given = spelt(("corr", "cor", "rho", "r"), *pair)
        roles[f"cov_{first}_{second}"] = [] if given else spelt(("v", "s", "cov"), *pair)
    match = Match({role: positions for role, positions in roles.items() if positions})
    if len(outcomes) == 2 and not any(role.startswith(("corr_", "cov_")) for role in match.roles):
        alike = [
            at for word in columns if _SOME_CORRELATION.fullmatch(word) for at in columns[word]
        ]
        match.roles |= {"corr": alike} if alike else {}
    used = [at for positions in match.roles.values() for at in positions]
    if twice := [names[at] for at in dict.fromkeys(used) if used.count(at) > 1]:
        says = f"{listing(twice)} can be read in two ways. Name them like V_1_12."
        match.doubts.append(Doubt("stubs", says))
    # An outcome with half of its columns must not pass for a covariate.
    if rest := [names[at] for at in sorted(set(lone) - set(used))]:
        match.notes.append(
            f"{listing(rest)}: read as a covariate, since an outcome needs both an estimate and "
            "its standard error or variance."
        )
    return match


def limits_in(names: Sequence[str]) -> list[int]:
    """The columns of a lower and an upper limit that name no outcome, if there are both."""
    bare = roles_in(names, _WORDS).get("", {})
    return [bare[limit][0] for limit in ("lower", "upper") if {"lower", "upper"} <= bare.keys()]
