"""Two arms of counts: each study's effect, and the models that need no continuity correction."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import joined, listed
from metalib.engines import two_arms
from metalib.engines.arrays import Array
from metalib.engines.families import Binomial, Family
from metalib.engines.hypergeometric import Hypergeometric
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Homogeneous, Unstructured
from metalib.models.outcomes.pooling import Pooling
from metalib.models.shared import counts as shared_counts
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.options import choose, refuse_unused
from metalib.models.shared.stepping import Step, step_down
from metalib.tables import StudyTable

Model = Literal["normal", "exact", "mantel_haenszel", "peto"]
Correct = Literal["zeros", "all", "treatment_arm"]
EFFECTS_OF = {
    "normal": ("OR", "RR", "RD", "IRR"),
    "exact": ("OR", "IRR"),
    "mantel_haenszel": ("OR", "RR", "RD", "IRR"),
    "peto": ("OR",),
}
_NAME = {
    "exact": "the exact model",
    "mantel_haenszel": "the Mantel-Haenszel method",
    "peto": "Peto's method",
}
_METHODS = {"exact": ("ML", "common"), "mantel_haenszel": ("common",), "peto": ("common",)}


class Choice(NamedTuple):
    """The model for a table, and the table with each study's effect as that model shows it."""

    table: StudyTable
    model: str
    method: str
    correct: str | None = None
    notes: tuple[Note, ...] = ()

    @property
    def settled(self) -> dict[str, str]:
        """The options with which a part of the table is treated alike, whatever its cells."""
        if self.model != "normal":
            return {"model": self.model}
        return {"model": "normal", "correct": self.correct} if self.correct else {}


@dataclass(frozen=True, eq=False)
class Arms:
    """Counts (k, d, 2, 2) by row, outcome and arm, with NaN where an outcome is not reported."""

    effect: str
    counts: Array
    labels: pd.Series
    source: str

    @classmethod
    def of(cls, table: StudyTable, frame: pd.DataFrame | None = None) -> Self | None:
        """The arms of a table, or of some of its rows; None unless it has arms of counts."""
        if table.effect not in EFFECTS_OF["normal"]:
            return None
        frame = table.frame if frame is None else frame
        parts = ("events", "time" if table.effect == "IRR" else "total")
        prefixes = [f"{name}_" for name in table.outcomes] if len(table.outcomes) > 1 else [""]
        columns = [
            f"{prefix}{arm}_{part}"
            for prefix in prefixes
            for arm in ("treated", "control")
            for part in parts
        ]
        counts = frame[columns].to_numpy(dtype=float).reshape(len(frame), -1, 2, 2)
        is_whole = (counts[..., 1] > 0).all(-1) & np.isfinite(counts).all((-2, -1))
        counts = np.where(is_whole[..., None, None], counts, np.nan)
        return cls(table.effect, counts, frame.study, table.source)

    @property
    def has_empty_cell(self) -> Array:
        return two_arms.has_empty_cell(self.effect, self.counts)

    @property
    def informative(self) -> Array:
        """The results (k, d) that say something about the effect."""
        if self.effect == "RD":
            return np.isfinite(self.counts[..., 0, 0])
        return two_arms.informs_ratio(self.effect, self.counts)

    @property
    def uninformative(self) -> Array:
        return np.isfinite(self.counts[..., 0, 0]) & ~self.informative

    @property
    def room(self) -> tuple[Array, Array]:
        """How far a lone outcome's treated events could fall, and rise, given the margins."""
        treated, treated_total, control, control_total = two_arms.cells(self.counts[:, 0])
        if self.effect != "OR":
            return treated, control
        return (
            np.minimum(treated, control_total - control),
            np.minimum(control, treated_total - treated),
        )

    def models(self) -> list[str]:
        """The models that can pool these arms."""
        if self.counts.shape[1] > 1:
            return ["normal"]
        return [model for model, effects in EFFECTS_OF.items() if self.effect in effects]

    def effects(self, correction: float, correct: str) -> tuple[Array, Array]:
        """Each study's estimates and variances (k, d) for the normal model."""
        added = np.full(self.counts.shape[:-1], float(correction))
        if correct != "all":
            added *= self.has_empty_cell[..., None]
        if correct != "treatment_arm":
            return two_arms.effects(self.effect, self.counts, added)
        # In proportion to its size, so that two arms without events still have the same risk
        # (Sweeting, Sutton and Lambert 2004, Stat Med 23:1351).
        totals = self.counts[..., 1]
        added *= 2 * totals / totals.sum(-1, keepdims=True)
        estimates, variances = two_arms.effects(self.effect, self.counts, added)
        return np.where(self.informative, estimates, np.nan), variances

    def shown_effects(self, model: str) -> tuple[Array, Array]:
        """The same for a model that pools the counts, and needs these only to show the studies."""
        estimates, variances = self.effects(0.5, "zeros")
        if model == "peto":
            estimates, variances = two_arms.peto_effects(self.counts)
        elif self.effect == "RD":
            estimates = two_arms.effects("RD", self.counts)[0]
        return np.where(self.informative, estimates, np.nan), variances

    def check_events(self) -> None:
        """Refuse a ratio of nothing to nothing, which a continuity correction would turn into 1."""
        if not (barren := ~self.informative.any(0)).any():
            return
        what = "no event occurred in either arm of any study"
        if np.nansum(self.counts[:, barren, :, 0]):
            what = "in every study either nobody or everybody had the event"
        which = " for one of the outcomes" if barren.size > 1 else ""
        advice = "" if self.effect == "IRR" else ", or set effect to RD for the risk difference"
        raise InputError(
            f"{self.source}: {what}{which}, so no ratio can be estimated. Report the counts as "
            f"they are{advice}."
        )

    def why_unbounded(self) -> str:
        """Why a lone outcome has no finite estimate without a correction; empty if it has one."""
        fall, rise = (np.nansum(side) for side in self.room)
        if self.effect == "RD":
            is_certain = not two_arms.mantel_haenszel("RD", self.counts[:, 0]).variance > 0
            return "Within each arm, everybody had the same outcome" if is_certain else ""
        if self.effect == "RR" and (self.counts[..., 0] == self.counts[..., 1]).all():
            return "Everybody had the event"
        if fall and rise:
            return ""
        return (
            f"Every study has an empty cell on the same side, so the ratio is estimated at "
            f"{'infinity' if fall else '0'}"
        )


