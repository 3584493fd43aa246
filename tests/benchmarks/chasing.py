"""How well the guess of `missing_outcomes` chooses a study, in complete tables with results hidden.

    python tests/benchmarks/chasing.py

The tables of fibrinogen, anti-CCP and dementia need the folder in METALIB_OUTSIDE_DATA.
"""

import os
from pathlib import Path

import pandas as pd

import metalib
from metalib.papers.copas2018.scenarios import hiding_results
from metalib.tables.kinds.outcomes import outcomes_in


def logits(table):
    return metalib.fit_accuracy(table, model="normal").as_outcomes()


def complete_tables():
    tables = {name: metalib.load(name) for name in ("hypertension", "periodontal")}
    tables |= {name: logits(metalib.load(name)) for name in ("telomerase", "pet")}
    if folder := os.environ.get("METALIB_OUTSIDE_DATA"):
        for name in ("anti_ccp", "dementia"):
            tables[name] = logits(metalib.read(Path(folder, f"{name}.csv")))
        tables["fibrinogen, four outcomes"] = metalib.read(Path(folder, "fibrinogen_mixmeta.csv"))
        cohorts = pd.read_csv(Path(folder, "fibrinogen_two_outcomes.csv")).dropna()
        names = {"cohort": "study", "sefa": "full_se", "sepa": "part_se", "corrb": "corr_full_part"}
        tables["fibrinogen, two outcomes"] = cohorts[list(names)].rename(columns=names)
    return tables


if __name__ == "__main__":
    records = {
        name: pd.DataFrame(hiding_results(table, each) for each in outcomes_in(table)).mean()
        for name, table in complete_tables().items()
    }
    print(pd.DataFrame(records).T.round(2).to_string())
