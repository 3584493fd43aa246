"""The result of `fit_paired`: each test's rates, and every comparison of two tests."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from metalib.base.errors import InputError
from metalib.engines.arrays import Array, diagonals, outer
from metalib.models.accuracy.counts import MEASURES
from metalib.models.bayes.posterior import Posterior
from metalib.models.paired.composite import CompositeModel
from metalib.models.paired.counts import PairedCounts
from metalib.models.paired.joint_rates import joint_rates
from metalib.models.paired.within import Approximation
from metalib.models.shared import by_study
from metalib.models.shared.inference import as_rate, as_ratio, critical_value, joint_critical_value
from metalib.models.shared.joint import JointModel
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.options import choose
from metalib.models.shared.result import Estimate
from metalib.models.shared.within_study import WithinStudy
from metalib.tables.kinds.paired import GROUPS

Simultaneous = Literal["individual", "Bonferroni", "Scheffe"]
ADJUSTMENTS: tuple[Simultaneous, ...] = get_args(Simultaneous)


class _Scale(NamedTuple):
    """From the scale on which an interval is built to the one on which it is shown."""

    of_draws: Callable[[Array], Array]
    of_estimate: Callable[[Estimate], Estimate]


def _within_one(difference: Estimate) -> Estimate:
    """Two rates cannot differ by more than 1, however few the studies."""
    lower, upper = np.clip([difference.lower, difference.upper], -1, 1).tolist()
    return difference._replace(lower=lower, upper=upper)


_AS_IS = _Scale(lambda draws: draws, lambda estimate: estimate)
_DIFFERENCE = _AS_IS._replace(of_estimate=_within_one)
_RATE, _RATIO = _Scale(expit, as_rate), _Scale(np.exp, as_ratio)
# Functions of the two tests' mean logits.
_COMPARISONS: dict[str, tuple[Callable[[Any, Any], Any], _Scale]] = {
    "{}_difference": (lambda a, b: expit(a) - expit(b), _DIFFERENCE),
    "logit_{}_difference": (lambda a, b: a - b, _AS_IS),
    "{}_odds_ratio": (lambda a, b: a - b, _RATIO),
    "{}_ratio": (lambda a, b: log_expit(a) - log_expit(b), _RATIO),
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PairedResult(JointResult):
    """Its means and covariances are those of the logits named in `outcomes`."""

    counts: PairedCounts
    _adjustment: str = "individual"

    @property
    def tests(self) -> tuple[str, ...]:
        return self.counts.tests

    @property
    def labels(self) -> dict[str, str]:
        """Each rate's term in words, such as "Sensitivity, CT"."""
        return {
            rate.name: f"Both positive, {list(GROUPS)[rate.group]}"
            if rate.test is None
            else f"{MEASURES[rate.group].capitalize()}, {self.tests[rate.test]}"
            for rate in self.counts.rates(joint=True)
        }

    def study_estimates(self) -> pd.DataFrame:
        """By rate and study: the counts, and the observed rate with exact limits."""
        rates = self.counts.rates(joint=True)
        columns = by_study.observed_rates(*self.counts.binomials(rates), self.level)
        return by_study.stacked(columns, "rate", (rate.name for rate in rates), self.counts.labels)

    def intervals(self, simultaneous: Simultaneous) -> dict[str, Estimate]:
        """The pooled terms with "individual", "Bonferroni" or "Scheffe" intervals."""
        adjustment = choose("simultaneous", simultaneous, ADJUSTMENTS)
        return pooled_terms(self._model, self.counts, adjustment)

    def draws(self, term: str) -> Array:
        """A Bayesian fit's draws (chains, draws) of a rate, a logit or a comparison."""
        terms = {name: (f, scale) for name, f, scale, _ in _terms(self.outcomes, self.counts)}
        if self.posterior is None or term not in terms:
            raise InputError(f"There are no draws of {term!r}. A Bayesian fit's rates have them.")
        function, scale = terms[term]
        return scale.of_draws(function(self.posterior.mean_draws))

    def confidence_volume(self) -> float:
        """The volume of the ellipsoid that the tests' mean logits' individual intervals bound.

        In d dimensions it is π^(d/2) / Γ(d/2 + 1) × zᵈ √|C| (Trikalinos et al., appendix A).
        """
        names = [rate.name for rate in self.counts.rates(joint=False) if rate.name in self.outcomes]
        covariance, half = self.mean_covariance.loc[names, names].to_numpy(), len(names) / 2
        ball = (math.pi * critical_value(self.level) ** 2) ** half / math.gamma(half + 1)
        return ball * math.sqrt(np.linalg.det(covariance))

    def _within_study(self) -> tuple[WithinStudy, float | None]:
        if not isinstance(model := self._model, CompositeModel):
            return super()._within_study()
        # A composite likelihood's curvature implies no covariance, so each study's own is used.
        rates = [rate for rate in self.counts.rates(joint=False) if rate.name in model.names]
        within = Approximation(self.family == "multinomial").apply(self.counts, rates)[1]
        errors = np.sqrt(np.where(model.reported, diagonals(within), np.nan))
        labels = tuple(self.counts.labels)
        return WithinStudy(
            labels, model.names, None, errors, within / outer(errors), "The fit"
        ), None

    def _pooled(self, model: JointModel | Posterior) -> dict[str, Estimate]:
        return pooled_terms(model, self.counts, self._adjustment) | model.coefficients()

    def _headline(self) -> list[str]:
        pairs = product(MEASURES, combinations(self.tests, 2))
        differences = [f"{measure}_difference[{a},{b}]" for measure, (a, b) in pairs]
        return [rate.name for rate in self.counts.rates(joint=False)] + differences


