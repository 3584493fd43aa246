"""The multinomial likelihood of two tests in the same people, with random marginal logits.

The four rates are the first test's and the second's in one group, then in the other. Within a
group an odds ratio, common to all studies, turns two rates into four valid cell probabilities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.special import logsumexp

from metalib.engines import cross_tables
from metalib.engines.arrays import Array
from metalib.engines.families import Binomial, Density, Prepared
from metalib.engines.likelihood import Fit
from metalib.engines.mixed import MixedLikelihood
from metalib.engines.newton import Maximum, standard_errors_apart
from metalib.engines.rules import Rule, hermite_rule
from metalib.engines.structures import Embedded, Structure, spread_of_starts

# In four dimensions each finer rule costs three times the last, so the tolerance is looser.
SETTLED = 1e-3
# Above this many studies, it is enough that no estimate moves by this many standard errors.
_COSTLY_STUDIES, SETTLED_ERRORS = 100, 0.02
NODES = (3, 5, 7, 9, 12, 16, 22)
_BINOMIAL_ROWS = 5 * 4
# Second maxima come from few studies. With this many of every pair of tests, one start is enough.
_MANY_STUDIES = 50


class CrossClassified:
    """Counts are (sets, k, 2 groups, 6): each test's events and total, the joint count (NaN to sum
    over it), and whether the group is crossed. If not, its tests are independent binomials.

    The predictors are the four logits and then the two log odds ratios, which must not be random.
    """

    def prepare(self, counts: Array) -> Prepared:
        first, total, second, _, both, crossed = np.moveaxis(counts, (3, 2), (0, 1))
        margins = (counts[..., :4] * (1 - counts[..., 5:])).reshape(*counts.shape[:2], 4, 2)
        apart = Binomial().prepare(margins)
        tables, coefficients = cross_tables.possible_tables(
            *(np.where(crossed, part, 0) for part in (first, second, both, total))
        )
        parts = apart.data, apart.origin, tables, coefficients
        data = np.concatenate([part.reshape(-1, *counts.shape[:2]) for part in parts])
        return Prepared(data, np.zeros((6, *counts.shape[:2])), apart.constant)

    def density(self, predictors: Array, prepared: Array) -> Density:
        studies = prepared.shape[-1]
        apart, origin, rest = np.split(prepared, [_BINOMIAL_ROWS, _BINOMIAL_ROWS + 4])
        apart, rest = apart.reshape(-1, 4, studies), rest.reshape(-1, 2, studies)
        value, score = np.zeros(predictors.shape[1:]), np.zeros(predictors.shape)
        hessian: dict[tuple[int, int], Array] = {}
        if apart[1].any():
            value, score[:4], hessian = Binomial().density(predictors[:4] - origin[:, None], apart)
        for group, at in enumerate(([0, 1, 4], [2, 3, 5])):
            if rest[:4, group].any():
                crossed = _group_density(predictors[at], rest[:4, group], rest[4:, group])
                value += crossed.value
                score[at] += crossed.score
                for (i, j), entry in crossed.hessian.items():
                    hessian[at[i], at[j]] = entry + hessian.get((at[i], at[j]), 0)
        return Density(value, score, hessian)

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        logits, variances = Binomial().approximate(counts[..., :4].reshape(*counts.shape[:2], 4, 2))
        first, total, second, _, both, _ = np.moveaxis(counts, 3, 0)
        table = cross_tables.cells(first, second, both, total) + 0.5
        estimates = np.concatenate([logits, np.tensordot(cross_tables.SIGNS, np.log(table), 1)], -1)
        variances = np.concatenate([variances, (1 / table).sum(0)], -1)
        # A predictor that no study informs has no coefficient, but still needs a scale.
        unused = np.isnan(estimates).all(1, keepdims=True)
        return np.where(unused, 0, estimates), np.where(unused, 1, variances)


def _group_density(predictors: Array, table: Array, coefficients: Array) -> Density:
    """In two logits and a log odds ratio, by implicit differentiation of Σ sign × log p = log ψ."""
    log_ratio = predictors[2, 0]
    cells = cross_tables.probabilities(predictors[:2], log_ratio)
    inverse = 1 / cells
    both, first, second, neither = inverse
    share = 1 / inverse.sum(0)
    a, b = cells[0] + cells[1], cells[0] + cells[2]
    spread_a, spread_b = a * (cells[2] + cells[3]) * share, b * (cells[1] + cells[3]) * share
    # The derivatives of each cell's logarithm in each predictor.
    up, down = spread_a * (first + neither), spread_a * (both + second)
    by_a = inverse * np.stack([up, down, -up, -down])
    up, down = spread_b * (second + neither), spread_b * (both + first)
    by_b = inverse * np.stack([up, -up, down, -down])
    signs = cross_tables.SIGNS[:, None, None]
    slopes = np.stack([by_a, by_b, inverse * share * signs])

    score = np.einsum("icpn,cn->ipn", slopes, table)
    weighted = slopes * (score[2] * signs - table[:, None])
    pairs = list(combinations_with_replacement(range(3), 2))
    hessian = {(i, j): np.einsum("cpn,cpn->pn", weighted[i], slopes[j]) for i, j in pairs}
    hessian[0, 0] += score[0] * (1 - 2 * a)
    hessian[1, 1] += score[1] * (1 - 2 * b)
    if predictors.shape[1] == 1:
        # A single point means that a mode is being sought. Far from it the density need not be
        # concave, and the expected information is then used, as in Fisher scoring.
        concave = (hessian[0, 0] < 0) & (hessian[0, 0] * hessian[1, 1] > hessian[0, 1] ** 2)
        for i, j in ((0, 0), (0, 1), (1, 1)):
            expected = -table.sum(0) * (cells * slopes[i] * slopes[j]).sum(0)
            hessian[i, j] = np.where(concave, hessian[i, j], expected)

    # The sum over unreported joint counts depends on the odds ratio alone.
    steps = np.arange(len(coefficients))[:, None]
    terms = coefficients + steps * log_ratio
    total = logsumexp(terms, axis=0) if len(terms) > 1 else terms[0]
    chances = np.exp(terms - total)
    mean = (chances * steps).sum(0)
    score[2] += mean
    hessian[2, 2] += (chances * (steps - mean) ** 2).sum(0)
    return Density(np.einsum("cpn,cn->pn", np.log(cells), table) + total, score, hessian)


class InFourDimensions(MixedLikelihood):
    """The mixed engine, with rules and a tolerance that suit two tests."""

    def _rules(self) -> Iterator[Rule]:
        if self._effects < 4:
            return super()._rules()
        return (hermite_rule(nodes, self._effects) for nodes in NODES)

    def _settled(self, before: Maximum, after: Maximum, error: Array, rule: Rule) -> Array:
        if len(self.design) > _COSTLY_STUDIES and self._effects == 4:
            return standard_errors_apart(before, after) < SETTLED_ERRORS
        return error < SETTLED


@dataclass(frozen=True)
class PairedFit(Fit):
    """The rates' part of a fit. Its covariances allow for having estimated the odds ratios."""

    log_odds_ratios: Array
    log_odds_ratio_se: Array


