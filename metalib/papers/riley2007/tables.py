"""The tables and sentences of the report on Riley et al. 2007."""

from collections.abc import Mapping

import pandas as pd

from metalib.base.notes import without
from metalib.base.words import joined
from metalib.formatting import (
    UNDEFINED,
    decimals_for,
    limits,
    number,
    p_value,
    percent,
    with_se,
)
from metalib.models.accuracy.model import MEASURES, AccuracyResult
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.shared.result import Estimate, Result
from metalib.papers.ledger import Entry, count, open_entries
from metalib.simulation.runner import statistic

# A heading → the statistic, its factor and its decimals.
_MEAN = {
    "Bias": ("bias", 1, 3),
    "SE": ("se", 1, 3),
    "MSE": ("mse", 1, 3),
    "Cover": ("coverage", 100, 1),
}
_TAU2 = {"Bias": ("bias", 1, 3), "% at 0": ("zero", 100, 1)}
_RHO = {"Bias": ("bias", 1, 3), "% at −1": ("minus_one", 100, 1), "% at 1": ("plus_one", 100, 1)}
MEANS = {"First mean": ("mean_1", _MEAN), "Second mean": ("mean_2", _MEAN)}
SPREADS = {"First τ²": ("tau2_1", _TAU2), "Second τ²": ("tau2_2", _TAU2), "ρ": ("rho", _RHO)}


