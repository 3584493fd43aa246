"""Either layout of a thresholds table → each study's positives at each threshold."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.tables.cells import listing, quote
from metalib.tables.checking import StudyTable, check
from metalib.tables.kinds.thresholds import high_means_disease, rows_by_study
from metalib.tables.limits import MAX_CATEGORIES, MAX_CUTOFFS
from metalib.tables.roles import GROUPS

Chosen = str | Sequence[float] | None


class TooManyCutoffs(InputError):
    """More cut-offs than the model that was asked for can take."""


@dataclass(frozen=True, eq=False)
class Cutoffs:
    """Threshold 1 is the strictest. Arrays have the diseased first, then the healthy."""

    studies: StudyTable
    """One row per study, with its label and covariates only."""
    positives: np.ndarray
    """(studies, 2, thresholds), NaN where a study does not report a threshold."""
    totals: np.ndarray
    values: tuple[float, ...] | None
    """The cut-offs of a long table."""
    high: bool = True
    """Whether values above a cut-off mean disease."""

    def at(self, threshold: int) -> pd.DataFrame:
        """The two-by-two tables of the studies that report a threshold."""
        count = self.positives.shape[-1]
        if threshold not in range(1, count + 1):
            raise InputError(f"threshold cannot be {threshold!r}. Give a number from 1 to {count}.")
        positive = self.positives[..., int(threshold) - 1]
        negative, frame = self.totals - positive, self.studies.frame
        cells = {
            "tp": positive[:, 0],
            "fn": negative[:, 0],
            "fp": positive[:, 1],
            "tn": negative[:, 1],
        }
        kept = ~np.isnan(positive[:, 0])
        omitted = _left_out(frame.study[~kept], f"not reporting threshold {threshold}")
        notes = [*self.studies.notes, *omitted]
        table = (
            frame[["study"]]
            .assign(**cells)
            .join(frame.drop(columns=["study", *cells], errors="ignore"))
        )
        table = table[kept].reset_index(drop=True)
        table.attrs = self.studies.attrs | {"kind": "accuracy", "notes": notes}
        return table


def at_threshold(frame: pd.DataFrame, threshold: int, thresholds: Chosen = None) -> pd.DataFrame:
    """The accuracy table at one threshold, counted from the strictest, for `fit_accuracy`.

    >>> from metalib.tables import load
    >>> at_threshold(load("wells"), 2).head(1)
      study    tp   fn    fp    tn
    0     1  16.0  1.0  45.0  40.0
    """
    return cutoffs_of(check(frame, "thresholds"), thresholds).at(threshold)


def cutoffs_of(
    table: StudyTable,
    thresholds: Chosen = None,
    groups: str | None = None,
    most: int = MAX_CATEGORIES - 1,
) -> Cutoffs:
    """`thresholds` picks cut-off values of a long table, or threshold numbers of a wide one.

    `most` is the number of cut-offs that the model can take, in each of the `groups`.
    """
    is_long = "threshold" in table.frame and "threshold" not in table.covariates
    frame, positives, totals, values, notes = _from_long(table) if is_long else _from_wide(table)
    reported, high = ~np.isnan(positives[:, 0]), bool(not is_long or values[0] > values[-1])
    commonest = np.argsort(-reported.sum(0), kind="stable")
    usage = ", ".join(f"{values[at]:g} ({reported[:, at].sum()})" for at in commonest[:12])
    example = ",".join(f"{value:g}" for value in sorted(values[commonest[:3]]))
    advice = f"The most reported, with their numbers of studies, are {usage}."
    if thresholds is not None:
        wanted = numbers_of(thresholds, "thresholds")
        if absent := [f"{value:g}" for value in wanted if value not in values]:
            raise InputError(f"{table.source} has no threshold {', '.join(absent)}. {advice}")
        chosen = np.isin(values, wanted)
        positives, values, reported = positives[..., chosen], values[chosen], reported[:, chosen]
    by_group = (
        pd.DataFrame(reported).groupby(frame[groups] if groups in frame else 0 * frame.index).any()
    )
    if (count := by_group.sum(axis=1).max()) > most:
        raise TooManyCutoffs(
            f"{table.source} has {count} cut-offs, and at most {most} fit. "
            f"Pick some with the option thresholds, as in -p thresholds {example}. "
            f"{advice}"
        )
    if (is_long or thresholds is not None) and most < MAX_CUTOFFS:
        numbered = ", ".join(f"{at + 1} is {value:g}" for at, value in enumerate(values))
        notes.append(f"Thresholds are numbered from the strictest: {numbered}.")
    kept = reported.any(1)
    if not kept.any():
        raise InputError(f"{table.source} has no study with two or more categories. Fill them in.")
    notes += _left_out(frame.study[~kept], "reporting none of the thresholds")
    dropped, frame = (*table.dropped, *frame.study[~kept]), frame[kept].reset_index(drop=True)
    studies = replace(
        table,
        dropped=dropped,
        frame=frame,
        notes=(*table.notes, *notes),
        covariates=tuple(frame)[1:],
    )
    return Cutoffs(studies, positives[kept], totals[kept], tuple(values) if is_long else None, high)


def _left_out(labels: pd.Series, reason: str) -> list[str]:
    says = f"Left out for {reason}: {', '.join(map(quote, labels))}."
    return [Note("omission", says)] if len(labels) else []


_Parts = tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray, list[str]]


def _from_wide(table: StudyTable) -> _Parts:
    frame = table.frame[["study", *table.covariates]]
    counts = (
        table.frame.drop(columns=frame.columns).to_numpy(dtype=float).reshape(len(frame), 2, -1)
    )
    blank = np.isnan(counts)
    # A study's last filled category runs to the end, so no threshold follows it.
    nothing_after = np.logical_and.accumulate(blank[..., :0:-1], axis=-1)[..., ::-1]
    positives = np.where(
        blank[..., :-1] | nothing_after, np.nan, np.nancumsum(counts, -1)[..., :-1]
    )
    notes = []
    if blank.any():
        notes.append(
            f"Blank categories in {listing(frame.study[blank.any((1, 2))])} were taken as lumped "
            "with the next filled one or, at the end, with the last. Write 0 for an empty category."
        )
    return frame, positives, np.nansum(counts, -1), np.arange(1.0, counts.shape[-1]), notes


def _from_long(table: StudyTable) -> _Parts:
    rows = table.frame
    measures = {name: rows[name].to_numpy() for name in ("threshold", "tp", "fn", "fp", "tn")}
    studies = rows_by_study(rows.study.tolist(), measures["threshold"], np.ones(len(rows), bool))
    high = high_means_disease(measures, studies)
    if high is None:
        raise InputError(
            f"{table.source}: no study's counts change from one cut-off to another, so there is "
            "no curve within a study. Analyse it as accuracy, with one row for each study."
        )
    values = np.unique(measures["threshold"])
    if len(values) * len(studies) > 10**7:
        raise InputError(
            f"{table.source} has {len(values):,} different cut-offs, and at most {MAX_CUTOFFS} "
            'fit. Keep a range of them, as in -p where "threshold<=100".'
        )
    positives = np.full((len(studies), 2, len(values)), np.nan)
    for at, own in enumerate(studies):
        places = np.searchsorted(values, measures["threshold"][own])
        positives[at][:, places] = [measures[positive][own] for positive, _ in GROUPS.values()]
    first = [own[0] for own in studies]
    totals = np.column_stack([(measures[a] + measures[b])[first] for a, b in GROUPS.values()])
    by_study = rows.groupby("study", sort=False)[list(table.covariates)]
    varying = [name for name, most in by_study.nunique().max().items() if most > 1]
    notes = [f"Not usable as covariates, since they vary within a study: {listing(varying)}."]
    frame = by_study.first().drop(columns=varying).reset_index()
    order = slice(None, None, -1 if high else 1)
    return frame, positives[..., order], totals, values[order], notes if varying else []


def numbers_of(thresholds: str | Sequence[float], option: str) -> list[float]:
    """The cut-offs that an option gives, as a list or as text such as "10,20,30"."""
    try:
        parts = (
            re.split(r"[,;\s]+", thresholds.strip(" []()"))
            if isinstance(thresholds, str)
            else thresholds
        )
        numbers = [float(part) for part in np.atleast_1d(parts)]
    except (TypeError, ValueError):
        numbers = []
    if not (numbers and np.isfinite(numbers).all()):
        raise InputError(
            f"{option} cannot be {thresholds!r}. Give numbers between commas, such as 10,20,30."
        )
    return numbers
