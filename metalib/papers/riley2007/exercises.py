"""The exercises' keys and the explorer of the lesson on Riley et al. 2007."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import metalib
from metalib.formatting import number
from metalib.models.accuracy.model import AccuracyResult
from metalib.plots.style import (
    BLUE,
    INK,
    RULE,
    panels,
    reference_line,
    styled,
    unit_circle,
)
from metalib.teaching import Question
from metalib.teaching.keys import FunctionKey, Key, exercise

# The explorer's stops on the page, closest together where the ellipse collapses.
NOISES = [0.1, 0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 1, 1.25, 1.5, 2]

QUESTIONS = [
    Question(
        r"A joint fit of eight studies gives $\hat\rho = -1$. What does that show?",
        right="In one direction, noise alone explains the scatter",
        because=r"It is the two-dimensional form of $\hat\tau^2 = 0$.",
        wrong={
            "The fit has failed, so its pooled values are of no use": "It is a proper maximum, on "
            "the edge of the range.",
            "The true values show a perfect trade-off": "A moderate correlation often gives this "
            "estimate too. Look at the profile interval.",
        },
    ),
    Question(
        r"What should your report of that fit say about $\rho$?",
        right="That it is on the boundary, with its profile interval",
        because="The interval shows which correlations the studies allow.",
        wrong={
            "That it is −1, with its standard error and Wald interval": "On the boundary there is "
            "no standard error.",
            "That it is −1, and nothing more": "Readers would take that for a perfect trade-off.",
        },
    ),
    Question(
        "Why is the within-study correlation of sensitivity and specificity 0?",
        right="They come from different people",
        because="Luck among the diseased says nothing about luck among the healthy.",
        wrong={
            "There is no trade-off between them": r"A trade-off is $\rho$, between studies.",
            "No study reports it, so we have to assume 0": "That may be so for two outcomes in the "
            "same patients. Here the design settles it.",
        },
    ),
    Question(
        "Where should you look for the true accuracy of the test in a new study?",
        right="In the prediction region",
        because="It includes the real differences between studies.",
        wrong={
            "In the confidence region": "That is for the typical study, and shrinks as studies "
            "are added.",
            "Exactly at the pooled point": "Studies differ, so a new one is unlikely to lie there.",
        },
    ),
    Question(
        r"Two outcomes come from the same patients, and no trial reports $r_i$. What do you do?",
        right="Try a range of values for it",
        because=r"The guess can move $\rho$ a long way, so show that your conclusion holds.",
        wrong={
            "Leave it to the model to estimate from the trials": r"This model estimates $\rho$. "
            "You supply $r_i$.",
            "Use the correlation of the trials' estimates": r"That is a blend of $r_i$ and $\rho$.",
        },
    ),
]


@exercise
def _subtract_the_noise() -> Key:
    variance, covariance, noise = 1, -0.6, 0.5
    mistakes = {
        "That is the observed correlation. Take the noise off the variances.": covariance
        / variance,
        "A fit would stop there. What does the subtraction itself give?": -1,
        "Independent errors add nothing to the covariance.": (covariance - noise)
        / (variance - noise),
        "Divide by the two standard deviations, not the variances.": covariance
        / (variance - noise) ** 2,
    }
    return Key(covariance / (variance - noise), mistakes, "Find the true variances first.", 0.01)


@cache
def _telomerase_fit() -> AccuracyResult:
    return metalib.fit_accuracy(metalib.load("telomerase"), model="normal")


def telomerase_logits() -> pd.DataFrame:
    """The telomerase studies as a table of two outcomes."""
    return _telomerase_fit().as_outcomes()


@exercise
def _less_noise() -> Key:
    logits = telomerase_logits()

    def rho(first: float, second: float) -> float:
        scaled = logits.assign(
            sensitivity_se=first * logits.sensitivity_se,
            specificity_se=second * logits.specificity_se,
        )
        return metalib.fit_outcomes(scaled, rho_interval="wald")[
            "rho[sensitivity,specificity]"
        ].estimate

    mistakes = {
        "That is ρ with the original standard errors, or larger ones. Make them smaller.": rho(
            1, 1
        ),
        "That is ρ with the standard errors quartered. Four times the people halves them.": rho(
            0.25, 0.25
        ),
        "That is ρ with only the sensitivity's standard errors halved. Halve both.": rho(0.5, 1),
        "That is ρ with only the specificity's standard errors halved. Halve both.": rho(1, 0.5),
    }
    return Key(rho(0.5, 0.5), mistakes, "Scale both columns of standard errors, once only.", 0.005)


@exercise
def _how_sure_is_rho() -> Key:
    fit = partial(metalib.fit_accuracy, metalib.load("telomerase"))
    rho = fit()["rho"]
    mistakes = {
        "That is the estimate and the lower limit. Look at the other end.": rho.lower,
        "That is the normal model's limit. Use the default model.": fit(model="normal")[
            "rho"
        ].upper,
    }
    return Key(rho.upper, mistakes, "Take `.upper` of the term `rho`.", 0.005)


@exercise
def _after_a_positive_scan() -> Key:
    fit, before = metalib.fit_accuracy(metalib.load("pet"), rho_interval="wald"), 0.2
    positive, negative = (fit[f"lr_{result}"].estimate for result in ("positive", "negative"))
    odds = before / (1 - before)

    def after(table: str, model: Literal["binomial", "normal"]) -> float:
        other = metalib.fit_accuracy(metalib.load(table), model=model, rho_interval="wald")
        return odds / (odds + 1 / other["lr_positive"].estimate)

    mistakes = {
        "That is the sensitivity, which starts from having the disease.": fit[
            "sensitivity"
        ].estimate,
        "Those are odds. Turn them back into a probability.": odds * positive,
        "A likelihood ratio multiplies the odds, not the probability.": before * positive,
        "Turn the 20% into odds first.": before * positive / (1 + before * positive),
        "That is the chance after a positive telomerase test. Fit the PET studies.": after(
            "telomerase", "binomial"
        ),
        "That is what the normal model gives. Use the default model.": after("pet", "normal"),
        "That is after a negative scan.": odds * negative / (1 + odds * negative),
    }
    right = odds * positive / (1 + odds * positive)
    return Key(right, mistakes, "Go from probability to odds, multiply, and go back.", 0.005)


@exercise
def _observed_correlation() -> FunctionKey:
    def shared(tau1: float, tau2: float, rho: float, se1: float, se2: float, r: float) -> float:
        return rho * tau1 * tau2 + r * se1 * se2

    def spread(tau1: float, tau2: float, rho: float, se1: float, se2: float, r: float) -> float:
        return math.hypot(tau1, se1) * math.hypot(tau2, se2)

    def right(*given: float) -> float:
        return shared(*given) / spread(*given)

    def added_correlations(
        tau1: float, tau2: float, rho: float, se1: float, se2: float, r: float
    ) -> float:
        return rho + r

    def added_sds(tau1: float, tau2: float, rho: float, se1: float, se2: float, r: float) -> float:
        return shared(tau1, tau2, rho, se1, se2, r) / ((tau1 + se1) * (tau2 + se2))

    def errors_share(covariance: Callable[[float, float, float], float]) -> Callable[..., float]:
        def mistaken(
            tau1: float, tau2: float, rho: float, se1: float, se2: float, r: float
        ) -> float:
            total = rho * tau1 * tau2 + covariance(se1, se2, r)
            return total / spread(tau1, tau2, rho, se1, se2, r)

        return mistaken

    mistakes: dict[str, Callable[..., float]] = {
        "That takes `r` for the errors' covariance. Multiply it by both standard errors.": (
            errors_share(lambda se1, se2, r: r)
        ),
        "The errors have a covariance too. Add it.": lambda *given: right(*given[:5], 0),
        "Correlations do not add. Turn each into a covariance first.": added_correlations,
        "That is the covariance. Divide it by the two standard deviations.": shared,
        "Standard deviations do not add. Add the variances, and take the root.": added_sds,
        "Divide by the standard deviations, not the variances.": lambda *given: (
            right(*given) / spread(*given)
        ),
    }
    inputs = [(1, 1, -1, 1, 1, 0), (1, 1, 0, 1, 1, 0.8), (0.4, 1.8, -0.7, 0.5, 0.9, 0.3)]
    return FunctionKey(
        right, inputs, mistakes, "Each `...` follows the pattern of the line above it."
    )


@styled
def boundary(noise: float) -> Figure:
    """The telomerase logits with their standard errors multiplied by `noise`.

    >>> boundary(1).axes[1].get_title("left")
    'Estimate: ρ = −1.00'
    """
    table = telomerase_logits()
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
    right.set(xlim=(-1, 1), xticks=[-1, -0.5, 0, 0.5, 1], ylim=(-6, 0.3), title=title)
    right.set(xlabel="Between-study correlation ρ", ylabel="Log-likelihood, from its peak")
    return figure
