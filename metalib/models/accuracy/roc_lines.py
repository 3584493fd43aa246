"""Straight lines in logit ROC space: logit sensitivity = α + β logit(1 − specificity)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from metalib.base.errors import InputError
from metalib.base.notes import Note, without
from metalib.engines.arrays import Array
from metalib.models.accuracy.model import AccuracyResult
from metalib.models.shared.inference import as_rate
from metalib.models.shared.joint import JointModel
from metalib.models.shared.options import rates_of
from metalib.models.shared.refitting import refittable
from metalib.models.shared.result import Estimate, Result

LINES = {
    "eta_on_xi": "η on ξ",
    "xi_on_eta": "ξ on η",
    "d_on_s": "D on S",
    "rutter_gatsonis": "Rutter and Gatsonis",
    "major_axis": "Major axis",
}
_GRID, _SPACING = np.linspace(-36, 36, 289, retstep=True)
_WEIGHTS = _SPACING * expit(_GRID) * expit(-_GRID)


def area(alpha: Array | float, beta: Array | float) -> Array:
    """The area under the ROC curve, to about 1e-12.

    The trapezoid rule is that accurate on the logit scale, along the flatter axis.

    >>> float(area(0.0, 2.0).round(12)), float(area(2.368, 0.224).round(4))
    (0.5, 0.909)
    """
    alpha, beta = np.asarray(alpha)[..., None], np.asarray(beta)[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        steep = expit((alpha - _GRID) / np.abs(beta))
    return np.where(np.abs(beta) > 1, steep, expit(alpha + beta * _GRID)) @ _WEIGHTS


def roc_moments(between: Array) -> tuple[Array, Array, Array]:
    """σ²ξ, σξη and σ²η from covariances of the logits of sensitivity and specificity."""
    return between[..., 1, 1], -between[..., 0, 1], between[..., 0, 0]


def line_slopes(var_xi: Array, covariance: Array, var_eta: Array) -> dict[str, Array]:
    """Table 1 of Hamza et al. 2009, from the between-study covariance of ξ and η.

    >>> slopes = line_slopes(*np.array([1.306, 0.139, 0.317]))
    >>> [round(float(slope), 3) for slope in slopes.values()]
    [0.106, 2.281, 0.316, 0.493, 0.138]
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = (
            covariance / var_xi,
            var_eta / covariance,
            (var_eta + covariance) / (var_xi + covariance),
            np.sqrt(var_eta / var_xi),
            np.tan(np.arctan2(2 * covariance, var_xi - var_eta) / 2),
        )
    return dict(zip(LINES, slopes, strict=True))


def assumed_correlation(slope: Array, var_xi: Array, covariance: Array, var_eta: Array) -> Array:
    """The correlation of a study's intercept with its ξ, if its own line had this slope."""
    var_alpha = var_eta - 2 * slope * covariance + slope**2 * var_xi
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = (covariance - slope * var_xi) / np.sqrt(var_alpha * var_xi)
    return np.where(var_alpha > 1e-9 * var_eta, correlation, np.nan)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SummaryLines(Result):
    """The result of `summary_lines`."""

    def curve(self, line: str, specificities: Array | list[float]) -> pd.Series:
        """The sensitivity along one of the lines."""
        alpha, beta = (self[f"{term}[{line}]"].estimate for term in ("alpha", "beta"))
        specificities = rates_of("specificities", specificities)
        index = pd.Index(specificities, name="specificity")
        return pd.Series(expit(alpha - beta * logit(specificities)), index, name="sensitivity")

    def _pooled(self, model: JointModel) -> dict[str, Estimate]:
        return _line_terms(model)


@refittable
def summary_lines(fit: AccuracyResult) -> SummaryLines:
    """The five summary ROC lines that one bivariate fit allows (Hamza et al. 2009, Table 1).

    Each has the terms `alpha`, `beta`, `auc` and `assumed_correlation`, and `gamma[LINE,NAME]` for
    the shift of its intercept by each covariate. One point per study cannot choose among them.

    >>> import metalib
    >>> fit = metalib.fit_accuracy(metalib.tables.at_threshold(metalib.load("wells"), 1))
    >>> summary_lines(fit)["assumed_correlation[eta_on_xi]"].estimate
    0.0
    """
    if not isinstance(fit, AccuracyResult):
        raise InputError("The summary lines are drawn from a result of fit_accuracy. Fit it first.")
    if not fit.correlated:
        raise InputError(f"The summary lines need a bivariate fit, and this one is {fit.model}.")
    model = fit._model
    estimates, notes = _line_terms(model), []
    if _on_boundary(model):
        notes.append(
            "Where the lines coincide, it is only because the correlation is on its boundary. The "
            "four lines that depend on it have no valid standard errors there."
        )
    if not np.diag(model.between).all():
        notes.append("A between-study variance is 0, so the studies trace no line.")
    if improper := [LINES[line] for line in LINES if estimates[f"beta[{line}]"].estimate <= 0]:
        notes.append(
            f"Improper curves: {', '.join(improper)}. Their sensitivity falls as false positives "
            "rise, which no ROC curve can do, so they are given no area. Do not report them."
        )
    return SummaryLines(
        kind="accuracy",
        model=f"summary lines of the {fit.model} model",
        family=fit.family,
        correlated=True,
        method=fit.method,
        scale="logit",
        level=fit.level,
        interval=fit.interval,
        studies=fit.studies,
        rows=fit.rows,
        estimates=estimates,
        convergence=fit.convergence,
        definitions=(
            "Each line is logit sensitivity = alpha + beta logit(1 − specificity). It is the "
            "studies' average curve only if intercepts and thresholds have assumed_correlation.",
        ),
        notes=(
            *without(fit.notes, "curve", "small_sample"),
            *(Note("caution", text) for text in notes),
        ),
        _fitted=model,
    )


def _on_boundary(model: JointModel) -> bool:
    return abs(model.rho(0, 1, "wald").estimate) == 1


def _line_terms(model: JointModel) -> dict[str, Estimate]:
    means, between = model.nearby
    moments, varies = roc_moments(between), np.diag(model.between).all()
    rows = dict(zip(model.covariates.names, np.eye(len(model.row)), strict=True))
    shifts = {
        name: replace(model, row=row).nearby[0]
        for name, row in rows.items()
        if name != "Intercept" and "Intercept" in rows
    }
    estimates: dict[str, Estimate] = {}
    for line, slope in line_slopes(*moments).items():
        slope = slope if varies and np.isfinite(slope).all() else np.full(len(slope), np.nan)
        alpha = means[:, 0] + slope * means[:, 1]
        values = {f"alpha[{line}]": alpha, f"beta[{line}]": slope}
        values |= {f"gamma[{line},{name}]": m[:, 0] + slope * m[:, 1] for name, m in shifts.items()}
        terms = {term: model.estimate(nearby) for term, nearby in values.items()}
        auc = as_rate(model.estimate(logit(area(alpha, slope)))) if slope[0] > 0 else Estimate()
        terms[f"auc[{line}]"] = auc
        # On the boundary the delta method sees no uncertainty in ρ, on which four slopes depend.
        if line != "rutter_gatsonis" and _on_boundary(model):
            terms = {term: Estimate(value.estimate) for term, value in terms.items()}
        assumed = float(assumed_correlation(slope, *moments)[0])
        estimates |= terms | {f"assumed_correlation[{line}]": Estimate(round(assumed, 12) + 0.0)}
    return estimates
