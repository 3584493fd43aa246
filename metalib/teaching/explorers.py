"""The explorers' figures. Each refits a real model to the sliders' values."""

from functools import cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit, logit

import metalib
from metalib.models.accuracy import AccuracyResult
from metalib.models.paired_result import PairedResult
from metalib.models.result import Result
from metalib.models.roc_lines import area, assumed_correlation, roc_moments
from metalib.plots.borrowing import borrowing_plots
from metalib.plots.paired import pairing_gain
from metalib.plots.style import (
    BLUE,
    INK,
    MODEL_STYLE,
    MUTED,
    RED,
    RULE,
    panels,
    reference_line,
    roc_axes,
    styled,
    unit_circle,
)
from metalib.reporting.numbers import number
from metalib.tables import at_threshold
from metalib.teaching.keys import telomerase_logits

_load, _logits = cache(metalib.load), cache(telomerase_logits)
_PAIRED_STUDIES = 11


@styled
def pooling_bias(truth: float, size: float, studies: float) -> Figure:
    """Both models on synthetic studies whose counts are evenly spaced binomial quantiles.

    `truth` is in percent. Quantiles, unlike random draws, leave the bias as the only error.

    >>> pooling_bias(90, 20, 30).axes[1].get_title("left")
    'Pooled, with 95% intervals'
    """
    quantiles = (np.arange(round(studies)) + 0.5) / round(studies)
    events = stats.binom.ppf(quantiles, round(size), truth / 100)
    table = pd.DataFrame({"study": range(len(events)), "events": events, "total": round(size)})
    figure, grid = panels(1, 2, 2.7)
    left, right = grid[0]
    counts, repeats = np.unique(events, return_counts=True)
    weights = 1 / (1 / (counts + 0.5) + 1 / (size - counts + 0.5))
    left.scatter(100 * counts / size, weights, 900 * repeats / studies, MUTED, alpha=0.6, lw=0)
    left.set(xlabel="Observed (%)", ylabel="Weight in the approximation", title="Synthetic studies")
    left.set_ylim(0, 1.25 * weights.max())
    left.margins(x=0.12)
    fits = {
        "binomial": metalib.fit_proportions(table, interval="wald"),
        "normal": metalib.fit_proportions(table, model="normal", correct="all"),
    }
    for place, (model, fit) in enumerate(fits.items()):
        centre, _, lower, upper = fit["proportion"].times(100)
        colour = MODEL_STYLE[model]["color"]
        right.plot([lower, upper], [place, place], color=colour, linewidth=2)
        right.plot(centre, place, "D", color=colour, markersize=6)
        right.text(centre, place - 0.15, f"{centre:.1f}%", ha="center", color=colour)
    right.set_yticks([0, 1], ["Binomial", "Approximation"])
    right.set(ylim=(1.6, -0.6), xlabel="Proportion (%)", title="Pooled, with 95% intervals")
    for axes in (left, right):
        reference_line(axes, x=truth)
    return figure


@styled
def boundary(noise: float) -> Figure:
    """The telomerase logits with their standard errors multiplied by `noise`.

    >>> boundary(1).axes[1].get_title("left")
    'Estimate: ρ = −1.00'
    """
    table = _logits().copy()
    table[["sensitivity_se", "specificity_se"]] *= noise
    fit = metalib.fit_outcomes(table, rho_interval="wald")
    figure, grid = panels(1, 2, 3.1)
    left, right = grid[0]
    x, y = table.specificity_estimate, table.sensitivity_estimate
    left.errorbar(x, y, table.sensitivity_se, table.specificity_se, "o", color=INK, ecolor=RULE)
    spreads, directions = np.linalg.eigh(fit.between.to_numpy())
    circle = 2 * unit_circle(100)
    outline = fit.means.to_numpy()[:, None] + directions * np.sqrt(spreads.clip(0)) @ circle
    left.plot(*outline[::-1], color=BLUE)
    left.set(xlim=(-2.5, 6.5), ylim=(-0.5, 2.8), title="The studies, and their true spread")
    left.set(xlabel="Logit specificity", ylabel="Logit sensitivity")
    right.plot(-fit.profile_rho() / 2, color=BLUE)
    reference_line(right, y=-stats.chi2.ppf(0.95, 1) / 2)
    rho = fit["rho[sensitivity,specificity]"].estimate
    title = (
        "A variance is 0, so ρ is undefined" if np.isnan(rho) else f"Estimate: ρ = {number(rho)}"
    )
    right.set(xlim=(-1, 1), ylim=(-6, 0.3), title=title)
    right.set(xlabel="Between-study correlation ρ", ylabel="Log-likelihood, from its peak")
    return figure


