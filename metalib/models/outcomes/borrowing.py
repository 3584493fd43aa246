"""Borrowing of strength: what the other outcomes add to a primary one, and in which studies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note, without
from metalib.base.words import listed
from metalib.engines.arrays import Array, correlations, diagonals
from metalib.engines.borrowing import (
    Contributions,
    contributions,
    gains,
    pooled_variance,
    precisions,
)
from metalib.engines.structures import Unconstrained
from metalib.models.outcomes.chasing import guessed_gains
from metalib.models.outcomes.model import fit_outcomes
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.options import Rows, choose, refuse_unused
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate, Result
from metalib.models.shared.within_study import WithinStudy
from metalib.tables import check


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BorrowingResult(Result):
    """The result of `borrowing_of_strength`. Shares and gains are fractions of a variance.

    Every what-if holds the between-study covariance where it is.
    """

    primary: str
    between: pd.DataFrame
    _within: WithinStudy
    _correlation: float | None

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self._within.outcomes

    @property
    def efficiency(self) -> float:
        """E: the variance of the joint estimate over that of the primary outcome pooled alone."""
        return self[f"efficiency[{self.primary}]"].estimate

    @property
    def extra_studies(self) -> float:
        """How many more studies of the primary outcome alone would be worth as much."""
        return self[f"extra_studies[{self.primary}]"].estimate

    def _headline(self) -> list[str]:
        return [f"efficiency[{self.primary}]"]

    @property
    def harmonic_mean(self) -> pd.DataFrame:
        """V̄, the covariance of a study of average design (equation 4)."""
        return pd.DataFrame(
            self.rows * self._shares.pooled_covariance, self.outcomes, self.outcomes
        )

    def with_primary(self, outcome: str) -> "BorrowingResult":
        primary = _primary(outcome, self.outcomes)
        return replace(self, primary=primary, _origin=self._origin_with(primary=primary))

    def contributions(self) -> pd.DataFrame:
        """By study: `total` (T), `borrowed` (B) and `ratio` (R = B / T).

        T splits into `direct`, `mismatch` and `further` (equation 44); B is the last two. `w` and
        `w_hat` are the coordinates in the borrowing-of-strength plot, and (w − ŵ)² is `mismatch`.
        """
        shares = self._shares
        columns = {
            "total": shares.total,
            "borrowed": shares.borrowed,
            "ratio": shares.borrowed / np.where(shares.total > 0, shares.total, np.nan),
            "direct": shares.direct,
            "mismatch": shares.mismatch,
            "further": shares.further,
            "w": shares.observed,
            "w_hat": shares.expected,
        }
        return pd.DataFrame(columns, index=self._labels)

    def band(self, efficiency: float = 0.9) -> float:
        """The typical distance from the plot's diagonal at a given efficiency (equation 27)."""
        if not 0 < efficiency <= 1:
            raise InputError(f"efficiency cannot be {efficiency!r}. Give a fraction, such as 0.9.")
        return math.sqrt((1 - efficiency) / self.rows)

    def slopes(self) -> pd.DataFrame:
        """Each study's regression of the others on the primary outcome, less the average one.

        A study lends nothing exactly when its whole row is 0 (section 4.2). NaN is not reported.
        """
        at, average = self._at, self._shares.pooled_covariance
        own = self._total[:, at] / self._total[:, at, at, None]
        gaps = pd.DataFrame(own - average[at] / average[at, at], self._labels, self.outcomes)
        return gaps.drop(columns=self.primary)

    def designs(self) -> pd.DataFrame:
        """For two outcomes: `precision` and `other_precision` (1 / SE), and `correlation`.

        `predicted` is the least-squares line through the origin of the first on the second. With
        equal correlations, B is proportional to the squared residual (section 3.3).
        """
        other = self._other
        accuracy = np.nan_to_num(1 / np.sqrt(diagonals(self._total)))
        own, others = accuracy[:, self._at], accuracy[:, other]
        columns = {
            "precision": own,
            "other_precision": others,
            "predicted": others * (own @ others) / (others @ others),
            "correlation": correlations(self._total)[:, 0, 1],
        }
        return pd.DataFrame(columns, index=self._labels)

    def ratio_at(self, se_ratio: Array | float, correlation: Array | float) -> Array:
        """R for a study whose primary SE is `se_ratio` times its other one (equation 32)."""
        pooled = self._shares.pooled_covariance[self._at]
        gap = (correlation - pooled[self._other] / pooled[self._at] * np.asarray(se_ratio)) ** 2
        return gap / (gap + 1 - np.square(correlation))

    # Nothing is pooled here, so this gives variances and not the refits of other results.
    def leave_one_out(self) -> pd.DataFrame:  # type: ignore[override]
        """The rise in variance without each study, `exact` and `approximate` (T), ranked."""
        reported = self._within.reported
        informed = reported.sum(0) - reported > 0
        # Sums from either end, since subtracting a dominant study from the total loses the rest.
        padded = np.pad(self._precisions, [(1, 1), (0, 0), (0, 0)])
        others = padded.cumsum(0)[:-2] + padded[::-1].cumsum(0)[::-1][2:]
        exact = pooled_variance(others, informed, self._at) / self._variance - 1
        return _ranked({"exact": exact, "approximate": self._shares.total}, self._labels)

    def add_one_in(self, planned: pd.DataFrame) -> pd.DataFrame:
        """The fall in variance from adding each planned study on its own. Largest first.

        `planned` has the `_se` and `corr_` columns of the outcomes that it would report.
        `exact_primary_only` is the gain if it reported the primary outcome alone.
        """
        table = check(planned, "outcomes")
        if unknown := set(table.outcomes) - set(self.outcomes):
            raise InputError(
                f"The planned studies have the outcome {listed(sorted(unknown))}, which is not "
                f"among {listed(self.outcomes, 12)}. Rename its columns."
            )
        new = WithinStudy.of(table.frame, table.outcomes, table.source).arranged(self.outcomes)
        if (lacking := new.unknown.any((1, 2))).any():
            raise InputError(
                f"Planned study {listed(np.array(new.labels)[lacking])} lacks a correlation, on "
                "which its worth depends. Fill in the corr_ columns."
            )
        total = new.covariances(None) + self.between.to_numpy()
        alone = new.reported & (np.arange(len(self.outcomes)) == self._at)
        summed = self._precisions.sum(0)
        columns = gains(summed, precisions(total, new.reported), self._at)
        columns["exact_primary_only"] = gains(summed, precisions(total, alone), self._at)["exact"]
        return _ranked(columns, pd.Index(new.labels, name="study"))

    def missing_outcomes(self) -> pd.DataFrame:
        """The fall in variance from obtaining each unreported outcome on its own. Largest first.

        These are guesses: the outcome's standard error (`assumed_se`) and correlations are taken
        to be like those of the studies that report it. `lower` and `upper` are an 80% range for
        the real gain. For other guesses, fill them into the table and compare.
        """
        reported, within = self._within.reported, self._within.covariances(self._correlation)
        guesses = guessed_gains(within, reported[None], self.between.to_numpy(), self._at)
        studies, outcomes = np.nonzero(~reported)
        index = [self._labels[studies], pd.Index(self.outcomes, name="outcome")[outcomes]]
        return _ranked(guesses._asdict(), pd.MultiIndex.from_arrays(index))

    def correlation_sensitivity(
        self, values: Sequence[float] | Array | None = None
    ) -> pd.DataFrame:
        """Each outcome's efficiency under other values of the unknown within-study correlations.

        If none is unknown, each value replaces them all. Impossible values are left out.
        """
        within, tried = self._within.trials(values)
        total = np.stack([within.covariances(value) for value in tried]) + self.between.to_numpy()
        columns = {
            name: contributions(total, within.reported, at).efficiency
            for at, name in enumerate(self.outcomes)
        }
        return pd.DataFrame(columns, index=pd.Index(tried, name="correlation"))

    def summary(self) -> str:
        shares = self.contributions()[["total", "borrowed", "ratio"]]
        largest = shares.sort_values("borrowed", ascending=False, kind="stable").head(10)
        table = largest.rename_axis(None).to_string(float_format="{:.4f}".format)
        return f"{super().summary()}\n\nThe studies that lend most to {self.primary}:\n{table}"

    @property
    def _at(self) -> int:
        return self.outcomes.index(self.primary)

    @property
    def _other(self) -> int:
        if len(self.outcomes) != 2:
            raise InputError(
                f"This needs exactly two outcomes, and there are {len(self.outcomes)}."
            )
        return 1 - self._at

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._within.labels, name="study")

    @property
    def _variance(self) -> float:
        return float(self._shares.pooled_covariance[self._at, self._at])

    @cached_property
    def _total(self) -> Array:
        return self._within.covariances(self._correlation) + self.between.to_numpy()

    @cached_property
    def _precisions(self) -> Array:
        return precisions(self._total, self._within.reported)

    @cached_property
    def _shares(self) -> Contributions:
        return contributions(self._total, self._within.reported, self._at)


