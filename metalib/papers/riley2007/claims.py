"""Riley et al. 2007: what we compute for each number that it prints."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from metalib.base.errors import FitError, InputError
from metalib.models.accuracy.model import MEASURES, AccuracyResult, fit_accuracy
from metalib.models.outcomes.model import OutcomesResult, fit_outcomes, fit_separately
from metalib.models.shared.joint_result import JointResult
from metalib.papers.ledger import (
    PAPER_REPLICATIONS,
    STANDARD_ERRORS,
    TAIL,
    Computed,
    Entry,
    Key,
    NoData,
    Simulated,
    SimulatedShare,
    compare,
    printed_numbers,
)
from metalib.simulation.bivariate import DRAWS
from metalib.tables import load, read

# What the paper says of the CD4 trials' within-study correlations, which their table lacks.
CD4_CORRELATIONS = {"lowest": -0.22, "mean": -0.08, "highest": 0.17}
_ESTIMATES = [f"{name}, outcome {j}" for j in (1, 2) for name in ("mean", "SE of mean", "τ²")]
# A printed column → our term and statistic, and for a share what it is out of.
_COLUMNS: dict[str, tuple[str, str, str | None]] = {
    "bias of ρ": ("rho", "bias", None),
    "% with ρ = −1": ("rho", "minus_one", "percent"),
    "% with ρ = 1": ("rho", "plus_one", "percent"),
    "% with ρ = ±1": ("rho", "boundary", "percent"),
    "fits with ρ = −1": ("rho", "minus_one", "count"),
    "fits with ρ = 1": ("rho", "plus_one", "count"),
    "converged": ("fit", "converged", "count"),
} | {
    f"{column}, outcome {j}": (f"{term}_{j}", statistic, whole)
    for j in (1, 2)
    for column, term, statistic, whole in (
        ("bias of mean", "mean", "bias", None),
        ("mean SE", "mean", "se", None),
        ("MSE", "mean", "mse", None),
        ("coverage % of mean", "mean", "coverage", "percent"),
        ("bias of τ²", "tau2", "bias", None),
        ("zeros of τ²", "tau2", "zero", "count"),
    )
}


def ledger(outcomes: pd.DataFrame, accuracy: pd.DataFrame, cd4: pd.DataFrame | None) -> list[Entry]:
    """Every printed number, against the two simulations, the telomerase data and, if given, CD4."""
    claims = _telomerase() | _cd4(cd4) | _design() | table_4(outcomes) | table_5(accuracy)
    return compare("riley2007", claims)


def read_cd4(path: Path) -> pd.DataFrame:
    """A table of the CD4 trials, with its two outcomes in the paper's order."""
    table = read(path, "outcomes")
    table = table.rename(columns=str.lower).rename(columns={"corr_cd4_aids": "corr_aids_cd4"})
    needed = ["study", "aids_estimate", "aids_se", "cd4_estimate", "cd4_se"]
    if not set(needed) <= set(table) or len(table.filter(regex="_se$").columns) > 2:
        raise InputError(
            f"{path.name} is not laid out as the CD4 table. Name its columns {', '.join(needed)} "
            "and, if known, corr_aids_cd4."
        )
    return table.filter([*needed, "corr_aids_cd4"])


def cd4_across_correlations(
    table: pd.DataFrame, level: float = 0.95
) -> dict[float, OutcomesResult]:
    """Joint fits across the paper's range of within-study correlations; none if all are known."""
    if _has_correlations(table):
        return {}
    return {
        r: fit_outcomes(table, correlation=r, level=level, rho_interval="wald")
        for r in sorted([0, *CD4_CORRELATIONS.values()])
    }


def _has_correlations(table: pd.DataFrame) -> bool:
    return "corr_aids_cd4" in table and bool(table.corr_aids_cd4.notna().all())


def _estimates(fit: JointResult) -> dict[str, float]:
    values = np.column_stack(
        [fit.means, np.sqrt(np.diag(fit.mean_covariance)), np.diag(fit.between)]
    )
    rho = next(value.estimate for term, value in fit.estimates.items() if term.startswith("rho"))
    return dict(zip(_ESTIMATES, values.ravel(), strict=True)) | {"ρ": rho}


_MOVED_BY_LAPLACE = ("SE of mean, outcome 2", "τ², outcome 2")
_LAPLACE = (
    "The paper's value is the Laplace approximation's, not the integral's: with one quadrature "
    "node we get {:.4f}."
)


