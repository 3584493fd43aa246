"""The tables and sentences of the report on Copas, Jackson, White and Riley 2018."""

import pandas as pd

from metalib.formatting import number, with_se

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
