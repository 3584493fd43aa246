"""A thresholds table and its options → the counts and design that the engine takes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from metalib.base.errors import InputError
from metalib.base.notes import Note, of_kind
from metalib.base.words import listed
from metalib.engines.arrays import Array
from metalib.models.shared.covariates import (
    Covariates,
    check_independent,
    check_single_values,
    covariates_of,
)
from metalib.tables.cutoffs import Cutoffs

PARTS = ("alpha", "beta", "xi")
MAX_GROUPS, MIN_STUDIES = 4, 3


@dataclass(frozen=True, eq=False)
class Group:
    """Studies that share a threshold model. Without groups there is one, with no name."""

    name: str
    members: Array
    thresholds: tuple[int, ...]
    """The numbers, from 1, of the thresholds that it models."""

    def term(self, name: str, *indices: object) -> str:
        return self.term_in(self.name, name, *indices)

    @staticmethod
    def term_in(group: str, name: str, *indices: object) -> str:
        parts = [*filter(None, [group]), *map(str, indices)]
        return f"{name}[{','.join(parts)}]" if parts else name


@dataclass(frozen=True, eq=False)
class ThresholdDesign:
    """The coefficients are α's, β's, the mean thresholds, and then shifts of all thresholds."""

    cutoffs: Cutoffs
    groups: tuple[Group, ...]
    covariates: dict[str, Covariates]
    notes: tuple[Note, ...]
    grouped_by: str | None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(group.thresholds) for group in self.groups)

    @property
    def names(self) -> list[str]:
        own = {
            part: [f"coefficient[{part},{n}]" for n in c.names]
            for part, c in self.covariates.items()
        }
        means = [group.term("xi", number) for group in self.groups for number in group.thresholds]
        return [*own["alpha"], *own["beta"], *means, *own["xi"][1:]]

    def coefficient_terms(self) -> dict[tuple[str, str], str]:
        """The terms of the parts that have covariates, by part and label."""
        terms: dict[tuple[str, str], str] = {}
        for part, covariates in self.covariates.items():
            terms |= dict(list(covariates.terms([part]).items())[part == "xi" :])
        return terms

    def reported(self) -> Array:
        """Which studies (k, 2 + T) inform α, β and each threshold."""
        thresholds = ~np.isnan(self.counts()[:, 0, :-1])
        return np.column_stack([np.ones((len(thresholds), 2), dtype=bool), thresholds])

    def rows(self, group: Group, values: dict[str, Array]) -> Array:
        """The design (d, p) of one study in a group, given its row of each part's covariates."""
        own = np.repeat([other is group for other in self.groups], self.sizes)
        thresholds = np.hstack([np.diag(own), np.outer(own, values["xi"][1:])])
        return block_diag(values["alpha"], values["beta"], thresholds)

    def matrix(self) -> Array:
        design = np.zeros((len(self.cutoffs.totals), 2 + sum(self.sizes), len(self.names)))
        for group in self.groups:
            for study in group.members:
                design[study] = self.rows(
                    group, {p: c.matrix[study] for p, c in self.covariates.items()}
                )
        return design

    def counts(self) -> Array:
        """(k, 2, T + 1), with NaN before each threshold that a study does not report."""
        positives = np.full((*self.cutoffs.totals.shape, sum(self.sizes)), np.nan)
        for group, start in zip(self.groups, np.cumsum([0, *self.sizes]), strict=False):
            own = self.cutoffs.positives[group.members][..., np.array(group.thresholds) - 1]
            positives[group.members, :, start : start + own.shape[-1]] = own
        running = np.concatenate([positives, self.cutoffs.totals[..., None]], axis=-1)
        counts = np.diff(np.maximum.accumulate(np.nan_to_num(running), axis=-1), axis=-1, prepend=0)
        return np.where(np.isnan(running), np.nan, counts)


