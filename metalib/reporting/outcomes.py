"""Tables for a meta-analysis of several outcomes."""

from collections.abc import Mapping

import pandas as pd

from metalib.models.outcomes import OutcomesResult
from metalib.reporting.numbers import decimals_for, number, with_se


def models_table(fits: Mapping[str, OutcomesResult], names: Mapping[str, str]) -> pd.DataFrame:
    """The parameters of several fits of two outcomes."""
    rows: dict[str, dict[tuple[str, str], str]] = {}
    for label, fit in fits.items():
        row = rows[label] = {}
        for outcome in fit.outcomes:
            decimals = decimals_for(min(f[f"mean[{outcome}]"].se for f in fits.values())) + 1
            row[names[outcome], "Mean (SE)"] = with_se(*fit[f"mean[{outcome}]"][:2], decimals)
            row[names[outcome], "τ²"] = number(fit[f"tau2[{outcome}]"].estimate, decimals - 1)
        row["", "ρ"] = number(fit[f"rho[{','.join(fit.outcomes)}]"].estimate)
    return pd.DataFrame.from_dict(rows, orient="index")
