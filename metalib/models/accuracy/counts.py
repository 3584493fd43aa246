"""Two-by-two tables → the richest model that they support: joint, separate, or exact intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metalib.base.notes import Note
from metalib.engines.arrays import Array
from metalib.engines.families import Binomial
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Diagonal, Unstructured
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.sampling import Sampling
from metalib.models.shared import counts
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.inference import as_logit
from metalib.models.shared.result import Estimate
from metalib.models.shared.stepping import Step, simplification, step_down

MEASURES = ("sensitivity", "specificity")
_GROUPS = {"sensitivity": "diseased", "specificity": "healthy"}
_SEPARATE = "the simpler model with separate sensitivity and specificity"


def correct_and_total(frame: pd.DataFrame) -> tuple[Array, Array]:
    """Correct results and group sizes, each (k, 2)."""
    events = frame[["tp", "tn"]].to_numpy(dtype=float)
    return events, events + frame[["fn", "fp"]].to_numpy(dtype=float)


@dataclass(frozen=True, eq=False)
class AccuracyCounts:
    """A checked table with the options of `fit_accuracy`."""

    covariates: Covariates
    model: str
    method: str
    correction: float | None
    correct: str | None
    nodes: int | None

    @property
    def totals(self) -> Array:
        return correct_and_total(self.covariates.frame)[1]

    def reasons_against_modelling(self) -> dict[str, str]:
        """For each measure, why it has no random-effects model; empty if it has one."""
        return {
            measure: counts.why_not_modelled(right, size, measure, self.model)
            if size.any()
            else f"No study has {_GROUPS[measure]} participants, so there is no {measure}"
            for measure, right, size in self._by_measure()
        }

    def exact_terms(
        self, reasons: dict[str, str], level: float
    ) -> tuple[dict[str, Estimate], list[Note]]:
        """The terms of each measure that has a reason against modelling, and a note for each."""
        estimates, notes = dict[str, Estimate](), []
        for measure, right, size in self._by_measure():
            if not size.any():
                notes.append(Note("simplification", f"{reasons[measure]}."))
            elif reasons[measure]:
                people = f"{_GROUPS[measure]} participants"
                rate, note = counts.exact_rate(
                    reasons[measure], right, size, self.covariates, level, people
                )
                estimates |= {measure: rate, f"logit_{measure}": as_logit(rate)}
                notes.append(note)
        if notes:
            notes.append(Note("simplification", "Terms that need both measures are undefined."))
        return estimates, notes

    def fit(self, sides: list[int], joint: bool) -> tuple[Step, Fit, list[Note]]:
        """The richest model of these measures that converges, and its notes."""
        obstacle = self._obstacle_to_joint(sides)
        likelihood, notes = self._likelihood(sides)
        steps = [Step("separate", _SEPARATE, likelihood)]
        if joint and len(sides) == 2:
            steps.insert(0, Step("joint", "", likelihood.with_structure(Unstructured(2)), obstacle))
        step, fit, simplified = step_down(steps)
        return step, fit, simplified + notes

    def sample(
        self, sides: list[int], joint: bool, sampling: Sampling, level: float
    ) -> tuple[Posterior, bool, list[Note]]:
        """The posterior of these measures, whether it is joint, and why not if that was asked."""
        self.covariates.refuse_shared_rows("a Bayesian fit")
        obstacle, joint = self._obstacle_to_joint(sides), joint and len(sides) == 2
        notes = [simplification(obstacle, _SEPARATE)] if joint and obstacle else []
        joint = joint and not obstacle
        events, totals = (part[:, sides] for part in correct_and_total(self.covariates.frame))
        names, blocks = tuple(MEASURES[at] for at in sides), np.arange(len(sides)) * (not joint)
        posterior = sampling.binomial(events, totals, blocks, names, self.covariates, level)
        return posterior, joint, notes + posterior.notes()

    def _obstacle_to_joint(self, sides: list[int]) -> str:
        """Why no correlation can be fitted, if so. Refuses what has no estimate at all."""
        events, totals = correct_and_total(self.covariates.frame)
        for at in sides:
            self.covariates.check_estimable(totals[:, at] > 0)
            if self.model == "binomial":
                counts.check_maximum_exists(
                    events[:, at], totals[:, at], self.covariates, MEASURES[at]
                )
        both = int((totals > 0).all(1).sum())
        if both >= len(self.covariates.names) + 2:
            return ""
        return f"Too few studies report both measures ({both}) to estimate their correlation"

    def _likelihood(self, sides: list[int]) -> tuple[Likelihood, list[Note]]:
        """The model without a correlation, and a note on any continuity correction."""
        events, totals = (part[:, sides] for part in correct_and_total(self.covariates.frame))
        design, structure = self.covariates.for_outcomes(len(sides)), Diagonal(len(sides))
        if self.model == "binomial":
            cells = np.stack([events, totals], axis=-1)[None]
            return MixedLikelihood(Binomial(), cells, design, structure, nodes=self.nodes), []
        logits, variances, notes = counts.logits_with_note(
            events, totals, self.covariates, self.correction, self.correct
        )
        within = variances[None, ..., None] * np.eye(len(sides))
        restricted = self.covariates.restriction(self.method, totals > 0)
        return NormalLikelihood(logits[None], within, design, structure, restricted), notes

    def _by_measure(self) -> list[tuple[str, Array, Array]]:
        events, totals = correct_and_total(self.covariates.frame)
        return list(zip(MEASURES, events.T, totals.T, strict=True))