def choose_model(
    table: StudyTable,
    model: str | None,
    method: str | None,
    correction: float | None,
    correct: str | None,
    of_normal: Mapping[str, object],
) -> Choice:
    """Settle the options for two arms. `of_normal` are those that, if set, need the normal model.

    By default the normal model is fitted, as in R and Stata, unless a cell is empty.
    """
    model = model and choose("model", model, get_args(Model))
    if (arms := Arms.of(table)) is None:
        refuse_unused("estimates that come without counts", correction=correction, correct=correct)
        if model not in (None, "normal"):
            raise InputError(
                f"{table.source}: {_NAME[model]} needs the events and the total of each of two "
                "arms, and this table has none. Leave out model."
            )
        return Choice(table, "normal", method or "REML")
    arms.check_events()
    table = replace(table, notes=tuple(note for note in table.notes if not _is_correction(note)))
    notes, needs_normal = [], any(of_normal.values())
    if not model and correction is None and correct is None and arms.has_empty_cell.any():
        if "exact" in arms.models() and not (method or needs_normal):
            model, notes = "exact", [_default_note("the exact model was fitted, which needs none")]
        else:
            correct, notes = "treatment_arm", [_default_note("the arms' sizes set the correction")]
    if model in (None, "normal"):
        return _normal(table, arms, method or "REML", correction, correct, notes)
    _check_model(arms, model)
    if needs_normal:
        # A review's plan spells all of these out, and one message should name them all.
        options = {**of_normal, "correction": correction, "correct": correct}
        options["method"] = None if method in _METHODS[model] else method
        settings = joined(f"{name} = {v}" for name, v in options.items() if v is not None)
        raise InputError(
            f"Only the normal model takes {settings}. For {_NAME[model]}, leave that out."
        )
    method = choose(f"With {_NAME[model]}, method", method or _METHODS[model][0], _METHODS[model])
    refuse_unused(_NAME[model], correction=correction, correct=correct)
    if model != "peto" and (reason := arms.why_unbounded()):
        text = (
            f"{reason}, and {_NAME[model]} has no interval. The normal model was fitted instead. "
            "Its estimate and limits depend on the continuity correction, so report the counts too."
        )
        return _normal(table, arms, method, None, "treatment_arm", [Note("simplification", text)])
    shown = _with_effects(table, *arms.shown_effects(model))
    return Choice(shown, model, method, notes=(*notes, *_omission_note(arms)))


