"""Two-by-two tables → the richest model that they support: joint, separate, or exact intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metalib.engines.arrays import Array
from metalib.engines.families import Binomial
from metalib.engines.likelihood import Fit, Likelihood
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.normal import NormalLikelihood
from metalib.engines.structures import Diagonal, Structure, Unstructured
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.sampling import Sampling
from metalib.models.shared import counts
from metalib.models.shared.covariates import Covariates, check_estimable
from metalib.models.shared.inference import as_logit, pooled_exactly
from metalib.models.shared.result import Estimate

MEASURES = ("sensitivity", "specificity")
_GROUPS = {"sensitivity": "diseased", "specificity": "healthy"}
_SEPARATE = "so the simpler model with separate sensitivity and specificity was fitted."


def correct_and_total(frame: pd.DataFrame) -> tuple[Array, Array]:
    """Correct results and group sizes, each (k, 2)."""
    events = frame[["tp", "tn"]].to_numpy(dtype=float)
    return events, events + frame[["fn", "fp"]].to_numpy(dtype=float)


@dataclass(frozen=True, eq=False)
class AccuracyCounts:
    """A checked table with the options of `fit_accuracy`."""

    covariates: Covariates
    source: str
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
    ) -> tuple[dict[str, Estimate], list[str]]:
        """The terms of each measure that has a reason against modelling, and a note for each."""
        estimates, notes = {}, []
        for measure, right, size in self._by_measure():
            if not size.any():
                notes.append(f"{reasons[measure]}.")
            elif reasons[measure]:
                estimates[measure] = pooled_exactly(right, size, level)
                estimates[f"logit_{measure}"] = as_logit(estimates[measure])
                notes.append(
                    counts.exact_note(reasons[measure], size, f"{_GROUPS[measure]} participants")
                )
        return estimates, notes + ["Terms that need both measures are undefined."] * bool(notes)

    def fit(
        self, sides: list[int], joint: bool
    ) -> tuple[tuple[Likelihood, Fit, list[str]] | None, list[str]]:
        """The fit of these measures with its notes, or None; and why it is simpler than asked."""
        joint, simplified = self._supported(sides, joint)
        if joint:
            if (found := self._fit(sides, Unstructured(2)))[1].converged[0]:
                return found, []
            simplified.append(f"The joint model did not converge, {_SEPARATE}")
        found = self._fit(sides, Diagonal(len(sides)))
        # With covariates, pooling everyone would not answer the question; the caller refuses.
        return (
            (found, simplified) if found[1].converged[0] or self.covariates.columns else (None, [])
        )

    def sample(
        self, sides: list[int], joint: bool, sampling: Sampling, level: float
    ) -> tuple[Posterior, bool, list[str]]:
        """The posterior of these measures, whether it is joint, and why not if that was asked."""
        joint, simplified = self._supported(sides, joint)
        events, totals = (part[:, sides] for part in correct_and_total(self.covariates.frame))
        names, blocks = tuple(MEASURES[at] for at in sides), np.arange(len(sides)) * (not joint)
        found = sampling.binomial(events, totals, blocks, names, self.covariates, level)
        return found, joint, simplified

    def _supported(self, sides: list[int], joint: bool) -> tuple[bool, list[str]]:
        """Whether to fit a correlation, and why not. Refuses what has no estimate at all."""
        events, totals = correct_and_total(self.covariates.frame)
        matrix, labels = self.covariates.matrix, self.covariates.frame.study
        for at in sides:
            check_estimable(matrix[totals[:, at] > 0], self.covariates.names, self.source)
            if self.model == "binomial":
                counts.check_maximum_exists(
                    events[:, at], totals[:, at], matrix, labels, self.source, MEASURES[at]
                )
        both = int((totals > 0).all(1).sum())
        if joint and len(sides) == 2 and both < matrix.shape[1] + 2:
            return False, [
                f"Too few studies report both measures ({both}) to estimate their correlation, "
                f"{_SEPARATE}"
            ]
        return joint and len(sides) == 2, []

    def _fit(self, sides: list[int], structure: Structure) -> tuple[Likelihood, Fit, list[str]]:
        events, totals = (part[:, sides] for part in correct_and_total(self.covariates.frame))
        design = self.covariates.for_outcomes(len(sides))
        likelihood: Likelihood
        if self.model == "binomial":
            cells, notes = np.stack([events, totals], axis=-1)[None], list[str]()
            likelihood = MixedLikelihood(Binomial(), cells, design, structure, nodes=self.nodes)
        else:
            logits, variances, notes = counts.logits_with_note(
                events,
                totals,
                self.covariates.frame.study,
                self.source,
                self.correction,
                self.correct,
            )
            within = variances[None, ..., None] * np.eye(len(sides))
            likelihood = NormalLikelihood(
                logits[None], within, design, structure, self.method == "REML"
            )
        return likelihood, likelihood.fit(), notes

    def _by_measure(self) -> list[tuple[str, Array, Array]]:
        events, totals = correct_and_total(self.covariates.frame)
        return list(zip(MEASURES, events.T, totals.T, strict=True))
