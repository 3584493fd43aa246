"""Several estimates per study, with standard errors and within-study correlations."""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from metalib.tables.cells import listing, quote
from metalib.tables.kinds.base import Kind, pair_named, rename
from metalib.tables.roles import ARMS, CORRELATION, split
from metalib.tables.rows import Rows

_SMALLEST_STAND_IN = 30
_SMALLEST_EIGENVALUE = 1e-10


def outcomes_in(columns: Iterable[str]) -> list[str]:
    """The outcomes of a checked table, or of some of its rows.

    >>> outcomes_in(["study", "sp_se", "se_se", "corr_sp_se"])
    ['sp', 'se']
    """
    errors = (name for name in columns if name.endswith("_se") and not name.startswith("corr_"))
    return [name.removesuffix("_se") for name in errors]


def _check(rows: Rows) -> None:
    given, outcomes = rows.measures, rows.outcomes
    of_arms = [name for name in given if split(name)[1].startswith(ARMS)]
    estimates = [name for outcome in outcomes if (name := f"{outcome}_estimate") in given]
    are_blank = np.isnan([given[name] for name in estimates + of_arms]).all()
    if estimates and rows.usable.any() and are_blank:
        rows.log.note("The estimate columns are blank, so the table has standard errors only.")
        for name in estimates:
            del given[name]
    _name_correlations(rows)
    order, has_result = [], np.zeros(len(rows.labels), bool)
    for outcome in outcomes:
        group = [name for part in ("estimate", "se") if (name := f"{outcome}_{part}") in given]
        if np.isnan([given[name] for name in group]).all():
            rows.log.problem(f"No study reports {quote(outcome)}. Fill in {rows.name(*group)}.")
        _drop_placeholders(rows, group)
        has_result |= rows.whole(group)
        order += group
    _check_correlations(rows)
    pairs = [f"corr_{a}_{b}" for a, b in combinations(outcomes, 2)]
    rows.measures = {name: given[name] for name in (*order, *pairs) if name in given}
    for name in of_arms:
        rows.put(name if outcomes[1:] else split(name)[1], given[name], name)
    rows.leave_out(~has_result, "reports no outcome")


def _name_correlations(rows: Rows) -> None:
    """Give each pair's correlation its standard name, working it out from any covariance."""
    for measure in list(filter(CORRELATION.fullmatch, rows.measures)):
        given_as, _, text = measure.partition("_")
        if not (pair := pair_named(text, rows.outcomes)):
            # Kept as a covariate, a mistyped name would lose the correlations unnoticed.
            rows.log.refuse(
                f"Column {rows.name(measure)} does not name one pair of the outcomes "
                f"{listing(rows.outcomes)}. In a plan, give it a role like corr_A_B, or none."
            )
        rename(rows, measure, name := "corr_{}_{}".format(*pair))
        if given_as == "cov":
            rows.log.note("Within-study correlations were computed from the covariances.")
            first, second = (rows.measures[f"{outcome}_se"] for outcome in pair)
            covariances = rows.measures[name]
            rows.measures[name] = values = covariances / first / second
            for row in rows.where(np.abs(values) > 1):
                rows.problem(
                    row,
                    name,
                    f"the covariance {covariances[row]:g} would make the correlation "
                    f"{values[row]:.3g}, beyond 1 or -1. Check it and the two variances.",
                )
                values[row] = np.nan


def _drop_placeholders(rows: Rows, group: Sequence[str]) -> None:
    """Programs that need every outcome are given a huge variance for one that is missing.

    The last of the `group` is the standard error. A stand-in is far above the outcome's other
    errors, and it is round, as 999 or 10⁶ are, or else it has no estimate but 0.
    """
    errors = rows.measures[group[-1]]
    logs = np.log10([errors, errors**2])
    made_up = (np.abs(logs - np.round(logs)) < 0.005).any(axis=0)
    made_up |= (np.nan_to_num(rows.measures[group[0]]) == 0) & (errors >= 100)
    made_up &= rows.usable & (errors > _SMALLEST_STAND_IN)
    real = errors[rows.usable & ~made_up & (errors > 0)]
    for row in rows.where(made_up & (errors > 10 * (real.max() if real.size else np.inf))):
        rows.note(
            row,
            f" has a variance of {errors[row] ** 2:,.0f} for {quote(split(group[-1])[0])}, which "
            "was read as not reported: such a variance stands in for a missing outcome.",
            "omission",
        )
        for name in group:
            rows.measures[name][row] = np.nan


def _check_correlations(rows: Rows) -> None:
    reported = np.column_stack([~np.isnan(rows.measures[f"{name}_se"]) for name in rows.outcomes])
    # An unreported outcome keeps the identity's row, which does not affect definiteness.
    matrices = np.tile(np.eye(len(rows.outcomes)), (len(reported), 1, 1))
    in_range = rows.usable.copy()
    for (i, a), (j, b) in combinations(enumerate(rows.outcomes), 2):
        values = rows.measures.get(f"corr_{a}_{b}", np.full(len(reported), np.nan))
        for row in rows.where(outside := np.abs(values) > 1):
            says = f"a correlation lies between -1 and 1, not at {values[row]:g}. Correct it."
            rows.problem(row, f"corr_{a}_{b}", says)
        in_range &= ~outside
        matrices[:, i, j] = matrices[:, j, i] = np.where(reported[:, i] & reported[:, j], values, 0)
    known = np.flatnonzero(in_range & ~np.isnan(matrices).any(axis=(1, 2)))
    for row in known[np.linalg.eigvalsh(matrices[known])[:, 0] < _SMALLEST_EIGENVALUE]:
        rows.problem(
            row,
            [name for name in rows.measures if name.startswith("corr_")],
            "these correlations are impossible together, or one is exactly 1 or -1 (their matrix "
            "is not positive definite). Check their signs and sizes.",
        )


KIND = Kind(
    "A_estimate and A_se for each outcome A",
    "estimates with their standard errors",
    re.compile(
        r".+_(?:estimate|se)|corr_.+|(?:.+_)?(?:treated|control)_(?:events|total|time|mean|sd)"
    ),
    _check,
)