@dataclass(frozen=True)
class PairedLikelihood:
    """A `Likelihood` of those of the four rates at `positions`, which `design` describes.

    Each group that is crossed in some study adds an odds ratio, kept apart from the coefficients.
    """

    counts: Array
    design: Array
    structure: Structure
    positions: tuple[int, ...] = (0, 1, 2, 3)
    offset: Array | None = None

    @property
    def tests(self) -> int:
        return 2

    def take(self, rows: Array) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, counts=self.counts[rows], offset=offset)

    def with_structure(self, structure: Structure) -> Self:
        return replace(self, structure=structure)

    def shifted(self, design: Array, offset: Array) -> Self:
        return replace(
            self, design=design, offset=offset + (0 if self.offset is None else self.offset)
        )

    def spreads(self) -> tuple[Array, Array, Array]:
        typical, small, large = (part[:, self.positions] for part in self.whole.spreads())
        return typical, small, large

    def fit(self, starts: Array | None = None, held: Array | None = None) -> PairedFit:
        return self._of_rates(self._fit_whole(starts, held))

    def _fit_whole(self, starts: Array | None, held: Array | None) -> Fit:
        if starts is None:
            starts = spread_of_starts(self.structure, *self.spreads())[: self._start_count]
        return self.whole.fit(starts, held)

    @property
    def _start_count(self) -> int | None:
        """How many of the usual starts to try; None for all."""
        is_well_reported = ((self.counts[..., [1, 3]] > 0).all(-1).sum(1) >= _MANY_STUDIES).all()
        return 1 if is_well_reported else None

    def _of_rates(self, whole: Fit) -> PairedFit:
        size = self.design.shape[-1]
        kept = np.r_[:size, whole.coefficients.shape[-1] : whole.covariance.shape[-1]]
        rates = {
            "coefficients": whole.coefficients[:, :size],
            "coefficient_covariance": whole.coefficient_covariance[:, :size, :size],
            "between": self.structure.covariance(whole.parameters),
            "covariance": whole.covariance[:, kept[:, None], kept],
        }
        return PairedFit(
            **vars(whole) | rates,
            log_odds_ratios=whole.coefficients[:, size:],
            log_odds_ratio_se=whole.coefficient_se[:, size:],
        )

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        assert isinstance(fit, PairedFit)
        coefficients = np.concatenate([fit.coefficients, fit.log_odds_ratios], axis=-1)
        gradient, hessian = self.whole.study_scores(replace(fit, coefficients=coefficients))
        return gradient[..., self.positions], hessian[..., self.positions, :][..., self.positions]

    @cached_property
    def crossed_groups(self) -> Array:
        return np.flatnonzero(self.counts[..., 5].any((0, 1)))

    @cached_property
    def whole(self) -> MixedLikelihood:
        """The model in all the predictors: the logits, and then the log odds ratios."""
        logits = 2 * self.tests
        identity = np.eye(logits + self.counts.shape[2])
        place = identity[:, self.positions]
        ratios = np.tile(identity[:, logits + self.crossed_groups], (len(self.design), 1, 1))
        engine, family = self._engine()
        return engine(
            family,
            self.counts,
            np.concatenate([place @ self.design, ratios], axis=-1),
            Embedded(len(identity), self.structure, self.positions),
            None if self.offset is None else self.offset @ place.T,
        )

    def _engine(self) -> tuple[type[InFourDimensions], CrossClassified]:
        return InFourDimensions, CrossClassified()
