"""Hamza et al. 2009: what we compute for each number that it prints.

Without the study tables, the numbers that follow from other printed numbers are recomputed.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

from metalib.base.errors import FitError, InputError
from metalib.engines.arrays import Array
from metalib.models.accuracy.model import AccuracyResult, fit_accuracy
from metalib.models.accuracy.roc_lines import (
    LINES,
    SummaryLines,
    area,
    assumed_correlation,
    line_slopes,
    roc_moments,
    summary_lines,
)
from metalib.models.shared.delta import Delta
from metalib.models.shared.result import Estimate
from metalib.models.thresholds.choices import fit_each_covariance as fit_each_covariance
from metalib.models.thresholds.model import ThresholdsResult, fit_thresholds
from metalib.papers.ledger import (
    Computed,
    Entry,
    FromRounded,
    Key,
    NoData,
    Printed,
    compare,
    from_rounded_inputs,
    printed_numbers,
)
from metalib.tables import at_threshold, check
from metalib.tables.cutoffs import cutoffs_of

PAPER = "hamza2009"
SETTINGS = ("other care", "primary care")
_TABLE = {"FNAC": "Table 3", "CAGE": "Table 4"}
_WHERE = {"FNAC": "the paper's additional file 1", "CAGE": "Aertgeerts et al. 2004"}
_ROWS = LINES | {"mrem": "MREM"}
_MOMENTS = ("σ²ξ", "σξη", "σ²η")
_MISPLACED_POINT = ("Text", "FNAC, bivariate", "SE of specificity")


@dataclass(frozen=True)
class Analysis:
    """The paper's analysis of one table: the bivariate model at one threshold, and the MREM."""

    bivariate: AccuracyResult
    lines: SummaryLines
    mrem: ThresholdsResult
    tests: pd.DataFrame


def analyse(name: str, table: pd.DataFrame, level: float = 0.95) -> Analysis:
    """FNAC counts suspect results as positive; CAGE a score of 2 or more, with its covariate.

    As in the paper, the covariance between thresholds may be negative.
    """
    threshold, count, formula = {"FNAC": (2, 2, None), "CAGE": (3, 4, "primary_care")}[name]
    source = table.attrs.get("source", name)
    if formula and (formula not in table or not table[formula].isin([0, 1]).all()):
        raise InputError(f"{source} needs a column primary_care, with 1 or 0 for every study.")
    mrem = fit_thresholds(table, formula=formula, negative_covariance=True, level=level)
    if mrem.thresholds != {"": tuple(range(1, count + 1))}:
        raise InputError(f"{source} is not the {name} table, which has {count + 1} categories.")
    studies = at_threshold(table, threshold)
    bivariate = fit_accuracy(studies, formula=formula, level=level, rho_interval="wald")
    baseline = bivariate.at({formula: 0}) if formula else bivariate
    return Analysis(bivariate, summary_lines(baseline), mrem, mrem.likelihood_ratio_tests())


def lines_at_each_threshold(
    table: pd.DataFrame, *, thresholds: str | None = None, level: float = 0.95
) -> dict[int, SummaryLines]:
    """The five lines at each threshold whose studies support a bivariate fit."""
    cutoffs, lines = cutoffs_of(check(table, "thresholds"), thresholds), {}
    for number in range(1, cutoffs.positives.shape[-1] + 1):
        with suppress(FitError):
            studies = cutoffs.at(number)
            fit = fit_accuracy(studies, level=level, rho_interval="wald") if len(studies) else None
            if fit and fit.correlated:
                lines[number] = summary_lines(fit)
    return lines