def _telomerase() -> dict[Key, Computed | NoData]:
    fit = partial(fit_accuracy, load("telomerase"), rho_interval="wald")
    fits = {
        "normal, separate": fit(model="normal", joint=False),
        "normal, joint": fit(model="normal"),
        "binomial, separate": fit(joint=False),
        "binomial, joint": fit(),
    }
    laplace = _estimates(fit(joint=False, nodes=1))
    claims: dict[Key, Computed | NoData] = {}
    for name, fitted in fits.items():
        for column, value in _estimates(fitted).items():
            claim = Computed(value)
            if name == "binomial, separate" and column in _MOVED_BY_LAPLACE:
                claim = claim.or_else((Computed(laplace[column]), _LAPLACE.format(laplace[column])))
            claims["Table 3", f"telomerase, {name}", column] = claim
        claims["Text", f"telomerase, {name}", "ρ"] = Computed(fitted["rho"].estimate)
        for measure in MEASURES:
            percent = Computed(100 * fitted[measure].estimate)
            claims["Text", f"telomerase, {name}", f"{measure} %"] = percent
    return claims | _table_1(fits["normal, joint"])


def _table_1(fit: AccuracyResult) -> dict[Key, Computed]:
    logits = fit.as_outcomes().set_index("study")
    claims = {}
    for measure in MEASURES:
        for study, (estimate, se) in logits[[f"{measure}_estimate", f"{measure}_se"]].iterrows():
            row = f"study {study}"
            claims["Table 1", row, measure] = Computed(1 / (1 + math.exp(-estimate)))
            claims["Table 1", row, f"logit {measure}"] = Computed(estimate)
            claims["Table 1", row, f"SE of logit {measure}"] = Computed(se)
    free = fit_outcomes(logits, covariance="unconstrained")
    claims["Text", "telomerase, normal, unconstrained", "ρ"] = Computed(_estimates(free)["ρ"])
    median = float(np.median(logits.filter(regex="_se$") ** 2))
    return claims | {("Text", "telomerase", "median within-study variance"): Computed(median)}


def _cd4(table: pd.DataFrame | None) -> dict[Key, Computed | NoData]:
    keys = [("Table 3", f"CD4, {m}", c) for m in ("separate", "joint") for c in [*_ESTIMATES, "ρ"]]
    keys += [
        ("Text", "CD4, unconstrained", "ρ"),
        ("Text", "CD4", "mean within-study variance, outcome 1"),
    ]
    keys += [
        ("Text", "CD4", f"{s} within-study correlation") for s in ("mean", "lowest", "highest")
    ]
    reason = (
        "The CD4 table was not given."
        if table is None
        else "It needs the within-study correlations, which the CD4 table does not have."
    )
    claims: dict[Key, Computed | NoData] = dict.fromkeys(keys, NoData(reason))
    if table is not None:
        across = pd.DataFrame(map(_estimates, cd4_across_correlations(table).values()))
        for column in across.columns.intersection(_ESTIMATES):
            lowest, highest = (
                f"{end:.4g}".replace("-", "−") for end in across[column].agg(["min", "max"])
            )
            claims["Table 3", "CD4, joint", column] = NoData(
                f"{reason} Across the paper's range of them we get {lowest} to {highest}."
            )
        # Copies of the table disagree about the sign of one trial's log hazard ratio.
        signs = np.where(table.study == "116b", -1, 1)
        flipped = _cd4_numbers(table.assign(aids_estimate=signs * table.aids_estimate))
        note = "It comes back when the log hazard ratio of trial 116b has the opposite sign."
        for key, value in _cd4_numbers(table).items():
            claims[key] = Computed(value).or_else((Computed(flipped[key]), note))
    return claims


def _cd4_numbers(table: pd.DataFrame) -> dict[Key, float]:
    fits = {"separate": fit_separately(table)}
    variance = (table.aids_se**2).mean()
    numbers = {("Text", "CD4", "mean within-study variance, outcome 1"): variance}
    if _has_correlations(table):
        fits["joint"] = fit_outcomes(table, rho_interval="wald")
        rho = table.corr_aids_cd4
        for name, value in {"mean": rho.mean(), "lowest": rho.min(), "highest": rho.max()}.items():
            numbers["Text", "CD4", f"{name} within-study correlation"] = value
        try:
            free = _estimates(fit_outcomes(table, covariance="unconstrained"))["ρ"]
        except FitError:
            free = math.nan
        numbers["Text", "CD4, unconstrained", "ρ"] = free
    for name, fit in fits.items():
        numbers |= {("Table 3", f"CD4, {name}", c): v for c, v in _estimates(fit).items()}
    return numbers


