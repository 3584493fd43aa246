"""One model refitted to parts of a table, or with a covariate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from itertools import combinations
from typing import Any

import pandas as pd

from metalib.errors import InputError, MetalibError
from metalib.formatting import RateUnit, decimals_for, with_interval
from metalib.models.outcomes.model import OutcomesResult, fit_outcomes
from metalib.models.paired.model import fit_paired
from metalib.models.shared.inference import chi_squared_p
from metalib.models.shared.result import Estimate, Result
from metalib.models.thresholds.model import ThresholdsResult, fit_thresholds
from metalib.tables import check
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.words import listed

MAX_SUBGROUPS = 30


@dataclass(frozen=True, eq=False)
class Quantity:
    """A term that a reviewer follows from fit to fit, and how to show it."""

    name: str
    term: str
    factor: float = 1
    decimals: int = 2
    observed: Mapping[str, float] = field(default_factory=dict)
    """Each study's own value, where it has one."""
    unit: str = ""
    ends: tuple[float, ...] = ()
    """Values that an estimate must not be rounded to, such as 100%."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @classmethod
    def rate(
        cls, name: str, term: str, fit: Result, observed: Mapping[str, float] = {}
    ) -> "Quantity":
        """A rate, in the unit that suits its value in `fit`."""
        unit = RateUnit.suiting(abs(fit[term].estimate) or fit[term].upper)
        return cls(name, term, unit.factor, unit.decimals, observed, unit.name, (0, unit.factor))

    @classmethod
    def plain(
        cls, name: str, term: str, fit: Result, observed: Mapping[str, float] = {}
    ) -> "Quantity":
        """A term as it is, to the decimals that its standard error in `fit` warrants."""
        return cls(name, term, 1, decimals_for(fit[term].se), observed)

    def of(self, fit: Result | str) -> Estimate:
        """Its value in a fit; undefined if there is only the reason why the fit failed."""
        found = Estimate() if isinstance(fit, str) else fit.estimates.get(self.term, Estimate())
        return found.times(self.factor)

    def cell(self, fit: Result | str) -> str:
        """Its estimate and interval in a fit, as text."""
        return with_interval(self.of(fit), self.decimals, self.ends)


@dataclass(frozen=True, eq=False)
class Review:
    """A table, its main fit, and how to fit it again.

    `refit(table, formula=...)` fits the main model, by ML when it is given a formula.
    """

    table: pd.DataFrame
    main: Result
    refit: Callable[..., Result]
    quantities: Sequence[Quantity]
    most_refits: int = 40
    """How many studies are left out in turn; slower models afford fewer."""

    def attempt(self, rows: pd.Series) -> Result | str:
        """The fit to some rows, or why there is none."""
        try:
            return self.refit(self.table[rows])
        except MetalibError as error:
            return str(error)

    def leave_one_out(self) -> dict[str, Result | str]:
        """The fit without each study; or, beyond `most_refits`, the most influential."""
        influence = self.main.influence()
        chosen = influence.nlargest(self.most_refits).index
        return {
            study: self.attempt(self.table.study != study)
            for study in influence.index
            if study in chosen
        }

    def column(self, covariate: str) -> str:
        """The covariate's own spelling."""
        names = {name.casefold(): name for name in covariates_in(self.table)}
        if covariate.strip().casefold() not in names:
            raise InputError(
                f"{self.table.attrs.get('source', 'The table')} has no covariate {covariate!r}. "
                f"Its covariates are: {listed(names.values(), 30) or 'none'}."
            )
        return names[covariate.strip().casefold()]

    def is_grouping(self, column: str) -> bool:
        """Whether a covariate makes subgroups: it is text, or has two values at most."""
        values = self.table[column]
        return not pd.api.types.is_numeric_dtype(values) or values.nunique() <= 2

    def subgroups(self, column: str) -> dict[str, Result | str]:
        """A fit of its own, with its own heterogeneity, for each value of a covariate."""
        # With a row for each cut-off, a covariate may be typed in a study's first row only.
        values = self.table.groupby("study")[column].transform("first")
        if values.nunique() > MAX_SUBGROUPS:
            raise InputError(
                f"{column} has {values.nunique()} different values, and at most {MAX_SUBGROUPS} "
                "subgroups are shown. Merge some of them, or make every cell a number."
            )
        fits = {
            f"{value:g}" if isinstance(value, float) else str(value): self.attempt(values == value)
            for value in values.dropna().drop_duplicates().sort_values()
        }
        return fits | ({"Not reported": self.attempt(values.isna())} if values.isna().any() else {})

    def regression(self, formula: str) -> tuple[Result, float, int, float]:
        """The fit with covariates, and their likelihood-ratio statistic, df and p.

        The test is NaN if the fits with and without them had to be different models.
        """
        larger = self.refit(self.table, formula=formula)
        smaller = self.refit(
            self.table[self.table.study.isin(larger.influence().index)], formula="1"
        )
        df = larger.coefficient_count - smaller.coefficient_count
        statistic = max(2 * (larger.log_likelihood - smaller.log_likelihood), 0)
        statistic = statistic if larger.model == smaller.model and df > 0 else math.nan
        return larger, statistic, df, chi_squared_p(statistic, df)