def ledger(real: dict[str, Analysis]) -> list[Entry]:
    """Every printed number. `real` holds the analyses of those study tables that were given."""
    printed = printed_numbers(PAPER)
    claims: dict[Key, Computed | NoData] = {}
    for key in printed:
        name = "FNAC" if "FNAC" in key[1] else "CAGE"
        claims[key] = NoData(f"The {name} study table is not available. It is in {_WHERE[name]}.")
    inputs = [Printed.of(printed[key]) for key in _INPUTS]
    values, units = np.array(inputs).T
    claims |= from_rounded_inputs(_from_printed, values, units / 2)
    for name, analysis in real.items():
        claims |= {key: Computed(value) for key, value in _from_fits(name, analysis).items()}
    for key in printed:
        claim = claims[key]
        if not isinstance(claim, NoData):
            claims[key] = claim.or_else(*_alternatives(key, claim, printed))
    return compare(PAPER, claims)


def printed_lines(name: str) -> pd.DataFrame:
    """The five lines that the printed bivariate estimates give, and the printed MREM line."""
    printed = printed_numbers(PAPER)
    numbers = {key: float(printed[key]) for key in _INPUTS}
    numbers |= {k: v[0] for k, v in _from_printed(np.array([list(numbers.values())])).items()}
    rows = {
        line: {
            column: value
            for (_, row, column), value in numbers.items()
            if row == f"{name}, {label}"
        }
        for line, label in _ROWS.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").loc[list(rows)]


def coarse_area(alpha: float, beta: float, steps: int = 50) -> float:
    """The trapezoid rule on equal steps of specificity."""
    rates = np.linspace(0, 1, steps + 1)
    return float(np.trapezoid(expit(alpha + beta * logit(rates)), rates))


def gaps_in_areas() -> pd.DataFrame:
    """How far the `exact` area under each printed line, and the `coarse`, exceed the printed."""
    printed, rows = printed_numbers(PAPER), []
    for (table, row, column), text in printed.items():
        if column.startswith("AUC"):
            alpha, beta, gamma = (float(printed.get((table, row, part), 0)) for part in "αβγ")
            alpha += gamma * column.endswith(SETTINGS[1])
            areas = [area(np.array(alpha), np.array(beta)), coarse_area(alpha, beta)]
            rows.append(np.array(areas) - float(text))
    return pd.DataFrame(rows, columns=["exact", "coarse"])


_INPUTS: list[Key] = [
    *(("Text", f"{name}, bivariate", moment) for name in _TABLE for moment in _MOMENTS),
    *(("Text", "FNAC, bivariate", rate) for rate in ("sensitivity", "specificity")),
    *(("Text", "CAGE, bivariate", c) for c in ("a0", "a1", "b0", "b1", "SE of a0", "SE of b0")),
    *((table, f"{name}, MREM", column) for name, table in _TABLE.items() for column in "αβ"),
    *(("Table 4", "CAGE, MREM", column) for column in ("γ", "SE of γ")),
    *(("Text", "FNAC, MREM", f"specificity {j}") for j in (1, 2)),
    *(("Text", "CAGE, MREM", f"specificity {j}") for j in (1, 2, 3, 4)),
    *(("Text", f"{name}, MREM", "χ² of σαΔ") for name in _TABLE),
]


def _from_printed(inputs: Array) -> dict[Key, Array]:
    given = {
        (row, column): values for (_, row, column), values in zip(_INPUTS, inputs.T, strict=True)
    }
    derived: dict[Key, Array] = {}
    a0, a1, b0, b1 = (given["CAGE, bivariate", name] for name in ("a0", "a1", "b0", "b1"))
    centres = {
        "FNAC": (
            -logit(given["FNAC, bivariate", "specificity"]),
            logit(given["FNAC, bivariate", "sensitivity"]),
        ),
        "CAGE": (a0, b0),
    }
    for name, (xi, eta) in centres.items():
        moments = [given[f"{name}, bivariate", moment] for moment in _MOMENTS]
        derived["Discussion", name, "correlation"] = moments[1] / np.sqrt(moments[0] * moments[2])
        derived["Discussion", name, "ratio of the variances"] = moments[0] / moments[2]
        for line, slope in line_slopes(*moments).items():
            row, alpha = f"{name}, {LINES[line]}", eta - slope * xi
            shift = b1 - slope * a1 if name == "CAGE" else None
            values = {"α": alpha, "β": slope} | _areas(alpha, slope, shift)
            derived |= {(_TABLE[name], row, column): value for column, value in values.items()}
            derived["Text", row, "assumed correlation"] = assumed_correlation(slope, *moments)

        row = f"{name}, MREM"
        alpha, slope, shift = given[row, "α"], given[row, "β"], given.get((row, "γ"))
        areas = _areas(alpha, slope, shift)
        derived |= {(_TABLE[name], row, column): v for column, v in areas.items() if column != "γ"}
        derived["Text", row, "p of σαΔ"] = stats.chi2.sf(given[row, "χ² of σαΔ"], 1)
        shifts = {"": 0} if shift is None else {f", {SETTINGS[0]}": 0, f", {SETTINGS[1]}": shift}
        for j in range(1, 3 if name == "FNAC" else 5):
            for setting, by in shifts.items():
                eta = alpha + by - slope * logit(given[row, f"specificity {j}"])
                derived["Text", row, f"sensitivity {j}{setting}"] = expit(eta)
    ratio = given["CAGE, MREM", "γ"] / given["CAGE, MREM", "SE of γ"]
    derived["Text", "CAGE, MREM", "p of γ"] = 2 * stats.norm.sf(np.abs(ratio))
    for rate, first, change, name in (
        ("specificity", -a0, -a1, "a0"),
        ("sensitivity", b0, b1, "b0"),
    ):
        for setting, value in zip(SETTINGS, (first, first + change), strict=True):
            derived["Text", "CAGE, bivariate", f"{rate}, {setting}"] = expit(value)
        error = expit(first) * expit(-first) * given["CAGE, bivariate", f"SE of {name}"]
        derived["Text", "CAGE, bivariate", f"SE of {rate}, {SETTINGS[0]}"] = error
    return derived


def _areas(alpha: Array, slope: Array, shift: Array | None) -> dict[str, Array]:
    if shift is None:
        return {"AUC": area(alpha, slope)}
    areas = {f"AUC, {name}": area(alpha + z * shift, slope) for z, name in enumerate(SETTINGS)}
    return {"γ": shift} | areas


def _from_fits(name: str, analysis: Analysis) -> dict[Key, float]:
    is_cage, table = name == "CAGE", _TABLE[name]
    bivariate, lines, mrem = analysis.bivariate, analysis.lines, analysis.mrem
    settings = (
        {f", {label}": {"primary_care": z} for z, label in enumerate(SETTINGS)}
        if is_cage
        else {"": {}}
    )
    baseline = mrem.at({"primary_care": 0}) if is_cage else mrem
    terms: dict[Key, Estimate] = {}
    for line, label in _ROWS.items():
        row = f"{name}, {label}"
        if line == "mrem":
            parts = [
                baseline["alpha"],
                baseline["beta"],
                mrem.estimates.get("coefficient[alpha,primary_care]"),
            ]
        else:
            parts = [
                lines[f"alpha[{line}]"],
                lines[f"beta[{line}]"],
                lines.estimates.get(f"gamma[{line},primary_care]"),
            ]
            terms["Text", row, "assumed correlation"] = lines[f"assumed_correlation[{line}]"]
        terms |= {
            (table, row, column): part for column, part in zip("αβγ", parts, strict=True) if part
        }
        alpha, slope, shift = (np.array(part.estimate) if part else None for part in parts)
        for column, value in _areas(alpha, slope, shift).items():  # type: ignore[arg-type]
            terms.setdefault((table, row, column), Estimate(float(value)))

    row = f"{name}, bivariate"
    between = bivariate._model.nearby[1]
    for column, values in zip(_MOMENTS, roc_moments(between), strict=True):
        terms["Text", row, column] = Estimate(*Delta.scalar(values))
    terms["Discussion", name, "correlation"] = Estimate(-bivariate["rho"].estimate)
    var_xi, _, var_eta = roc_moments(between)
    terms["Discussion", name, "ratio of the variances"] = Estimate(float(var_xi[0] / var_eta[0]))
    for index, column in enumerate(("Intercept", "primary_care") if is_cage else ()):
        specificity = bivariate[f"coefficient[specificity,{column}]"]
        terms["Text", row, f"a{index}"] = Estimate(-specificity.estimate, specificity.se)
        terms["Text", row, f"b{index}"] = bivariate[f"coefficient[sensitivity,{column}]"]
    for setting, place in settings.items():
        there, curve = (fit.at(place) if place else fit for fit in (bivariate, mrem))
        terms |= {
            ("Text", row, f"{rate}{setting}"): there[rate]
            for rate in ("sensitivity", "specificity")
        }
        for j in mrem.thresholds[""]:
            terms["Text", f"{name}, MREM", f"sensitivity {j}{setting}"] = curve[f"sensitivity[{j}]"]
            terms["Text", f"{name}, MREM", f"specificity {j}"] = curve[f"specificity[{j}]"]

    row, tests = f"{name}, MREM", analysis.tests
    spread = {
        "σ²α": "var_alpha",
        "σαΔ": "cov_alpha_delta",
        "σ²Δ": "var_delta",
        "σ²δ": "var_residual",
    }
    terms |= {("Text", row, column): mrem[term] for column, term in spread.items()}
    numbers = {key: part.estimate for key, part in terms.items()}
    numbers |= {
        (place, at, f"SE of {column}"): part.se for (place, at, column), part in terms.items()
    }
    numbers["Text", row, "χ² of σαΔ"] = tests.statistic["cov_alpha_delta"]
    numbers["Text", row, "p of σαΔ"] = tests.p["cov_alpha_delta"]
    numbers["Text", row, "p of a random slope"] = tests.p["random_slope"]
    if is_cage:
        gamma = mrem["coefficient[alpha,primary_care]"]
        numbers["Text", row, "p of γ"] = 2 * stats.norm.sf(abs(gamma.estimate / gamma.se))
    return numbers


def _alternatives(key: Key, claim: Computed, printed: dict[Key, str]) -> list[tuple[Computed, str]]:
    """How else the paper may have computed a number.

    Each is our value, moved by what the other way changes, so that an error in ours still shows.
    """
    _, row, column = key
    table, ours = _TABLE[row[:4]], claim.value
    alpha, beta, gamma = (float(printed.get((table, row, part), 0)) for part in "αβγ")
    if column.startswith("AUC"):
        alpha += gamma * column.endswith(SETTINGS[1])
        corner = coarse_area(alpha, beta, steps=100_000) - coarse_area(alpha, beta)
        note = (
            "The printed area is that of a coarse trapezoid rule, on 50 equal steps of "
            "specificity, which cuts the corner where the curve is steep. Ours is exact."
        )
        if isinstance(claim, FromRounded):
            lowest, highest = claim.lowest - corner, claim.highest - corner
            return [(FromRounded(ours - corner, lowest, highest), note)]
        return [(Computed(ours - corner), note)]
    if key == ("Text", "FNAC, D on S", "assumed correlation"):
        moments = np.array([float(printed["Text", "FNAC, bivariate", name]) for name in _MOMENTS])
        slopes = np.array([beta, line_slopes(*moments)["d_on_s"]])
        rounded, unrounded = assumed_correlation(slopes, *moments)
        note = "The slope as Table 3 rounds it gives this correlation, to within its last digit."
        return [(Computed(ours + rounded - unrounded), note)]
    if key == _MISPLACED_POINT:
        return [(Computed(ours / 10), "It is a tenth of ours: a misplaced decimal point.")]
    return []