def term_names(counts: PairedCounts) -> list[str]:
    """The terms that every fit has, though some may be undefined."""
    return [term for term, *_ in _terms([r.name for r in counts.rates(joint=False)], counts)]


def pooled_terms(
    model: JointModel | Posterior, counts: PairedCounts, adjustment: str
) -> dict[str, Estimate]:
    """The terms that depend on where the covariates are set."""
    terms = {}
    for term, function, scale, rates in _terms(model.names, counts):
        if isinstance(model, Posterior):
            terms[term] = model.summary(scale.of_draws(function(model.mean_draws)))
        else:
            critical = partial(_multiplier, model, len(counts.tests), adjustment)
            # All t intervals share the degrees of freedom of the least reported rate.
            outcomes = None if model.interval == "t" else rates
            estimate = model.estimate(function(model.nearby[0].T), outcomes, critical)
            terms[term] = scale.of_estimate(estimate)
    for at, name in enumerate(model.names):
        terms[f"prediction_{name}"] = as_rate(model.new_study(at))
    if isinstance(model, CompositeModel):
        terms |= joint_rates(model, counts)
    return terms


def _terms(
    names: tuple[str, ...] | list[str], counts: PairedCounts
) -> Iterator[tuple[str, Callable[..., Any], _Scale, list[int]]]:
    """Each term's name, its function of the mean logits, its scale, and the rates in it."""
    for at, name in enumerate(names):
        yield name, lambda means, at=at: means[at], _RATE, [at]
    for pattern, (compare, scale) in _COMPARISONS.items():
        for measure in MEASURES:
            for a, b in combinations(counts.tests, 2):
                if {f"{measure}[{a}]", f"{measure}[{b}]"} <= set(names):
                    i, j = names.index(f"{measure}[{a}]"), names.index(f"{measure}[{b}]")
                    term = f"{pattern.format(measure)}[{a},{b}]"
                    yield (
                        term,
                        lambda means, f=compare, i=i, j=j: f(means[i], means[j]),
                        scale,
                        [i, j],
                    )
    for at, name in enumerate(names):
        yield f"logit_{name}", lambda means, at=at: means[at], _AS_IS, [at]


def _multiplier(model: JointModel, tests: int, adjustment: str, df: float) -> float:
    """Standard errors on either side (Trikalinos et al., equations 37 to 42)."""
    level, means = model.level, len(model.names)
    if adjustment == "Scheffe":
        return joint_critical_value(level, means, df)
    # Two rates for each test, and two differences for each pair.
    family = tests * (tests + 1) if adjustment == "Bonferroni" else 1
    return critical_value(1 - (1 - level) / family, df)
