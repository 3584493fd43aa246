"""The design and tables of the sections on three tests and on covariates."""

from collections.abc import Mapping

import pandas as pd

from metalib.formatting import in_percent, number, with_interval
from metalib.models.paired.result import PairedResult
from metalib.simulation.paired import SeveralTestsScenario

SMALL_STUDIES = SeveralTestsScenario(50, size=8)


def against_truth(scenario: SeveralTestsScenario, fits: Mapping[str, PairedResult]) -> pd.DataFrame:
    """Each test's true rates in percent, and what each fit makes of them."""
    labels = next(iter(fits.values())).labels
    rows = {
        label: {"Truth": number(100 * scenario.truth[term], 1)}
        | {name: in_percent(fit[term]) for name, fit in fits.items()}
        for term, label in labels.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def slopes(fit: PairedResult, covariate: str) -> pd.DataFrame:
    """Each rate's coefficient of one covariate."""
    cells = {
        fit.labels[rate]: with_interval(fit.coefficients[rate, covariate], 3)
        for rate in fit.outcomes
    }
    return pd.Series(cells).to_frame("Change in the logit")
