"""Two arms of each study, side by side or in a row each, and the effect that compares them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, product

import numpy as np

from metalib.tables import headers
from metalib.tables.cells import Cells, name_key, plain, texts_of
from metalib.tables.doubts import MAY_BE_ARMS, factors, two_arms
from metalib.tables.findings import Findings, listing, option, quote
from metalib.tables.kinds import outcomes
from metalib.tables.kinds.base import Kind, Layout, Measures, valid_counts, whole_groups
from metalib.tables.labels import study_keys
from metalib.tables.layouts.effects import spare_columns

EFFECTS = {
    "OR": "odds ratio",
    "RR": "risk ratio",
    "RD": "risk difference",
    "MD": "mean difference",
    "SMD": "standardised mean difference (Hedges's g)",
}
_ROLES = {
    "share": headers.SHARE,
    "non_events": r"no[nt]?(?!\.) events?|without events?",
    "events": rf"{headers.EVENTS}|^(?:num|r|x)(?=[\W\d_])",
    "sd": "sd|std dev|stdev|standard deviation",
    "mean": "mean|^m(?=\\d)",
    "total": headers.TOTAL,
}
_RESULTS = (("events", "total"), ("events", "non_events"), ("mean", "sd", "total"))
# The short names of the R packages metafor and meta.
_SHORT = {
    **{"ai": "events1", "bi": "nonevents1", "ci": "events2", "di": "nonevents2"},
    **{"tpos": "events t", "tneg": "nonevents t", "cpos": "events c", "cneg": "nonevents c"},
    **{
        f"{short}{arm}{ending}": f"{part} {arm}"
        for shorts, part in [("erx", "events"), ("m", "mean"), (("s", "sd"), "sd"), ("n", "n")]
        for short, arm, ending in product(shorts, "etc12", ("", "i"))
    },
}


def _arms_in(names: Sequence[str], means: bool) -> dict[str, headers.Roles]:
    """Each arm that has a whole result. Counts come before means, unless `means` are asked for."""
    spelled = [_SHORT.get(name_key(name), name) if name.isalnum() else name for name in names]
    groups = headers.roles_in(spelled, _ROLES)
    options = (
        {
            arm: {role: own[role] for role in result}
            for arm, own in groups.items()
            if own.keys() >= set(result)
        }
        for result in (_RESULTS[::-1] if means else _RESULTS)
    )
    return max(options, key=lambda arms: min(len(arms), 2))


def _layout(arms: dict[str, headers.Roles], names: Sequence[str]) -> Layout:
    layout = Layout()
    for prefix, roles in arms.items():
        for role, positions in roles.items():
            layout.assign(prefix + role, positions, names)
            layout.measurements |= {prefix + role} if role in ("mean", "sd") else set()
    return layout


def _match(names: Sequence[str]) -> Layout:
    return _layout(_arms_in(names, means=False), names)


def _control(arms: Sequence[str], findings: Findings) -> str | None:
    """The reference arm, if the user or the arms' names say which it is."""
    if (given := findings.options.reference) is not None:
        named = [arm for arm in arms if name_key(arm) == name_key(str(given))]
        if not named:
            findings.refuse(
                f"The option reference cannot be {quote(str(given))}. Choose from {listing(arms)}."
            )
        return named[0]
    controls = [arm for arm in arms if headers.words(headers.CONTROL).search(arm)]
    return controls[0] if len(controls) == 1 else None


def side_by_side(cells: Cells, wanted: str | None, findings: Findings) -> Layout:
    """The layout of two arms' columns, if the table has them."""
    given = findings.options
    arms = _arms_in(cells.headers, given.effect in ("MD", "SMD"))
    if len(arms) > 2:
        arms.pop("", None)
    if {"treated", "control"} <= set(arms):
        arms = {arm: arms[arm] for arm in ("treated", "control")}
    if len(arms) != 2:
        return Layout()
    control = "control" if findings.account.arms else _control(list(arms), findings)
    if control is None:
        first, control = sorted(arms) if all(arm.isdigit() for arm in arms) else arms
        if not (set(arms) == {"1", "2"} or wanted or given.effect):
            if not first or not control:
                return Layout()
            findings.ask(
                f"It has results for {listing(arms)}. If these are two arms, name the one to "
                f"compare with, as in {option('reference', control)}. For a proportion in one of "
                f"them, add {option('columns', 'events=…,total=…')}."
            )
    treated = next(arm for arm in arms if arm != control)
    layout = _layout({"treated_": arms[treated], "control_": arms[control]}, cells.headers)
    layout.converts, layout.kept = True, not layout.measurements
    layout.spare = spare_columns(cells.headers, ())
    if not findings.account.arms:
        findings.account.arms = tuple(
            quote(arm)
            if len(arm) > 1
            else f"the arm of {quote(cells.names[min(arms[arm].values())[0]])}"
            for arm in (treated, control)
        )
    return layout


