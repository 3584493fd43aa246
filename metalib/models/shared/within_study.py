"""A table of outcomes → each study's estimates and covariance matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import listed
from metalib.engines.arrays import Array, outer
from metalib.models.shared.options import check_correlation


@dataclass(frozen=True, eq=False)
class WithinStudy:
    """Arrays over k studies and d outcomes, with NaN for what is not reported or not known."""

    labels: tuple[str, ...]
    outcomes: tuple[str, ...]
    estimates: Array | None
    errors: Array
    correlations: Array
    source: str

    @classmethod
    def of(cls, frame: pd.DataFrame, outcomes: tuple[str, ...], source: str) -> "WithinStudy":
        """From a checked table."""
        errors = frame[[f"{name}_se" for name in outcomes]].to_numpy(dtype=float)
        columns = [f"{name}_estimate" for name in outcomes]
        estimates = frame[columns].to_numpy(dtype=float) if columns[0] in frame else None
        correlations = np.tile(np.eye(len(outcomes)), (len(frame), 1, 1))
        for (i, a), (j, b) in combinations(enumerate(outcomes), 2):
            correlations[:, i, j] = correlations[:, j, i] = frame.get(f"corr_{a}_{b}", np.nan)
        return cls(tuple(frame.study), outcomes, estimates, errors, correlations, source)

    @property
    def reported(self) -> Array:
        return ~np.isnan(self.errors)

    @property
    def unknown(self) -> Array:
        """The correlations (k, d, d) that matter and are not given."""
        return np.isnan(self.correlations) & outer(self.reported)

    def arranged(self, outcomes: tuple[str, ...]) -> "WithinStudy":
        """The same studies' errors and correlations, among these outcomes and in their order."""
        places = [outcomes.index(name) for name in self.outcomes]
        errors = np.full((len(self.labels), len(outcomes)), np.nan)
        correlations = np.tile(np.eye(len(outcomes)), (len(self.labels), 1, 1))
        errors[:, places] = self.errors
        correlations[:, np.array(places)[:, None], places] = self.correlations
        return WithinStudy(self.labels, outcomes, None, errors, correlations, self.source)

    def filled(self, assumed: float) -> Array:
        """Correlation matrices with `assumed` for the unknown; identity rows where not reported."""
        correlations = np.where(self.unknown, assumed, self.correlations)
        return np.where(outer(self.reported), correlations, np.eye(len(self.outcomes)))

    def impossible(self, assumed: float) -> Array:
        """The studies whose correlations cannot all hold beside the assumed one."""
        return np.linalg.eigvalsh(self.filled(assumed))[:, 0] < 1e-10

    def covariances(self, assumed: float | None) -> Array:
        """(k, d, d), with `assumed` (by default 0) for the unknown correlations."""
        check_correlation(assumed)
        value = assumed or 0.0
        if (impossible := self.impossible(value)).any():
            raise InputError(
                f"{self.source}: with {value:g} for the unknown correlations, the covariance is "
                f"not positive definite in study {listed(np.array(self.labels)[impossible])}. "
                "Fill in the corr_ columns, or give another value of correlation."
            )
        return self.filled(value) * outer(self.errors)

    def assumption_note(self, assumed: float | None) -> list[Note]:
        lacking = self.unknown.any((1, 2))
        if not lacking.any():
            if assumed is not None:
                raise InputError(
                    f"{self.source}: correlation stands in for unknown within-study correlations, "
                    "and none is unknown. Leave it out, or delete the corr_ columns."
                )
            return []
        everywhere = (lacking == (self.reported.sum(1) > 1)).all()
        where = "" if everywhere else f" for {listed(np.array(self.labels)[lacking], 20)}"
        text = f"Within-study correlations are not given{where}; {assumed or 0:g} was assumed."
        return [Note("assumption", text, correlation=assumed or 0.0)]

    def trials(self, values: Sequence[float] | Array | None) -> tuple["WithinStudy", Array]:
        """For a sensitivity analysis: the studies to vary, and the values that they could all have.

        If no correlation is unknown, all are made so.
        """
        varied = self
        if not self.unknown.any():
            blank = np.where(np.eye(len(self.outcomes)) == 1, self.correlations, np.nan)
            varied = replace(self, correlations=blank)
        values = np.arange(-9, 10) / 10 if values is None else values
        possible = [float(v) for v in values if abs(v) < 1 and not varied.impossible(v).any()]
        if not possible:
            raise InputError("None of these values is possible as a within-study correlation.")
        return varied, np.array(possible)


def without_gaps(
    part: pd.DataFrame, outcomes: tuple[str, ...], correlation: float | None
) -> pd.DataFrame:
    """Some rows of a table, less the outcomes they lack, with unknown correlations filled in."""
    absent = [name for name in outcomes if part[f"{name}_se"].isna().all()]
    unused = [f"{name}_{column}" for name in absent for column in ("estimate", "se")]
    assumed, filled = correlation or 0.0, {}
    for first, second in combinations(outcomes, 2):
        name = f"corr_{first}_{second}"
        if first in absent or second in absent:
            unused.append(name)
        else:
            filled[name] = part[name].fillna(assumed) if name in part else assumed
    return part.assign(**filled).drop(columns=unused, errors="ignore")
