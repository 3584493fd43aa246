"""A fitted proportion or rate, and its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.engines.arrays import Array
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.moments import typical_variance
from metalib.engines.normal import NormalLikelihood
from metalib.engines.profiles import Profile, profile_of_mean, profile_of_sd
from metalib.engines.rules import FEWEST_STRETCHED
from metalib.models.proportions.scales import PROPORTION, RATE, Scale
from metalib.models.shared import by_study, heterogeneity
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.delta import Delta
from metalib.models.shared.fitted import FittedModel
from metalib.models.shared.inference import critical_value, variance_estimate
from metalib.models.shared.options import HARTUNG_KNAPP, choose
from metalib.models.shared.result import Estimate, Result

# Beyond this logit or logarithm, a limit is as far out as can be shown, and needs no profile.
_END_OF_SCALE = 30


def intervals_of(is_normal: bool, clustered: bool) -> tuple[str, ...]:
    """The intervals on offer. Hartung and Knapp's need a normal model of separate studies."""
    return (
        "profile",
        "wald",
        "t",
        "small_sample",
        *(HARTUNG_KNAPP if is_normal and not clustered else ()),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedRate(FittedModel):
    """A fit, with the likelihood that it maximises or (for DerSimonian-Laird) stands in for."""

    scale: Scale
    method: str
    row: Array
    tau2_se: float
    variances: Array
    """The within-study variances behind I²."""
    _limits: dict[bytes, list[float]] = field(default_factory=dict)
    """The profile limits found so far, which copies with another interval share."""

    @property
    def profiled(self) -> bool:
        """A small-sample interval takes in the profile one, if that is the method's default."""
        return self.interval == "profile" or (self.interval, self.method) == ("small_sample", "ML")

    def profile(self, contrast: Array | None) -> Profile:
        """The profile of a contrast of the coefficients, or of τ for None."""
        likelihood, fit = self.likelihood, self.fit
        if isinstance(likelihood, NormalLikelihood):
            restricted = likelihood.restricted if contrast is None else 0
            # DerSimonian-Laird's fit has no parameters, and is the maximum of nothing.
            if restricted != likelihood.restricted or not fit.parameters.size:
                likelihood = replace(likelihood, restricted=restricted)
                fit = likelihood.fit()
        elif isinstance(likelihood, MixedLikelihood) and fit.nodes.min() > FEWEST_STRETCHED:
            # Every refit would otherwise struggle through the Gauss-Hermite rules first.
            likelihood = replace(likelihood, fewest_nodes=FEWEST_STRETCHED)
        if contrast is None:
            return profile_of_sd(likelihood, fit)
        return profile_of_mean(likelihood, fit, contrast)

    def contrast(self, row: Array) -> Estimate:
        plain = self.estimate(values := self.delta.coefficients @ row)
        if not self.profiled or plain.se == 0:
            return plain
        is_at_end = np.array([plain.lower < -_END_OF_SCALE, plain.upper > _END_OF_SCALE])
        is_at_end &= self.uses_jackknife and np.array_equal(row, self.row)
        if is_at_end.all():
            return plain
        if (key := row.tobytes()) not in self._limits:
            inflation = Delta.scalar(values)[1] ** 2 / (
                row @ self.fit.coefficient_covariance[0] @ row
            )
            profile = self.profile(row)
            if self.uses_jackknife:
                # One refit usually shows that the profile interval is inside, and spares a search.
                ends = np.array(plain[2:])[~is_at_end]
                deviance = profile.deviance(ends, np.zeros(len(ends), dtype=int))
                if (deviance >= inflation * critical_value(self.level) ** 2).all():
                    return plain
            self._limits[key] = profile.limits(self.level, inflation)[0].tolist()
        lower, upper = self._limits[key]
        if self.uses_jackknife:
            widest = np.minimum(lower, plain.lower), np.maximum(upper, plain.upper)
            lower, upper = np.where(is_at_end, plain[2:], widest)
        return plain._replace(lower=float(lower), upper=float(upper))

    def pooled(self) -> dict[str, Estimate]:
        mean, scale = self.contrast(self.row), self.scale
        new_study = self.prediction(self.delta.coefficients @ self.row, self.fit.between.item())
        return {
            scale.mean_term: mean,
            scale.term: scale.bounded(mean),
            "prediction": scale.transform(new_study),
        }

    def spread(self, interval: str) -> dict[str, Estimate]:
        se = self.tau2_se * math.sqrt(self.inflation)
        tau2 = variance_estimate(self.fit.between.item(), se, self.level)
        tau2 = heterogeneity.with_limits(tau2, self, 0, interval)
        within = typical_variance(self.variances, self.covariates.matrix).item()
        return {"tau2": tau2, "i2": heterogeneity.i_squared(tau2, within)}

    def coefficients(self) -> dict[str, Estimate]:
        terms = self.covariates.terms([""]).values()
        return dict(zip(terms, map(self.contrast, np.eye(len(terms))), strict=True))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProportionsResult(Result):
    """The result of `fit_proportions`."""

    tau2_interval: str = "wald"
    _scale: Scale = PROPORTION
    _covariates: Covariates
    _fitted: FittedRate | None = None

    @property
    def is_rate(self) -> bool:
        """Whether it pools events in person-time, with the term "rate" for "proportion"."""
        return self._scale is RATE

    @property
    def term(self) -> str:
        """The pooled value's term."""
        return self._scale.term

    def study_estimates(self) -> pd.DataFrame:
        """Each study's observed value with its exact interval, weight and shrunken estimate.

        The weight is the study's share of the information on the mean. The shrunken estimate is
        the empirical Bayes mean of its logit or log rate (Morris 1983, JASA 78:47), transformed.
        """
        frame, scale = self._covariates.frame, self._scale
        events, sizes = frame[["events", scale.size]].to_numpy(dtype=float).T
        weights, means = sizes, np.full((3, len(frame)), np.nan)
        if self._fitted is not None:
            likelihood, fit = self._fitted.likelihood, self._fitted.fit
            weights = -likelihood.study_scores(fit)[1].ravel()
            means = by_study.shrunken(likelihood, fit, self.level)[..., 0]
        lower, upper = scale.exact_limits(events, sizes, self.level)
        columns = {
            "events": events.astype(int),
            scale.size: sizes if self.is_rate else sizes.astype(int),
            scale.term: events / sizes,
            "lower": lower,
            "upper": upper,
            "weight": weights / weights.sum(),
        }
        columns |= zip(by_study.SHRUNKEN, scale.inverse(means), strict=True)
        return pd.DataFrame(columns, pd.Index(frame.study))

    def predict(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """The pooled value, with its SE and interval, at each row of covariate values."""
        fitted, covariates = self._require_model("predictions"), pd.DataFrame(covariates)
        rows = self._covariates.rows_for(covariates)
        rates = [self._scale.bounded(fitted.contrast(row)) for row in rows]
        return pd.DataFrame(rates, index=covariates.index)

    def at(self, covariates: Mapping[str, object]) -> Self:
        fitted = replace(self._require_model("covariates"), row=self._covariates.row_at(covariates))
        return self._moved(covariates, fitted.pooled(), _fitted=fitted)

    def profile(self, term: str, values: Array | list[float] | None = None) -> pd.Series:
        """Twice the drop in log-likelihood at values of "logit_mean" (or "log_rate") or "tau2".

        By default the values run a little beyond the interval.
        """
        is_mean = choose("term", term, (self._scale.mean_term, "tau2")) != "tau2"
        profile = self._require_model("a profile likelihood").profile(
            self._covariates.average if is_mean else None
        )
        if values is None:
            lower, upper = profile.limits(1 - (1 - self.level) / 4)[0]
            values = np.linspace(lower, upper, 81) if is_mean else np.linspace(0, upper, 81) ** 2
        values = np.atleast_1d(np.asarray(values, dtype=float))
        if not is_mean and (values < 0).any():
            raise InputError("tau2 cannot be negative. Give values of 0 or more.")
        held = values if is_mean else np.sqrt(values)
        deviance = profile.deviance(held, np.zeros(len(values), dtype=int))
        return pd.Series(deviance, index=pd.Index(values, name=term), name="deviance")

    @property
    def _intervals(self) -> tuple[str, ...]:
        return intervals_of(self.family == "normal", self._covariates.clustered)

    def _pooled(self, model: FittedRate) -> dict[str, Estimate]:
        return model.pooled() | model.coefficients()

    def _headline(self) -> list[str]:
        return [self.term]

    def _require_model(self, wanted: str) -> FittedRate:
        if self._fitted is None:
            raise InputError(f"These studies have an exact interval only, not {wanted}.")
        return self._fitted
