"""Every option of an analysis, declared once.

An option is a keyword in Python, a key of a plan, and `-p KEY VALUE` on the command line. A fitting
option goes to each fit function that has a keyword of its name. That function holds its default and
checks its choices, since both depend on the model.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from os import PathLike
from typing import Any, Literal

from metalib.base.errors import InputError

Stage = Literal["reading", "fitting", "report"]

_TYPE_NAME = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Option:
    """An option's name, the stage that uses it, and the values that it takes."""

    name: str
    stage: Stage
    help: str
    types: tuple[type, ...] = (str,)
    """In the order in which they are tried."""
    choices: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    """For an option of the report, the kinds of table that take it, if not all."""

    def convert(self, value: object) -> Any:
        """The value in its declared type, from a plan, a keyword or the command line.

        >>> OPTIONS["level"].convert("0.9"), OPTIONS["thresholds"].convert([10, 20])
        (0.9, '10,20')
        """
        if isinstance(value, list | tuple) and str in self.types:
            value = ",".join(map(str, value))
        spelling = str(value).strip().lower()
        # "none" unsets an option, but an arm may well have that name.
        if value is None or (spelling == "none" and self.name != "reference"):
            return None
        if self.choices:
            by_spelling = {choice.lower(): choice for choice in self.choices}
            if spelling not in by_spelling:
                raise InputError(
                    f"{self.name} cannot be {value!r}. Choose from: {', '.join(self.choices)}."
                )
            return by_spelling[spelling]
        return typed(self.name, value, self.types)


def typed(name: str, value: object, types: Sequence[type], optional: bool = False) -> object:
    """A value, or its spelling on the command line, in the first of the types that takes it.

    >>> typed("slope", "Yes", [bool, str]), typed("slope", "correlated", [bool, str])
    (True, 'correlated')
    """
    if optional and str(value).strip().lower() == "none":
        return None
    if isinstance(value, str | Real | PathLike):
        for wanted in types:
            # "12" and 12 take one route, which also keeps True from passing as a number.
            if (result := _as_type(wanted, str(value))) is not None:
                return result
    allowed = [_TYPE_NAME[wanted] for wanted in types] + (["none"] if optional else [])
    raise InputError(f"The parameter {name} must be {' or '.join(allowed)}, not {value!r}.")


def _reading(name: str, help: str, *types: type, choices: tuple[str, ...] = ()) -> Option:
    return Option(name, "reading", help, types or (str,), choices)


def _fitting(name: str, help: str, *types: type) -> Option:
    return Option(name, "fitting", help, types or (str,))


def _report(name: str, help: str, *types: type, kinds: tuple[str, ...] = ()) -> Option:
    return Option(name, "report", help, types or (str,), kinds=kinds)


