"""A review: one fit to a table, what it follows, and the fit repeated on parts of the table."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from itertools import combinations
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from metalib.errors import InputError, MetalibError
from metalib.formatting import RateUnit, decimals_for, with_interval
from metalib.models.outcomes.model import OutcomesResult, fit_outcomes
from metalib.models.paired.model import fit_paired
from metalib.models.shared.result import Estimate, Result
from metalib.models.thresholds.model import ThresholdsResult, fit_thresholds
from metalib.plots.forest import Subgroups
from metalib.plots.labels import study_order
from metalib.publishing import page
from metalib.review.sentences import UNNAMED, Names
from metalib.tables import check
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.words import capitalised, listed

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
    null: float | None = None
    """The value that means no effect."""
    log: bool = False
    """Whether it is a ratio, to be drawn on a log axis."""

    @property
    def label(self) -> str:
        return capitalised(f"{self.name} ({self.unit})" if self.unit else self.name)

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
    """A table, its main fit, and how to fit it again. `of` makes one for any kind of fit.

    `refit(table, formula=...)` fits the main model, by ML when it is given a formula.
    """

    table: pd.DataFrame
    main: Result
    refit: Callable[..., Result]
    quantities: Sequence[Quantity]
    most_refits: int = 40
    """How many studies are left out in turn; slower models afford fewer."""
    details: Sequence[Quantity] = ()
    """Further results that the review reports, but does not follow from fit to fit."""
    findings: Mapping[str, str] = field(default_factory=dict)
    """Markdown for the summary, by heading."""
    methods: str = ""
    figures: Callable[[Sequence[str] | None, Subgroups], Mapping[str, Figure]] | None = None
    """Draws the studies, given their order and subgroups. The keys start the captions."""
    order: Sequence[str] | None = None
    names: Names = UNNAMED
    parts: Mapping[str, "Review"] = field(default_factory=dict)
    """Reviews that are refitted in place of this one, as are the pairs among three tests."""

    def attempt(self, rows: pd.Series) -> Result | str:
        """The fit to some rows, or why there is none."""
        try:
            return self.refit(self.table[rows])
        except MetalibError as error:
            return str(error)

    def leave_one_out(self) -> dict[str, Result | str]:
        """The fit without each study; or, beyond `most_refits`, the most influential."""
        influence, labels = self.main.influence(), self.table.study
        if self.main.rows > self.main.studies:
            studies = check(self.table, self.main.kind).studies_of(labels)
            labels = labels.groupby(studies).transform("first")
        study_of = dict(zip(self.table.study, labels, strict=True))
        influence = influence.groupby(study_of, sort=False).sum()
        chosen = influence.nlargest(self.most_refits).index
        return {
            study: self.attempt(labels != study) for study in influence.index if study in chosen
        }

    def column(self, covariate: str) -> str:
        """The covariate's own spelling. It may be given as C(name), which asks for subgroups."""
        names = {name.casefold(): name for name in covariates_in(self.table)}
        typed = covariate.strip().casefold()
        for name in (typed, re.sub(r"^c\(\s*`?(.*?)`?\s*\)$", r"\1", typed)):
            if name in names:
                return names[name]
        raise InputError(
            f"{self.table.attrs.get('source', 'The table')} has no covariate {covariate!r}. "
            f"Its covariates are: {listed(names.values(), 30) or 'none'}."
        )

    def is_grouping(self, column: str) -> bool:
        """Whether a covariate makes subgroups: it is text, or has two values at most."""
        values = self.table[column]
        return not pd.api.types.is_numeric_dtype(values) or values.nunique() <= 2

    def subgroups(self, column: str) -> dict[str, Result | str]:
        """A fit of its own, with its own heterogeneity, for each value of a covariate."""
        return {name: self.attempt(rows) for name, rows in self.rows_by(column).items()}

    def rows_by(self, column: str) -> dict[str, pd.Series]:
        """The rows of each subgroup."""
        # With a row for each cut-off, a covariate may be typed in a study's first row only.
        values = self.table.groupby("study")[column].transform("first")
        if values.nunique() > MAX_SUBGROUPS:
            raise InputError(
                f"{column} has {values.nunique()} different values, and at most {MAX_SUBGROUPS} "
                "subgroups are shown. Merge some of them, or make every cell a number."
            )
        rows = {
            f"{value:g}" if isinstance(value, float) else str(value): values == value
            for value in values.dropna().drop_duplicates().sort_values()
        }
        return rows | ({"Not reported": values.isna()} if values.isna().any() else {})


def of(
    table: pd.DataFrame,
    fit: Result,
    *,
    order: str | None = None,
    test: str | None = None,
    condition: str | None = None,
    **options: Any,
) -> Review:
    """The review of a fit to a table.

    Args:
        order: of the studies in forest plots: "label", "year" or a column.
        test, condition: their names, for the prose.
        options: those of the fit that its refits need too, such as `thresholds`.

    >>> import metalib
    >>> studies = metalib.load("telomerase")
    >>> [each.label for each in of(studies, metalib.fit_accuracy(studies)).quantities]
    ['Sensitivity (%)', 'Specificity (%)']
    """
    names = Names(page.text(test or ""), page.text(condition or ""))
    review = import_module(f"metalib.review.{fit.kind}").review_of(table, fit, names, **options)
    return replace(review, names=names, order=study_order(table, order) if order else None)


def like(fit: Result) -> dict[str, Any]:
    """The options with which refits match a fit. Profile intervals would be too slow for them."""
    return {
        "level": fit.level,
        "interval": "wald" if fit.interval == "profile" else fit.interval,
        "rows": "clustered" if fit.rows > fit.studies else "independent",
    }


def under(fit: Result, interval: Any) -> Result:
    """A fit with another kind of interval."""
    if interval == fit.interval:
        return fit
    return replace(fit, interval=interval, estimates=fit.estimates_with(interval))


def covariates_in(table: pd.DataFrame) -> tuple[str, ...]:
    """The further columns that have one value for each study."""
    checked = check(table, table.attrs.get("kind"))
    by_study = checked.frame.groupby("study")
    return tuple(name for name in checked.covariates if by_study[name].nunique().max() <= 1)


def refit_paired(
    table: pd.DataFrame, *, level: float, formula: str | None = None, **options: Any
) -> Result:
    """`fit_paired`'s default model; by ML if there is a formula, so that fits can be compared."""
    return fit_paired(
        table, method="ML" if formula else None, formula=formula, level=level, **options
    )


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
    return fit_thresholds(table, thresholds=thresholds, formula=formula, **like(main))


def refit_outcomes(
    table: pd.DataFrame,
    *,
    method: Any,
    correlation: float | None,
    level: float,
    formula: str | None = None,
    **options: Any,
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
    return fit_outcomes(
        part, method=method, formula=formula, level=level, rho_interval="wald", **options
    )