def _design() -> dict[Key, Computed]:
    """The median and interquartile range of the 100 within-study variances that the paper drew."""
    variances = np.random.default_rng(0).normal(0.25, math.sqrt(0.5), (1000, 100)) ** 2
    lower, median, upper = np.quantile(variances, [0.25, 0.5, 0.75], axis=1)
    return {
        ("Text", "within-study variances, 50 studies", column): Simulated(draws.mean(), draws.std())
        for column, draws in {"median": median, "interquartile range": upper - lower}.items()
    }


def _simulated(
    of_method: pd.DataFrame, paper_sets: int = PAPER_REPLICATIONS
) -> Iterator[tuple[str, Computed]]:
    """One method's statistics under the paper's column names.

    The paper's figure comes from one draw of the design, so its error includes `group_sd`.
    """
    rows = {(row.term, row.statistic): row for row in of_method.itertuples()}
    for column, (term, statistic, out_of) in _COLUMNS.items():
        if (row := rows.get((term, statistic))) is None:
            continue
        ours, design = _errors(row)
        if out_of is None:
            error = math.sqrt(ours**2 + row.sd**2 / paper_sets)
            yield column, Simulated(row.value, error, design_error=design)
        else:
            whole = 100 if out_of == "percent" else paper_sets
            design *= whole * math.sqrt(1 + 1 / DRAWS)
            share = SimulatedShare(whole * row.value, row.sets, whole, paper_sets)
            yield column, replace(share, design_error=design)


