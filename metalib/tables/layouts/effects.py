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
_ERRORS = (("log_se",), ("se",), ("variance",), ("lower", "upper"))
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
            if errors:
                found.append((outcome, {part: roles[part] for part in (role, *errors[0])}))
                break
    layout = Layout(converts=True)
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
                f"{option('columns', f'{outcome} log SE={error}'.strip())}. "
                f"If {quote(ratio)} is a logarithm too, add "
                f"{option('columns', f'log {ratio}={ratio}')}. Otherwise give the confidence "
                "limits."
            )
    layout.measurements = set(layout.positions)
    return layout


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    for prefix in layout.outcomes:
        own = {role: measures.pop(prefix + role) for role in _ROLES if prefix + role in measures}
        role = next(role for role in _ESTIMATES if role in own)
        name = findings.names[layout.positions[prefix + role]]
        if "ratio" in role and (ratio := headers.ratio_named(name)):
            findings.account.ratios[prefix.removesuffix("_")] = ratio
        if role == "ratio" or "lower" in own:
            whole_groups(own, list(own), usable, findings)
        if role == "ratio":
            for row in np.flatnonzero(
                usable & np.any([v <= 0 for v in own.values()], axis=0)
            ).tolist():
                findings.row_problem(
                    row,
                    f"column {quote(name)}",
                    "a ratio and its limits must be above 0. If the column holds logarithms, add "
                    f"{option('columns', f'log {name}={name}')}.",
                )
            own = {part: v if part == "log_se" else np.log(v) for part, v in own.items()}
            findings.note(f"The ratios in {quote(name)} are analysed as logarithms.")
        measures[f"{prefix}estimate"] = own[role]
        if "lower" in own:
            level = layout.scales[f"{prefix}lower"]
            _check_limits(own[role], own["lower"], own["upper"], role, name, usable, findings)
            own["se"] = (own["upper"] - own["lower"]) / (
                2 * NormalDist().inv_cdf(0.5 + level / 200)
            )
            findings.note(
                f"Standard errors were worked out from the limits, taken as {level:g}% confidence "
                "limits."
            )
        error = next(error for error in ("log_se", "se", "variance") if error in own)
        measures[prefix + error.removeprefix("log_")] = own[error]
    return usable


def _check_limits(
    estimate: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    role: str,
    name: str,
    usable: np.ndarray,
    findings: Findings,
) -> None:
    """Limits on the estimate's own scale lie equally far on either side of it."""
    below, above = estimate - lower, upper - estimate
    inside = (below >= 0) & (above >= 0) & (upper > lower)
    known = usable & np.isfinite(below + above)
    for row in np.flatnonzero(known & ~inside).tolist():
        findings.row_problem(
            row,
            f"column {quote(name)}",
            "it does not lie between a lower and a higher limit. Check the three against the "
            "study.",
        )
    skew = np.abs(np.log(above / below))
    if role != "ratio" and (lower[known] > 0).all():
        skew_of_logs = np.abs(np.log(np.log(upper / estimate) / np.log(estimate / lower)))
        stated = findings.options.kind is not None and name == "estimate"
        if 2 * (skew_of_logs < skew / 2)[known].sum() > known.sum() and not stated:
            findings.ask(
                f"The limits of {quote(name)} lie as those of a ratio do. If it is one, say which, "
                "as in "
                f"{option('columns', f'OR={name}')}, or likewise with RR or HR. To take it as it "
                "stands, "
                f"add --as outcomes {option('columns', f'estimate={name}')}."
            )
    if lopsided := list(compress(findings.labels, known & (skew > np.log(_LOPSIDED)))):
        findings.note(
            f"The interval is not centred on {quote(name)} in {listing(lopsided)}, so its "
            "standard error is rough there. A slip in typing would also cause this.",
        )


KIND = replace(outcomes.KIND, match=_match, clean=_clean)
