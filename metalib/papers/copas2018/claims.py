"""Copas, Jackson, White and Riley 2018: what we compute for each number that it prints."""

import math

import numpy as np
import pandas as pd

from metalib.engines.arrays import Array, outer
from metalib.engines.borrowing import contributions
from metalib.models.outcomes.model import fit_outcomes, fit_separately
from metalib.papers.copas2018.scenarios import PAPER_SCALES, HeterogeneityScenario
from metalib.papers.ledger import (
    PAPER_REPLICATIONS,
    Computed,
    Entry,
    Key,
    NoData,
    Simulated,
    compare,
    from_rounded_inputs,
    printed_numbers,
)
from metalib.tables import load

_INPUTS = ["cvd_se", "stroke_se", "corr_cvd_stroke"]
_ROUNDING = 0.005
_RANK_STEP = 12 / (10**3 - 10)
_MISSING = "CVD, missing in trials 6 to 10"


def is_the_papers(table: pd.DataFrame) -> bool:
    """Whether a table is the ten trials, as far as their printed inputs can tell."""
    ours = load("hypertension")[_INPUTS].to_numpy()
    theirs = table.filter(_INPUTS).to_numpy()
    return ours.shape == theirs.shape and bool((np.abs(ours - theirs) <= _ROUNDING + 1e-9).all())


def printed(row: str, column: str) -> str:
    """A result of section 3.2, exactly as the paper prints it."""
    return printed_numbers("copas2018")["Section 3.2", row, column]


def without_later_cvd(table: pd.DataFrame) -> pd.DataFrame:
    """The paper's missing-data example: trials 6 to 10 report stroke only."""
    blanked = table.copy()
    blanked.loc[5:, table.filter(like="cvd").columns] = np.nan
    return blanked


def within_covariances(inputs: Array | None = None) -> Array:
    """(..., 10, 2, 2) from the two SEs and the correlation; by default as printed."""
    inputs = load("hypertension")[_INPUTS].to_numpy() if inputs is None else inputs
    return outer(inputs[..., :2]) * np.where(np.eye(2) == 1, 1, inputs[..., 2, None, None])


def ledger(table: pd.DataFrame, simulation: pd.DataFrame) -> list[Entry]:
    """Every printed number. The pooled estimates are compared only if `table` has estimates."""
    trials = load("hypertension")
    claims: dict[Key, Computed | NoData] = {
        **from_rounded_inputs(_from_errors, trials[_INPUTS].to_numpy(), _ROUNDING),
        **_pooled(table),
        ("Table 1", "total", "sample size"): Computed(trials.participants.sum()),
    }
    for scale, row in simulation.iterrows():
        for column, name in (
            ("median estimated E", "estimated"),
            ("median rank correlation", "ranks"),
        ):
            error = row[f"{name}_mcse"] * math.sqrt(1 + row.sets / PAPER_REPLICATIONS)
            if name == "ranks":
                # A median of rank correlations is itself rounded, in both simulations.
                error = math.hypot(error, _RANK_STEP / math.sqrt(6))
            claims["Table 2", f"α = {scale:g}", column] = Simulated(row[name], error)
    return compare("copas2018", claims)


def _from_errors(inputs: Array) -> dict[Key, Array]:
    """All that follows from the standard errors and correlations (..., 10, 3) alone."""
    within, complete = within_covariances(inputs), np.ones((10, 2), dtype=bool)
    partial = complete.copy()
    partial[5:, 0] = False
    cvd, stroke = (contributions(within, complete, at) for at in range(2))
    missing, reverse = (contributions(within, partial, at) for at in range(2))
    numbers: dict[Key, Array] = {}
    for column, parts in {"100 T": cvd.total, "100 B": cvd.borrowed}.items():
        numbers |= {("Table 1", f"trial {i + 1}", column): 100 * parts[..., i] for i in range(10)}
        numbers["Table 1", "total", column] = 100 * parts.sum(-1)
    for scale in PAPER_SCALES:
        total = HeterogeneityScenario(scale).true_covariances(within)
        numbers["Table 2", f"α = {scale:g}", "true E"] = contributions(
            total, complete, 1
        ).efficiency

    text: dict[tuple[str, str], Array] = {}
    for row, shares, at in (("CVD", cvd, 0), ("stroke", stroke, 1), (_MISSING, missing, 0)):
        text[row, "E"] = shares.efficiency
        text[row, "joint variance"] = shares.pooled_covariance[..., at, at]
        text[row, "separate variance"] = shares.pooled_covariance[..., at, at] / shares.efficiency
        text[row, "1 − E"] = shares.borrowed.sum(-1)
        text[row, "B of trials 1 to 5"] = shares.borrowed[..., :5].sum(-1)
    later = text[_MISSING, "B of trials 6 to 10"] = missing.borrowed[..., 5:].sum(-1)
    text[_MISSING, "% of B from trials 6 to 10"] = 100 * later / missing.borrowed.sum(-1)
    for row, shares in (("stroke", stroke), ("stroke, CVD missing in trials 6 to 10", reverse)):
        text[row, "100 B of trials 1 to 5"] = 100 * shares.borrowed[..., :5].sum(-1)
    slope = cvd.pooled_covariance[..., 0, 1] / cvd.pooled_covariance[..., 0, 0]
    numbers["Section 3.4", "CVD", "s12 / s22"] = slope
    numbers["Section 3.4", "CVD", "trials with R > 0.1"] = (cvd.borrowed > cvd.total / 10).sum(-1)
    slope = (cvd.observed * cvd.expected).sum(-1) / (cvd.expected**2).sum(-1)
    numbers["Text", "CVD", "slope of the borrowing-of-strength plot"] = slope
    numbers["Text", "stroke", "fall in variance, about %"] = 100 * (1 - stroke.efficiency)
    numbers["Text", "stroke", "equivalent studies"] = 10 / stroke.efficiency
    numbers["Text", _MISSING, "equivalent studies"] = 5 / missing.efficiency
    return numbers | {("Section 3.2", *key): values for key, values in text.items()}


def _pooled(table: pd.DataFrame) -> dict[Key, Computed | NoData]:
    rows = {
        "CVD": (table, "cvd"),
        "stroke": (table, "stroke"),
        _MISSING: (without_later_cvd(table), "cvd"),
    }
    columns = (
        "joint estimate",
        "separate estimate",
        "separate lower limit",
        "separate upper limit",
    )
    claims: dict[Key, Computed | NoData] = {}
    for row, (trials, outcome) in rows.items():
        keys = [("Section 3.2", row, column) for column in columns]
        if "cvd_estimate" not in trials:
            claims |= dict.fromkeys(keys, NoData("The trials' log hazard ratios are not printed."))
            continue
        joint = fit_outcomes(trials, method="common")[f"mean[{outcome}]"]
        separate = fit_separately(trials, method="common")[f"mean[{outcome}]"]
        values = (joint.estimate, separate.estimate, separate.lower, separate.upper)
        claims |= dict(zip(keys, map(Computed, values), strict=True))
    return claims
