"""From variances and covariances to standard errors and correlations."""

import numpy as np

from metalib.tables.findings import Findings, quote

# Wide enough for a variance and a standard error that were each rounded to two digits.
_AGREEMENT = 0.1


def standard_errors(
    errors: np.ndarray | None,
    variances: np.ndarray,
    column: str,
    usable: np.ndarray,
    findings: Findings,
) -> np.ndarray:
    """The given errors, or else the variances' roots. A refused row stops being `usable`."""
    findings.note(
        "Variances were checked against the standard errors, and fill any blank ones."
        if errors is not None
        else "Standard errors were computed as the square roots of the variances."
    )
    roots = np.sqrt(np.where(variances > 0, variances, np.nan))
    errors = roots if errors is None else np.where(np.isnan(errors), roots, errors)
    with np.errstate(all="ignore"):
        wrong = usable & ((variances <= 0) | (np.abs(errors / roots - 1) > _AGREEMENT))
    for row in np.flatnonzero(wrong).tolist():
        findings.row_problem(
            row,
            f"column {quote(column)}",
            f"a variance must be above 0, not {variances[row]:g}. Correct it."
            if variances[row] <= 0
            else f"the variance {variances[row]:g} is not the square of the standard error "
            f"{errors[row]:g}. Check both, or rename the column that is not to be used.",
        )
    usable &= ~wrong
    return errors


def correlations(
    covariances: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    column: str,
    usable: np.ndarray,
    findings: Findings,
) -> np.ndarray:
    """Divide by the two standard errors. A refused row stops being `usable`."""
    findings.note("Within-study correlations were computed from the covariances.")
    with np.errstate(all="ignore"):
        values = np.where((first > 0) & (second > 0), covariances / first / second, np.nan)
    wrong = usable & (np.abs(values) > 1)
    for row in np.flatnonzero(wrong).tolist():
        findings.row_problem(
            row,
            f"column {quote(column)}",
            f"the covariance {covariances[row]:g} would make the correlation {values[row]:.3g}, "
            "beyond 1 or -1. Check it and the two variances.",
        )
    usable &= ~wrong
    return values