def lending(trial: float, correlation: float) -> Figure:
    """The hypertension trials, with one trial's within-study correlation changed.

    >>> lending(9, 0.78).axes[1].get_title("left")
    'Stroke: E = 0.889'
    """
    table = _load("hypertension").copy()
    table.loc[table.study == f"{trial:.0f}", "corr_cvd_stroke"] = correlation
    found = metalib.borrowing_of_strength(table)
    results = [found.with_primary(outcome) for outcome in found.outcomes]
    figure = borrowing_plots(results, ["CVD", "Stroke"])
    for axes, result in zip(figure.axes, results, strict=True):
        moved = result.contributions().loc[f"{trial:.0f}"]
        axes.plot(moved.w_hat, moved.w, "o", color=RED, mfc="none", markersize=10, mew=1.5)
    return figure


@cache
def _wells(threshold: int) -> tuple[AccuracyResult, Result]:
    one = metalib.fit_accuracy(at_threshold(_load("wells"), threshold), rho_interval="wald")
    return one, metalib.fit_thresholds(_load("wells"))


@styled
def slopes(slope: float, threshold: float) -> Figure:
    """Curves of one slope through the Wells studies at one threshold, and against their other one.

    >>> slopes(1, 1).axes[0].get_title("left")
    'One threshold: any slope fits'
    """
    seen = round(threshold)
    one, mrem = _wells(seen)
    figure, grid = panels(1, 2, 4.0)
    xi = np.linspace(-9, 9, 100)
    shrunken = one.study_estimates().shrunken.unstack(0)
    alphas = logit(shrunken.sensitivity) + slope * logit(shrunken.specificity)
    alpha = one.means["sensitivity"] + slope * one.means["specificity"]
    titles = "One threshold: any slope fits", "The other threshold can tell"
    for axes, shown, title in zip(grid[0], (seen, 3 - seen), titles, strict=True):
        own = 100 * expit(alphas.to_numpy() + slope * xi[:, None])
        axes.plot(100 * expit(xi), own, color=BLUE, alpha=0.25, linewidth=0.7)
        axes.plot(100 * expit(xi), 100 * expit(alpha + slope * xi), color=BLUE, linewidth=2.2)
        points = 100 * _wells(shown)[0].study_estimates().shrunken.unstack(0)
        axes.plot(100 - points.specificity, points.sensitivity, "o", color=INK, mfc="white")
        roc_axes(axes, title)
    assumed = assumed_correlation(np.array(slope), *roc_moments(one.between.to_numpy()))
    best_slope, best_area = (number(mrem[term].estimate) for term in ("beta", "auc"))
    texts = (
        f"Area {number(float(area(alpha, slope)))}\nAssumed correlation {number(float(assumed))}",
        f"The MREM uses both:\nslope {best_slope}, area {best_area}",
    )
    for axes, text in zip(grid[0], texts, strict=True):
        axes.text(97, 4, text, ha="right")
    return figure


@cache
def _margins_fit(correlation: float | None) -> PairedResult:
    margins = _load("trisomy")[:_PAIRED_STUDIES].drop(columns=["both_tp", "both_fp"])
    covariance = "separate" if correlation is None else "unstructured"
    return metalib.fit_paired(
        margins, model="normal", covariance=covariance, correlation=correlation
    )


def agreement(correlation: float) -> Figure:
    """The paired trisomy studies' margins, with one within-study correlation assumed for all.

    >>> agreement(0.6).axes[0].get_title("left")
    'Sensitivity (%)'
    """
    return pairing_gain(_margins_fit(None), _margins_fit(correlation))
