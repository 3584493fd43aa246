"""Estimates as papers report them: a ratio, its logarithm or a difference, with an SE or limits."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from statistics import NormalDist

import numpy as np

from metalib.tables import headers
from metalib.tables.findings import Findings, listing, option, quote
from metalib.tables.kinds import outcomes
from metalib.tables.kinds.base import Layout, Measures, whole_groups

_ROLES = {
    "lower": "lower|low|lo|lc[il]|l[lb]|ci l|ci start|l(?=9[059])",
    "upper": "upper|high|up|hi|uc[il]|u[lb]|ci u|ci end|u(?=9[059])",
    "log_se": f"se {headers.LOG_RATIO}|{headers.LOG_RATIO} se|(?:ln|log) se",
    "se": "sei?|std err(?:or)?|standard error",
    "variance": "variance|var|vi",
    "other": "p(?: val(?:ue)?)?|weight",
    "log_ratio": headers.LOG_RATIO,
    "ratio": headers.RATIO,
    "difference": headers.DIFFERENCE,
    "estimate": headers.ESTIMATE,
}
_ESTIMATES = ("log_ratio", "ratio", "difference", "estimate")
_ERRORS: tuple[tuple[str, ...], ...] = (("log_se",), ("se",), ("variance",), ("lower", "upper"))
# An interval is lopsided if one arm is this many times the other, which rounding seldom does.
_LOPSIDED = 1.5


def _match(names: Sequence[str]) -> Layout:
    groups = headers.roles_in(names, _ROLES)
    starts = sorted(
        at for own in groups.values() for role in _ESTIMATES for at in own.get(role, [])
    )
    found = []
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
                if role == "estimate" and len(errors) > 1 and len(errors[-1]) == 2:
                    errors[0] += errors[-1]  # They show whether the estimate is a ratio.
                found.append((outcome, {part: roles[part] for part in (role, *errors[0])}))
                break
    layout = Layout(converts=True, spare=spare_columns(names, [outcome for outcome, _ in found]))
    for outcome, roles in found:
        # A lone "Adjusted OR" is the effect, and not an outcome called Adjusted.
        prefix = f"{outcome or 'effect'}_" if len(found) > 1 else ""
        layout.outcomes += (prefix,)
        for role, positions in roles.items():
            layout.assign(prefix + role, positions, names)
            if role == "lower":
                level = re.search(r"(?<!\d)9[059](?!\d)", names[positions[0]])
                layout.scales[prefix + role] = float(level[0]) if level else 95.0
        if "ratio" in roles and (doubtful := roles.get("se") or roles.get("variance")):
            error, ratio = names[doubtful[0]], names[roles["ratio"][0]]
            layout.problems.append(
                f"{quote(error)} may be on the scale of {quote(ratio)} or of its logarithm. If it "
                "is the standard error of the logarithm, add "
                f"{option('columns', f'{outcome} log SE={error}'.strip())}. If {quote(ratio)} is a "
                f"logarithm too, add {option('columns', f'log {ratio}={ratio}')}. Otherwise, give "
                "the confidence limits."
            )
    layout.measurements = set(layout.positions)
    return layout


def spare_columns(names: Sequence[str], outcomes: Sequence[str]) -> list[int]:
    """The columns of estimates and their precision that name one of the outcomes, or none."""
    groups = headers.roles_in(names, _ROLES)
    own = (item for outcome in {"", *outcomes} for item in groups.get(outcome, {}).items())
    return [at for role, positions in own if role != "other" for at in positions]


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    for prefix in layout.outcomes:
        own = {role: measures.pop(prefix + role) for role in _ROLES if prefix + role in measures}
        role = next(role for role in _ESTIMATES if role in own)
        error = next((error for error in ("log_se", "se", "variance") if error in own), None)
        name = findings.names[layout.positions[prefix + role]]
        if "ratio" in role and (ratio := headers.ratio_named(name)):
            findings.account.ratios[prefix.removesuffix("_")] = ratio
        if error is None:
            whole_groups(own, list(own), usable, findings)
        if role == "ratio":
            own = _logarithms(own, name, usable, findings)
        elif "lower" in own:
            _ask_if_ratio(own[role], own["lower"], own["upper"], name, findings)
        measures[f"{prefix}estimate"] = own[role]
        if error is None:
            level, limits = layout.scales[f"{prefix}lower"], (own["lower"], own["upper"])
            _check_limits(own[role], *limits, name, usable, findings)
            quantile = NormalDist().inv_cdf(0.5 + level / 200)
            measures[f"{prefix}se"] = (own["upper"] - own["lower"]) / (2 * quantile)
            findings.note(f"Standard errors were worked out from the limits, at {level:g}%.")
        else:
            measures[prefix + error.removeprefix("log_")] = own[error]
    return usable


def _logarithms(own: Measures, name: str, usable: np.ndarray, findings: Findings) -> Measures:
    ratios = {role: values for role, values in own.items() if role != "log_se"}
    for row in np.flatnonzero(usable & (np.fmin.reduce([*ratios.values()]) <= 0)).tolist():
        findings.row_problem(
            row,
            f"column {quote(name)}",
            "a ratio and its limits must be above 0. If the column holds logarithms, add "
            f"{option('columns', f'log {name}={name}')}.",
        )
    findings.note(f"The ratios in {quote(name)} are analysed as logarithms.")
    return own | {role: np.log(values) for role, values in ratios.items()}


def _skew(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Limits on the estimate's own scale lie equally far on either side of it, which gives 0."""
    return np.abs(np.log((upper - estimate) / (estimate - lower)))


def _ask_if_ratio(
    estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str, findings: Findings
) -> None:
    skews = _skew(estimate, lower, upper), _skew(*np.log([estimate, lower, upper]))
    most = 2 * (skews[1] < skews[0] / 2).sum() > np.isfinite(estimate + lower + upper).sum()
    if most and not (lower < 0).any() and findings.options.kind is None:
        findings.ask(
            f"The limits of {quote(name)} lie as those of a ratio do. If it is one, say which, as "
            f"in {option('columns', f'OR={name}')}, or likewise with RR or HR. To take it as it "
            "stands, add --as outcomes."
        )
    elif most and not (lower < 0).any():
        findings.note(
            f"{quote(name)} was taken as it stands, although its limits lie as a ratio's do.",
            "assumption",
        )


def _check_limits(
    estimate: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    name: str,
    usable: np.ndarray,
    findings: Findings,
) -> None:
    outside = (estimate < lower) | (estimate > upper) | (upper == lower)
    for row in np.flatnonzero(usable & outside).tolist():
        findings.row_problem(
            row,
            f"column {quote(name)}",
            "it does not lie between its limits. Check the three against the study.",
        )
    lopsided = usable & (_skew(estimate, lower, upper) > np.log(_LOPSIDED))
    if labels := list(compress(findings.labels, lopsided)):
        findings.note(
            f"The interval is not centred on {quote(name)} in {listing(labels)}, so the standard "
            "error is rough there. A slip in typing would also cause this.",
            "caution",
        )


KIND = replace(outcomes.KIND, match=_match, clean=_clean)
