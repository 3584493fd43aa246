"""What the results of `fit_outcomes`, `fit_accuracy` and `fit_paired` can all do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import listed
from metalib.engines.arrays import Array, correlations, diagonals, outer
from metalib.engines.borrowing import precisions
from metalib.models.bayes.posterior import Posterior
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.inference import chi_squared_p
from metalib.models.shared.joint import JointModel
from metalib.models.shared.result import Convergence, Estimate, Result
from metalib.models.shared.within_study import WithinStudy


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class JointResult(Result):
    """Several pooled values with their covariances. For test accuracy they are logits."""

    _fitted: JointModel | None = None
    posterior: Posterior | None = None
    """The draws and their diagnostics, if the method is Bayes."""

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of what was modelled."""
        fitted = self.posterior or self._fitted
        return () if fitted is None else fitted.names

    @property
    def modelled(self) -> bool:
        return bool(self.outcomes)

    @property
    def means(self) -> pd.Series:
        return pd.Series(self._either.means, index=self.outcomes, name="mean")

    @property
    def mean_covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._either.mean_covariance, self.outcomes, self.outcomes)

    @property
    def between(self) -> pd.DataFrame:
        """The between-study covariance."""
        return pd.DataFrame(self._either.between, self.outcomes, self.outcomes, copy=True)

    def to_dict(self) -> dict[str, Any]:
        """A Bayesian fit adds the Monte Carlo error of each pooled rate and its limits."""
        record = super().to_dict()
        if self.posterior:
            record["monte_carlo_error"] = self.posterior.monte_carlo_error.to_dict("index")
        return record

    def at(self, covariates: Mapping[str, object]) -> Self:
        """The same fit, with its pooled terms and regions at these values of the covariates."""
        if self.posterior:
            draws = replace(self.posterior, row=self.posterior.covariates.row_at(covariates))
            return self._moved(covariates, self._pooled(draws), posterior=draws)
        model = replace(self._model, row=self._model.covariates.row_at(covariates))
        return self._moved(covariates, self._pooled(model), _fitted=model)

    def derive(self, function: Callable[[pd.Series], float]) -> Estimate:
        """Any smooth function of the pooled values, with a delta-method or credible interval.

        >>> import metalib
        >>> fit = metalib.fit_accuracy(metalib.load("telomerase"), rho_interval="wald")
        >>> round(fit.derive(lambda means: means["sensitivity"] + means["specificity"]).se, 3)
        0.529
        """
        if self.posterior:
            draws = self.posterior.mean_draws.reshape(len(self.outcomes), -1).T
            rows = pd.DataFrame(draws, columns=self.outcomes)
            return self.posterior.summary(rows.apply(function, axis=1).to_numpy())
        model = self._model
        values = model.values(lambda means, _: function(pd.Series(means, index=self.outcomes)))
        return model.estimate(values)

    def confidence_region(self, pair: Sequence[str] | None = None) -> pd.DataFrame:
        """The outline of the region for two pooled values; by default the first two."""
        return self._region(pair, prediction=False)

    def prediction_region(self, pair: Sequence[str] | None = None) -> pd.DataFrame:
        """The outline of the region for a new study's true values; NaN with too few studies."""
        return self._region(pair, prediction=True)

    def profile_rho(
        self, values: Sequence[float] | Array | None = None, pair: Sequence[str] | None = None
    ) -> pd.Series:
        """Twice the drop in log-likelihood with the between-study correlation held at `values`."""
        held = (
            np.sin(np.linspace(-1, 1, 41) * np.pi / 2)
            if values is None
            else np.array(values, float, ndmin=1)
        )
        if not (np.abs(held) <= 1).all():
            raise InputError("A correlation lies between -1 and 1. Give values in that range.")
        profile = self._model.rho_profile(*self._pair(pair))
        deviance = profile.deviance(held, np.zeros(len(held), dtype=int))
        return pd.Series(deviance, index=pd.Index(held, name="rho"), name="deviance")

    def likelihood_ratio_tests(self) -> pd.DataFrame:
        """Tests of no between-study correlation, and of each formula term on all outcomes and each.

        Covariates are tested by ML whatever the fit's method, since restricted likelihoods of
        different means cannot be compared.
        """
        rows = [(*key, *test[:3]) for key, test in self._model.tests_by_outcome().items()]
        if rho := self._model.correlation_test():
            rows.insert(0, ("rho", "all", *rho, chi_squared_p(*rho)))
        columns = ["term", "outcome", "statistic", "df", "p"]
        return pd.DataFrame(rows, columns=columns).set_index(["term", "outcome"])

    def _within_study(self) -> tuple[WithinStudy, float | None]:
        """The within-study covariances that the fit implies, and any assumed correlation."""
        model = self._model
        information = -model.likelihood.study_scores(model.fit)[1][0]
        within = precisions(information, model.reported) - model.between
        errors = np.sqrt(np.where(model.reported, diagonals(within), np.nan))
        labels = tuple(model.covariates.frame.study)
        return WithinStudy(
            labels, model.names, None, errors, within / outer(errors), "The fit"
        ), None

    def _heading(self) -> str:
        warning = "" if self.convergence.converged else ". The sampling FELL SHORT: see the notes"
        return super()._heading() + warning

    @property
    def _either(self) -> JointModel | Posterior:
        return self.posterior or self._model

    @property
    def _model(self) -> JointModel:
        if self.posterior:
            raise InputError("This needs a fit by ML or REML. A Bayesian fit has `posterior`.")
        if self._fitted is None:
            raise InputError("These studies have exact intervals only, and no fitted model.")
        return self._fitted

    def _pair(self, pair: Sequence[str] | None) -> list[int]:
        names = self._model.names[:2] if pair is None else pair
        if len(set(names)) != 2 or len(names) != 2:
            raise InputError(f"This needs two outcomes. The fit has: {', '.join(self.outcomes)}.")
        return [self._model.index(name) for name in names]

    def _region(self, pair: Sequence[str] | None, prediction: bool) -> pd.DataFrame:
        chosen = self._pair(pair)
        if prediction and not self._model.likelihood.structure.size:
            raise InputError("A common-effect model makes no predictions. Fit random effects.")
        outline = self._model.region(chosen, prediction)
        return pd.DataFrame(outline, columns=[self.outcomes[at] for at in chosen])