def design_of(
    cutoffs: Cutoffs, formulas: dict[str, str | None], groups: str | None, rows: str = "clustered"
) -> ThresholdDesign:
    """Leave out studies with a blank covariate, and thresholds that separate nobody."""
    table, notes = cutoffs.studies, []
    if groups is not None:
        if groups not in table.covariates:
            raise InputError(
                f"groups cannot be {groups!r}. Covariates in {table.source}: "
                f"{listed(table.covariates, 30) or 'none'}."
            )
        if groups not in covariates_of(table, formulas["alpha"], "independent").columns:
            others = (formulas["alpha"] or "1").strip().removeprefix("~")
            others = f"`{others}`" if others in table.covariates else others
            formulas = formulas | {"alpha": f"C(`{groups}`) + {others}"}
            notes.append(
                Note("assumption", f"Each {groups} has thresholds and an intercept of its own.")
            )
    kept = np.ones(len(table.frame), dtype=bool)
    for formula in [*formulas.values(), groups and f"C(`{groups}`)"]:
        complete = covariates_of(table, formula, "independent")
        kept &= table.frame.study.isin(complete.frame.study).to_numpy()
        notes += of_kind(complete.notes, "omission")
    left_out = "".join([table.left_out, *(f" {note}" for note in of_kind(notes, "omission"))])
    table = replace(table, frame=table.frame[kept].reset_index(drop=True))
    cutoffs = replace(
        cutoffs, studies=table, positives=cutoffs.positives[kept], totals=cutoffs.totals[kept]
    )
    covariates = {part: covariates_of(table, formulas[part], rows) for part in PARTS}
    notes += of_kind(covariates["alpha"].notes, "assumption")
    if covariates["xi"].names[0] != "Intercept":
        raise InputError(
            "threshold_formula shifts all thresholds, so it keeps its intercept. Remove the 0."
        )

    members = (
        table.frame.groupby(groups, observed=True).indices if groups else {"": table.frame.index}
    )
    if len(members) > MAX_GROUPS:
        raise InputError(
            f"{groups} has {len(members)} values, and at most {MAX_GROUPS} groups fit."
        )
    modelled = []
    for value, own in members.items():
        name = f"{value:g}" if isinstance(value, float) else str(value)
        thresholds, dropped = _separating(cutoffs.positives[own], cutoffs.totals[own])
        where = f" in {groups} {name}" if groups else ""
        reporting = ~np.isnan(cutoffs.positives[own][:, 0, np.array(thresholds, dtype=int) - 1])
        if len(own) < MIN_STUDIES or not reporting.any(1).all():
            raise InputError(
                f"{table.source}: the model needs at least {MIN_STUDIES} studies{where}, each with "
                "a threshold that has people on both sides of it in some study. Report them one by "
                f"one, or choose other thresholds.{left_out}"
            )
        if dropped:
            text = (
                f"Threshold {listed(dropped)}{where} is not modelled: the category beside it is "
                "empty in every study."
            )
            notes.append(Note("omission", text, thresholds=dropped))
        modelled.append(Group(name, np.asarray(own), thresholds))
    design = ThresholdDesign(
        cutoffs, tuple(modelled), covariates, tuple(dict.fromkeys(notes)), groups
    )
    _check_identified(design)
    return design


def _separating(positives: Array, totals: Array) -> tuple[tuple[int, ...], list[int]]:
    """The reported thresholds that split the people in a new way, and those that do not."""
    kept: list[int] = []
    dropped: list[int] = []
    for at, column in enumerate(np.moveaxis(positives, -1, 0)):
        reported = ~np.isnan(column[:, 0])
        if not reported.any():
            continue
        at_an_end = not column[reported].any() or (column == totals)[reported].all()
        repeats = bool(kept) and np.array_equal(
            column, positives[..., kept[-1] - 1], equal_nan=True
        )
        (dropped if at_an_end or repeats else kept).append(at + 1)
    return tuple(kept), dropped


def _empty_categories(cutoffs: Cutoffs) -> list[int]:
    """The numbers of the categories in which no study that reports them has anybody."""
    running = np.concatenate([cutoffs.positives, cutoffs.totals[..., None]], axis=-1).sum(1)
    people = np.diff(running, prepend=0)
    return (np.flatnonzero((people == 0).any(0) & ~(people > 0).any(0)) + 1).tolist()


def _check_identified(design: ThresholdDesign) -> None:
    source, reported = design.cutoffs.studies.source, design.reported()
    if not (reported[:, 2:].sum(1) > 1).any():
        empty = _empty_categories(design.cutoffs)
        if empty and design.cutoffs.values is None:
            raise InputError(
                f"{source}: no study has anybody in category {listed(empty)}, and a curve needs "
                "people in three categories. Check the counts. If they are right, the test has "
                "only two results: give them as tp, fn, fp and tn, to be analysed as accuracy."
            )
        raise InputError(
            f"{source}: no study reports two thresholds, so the slope of the curve cannot be "
            "estimated. Choose other thresholds, or analyse one of them as accuracy."
        )
    for name, people in zip(("diseased", "healthy"), design.cutoffs.totals.sum(0), strict=True):
        if not people:
            raise InputError(f"{source} has no {name} participants. Fill in their counts.")
    if reported.sum() <= len(design.names):
        raise InputError(f"{source} has too few studies for the model. Use fewer covariates.")
    check_independent(design.matrix()[reported], tuple(design.names), source)


def covariate_rows(
    design: ThresholdDesign, members: Array, given: dict[str, object]
) -> dict[str, Array]:
    """Each part's design row, averaged over these studies with the `given` values put in."""
    check_single_values(given)
    frame: pd.DataFrame = design.cutoffs.studies.frame.iloc[members].assign(**given)
    return {
        part: (covariates.rows_for(frame) if given else covariates.matrix[members]).mean(0)
        for part, covariates in design.covariates.items()
    }
