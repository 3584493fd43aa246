"""What a review of test accuracy reports beyond the model's own terms."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from metalib.base.errors import InputError
from metalib.engines.arrays import Array
from metalib.models.accuracy.model import MEASURES, AccuracyResult
from metalib.models.shared.counts import corrected_logits
from metalib.models.shared.funnel import FunnelTest, asymmetry


def prevalences_of(given: str | None, fit: AccuracyResult) -> list[float]:
    """Parse "5%, 0.2". By default 5%, 20% and the studies' median.

    >>> prevalences_of("5%, 0.2", None)
    [0.05, 0.2]
    """
    if given is None:
        sizes = fit.study_estimates().total
        median = (sizes["sensitivity"] / (sizes["sensitivity"] + sizes["specificity"])).median()
        return sorted({0.05, 0.2, min(max(round(median, 2), 0.01), 0.99)})
    try:
        parts = given.replace(" %", "%").replace(";", " ").replace(",", " ").split()
        values = [float(p[:-1]) / 100 if p.endswith("%") else float(p) for p in parts]
    except ValueError:
        values = []
    if not (0 < len(values) <= 10 and all(0 < value < 1 for value in values)):
        raise InputError(
            f"prevalence cannot be {given!r}. Give up to ten fractions or percentages between "
            "commas, such as 0.05,0.2 or 5%,20%."
        )
    return values


def predictive_values(fit: AccuracyResult, prevalences: Sequence[float] | Array) -> pd.DataFrame:
    """By prevalence, `ppv` and `npv` with their limits, from Bayes's rule on the odds.

    The limits are those of the likelihood ratios, so the prevalence counts as known. They are NaN
    if a measure was not modelled.

    >>> import metalib
    >>> fit = metalib.fit_accuracy(metalib.load("telomerase"), rho_interval="wald")
    >>> round(float(predictive_values(fit, [0.5]).ppv.item()), 3)
    0.897
    """
    p, (sensitivity, specificity) = np.asarray(prevalences), (fit[m].estimate for m in MEASURES)
    with np.errstate(invalid="ignore", divide="ignore"):
        positive, negative = (np.log(fit[term][2:]) for term in ("lr_positive", "lr_negative"))
        columns = {
            "ppv": p * sensitivity / (p * sensitivity + (1 - p) * (1 - specificity)),
            "ppv_lower": expit(logit(p) + positive[0]),
            "ppv_upper": expit(logit(p) + positive[1]),
            "npv": (1 - p) * specificity / ((1 - p) * specificity + p * (1 - sensitivity)),
            "npv_lower": expit(-logit(p) - negative[1]),
            "npv_upper": expit(-logit(p) - negative[0]),
        }
    return pd.DataFrame(columns, index=pd.Index(p, name="prevalence"))


def deeks_test(fit: AccuracyResult) -> FunnelTest:
    """Regress the log odds ratio on 1 / √ESS, weighting by the effective sample size ESS.

    ESS = 4 n₁ n₂ / (n₁ + n₂) (Deeks, Macaskill and Irwig 2005, J Clin Epidemiol 58:882). Studies
    with an empty cell get one half added to all four.

    >>> import metalib
    >>> deeks_test(metalib.fit_accuracy(metalib.load("pet"), rho_interval="wald")).reason
    'it needs at least 10 studies of both groups, and there are 9'
    """
    studies = fit.study_estimates()
    events, totals = (
        np.column_stack([studies[c][m] for m in MEASURES]) for c in ("events", "total")
    )
    size = 4 * totals.prod(1, dtype=float) / totals.sum(1)
    columns = {"log_dor": corrected_logits(events, totals)[0].sum(1), "ess": size}
    points = pd.DataFrame(columns, index=studies.index.unique("study")).dropna()
    return asymmetry(fit, points, points.log_dor, points.ess, "both groups")


def revman_parameters(fit: AccuracyResult) -> dict[str, dict[str, float]]:
    """What Review Manager asks for to draw a bivariate or an HSROC summary, under its names.

    >>> import metalib
    >>> fit = metalib.fit_accuracy(metalib.load("telomerase"), rho_interval="wald")
    >>> round(revman_parameters(fit)["Bivariate model"]["Cov(logits)"], 4)
    -0.7791
    """
    both = len(fit.outcomes) == 2
    hsroc = {"Lambda": "lambda", "Theta": "theta", "beta": "beta"}
    hsroc |= {"Var(accuracy)": "var_accuracy", "Var(threshold)": "var_threshold"}
    covariance = float(fit.between.iloc[0, 1]) if both else math.nan
    return {
        "Bivariate model": {
            "E(logitSe)": fit["logit_sensitivity"].estimate,
            "E(logitSp)": fit["logit_specificity"].estimate,
            "Var(logitSe)": fit["tau2_sensitivity"].estimate,
            "Var(logitSp)": fit["tau2_specificity"].estimate,
            "Cov(logits)": covariance,
            "Corr(logits)": 0.0 if covariance == 0 else fit["rho"].estimate,
        },
        "Confidence and prediction regions": {
            "SE(E(logitSe))": fit["logit_sensitivity"].se,
            "SE(E(logitSp))": fit["logit_specificity"].se,
            "Cov(Es)": float(fit.mean_covariance.iloc[0, 1]) if both else math.nan,
        },
        "HSROC model": {name: fit[f"hsroc_{term}"].estimate for name, term in hsroc.items()},
    }
