"""The exercises' keys and the explorer of the lesson on Hamza et al. 2009."""

from collections.abc import Callable
from functools import cache

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit, logit

import metalib
from metalib.base.resources import DATA
from metalib.engines.arrays import Array
from metalib.formatting import number
from metalib.models.accuracy.model import AccuracyResult
from metalib.models.accuracy.roc_lines import area, assumed_correlation, roc_moments
from metalib.models.shared.result import Result
from metalib.plots.style import BLUE, INK, panels, roc_axes, styled
from metalib.tables import at_threshold
from metalib.teaching import Question
from metalib.teaching.keys import FunctionKey, Key, exercise

QUESTIONS = [
    Question(
        "A thousand large studies each report one threshold. What do they settle?",
        right="The typical sensitivity and specificity, but not the slope of a study's curve",
        because="Any slope fits the cloud of points, each with its own assumed correlation.",
        wrong={
            "The whole summary curve, since so many points cover every part of it": "More points "
            "pin down the cloud. They still do not show which way a study would move if it changed "
            "its threshold.",
            "Which of the five lines is right": "All five come from the same fit, so they fit "
            "equally well with any number of studies.",
        },
    ),
    Question(
        "A summary line through one point from each study runs downhill. What does that show?",
        right="That the more sensitive studies tended to be more specific too",
        because="It describes how the studies differ. No study's own curve can run downhill.",
        wrong={
            "That within a typical study, a looser threshold would miss more of the cases": "A "
            "looser threshold keeps every earlier positive, so it cannot miss more.",
            "That the test is worse than chance": "That depends on where the points lie, and not "
            "on the slope through them.",
        },
    ),
    Question(
        "Why not enter each threshold of a study as if it were a study of its own?",
        right="The same people would be counted several times",
        because="The multinomial counts each person once, in one category.",
        wrong={
            "Empty cells would need a correction": "A binomial model copes with empty cells too.",
            "The resulting studies would all have different sizes": "Different sizes are no "
            "obstacle to pooling.",
        },
    ),
    Question(
        "Why report the accuracy at each threshold, and not only the area?",
        right="Much of the area can lie where no study has a threshold",
        because="There the curve rests on the line staying straight.",
        wrong={
            "The area has no confidence interval": "It has one, but that takes the shape as given.",
            "The area depends on the prevalence of disease in the studies": "It is made of "
            "sensitivities and specificities, in which the prevalence plays no part.",
        },
    ),
    Question(
        "One study causes most of the spread between studies, and you find no fault in it. What "
        "do you report?",
        right="The results with and without it",
        because="Readers can then see how much rests on that study.",
        wrong={
            "Only the result without it, as the cleaner one": "Dropping a study for its result "
            "hides real differences, and makes the prediction band too narrow.",
            "Only the result with it": "That is the main result, but readers should know that one "
            "study shapes it.",
        },
    ),
]


@exercise
def _through_one_point() -> Key:
    def sensitivity(slope: float) -> float:
        return expit(logit(0.7) + slope * (logit(0.3) - logit(0.1)))

    mistakes = {
        "That is the steep line alone. Subtract the shallow one.": sensitivity(2),
        "That is the shallow line alone.": sensitivity(0.5),
        "That is on the logit scale. Turn each into a sensitivity first.": logit(sensitivity(2))
        - logit(sensitivity(0.5)),
        "That is the gap between two lines that run downhill. ξ is the logit of one minus the "
        "specificity.": sensitivity(-2) - sensitivity(-0.5),
        "That is the shallow line less the steep one. Subtract the other way round.": (
            sensitivity(0.5) - sensitivity(2)
        ),
    }
    return Key(
        sensitivity(2) - sensitivity(0.5), mistakes, "Move along each line in logits.", 0.005
    )


@exercise
def _another_threshold() -> Key:
    def slope(threshold: int, line: str) -> float:
        fit = metalib.fit_accuracy(
            at_threshold(metalib.load("wells"), threshold), rho_interval="wald"
        )
        return metalib.summary_lines(fit)[f"beta[{line}]"].estimate

    mistakes = {
        "That is still threshold 1.": slope(1, "eta_on_xi"),
        "That has the right size but the wrong sign. ξ is minus the logit of specificity.": -slope(
            2, "eta_on_xi"
        ),
        "That is the regression the other way round.": slope(2, "xi_on_eta"),
        "That is Rutter and Gatsonis's line, which cannot slope downwards.": slope(
            2, "rutter_gatsonis"
        ),
    }
    return Key(slope(2, "eta_on_xi"), mistakes, "Take the term `beta[eta_on_xi]`.", 0.005)


