"""Several estimates per study, with standard errors and within-study correlations."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from metalib.tables.cells import joined_key
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.kinds.base import Kind, Layout, Measures, leave_out, whole_groups
from metalib.tables.limits import MAX_OUTCOMES

_MEASURE = re.compile(
    r"(?!corr_)(?P<outcome>.+?)[_.-]+"
    r"\(?(?:(?P<estimate>estimates?|est)|se|stderr|std\.?_err(?:or)?\.?|standard_error)\)?",
    re.IGNORECASE,
)
_CORRELATION = re.compile(r"(?P<prefix>corr|correlation|cor|rho|r)(?:[_.-]+(?P<pair>.+))?")
_SMALLEST_STAND_IN = 30
_SMALLEST_EIGENVALUE = 1e-10


def outcomes_in(columns: Iterable[str]) -> list[str]:
    """The outcomes of a checked table, or of some of its rows.

    >>> outcomes_in(["study", "sp_se", "se_se", "corr_sp_se"])
    ['sp', 'se']
    """
    errors = (name for name in columns if name.endswith("_se") and not name.startswith("corr_"))
    return [name.removesuffix("_se") for name in errors]


def _match(names: Sequence[str]) -> Layout:
    words = ["_".join(name.split()) for name in names]
    spelling: dict[str, str] = {}
    found: dict[tuple[str, str], list[int]] = defaultdict(list)
    for at, word in enumerate(words):
        if match := _MEASURE.fullmatch(word):
            outcome = spelling.setdefault(match["outcome"].casefold(), match["outcome"])
            found[outcome, "estimate" if match["estimate"] else "se"].append(at)

    layout = Layout(outcomes=tuple(spelling.values()))
    parts = ("estimate", "se") if any(part == "estimate" for _, part in found) else ("se",)
    for outcome in layout.outcomes:
        for part in parts:
            if positions := found.get((outcome, part)):
                layout.assign(f"{outcome}_{part}", positions, names)
            else:
                layout.problems.append(
                    f"There is no column '{outcome}_{part}'. Add it or, if {quote(outcome)} "
                    "is not an outcome, rename its other column."
                )
    if not layout.outcomes:
        layout.problems.append("No column is named like A_se.")
    elif len(layout.outcomes) > MAX_OUTCOMES:
        layout.problems.append(
            f"It has {len(layout.outcomes)} outcomes and the limit is {MAX_OUTCOMES}. Rename the "
            "columns of some."
        )
    else:
        _match_correlations(names, words, layout)
    return layout


def _match_correlations(names: Sequence[str], words: list[str], layout: Layout) -> None:
    # Outcome names may hold underscores, so spell out every pair instead of splitting the name.
    pairs = list(combinations(layout.outcomes, 2))
    meanings: dict[str, set[tuple[str, str]]] = defaultdict(set)
    for a, b in pairs:
        for text in (f"{a}_{b}", f"{b}_{a}"):
            meanings[joined_key(text)].add((a, b))
    found: dict[tuple[str, str], list[int]] = defaultdict(list)
    for at, word in enumerate(words):
        match = _CORRELATION.fullmatch(word.casefold())
        if not match or at in layout.positions.values():
            continue
        certain = match["prefix"].startswith("corr")
        options = meanings[joined_key(match["pair"])] if match["pair"] else set(pairs * certain)
        if len(options) == 1:
            found[next(iter(options))].append(at)
        elif certain or options:
            # Kept as a covariate, a mistyped name would lose the correlations unnoticed.
            layout.problems.append(
                f"Column {quote(names[at])} does not name one pair of the outcomes "
                f"{listing(layout.outcomes)}. Name it like corr_A_B, or give it another name."
            )
    for a, b in pairs:
        if (a, b) in found:
            layout.assign(f"corr_{a}_{b}", found[a, b], names)


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    _drop_blank_estimates(measures, usable, layout, findings)
    for outcome in layout.outcomes:
        group = [name for part in ("estimate", "se") if (name := f"{outcome}_{part}") in measures]
        if all(np.isnan(measures[name]).all() for name in group):
            findings.problem(
                f"No study reports {quote(outcome)}. Fill in its columns, or rename them."
            )
        check_errors(measures, group[-1], usable, findings)
        drop_placeholders(measures, group, usable, findings)
        whole_groups(measures, group, usable, findings)
    reported = np.column_stack([~np.isnan(measures[f"{name}_se"]) for name in layout.outcomes])
    _check_correlations(measures, usable, reported, layout.outcomes, findings)
    leave_out(usable & ~reported.any(axis=1), "reports no outcome", findings)
    return usable & reported.any(axis=1)


def check_errors(measures: Measures, column: str, usable: np.ndarray, findings: Findings) -> None:
    """Refuse what cannot be a standard error."""
    for row in np.flatnonzero(usable & (measures[column] <= 0)).tolist():
        findings.row_problem(
            row,
            f"column {quote(column)}",
            f"a standard error must be above 0, not {measures[column][row]:g}. Correct it.",
        )


def drop_placeholders(
    measures: Measures, group: Sequence[str], usable: np.ndarray, findings: Findings
) -> None:
    """Programs that need every outcome are given a huge variance for one that is missing.

    The last of the `group` is the standard error. A stand-in is far above the outcome's other
    errors, and it is round, as 999 or 10⁶ are, or else it has no estimate but 0.
    """
    errors = measures[group[-1]]
    logs = np.log10([errors, errors**2])
    made_up = (np.abs(logs - np.round(logs)) < 0.005).any(axis=0)
    made_up |= (np.nan_to_num(measures[group[0]]) == 0) & (errors >= 100)
    made_up &= usable & (errors > _SMALLEST_STAND_IN)
    real = errors[usable & ~made_up & (errors > 0)]
    made_up &= errors > 10 * (real.max() if real.size else np.inf)
    for row in np.flatnonzero(made_up).tolist():
        findings.note(
            f"{findings.study(row)} has a variance of {errors[row] ** 2:,.0f} for "
            f"{quote(group[-1].removesuffix('_se'))}, which was read as not reported: such a "
            "variance stands in for a missing outcome.",
            "omission",
        )
        for name in group:
            measures[name][row] = np.nan


def _drop_blank_estimates(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> None:
    columns = [column for name in layout.outcomes if (column := f"{name}_estimate") in measures]
    if columns and usable.any() and all(np.isnan(measures[name]).all() for name in columns):
        findings.note("The estimate columns are blank, so the table has standard errors only.")
        for name in columns:
            del measures[name]


def _check_correlations(
    measures: Measures,
    usable: np.ndarray,
    reported: np.ndarray,
    outcomes: tuple[str, ...],
    findings: Findings,
) -> None:
    # An unreported outcome keeps the identity's row, which does not affect definiteness.
    matrices = np.tile(np.eye(len(outcomes)), (len(usable), 1, 1))
    in_range = usable.copy()
    for (i, a), (j, b) in combinations(enumerate(outcomes), 2):
        name = f"corr_{a}_{b}"
        values = measures.get(name, np.full(len(usable), np.nan))
        outside = np.abs(values) > 1
        for row in np.flatnonzero(usable & outside).tolist():
            findings.row_problem(
                row,
                f"column {quote(name)}",
                f"a correlation lies between -1 and 1, not at {values[row]:g}. Correct it.",
            )
        in_range &= ~outside
        matrices[:, i, j] = matrices[:, j, i] = np.where(reported[:, i] & reported[:, j], values, 0)
    known = np.flatnonzero(in_range & ~np.isnan(matrices).any(axis=(1, 2)))
    for row in known[np.linalg.eigvalsh(matrices[known])[:, 0] < _SMALLEST_EIGENVALUE]:
        findings.row_problem(
            row,
            f"columns {listing(name for name in measures if name.startswith('corr_'))}",
            "these correlations are impossible together, or one is exactly 1 or -1 (their matrix "
            "is not positive definite). Check their signs and sizes.",
        )


KIND = Kind(
    name="outcomes",
    needs="A_estimate and A_se for each outcome A",
    holds="estimates with their standard errors",
    counts=False,
    match=_match,
    clean=_clean,
)
