"""The options of a Bayesian fit, and the way from counts to a `Posterior`."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from numbers import Integral, Real

import numpy as np

from metalib.base.cache import remembered
from metalib.base.errors import FitError, InputError
from metalib.engines.arrays import Array, outer
from metalib.models.bayes.posterior import Posterior
from metalib.models.bayes.problem import (
    SMALLEST_TAU,
    Priors,
    Problem,
    binomial_problem,
    multinomial_problem,
)
from metalib.models.shared.covariates import Covariates
from metalib.models.shared.options import choose, refuse_unused

DRAWS, QUICK_DRAWS, WARMUP = 600, 60, 300
# For `draws` and `max_draws`, where sampling should stop as soon as it meets its targets.
FIRST_DRAWS, MAX_DRAWS = 150, 3000
MISSING = (
    "Bayesian fits need NumPyro, which is not made for Intel Macs or Windows on ARM. "
    "Elsewhere, run this in metalib's environment: python -m pip install numpyro"
)
_LEAST_BLOCK = 50


def available() -> bool:
    """Whether the extra `bayes` is installed."""
    return find_spec("numpyro") is not None


@dataclass(frozen=True)
class Sampling:
    """The `seed`, the `draws` kept from each of four chains, and the priors.

    The chains start with `draws`, and warm-up takes as many steps, up to 300. They go on in blocks
    until they meet the targets of `Posterior.adequate` or reach `max_draws`. With neither option,
    they start with 600 and may reach 3,000. `draws` alone fixes their length, and with `max_draws`
    alone they start with 150.

    Each mean logit and coefficient is normal about 0 with SD `prior_mean_sd` (1,000). Each τ is
    uniform up to `prior_tau_max` (5). `prior_correlation` is "spherical", uniform in the angles of
    Lu and Ades 2009 (Biostatistics 10:792), or "uniform" over correlation matrices, which unlike
    the first does not depend on the order of the tests.
    """

    seed: int
    draws: int
    priors: Priors
    max_draws: int = 0

    @classmethod
    def of(
        cls,
        method: str,
        seed: int | None,
        draws: int | None,
        mean_sd: float | None,
        tau_max: float | None,
        correlation: str | None,
        max_draws: int | None = None,
    ) -> "Sampling | None":
        """A fit's options, checked; None unless the method is Bayes."""
        if method != "Bayes":
            priors = {"prior_mean_sd": mean_sd, "prior_tau_max": tau_max}
            refuse_unused(method, seed=seed, draws=draws, max_draws=max_draws)
            refuse_unused(method, prior_correlation=correlation, **priors)
            return None
        usual = Priors()
        form = choose("prior_correlation", correlation or "spherical", ("spherical", "uniform"))
        usual_draws = DRAWS if max_draws is None else FIRST_DRAWS
        first = int(_within("draws", draws, usual_draws, 20, 100_000))
        usual_cap = MAX_DRAWS if draws is None else first
        sampling = cls(
            int(_within("seed", seed, 1, 0, 2**31 - 1)),
            first,
            Priors(
                _within("prior_mean_sd", mean_sd, usual.mean_sd, 0.01, 10_000),
                _within("prior_tau_max", tau_max, usual.tau_max, 0.01, 100),
                form == "uniform",
            ),
            int(_within("max_draws", max_draws, usual_cap, first, 100_000)),
        )
        if not available():
            raise InputError(MISSING)
        return sampling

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
        rows, problems = covariates.matrix @ _centring(covariates), {}
        for block in np.unique(blocks):
            used = np.ix_(totals[:, blocks == block].any(1), blocks == block)
            problems[int(block)] = binomial_problem(events[used], totals[used], rows[used[0][:, 0]])
        return self._posterior(problems, blocks, np.ones(len(names)), names, covariates, level)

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
        rows = covariates.matrix @ _centring(covariates)
        problems = {0: multinomial_problem(positives, totals, crossed, rows)}
        signs = np.array([1, 1, 1, -1, -1, 1])
        return self._posterior(problems, np.zeros(6), signs, names, covariates, level)

    def definition(self) -> str:
        mean_sd, tau_max, uniform, *_ = self.priors
        return (
            "Estimates are posterior medians, se is the posterior SD, and intervals are central "
            f"credible intervals. Priors: each mean logit is normal with SD {mean_sd:g}, each τ is "
            f"uniform from {SMALLEST_TAU:g} to {tau_max:g}, and the correlations are uniform "
            f"{'over valid matrices' if uniform else 'in their spherical angles'}."
        )

    def _lengths(self) -> list[int]:
        """The numbers of draws at which to look at the targets. Blocks grow with the chains."""
        lengths = [self.draws]
        while (last := lengths[-1]) < self.max_draws:
            lengths.append(min(last + max(_LEAST_BLOCK, last // 4), self.max_draws))
        return lengths

    def _posterior(
        self,
        problems: dict[int, Problem],
        blocks: Array,
        signs: Array,
        names: tuple[str, ...],
        covariates: Covariates,
        level: float,
    ) -> Posterior:
        """Sample each block's problem until all of them together meet the targets."""

        def posterior(draws: tuple[Array, Array, Array]) -> Posterior:
            return Posterior(names, *draws, covariates, covariates.average, level, self.seed)

        def run() -> tuple[Array, Array, Array]:
            from metalib.models.bayes.sampler import sample

            lengths, warmup = self._lengths(), min(WARMUP, self.draws)
            chains = [
                sample(problem, self.priors, lengths, warmup, (self.seed, block))
                for block, problem in problems.items()
            ]
            for parts in zip(*chains, strict=True):
                coefficients, between, diverged = _joined(parts, blocks)
                values = signs[:, None] * coefficients @ _centring(covariates).T
                draws = values, between * outer(signs), diverged
                if posterior(draws).adequate:
                    break
            return draws

        versions = [version(package) for package in ("jax", "jaxlib", "numpyro")]
        inputs = (self, problems, blocks, signs, covariates.average, level, versions)
        return posterior(remembered(run, "sample", inputs))


def _joined(parts: Sequence[Sequence[Array]], blocks: Array) -> tuple[Array, Array, Array]:
    """The draws of blocks that were sampled apart, in the order of the outcomes."""
    chains, draws, _, terms = parts[0][0].shape
    coefficients = np.zeros((chains, draws, len(blocks), terms))
    between = np.zeros((chains, draws, len(blocks), len(blocks)))
    for block, part in zip(np.unique(blocks), parts, strict=True):
        at = np.flatnonzero(blocks == block)
        coefficients[:, :, at], between[:, :, at[:, None], at] = part[:2]
    if not (np.isfinite(coefficients).all() and np.ptp(coefficients, axis=1).all()):
        raise FitError("A chain never moved, so there are no estimates. Fit by ML instead.")
    return coefficients, between, np.any([part[2] for part in parts], axis=0)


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