@refittable
def borrowing_of_strength(
    table: pd.DataFrame | JointResult,
    *,
    primary: str | None = None,
    method: Literal["common", "DL", "REML", "ML"] | None = None,
    correlation: float | None = None,
    rows: Rows = "clustered",
) -> BorrowingResult:
    """Measure what a joint analysis gains over pooling one outcome alone, study by study.

    From Copas, Jackson, White and Riley 2018 (JRSS C 67:1177); equation numbers are the paper's.

    Args:
        table: an outcomes table, which needs no estimates; or a result of `fit_outcomes` or
            `fit_accuracy`, whose between-study covariance is then used.
        primary: the outcome of interest; by default the first.
        method: for a table, "common" (the default: no between-study variation), or how to estimate
            that variation: "DL", "REML" or "ML". These need estimates.
        correlation: the value of every within-study correlation that the table lacks; 0 by default.
        rows: whether rows with one label are counted as one study. The shares are those of rows.

    >>> import metalib
    >>> stroke = borrowing_of_strength(metalib.load("hypertension"), primary="stroke")
    >>> round(stroke.efficiency, 3), stroke.contributions().borrowed.idxmax()
    (0.889, '9')
    """
    if isinstance(table, JointResult):
        refuse_unused("a fitted model", method=method, correlation=correlation)
        return _from_fit(table, primary)
    method = choose("method", method or "common", ("common", "DL", "REML", "ML"))
    if method != "common":
        fit = fit_outcomes(
            table, method=method, correlation=correlation, rows=rows, rho_interval="wald"
        )
        return _from_fit(fit, primary)
    checked = check(table, "outcomes")
    within = WithinStudy.of(checked.frame, checked.outcomes, checked.source)
    within.covariances(correlation)
    notes = [*checked.notes, *within.assumption_note(correlation)]
    between = pd.DataFrame(0.0, within.outcomes, within.outcomes)
    studies = len(set(checked.clusters))
    if choose("rows", rows, ("clustered", "independent")) == "independent":
        studies = len(within.labels)
    result = _result(within, correlation, between, primary, "common effect", notes, studies)
    return _without_estimates(result) if within.estimates is None else result


