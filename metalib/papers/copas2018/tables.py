"""The tables and sentences of the report on Copas, Jackson, White and Riley 2018."""

import math

import pandas as pd

from metalib.formatting import number, with_se
from metalib.papers.ledger import printed_numbers

# The paper only numbers the trials. These names are inferred from the trials' sizes in a public
# analysis of the same ten: nine sizes agree exactly, and that of HDFP differs by one.
TRIAL_NAMES = ["ATMH", "HEP", "EWPHE", "HDFP", "MRC-1", "MRC-2", "SHEP", "STOP", "Sy-Chi", "Sy-Eur"]


def simulation_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """True and estimated borrowing, by the amount of heterogeneity."""
    rows = {
        f"{scale:g}": {
            "True E": number(row.true, 3),
            "Median estimated E": with_se(row.estimated, row.estimated_mcse, 3),
            "Median rank correlation": with_se(row.ranks, row.ranks_mcse, 3),
        }
        for scale, row in simulation.iterrows()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("α")


def track_record(records: pd.DataFrame) -> pd.DataFrame:
    """Results of `hiding_results`, one in each row, beside those of a random choice."""

    def beside_chance(name: str) -> list[str]:
        pairs = 100 * records[[name, f"{name}_by_chance"]].to_numpy()
        return [f"{guess:.0f} (at random {chance:.0f})" for guess, chance in pairs]

    columns = {
        "Ways of hiding": [number(ways, 0) for ways in records.ways],
        "First choice is the best (%)": beside_chance("best"),
        "Its part of the best gain (%)": beside_chance("gain"),
        "Range holds the real gain (%)": [number(100 * share, 0) for share in records.covered],
    }
    return pd.DataFrame(columns, index=records.index)


def printed_effects() -> str:
    """What the treatment does, from the log hazard ratios that the paper prints."""
    printed, effects = printed_numbers("copas2018"), {}
    for outcome in ("CVD", "stroke"):
        parts = ("estimate", "lower limit", "upper limit")
        logs = [float(printed["Section 3.2", outcome, f"separate {part}"]) for part in parts]
        ratio, lower, upper = (number(math.exp(value)) for value in logs)
        effects[outcome] = number(logs[0], 3), f"{ratio} (95% CI {lower} to {upper})"
    logs_text, ratios_text = (" and ".join(pair) for pair in zip(*effects.values(), strict=True))
    return (
        f"The paper's pooled log hazard ratios, each outcome alone and as printed, are "
        f"{logs_text}, which are hazard ratios of {ratios_text}. It tabulates no trial's "
        "estimates, so we could not recompute these."
    )
