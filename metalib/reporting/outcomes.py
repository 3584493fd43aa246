"""Tables for a meta-analysis of several outcomes."""

from collections.abc import Mapping
from itertools import combinations

import pandas as pd

from metalib.models.outcomes import OutcomesResult
from metalib.models.result import Estimate
from metalib.reporting.numbers import decimals_for, limits, number, percent, with_se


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


def pooled_table(fits: Mapping[str, OutcomesResult], names: Mapping[str, str]) -> pd.DataFrame:
    """Each outcome's pooled value and spread under several fits."""
    rows = {}
    for outcome, name in names.items():
        decimals = decimals_for(min(fit[f"mean[{outcome}]"].se for fit in fits.values()))
        for label, fit in fits.items():
            mean = fit[f"mean[{outcome}]"]
            new_study = fit.estimates.get(f"prediction[{outcome}]", Estimate())
            rows[name, label] = {
                "Mean (SE)": with_se(mean.estimate, mean.se, decimals),
                f"{percent(fit.level, None)} CI": limits(mean, decimals),
                "τ": number(fit[f"tau2[{outcome}]"].estimate ** 0.5, decimals),
                "Prediction interval": limits(new_study, decimals),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def between_table(fit: OutcomesResult, names: Mapping[str, str]) -> pd.DataFrame:
    """Between-study variances on the diagonal, covariances above it and correlations below."""
    cells = fit.between.map(lambda value: number(value, decimals_for(abs(value)) + 1))
    for first, second in combinations(fit.outcomes, 2):
        cells.loc[second, first] = number(fit[f"rho[{first},{second}]"].estimate)
    return cells.rename(index=names, columns=names)
