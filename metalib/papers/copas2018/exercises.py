"""The exercises' keys and the explorer of the lesson on Copas, Jackson, White and Riley 2018."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.linalg import inv

import metalib
from metalib.engines.arrays import Array
from metalib.papers.copas2018.scenarios import one_letter
from metalib.papers.copas2018.tables import TRIAL_NAMES
from metalib.plots.borrowing import draw_borrowing
from metalib.plots.style import RED, WIDTH, styled
from metalib.teaching.keys import FunctionKey, Key, exercise
from metalib.teaching.questions import Question


# No lesson sets this one now, but handouts that participants have kept still check it.
@exercise
def _main_lender() -> Key:
    borrowing = metalib.borrowing_of_strength(metalib.load("hypertension"), primary="stroke")
    shares = borrowing.contributions()
    mistakes = {
        "That trial has the most weight, but nearly all of it is its own.": float(
            shares.total.idxmax()
        ),
        "That trial lends the largest fraction of a small weight.": float(shares.ratio.idxmax()),
        "That is how much it lends. Give the trial's number.": shares.borrowed.max(),
    }
    return Key(float(shares.borrowed.idxmax()), mistakes, "Compare the column `borrowed`.")


@exercise
def _all_alike() -> Key:
    trials = metalib.load("hypertension")

    def efficiency(**changes: object) -> float:
        return metalib.borrowing_of_strength(trials.assign(**changes), primary="stroke").efficiency

    errors, correlations = {"stroke_se": 1.5 * trials.cvd_se}, {"corr_cvd_stroke": 0.9}
    right = efficiency(**errors, **correlations)
    mistakes = {
        "That is the table as it was.": efficiency(),
        "The ratios of the standard errors still differ between trials.": efficiency(
            **correlations
        ),
        "The correlations still differ between trials.": efficiency(**errors),
        "That is the borrowing, 1 − E. Give E.": 1 - right,
    }
    return Key(right, mistakes, "Change the two columns, and keep the common effect.")


@exercise
def _one_letter() -> Key:
    trials = metalib.load("hypertension")
    trials.loc[trials.study.isin(["4", "5", "9"]), ["stroke_se", "corr_cvd_stroke"]] = math.nan
    borrowing = metalib.borrowing_of_strength(trials, primary="stroke")
    gains = borrowing.missing_outcomes()
    mistakes = {
        "That is the approximation, which overstates the gain.": gains.approximate.max(),
        "That is the gain for CVD. Set `primary`.": borrowing.with_primary("cvd")
        .missing_outcomes()
        .exact.max(),
        "That is the upper end of a range. The guess is `exact`.": gains.upper.max(),
        "That is the lowest guess.": gains.exact.min(),
        "That adds up all three letters. Take the best one.": gains.exact.sum(),
    }
    mistakes["That is the real gain, which a reviewer cannot know. Give the guess."] = (
        one_letter().real.max()
    )
    return Key(gains.exact.max(), mistakes, "Look at the column `exact` of `missing_outcomes()`.")


@exercise
def _borrowing_between_studies() -> Key:
    logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
    measure = partial(metalib.borrowing_of_strength, logits)
    borrowing = measure(primary="sensitivity", method="REML")
    mistakes = {
        "With a common effect and independent errors nothing can be lent. Set `method`.": 1
        - measure().efficiency,
        "That is E. Give 1 − E.": borrowing.efficiency,
        "That is for the specificity.": 1 - borrowing.with_primary("specificity").efficiency,
    }
    return Key(
        1 - borrowing.efficiency, mistakes, "Use the method REML, on the logits as they are."
    )


@exercise
def _planned_trial() -> FunctionKey:
    def fall(pooled: Array, added: Array) -> float:
        return 1 - inv(inv(pooled) + added)[0, 0] / pooled[0, 0]

    pooled = np.array([[0.004, 0.003], [0.003, 0.006]])
    planned = (
        [[0.02, 0.005], [0.005, 0.01]],
        [[0.09, -0.01], [-0.01, 0.003]],
        [[0.002, 0], [0, 1]],
    )
    mistakes: dict[str, Callable[[Array, Array], float]] = {
        "That is the variance that is left. Give the fraction by which it falls.": (
            lambda old, new: 1 - fall(old, inv(new))
        ),
        "It is precisions that add, so invert the new trial's matrix first.": fall,
        "That uses the first outcome alone. Invert the whole matrices.": (
            lambda old, new: old[0, 0] / (old[0, 0] + new[0, 0])
        ),
        "That is the trial's share, which overstates its gain.": (
            lambda old, new: (old @ inv(new) @ old)[0, 0] / old[0, 0]
        ),
        "That is for the second outcome. The first is at `[0, 0]`.": (
            lambda old, new: fall(np.flip(old), inv(np.flip(new)))
        ),
    }
    return FunctionKey(
        lambda old, new: fall(old, inv(new)),
        [(pooled, np.array(new)) for new in planned],
        mistakes,
        "Add the two precisions, invert the sum with `inv`, and compare the entries at `[0, 0]`.",
    )


QUESTIONS = [
    Question(
        "A joint analysis has an efficiency of $E = 0.8$ for stroke. What does that mean?",
        right="The pooled effect's variance is 20% lower than if stroke were pooled alone",
        because="$E$ is the joint variance divided by the separate one.",
        wrong={
            "The confidence interval is 20% narrower than if stroke were pooled on its own": (
                "$E$ compares variances. The width follows the square root, and falls by about 11%."
            ),
            "The pooled effect is 20% smaller": "$E$ is about precision, and uses no estimate.",
        },
    ),
    Question(
        "All trials report two outcomes with a correlation of 0.9, and differ only in size. With a "
        "common effect, how much is borrowed?",
        right="Nothing, although the correlation is so strong",
        because="They all have the same slope, so none is unusual.",
        wrong={
            "A lot, because the correlation is strong": (
                "Every trial then makes the same correction, and the corrections cancel."
            ),
            "A little, all of it from the largest trial": (
                "Size multiplies a trial's unusualness, and here that is 0."
            ),
        },
    ),
    Question(
        "Two trials in a review have the same unusual design, and one is twice as large. What does "
        "the larger one lend?",
        right="Twice as much as the other",
        because="They are equally unusual, and it has twice the information.",
        wrong={
            "The same, since only the design counts": (
                "The design decides whether a trial lends. How much also depends on its size."
            ),
            "Four times as much as the other": (
                "It is the gap between the slopes that is squared, not the size."
            ),
        },
    ),
    Question(
        "A trial reports CVD but not stroke. When can it help to estimate the effect on stroke?",
        right="In a joint analysis, if the gap is unrelated to the result",
        because="It sharpens the effect on CVD, by which the other trials correct their errors.",
        wrong={
            "Never, since it has nothing to say about stroke": (
                "That is so only if stroke is pooled alone."
            ),
            "In a joint analysis, whatever the reason why the result went unreported": (
                "If results go unreported because they disappoint, a joint analysis is biased too."
            ),
        },
    ),
    Question(
        "`missing_outcomes()` ranks a trial last, and its range overlaps the others. What follows?",
        right="Write to the others first, but this one may still be the best",
        because="The guess takes the trial to be like the rest, and it may not be.",
        wrong={
            "It is not worth a letter, since every other trial would bring more": (
                "In the lesson, the trial ranked last was once the best."
            ),
            "Its missing result probably shows no effect": (
                "The guess is about the result's precision, and says nothing of its value."
            ),
        },
    ),
]


@styled
def lending(trial: float, correlation: float) -> Figure:
    """The hypertension trials, with one trial's within-study correlation changed.

    >>> lending(9, 0.78).axes[0].get_title("left")
    'Stroke: E = 0.889'
    """
    labels = [f"{number} {name}" for number, name in enumerate(TRIAL_NAMES, 1)]
    table = metalib.load("hypertension").assign(study=labels)
    table.loc[round(trial) - 1, "corr_cvd_stroke"] = correlation
    borrowing = metalib.borrowing_of_strength(table)
    results = [borrowing.with_primary(outcome) for outcome in ("stroke", "cvd")]
    # Fixed margins keep the axes still while a slider moves, and are quicker to draw.
    figure = Figure(figsize=(WIDTH, 3.6))
    margins = {"left": 0.09, "right": 0.99, "bottom": 0.13, "top": 0.92, "wspace": 0.25}
    draw_borrowing(list(figure.subplots(1, 2, gridspec_kw=margins)), results, ["Stroke", "CVD"])
    for axes, result in zip(figure.axes, results, strict=True):
        moved = result.contributions().iloc[round(trial) - 1]
        axes.plot(moved.w_hat, moved.w, "o", color=RED, mfc="none", markersize=7, mew=1.3)
    return figure
