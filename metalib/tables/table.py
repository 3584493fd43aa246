"""A checked table, and what it remembers of how it was read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from metalib.base.words import counted
from metalib.tables.cells import listing
from metalib.tables.roles import ARMS, split

MEASURES = {
    "OR": "odds ratio",
    "RR": "risk ratio",
    "RD": "risk difference",
    "IRR": "rate ratio",
    "MD": "mean difference",
    "SMD": "standardised mean difference (Hedges's g)",
}


@dataclass(frozen=True, eq=False)
class StudyTable:
    """A table that a model can use without checking it again.

    `frame` has text labels in `study` (unique, unless there is a row per cut-off), then the
    measures as floats (NaN is "not reported"), then the covariates, and last each known scale, in
    a column that no operation of pandas loses. `outcomes` names the outcomes or the paired tests.
    """

    kind: str
    frame: pd.DataFrame
    notes: tuple[str, ...]
    source: str
    covariates: tuple[str, ...]
    outcomes: tuple[str, ...] = ()
    account: str = ""
    """A sentence on what was taken as a study, a group and a result, and what was not used."""
    shared: Mapping[str, str] = field(default_factory=dict)
    """The study of each row that is not its study's first, by the row's label."""
    scales: Mapping[str, str] = field(default_factory=dict)
    """The scale of each outcome that has a known one, as "log odds ratio" or "Fisher's z"."""
    dropped: tuple[str, ...] = ()
    """The studies of which no row was kept."""
    effect: str = ""
    """What compares two arms, as "OR"."""
    arms: tuple[str, ...] = ()
    """The names of the treated arm and of the control."""

    @property
    def ratios(self) -> dict[str, str]:
        """The outcomes whose estimates are log ratios, each with its measure, as "odds ratio"."""
        logged = {name: scale for name, scale in self.scales.items() if scale.startswith("log ")}
        return {name: scale.removeprefix("log ") for name, scale in logged.items()}

    @property
    def arm_columns(self) -> tuple[str, ...]:
        """The columns of the arms' own numbers, such as treated_events."""
        measures = (name for name in self.frame if name not in self.covariates)
        return tuple(name for name in measures if self.effect and split(name)[1].startswith(ARMS))

    @property
    def is_rate(self) -> bool:
        """Whether the events are counted in a person-time, and not among a total."""
        return self.kind == "proportions" and "total" not in self.frame

    @property
    def attrs(self) -> dict[str, Any]:
        """What a DataFrame has to carry for the next check to give this table again."""
        always = {"kind": self.kind, "source": self.source, "notes": list(self.notes)}
        others = {
            "shared": dict(self.shared),
            "ratios": dict(self.ratios),
            "scales": dict(self.scales),
            "dropped": list(self.dropped),
            "measures": dict.fromkeys(self.outcomes, MEASURES[self.effect]) if self.effect else {},
            "arms": self.arms,
            "arm_columns": self.arm_columns,
        }
        return always | {"account": self.account} | {key: v for key, v in others.items() if v}

    def studies_of(self, labels: Iterable[str]) -> np.ndarray:
        """Number the studies from 0, and give the study of each of these rows."""
        return pd.factorize(np.array([self.shared.get(row, row) for row in labels], object))[0]

    @property
    def clusters(self) -> np.ndarray:
        """The study of each row, as a number from 0."""
        return self.studies_of(self.frame["study"])

    @property
    def size(self) -> str:
        """The number of studies in words, with that of the rows if there are more."""
        rows, count = len(self.frame), len(set(self.clusters))
        studies = counted(count, "study", "studies")
        return studies if rows == count else f"{rows:,} rows from {studies}"

    @property
    def left_out(self) -> str:
        """The end of a message about too few studies: those that were dropped, if any."""
        return f" Left out in reading: {listing(self.dropped)}." if self.dropped else ""
