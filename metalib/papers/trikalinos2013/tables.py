"""The tables and sentences of the report on Trikalinos et al. 2013."""

import math
from collections.abc import Mapping
from itertools import combinations, zip_longest

import pandas as pd

from metalib.base.words import capitalised
from metalib.formatting import UNDEFINED, number, with_interval
from metalib.models.paired.result import PairedResult
from metalib.models.shared.joint_result import JointResult
from metalib.papers.ledger import Entry
from metalib.papers.trikalinos2013 import described as paper
from metalib.papers.trikalinos2013.claims import BALL
from metalib.review.paired import marked

ROWS = {
    "a": "a. Separate, normal",
    "b": "b. Separate, binomial",
    "c": "c. Joint, normal, paired",
    "d": "d. Joint, normal, unpaired",
    "e": "e. Joint, multinomial",
    "f": "f. Joint, binomial",
}
_VOLUME = "volume × 1000"
# The figures that show each departure: the studies, the row, the ledger's column and the decimals.
_DEPARTURES = {
    "1. Other counts of short humeri": [(11, "a", "TPR humerus", 1)],
    "2. A ridge in two studies": [
        (11, "c", "TPR difference", 1),
        (11, "c", "logit TPR difference, SE", 4),
    ],
    "3. The ridge by row number (inferred)": [
        (30, "c", "TPR humerus", 1),
        (30, "c", "TPR difference", 1),
        (30, "c", "logit TPR difference, SE", 4),
    ],
    "4. Observed information in the paper's Table 10 (inferred)": [
        (11, "c", "TPR difference, SE", 2)
    ],
    "5. The wrong covariance for the femur-only studies": [
        (30, "e", "τ TPR femur", 3),
        (30, "e", "ρ TPR femur with JTPR", 2),
        (30, "f", "TPR difference, SE", 2),
    ],
    "6. Other totals for the humerus": [(11, "b", "TPR humerus", 1), (11, "b", "τ TPR humerus", 3)],
    "7. A uniform prior on the correlation": [(11, "b", "ρ TPR femur with FPR femur", 2)],
    "8. Volumes without their constant (inferred)": [(11, "c", _VOLUME, 1)],
    "9. A misprint (inferred)": [(30, "c", "logit FPR difference, SE", 4)],
}


def rows_table(fits: paper.Analyses, columns: Mapping[str, str], decimals: int) -> pd.DataFrame:
    """A row for each analysis. `columns` maps a heading to a quantity, or to "SE " and one."""
    rows = {}
    for (studies, row), fit in fits.items():
        figures = {name: quantity.found for name, quantity in paper.quantities(fit).items()}
        cells = {name: with_interval(value, decimals) for name, value in figures.items()}
        cells |= {f"SE {name}": number(value.se, decimals + 1) for name, value in figures.items()}
        rows[f"{studies} studies", marked(ROWS[row], fit)] = {
            heading: cells.get(name, UNDEFINED) for heading, name in columns.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def correlations_table(paired: PairedResult) -> pd.DataFrame:
    """The upper triangle of the rank correlations."""
    ranks = paper.rank_correlations(paired)
    table = pd.DataFrame("", index=ranks.index[:-1], columns=ranks.columns[1:])
    for a, b in combinations(ranks, 2):
        table.loc[a, b] = number(ranks.loc[a, b])
    return table


def volumes_table(fits: paper.Analyses) -> pd.DataFrame:
    """The volumes of the normal analyses, with and without the constant."""
    rows = {
        (f"{studies} studies", ROWS[row]): {
            "Volume × 1,000": number(1000 * fit.confidence_volume(), 1),
            "Divided by π²/2": number(1000 * fit.confidence_volume() / BALL, 1),
            "Relative to a": number(
                fit.confidence_volume() / fits[studies, "a"].confidence_volume()
            ),
        }
        for (studies, row), fit in fits.items()
        if fit.posterior is None
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def spreads_table(fits: paper.Analyses, studies: int) -> pd.DataFrame:
    """The between-study SDs and correlations, with a column for each analysis."""
    rows = {("Standard deviation τ", name): f"τ {name}" for name in paper.RATES}
    for a, b in combinations(paper.RATES, 2):
        rows["Correlation ρ", f"{a} with {b}"] = f"ρ {a} with {b}"
    columns = {}
    for (size, row), fit in fits.items():
        if size == studies:
            figures = paper.quantities(fit)
            columns[marked(row, fit)] = [
                number(figures[name].found.estimate, 2 + ("τ" in name))
                if name in figures
                else UNDEFINED
                for name in rows.values()
            ]
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(rows))


def departures_table(
    described: paper.Analyses,
    run: paper.Analyses,
    printed_counts: PairedResult,
    no_ridge: PairedResult,
    ledger: list[Entry],
) -> pd.DataFrame:
    """Some figures that each departure changes: without it, with it and, given a ledger, in print.

    The first two departures are part of the `described` analyses, so they come with fits of their
    own: row a from the `printed_counts`, and row c with `no_ridge`.
    """
    printed = {(entry["row"], entry["column"]): entry["published"] for entry in ledger}
    rows = {}
    for (departure, examples), own in zip_longest(_DEPARTURES.items(), (printed_counts, no_ridge)):
        for studies, row, column, decimals in examples:
            before = _figure(own or described.get((studies, row)), column)
            after = _figure(run.get((studies, row)), column)
            if column == _VOLUME:
                after /= BALL
            cells = {"As described": number(before, decimals), "As run": number(after, decimals)}
            if text := printed.get((f"{studies} studies, row {row}", column)):
                cells["Printed"] = text.replace("-", "−")
            rows[departure, f"Row {row}, {studies} studies: {column}"] = cells
    return pd.DataFrame.from_dict(rows, orient="index")


def _figure(fit: PairedResult | None, column: str) -> float:
    if fit is None:
        return math.nan
    if column == _VOLUME:
        return 1000 * fit.confidence_volume()
    name = column.removesuffix(", SE")
    figure = paper.quantities(fit)[name].found
    return figure.estimate if name == column else figure.se


def sampling_table(fits: Mapping[str, JointResult]) -> pd.DataFrame:
    """The worst diagnostics among each Bayesian fit's pooled rates."""
    rows = {
        marked(name, fit): {
            "Draws": f"{fit.posterior.diverged.size:,}",
            "Largest R-hat": number(fit.posterior.diagnostics.rhat.max(), 3),
            "Fewest effective draws": number(fit.posterior.diagnostics.effective.min(), 0),
            "Error of a limit, points": number(
                100 * fit.posterior.monte_carlo_error[["lower", "upper"]].max(axis=None), 1
            ),
            "As % of the width": number(100 * fit.posterior.diagnostics.limit_error.max(), 1),
            "Divergent": f"{fit.posterior.diverged.sum():,}",
        }
        for name, fit in fits.items()
        if fit.posterior
    }
    return pd.DataFrame.from_dict(rows, orient="index")


_JOINT = {"joint_tpr": "Both positive, diseased", "joint_fpr": "Both positive, healthy"}


def label(rate: str) -> str:
    """A rate's name in words.

    >>> label("sensitivity[CT]")
    'Sensitivity, CT'
    """
    return _JOINT.get(rate) or capitalised(rate.replace("[", ", ", 1).removesuffix("]"))
