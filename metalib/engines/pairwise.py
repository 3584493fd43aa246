"""Three or four tests, by the sum of the log-likelihoods of every pair of them.

That is a pairwise composite likelihood (Varin, Reid and Firth 2011, Stat Sinica 21:5). The pairs
share one set of means and one between-study covariance, and each has its own two odds ratios. With
m tests, each is in m − 1 pairs, so the sum is divided by m − 1. The result is the full
log-likelihood if the tests are independent, both within and between studies.

The predictors are the m logits of one group, the m of the other, and each pair's log odds ratios.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Self

import numpy as np
from scipy.linalg import qr

from metalib.engines.arrays import Array, matrix_axes_last, outer
from metalib.engines.families import Prepared
from metalib.engines.likelihood import Fit
from metalib.engines.newton import Maximum, maximise_from_each, standard_errors_apart
from metalib.engines.paired import (
    NODES,
    SETTLED_ERRORS,
    CrossClassified,
    InFourDimensions,
    PairedFit,
    PairedLikelihood,
)
from metalib.engines.quadrature import Integrals, find_modes, integrate
from metalib.engines.rules import Rule, hermite_rule
from metalib.engines.structures import Embedded, Unstructured, spread_of_starts

_TESTS_BY_PAIRS = {3: 3, 6: 4}


def _places(tests: int) -> Array:
    """Where each pair's six predictors (pairs, 6) are among them all."""
    return np.array(
        [
            [a, b, tests + a, tests + b, 2 * (tests + pair), 2 * (tests + pair) + 1]
            for pair, (a, b) in enumerate(combinations(range(tests), 2))
        ]
    )


class _EveryPair(CrossClassified):
    """Counts are (sets, k, 2 × pairs, 6): those of `CrossClassified`, for one pair after another.

    Prepared data have an axis of pairs before that of the data sets.
    """

    def __init__(self, tests: int) -> None:
        self.tests, self.places = tests, _places(tests)

    def prepare(self, counts: Array) -> Prepared:
        sets, studies = counts.shape[:2]
        data, _, constant = super().prepare(np.concatenate(np.split(counts, len(self.places), 2)))
        return Prepared(
            data.reshape(len(data), -1, sets, studies),
            np.zeros((self.places.max() + 1, sets, studies)),
            constant.reshape(-1, sets, studies).sum(0) / (self.tests - 1),
        )

    def approximate(self, counts: Array) -> tuple[Array, Array]:
        estimates, variances = np.empty((2, *counts.shape[:2], self.places.max() + 1))
        for at, pair in zip(self.places, np.split(counts, len(self.places), 2), strict=True):
            estimates[..., at], variances[..., at] = super().approximate(pair)
        return estimates, variances


