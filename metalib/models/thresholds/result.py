"""The result of `fit_thresholds`: the summary curve, each threshold's terms, and their tests."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, orth
from scipy.special import expit, logit

from metalib.base.errors import InputError
from metalib.engines.arrays import Array, correlations
from metalib.engines.likelihood import shrunken_estimates
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.models.accuracy.counts import MEASURES
from metalib.models.accuracy.model import AccuracyResult
from metalib.models.accuracy.roc_lines import area
from metalib.models.shared.delta import Delta
from metalib.models.shared.fitted import FittedModel, Outcomes
from metalib.models.shared.inference import (
    as_rate,
    as_ratio,
    chi_squared_p,
    critical_value,
    wald,
)
from metalib.models.shared.options import Interval, choose, rates_of
from metalib.models.shared.result import Estimate, Result
from metalib.models.thresholds.design import Group, ThresholdDesign, covariate_rows
from metalib.tables.cutoffs import Cutoffs

_AT_EACH = ("sensitivity", "specificity", "dor", "prediction_sensitivity", "prediction_specificity")
_TEST_OF = {"alpha": "{}", "beta": "{} on the slope", "xi": "{} on the thresholds"}
_CURVE = (0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedCurve(FittedModel):
    """A fit and its terms, with the pooled ones at the `given` values of covariates."""

    design: ThresholdDesign
    likelihood: OrderedLikelihood
    given: dict[str, object]

    def means(self, group: Group | None) -> Array:
        """α, β and the thresholds at each of the Delta's points; for None, of all studies."""
        members = np.arange(len(self.likelihood.design)) if group is None else group.members
        # A group's own terms stay its own, whichever group the overall ones are set to.
        given = {
            k: v for k, v in self.given.items() if group is None or k != self.design.grouped_by
        }
        rows = covariate_rows(self.design, members, given)
        return self.delta.coefficients @ self.design.rows(group or self.design.groups[0], rows).T

    def term(self, values: Array, outcomes: Outcomes = _CURVE) -> Estimate:
        return _unless_fixed(self.estimate(values, outcomes))

    def covariance_term(self, values: Array) -> Estimate:
        """Like a variance, a covariance keeps its Wald interval under every rule."""
        return _unless_fixed(wald(*Delta.scalar(values), self.level))

    def pooled(self) -> dict[str, Estimate]:
        terms = {}
        for group in dict.fromkeys([None, *(g for g in self.design.groups if g.name)]):
            alpha, beta = self.means(group).T[:2]
            suffix = f"[{group.name}]" if group else ""
            terms[f"alpha{suffix}"], terms[f"beta{suffix}"] = self.term(alpha), self.term(beta)
            terms[f"auc{suffix}"] = as_rate(self.estimate(logit(area(alpha, beta)), _CURVE))
        for group, rows in zip(
            self.design.groups, self.likelihood.structure.threshold_rows, strict=True
        ):
            means = self.means(group)
            xi = means[:, rows]
            eta = means[:, :1] + means[:, 1:2] * xi
            for name, values, transform in (
                ("sensitivity", eta, as_rate),
                ("specificity", -xi, as_rate),
                ("dor", eta - xi, as_ratio),
                ("xi", xi, lambda logits: logits),
            ):
                for number, row, column in zip(group.thresholds, rows, values.T, strict=True):
                    terms[group.term(name, number)] = transform(self.term(column, [row]))
        for term, odds_ratio in self.unobserved():
            terms[term], terms[odds_ratio] = Estimate(terms[term].estimate), Estimate()
        return terms

    def is_determined(self) -> bool:
        """On the logit scale, an SE above 10 lets the interval hold every rate."""
        groups = [None, *self.design.groups]
        return all((Delta.summary(self.means(group))[1] <= 10).all() for group in groups)

    def unobserved(self) -> list[tuple[str, str]]:
        """The rates that are 0% or 100% in every study, each with its odds ratio's term."""
        cutoffs, terms = self.design.cutoffs, []
        for group in self.design.groups:
            for number, (at, rate) in product(group.thresholds, enumerate(MEASURES)):
                positive = cutoffs.positives[group.members, at, number - 1]
                if 0 in (
                    np.nansum(positive),
                    np.nansum(cutoffs.totals[group.members, at] - positive),
                ):
                    terms.append((group.term(rate, number), group.term("dor", number)))
        return terms

    def spread(self) -> tuple[dict[str, Estimate], list[str]]:
        """The variances, covariances and correlations between studies, and which are variances."""
        structure, terms, variances = self.likelihood.structure, {}, []
        between = structure.covariance(self.delta.parameters)

        def add_variance(term: str, values: Array) -> None:
            terms[term] = self.variance(values)
            variances.append(term)

        add_variance("var_alpha", between[:, 0, 0])
        if structure.random_slope:
            add_variance("var_beta", between[:, 1, 1])
        # The parts of the line with which the thresholds are correlated.
        related = {"alpha": between[:, 0]} if structure.correlated else {}
        if structure.random_slope == "correlated":
            terms["cov_alpha_beta"] = self.covariance_term(between[:, 0, 1])
            related["beta"] = between[:, 1]
        for group, rows in zip(self.design.groups, structure.threshold_rows, strict=True):
            block = between[:, rows[:, None], rows]
            if structure.form == "compound":
                shared = block[:, 0, -1]
                if structure.negative_covariance and len(rows) > 1:
                    terms[group.term("var_delta")] = self.covariance_term(shared)
                else:
                    add_variance(group.term("var_delta"), shared)
                if len(rows) > 1:
                    add_variance(group.term("var_residual"), block[:, 0, 0] - shared)
                for part, values in related.items():
                    term = group.term(f"cov_{part}_delta")
                    terms[term] = self.covariance_term(values[:, rows[0]])
                continue
            each = structure.form == "unstructured"
            for at, number in enumerate(group.thresholds if each else group.thresholds[:1]):
                index = (number,) if each else ()
                add_variance(group.term("var_xi", *index), block[:, at, at])
                for part, values in related.items():
                    term = group.term(f"cov_{part}_xi", *index)
                    terms[term] = self.covariance_term(values[:, rows[at]])
            for (a, first), (b, second) in combinations(enumerate(group.thresholds), 2):
                if each or a == 0:
                    correlation = Delta.scalar(correlations(block)[:, a, b])
                    terms[group.term("corr_xi", first, second)] = Estimate(*correlation)
        return terms, variances

    def shared_covariance(self, group: Group) -> pd.DataFrame:
        """The covariance of α, β and what moves all of a group's thresholds together.

        That is Δ under compound symmetry. Where there is no such effect, it is their mean.
        """
        structure, between = self.likelihood.structure, self.fit.between[0]
        rows = structure.threshold_rows[self.design.groups.index(group)]
        weights = np.eye(3, structure.dimension)
        weights[2] = np.isin(np.arange(structure.dimension), rows) / len(rows)
        shared = weights @ between @ weights.T
        if structure.form == "compound" and not structure.negative_covariance:
            shared[2, 2] = between[rows[0], rows[-1]]
        names = ["intercept", "slope", "thresholds"]
        return pd.DataFrame(shared, names, names)

    def coefficients(self) -> dict[str, Estimate]:
        values = dict(zip(self.design.names, self.delta.coefficients.T, strict=True))
        return {term: self.term(values[term]) for term in self.design.coefficient_terms().values()}

    def restrictions(self) -> dict[str | None, Array]:
        """Each part's terms are tested on their own, and under None all together."""
        parts = {part: c.restrictions() for part, c in self.design.covariates.items()}
        whole = {part: np.eye(len(c.names)) for part, c in self.design.covariates.items()}

        def kept(alpha: Array, beta: Array, xi: Array) -> Array:
            # The mean thresholds stand for the intercept of xi.
            return block_diag(alpha, beta, np.eye(sum(self.design.sizes)), orth(xi[1:], 1e-9))

        tests: dict[str | None, Array] = {
            _TEST_OF[part].format(term.replace("`", "")): kept(**whole | {part: remaining})
            for part, terms in parts.items()
            for term, remaining in terms.items()
            if term
        }
        return tests | {None: kept(**{part: terms[None] for part, terms in parts.items()})}

    @cached_property
    def structure_tests(self) -> pd.DataFrame:
        """See `ThresholdsResult.likelihood_ratio_tests`."""
        own, rows = self.likelihood.structure, {}
        others = {
            "cov_alpha_delta": replace(own, correlated=not own.correlated),
            "random_slope": replace(own, random_slope=not own.random_slope),
        }
        if own.random_slope == "correlated":
            others["slope_correlations"] = replace(own, random_slope=True)
        for name, other in others.items():
            fit, df = self.likelihood.with_structure(other).fit(), abs(other.size - own.size)
            larger, smaller = (fit, self.fit) if other.size > own.size else (self.fit, fit)
            gain = max(larger.log_likelihood[0] - smaller.log_likelihood[0], 0)
            statistic = 2 * gain / self.covariates.inflation if fit.converged[0] else math.nan
            p = chi_squared_p(statistic, df)
            if name == "random_slope":
                statistic *= larger.between[0, 1, 1] > 0
                with_one_fewer = chi_squared_p(statistic, df - 1) if df > 1 else 0
                p = 1.0 if statistic == 0 else (p + with_one_fewer) / 2
            rows[name] = {"statistic": statistic, "df": df, "p": p}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("term")

    @property
    def test_spare(self) -> int:
        return self.covariates.studies - max(len(c.names) for c in self.design.covariates.values())


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ThresholdsResult(Result):
    """The result of `fit_thresholds`."""

    thresholds: dict[str, tuple[int, ...]]
    """The numbers of the modelled thresholds by group; without groups the key is ""."""
    _cutoffs: Cutoffs
    _fitted: FittedCurve | None = None
    _separate: Mapping[int, AccuracyResult] = field(default_factory=dict)
    """Each threshold's own fit, if there is no curve."""

    @property
    def has_curve(self) -> bool:
        """False if the thresholds had to be pooled one at a time."""
        return self._fitted is not None

    @property
    def participants(self) -> tuple[int, int]:
        """With and without the disease."""
        diseased, healthy = self._cutoffs.totals.sum(0)
        return int(diseased), int(healthy)

    @property
    def parameters(self) -> int:
        """How many were estimated."""
        return self._model.fit.covariance.shape[-1]

    @property
    def cutoffs(self) -> dict[int, float]:
        """The cut-off behind each threshold number; empty for a wide table."""
        return dict(enumerate(self._cutoffs.values or (), 1))

    def _for_part(self, part: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        # Without a curve the terms go by number, which would shift in a part that lacks a cut-off.
        fixed = self.cutoffs and not self.has_curve
        return part, {"thresholds": tuple(self.cutoffs.values())} if fixed else {}

    def summary_points(self) -> pd.DataFrame:
        """The pooled sensitivity and specificity, by group ("" if there is none) and threshold."""
        points = {
            (name, number): [self[Group.term_in(name, rate, number)].estimate for rate in MEASURES]
            for name, numbers in self.thresholds.items()
            for number in numbers
        }
        index = pd.MultiIndex.from_tuples(list(points), names=["group", "threshold"])
        return pd.DataFrame(list(points.values()), index, list(MEASURES))

    def estimates_with(self, interval: Interval) -> dict[str, Estimate]:
        each = {number: fit.estimates_with(interval) for number, fit in self._separate.items()}
        return super().estimates_with(interval) | terms_at_each(each)

    def at(self, covariates: Mapping[str, object]) -> Self:
        """The same fit, with its curve and pooled terms at these values of the covariates."""
        known = {name for part in self._model.design.covariates.values() for name in part.columns}
        if unknown := set(covariates) - known:
            raise InputError(f"{sorted(unknown)[0]!r} is not in a formula of this fit.")
        fitted = replace(self._model, given=dict(covariates))
        return self._moved(covariates, fitted.pooled(), _fitted=fitted)

    def curve(
        self, specificities: Array | list[float] | None = None, group: str | None = None
    ) -> pd.DataFrame:
        """The summary curve, with pointwise confidence and prediction bands for the sensitivity.

        The prediction band is for a new study's own curve, from a t distribution.
        """
        specificities = expit(np.linspace(8, -8, 161)) if specificities is None else specificities
        specificities = rates_of("specificities", specificities)
        groups = {each.name: each for each in self._model.design.groups}
        chosen = None if group is None else groups[choose("group", group, groups)]
        xi, means = -logit(specificities), self._model.means(chosen)
        model, nearby = self._model, means[:, :1] + means[:, 1:2] * xi
        eta, se = Delta.summary(nearby)
        margin, between = model.margin(nearby, _CURVE)[1], model.fit.between[0]
        of_line = between[0, 0] + 2 * between[0, 1] * xi + between[1, 1] * xi**2
        variance = model.new_study_variance(np.maximum(of_line, 0), se**2, _CURVE)
        wider = critical_value(self.level, model.spare(_CURVE) - 1) * np.sqrt(variance)
        values = expit([eta, eta - margin, eta + margin, eta - wider, eta + wider]).T
        names = ["sensitivity", "lower", "upper", "prediction_lower", "prediction_upper"]
        return pd.DataFrame(values, pd.Index(specificities, name="specificity"), names)

    def study_curves(self) -> pd.DataFrame:
        """Each study's own `alpha`, `beta` and `auc`: its empirical Bayes line."""
        alpha, beta = shrunken_estimates(self._model.likelihood, self._model.fit)[0][0].T[:2]
        labels = pd.Index(self._cutoffs.studies.frame.study)
        return pd.DataFrame({"alpha": alpha, "beta": beta, "auc": area(alpha, beta)}, labels)

    def study_points(self) -> pd.DataFrame:
        """The observed sensitivity and specificity, by study and reported threshold."""
        cutoffs = self._cutoffs
        with np.errstate(invalid="ignore"):
            rates = cutoffs.positives / cutoffs.totals[..., None]
        levels = [cutoffs.studies.frame.study, range(1, rates.shape[-1] + 1)]
        index = pd.MultiIndex.from_product(levels, names=["study", "threshold"])
        columns = {"sensitivity": rates[:, 0].ravel(), "specificity": 1 - rates[:, 1].ravel()}
        return pd.DataFrame(columns, index).dropna(how="all")

    def likelihood_ratio_tests(self) -> pd.DataFrame:
        """Tests that the thresholds are unrelated to α (σαΔ = 0), and that the slope is not random.

        A fit with a correlated random slope also tests that slope's correlations. A variance of 0
        is on the boundary, so the p of `random_slope` is from an equal mixture of χ² on df − 1 and
        df (Stram and Lee 1994, Biometrics 50:1171). NaN marks a test whose other fit failed.
        """
        return self._model.structure_tests.copy()

    def _pooled(self, model: FittedCurve) -> dict[str, Estimate]:
        return model.pooled() | model.coefficients()

    def _headline(self) -> list[str]:
        points = product(self.summary_points().index, MEASURES)
        return ["auc", *(Group.term_in(group, rate, number) for (group, number), rate in points)]

    @property
    def _model(self) -> FittedCurve:
        if self._fitted is None:
            raise InputError(f"This result has no curve. {self.simplified[0]}")
        return self._fitted


def terms_at_each(fits: Mapping[int, Mapping[str, Estimate]]) -> dict[str, Estimate]:
    """The terms of each threshold's own accuracy fit, under their names in a thresholds fit."""
    return {f"{term}[{number}]": terms[term] for term in _AT_EACH for number, terms in fits.items()}


def _unless_fixed(term: Estimate) -> Estimate:
    """A term with no first-order error, as a covariance beside a variance of 0, has no interval."""
    return term if term.se > 1e-9 else Estimate(term.estimate)