def in_rows(cells: Cells, wanted: str | None, findings: Findings) -> tuple[Cells, Kind, Layout]:
    """The layout of a row per arm, with the arms renamed treated and control."""
    given = findings.options
    arms = _arms_in(cells.headers, given.effect in ("MD", "SMD"))
    if len(arms) != 1:
        return cells, ROWS, Layout()
    layout = _layout({"": next(iter(arms.values()))}, cells.headers)
    asked = bool(wanted or given.effect or given.reference is not None or layout.measurements)
    others = [at for at in range(len(cells.names)) if at not in layout.positions.values()]
    found = factors(cells, others, study_keys(cells), range(cells.rows))
    found = [f for f in found if f.within and f.meaning in MAY_BE_ARMS]
    for factor in sorted(
        found, key=lambda f: (not given.names(f.name), f.meaning != "arm", len(f.values))
    ):
        values = sorted(factor.values)
        if len(values) > 2 and asked:
            findings.ask(
                f"Column {quote(factor.name)} names {len(values)} arms ({listing(values)}). Choose "
                f"two to compare, as in {two_arms(factor)}."
            )
        control = _control(values, findings) if len(values) == 2 else None
        # Yes and no, or 0 and 1, may also mark parts of a study that nobody means to compare.
        plainly = factor.meaning in ("arm", "group") or (factor.crossed and not factor.meaning)
        if len(values) > 2 or not ((control and plainly) or asked or given.names(factor.name)):
            continue
        control = control or values[0]
        treated = next(value for value in values if value != control)
        findings.account.arms = (quote(treated), quote(control))
        findings.account.compared = factor.name
        renamed = {plain(treated): "treated", plain(control): "control"}
        columns = list(cells.columns)
        columns[factor.at] = [renamed.get(plain(text), "") for text in texts_of(columns[factor.at])]
        layout.spare = spare_columns(cells.headers, ())
        layout.row_names, layout.part, layout.several_rows = factor.at, "arm", True
        return replace(cells, columns=columns), ROWS, layout
    return cells, ROWS, Layout()


def _clean_rows(
    measures: Measures, usable: np.ndarray, _: Layout, findings: Findings
) -> np.ndarray:
    return usable & whole_groups(measures, list(measures), usable, findings)


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    means = bool(layout.measurements)
    allowed = ("MD", "SMD") if means else ("OR", "RR", "RD")
    effect = findings.options.effect or allowed[0]
    if effect not in allowed:
        findings.refuse(
            f"The arms have {'means' if means else 'counts'}, so effect can be "
            f"{' or '.join(allowed)}, but not {effect}."
        )
    given = {name: measures.pop(name) for name in list(measures)}
    usable = valid_counts(
        {n: v for n, v in given.items() if n not in layout.measurements}, usable, findings
    )
    both, arms = usable.copy(), []
    for arm in ("treated_", "control_"):
        both &= whole_groups(
            given, [name for name in given if name.startswith(arm)], usable, findings
        )
        own = {name.removeprefix(arm): v for name, v in given.items() if name.startswith(arm)}
        if "non_events" in own:
            own["total"] = own["events"] + own.pop("non_events")
        part, wrong = ("sd", own["sd"] <= 0) if means else ("events", own["events"] > own["total"])
        for row in np.flatnonzero(usable & wrong).tolist():
            reason = (
                "a standard deviation must be above 0"
                if means
                else f"{own[part][row]:.0f} events exceed the total of {own['total'][row]:.0f}"
            )
            findings.row_problem(
                row, f"column '{arm}{part}'", f"{reason}. Check it against the study."
            )
        both &= (own["total"] > means) & ~wrong
        arms.append(own)
    if alone := list(compress(findings.labels, usable & ~both)):
        findings.note(f"No effect could be worked out where an arm is missing: {listing(alone)}.")
    treated, control = ({name: v[both] for name, v in arm.items()} for arm in arms)
    estimate, variance = (_of_means if means else _of_counts)(effect, treated, control)
    for name, values in (("estimate", estimate), ("se", np.sqrt(variance))):
        measures[name] = np.full(len(usable), np.nan)
        measures[name][both] = values
    if not means and (empty := _has_empty_cell(treated, control)).any():
        labels = np.array(findings.labels)[both][empty]
        findings.note(
            f"0.5 was added to all four cells where one is empty: {listing(labels)}.", "assumption"
        )
    if effect in ("OR", "RR"):
        findings.account.ratios[""] = EFFECTS[effect]
    findings.account.effect = EFFECTS[effect]
    findings.note(
        "The effect is the {} of {} against {}, which is the reference.".format(
            f"log {EFFECTS[effect]}" if effect in ("OR", "RR") else EFFECTS[effect],
            *findings.account.arms,
        ),
    )
    return usable


def _has_empty_cell(*arms: Measures) -> np.ndarray:
    return np.any([(arm["events"] == 0) | (arm["events"] == arm["total"]) for arm in arms], axis=0)


def _of_counts(effect: str, *arms: Measures) -> tuple[np.ndarray, np.ndarray]:
    from statsmodels.stats.meta_analysis import effectsize_2proportions  # slow to import

    half = _has_empty_cell(*arms) / 2
    counts = (count for arm in arms for count in (arm["events"] + half, arm["total"] + 2 * half))
    return effectsize_2proportions(
        *counts, statistic={"OR": "odds-ratio", "RR": "risk-ratio", "RD": "diff"}[effect]
    )


def _of_means(effect: str, first: Measures, second: Measures) -> tuple[np.ndarray, np.ndarray]:
    """As metafor does, with Hedges's exact correction, which statsmodels approximates."""
    from scipy.special import gammaln

    difference, arms = first["mean"] - second["mean"], (first, second)
    if effect == "MD":
        return difference, first["sd"] ** 2 / first["total"] + second["sd"] ** 2 / second["total"]
    df = first["total"] + second["total"] - 2
    pooled = np.sqrt(sum((arm["total"] - 1) * arm["sd"] ** 2 for arm in arms) / df)
    g = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2) * difference / pooled
    return g, 1 / first["total"] + 1 / second["total"] + g**2 / (2 * (df + 2))


KIND = replace(outcomes.KIND, match=_match, clean=_clean)
ROWS = replace(KIND, clean=_clean_rows)
