"""The continuous model: a logistic distribution of the marker in each group of each study."""

from dataclasses import replace
from typing import get_args

import numpy as np

from metalib.base.errors import FitError, InputError
from metalib.base.notes import Note
from metalib.engines.arrays import Array
from metalib.engines.continuous import (
    COMMON_SCALES,
    RANDOM_SCALES,
    LogisticMarker,
    MarkerLikelihood,
)
from metalib.models.shared.covariates import Covariates, covariates_of
from metalib.models.shared.delta import Delta
from metalib.models.shared.inference import convergence_of, interval_definition
from metalib.models.shared.options import Rows, choose
from metalib.models.shared.stepping import Step, step_down
from metalib.models.thresholds.continuous_result import (
    GROUPS,
    ContinuousResult,
    FittedMarker,
    MarkerAxis,
    Transform,
)
from metalib.models.thresholds.design import MIN_STUDIES
from metalib.tables.cutoffs import Chosen, Cutoffs, numbers_of

# Fewer studies cannot give a covariance of four effects that has full rank.
_FOR_RANDOM_SCALES = 5
_COMMONEST = 6
_ADVICE = "Analyse the commonest cut-off as accuracy, or pick a few with the option thresholds."
_BOUNDARY = Note(
    "caution",
    "The between-study covariance is estimated at its boundary: a variance is 0, or one random "
    "effect is determined by the others. This is common with few studies.",
)


def fit_continuous(
    data: Cutoffs,
    *,
    transform: Transform | None,
    random_scale: bool,
    cutoffs: Chosen,
    weight: float,
    formula: str | None,
    level: float,
    interval: str,
    rows: Rows,
) -> ContinuousResult:
    """The work of `fit_thresholds(model="continuous")`, which explains the arguments."""
    covariates = covariates_of(data.studies, formula, rows)
    data = _usable(data, covariates)
    chosen = _commonest(data) if cutoffs is None else sorted(set(numbers_of(cutoffs, "cutoffs")))
    transforms = _transforms(data, transform, chosen)
    fits, notes = {}, {}
    for name in transforms:
        axis, likelihood = _likelihood(data, covariates, name)
        step, fit, notes[name] = step_down(_steps(data, likelihood, random_scale))
        fits[name] = FittedMarker(
            likelihood=step.likelihood,
            fit=fit,
            covariates=covariates,
            reported=np.tile(data.totals > 0, 2),
            level=level,
            interval=interval,
            axis=axis,
            row=covariates.average,
            cutoffs=tuple(chosen),
            weight=weight,
        )
    aic = {name: fitted.aic for name, fitted in fits.items() if fitted.fit.converged[0]}
    best = min(aic, key=aic.__getitem__, default=transforms[0])
    fitted, scale_name = fits[best], "log scale" if best == "log" else "marker's own scale"
    convergence = convergence_of(fitted.fit, covariates.source, _ADVICE, fitted.varying)
    if (Delta.summary(fitted.means)[1] > 10).any():
        raise FitError(
            f"{covariates.source}: the studies say almost nothing about the marker's distribution "
            f"in one of the groups. {_ADVICE}"
        )
    scales = "random scales" if len(fitted.varying) == 4 else "common scales"
    sign = "≥ c) = expit((location − x(c))" if data.high else "≤ c) = expit((x(c) − location)"
    result = ContinuousResult(
        kind="thresholds",
        model=f"continuous ({best}, {scales})",
        description=f"a logistic model of the marker on the {scale_name}, with random locations "
        f"and {scales}",
        family="multinomial",
        correlated=True,
        method="ML",
        scale="logit",
        level=level,
        interval=interval,
        studies=covariates.studies,
        rows=len(data.totals),
        estimates=fitted.pooled() | fitted.spread(),
        log_likelihood=float(fitted.fit.log_likelihood[0]),
        convergence=convergence,
        definitions=(
            f"In each group, P(result {sign} / scale), where x(c) is "
            f"{'log c' if best == 'log' else 'c'}. best_cutoff maximises "
            + (
                "Youden's index."
                if weight == 0.5
                else f"{weight:g} × sensitivity + {1 - weight:g} × specificity."
            )
            + " The summary curve is logit sensitivity = alpha + beta logit(1 − specificity), and "
            "auc is the area under it.",
            f"{interval_definition(interval, covariates.clustered)}, on the logit scale for rates "
            "and the area, the log scale for scales and variances, and the scale of x for "
            "best_cutoff.",
        ),
        notes=(
            *data.studies.notes,
            *covariates.notes,
            *_transform_notes(scale_name, transform, transforms, aic),
            *notes[best],
            *([_BOUNDARY] if convergence.boundary else []),
        ),
        coefficient_terms=covariates.terms(GROUPS),
        thresholds={"": tuple(range(1, data.positives.shape[-1] + 1))},
        aic=aic,
        _cutoffs=data,
        _fitted=fitted,
    )
    return result.with_cautions().with_findings()


