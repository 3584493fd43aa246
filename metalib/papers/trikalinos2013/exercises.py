"""The exercises' keys and the explorer of the lesson on Trikalinos et al. 2013."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from matplotlib.figure import Figure

import metalib
from metalib.base.resources import DATA
from metalib.models.paired.result import PairedResult
from metalib.models.shared.result import Result
from metalib.papers.trikalinos2013.described import PAIRED_STUDIES
from metalib.plots.paired import pairing_gain
from metalib.teaching import Question
from metalib.teaching.keys import FunctionKey, Key, exercise

QUESTIONS = [
    Question(
        "Two tests were given to the same people, and their 95% intervals for sensitivity overlap. "
        "What follows?",
        right="Nothing yet: the difference needs an interval of its own",
        because="Errors that the tests share widen both intervals, but cancel in the difference.",
        wrong={
            "These studies cannot tell the two tests' sensitivities apart": "The interval of their "
            "difference may still leave out zero.",
            "The studies are too few": "Overlap says nothing about the number of studies.",
        },
    ),
    Question(
        "Which estimate usually gains most from pooling two tests together?",
        right="The difference between the tests",
        because="Its variance falls by twice the covariance, which separate analyses set to zero.",
        wrong={
            "Each test's own sensitivity and specificity": "The two clouds cast much the same "
            "shadows on the axes.",
            "The prevalence of the disease": "The model takes each group's size as given.",
        },
    ),
    Question(
        "A study gives each test's two-by-two table, but not how many were positive on both. What "
        "do you enter as its joint count?",
        right="Nothing: leave it blank",
        because="The model adds up the probabilities of all the tables that fit the margins.",
        wrong={
            "Zero": "That claims that nobody was positive on both tests.",
            "The most likely value": "It would be analysed as if someone had counted it.",
            "Nothing: leave the study out": "Its margins still inform both tests' rates.",
        },
    ),
    Question(
        "Every study gave test A to one group of patients and test B to another. Are the tests' "
        "results still linked?",
        right="They may be, between studies",
        because="A study's setting and patients can move both tests' true rates together.",
        wrong={
            "Yes, within each study": "That link needs the same people to have had both tests.",
            "No, not at all": "The two groups still come from one setting.",
        },
    ),
    Question(
        "Of 100 patients, test A detects 80 and test B 70. When is their difference most precise?",
        right="When 70 are positive on both",
        because="The more the tests agree, the larger the covariance that is subtracted.",
        wrong={
            "When 56 are positive on both": "The tests are then independent, and nothing cancels.",
            "When 50 are positive on both": "The covariance is then negative, and adds variance.",
        },
    ),
]


@exercise
def _smallest_overlap() -> Key:
    people, first, second = 100, 80, 70
    mistakes = {
        "That is the largest overlap. Make the two tests disagree as often as they can.": min(
            first, second
        ),
        "That is the overlap of independent tests. It can be smaller.": first * second / people,
        "There are not enough people for the tests never to agree.": 0,
    }
    return Key(first + second - people, mistakes, "How many of B's positives can A have missed?")


@exercise
def _paired_error() -> Key:
    people, first, second, both = 100, 0.8, 0.7, 0.68
    apart, covariance = first * (1 - first) + second * (1 - second), both - first * second

    def error(times: int) -> float:
        return math.sqrt((apart - times * covariance) / people)

    mistakes = {
        "That takes the tests as independent. Allow for their covariance.": error(0),
        "Subtract the covariance twice.": error(1),
        "The covariance is subtracted for a difference, and added for a sum.": error(-2),
        "That is the variance. Take its square root.": error(2) ** 2,
    }
    return Key(error(2), mistakes, "Divide the variances and the covariance by 100.", 0.0005)


@exercise
def _logit_difference() -> FunctionKey:
    def error(
        a: int, b: int, both: int, n: int, times: int = 2, slopes: bool = True, power: float = 0.5
    ) -> float:
        spread_a, spread_b = a / n * (1 - a / n), b / n * (1 - b / n)
        covariance = (both / n - a * b / n**2) / (spread_a * spread_b if slopes else 1)
        return ((1 / spread_a + 1 / spread_b - times * covariance) / n) ** power

    def of_rates(a: int, b: int, both: int, n: int) -> float:
        return math.sqrt(a + b - 2 * both - (a - b) ** 2 / n) / n

    mistakes: dict[str, Callable[..., float]] = {
        "That takes the tests as independent. Allow for their covariance.": partial(error, times=0),
        "Subtract the covariance twice.": partial(error, times=1),
        "The covariance is subtracted for a difference, and added for a sum.": partial(
            error, times=-2
        ),
        "The covariance needs the two slopes too.": partial(error, slopes=False),
        "That is the variance. Take its square root.": partial(error, power=1),
        "That is for the rates themselves. Multiply by the slopes of their logits.": of_rates,
    }
    inputs = [(12, 10, 9, 24), (25, 40, 19, 400), (80, 70, 68, 100), (30, 60, 10, 100)]
    return FunctionKey(error, inputs, mistakes, "Turn the counts into shares of `n` first.")


def _paired_example(**options: Any) -> Result:
    return metalib.fit_paired(metalib.read(DATA / "templates" / "paired.csv"), **options)


@exercise
def _new_comparison() -> Key:
    fit, term = _paired_example(interval="small_sample"), "sensitivity_difference[ct,mri]"
    normal, separate = fit.refit(model="normal"), fit.refit(covariance="separate")
    subtracted = fit["sensitivity[ct]"].lower - fit["sensitivity[mri]"].lower
    mistakes = {
        "That is the estimate. Give its lower limit.": fit[term].estimate,
        "That is the upper limit. Give the lower one.": fit[term].upper,
        "That is the limit for MRI minus CT. Give the one for CT minus MRI.": -fit[term].upper,
        "That is from the normal approximation. Use the default model.": normal[term].lower,
        "That is the specificity.": fit["specificity_difference[ct,mri]"].lower,
        "That is from separate analyses. Use the default model.": separate[term].lower,
        "Limits cannot be subtracted. The difference is a term of its own.": subtracted,
    }
    # The question itself names no kind of interval.
    wald = fit.estimates_with("wald")[term].lower
    advice = "Find the difference in the fit's `tidy()`."
    return Key(fit[term].lower, mistakes, advice, also_right=[wald])


@exercise
def _ignore_the_pairing() -> Key:
    joint, term = _paired_example(), "sensitivity_difference[ct,mri]"
    separate = _paired_example(covariance="separate")
    right = separate[term].se / joint[term].se
    mistakes = {
        "That is upside down. Divide the separate one by the joint one.": 1 / right,
        "That is for CT's own sensitivity. Use the difference.": separate["sensitivity[ct]"].se
        / joint["sensitivity[ct]"].se,
        "That keeps the link between studies. Set `covariance` instead.": _paired_example(
            pairing=False
        )[term].se
        / joint[term].se,
        "That is the ratio of the variances.": right**2,
    }
    on_logits = separate[f"logit_{term}"].se / joint[f"logit_{term}"].se
    advice = "Compare `.se` of the same term in the two fits."
    return Key(right, mistakes, advice, 0.01, also_right=[on_logits])


@cache
def _margins_fit(correlation: float | None) -> PairedResult:
    margins = metalib.load("trisomy")[:PAIRED_STUDIES].drop(columns=["both_tp", "both_fp"])
    covariance: Any = "separate" if correlation is None else "unstructured"
    return metalib.fit_paired(
        margins, model="normal", covariance=covariance, correlation=correlation
    )


def agreement(correlation: float) -> Figure:
    """The paired trisomy studies' margins, with one within-study correlation assumed for all.

    >>> agreement(0.6).axes[0].get_title("left")
    'Sensitivity (%)'
    """
    return pairing_gain(_margins_fit(None), _margins_fit(correlation))
