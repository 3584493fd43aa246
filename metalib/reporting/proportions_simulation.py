"""Tables of the simulation that compares the two models for proportions."""

import pandas as pd
from scipy.special import expit

from metalib.reporting.numbers import number, percent, with_se
from metalib.simulation.runner import statistic

_METHODS = ("normal", "binomial")


def failed_fits(simulation: pd.DataFrame) -> tuple[int, int]:
    """How many analyses failed, and how many there were."""
    failed = simulation[simulation.statistic == "failed"]
    return round((failed.value * failed.sets).sum()), int(failed.sets.sum())


def coverage_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """Coverage in percent, by scenario, laid out as the paper's Table 2."""
    columns = {
        (name, method.capitalize(), interval): statistic(
            simulation, method, term, interval.lower()
        ).value.map(lambda share: number(100 * share, 1))
        for term, name in {"logit_mean": "Mean logit", "tau2": "τ²"}.items()
        for method in _METHODS
        for interval in ("Wald", "Profile")
    }
    labels = [
        (
            f"{s.studies} studies",
            f"{percent(expit(s.logit_mean), 0)}, τ² {s.tau2:.1f}, size {s.size}",
        )
        for s in statistic(simulation, "normal", "fit", "failed").itertuples()
    ]
    return pd.DataFrame(columns).set_axis(pd.MultiIndex.from_tuples(labels))


def beside_symmetric(simulation: pd.DataFrame) -> pd.DataFrame:
    """The skewed scenarios, with the symmetric ones that differ from them in nothing else."""
    others = ["studies", "logit_mean", "tau2", "size"]
    return simulation[simulation.groupby(others)["skew"].transform("min") < 1]


def skew_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """Bias and profile coverage of the mean logit, with Monte Carlo errors, by degree of skew."""
    ordered = simulation.sort_values(["studies", "size", "skew"], ascending=[True, True, False])
    columns = {}
    for title, name, factor, decimals in (
        ("Bias", "bias", 1, 3),
        ("Coverage (%)", "profile", 100, 1),
    ):
        for method in _METHODS:
            found = statistic(ordered, method, "logit_mean", name)
            columns[title, method.capitalize()] = [
                with_se(factor * row.value, factor * row.mcse, decimals)
                for row in found.itertuples()
            ]
    labels = [
        (f"{s.studies} studies of size {s.size}", "No skew" if s.skew == 1 else f"γ = {s.skew:g}")
        for s in found.itertuples()
    ]
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(labels))


def zero_rules(found: pd.DataFrame) -> pd.DataFrame:
    """Coverages of τ² in percent, under each way of counting an estimate of 0."""
    table = found.map(lambda share: number(100 * share, 1))
    table["published"] = found.published.map(lambda share: number(100 * share, 0))
    table.columns = pd.MultiIndex.from_tuples(
        [
            ("", "Printed"),
            ("", "Ours"),
            ("Zeros counted as", "Misses"),
            ("Zeros counted as", "Hits"),
        ]
    )
    table.index = pd.MultiIndex.from_tuples(found.index)
    return table.loc[table.index.unique(0)]