@exercise
def _second_point() -> Key:
    study = metalib.load("wells").iloc[1]
    diseased, healthy = (
        study.filter(like=group).to_numpy(float) for group in ("diseased", "healthy")
    )
    rates = [counts / counts.sum() for counts in (diseased, healthy)]
    cumulative = [shares.cumsum() for shares in rates]

    def slope(points: list, scale: Callable = logit) -> float:
        rise, run = (scale(side[1]) - scale(side[0]) for side in points)
        return rise / run

    mistakes = {
        "At threshold 2, categories 1 and 2 both count as positive.": slope(rates),
        "That is the slope in proportions. Take logits first.": slope(cumulative, float),
        "That is upside down. Sensitivity is on the vertical axis.": 1 / slope(cumulative),
    }
    return Key(slope(cumulative), mistakes, "Find the two points (ξ, η) first.", 0.01)


@exercise
def _own_line() -> FunctionKey:
    def line(eta: Array, xi: Array) -> tuple[float, float]:
        beta = (eta[1] - eta[0]) / (xi[1] - xi[0])
        return eta[0] - beta * xi[0], beta

    def positive(counts: Array) -> Array:
        return logit(counts.cumsum()[:2] / counts.sum())

    mistakes: dict[str, Callable[[Array, Array], object]] = {
        "At threshold 2, categories 1 and 2 both count as positive.": lambda d, h: line(
            logit(d / d.sum()), logit(h / h.sum())
        ),
        "That is the line in proportions. Take logits first.": lambda d, h: line(
            expit(positive(d)), expit(positive(h))
        ),
        "The axes are swapped. η, from the diseased, is the vertical one.": lambda d, h: line(
            positive(h), positive(d)
        ),
        "Your line runs downhill. ξ is the logit of one minus the specificity.": lambda d, h: line(
            positive(d), -positive(h)
        ),
        "Return the intercept first, and then the slope.": lambda d, h: line(
            positive(d), positive(h)
        )[::-1],
    }
    wells = metalib.load("wells").iloc[[1, 3, 8]]
    counts = (wells.filter(like=group).to_numpy(int) for group in ("diseased", "healthy"))
    return FunctionKey(
        lambda diseased, healthy: line(positive(diseased), positive(healthy)),
        list(zip(*counts, strict=True)),
        mistakes,
        "Return two numbers: α = η − βξ at either point, and β, the rise in η over that in ξ.",
    )


@exercise
def _new_score() -> Key:
    table = metalib.read(DATA / "templates" / "thresholds.csv")
    fit = metalib.fit_thresholds(table, interval="small_sample")
    sloped = fit.refit(random_slope=True)
    # The lesson fits with and without a random slope, and the question names no kind of interval.
    variants = [sloped, fit.with_interval("wald"), sloped.with_interval("wald")]
    mistakes = {
        "That is the estimate. Give its lower limit.": fit["sensitivity[2]"].estimate,
        "That is the upper limit. Give the lower one.": fit["sensitivity[2]"].upper,
        "That is for threshold 1, the strict one, which misses most.": fit["sensitivity[1]"].lower,
        "That is the lower limit of the specificity.": fit["specificity[2]"].lower,
    }
    return Key(
        fit["sensitivity[2]"].lower,
        mistakes,
        "Take the threshold that misses fewer cases, and find its term in the fit's `tidy()`.",
        also_right=[variant["sensitivity[2]"].lower for variant in variants],
    )


@cache
def _wells(threshold: int) -> tuple[AccuracyResult, Result]:
    one = metalib.fit_accuracy(at_threshold(metalib.load("wells"), threshold), rho_interval="wald")
    return one, metalib.fit_thresholds(metalib.load("wells"))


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
        f"Fitted to both thresholds:\nslope {best_slope}, area {best_area}",
    )
    for axes, text in zip(grid[0], texts, strict=True):
        axes.text(97, 4, text, ha="right")
    return figure