def performance_table(
    simulation: pd.DataFrame,
    methods: Mapping[str, str],
    layout: Mapping[str, tuple[str, Mapping[str, tuple[str, int, int]]]],
) -> pd.DataFrame:
    """A group of rows per scenario, a row per method, and the columns of MEANS or SPREADS."""
    titles = simulation.studies.astype(str) + " studies"
    if "name" in simulation:
        titles = "Scenario " + simulation.name + ", " + titles
    values = (
        simulation.assign(title=titles).set_index(["title", "method", "term", "statistic"]).value
    )
    by_key = values.to_dict()
    rows = {
        (title, label): {
            (heading, column): number(factor * by_key[key], decimals)
            if (key := (title, method, term, name)) in by_key
            else UNDEFINED
            for heading, (term, columns) in layout.items()
            for column, (name, factor, decimals) in columns.items()
        }
        for title in titles.unique()
        for method, label in methods.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def scenarios_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """The true values of each scenario."""
    rows = {}
    for name, sizes in statistic(simulation, "joint", "fit", "converged").groupby(
        "name", sort=False
    ):
        first = sizes.iloc[0]
        within = [first.rho_within + side * first.rho_within_range for side in (-1, 1)]
        rows[name] = {
            ("", "Studies"): ", ".join(map(str, sizes.studies)),
            ("τ²", "First"): f"{first.tau2_1:g}",
            ("τ²", "Second"): f"{first.tau2_2:g}",
            ("Correlation", "Within"): " to ".join(dict.fromkeys(number(r, 1) for r in within)),
            ("Correlation", "Between"): number(first.rho_between, 1),
            ("", "Second outcome"): "half missing" if first.missing else "complete",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Scenario")


def interior_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """Joint over separate, for the second mean: in all fits, and in those with −1 < ρ < 1."""
    scenarios = statistic(simulation, "joint", "fit", "interior")
    columns = {("", "% with ρ inside"): (100 * scenarios.value).map(lambda share: number(share, 0))}
    for heading, suffix in {"All fits": "", "Fits with ρ inside": ", interior"}.items():
        for column, name in {"SE": "se", "MSE": "mse"}.items():
            columns[heading, column] = ratio(simulation, "mean_2", name, suffix).map(number)
    labels = [
        (
            "Fewer studies" if row.studies < scenarios.studies.max() else f"{row.studies} studies",
            row.name,
        )
        for row in scenarios.itertuples()
    ]
    table = pd.DataFrame(columns).set_axis(pd.MultiIndex.from_tuples(labels))
    return table.loc[table.index.unique(0)]


def ratio(simulation: pd.DataFrame, term: str, name: str, suffix: str = "") -> pd.Series:
    """A statistic of the joint fits over that of the separate ones, by scenario."""
    joint, separate = (statistic(simulation, m + suffix, term, name) for m in ("joint", "separate"))
    return joint.value / separate.value


def of_both_means(simulation: pd.DataFrame, method: str, name: str) -> pd.DataFrame:
    """One statistic, with a row for each scenario and each of the two means."""
    return _of_both(simulation, method, "mean", name)


def by_boundary(simulation: pd.DataFrame, method: str, term: str, name: str) -> pd.Series:
    """A statistic over all scenarios and both outcomes, by where the joint fit ended.

    `inside` is its mean over the data sets with −1 < ρ < 1, and `boundary` over the others.
    """
    every, inside = (_of_both(simulation, m, term, name) for m in (method, f"{method}, interior"))
    total, total_inside = ((rows.value * rows.sets).sum() for rows in (every, inside))
    sets, sets_inside = every.sets.sum(), inside.sets.sum()
    totals = pd.Series({"boundary": total - total_inside, "inside": total_inside})
    return totals / [sets - sets_inside, sets_inside]


def _of_both(simulation: pd.DataFrame, method: str, term: str, name: str) -> pd.DataFrame:
    outcomes = [statistic(simulation, method, f"{term}_{j}", name) for j in (1, 2)]
    return pd.concat(outcomes, ignore_index=True)


def span(values: pd.Series, decimals: int, unit: str = "") -> str:
    """The range of some values, or one number if they all print alike.

    >>> span(pd.Series([2.26, 1.63]), 1), span(pd.Series([1.0, 1.01]), 1)
    ('1.6 to 2.3', '1.0')
    """
    ends = (number(end, decimals) + unit for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def floor_table(figures: pd.DataFrame) -> pd.DataFrame:
    """The averages of `claims.with_and_without_floor`."""
    labels = {
        "se_of_many": ("50 studies", "Mean SE, which set the floor", 3),
        "plus_one": ("50 studies", "Fits with ρ = 1 (%)", 1),
        "coverage": ("5 or 10 studies", "Coverage (%)", 1),
        "se_of_few": ("5 or 10 studies", "Mean SE", 3),
        "zeros": ("5 or 10 studies", "Separate fits with τ² = 0, of 1,000", 0),
    }
    headings = {"printed": "Printed", "ours": "Ours", "floored": "Ours, with the floor"}
    rows = {
        (size, label): {
            heading: number(figures.loc[figure, column].mean(), decimals)
            for column, heading in headings.items()
        }
        for figure, (size, label, decimals) in labels.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def slopes_table(slopes: Mapping[tuple[str, str], Estimate], level: float) -> pd.DataFrame:
    """Regression slopes, by outcome and by model."""
    rows = {
        key: {
            "Slope (SE)": with_se(*slope[:2], 4),
            f"{percent(level, None)} CI": limits(slope, 3),
        }
        for key, slope in slopes.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def notes_of(main: Result, others: Mapping[str, Result], limits: bool = True) -> list[str]:
    """The main fit's notes, then any further ones of the others, with their names.

    Only the main fit's small-sample `limits` are given, and a stand-in needs none.
    """
    further: dict[str, list[str]] = {}
    for name, fit in others.items():
        for note in without(fit.notes, "small_sample"):
            if note not in main.notes:
                further.setdefault(note, []).append(f"“{name}”")
    named = [f"In {joined(names)}: {note}" for note, names in further.items()]
    return [*(main.notes if limits else without(main.notes, "small_sample")), *named]


def differences_sentence(ledger: list[Entry]) -> str:
    """How many printed numbers differ, with and without a known cause, and how many are loose."""
    differing = count(ledger, verdict="differs")
    traced = sum(e["verdict"] == "differs" and bool(e["note"]) for e in ledger)
    return (
        f"Of the paper's printed numbers, {differing} differ from ours. The ledger traces "
        f"{traced - len(open_entries(ledger))} of them to a cause. Another "
        f"{count(ledger, verdict='loose')} are too loose to tell: they agree only once we allow "
        "for the within-study variances that the paper drew and does not print."
    )


def observed_sentence(fit: AccuracyResult) -> str:
    """How far the studies' own results are from one another."""
    studies = fit.study_estimates()
    rates = 100 * studies.events / studies.total
    sensitivities, specificities = (span(rates[measure], 0, "%") for measure in MEASURES)
    return (
        f"Single studies found sensitivities of {sensitivities}, and specificities of "
        f"{specificities}."
    )


def correlation_sentence(fit: AccuracyResult) -> str:
    """What the studies say about ρ."""
    test = fit.likelihood_ratio_tests().loc["rho", "all"]
    return (
        f"The binomial model puts $\\rho$ at {number(fit['rho'].estimate)}, but the studies are "
        f"compatible with anything from {limits(fit['rho'])}. Against separate analyses, the "
        f"likelihood-ratio statistic is {number(test.statistic)} ({p_value(test.p)})."
    )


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
