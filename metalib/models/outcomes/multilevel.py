"""Three levels: several estimates of one outcome from each study."""

from dataclasses import dataclass

import numpy as np

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.engines.arrays import Array, diagonals
from metalib.engines.multilevel import MultilevelLikelihood
from metalib.engines.structures import Diagonal, Embedded
from metalib.models.outcomes.pooling import Pooling
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.joint import JointModel
from metalib.models.shared.options import check_correlation, choose
from metalib.models.shared.stepping import simplification
from metalib.models.shared.within_study import WithinStudy

INTERVALS = ("wald", "t", "robust")
MOST_ROWS_IN_A_STUDY = 1000
"""Robust variances and correlated errors take time in proportion to the cube of a study's rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MultilevelModel(JointModel):
    """One outcome with two random effects: the study's, and then the row's."""

    likelihood: MultilevelLikelihood

    @property
    def clustered(self) -> bool:
        return False

    @property
    def tests_by_wald(self) -> bool:
        return True

    @property
    def between(self) -> Array:
        """The variance of a row's true value, which is the sum of the two."""
        return np.trace(self.fit.between[0]).reshape(1, 1)

    def correlation_test(self) -> None:
        return None


def pool_in_levels(
    within: WithinStudy, covariates: Covariates, method: str, correlation: float | None
) -> Pooling:
    """Fit the three-level model."""
    method = choose("With three levels, method", method, ("REML", "ML"))
    _check(within, covariates, correlation)
    assert within.estimates is not None
    likelihood = MultilevelLikelihood(
        within.estimates.T,
        within.errors[:, 0] ** 2,
        covariates.for_outcomes(1),
        covariates.clusters,
        correlation or 0.0,
        restricted=method == "REML",
    )
    random: tuple[int, ...] = (0, 1)
    notes = [_assumption(correlation)]
    if covariates.studies == 1:
        likelihood, random = likelihood.with_structure(Embedded(2, Diagonal(1), (1,))), (1,)
        notes.append(simplification("All rows are from one study", "a model of that study alone"))
    fit = likelihood.fit()
    levels = {0: "between studies", 1: "between the rows of a study"}
    if zero := [levels[at] for at in random if diagonals(fit.between)[0, at] == 0]:
        text = f"The variance {' and that '.join(zero)} is estimated at its boundary, 0."
        notes.append(Note("caution", text))
    return Pooling(
        likelihood,
        fit,
        model="three levels",
        method=method,
        description="a three-level random-effects model, with estimates nested in studies",
        form="diagonal",
        random=random,
        definitions=[
            "tau2 is the variance between studies, and tau2_within that between a study's rows. "
            "A prediction allows for both."
        ],
        notes=notes,
    )


def _check(within: WithinStudy, covariates: Covariates, correlation: float | None) -> None:
    if len(within.outcomes) > 1:
        raise InputError(
            f"{within.source} has {len(within.outcomes)} outcomes, and the three-level model pools "
            "one. Put each estimate in a row of its own, or set rows to clustered."
        )
    if (most := int(np.bincount(covariates.clusters).max())) > MOST_ROWS_IN_A_STUDY:
        raise InputError(
            f"{within.source}: one study has {most:,} rows, and the three-level model's limit is "
            f"{MOST_ROWS_IN_A_STUDY:,}. Check the study labels, or set rows to clustered."
        )
    check_correlation(correlation)
    if correlation and correlation * (most - 1) <= -1:
        raise InputError(
            f"{within.source}: the {most} rows of one study cannot all have a correlation of "
            f"{correlation:g} with each other. Give a correlation above {-1 / (most - 1):.3g}."
        )


def _assumption(correlation: float | None) -> Note:
    text = (
        "The sampling errors of a study's rows were taken to be independent. If the rows share "
        "people, set correlation."
    )
    if correlation:
        text = f"A correlation of {correlation:g} was assumed between a study's sampling errors."
    return Note("assumption", text, correlation=correlation or 0.0, rows="multilevel")
