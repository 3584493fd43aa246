"""The options of a Bayesian fit, and the way from counts to a `Posterior`."""

from dataclasses import dataclass
from importlib.util import find_spec
from numbers import Integral, Real

import numpy as np

from metalib.engines.arrays import Array, outer
from metalib.errors import FitError, InputError
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.problem import SMALLEST_TAU, Priors, binomial_problem, multinomial_problem
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.options import choose, refuse_unused

DRAWS, QUICK_DRAWS, WARMUP = 600, 60, 300
MISSING = "Bayesian fits need NumPyro. In metalib's folder, run: pip install -e '.[bayes]'"


def available() -> bool:
    """Whether the extra `bayes` is installed."""
    return find_spec("numpyro") is not None


@dataclass(frozen=True)
class Sampling:
    """The `seed`, the `draws` kept from each of four chains, and the priors.

    Each mean logit and coefficient is normal about 0 with SD `prior_mean_sd` (1,000). Each τ is
    uniform up to `prior_tau_max` (5). `prior_correlation` is "spherical", uniform in the angles of
    Lu and Ades 2009 (Biostatistics 10:792), or "uniform" over correlation matrices, which unlike
    the first does not depend on the order of the tests.
    """

    seed: int
    draws: int
    priors: Priors

    @classmethod
    def of(
        cls,
        method: str,
        seed: int | None,
        draws: int | None,
        mean_sd: float | None,
        tau_max: float | None,
        correlation: str | None,
    ) -> "Sampling | None":
        """A fit's options, checked; None unless the method is Bayes."""
        if method != "Bayes":
            priors = {"prior_mean_sd": mean_sd, "prior_tau_max": tau_max}
            refuse_unused(method, seed=seed, draws=draws, prior_correlation=correlation, **priors)
            return None
        usual = Priors()
        form = choose("prior_correlation", correlation or "spherical", ("spherical", "uniform"))
        found = cls(
            int(_within("seed", seed, 1, 0, 2**31 - 1)),
            int(_within("draws", draws, DRAWS, 20, 100_000)),
            Priors(
                _within("prior_mean_sd", mean_sd, usual.mean_sd, 0.01, 10_000),
                _within("prior_tau_max", tau_max, usual.tau_max, 0.01, 100),
                form == "uniform",
            ),
        )
        if not available():
            raise InputError(MISSING)
        return found

    def binomial(
        self,
        events: Array,
        totals: Array,
        blocks: Array,
        names: tuple[str, ...],
        covariates: Covariates,
        level: float,
    ) -> Posterior:
        """Independent binomials (k, d). Those with different `blocks` (d,) are fitted apart."""
        from metalib.models.bayes.sampler import CHAINS, sample

        centring, shape = _centring(covariates), (CHAINS, self.draws, len(names))
        coefficients, between = np.zeros((*shape, len(centring))), np.zeros((*shape, len(names)))
        diverged = np.zeros(shape[:2], dtype=bool)
        for block in np.unique(blocks):
            at = np.flatnonzero(blocks == block)
            used = totals[:, at].any(1)
            rows = covariates.matrix[used] @ centring
            problem = binomial_problem(events[used][:, at], totals[used][:, at], rows)
            found = sample(problem, self.priors, self.draws, self._warmup, (self.seed, int(block)))
            coefficients[:, :, at], between[:, :, at[:, None], at] = found[:2]
            diverged |= found.diverged
        return self._posterior(names, coefficients, between, diverged, covariates, level)

    def multinomial(
        self,
        positives: Array,
        totals: Array,
        crossed: Array,
        names: tuple[str, ...],
        covariates: Covariates,
        level: float,
    ) -> Posterior:
        """Counts as `multinomial_problem` takes them. False-positive rates become specificities."""
        from metalib.models.bayes.sampler import sample

        rows = covariates.matrix @ _centring(covariates)
        problem = multinomial_problem(positives, totals, crossed, rows)
        found = sample(problem, self.priors, self.draws, self._warmup, (self.seed, 0))
        signs = np.array([1, 1, 1, -1, -1, 1])
        coefficients, between = found.coefficients * signs[:, None], found.between * outer(signs)
        return self._posterior(names, coefficients, between, found.diverged, covariates, level)

    def definition(self) -> str:
        mean_sd, tau_max, uniform = self.priors
        return (
            "Estimates are posterior medians, se is the posterior SD, and intervals are central "
            f"credible intervals. Priors: each mean logit is normal with SD {mean_sd:g}, each τ is "
            f"uniform from {SMALLEST_TAU:g} to {tau_max:g}, and the correlations are uniform "
            f"{'over valid matrices' if uniform else 'in their spherical angles'}."
        )

    @property
    def _warmup(self) -> int:
        return min(WARMUP, self.draws)

    def _posterior(
        self,
        names: tuple[str, ...],
        coefficients: Array,
        between: Array,
        diverged: Array,
        covariates: Covariates,
        level: float,
    ) -> Posterior:
        if not (np.isfinite(coefficients).all() and np.ptp(coefficients, axis=1).all()):
            raise FitError("A chain never moved, so there are no estimates. Fit by ML instead.")
        values, row = coefficients @ _centring(covariates).T, covariates.average
        return Posterior(names, values, between, diverged, covariates, row, level, self.seed)


def _centring(covariates: Covariates) -> Array:
    """Puts the intercept, and so its prior, at the average study and not at the year 0."""
    centring = np.eye(len(covariates.names))
    if covariates.names[0] == "Intercept":
        centring[0, 1:] = -covariates.average[1:]
    return centring


def _within(name: str, value: float | None, default: float, least: float, most: float) -> float:
    whole = isinstance(default, int)
    if value is None:
        return default
    if not (isinstance(value, Integral if whole else Real) and least <= value <= most):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} cannot be {value!r}. Give {kind} from {least:,} to {most:,}.")
    return float(value)
