"""Our versions of Hamza et al.'s Tables 3 and 4, for FNAC and CAGE."""

import re
from collections.abc import Mapping

import pandas as pd

from metalib.models.result import Estimate
from metalib.models.roc_lines import SummaryLines
from metalib.models.thresholds import ThresholdsResult
from metalib.reporting.numbers import number, with_se
from metalib.reporting.thresholds import METHODS
from metalib.reporting.words import named_notes


def recomputed_table(printed: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The lines that follow from a paper's printed estimates."""
    lines = pd.concat(printed).rename(index=METHODS)
    columns = {
        **{("", name): lines[name] for name in "αβγ"},
        ("Area", "All, or other care"): lines["AUC"].fillna(lines["AUC, other care"]),
        ("Area", "Primary care"): lines["AUC, primary care"],
        ("", "Assumed correlation"): lines["assumed correlation"],
    }
    return pd.DataFrame(columns).map(lambda value: number(value, 3))


def recomputed_rates(printed: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The MREM's rates in percent, a column for each threshold."""
    rows: dict[tuple[str, str], dict[tuple[str, str], float]] = {}
    for name, lines in printed.items():
        rates = lines.loc["mrem"].filter(regex=r"^(specificity|sensitivity) \d")
        for column, rate in rates.items():
            measure, threshold, setting = re.split(r" (\d)", column)
            rows.setdefault((name, measure.capitalize() + setting), {})["Threshold", threshold] = (
                rate
            )
    return (
        pd.DataFrame.from_dict(rows, orient="index")
        .map(lambda rate: number(100 * rate, 1))
        .loc[list(rows)]
    )


def lines_table(lines: SummaryLines, fit: ThresholdsResult) -> pd.DataFrame:
    """The five bivariate lines above the MREM's, with any covariate's shift."""
    rows = {}
    shifts = [
        term
        for term in fit.estimates
        if term.startswith("coefficient[alpha") and "Intercept" not in term
    ]
    for line, label in METHODS.items():
        if line == "mrem":
            alpha, beta, auc, assumed = fit["alpha"], fit["beta"], fit["auc"], Estimate()
            gammas = [fit[term] for term in shifts]
        else:
            alpha, beta, auc, assumed = (
                lines[f"{t}[{line}]"] for t in ("alpha", "beta", "auc", "assumed_correlation")
            )
            gammas = [lines[term.replace("coefficient[alpha", f"gamma[{line}")] for term in shifts]
        rows[label] = {
            "α (SE)": with_se(*alpha[:2]),
            "β (SE)": with_se(*beta[:2]),
            **({"γ (SE)": with_se(*gammas[0][:2])} if gammas else {}),
            "Area": "improper" if beta.estimate <= 0 else number(auc.estimate, 3),
            "Assumed correlation": number(assumed.estimate),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def notes_of(lines: SummaryLines, fit: ThresholdsResult) -> list[str]:
    """Both models' notes. The tables say at which covariates they are, so those notes go."""
    notes = named_notes({"bivariate model": lines, "MREM": fit})
    return [note for note in notes if "Pooled values are for" not in note]
