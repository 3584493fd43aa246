"""The same thresholds table under the other choices that an analyst could have made."""

from functools import partial

import pandas as pd

from metalib.models.shared.options import Interval, Rows
from metalib.models.thresholds.model import Covariance, ThresholdsResult, fit_thresholds
from metalib.tables import check
from metalib.tables.cutoffs import cutoffs_of

# Each form, and the numbers of thresholds for which it is a new model and a quick one.
_FORMS: dict[Covariance, range] = {
    "compound": range(1, 10),
    "autoregressive": range(3, 10),
    "toeplitz": range(3, 6),
    "unstructured": range(2, 5),
}


def fit_each_covariance(
    table: pd.DataFrame,
    *,
    thresholds: str | None = None,
    level: float = 0.95,
    interval: Interval = "wald",
    rows: Rows = "clustered",
) -> dict[str, ThresholdsResult | None]:
    """The MREM under each suitable covariance, and with a random slope; None where it fails."""
    count = cutoffs_of(check(table, "thresholds"), thresholds).positives.shape[-1]
    fit = partial(
        fit_thresholds, table, thresholds=thresholds, level=level, interval=interval, rows=rows
    )
    choices: dict[str, partial[ThresholdsResult]] = {
        form: partial(fit, covariance=form) for form in _FORMS if count in _FORMS[form]
    }
    choices["compound, random slope"] = partial(fit, random_slope=True)
    fits = {name: choice() for name, choice in choices.items()}
    return {name: None if fit.simplified else fit for name, fit in fits.items()}
