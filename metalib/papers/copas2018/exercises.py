"""The exercises' keys and the explorer of the lesson on Copas, Jackson, White and Riley 2018."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.linalg import inv

import metalib
from metalib.engines.arrays import Array
from metalib.papers.copas2018.tables import TRIAL_NAMES
from metalib.plots.borrowing import borrowing_plots
from metalib.plots.style import RED
from metalib.teaching.keys import FunctionKey, Key, exercise


@exercise
def _main_lender() -> Key:
    found = metalib.borrowing_of_strength(metalib.load("hypertension"), primary="stroke")
    shares = found.contributions()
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
    found = metalib.borrowing_of_strength(trials, primary="stroke")
    gains = found.missing_outcomes()
    mistakes = {
        "That is the approximation, which overstates the gain.": gains.approximate.max(),
        "That is the gain for CVD. Set `primary`.": found.with_primary("cvd")
        .missing_outcomes()
        .exact.max(),
        "That is the least useful letter.": gains.exact.min(),
        "That adds up all three letters. Take the best one.": gains.exact.sum(),
    }
    return Key(gains.exact.max(), mistakes, "Look at the column `exact` of `missing_outcomes()`.")


@exercise
def _borrowing_between_studies() -> Key:
    logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
    borrowing = partial(metalib.borrowing_of_strength, logits)
    found = borrowing(primary="sensitivity", method="REML")
    mistakes = {
        "With a common effect and independent errors nothing can be lent. Set `method`.": 1
        - borrowing().efficiency,
        "That is E. Give 1 − E.": found.efficiency,
        "That is for the specificity.": 1 - found.with_primary("specificity").efficiency,
    }
    return Key(1 - found.efficiency, mistakes, "Use the method REML, on the logits as they are.")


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
        "That is the trial's share T, which overstates its gain.": (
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


def lending(trial: float, correlation: float) -> Figure:
    """The hypertension trials, with one trial's within-study correlation changed.

    >>> lending(9, 0.78).axes[1].get_title("left")
    'Stroke: E = 0.889'
    """
    labels = [f"{number} {name}" for number, name in enumerate(TRIAL_NAMES, 1)]
    table = metalib.load("hypertension").assign(study=labels)
    table.loc[round(trial) - 1, "corr_cvd_stroke"] = correlation
    found = metalib.borrowing_of_strength(table)
    results = [found.with_primary(outcome) for outcome in found.outcomes]
    figure = borrowing_plots(results, ["CVD", "Stroke"])
    for axes, result in zip(figure.axes, results, strict=True):
        moved = result.contributions().iloc[round(trial) - 1]
        axes.plot(moved.w_hat, moved.w, "o", color=RED, mfc="none", markersize=10, mew=1.5)
    return figure
