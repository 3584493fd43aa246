"""The studies that a review includes, as a table."""

from functools import singledispatch

import numpy as np
import pandas as pd

from metalib.base.words import capitalised, listed
from metalib.formatting import UNDEFINED, number, percent, with_interval
from metalib.models.accuracy.model import AccuracyResult
from metalib.models.outcomes.result import OutcomesResult
from metalib.models.paired.result import PairedResult
from metalib.models.proportions.model import ProportionsResult
from metalib.models.shared.result import Estimate, Result
from metalib.plots.arms import arm_numbers
from metalib.plots.outcomes import as_reported, decimals_of
from metalib.publishing import page
from metalib.review import outcomes, paired, proportions

# A longer table is folded away on the page.
_MOST_SHOWN = 15


def section(fit: Result, name: str = "included", ending: str = "") -> None:
    """Set the table of a fit's studies. `ending` completes its caption."""
    table = studies_table(fit)
    page.table(table, name, f"The included studies{ending}.", folded=len(table) > _MOST_SHOWN)


@singledispatch
def studies_table(fit: Result) -> pd.DataFrame:
    """Each study's own numbers. Those of a test with several thresholds are its groups' sizes."""
    cutoffs = fit._cutoffs  # type: ignore[attr-defined]
    names = np.array([f"{value:g}" for value in cutoffs.values or ()])
    names = names if cutoffs.values else 1 + np.arange(cutoffs.positives.shape[-1])
    columns = {
        "With the condition": [number(total, 0) for total in cutoffs.totals[:, 0]],
        "Without it": [number(total, 0) for total in cutoffs.totals[:, 1]],
        "Cut-offs" if cutoffs.values else "Thresholds": [
            listed(names[np.isfinite(positives)], 10) for positives in cutoffs.positives[:, 0]
        ],
    }
    return pd.DataFrame(columns, pd.Index(cutoffs.studies.frame.study, name="Study"))


studies_table.register(ProportionsResult, proportions.studies_table)
studies_table.register(PairedResult, paired.studies_table)


@studies_table.register
def _of_accuracy(fit: AccuracyResult) -> pd.DataFrame:
    counts = fit.counts.set_index("study")[["tp", "fn", "fp", "tn"]].rename_axis("Study")
    groups = {"tp": "With the condition", "fn": "With the condition"}
    headings = [
        (groups.get(cell, "Without it"), "Test positive" if cell[1] == "p" else "Test negative")
        for cell in counts
    ]
    return counts.map("{:,.0f}".format).set_axis(pd.MultiIndex.from_tuples(headings), axis=1)


@studies_table.register
def _of_outcomes(fit: OutcomesResult) -> pd.DataFrame:
    names, columns = outcomes.names_in(fit.table), {}
    for outcome, name in names.items():
        studies, shown = fit.study_estimates().loc[outcome], as_reported(fit, outcome)
        if arms := arm_numbers(fit, outcome):
            for (arm, heading), cells in arms.columns().items():
                key = (arm, capitalised(heading)) if len(names) == 1 else (name, f"{arm} {heading}")
                columns[capitalised(key[0]), key[1]] = pd.Series(cells[:-1], arms.numbers[0].index)
        decimals = decimals_of(fit, outcome)
        measure = outcomes.measure_name(fit, outcome, name) if len(names) == 1 else "estimate"
        heading = f"{capitalised(measure)} ({percent(fit.level, None)} CI)"
        values = shown(studies.reindex(columns=Estimate._fields).to_numpy())
        cells = [with_interval(Estimate(*row), decimals) for row in values]
        columns["" if len(names) == 1 else capitalised(name), heading] = pd.Series(
            cells, studies.index
        )
    table = pd.DataFrame(columns).reindex(studies.index).fillna(UNDEFINED).rename_axis("Study")
    return table if any(table.columns.get_level_values(0)) else table.droplevel(0, axis=1)
