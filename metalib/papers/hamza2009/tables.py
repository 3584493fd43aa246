"""The tables and sentences of the report on Hamza et al. 2009."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from metalib.base.notes import Kind, without
from metalib.base.words import counted
from metalib.formatting import number, p_value, with_interval, with_se
from metalib.models.accuracy.roc_lines import LINES, SummaryLines
from metalib.models.shared.inference import chi_squared_p
from metalib.models.shared.result import Estimate
from metalib.models.thresholds.model import ThresholdsResult
from metalib.review.sentences import named_notes
from metalib.review.thresholds import METHODS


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
    """The five bivariate lines above the MREM's, with CAGE's shift in primary care."""
    rows = {}
    shifted = "coefficient[alpha,primary_care]" in fit.estimates
    for line, label in METHODS.items():
        if line == "mrem":
            alpha, beta, auc, assumed = fit["alpha"], fit["beta"], fit["auc"], Estimate()
            gamma = fit.estimates.get("coefficient[alpha,primary_care]", Estimate())
        else:
            alpha, beta, auc, assumed = (
                lines[f"{t}[{line}]"] for t in ("alpha", "beta", "auc", "assumed_correlation")
            )
            gamma = lines.estimates.get(f"gamma[{line},primary_care]", Estimate())
        rows[label] = {
            "α (SE)": with_se(*alpha[:2]),
            "β (SE)": with_se(*beta[:2]),
            **({"γ (SE)": with_se(*gamma[:2])} if shifted else {}),
            "Area": "improper" if beta.estimate <= 0 else number(auc.estimate, 3),
            "Assumed correlation": number(assumed.estimate),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def notes_of(lines: SummaryLines, fit: ThresholdsResult) -> list[str]:
    """Both models' notes. The tables say at which covariates they are, so those notes go."""
    fits = {"bivariate model": lines, "MREM": fit}
    dropped: tuple[Kind, ...] = ("covariate_values", "small_sample")
    return named_notes(
        {name: replace(f, notes=tuple(without(f.notes, *dropped))) for name, f in fits.items()}
    )


def simulation_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """Each method's error in one sensitivity and in the area, by scenario."""
    rows: dict[tuple[str, str], dict[tuple[str, str], str]] = {}
    for tie, measures in simulation.groupby("cov_alpha_delta", sort=False):
        values = measures.set_index(["method", "term", "statistic"])
        for method, label in METHODS.items():
            row = rows[f"Covariance of α and Δ: {number(tie)}", label] = {}
            for heading, term, factor, decimals in (
                ("Sensitivity (points)", "sensitivity", 100, 1),
                ("Area", "auc", 1, 3),
            ):
                bias, mse = (values.loc[method, term, name] for name in ("bias", "mse"))
                row[heading, "Bias"] = with_se(factor * bias.value, factor * bias.mcse, decimals)
                row[heading, "Root MSE"] = number(factor * mse.value**0.5, decimals)
            row["", "Improper (%)"] = number(100 * values.value[method, "fit", "improper"], 1)
    return pd.DataFrame.from_dict(rows, orient="index")


def root_mean_squared_errors(simulation: pd.DataFrame) -> pd.DataFrame:
    """A row for each term and scenario, in the order simulated, and a column for each method."""
    squared = simulation.query("statistic == 'mse' and term not in ('alpha', 'beta')")
    return squared.pivot_table("value", ["term", "cov_alpha_delta"], "method", sort=False) ** 0.5


def checks_table(fits: Mapping[str, ThresholdsResult]) -> pd.DataFrame:
    """The area, the slope and the spread of the intercept in several fits."""
    rows = {
        name: {
            "Area": with_interval(fit["auc"], 3),
            "Slope β": with_interval(fit["beta"]),
            "Variance of α": number(fit["var_alpha"].estimate),
        }
        for name, fit in fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def slope_finding(
    name: str, fit: ThresholdsResult, others: Mapping[str, ThresholdsResult | None]
) -> str:
    """Where the fit with a correlated slope lies, and what it adds to an independent slope."""
    where = "on" if fit.convergence.boundary else "inside"
    text = f"For {name[0].lower()}{name[1:]} the fit converges {where} the boundary"
    if (independent := others["compound, random slope"]) is None:
        return f"{text}."
    statistic = max(2 * (fit.log_likelihood - independent.log_likelihood), 0)
    return (
        f"{text}, and the test of the two covariances gives {p_value(chi_squared_p(statistic, 2))}."
    )


def area_range(*fits: SummaryLines) -> Estimate:
    """The lowest and highest area of the proper lines."""
    areas = pd.Series([lines[f"auc[{line}]"].estimate for lines in fits for line in LINES])
    return Estimate(lower=areas.min(), upper=areas.max())


def improper_sentence(by_threshold: Mapping[int, SummaryLines]) -> str:
    """How many lines slope downwards; empty if none does."""
    improper = sum(
        f[f"beta[{line}]"].estimate <= 0 for f in by_threshold.values() for line in LINES
    )
    if not improper:
        return ""
    return (
        f"That leaves out {counted(improper, 'improper line', 'improper lines')}, along which "
        "sensitivity falls as false positives rise."
    )