def pool_counts(choice: Choice, covariates: Covariates) -> Pooling:
    """Fit the exact model, or one of the two closed forms, to the rows of `covariates`."""
    arms = Arms.of(choice.table, covariates.frame)
    assert arms is not None
    if choice.model == "exact":
        return _exact(arms, choice.method, covariates)
    if covariates.columns:
        raise InputError(
            f"{covariates.source}: {_NAME[choice.model]} pools one common effect, and takes no "
            "covariates. Leave out model for a meta-regression."
        )
    weights = None
    if choice.model == "peto":
        estimates, variances = two_arms.peto_effects(arms.counts[:, 0])
    else:
        # Values whose weighted mean is the Mantel-Haenszel estimate, with its variance, and which
        # move it as their studies do. Influence and the jackknife then need nothing of their own.
        pooled = two_arms.mantel_haenszel(arms.effect, arms.counts[:, 0])
        estimates, weights = pooled.estimate + pooled.residuals, pooled.weights
        variances = pooled.variance / np.where(pooled.information > 0, pooled.information, np.nan)
    likelihood = NormalLikelihood(
        estimates[None, :, None],
        variances[None, :, None, None],
        covariates.for_outcomes(1),
        Homogeneous(1),
    )
    return Pooling(
        likelihood,
        replace(likelihood.fit(), log_likelihood=np.full(1, np.nan)),
        model="Peto" if choice.model == "peto" else "Mantel-Haenszel",
        method="common effect",
        description=f"{_NAME[choice.model]}, which assumes a common effect",
        weights=weights,
        definitions=() if choice.model == "peto" else _shown_definition(arms),
        notes=_peto_cautions(arms) if choice.model == "peto" else (),
    )


def exact_likelihood(effect: str, counts: Array, design: Array) -> MixedLikelihood:
    """The likelihood of counts (sets, k, 2, 2), given each study's total of events.

    Both forms are from Stijnen, Hamza and Özdemir 2010 (Stat Med 29:3046).
    """
    family: Family = Hypergeometric()
    offset = None
    if effect == "IRR":
        treated, treated_time, control, control_time = two_arms.cells(counts)
        family, offset = Binomial(), np.log(treated_time / control_time)[..., None]
        counts = np.stack([treated, treated + control], axis=-1)[:, :, None]
    return MixedLikelihood(family, counts, design, Unstructured(1), offset)


def _exact(arms: Arms, method: str, covariates: Covariates) -> Pooling:
    fall, rise = arms.room
    shared_counts.check_maximum_exists(
        fall, fall + rise, covariates, "treated arm's share of events"
    )
    likelihood = exact_likelihood(arms.effect, arms.counts[None, :, 0], covariates.for_outcomes(1))
    obstacle = ""
    if len(set(covariates.clusters[arms.informative[:, 0]])) <= len(covariates.names):
        obstacle = "Too few studies have events for τ² to be estimated"
    elif not (fall * rise).any():
        obstacle = "Every study has an empty cell, which leaves τ² without an estimate"
    steps = [
        Step("random-effects", "", likelihood, obstacle),
        Step("none", "the model with a common effect", likelihood.with_structure(Homogeneous(1))),
    ]
    step, fit, notes = step_down(steps[method == "common" :])
    family = "binomial" if arms.effect == "IRR" else "hypergeometric"
    varies = step.form != "none"
    name = f"{family}-normal" if varies else f"{family}, common effect"
    description = f"the exact {name} model" if varies else f"an exact {family} common-effect model"
    return Pooling(
        step.likelihood,
        fit,
        model=name,
        method="ML",
        description=description,
        family=family,
        form="unstructured" if varies else "none",
        random=(0,) if varies else (),
        definitions=_shown_definition(arms),
        notes=notes,
    )


