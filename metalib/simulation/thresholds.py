"""Synthetic studies with several thresholds: stand-ins for two tables, and a test of the MREM."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from metalib.base.errors import InputError
from metalib.engines.arrays import Array
from metalib.engines.families import Binomial
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.ordered import TwoMultinomials
from metalib.engines.ordered_likelihood import OrderedLikelihood
from metalib.engines.structures import Unstructured
from metalib.engines.threshold_structures import ThresholdStructure
from metalib.models.accuracy.roc_lines import area, line_slopes
from metalib.models.shared.inference import critical_value
from metalib.simulation.bivariate import design
from metalib.simulation.grids import LOGITS, MOST_STUDIES, SIZES, VARIANCES, check_ranges
from metalib.simulation.runner import Measures

# Where the curves are compared, besides by their area.
SPECIFICITY = 0.95


@dataclass(frozen=True)
class ThresholdsScenario:
    """The MREM with compound symmetry. Group sizes are log-normal about the medians given.

    `var_delta` is the covariance of two thresholds, and may be as low as −var_residual / their
    number. If it is negative, the fits allow that too.
    """

    studies: int
    alpha: float
    beta: float
    xi: tuple[float, ...]
    var_alpha: float
    cov_alpha_delta: float
    var_delta: float
    var_residual: float
    diseased: int
    healthy: int

    def __post_init__(self) -> None:
        check_ranges(self, studies=(3, MOST_STUDIES), diseased=SIZES, healthy=SIZES)
        check_ranges(self, alpha=LOGITS, beta=(0.01, 20.0))
        check_ranges(self, var_alpha=VARIANCES, var_residual=VARIANCES)
        xi = np.ravel(self.xi)
        if not (xi.dtype.kind in "if" and 2 <= len(xi) <= 9 and (np.diff(xi) > 0).all()):
            raise InputError(
                f"ThresholdsScenario: xi cannot be {self.xi!r}. Give 2 to 9 rising logits of the "
                "false-positive rate."
            )
        object.__setattr__(self, "xi", tuple(xi.tolist()))
        check_ranges(self, var_delta=(-self.var_residual / len(xi), VARIANCES[1]))
        most = float(np.sqrt(self.var_alpha * self._var_shift))
        check_ranges(self, cov_alpha_delta=(-most, most))

    @property
    def _var_shift(self) -> float:
        """The variance of the shift that is drawn for all of a study's thresholds together.

        For a negative covariance the residuals are centred, and the shift takes over their mean.
        """
        return self.var_delta + (self.var_residual / len(self.xi) if self.var_delta < 0 else 0)

    @property
    def cost(self) -> float:
        return self.studies * 10 ** len(self.xi)

    def groups(self, sets: int) -> Array:
        return np.arange(sets)

    def draw(self, generator: np.random.Generator, sets: int, shift: Array | float = 0) -> Array:
        """Synthetic counts (sets, k, 2, J), with `shift` added to each study's intercept.

        A study whose thresholds cross is drawn again.
        """
        shared = [[self.var_alpha, self.cov_alpha_delta], [self.cov_alpha_delta, self._var_shift]]
        alpha, xi = np.empty((sets, self.studies)), np.zeros((sets, self.studies, len(self.xi)))
        redraw = np.ones(alpha.shape, dtype=bool)
        while count := int(redraw.sum()):
            alpha[redraw], delta = generator.multivariate_normal([self.alpha, 0], shared, count).T
            noise = generator.normal(0, np.sqrt(self.var_residual), (count, len(self.xi)))
            if self.var_delta < 0:
                noise -= noise.mean(-1, keepdims=True)
            xi[redraw] = np.array(self.xi) + delta[:, None] + noise
            redraw[:] = (np.diff(xi) <= 0).any(-1)
        cumulative = expit(np.stack([(alpha + shift)[..., None] + self.beta * xi, xi], axis=2))
        sizes = np.array([self.diseased, self.healthy]) * generator.lognormal(
            0, 0.5, (*alpha.shape, 1)
        )
        return generator.multinomial(
            np.ceil(sizes).astype(int), np.diff(cumulative, prepend=0, append=1)
        )

    def measure(self, generator: np.random.Generator, sets: int, level: float) -> Measures:
        """The MREM, and the five lines of a bivariate fit at the last threshold.

        `sensitivity` is read at a specificity of 95%, and `sensitivity_at_threshold` at the typical
        specificity of that last threshold.
        """
        counts, dimension = self.draw(generator, sets), 2 + len(self.xi)
        structure = ThresholdStructure(
            dimension, (len(self.xi),), negative_covariance=self.var_delta < 0
        )
        fit = OrderedLikelihood(
            TwoMultinomials(), counts, design(self.studies, dimension), structure
        ).fit()
        measures: Measures = {("mrem", "fit", "converged"): fit.converged}
        alpha, beta = np.where(fit.converged, fit.coefficients.T[:2], np.nan)
        lines, covariance = {"mrem": (alpha, beta)}, fit.coefficient_covariance[:, :2, :2]
        nudge = 1e-5 * np.eye(2)[..., None]
        slopes = (
            logit(area(*(fit.coefficients.T[:2] + nudge).swapaxes(0, 1))) - logit(area(alpha, beta))
        ) / 1e-5
        errors = {
            "alpha": (alpha - self.alpha, covariance[:, 0, 0]),
            "beta": (beta - self.beta, covariance[:, 1, 1]),
            "auc": (
                logit(area(alpha, beta)) - logit(area(self.alpha, self.beta)),
                np.einsum("ib,bij,jb->b", slopes, covariance, slopes),
            ),
        }
        for term, (error, variance) in errors.items():
            covered = error**2 <= critical_value(level) ** 2 * variance
            measures["mrem", term, "coverage"] = np.where(fit.converged, covered, np.nan)
            if term != "auc":
                measures["mrem", term, "bias"], measures["mrem", term, "mse"] = error, error**2

        cells = np.stack([counts[..., :-1].sum(-1), counts.sum(-1)], axis=-1)
        bivariate = MixedLikelihood(
            Binomial(), cells, design(self.studies, 2), Unstructured(2)
        ).fit()
        between, (eta, xi) = bivariate.between, bivariate.coefficients.T
        for line, slope in line_slopes(
            between[:, 1, 1], between[:, 0, 1], between[:, 0, 0]
        ).items():
            slope = np.where(bivariate.converged & np.isfinite(slope), slope, np.nan)
            lines[line] = eta - slope * xi, slope
        read_at = {"sensitivity": -logit(SPECIFICITY), "sensitivity_at_threshold": self.xi[-1]}
        for method, (alpha, beta) in lines.items():
            error = np.where(beta > 0, area(alpha, beta), np.nan) - area(self.alpha, self.beta)
            measures[method, "auc", "bias"], measures[method, "auc", "mse"] = error, error**2
            for term, place in read_at.items():
                sensitivity = np.where(beta > 0, expit(alpha + beta * place), np.nan)
                error = sensitivity - expit(self.alpha + self.beta * place)
                measures[method, term, "bias"], measures[method, term, "mse"] = error, error**2
            measures[method, "fit", "improper"] = ~(beta > 0)
        return measures

    def population_lines(self) -> dict[str, tuple[float, float]]:
        """The intercept and slope to which each bivariate line tends, with endless studies."""
        var_xi = self.var_delta + self.var_residual
        covariance = self.cov_alpha_delta + self.beta * var_xi
        var_eta = self.var_alpha + self.beta * (covariance + self.cov_alpha_delta)
        slopes = line_slopes(*np.array([var_xi, covariance, var_eta]))
        return {
            line: (self.alpha + (self.beta - float(slope)) * self.xi[-1], float(slope))
            for line, slope in slopes.items()
        }
