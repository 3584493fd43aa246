"""The tables and sentences of the report on Trikalinos et al. 2013."""

from collections.abc import Mapping
from itertools import combinations

import pandas as pd

from metalib.formatting import UNDEFINED, number, with_interval
from metalib.models.paired.result import PairedResult
from metalib.models.shared.joint_result import JointResult
from metalib.papers.trikalinos2013 import claims as paper
from metalib.review.paired import marked

ROWS = {
    "a": "a. Separate, normal",
    "b": "b. Separate, binomial",
    "c": "c. Joint, normal, paired",
    "d": "d. Joint, normal, unpaired",
    "e": "e. Joint, multinomial",
    "f": "f. Joint, binomial",
}


def rows_table(fits: paper.Analyses, columns: Mapping[str, str], decimals: int) -> pd.DataFrame:
    """A row for each analysis. `columns` maps a heading to a quantity, or to "SE " and one."""
    rows = {}
    for (studies, row), fit in fits.items():
        found = {name: quantity.found for name, quantity in paper.quantities(fit).items()}
        cells = {name: with_interval(value, decimals) for name, value in found.items()}
        cells |= {f"SE {name}": number(value.se, decimals + 1) for name, value in found.items()}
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
            "Divided by π²/2": number(1000 * fit.confidence_volume() / paper.BALL, 1),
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
            found = paper.quantities(fit)
            columns[marked(row, fit)] = [
                number(found[name].found.estimate, 2 + ("τ" in name))
                if name in found
                else UNDEFINED
                for name in rows.values()
            ]
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(rows))


def sampling_table(fits: Mapping[str, JointResult]) -> pd.DataFrame:
    """The worst diagnostics among each Bayesian fit's pooled rates."""
    rows = {
        marked(name, fit): {
            "Draws": f"{fit.posterior.diverged.size:,}",
            "Largest R-hat": number(fit.posterior.diagnostics.rhat.max(), 3),
            "Fewest effective draws": number(fit.posterior.diagnostics.effective.min(), 0),
            "Divergent": f"{fit.posterior.diverged.sum():,}",
        }
        for name, fit in fits.items()
        if fit.posterior
    }
    return pd.DataFrame.from_dict(rows, orient="index")