def of(table: pd.DataFrame, fit: Result, **options: Any) -> Review:
    """The review of a fit to a table. `options` are those of the fit that its refits need too.

    >>> import metalib
    >>> studies = metalib.load("telomerase")
    >>> [each.label for each in of(studies, metalib.fit_accuracy(studies)).quantities]
    ['Sensitivity (%)', 'Specificity (%)']
    """
    return import_module(f"metalib.review.{fit.kind}").review_of(table, fit, **options)


def covariates_in(table: pd.DataFrame) -> tuple[str, ...]:
    """The further columns that have one value for each study."""
    checked = check(table, table.attrs.get("kind"))
    by_study = checked.frame.groupby("study")
    return tuple(name for name in checked.covariates if by_study[name].nunique().max() <= 1)


def refit_paired(table: pd.DataFrame, *, level: float, formula: str | None = None) -> Result:
    """`fit_paired`'s default model; by ML if there is a formula, so that fits can be compared."""
    return fit_paired(table, method="ML" if formula else None, formula=formula, level=level)


def refit_thresholds(
    table: pd.DataFrame,
    *,
    main: ThresholdsResult,
    thresholds: str | None,
    formula: str | None = None,
) -> ThresholdsResult:
    """`fit_thresholds` for part of the table behind `main`.

    Without a curve a review follows thresholds by their number, which would shift in a part that
    lacks a cut-off. Such a part is refused.
    """
    if main.cutoffs and not main.has_curve:
        thresholds = ",".join(map(str, main.cutoffs.values()))
    return fit_thresholds(table, thresholds=thresholds, formula=formula, level=main.level)


def refit_outcomes(
    table: pd.DataFrame,
    *,
    method: str,
    correlation: float | None,
    level: float,
    formula: str | None = None,
) -> OutcomesResult:
    """`fit_outcomes` for part of a table, which may lack an outcome or any unknown correlation."""
    outcomes = outcomes_in(table)
    absent = [outcome for outcome in outcomes if table[f"{outcome}_se"].isna().all()]
    unused = [f"{outcome}_{part}" for outcome in absent for part in ("estimate", "se")]
    part = table.drop(columns=unused)
    for first, second in combinations(outcomes, 2):
        name = f"corr_{first}_{second}"
        if first in absent or second in absent:
            part = part.drop(columns=name, errors="ignore")
        else:
            part[name] = (
                part[name].fillna(correlation or 0.0) if name in part else correlation or 0.0
            )
    # Only full likelihoods of different means can be compared.
    method = "ML" if formula and method.lower() != "common" else method
    return fit_outcomes(part, method=method, formula=formula, level=level, rho_interval="wald")
