"""Each exercise's right answer, and the answers that usual mistakes lead to. All are computed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from scipy.special import expit, logit

import metalib
from metalib.models.result import Result
from metalib.resources import DATA
from metalib.tables import at_threshold


@dataclass(frozen=True)
class Key:
    right: float
    mistakes: dict[str, float]
    """The advice for a mistake, and the answer that gives it away."""
    otherwise: str
    within: float = 0.001

    def matches(self, answer: float, target: float) -> bool:
        """Whether an answer is close enough to `target`."""
        return abs(answer - target) <= self.within


KEYS: dict[str, Callable[[], Key]] = {}


def _exercise(key: Callable[[], Key]) -> Callable[[], Key]:
    KEYS[key.__name__.strip("_").replace("_", "-")] = key
    return key


def _pooled(table: pd.DataFrame, measure: str = "sensitivity", **options: Any) -> float:
    fit = metalib.fit_proportions(table, measure=measure, interval="wald", **options)
    return fit["proportion"].estimate


@_exercise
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


@_exercise
def _smaller_correction() -> Key:
    pet = metalib.load("pet")
    normal = partial(_pooled, pet, model="normal")
    mistakes = {
        "That is still the default correction. Set `correction`.": normal(),
        "That is the binomial model, which needs no correction.": _pooled(pet),
        "That is the specificity.": normal("specificity", correction=0.01),
        "That is a logit. Use the term `proportion`.": logit(normal(correction=0.01)),
    }
    return Key(normal(correction=0.01), mistakes, "Change only `correction`, and keep the rest.")


@_exercise
def _more_studies() -> Key:
    pet = metalib.load("pet")
    larger = pet.assign(tp=10 * pet.tp, fn=10 * pet.fn)
    copies = pd.concat([pet] * 10).assign(study=range(10 * len(pet)))
    mistakes = {
        "That is for the table as it was.": _pooled(pet, model="normal"),
        "That is the binomial model. Keep `model` as it is.": _pooled(copies),
        "You made the studies larger. Repeat the rows instead.": _pooled(larger, model="normal"),
    }
    return Key(
        _pooled(copies, model="normal"),
        mistakes,
        "The table should have ten times the rows.",
        0.0005,
    )


@_exercise
def _next_study() -> Key:
    fit = partial(metalib.fit_proportions, metalib.load("telomerase"))
    found = fit(measure="specificity")
    mistakes = {
        "That limit is for the typical study. Use `prediction`.": found["proportion"].lower,
        "That is the upper limit.": found["prediction"].upper,
        "That is for the sensitivity.": fit(measure="sensitivity")["prediction"].lower,
        "That is the normal approximation. Use the default model.": fit(
            measure="specificity", model="normal"
        )["prediction"].lower,
    }
    return Key(found["prediction"].lower, mistakes, "Look for `prediction` in the fit's `tidy()`.")


@_exercise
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


def telomerase_logits() -> pd.DataFrame:
    """The telomerase studies as a table of two outcomes."""
    return metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()


@_exercise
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
        "Nothing has changed. Fit the table with the smaller standard errors.": rho(1, 1),
        "Four times the people halves a standard error; you quartered it.": rho(0.25, 0.25),
        "Change the specificity's standard errors too.": rho(0.5, 1),
        "Change the sensitivity's standard errors too.": rho(1, 0.5),
    }
    return Key(rho(0.5, 0.5), mistakes, "Scale both columns of standard errors, once only.", 0.005)


@_exercise
def _how_sure_is_rho() -> Key:
    fit = partial(metalib.fit_accuracy, metalib.load("telomerase"))
    found = fit()["rho"]
    mistakes = {
        "That is the estimate and the lower limit. Look at the other end.": found.lower,
        "That is the normal model's limit. Use the default model.": fit(model="normal")[
            "rho"
        ].upper,
    }
    return Key(found.upper, mistakes, "Take `.upper` of the term `rho`.", 0.005)


@_exercise
def _after_a_positive_scan() -> Key:
    fit, before = metalib.fit_accuracy(metalib.load("pet"), rho_interval="wald"), 0.2
    positive, negative = (fit[f"lr_{result}"].estimate for result in ("positive", "negative"))
    odds = before / (1 - before)
    mistakes = {
        "That is the sensitivity, which starts from having the disease.": fit[
            "sensitivity"
        ].estimate,
        "Those are odds. Turn them back into a probability.": odds * positive,
        "A likelihood ratio multiplies the odds, not the probability.": before * positive,
        "Turn the 20% into odds first.": before * positive / (1 + before * positive),
        "That is after a negative scan.": odds * negative / (1 + odds * negative),
    }
    right = odds * positive / (1 + odds * positive)
    return Key(right, mistakes, "Go from probability to odds, multiply, and go back.", 0.005)


@_exercise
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


@_exercise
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


@_exercise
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


@_exercise
def _borrowing_between_studies() -> Key:
    borrowing = partial(metalib.borrowing_of_strength, telomerase_logits())
    found = borrowing(primary="sensitivity", method="REML")
    mistakes = {
        "With a common effect and independent errors nothing can be lent. Set `method`.": 1
        - borrowing().efficiency,
        "That is E. Give 1 − E.": found.efficiency,
        "That is for the specificity.": 1 - found.with_primary("specificity").efficiency,
    }
    return Key(1 - found.efficiency, mistakes, "Use the method REML, on the logits as they are.")


@_exercise
def _through_one_point() -> Key:
    def sensitivity(slope: float) -> float:
        return expit(logit(0.7) + slope * (logit(0.3) - logit(0.1)))

    mistakes = {
        "That is the steep line alone. Subtract the shallow one.": sensitivity(2),
        "That is the shallow line alone.": sensitivity(0.5),
        "That is on the logit scale. Turn each into a sensitivity first.": logit(sensitivity(2))
        - logit(sensitivity(0.5)),
        "Your lines run downhill. ξ is the logit of one minus the specificity.": sensitivity(-2)
        - sensitivity(-0.5),
    }
    return Key(
        sensitivity(2) - sensitivity(0.5), mistakes, "Move along each line in logits.", 0.005
    )


@_exercise
def _another_threshold() -> Key:
    def slope(threshold: int, line: str) -> float:
        fit = metalib.fit_accuracy(
            at_threshold(metalib.load("wells"), threshold), rho_interval="wald"
        )
        return metalib.summary_lines(fit)[f"beta[{line}]"].estimate

    mistakes = {
        "That is still threshold 1.": slope(1, "eta_on_xi"),
        "That is the regression the other way round.": slope(2, "xi_on_eta"),
        "That is Rutter and Gatsonis's line, which cannot slope downwards.": slope(
            2, "rutter_gatsonis"
        ),
    }
    return Key(slope(2, "eta_on_xi"), mistakes, "Take the term `beta[eta_on_xi]`.", 0.005)


@_exercise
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


@_exercise
def _new_score() -> Key:
    table = metalib.read(DATA / "templates" / "thresholds.csv")
    fit = metalib.fit_thresholds(table)
    mistakes = {
        "That is the estimate. Give its lower limit.": fit["sensitivity[2]"].estimate,
        "Threshold 1 is the strict one, which misses most.": fit["sensitivity[1]"].lower,
        "That is the specificity.": fit["specificity[2]"].lower,
    }
    return Key(fit["sensitivity[2]"].lower, mistakes, "Find the term in the fit's `tidy()`.")


@_exercise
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


@_exercise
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


def _paired_example(**options: Any) -> Result:
    return metalib.fit_paired(metalib.read(DATA / "templates" / "paired.csv"), **options)


@_exercise
def _new_comparison() -> Key:
    fit, term = _paired_example(), "sensitivity_difference[ct,mri]"
    mistakes = {
        "That is the estimate. Give its lower limit.": fit[term].estimate,
        "That is the specificity.": fit["specificity_difference[ct,mri]"].lower,
        "That is from separate analyses. Use the default model.": _paired_example(
            covariance="separate"
        )[term].lower,
        "Limits cannot be subtracted. The difference is a term of its own.": fit[
            "sensitivity[ct]"
        ].lower
        - fit["sensitivity[mri]"].lower,
    }
    return Key(fit[term].lower, mistakes, "Find the difference in the fit's `tidy()`.")


@_exercise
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
    return Key(right, mistakes, "Compare `.se` of the same term in the two fits.", 0.01)