def _errors(row: Any) -> tuple[float, float]:
    """Our Monte Carlo error, and the spread between draws of the within-study variances.

    A short run knows both poorly. Its error is stretched as Student's t asks, and the spread gains
    the part of its own standard error that a full run would not have.
    """
    if not 1 < row.sets < PAPER_REPLICATIONS / 2:
        return row.mcse, row.group_sd
    ours = -row.mcse * special.stdtrit(row.sets - 1, TAIL) / STANDARD_ERRORS
    if row.statistic == "mse":
        # A mean of squares that is low by chance has a low estimated error too.
        ours *= 1 + STANDARD_ERRORS * math.sqrt(2 / row.sets)
    if not hasattr(row, "median_variance"):
        return ours, 0
    draws = min(DRAWS, row.sets // 2)
    unseen = row.sd**2 * math.sqrt(2 * draws) * (1 / row.sets - 1 / PAPER_REPLICATIONS)
    return ours, math.sqrt(row.group_sd**2 + unseen)


def table_4(simulation: pd.DataFrame) -> dict[Key, Computed]:
    """Our figures for the normal outcomes, under the paper's names."""
    claims = {
        (f"{name}, {studies} studies, {method}", column): claim
        for (name, studies, method), of_method in simulation.groupby(["name", "studies", "method"])
        for column, claim in _simulated(of_method)
    }
    rho = claims["(ii), 5 studies, joint", "bias of ρ"]
    claims["(ii), 5 studies, joint", "mean ρ"] = replace(rho, value=rho.value + 0.8)
    claims["(ii), 5 studies, joint", "downward bias of ρ, %"] = _scaled(rho, -100 / 0.8)
    for j in (1, 2):
        tau2 = claims["(ii), 5 studies, joint", f"bias of τ², outcome {j}"]
        claims["(ii), 5 studies, joint", f"bias of τ² %, outcome {j}"] = _scaled(tau2, 100 / 0.25)
    other_settings = (
        "The paper's Table 2 gives scenario (viii) τ² = 1.5. The printed value is what τ² = 0.25 "
        "gives with negligible within-study variances: our scenario (viii′)."
    )
    for (row, column), claim in claims.items():
        if row.startswith("(viii)"):
            other = claims[row.replace("(viii)", "(viii′)"), column]
            claims[row, column] = claim.or_else((other, other_settings))
    return {(table, *key): claim for key, claim in claims.items() for table in ("Table 4", "Text")}


def _scaled(claim: Computed, factor: float) -> Simulated:
    assert isinstance(claim, Simulated)
    error, design_error = abs(factor) * claim.error, abs(factor) * claim.design_error
    return Simulated(factor * claim.value, error, design_error=design_error)


# Groups of Table 4's figures, by patterns for their row and their column.
_FIGURES = {
    "se_of_many": (", 50 studies", "mean SE"),
    "coverage": (", (5|10) studies", "coverage"),
    "plus_one": (", 50 studies", "% with ρ = 1"),
    "se_of_few": (", (5|10) studies", "mean SE"),
    "zeros": (", (5|10) studies, separate", "zeros"),
}


def with_and_without_floor(simulation: pd.DataFrame, floored: pd.DataFrame) -> pd.DataFrame:
    """Groups of printed figures beside ours, with a floor under the within-study variances too."""
    ours = table_4(simulation[simulation.name.isin(floored.name)])
    with_floor = table_4(floored)
    rows = [
        (figure, float(text), ours[key].value, with_floor[key].value)
        for figure, (row, column) in _FIGURES.items()
        for key, text in printed_numbers("riley2007").items()
        if key[0] == "Table 4" and key in ours and re.search(row, key[1]) and column in key[2]
    ]
    return pd.DataFrame(rows, columns=["figure", "printed", "ours", "floored"]).set_index("figure")


_CORRECTED = (
    "The printed value is what the binomial model gives if 0.5 is first added to the cells of "
    "studies with a zero, as it is for the normal model. The binomial model needs no correction."
)
_SIGN = "The printed bias agrees, within noise, once its sign is reversed."
_BOUNDARY = (
    "Our fits converge on the boundary too. The printed count agrees with the number of our fits "
    "that have ρ strictly between −1 and 1."
)
_FAILED = "Our fits converge on the boundary too. The printed count agrees with the number there."


def table_5(simulation: pd.DataFrame) -> dict[Key, Computed]:
    """Our figures for test accuracy, under the paper's names."""
    claims = {}
    for studies, scenario in simulation.groupby("studies"):
        rows = _table_5_rows(scenario, "binomial")
        corrected = _table_5_rows(scenario, "corrected binomial")
        for (row, column), claim in rows.items():
            other = corrected[row, column]
            reasons = [(other, _CORRECTED)] if row.startswith("binomial") else []
            if column == "bias of ρ":
                reasons += [(replace(c, value=-c.value), f"{why} {_SIGN}") for c, why in reasons]
                reasons += [(replace(claim, value=-claim.value), _SIGN)]
            if (row, column) == ("binomial, joint", "converged"):
                reasons = [(rows["binomial, separate, subset", column], _BOUNDARY)]
            claims["Table 5", f"{studies} studies, {row}", column] = claim.or_else(*reasons)
        converged, inside = (
            rows[row, "converged"] for row in ("binomial, joint", "binomial, separate, subset")
        )
        failed, on_boundary = (
            replace(claim, value=PAPER_REPLICATIONS - claim.value) for claim in (converged, inside)
        )
        claims["Text", f"{studies} studies, binomial, joint", "failed fits"] = failed.or_else(
            (on_boundary, _FAILED)
        )
    return claims


def _table_5_rows(scenario: pd.DataFrame, binomial: str) -> dict[tuple[str, str], Computed]:
    """The paper's joint binomial fits failed on the boundary, so those rows leave it out."""
    by_method = dict(list(scenario.groupby("method")))
    joint = by_method[f"{binomial}, joint"].set_index("statistic")
    kept = max(round(PAPER_REPLICATIONS * joint.value["interior"]), 1)
    rows = {
        "normal, separate": ("normal, separate", PAPER_REPLICATIONS),
        "normal, joint": ("normal, joint", PAPER_REPLICATIONS),
        "binomial, separate": (f"{binomial}, separate", PAPER_REPLICATIONS),
        "binomial, separate, subset": (f"{binomial}, separate, interior", kept),
        "binomial, joint": (f"{binomial}, joint, interior", kept),
    }
    claims = {
        (row, column): claim
        for row, (method, sets) in rows.items()
        for column, claim in _simulated(by_method[method], sets)
    }
    for row, name in {
        "binomial, separate, subset": "interior",
        "binomial, joint": "converged",
    }.items():
        count = PAPER_REPLICATIONS * joint.value[name]
        claims[row, "converged"] = SimulatedShare(count, joint.sets[name], PAPER_REPLICATIONS)
    return claims
