"""Paired counts → each study's logits and their covariance, for the normal approximation."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import logit

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import listed
from metalib.engines import cross_tables
from metalib.engines.arrays import Array, correlations, diagonals, outer
from metalib.models.paired.counts import PairedCounts, Rate
from metalib.models.shared.options import check_correlation, refuse_unused
from metalib.tables.kinds.paired import GROUPS

_SINGULAR = 1e-9


@dataclass(frozen=True)
class Approximation:
    """The options of `fit_paired` that shape the within-study covariances."""

    pairing: bool = True
    correction: float | None = None
    correlation: float | None = None
    ridge: float | None = None
    ridge_studies: str | None = None

    def __post_init__(self) -> None:
        for name, value in (("correction", self.correction), ("ridge", self.ridge)):
            if value is not None and not (isinstance(value, Real) and 0 < value <= 10):
                raise InputError(f"{name} cannot be {value!r}. Give a number above 0, up to 10.")
        check_correlation(self.correlation)
        if self.ridge is None:
            refuse_unused("a fit without ridge", ridge_studies=self.ridge_studies)
        if not self.pairing:
            refuse_unused("a fit that ignores pairing", correlation=self.correlation)

    def apply(self, counts: PairedCounts, rates: list[Rate]) -> tuple[Array, Array, list[Note]]:
        """Logits (k, d), NaN where not reported; covariances (k, d, d); and notes.

        The formulas are those of Trikalinos et al.'s appendix A.
        """
        overlaps, totals = counts.overlaps, counts.totals
        if len(counts.tests) == 2:
            overlaps = cross_tables.with_joint(overlaps)
            totals = np.dstack([totals, totals[..., 0] * counts.known[..., 0, 1]])
        size = totals.shape[-1]
        chosen = [r.group * size + (size - 1 if r.test is None else r.test) for r in rates]
        used = np.isin(np.arange(2 * size), chosen).reshape(2, size) & (totals > 0)
        totals = np.where(used, totals, np.nan)

        own = diagonals(overlaps)
        no_logit = ((own == 0) | (own == totals)) & used
        empty = _has_empty_cell(counts, used)
        corrected = no_logit.any(-1) | (empty & self.pairing & (self.ridge is None))
        correction = self.correction or 0.5
        # Spread evenly over all combinations of results, it adds `correction` to every margin.
        share = np.where(np.diag(np.arange(size) < len(counts.tests)), 1, 0.5)
        added = correction * corrected[..., None]
        overlaps, totals = overlaps + added[..., None] * share, totals + 2 * added
        notes = counts.note_on(
            corrected,
            f"For an empty cell, {correction:g} was added to each test's positives and negatives "
            f"({correction / 2:g} to each cell of a cross-classification)",
        )
        if self.pairing and (empty & corrected).any():
            text = (
                "In this approximation a study with an empty cell can look far more "
                "precise than it is, which biases a difference and narrows its interval. Check "
                "any difference against the multinomial model."
            )
            notes.append(Note("caution", text))

        rate = diagonals(overlaps) / totals
        errors = 1 / np.sqrt(totals * rate * (1 - rate))
        linked = np.broadcast_to(np.eye(size), overlaps.shape)
        if self.pairing:
            shares = overlaps / totals[..., None]
            observed = correlations(cross_tables.logit_covariance(shares, np.ones(1)))
            linked = self._completed(counts, observed, rate, notes)
        covariances = linked * outer(errors)
        if self.ridge is not None:
            ridged = empty & ~corrected & self._named(counts, (empty & ~corrected).any(1))[:, None]
            covariances = covariances + self.ridge * ridged[..., None, None] * np.eye(size)
            notes += counts.note_on(ridged, f"A ridge of {self.ridge:g} was added to the variances")
            notes += counts.note_on(empty & ~corrected & ~ridged, "An empty cell was left as it is")

        whole = np.einsum("kgij,gh->kgihj", np.nan_to_num(covariances), np.eye(2))
        whole = whole.reshape(len(whole), 2 * size, -1)[:, chosen][..., chosen]
        signs = np.array([-1 if r.group and r.test is not None else 1 for r in rates])
        return logit(rate).reshape(len(rate), -1)[:, chosen] * signs, whole * outer(signs), notes

    def _completed(
        self, counts: PairedCounts, observed: Array, rate: Array, notes: list[Note]
    ) -> Array:
        """Correlations (k, 2, ·, ·) with the unreported ones imputed. Adds to `notes`."""
        tests, identity = len(counts.tests), np.eye(observed.shape[-1])
        margins, used = observed[..., :tests, :tests], outer(~np.isnan(rate[..., :tests]))
        known, unknown = counts.known & used, counts.shared & ~counts.known & used
        weights = known * counts.totals[..., None]
        with np.errstate(invalid="ignore"):
            pooled = (weights * np.nan_to_num(margins)).sum(0) / weights.sum(0)
        if self.correlation is not None:
            if not unknown.any():
                refuse_unused("a table with every joint count", correlation=self.correlation)
            pooled[:] = self.correlation
        for group, i, j in np.argwhere(np.triu(unknown.any(0))):
            value = pooled[group, i, j]
            how = f"{value:.2f}, the size-weighted mean of the studies that report it"
            if self.correlation is not None:
                how = f"{value:g}, as given"
            elif np.isnan(value):
                how = "0, since no study reports it; set correlation to try other values"
            text = (
                f"Among the {list(GROUPS)[group]}, the within-study correlation of "
                f"{counts.tests[i]} and {counts.tests[j]} is not reported by "
                f"{listed(counts.labels[unknown[:, group, i, j]], 30)}. It was taken as {how}."
            )
            notes.append(Note("assumption", text, correlation=float(np.nan_to_num(value))))

        # Two yes-or-no results with unequal rates cannot be correlated fully.
        logits = logit(rate[..., :tests])
        highest = np.exp(-np.abs(logits[..., None] - logits[..., None, :]) / 2)
        lowest = -np.exp(-np.abs(logits[..., None] + logits[..., None, :]) / 2)
        imputed = np.clip(np.nan_to_num(pooled), lowest, highest)
        notes += counts.note_on(
            unknown & (imputed != np.nan_to_num(pooled)),
            "That correlation was cut to the most that the two rates allow",
        )
        sizes = np.maximum(counts.totals, 1)
        imputed *= np.exp(-np.abs(np.log(sizes[..., None] / sizes[..., None, :])) / 2)
        notes += counts.note_on(
            counts.uneven & used,
            "The test with the smaller total was taken as done on a subset of the same people",
        )
        linked = np.where(identity, 1, np.nan_to_num(observed))
        linked[..., :tests, :tests] = np.where(unknown, imputed, linked[..., :tests, :tests])
        if tests > 2:
            smallest = np.linalg.eigvalsh(linked)[..., 0]
            invalid = smallest < _SINGULAR
            kept = np.where(invalid, 0.95 / (1 - np.minimum(smallest, 0)), 1)[..., None, None]
            linked = kept * linked + (1 - kept) * identity
            notes += counts.note_on(
                invalid, "The correlations were shrunk towards 0 until they could hold together"
            )
        return linked

    def _named(self, counts: PairedCounts, eligible: Array) -> Array:
        if self.ridge_studies is None:
            return eligible
        names = [name.strip() for name in str(self.ridge_studies).split(";")]
        if wrong := [name for name in names if name not in set(counts.labels[eligible])]:
            raise InputError(
                f"{counts.source}: ridge_studies names {listed(wrong)}. Choose from the studies "
                f"with an empty cell, joined by semicolons: {listed(counts.labels[eligible], 30)}."
            )
        return counts.labels.isin(names).to_numpy()


def _has_empty_cell(counts: PairedCounts, used: Array) -> Array:
    """The groups (k, 2) with an empty cell in a cross-classification of two modelled tests."""
    own, totals = counts.positives, counts.totals
    cells = cross_tables.cells(
        own[..., None], own[..., None, :], counts.overlaps, totals[..., None]
    )
    return ((cells == 0).any(0) & counts.known & outer(used[..., : own.shape[-1]])).any((2, 3))