@dataclass(frozen=True)
class _SumOverPairs(InFourDimensions):
    family: _EveryPair

    def rough_parameters(self, starts: Array) -> Array:
        """The covariance's parameters at the highest maximum that the coarsest rule shows."""
        points = self._starts(starts)
        coarse = partial(self.derivatives, rule=next(self._rules()))
        maximum = maximise_from_each(
            coarse, points, np.ones(points.shape[1:]), max_iterations=15, tolerance=1e-2, slack=1e-2
        )
        return maximum.parameters[:, self.design.shape[-1] :]

    def study_derivatives(self, fit: Fit) -> tuple[Array, Array, Array]:
        """Each study's gradient in all the estimates, then its gradient and Hessian in its mean."""
        # The last rule but one has been shown to be accurate, and is far cheaper.
        rule = hermite_rule(NODES[max(NODES.index(fit.nodes.max()) - 1, 1)], 4)
        coefficients = np.linalg.solve(self._orthonormal[1], fit.coefficients.T).T
        factor, sets = self.structure.expand_factor(fit.parameters), np.arange(len(coefficients))
        _, gradient, hessian = self._integrate(coefficients, factor.value, sets, rule, 1e-6)
        gradient = matrix_axes_last(gradient)
        by_mean, by_factor = gradient[..., 0], gradient[..., 1:].reshape(*gradient.shape[:2], -1)
        scores = np.einsum("bkd,kdp->bkp", by_mean, self.design), by_factor @ factor.jacobian.mT
        return np.concatenate(scores, axis=-1), by_mean, matrix_axes_last(hessian[:, 0, :, 0])

    def _quadrature(
        self, prepared: Array, loadings: Array, start: Array, rule: Rule, tolerance: float
    ) -> tuple[Array, Integrals]:
        """A pair's four logits depend on only four combinations of the independent effects z.

        Turning z to those combinations leaves an integral in four dimensions. The other
        combinations keep their standard normal distribution whatever the counts. So the gradient
        in their loadings is zero, and the Hessian is g gᵀ + H, from those in the mean.
        """
        places, (dimension, terms, studies) = self.family.places, loadings.shape
        own = np.moveaxis(loadings[places], 3, 1).reshape(-1, 6, terms)
        axes = np.linalg.svd(np.nan_to_num(own[:, :4, 1:]))[2][:, :4]
        turn = np.zeros((len(own), 5, terms))
        turn[:, 0, 0], turn[:, 1 : 1 + axes.shape[1], 1:] = 1, axes
        turned = np.ascontiguousarray(np.moveaxis(own @ turn.mT, 0, -1))
        start = np.einsum("nuq,qn->un", turn[:, 1:, 1:], start.reshape(terms - 1, -1))
        prepared = prepared.reshape(len(prepared), -1)
        modes = find_modes(self.family, prepared, turned, start, tolerance)
        value, gradient, hessian = integrate(self.family, prepared, turned, modes, rule)

        in_mean = np.moveaxis(hessian[:, 0, :, 0], -1, 0) + outer(gradient[:, 0].T)
        unseen = np.eye(terms) - turn.mT @ turn
        hessian = turn.mT[:, None, None] @ hessian.transpose(4, 0, 2, 1, 3) @ turn[:, None, None]
        hessian += in_mean[..., None, None] * unseen[:, None, None]
        gradient = np.moveaxis(gradient, -1, 0) @ turn

        slope = np.zeros((studies, dimension, terms))
        curvature = np.zeros((studies, dimension, dimension, terms, terms))
        for pair, at in enumerate(places):
            slope[:, at] += gradient[pair * studies : (pair + 1) * studies]
            curvature[:, at[:, None], at] += hessian[pair * studies : (pair + 1) * studies]
        sums = (
            value.reshape(-1, studies).sum(0),
            np.moveaxis(slope, 0, -1),
            curvature.transpose(1, 3, 2, 4, 0),
        )
        centre = np.einsum("nuq,un->qn", turn[:, 1:, 1:], modes.centre)
        return centre, Integrals(*(part / (self.family.tests - 1) for part in sums))

    def _rules(self) -> Iterator[Rule]:
        return (hermite_rule(nodes, 4) for nodes in NODES)

    def _settled(self, before: Maximum, after: Maximum, error: Array, rule: Rule) -> Array:
        return standard_errors_apart(before, after) < SETTLED_ERRORS

    @cached_property
    def _modes(self) -> Array:
        return np.zeros((self._effects * len(self.family.places), *self.counts.shape[:2]))


@dataclass(frozen=True)
class PairwiseFit(PairedFit):
    """Its covariances are the inverse of the curvature, which a sandwich has yet to correct."""

    influence: Array
    """(sets, k, ·): each study's pull on the coefficients, log odds ratios and parameters."""
    whole_covariance: Array
    """Of the same three sets of estimates."""
    study_gradient: Array
    study_hessian: Array


@dataclass(frozen=True)
class PairwiseLikelihood(PairedLikelihood):
    """The same as its base, for the counts (sets, k, 2 × pairs, 6) of three or four tests."""

    rough: Array | None = None
    """A between-study covariance from which to start, in place of the usual several."""

    @property
    def tests(self) -> int:
        return _TESTS_BY_PAIRS[self.counts.shape[2] // 2]

    def pivoted(self) -> Self:
        """The same model of one data set, with a rough fit and the effects in pivoted order.

        With six or eight effects the covariance is usually singular. In the tests' own order its
        Cholesky factor may then have a pivot near zero, which makes the search very slow.
        """
        structure = self.structure
        if type(structure) is not Unstructured:
            return self
        assert isinstance(self.whole, _SumOverPairs)
        starts = spread_of_starts(structure, *self.spreads())[: self._start_count]
        factor = structure.factor(self.whole.rough_parameters(starts))[0]
        order = tuple(qr(factor.T, pivoting=True)[2].tolist())
        rough = factor @ factor.T + 1e-4 * np.eye(len(order))
        return replace(self, structure=Embedded(len(order), structure, order), rough=rough)

    def fit(self, starts: Array | None = None, held: Array | None = None) -> PairwiseFit:
        if starts is None and self.rough is not None:
            starts = np.tile(self.structure.parameters_near(self.rough), (1, len(self.counts), 1))
        whole = self._fit_whole(starts, held)
        assert isinstance(self.whole, _SumOverPairs)
        scores, gradient, hessian = self.whole.study_derivatives(whole)
        return PairwiseFit(
            **vars(self._of_rates(whole)),
            influence=scores @ whole.covariance,
            whole_covariance=whole.covariance,
            study_gradient=gradient[..., self.positions],
            study_hessian=hessian[..., self.positions, :][..., self.positions],
        )

    def study_scores(self, fit: Fit) -> tuple[Array, Array]:
        assert isinstance(fit, PairwiseFit)
        return fit.study_gradient, fit.study_hessian

    @property
    def _start_count(self) -> int:
        # The first four starts treat the tests alike. Each of the others singles out one rate.
        return super()._start_count or 4

    def _engine(self) -> tuple[type[InFourDimensions], CrossClassified]:
        return _SumOverPairs, _EveryPair(self.tests)