def _from_fit(fit: JointResult, primary: str | None) -> BorrowingResult:
    structure = fit._model.likelihood.structure
    if isinstance(structure, Unconstrained) or fit.coefficients:
        raise InputError(
            "Borrowing of strength is defined for a valid covariance and no covariates. "
            "Fit again without a formula, and not unconstrained."
        )
    within, correlation = fit._within_study()
    notes = without(fit.notes, "small_sample")
    if fit.family != "normal":
        text = (
            "Each study's covariance is the inverse of its observed information in the binomial "
            "model, so these shares are approximate."
        )
        notes.append(Note("caution", text))
    method = f"random effects by {fit.method}" if structure.size else "common effect"
    return _result(within, correlation, fit.between, primary, method, notes, fit.studies)


def _result(
    within: WithinStudy,
    correlation: float | None,
    between: pd.DataFrame,
    primary: str | None,
    method: str,
    notes: list[str],
    studies: int,
) -> BorrowingResult:
    if len(within.outcomes) < 2:
        raise InputError(f"{within.source} has one outcome, which has no other to borrow from.")
    if studies < len(within.labels):
        text = "The borrowing of strength takes the rows of a study as independent."
        notes = [*notes, Note("assumption", text)]
    total = within.covariances(correlation) + between.to_numpy()
    estimates: dict[str, Estimate] = {}
    for at, name in enumerate(within.outcomes):
        shares = contributions(total, within.reported, at)
        efficiency, variance = min(float(shares.efficiency), 1), shares.pooled_covariance[at, at]
        values = {
            "efficiency": efficiency,
            "extra_studies": within.reported[:, at].sum() * (1 - efficiency) / efficiency,
            "variance_joint": variance,
            "variance_alone": variance / efficiency,
        }
        estimates |= {f"{term}[{name}]": Estimate(float(value)) for term, value in values.items()}
    return BorrowingResult(
        kind="outcomes",
        model="borrowing of strength",
        method=method,
        scale="as given",
        level=math.nan,
        studies=studies,
        rows=len(within.labels),
        estimates=estimates,
        definitions=(
            "efficiency is variance_joint / variance_alone, the pooled value's variance with and "
            "without the other outcomes. extra_studies is how many more studies of that outcome "
            "would gain as much.",
        ),
        notes=tuple(notes),
        primary=_primary(primary, within.outcomes),
        between=between,
        _within=within,
        _correlation=correlation,
    )


def _without_estimates(result: BorrowingResult) -> BorrowingResult:
    """Programs that read an outcomes fit still find its terms, as undefined."""
    terms = [f"{term}[{name}]" for term in ("mean", "tau2") for name in result.outcomes]
    terms += [f"rho[{a},{b}]" for a, b in combinations(result.outcomes, 2)]
    note = Note(
        "assumption", "The table has no estimates, so nothing is pooled and τ² is taken to be 0."
    )
    estimates = {**result.estimates, **dict.fromkeys(terms, Estimate())}
    return replace(result, estimates=estimates, notes=(*result.notes, note))


def _primary(name: str | None, outcomes: tuple[str, ...]) -> str:
    return outcomes[0] if name is None else choose("primary", name, outcomes)


def _ranked(columns: dict[str, Array], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(columns, index=index).sort_values("exact", ascending=False, kind="stable")