def _normal(
    table: StudyTable,
    arms: Arms,
    method: str,
    correction: float | None,
    correct: str | None,
    notes: list[Note],
) -> Choice:
    correction = 0.5 if correction is None else correction
    if not (isinstance(correction, Real) and 0 <= correction <= 10):
        raise InputError(f"correction cannot be {correction!r}. Give 0 to 10; 0.5 is usual.")
    rule = choose("correct", correct or "zeros", get_args(Correct))
    estimates, variances = arms.effects(correction, rule)
    usable = np.isfinite(estimates) & np.isfinite(variances) & (variances > 0)
    if not usable.any(0).all():
        raise InputError(
            f"{arms.source}: every study has an empty cell, so none has an estimate without a "
            "continuity correction. Leave out correction."
        )
    corrected = usable & (arms.has_empty_cell | (rule == "all"))
    if correction and corrected.any():
        text = f"{correction:g} was added to all four cells"
        if rule == "treatment_arm":
            text = (
                f"A treatment-arm continuity correction ({2 * correction:g}, shared between the "
                "arms in proportion to their sizes) was added to the cells"
            )
        where = f"where one is empty: {listed(arms.labels[corrected.any(1)], 20)}"
        text += " of every study." if rule == "all" else f" {where}."
        notes.append(Note("assumption", text, correction=correction, correct=rule))
    if rule == "treatment_arm":
        notes += _omission_note(arms)
    elif (lost := (np.isfinite(arms.counts[..., 0, 0]) & ~usable).any(1)).any():
        text = (
            "Without a continuity correction, a study with an empty cell has no estimate. Leaving "
            f"these out can bias the result: {listed(arms.labels[lost], 20)}."
        )
        notes.append(Note("omission", text, rows=list(arms.labels[lost])))
    elif (corrected & (np.nansum(arms.counts[..., 0], axis=-1) == 0)).any():
        text = (
            "Some studies had no events in either arm. Their estimates come from the correction "
            "alone, and favour the larger arm. Leave out model and correction to avoid that."
        )
        notes.append(Note("caution", text))
    table = _with_effects(table, np.where(usable, estimates, np.nan), variances)
    return Choice(table, "normal", method, correct, tuple(notes))


def _check_model(arms: Arms, model: str) -> None:
    name = _NAME[model]
    if arms.counts.shape[1] > 1:
        raise InputError(
            f"{arms.source} has several outcomes, and {name} pools one. Choose one with where, or "
            "leave out model."
        )
    if model not in arms.models():
        raise InputError(
            f"{arms.source}: {name} is for the effect {' or '.join(EFFECTS_OF[model])}, and not "
            f"for {arms.effect}. Set model to one of: {', '.join(arms.models())}."
        )


def _with_effects(table: StudyTable, estimates: Array, variances: Array) -> StudyTable:
    errors = np.sqrt(np.where(np.isnan(estimates), np.nan, variances))
    columns = {
        f"{name}_{part}": values[:, at]
        for at, name in enumerate(table.outcomes)
        for part, values in (("estimate", estimates), ("se", errors))
    }
    return replace(table, frame=table.frame.assign(**columns))


def _is_correction(note: str) -> bool:
    return isinstance(note, Note) and "correction" in note.values


def _default_note(remedy: str) -> Note:
    text = (
        f"Some cells are empty, and a continuity correction of 0.5 can then mislead, so {remedy}. "
        "For what most other software gives, set model to normal."
    )
    return Note("caution", text)


def _omission_note(arms: Arms) -> list[Note]:
    if not (rows := arms.uninformative.any(1)).any():
        return []
    ratio = "that outcome's ratio" if arms.counts.shape[1] > 1 else "a ratio"
    has_events = np.nansum(arms.counts[arms.uninformative][..., 0]) > 0
    text = (
        f"A study in which nobody{' or everybody' if has_events else ''} had the event says "
        f"nothing about {ratio}, and has no weight: {listed(arms.labels[rows], 20)}."
    )
    return [Note("omission", text, rows=list(arms.labels[rows]))]


def _shown_definition(arms: Arms) -> tuple[str, ...]:
    if not (arms.has_empty_cell & arms.informative).any():
        return ()
    return (
        "Where a cell is empty, 0.5 is added to show that study's interval and to work out I². The "
        "pooled value uses the counts as they are.",
    )


def _peto_cautions(arms: Arms) -> tuple[Note, ...]:
    """Its approximation needs balanced arms and a modest effect (Bradburn et al. 2007)."""
    estimates, variances = two_arms.peto_effects(arms.counts[:, 0])
    totals = arms.counts[:, 0, :, 1][arms.informative[:, 0]]
    is_unbalanced = np.median(totals.max(-1) / totals.min(-1)) >= 2
    if not is_unbalanced and abs(np.nansum(estimates / variances)) < np.nansum(
        np.log(2) / variances
    ):
        return ()
    why = "the arms differ much in size" if is_unbalanced else "the effect is large"
    return (Note("caution", f"Peto's odds ratio is biased when {why}, as here."),)