_DECLARED = (
    _reading("sheet", "a workbook's sheet, by name or number"),
    _reading("header_row", "the row that holds the columns' names, from 1", int),
    _reading("columns", 'which column is which, as in "tp=Hits,fn=Missed"'),
    _reading("encoding", "the code page of a text file, if the guess is wrong"),
    _reading("where", 'the rows to keep, as in "test=CT|MRI,year>=2010"'),
    _reading("incomplete", "what to do with a partly reported group", choices=("refuse", "drop")),
    _reading("effect", "what compares two arms", choices=("OR", "RR", "RD", "IRR", "MD", "SMD")),
    _reading("reference", "the arm to compare with"),
    _reading("per", "the increment to which ratios for a dose are rescaled", float),
    _reading("by", "a column whose every value is analysed on its own"),
    _fitting("rows", "rows of one study are clustered, independent or (estimates) multilevel"),
    _fitting("covariate", "a column for subgroups or a meta-regression"),
    _fitting("formula", 'several covariates at once, as in "year + setting"'),
    _fitting(
        "model",
        "binomial, poisson or normal; for two arms of counts normal, exact, mantel_haenszel or "
        "peto; for thresholds mrem or continuous; for paired tests multinomial or normal",
    ),
    _fitting("method", "ML, REML, DL, common or Bayes, as the model allows"),
    _fitting(
        "interval",
        "wald, t, profile, small_sample, hartung_knapp, modified_hartung_knapp or robust",
    ),
    _fitting("level", "the confidence level, as a fraction", float),
    _fitting("tau2_interval", "wald, q_profile or profile"),
    _fitting("rho_interval", "profile or wald"),
    _fitting("se", "the standard errors: least_squares or observed"),
    _fitting("covariance", "the form of the covariance between studies"),
    _fitting("correlation", "the within-study correlation, where the table has none", float),
    _fitting("primary", "the outcome of interest, for the borrowing of strength"),
    _fitting("measure", "sensitivity or specificity, to pool one of them alone"),
    _fitting("joint", "whether sensitivity and specificity are correlated", bool),
    _fitting("correction", "what is added to each cell of a study with an empty one", float),
    _fitting("correct", "where it adds that: zeros, all or (two arms) treatment_arm"),
    _fitting("nodes", "a fixed number of quadrature nodes", int),
    _fitting("thresholds", 'the cut-offs to use, as in "10,20,30"'),
    _fitting("random_slope", "whether the MREM's slope varies: true or correlated", bool, str),
    _fitting("negative_covariance", "whether two thresholds may be negatively correlated", bool),
    _fitting("correlated", "whether a study's thresholds are related to its intercept", bool),
    _fitting("slope_formula", "covariates of the MREM's slope"),
    _fitting("threshold_formula", "covariates that shift all thresholds alike"),
    _fitting("groups", "a column whose every value has a threshold model of its own"),
    _fitting("transform", "the continuous model's scale: log or identity"),
    _fitting("random_scale", "whether the marker's spread varies between studies", bool),
    _fitting("cutoffs", 'the cut-offs to report, as in "25,50"'),
    _fitting("weight", "the weight on sensitivity, for the best cut-off", float),
    _fitting("pairing", "whether to use the counts of people who took both tests", bool),
    _fitting("simultaneous", "intervals that hold together: Bonferroni or Scheffe"),
    _fitting("ridge", "what is added to the diagonal of a singular covariance", float),
    _fitting("ridge_studies", "the studies that get the ridge"),
    _fitting("seed", "the seed of a Bayesian fit", int),
    _fitting("draws", "the draws in each of its chains", int),
    _fitting("max_draws", "the most draws to which a chain is extended", int),
    _fitting("prior_mean_sd", "the SD of the prior of each mean", float),
    _fitting("prior_tau_max", "the upper end of the prior of each τ", float),
    _fitting("prior_correlation", "the prior of the correlations: spherical or uniform"),
    _report("title", "the report's title"),
    _report("order", "the order of the studies in forest plots: label, year or a column"),
    _report(
        "condition",
        "the condition's name, for the prose",
        kinds=("proportions", "accuracy", "thresholds", "paired"),
    ),
    _report("test", "the test's name, for the prose", kinds=("accuracy", "thresholds")),
    _report("prevalence", 'for the table per 1,000 people, as in "5%,20%"', kinds=("accuracy",)),
    _report("bayes", "whether to add the Bayesian model of two tests", bool, kinds=("paired",)),
    _report("quick", "whether that model takes fewer draws", bool, kinds=("paired",)),
    Option(
        "better",
        "report",
        "which values of the effect favour the treated arm",
        choices=("lower", "higher"),
        kinds=("outcomes",),
    ),
    _report("figure_width", "the width of the figures' files, in mm", float),
    _report("figure_format", "their format: svg, png, pdf, tiff, or several with commas"),
)
OPTIONS = {option.name: option for option in _DECLARED}


def converted(given: Mapping[str, object]) -> dict[str, Any]:
    """Each value in its declared type. None stays, and stands for the default.

    >>> converted({"level": "0.9", "effect": "rr"})
    {'level': 0.9, 'effect': 'RR'}
    """
    refuse_unknown(given, OPTIONS)
    return {name: OPTIONS[name].convert(value) for name, value in given.items()}


def of_stage(options: Mapping[str, Any], stage: Stage) -> dict[str, Any]:
    """Those of the options that one stage uses.

    >>> of_stage({"level": 0.9, "title": "Falls"}, "report")
    {'title': 'Falls'}
    """
    return {name: value for name, value in options.items() if OPTIONS[name].stage == stage}


def refuse_unknown(given: Collection[str], valid: Collection[str], subject: str = "") -> None:
    """Refuse names that are not `valid`. `subject` says for what, such as a kind of table."""
    if unknown := [name for name in given if name not in valid]:
        near = get_close_matches(unknown[0].lower(), valid, 1, 0.75)
        hint = f" Did you mean {near[0]}?" if near else ""
        scope = f" for {subject}" if subject else ""
        raise InputError(
            f"Unknown parameter {', '.join(map(repr, unknown))}.{hint} "
            f"Valid{scope}: {', '.join(valid) or 'none'}."
        )


def _as_type(wanted: type, text: str) -> object:
    spelling = text.strip().lower()
    if wanted is str:
        return text
    if wanted is bool:
        return _TRUTH.get(spelling)
    try:
        number = wanted(spelling)
    except ValueError:
        return None
    return number if wanted is int or math.isfinite(number) else None
