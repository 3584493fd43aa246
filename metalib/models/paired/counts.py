"""A paired table → arrays of counts, the rates that they inform, and who had which tests."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Kind, Note
from metalib.base.words import listed
from metalib.engines import cross_tables
from metalib.engines.arrays import Array, diagonals, outer
from metalib.models.accuracy.counts import MEASURES
from metalib.tables.cells import quote
from metalib.tables.kinds.paired import ALL_THREE, GROUPS, joint_column

JOINT_RATES = ("joint_tpr", "joint_fpr")
MAX_SUMMED = 20_000


class Rate(NamedTuple):
    """A test's sensitivity or specificity or, with `test` None, the share positive on both."""

    name: str
    group: int
    test: int | None


@dataclass(frozen=True, eq=False)
class PairedCounts:
    """Arrays over k studies, the diseased and the healthy, and m tests."""

    labels: pd.Series
    tests: tuple[str, ...]
    overlaps: Array
    """(k, 2, m, m): positive on two tests, NaN if not reported; on the diagonal, on one test."""
    totals: Array
    """(k, 2, m), with 0 for what is not reported."""
    parallel: Array
    source: str
    all_three: Array
    """(k, 2): of three tests, positive on all; NaN if not reported."""

    @classmethod
    def of(cls, frame: pd.DataFrame, tests: tuple[str, ...], source: str) -> "PairedCounts":
        """From a checked table."""
        overlaps = np.empty((len(frame), 2, len(tests), len(tests)))
        totals = np.empty(overlaps.shape[:-1])
        for group, (positive, negative) in enumerate(GROUPS.values()):
            for at, test in enumerate(tests):
                cells = frame[[f"{test}_{positive}", f"{test}_{negative}"]].fillna(0).to_numpy()
                overlaps[:, group, at, at], totals[:, group, at] = cells[:, 0], cells.sum(1)
            for (i, a), (j, b) in combinations(enumerate(tests), 2):
                both = frame.get(joint_column(tests, a, b, positive), np.nan)
                both = np.where(totals[:, group, i] > 0, both, np.nan)
                overlaps[:, group, i, j] = overlaps[:, group, j, i] = both
        all_three = np.full((len(frame), 2), np.nan)
        if len(tests) == 3 and "all" not in map(str.casefold, tests):
            given = frame.reindex(columns=list(ALL_THREE.values())).to_numpy(float)
            all_three = np.where(totals.all(-1), given, np.nan)
        parallel = _parallel(frame, source)
        counts = cls(frame.study, tests, overlaps, totals, parallel, source, all_three)
        if (clash := counts.parallel & counts.known.any((1, 2, 3))).any():
            raise InputError(
                f"{source}: study {listed(map(quote, frame.study[clash]))} has a joint count, but "
                "column 'design' says parallel, where nobody has two tests. Correct one of them."
            )
        return counts

    @property
    def positives(self) -> Array:
        return diagonals(self.overlaps)

    @cached_property
    def known(self) -> Array:
        """The pairs of tests (k, 2, m, m) with a joint count."""
        return ~np.isnan(self.overlaps) & ~np.eye(len(self.tests), dtype=bool)

    @cached_property
    def shared(self) -> Array:
        """The pairs of tests (k, 2, m, m) that the same people had."""
        pairs = outer(self.totals > 0) & ~np.eye(len(self.tests), dtype=bool)
        return pairs & ~self.parallel[:, None, None, None]

    @cached_property
    def uneven(self) -> Array:
        """The shared pairs of which one test has fewer people than the other."""
        return self.shared & (self.totals[..., None] != self.totals[..., None, :])

    @property
    def first_pair(self) -> tuple[Array, Array, Array, Array]:
        """Positives on the first test, the second and both, and the group's size: each (k, 2)."""
        positives = self.positives
        return positives[..., 0], positives[..., 1], self.overlaps[..., 0, 1], self.totals[..., 0]

    def pairs(self) -> list["PairedCounts"]:
        """The counts of each two of the tests."""
        return [
            replace(
                self,
                tests=(self.tests[a], self.tests[b]),
                overlaps=self.overlaps[..., [a, b], :][..., [a, b]],
                totals=self.totals[..., [a, b]],
            )
            for a, b in combinations(range(len(self.tests)), 2)
        ]

    def rates(self, joint: bool) -> list[Rate]:
        """In the paper's order: the tests and then the joint rate, diseased before healthy."""
        rates = []
        for group, measure in enumerate(MEASURES):
            rates += [Rate(f"{measure}[{test}]", group, at) for at, test in enumerate(self.tests)]
            rates += [Rate(JOINT_RATES[group], group, None)] * (joint and len(self.tests) == 2)
        return rates

    def binomials(self, rates: list[Rate], positive: bool = False) -> tuple[Array, Array]:
        """Events and totals (k, rates). A specificity counts negatives, unless `positive`."""
        events, totals = np.zeros((2, len(self.labels), len(rates)))
        for at, (_, group, test) in enumerate(rates):
            if test is None:
                events[:, at] = np.nan_to_num(self.overlaps[:, group, 0, 1])
                totals[:, at] = self.totals[:, group, 0] * self.known[:, group, 0, 1]
            else:
                count, totals[:, at] = self.positives[:, group, test], self.totals[:, group, test]
                events[:, at] = totals[:, at] - count if group and not positive else count
        return events, totals

    def crossed(self, groups: Array) -> tuple[Array, list[Note]]:
        """Where two tests are multinomial (k, 2), in the `groups` (2,) for which they may be."""
        shared, uneven = self.shared[..., 0, 1] & groups, self.uneven[..., 0, 1] & groups
        crossed = shared & ~uneven
        summed = crossed & ~self.known[..., 0, 1]
        first, second, _, total = self.first_pair
        least, most = cross_tables.joint_range(first, second, total)
        if (long := (summed & (most - least > MAX_SUMMED)).any(1)).any():
            raise InputError(
                f"{self.source}: the blank joint count of study {listed(self.labels[long])} has "
                f"over {MAX_SUMMED:,} possible values. Fill it in, or use the normal model."
            )
        return crossed, [
            *self.note_on(summed, "An unreported joint count was summed over its possible values"),
            *self.note_on(
                uneven, "Having different totals, the two tests were taken as independent"
            ),
        ]

    def for_likelihood(self, crossed: Array, modelled: list[str]) -> Array:
        """(k, 2, 6) as `CrossClassified` takes them, counting correct results."""
        rates = self.rates(joint=False)
        margins = np.stack(self.binomials(rates), axis=-1)
        margins *= np.array([rate.name in modelled for rate in rates])[:, None]
        cells = cross_tables.cells(*self.first_pair)
        both_right = np.where(crossed, np.column_stack([cells[0, :, 0], cells[3, :, 1]]), np.nan)
        return np.dstack([margins.reshape(-1, 2, 4), both_right, crossed])

    def note_on(self, where: Array, text: str, kind: Kind = "assumption") -> list[Note]:
        """A note that lists the studies marked in (k, 2, ...) by group, if there are any."""
        diseased, healthy = (where[:, at].reshape(len(where), -1).any(-1) for at in (0, 1))
        parts = {
            "both groups": diseased & healthy,
            "the diseased": diseased & ~healthy,
            "the healthy": healthy & ~diseased,
        }
        named = [f"{k} of {listed(self.labels[v], 30)}" for k, v in parts.items() if v.any()]
        return [Note(kind, f"{text} in {'; and in '.join(named)}.")] if named else []

    def coverage_notes(self) -> list[Note]:
        """Which studies lack a test or a group, or gave their tests to different people."""
        notes, reported = [], self.totals > 0
        for at, test in enumerate(self.tests):
            notes += self.note_on(
                ~reported[..., at],
                f"No results are given for {test} (taken as missing at random)",
            )
        if self.parallel.any():
            text = (
                "The design is parallel, so the tests are independent within the study: "
                f"{listed(self.labels[self.parallel], 30)}."
            )
            notes.append(Note("assumption", text))
        return notes


def _parallel(frame: pd.DataFrame, source: str) -> Array:
    """The studies whose `design` is parallel. A blank, or no such column, means paired."""
    column = next((name for name in frame if name.casefold() == "design"), None)
    if column is None:
        return np.zeros(len(frame), dtype=bool)
    typed = frame[column].astype(object).map(lambda value: "paired" if pd.isna(value) else value)
    designs = typed.astype(str).str.strip().str.casefold()
    if (wrong := ~designs.isin(["paired", "parallel"])).any():
        raise InputError(
            f"{source}: study {quote(frame.study[wrong].iloc[0])}, column {quote(column)}: "
            f"{quote(str(typed[wrong].iloc[0]))} is neither paired nor parallel. Use those words, "
            "or rename the column if it describes something else."
        )
    return (designs == "parallel").to_numpy()