def _usable(data: Cutoffs, covariates: Covariates) -> Cutoffs:
    """The studies that report the covariates and their cut-offs, if the model can be fitted."""
    source = covariates.source
    if data.values is None:
        raise InputError(
            f"{source} has categories without their cut-off values, which the continuous model "
            "needs. Give a row for each study and cut-off, with threshold, tp, fn, fp and tn."
        )
    kept = data.studies.frame.study.isin(covariates.frame.study).to_numpy()
    used = ~np.isnan(data.positives[kept, 0]).all(0)
    data = replace(
        data,
        studies=replace(data.studies, frame=covariates.frame),
        positives=data.positives[kept][..., used],
        totals=data.totals[kept],
        values=tuple(np.array(data.values)[used].tolist()),
    )
    for at, group in enumerate(GROUPS):
        reported = data.totals[:, at] > 0
        if (count := len(set(covariates.clusters[reported]))) < MIN_STUDIES:
            raise InputError(
                f"{source}: the continuous model needs at least {MIN_STUDIES} studies with {group} "
                f"participants, and there are {count}. {_ADVICE}{covariates.left_out}"
            )
        covariates.check_estimable(reported, f"{group} participants")
    if used.sum() < 2:
        raise InputError(f"{source} has only one cut-off here. Analyse it as accuracy.")
    return data


def _commonest(data: Cutoffs) -> list[float]:
    """The most reported cut-offs. Of those that tie for the last places, an even spread."""
    counts, values = (~np.isnan(data.positives[:, 0])).sum(0), np.array(data.values)
    fewest = np.sort(counts)[-_COMMONEST:][0]
    certain, tied = values[counts > fewest], np.sort(values[counts == fewest])
    parts = np.array_split(tied, min(_COMMONEST - len(certain), len(tied)))
    return sorted([*certain.tolist(), *(float(part[len(part) // 2]) for part in parts)])


def _transforms(data: Cutoffs, asked: Transform | None, chosen: list[float]) -> list[Transform]:
    lowest = min([*(data.values or ()), *chosen])
    if asked is None:
        return ["log", "identity"] if lowest > 0 else ["identity"]
    transform: Transform = choose("transform", asked, get_args(Transform))
    if transform == "log" and lowest <= 0:
        raise InputError(
            f"{data.studies.source}: the cut-off {lowest:g} has no logarithm. Set transform to "
            "identity."
        )
    return [transform]


def _transform_notes(
    scale_name: str, asked: str | None, tried: list[Transform], aic: dict[Transform, float]
) -> list[Note]:
    if asked is not None:
        return []
    if len(aic) == 2:
        reason = f"AIC is {aic['log']:.1f} with logarithms and {aic['identity']:.1f} without"
    elif len(tried) == 2:
        reason = "the model did not converge on the other"
    else:
        reason = "a cut-off is 0 or less, which rules out logarithms"
    text = f"The marker was taken to be logistic on the {scale_name}: {reason}."
    return [Note("assumption", text, aic=aic)]


def _likelihood(
    data: Cutoffs, covariates: Covariates, transform: Transform
) -> tuple[MarkerAxis, MarkerLikelihood]:
    """The marker is standardised, so that its unit cannot affect the search."""
    reported = ~np.isnan(data.positives[:, 0])
    places = np.argsort(~reported, axis=1, kind="stable")[:, : reported.sum(1).max()]
    positives = np.take_along_axis(data.positives, places[:, None], axis=2)

    def counts_on(axis: MarkerAxis) -> Array:
        x = np.where(np.isnan(positives), np.nan, axis.of(np.array(data.values))[places][:, None])
        return np.stack(np.broadcast_arrays(x, positives, data.totals[..., None]), axis=-1)[None]

    axis = MarkerAxis(transform, 0, 1 if data.high else -1)
    rough = LogisticMarker().approximate(counts_on(axis))[0]
    # Without an intercept, a shift of the marker would change the model.
    centre = np.nanmean(rough[..., :2]) if covariates.restrictions()[None].size else 0
    axis = MarkerAxis(transform, axis.unit * centre, axis.unit * np.exp(rough[..., 2:].mean()))
    locations = covariates.for_outcomes(2)
    design = np.zeros((len(locations), 4, locations.shape[-1] + 2))
    design[:, :2, :-2], design[:, 2:, -2:] = locations, np.eye(2)
    return axis, MarkerLikelihood(LogisticMarker(), counts_on(axis), design, COMMON_SCALES)


def _steps(data: Cutoffs, likelihood: MarkerLikelihood, random_scale: bool) -> list[Step]:
    common = Step("common-scale", "a model with the same scales in all studies", likelihood)
    is_enough = ((~np.isnan(data.positives[:, 0])).sum(1) > 1).sum() >= _FOR_RANDOM_SCALES
    obstacle = f"Random scales need {_FOR_RANDOM_SCALES} studies with two or more cut-offs"
    random = likelihood.with_structure(RANDOM_SCALES)
    first = Step("random-scale", "", random, "" if is_enough else obstacle)
    return [first, common] if random_scale else [common]
