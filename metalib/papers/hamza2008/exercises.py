"""The exercises' keys and the explorer of the lesson on Hamza, van Houwelingen and Stijnen 2008."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit, logit

import metalib
from metalib.plots.style import (
    MODEL_STYLE,
    MUTED,
    panels,
    reference_line,
    styled,
)
from metalib.teaching.keys import FunctionKey, Key, exercise
from metalib.teaching.questions import Question

# How the lesson itself calls the normal approximation, and the halves of that call.
_LESSON_OPTIONS: list[dict[str, Any]] = [
    {"method": "DL", "correct": "all"},
    {"method": "DL"},
    {"correct": "all"},
]


def _pooled(
    table: pd.DataFrame,
    measure: Literal["sensitivity", "specificity"] = "sensitivity",
    **options: Any,
) -> float:
    fit = metalib.fit_proportions(table, measure=measure, interval="wald", **options)
    return fit["proportion"].estimate


@exercise
def _lucky_study() -> Key:
    def ratio(added: float) -> float:
        lucky, unlucky = (1 / (x + added) + 1 / (25 - x + added) for x in (24, 21))
        return lucky / unlucky

    mistakes = {
        "That is upside down. A weight is one over the variance.": 1 / ratio(0.5),
        "Add one half to both cells of both studies first.": ratio(0),
        "The sizes are equal, but the variance also depends on the count.": 1,
        "A weight is one over the variance, not the standard error.": math.sqrt(ratio(0.5)),
    }
    return Key(ratio(0.5), mistakes, "Work out each study's variance from its two cells.", 0.01)


@exercise
def _smaller_correction() -> Key:
    pet = metalib.load("pet")
    normal = partial(_pooled, pet, model="normal")
    mistakes = {
        "That is what the default correction of one half gives. Set `correction`.": normal(),
        "That is the lesson's own fit, with one half. Set `correction`.": normal(
            **_LESSON_OPTIONS[0]
        ),
        "That is the binomial model, which needs no correction.": _pooled(pet),
        "That is the specificity.": normal("specificity", correction=0.01),
        "That is a logit. Use the term `proportion`.": logit(normal(correction=0.01)),
    }
    return Key(
        normal(correction=0.01),
        mistakes,
        "Add `correction=0.01` to the call, and take the estimate of `proportion`.",
        also_right=[normal(correction=0.01, **options) for options in _LESSON_OPTIONS],
    )


@exercise
def _more_studies() -> Key:
    pet = metalib.load("pet")
    larger = pet.assign(tp=10 * pet.tp, fn=10 * pet.fn)
    copies = pd.concat([pet] * 10).assign(study=range(10 * len(pet)))
    normal = partial(_pooled, model="normal")
    mistakes = {
        "That is for the table as it was. Fit `repeated`.": normal(pet),
        "That is the lesson's fit of nine studies. Fit `repeated`.": normal(
            pet, **_LESSON_OPTIONS[0]
        ),
        'That is the binomial model, which is the default. Add `model="normal"`.': _pooled(copies),
        "That is for larger studies, and not for more of them.": normal(larger),
        "That is a logit. Use the term `proportion`.": logit(normal(copies)),
    }
    return Key(
        normal(copies),
        mistakes,
        'Fit `repeated` with `measure="sensitivity"` and `model="normal"`, and give `proportion`.',
        0.0005,
        also_right=[normal(copies, **options) for options in _LESSON_OPTIONS],
    )


@exercise
def _next_study() -> Key:
    fit = partial(metalib.fit_proportions, metalib.load("telomerase"))
    pooled = fit(measure="specificity")
    mistakes = {
        "That limit is for the median study. Use `prediction`.": pooled["proportion"].lower,
        "That is the upper limit.": pooled["prediction"].upper,
        "That is for the sensitivity.": fit(measure="sensitivity")["prediction"].lower,
        "That is the normal approximation. Use the default model.": fit(
            measure="specificity", model="normal"
        )["prediction"].lower,
    }
    return Key(
        pooled["prediction"].lower,
        mistakes,
        "Take the lower limit of the term `prediction`, for the specificity.",
        also_right=[pooled.with_interval("small_sample")["prediction"].lower],
    )


@exercise
def _true_rate() -> FunctionKey:
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def average(
        x: int, n: int, mu: float, tau: float, *, prior: bool = True, count: bool = True
    ) -> float:
        rates = expit(mu + tau * nodes)
        chances = stats.binom.pmf(x, n, rates) if count else np.ones_like(rates)
        return float(np.average(rates, weights=chances * weights if prior else chances))

    def undivided(x: int, n: int, mu: float, tau: float) -> float:
        rates = expit(mu + tau * nodes)
        return float(rates * stats.binom.pmf(x, n, rates) @ weights)

    mistakes: dict[str, Callable[..., float]] = {
        "That ignores the study's count. Multiply the weights by its chance.": partial(
            average, count=False
        ),
        "That ignores the other studies. Multiply by the nodes' weights.": partial(
            average, prior=False
        ),
        "That is the observed rate, which luck has had a hand in.": lambda x, n, mu, tau: x / n,
        "The nodes are stretched by τ, not by τ².": lambda x, n, mu, tau: average(x, n, mu, tau**2),
        "That is a weighted sum. Divide it by the sum of the weights.": undivided,
    }
    inputs = [(19, 19, 2.2, 1.0), (3, 3, 2.2, 0.5), (20, 33, 1.0, 1.5), (0, 12, -1.0, 0.7)]
    return FunctionKey(
        average, inputs, mistakes, "The rates at the nodes are `expit(mu + tau * nodes)`."
    )


QUESTIONS = [
    Question(
        "Why does the normal approximation pull a high sensitivity towards 50%?",
        right="Studies that did well by luck get large variances, and so small weights",
        because="A study's estimate and its weight come from the same count.",
        wrong={
            "The half that is added to empty cells is the whole cause": (
                "The half adds to it, but estimate and weight are linked even if no cell is empty."
            ),
            "Studies with disappointing results are more likely to have been published": (
                "The bias appears in synthetic studies too, of which none is left out."
            ),
        },
    ),
    Question(
        "What reduces that bias?",
        right="Studies with more people in each",
        because="It arises inside each study, and fades as the counts grow.",
        wrong={
            "More studies of the same size": "They narrow the interval around the wrong value.",
            "A wider kind of interval": "That may hide the bias, but leaves the estimate as it is.",
        },
    ),
    Question(
        "A hospital asks what sensitivity to expect from its own scanner. What do you give it?",
        right="The prediction interval",
        because="It adds the spread between studies to the uncertainty of the mean.",
        wrong={
            "The confidence interval": "That locates the median study, and no particular one.",
            "The range of the observed sensitivities": (
                "Those include each study's luck, and their range grows with the number of studies."
            ),
        },
    ),
    Question(
        "A study found 12 patients out of 12. What does the binomial model do with it?",
        right="It averages the count's chance over the true rates",
        because="That is the study's likelihood, and it is finite for any count.",
        wrong={
            "It adds one half to each cell, to keep the logit finite": (
                "Only the normal approximation needs that."
            ),
            "It leaves the study out, as it has no variance": (
                "That would drop the best results, and bias the rest."
            ),
            "It takes the study's true sensitivity to be 100%": (
                "Twelve out of 12 is quite likely at 90% too, and the model allows for that."
            ),
        },
    ),
    Question(
        r"Six small studies give $\hat\tau^2 = 0$. What can you conclude?",
        right=r"Little, until you have seen the upper limit of $\tau^2$",
        because="A few small studies often give 0 when the truth is well above it.",
        wrong={
            "They share one true proportion, so a common effect will do": (
                "They scatter no more than chance allows, but real differences can hide in that."
            ),
            "The fit has failed": "A variance cannot be negative, so 0 is a proper estimate.",
        },
    ),
]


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