class Modelled(NamedTuple):
    """What fitting or sampling gave. Left empty, it is for rates that all have exact intervals."""

    model: JointModel | Posterior | None = None
    form: str = ""
    """The between-study covariance that was fitted in the end."""
    estimates: Mapping[str, Estimate] = {}
    notes: Sequence[Note] = ()
    convergence: Convergence = Convergence()

    def fields(self, covariates: Covariates) -> dict[str, Any]:
        """The fields of a result that follow from it."""
        fitted = self.model if isinstance(self.model, JointModel) else None
        return {
            "studies": covariates.studies,
            "rows": len(covariates.frame),
            "log_likelihood": float(fitted.fit.log_likelihood[0]) if fitted else np.nan,
            "convergence": self.convergence,
            "coefficient_terms": covariates.terms(self.model.names if self.model else ()),
            "_fitted": fitted,
            "posterior": None if fitted else self.model,
        }


def cautions(model: JointModel, random: Sequence[int]) -> list[Note]:
    """Notes on boundary estimates among the `random` outcomes, and on missing predictions."""
    notes = []
    if zero := [model.names[at] for at in random if model.between[at, at] == 0]:
        which = f", for {listed(zero, 12)}" if len(model.names) > 1 else ""
        notes.append(
            f"τ² is estimated at its boundary, 0{which}: the studies differ no more than chance "
            "allows. That does not show that they share one value."
        )
    rho = correlations(model.between)
    if extreme := [
        f"{rho[a, b]:.0f} for {model.names[a]} and {model.names[b]}".replace("-", "−")
        for a, b in combinations(random, 2)
        if abs(abs(rho[a, b]) - 1) < 1e-10 and model.informs_rho(a, b)
    ]:
        notes.append(
            f"The between-study correlation is estimated at its boundary: {listed(extreme, 4)}. "
            "That is common with few or imprecise studies, and is weak evidence of a perfect "
            "relation. The pooled values remain usable, but Wald intervals can be too narrow."
        )
    if few := [model.names[at] for at in random if model.spare([at]) < 2]:
        which = f" of {listed(few, 12)}" if len(model.names) > 1 else ""
        notes.append(f"There are too few studies for a prediction interval{which}.")
    return [Note("caution", text) for text in notes]
