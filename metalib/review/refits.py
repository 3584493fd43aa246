"""A review: one fit to a table, what it follows, and the fit repeated on parts of the table."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.base.errors import InputError, MetalibError
from metalib.base.words import capitalised, joined, listed, lowered
from metalib.formatting import (
    RateUnit,
    decimals_for,
    enough_decimals,
    limits,
    number,
    percent,
    with_interval,
)
from metalib.models.shared.result import Estimate, Result
from metalib.models.thresholds.continuous_result import ContinuousResult
from metalib.plots.forest import Subgroups
from metalib.plots.labels import study_order
from metalib.publishing import page
from metalib.review.sentences import UNNAMED, Names, robust_doubts
from metalib.tables import check

MAX_SUBGROUPS = 30
# Among thousands of studies a refit is slow, and one study matters little.
_MOST_ROWS_REFITTED, _FEWEST_REFITS = 20_000, 3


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
    weights: Mapping[str, float] = field(default_factory=dict)
    """How much each study counts, for the sizes of bubbles."""
    measure: str = ""
    """Its name without the outcome's, if it has no unit and so can share an axis with others."""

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
        ends = (0, 1) if term == "auc" else ()
        return cls(name, term, 1, decimals_for(fit[term].se), observed, ends=ends)

    def of(self, fit: Result | str) -> Estimate:
        """Its value in a fit; undefined if there is only the reason why the fit failed."""
        value = Estimate() if isinstance(fit, str) else fit.estimates.get(self.term, Estimate())
        return value.times(self.factor)

    def cell(self, fit: Result | str) -> str:
        """Its estimate and interval in a fit, as text."""
        return with_interval(self.of(fit), self.decimals, self.ends)

    @property
    def suffix(self) -> str:
        """Its unit, as it follows a number."""
        return self.unit if self.unit in ("", "%") else f" {self.unit}"

    def is_uninformative(self, fit: Result) -> bool:
        """Whether its interval spans a thousandfold of a ratio, or most of a bounded scale."""
        value = self.of(fit)
        if self.log:
            return value.upper > 1000 * value.lower
        return len(self.ends) == 2 and value.upper - value.lower > 0.8 * np.ptp(self.ends)

    def phrase(self, fit: Result) -> str:
        """As Markdown, such as "slope of 0.80 (95% CI 0.70 to 0.87)"; empty if undefined."""
        if math.isnan((value := self.of(fit)).estimate):
            return ""
        decimals = enough_decimals(value, self.decimals, self.ends)
        name = page.text(lowered(self.name))
        text = f"{name} of {number(value.estimate, decimals)}{self.suffix}"
        if math.isnan(value.lower):
            return text
        span = limits(value, decimals)
        if self.unit == "%":
            span = RateUnit(decimals=decimals).span(fit[self.term])
        return f"{text} ({percent(fit.level, None)} CI {span})"


@dataclass(frozen=True, eq=False)
class Review:
    """A table, its main fit, and how to fit it again. `of` makes one for any kind of fit.

    `refit(table, formula=...)` fits the main model, with the main fit's options.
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
    """Always empty. Earlier releases' notebooks read it."""
    further: dict[str, Result] = field(default_factory=dict)
    """The adjusted and sensitivity fits that its sections have made so far, for the record."""

    @property
    def doubts(self) -> str:
        """A sentence on the main results whose intervals say next to nothing, if there are any."""
        vague = [lowered(each.name) for each in self.quantities if each.is_uninformative(self.main)]
        subject = page.text(joined(vague))
        return f"The interval of the {subject} is so wide as to be uninformative." if vague else ""

    def values(self, fit: Result, quantities: Sequence[Quantity] = ()) -> str:
        """The followed quantities in a fit, for a sentence, with any reason to doubt them."""
        quantities = quantities or self.quantities
        if not (text := joined(filter(None, (each.phrase(fit) for each in quantities)))):
            return "no estimate"
        if len(fit.simplified) > len(self.main.simplified):
            text += ", by a simpler model"
        if any(each.is_uninformative(fit) for each in quantities):
            text += ", with an uninformative interval"
        elif robust_doubts(fit):
            text += ", with a robust interval that cannot be trusted"
        return f"a pooled {text}"

    def study_of_rows(self) -> pd.Series:
        """The study of each row of the table, under the label of its first row."""
        labels = self.table.study
        if self.main.rows == self.main.studies:
            return labels
        studies = check(self.table, self.table.attrs.get("kind")).studies_of(labels)
        return labels.groupby(studies).transform("first")

    def attempt(self, rows: pd.Series) -> Result | str:
        """The fit to some rows, or why there is none."""
        return self._fit_or_reason(self.table[rows])

    def leave_one_out(self) -> dict[str, Result | str]:
        """The fit without each study; or, beyond `most_refits`, the most influential."""
        parts = self.main.parts_without_each(self.most_refits)
        return {study: self._fit_or_reason(part) for study, part in parts.items()}

    def _fit_or_reason(self, part: pd.DataFrame) -> Result | str:
        try:
            return self.refit(part)
        except MetalibError as error:
            return str(error)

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
    better: str | None = None,
    **_: Any,
) -> Review:
    """The review of a fit to a table.

    Args:
        order: of the studies in forest plots: "label", "year" or a column.
        test, condition: their names, for the prose.
        better: "lower" or "higher", the values of an outcome that favour the treated arm.

    Any other keyword is ignored, since a fit knows its own options.

    >>> import metalib
    >>> studies = metalib.load("telomerase")
    >>> [each.label for each in of(studies, metalib.fit_accuracy(studies)).quantities]
    ['Sensitivity (%)', 'Specificity (%)']
    """
    names = Names(page.text(test or ""), page.text(condition or ""), better)
    subject = "cutoffs" if isinstance(fit, ContinuousResult) else fit.kind
    review = import_module(f"metalib.review.{subject}").review_of(table, fit, names)
    findings = {**review.findings, "Result": f"{review.findings['Result']} {review.doubts}".strip()}
    sequence = study_order(table, order) if order else None
    refits = min(review.most_refits, max(_MOST_ROWS_REFITTED // fit.rows, _FEWEST_REFITS))
    return replace(review, names=names, findings=findings, order=sequence, most_refits=refits)


def refit_like(fit: Result, part: pd.DataFrame, **changes: Any) -> Result:
    """A fit's own model on part of its table, without the profiles that a review does not show."""
    spared: dict[str, Any] = {"tau2_interval": None} if "tau2_interval" in fit.options else {}
    if fit.correlated and "rho_interval" in fit.options:
        spared["rho_interval"] = "wald"
    if "profile" not in fit._intervals or fit.interval not in ("profile", "small_sample"):
        return fit.refit_part(part, **spared | changes)
    # Such a model profiles τ² unless its intervals are Wald's, and that takes half of its time.
    if changes:
        return fit.refit_part(part, interval=refit_interval(fit), **spared | changes)
    return fit.refit_part(part, interval="wald", **spared).with_interval(refit_interval(fit))


def refit_interval(fit: Result) -> str:
    """The kind of interval of a review's refits. Profile intervals would be too slow for them."""
    return "wald" if fit.interval == "profile" else fit.interval


def under(fit: Result, interval: Any) -> Result:
    """A fit with another kind of interval."""
    return fit.with_interval(interval)


def covariates_in(table: pd.DataFrame) -> tuple[str, ...]:
    """The further columns that have one value for each study."""
    checked = check(table, table.attrs.get("kind"))
    by_study = checked.frame.groupby("study")
    return tuple(name for name in checked.covariates if by_study[name].nunique().max() <= 1)
