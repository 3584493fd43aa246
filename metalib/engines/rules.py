"""Quadrature rules for an integrand that is close to a standard normal density."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from metalib.engines.arrays import Array, outer

MAX_POINTS = 300_000
MAX_HERMITE_NODES = 200
FEWEST_STRETCHED = 61


@dataclass(frozen=True)
class Rule:
    """∫ f(u) du / (2π)^(q/2) ≈ Σ exp(log_weights) f(points)."""

    nodes: int
    """The number for each dimension in a product rule; otherwise the total."""
    points: Array
    log_weights: Array

    @cached_property
    def linear(self) -> Array:
        """(1, u) for each point."""
        return np.column_stack([np.ones(len(self.points)), self.points])

    @cached_property
    def quadratic(self) -> Array:
        """All products of (1, u) for each point, flattened."""
        return outer(self.linear).reshape(len(self.points), -1)


@lru_cache(maxsize=32)
def hermite_rule(nodes: int, dimension: int) -> Rule:
    """The Gauss-Hermite product rule. One node is the Laplace approximation.

    >>> rule = hermite_rule(5, 1)
    >>> float(np.exp(rule.log_weights - rule.points[:, 0] ** 2 / 2).sum().round(12))
    1.0
    """
    points, weights = roots_hermitenorm(nodes)
    return _product(points, np.log(weights) + points**2 / 2, dimension)


@lru_cache(maxsize=32)
def stretched_rule(nodes: int, dimension: int) -> Rule:
    """The trapezoid rule after u = sinh t: dense at the mode, and reaching 60 SDs from it.

    In a study with no events and a large τ², the integrand falls steeply on one side of its mode
    and has a long tail on the other. Gauss-Hermite would need thousands of nodes for it.
    """
    grid, spacing = np.linspace(-4.8, 4.8, nodes, retstep=True)
    return _product(np.sinh(grid), np.log(spacing * np.cosh(grid)), dimension)


def finer_rules(dimension: int) -> Iterator[Rule]:
    """Rules with ever more nodes, up to MAX_POINTS points."""
    hermite = {1: (7, 15, 25), 2: (5, 9, 15, 25)}.get(dimension, (3, 5, 7, 9, 13, 19, 25))
    steps = [(hermite_rule, nodes) for nodes in hermite]
    steps += [(stretched_rule, nodes) for nodes in (FEWEST_STRETCHED, 121, 241, 481, 961, 1921)]
    return (make(nodes, dimension) for make, nodes in steps if nodes**dimension <= MAX_POINTS)


@lru_cache(maxsize=32)
def sobol_rule(points: int, dimension: int) -> Rule:
    """Quasi-random normal points, mirrored and scaled so that moments up to the third are exact.

    For many dimensions, where a product rule is too large. The scrambling is fixed.
    """
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(dimension, seed=dimension).random(points // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    both = np.concatenate([half, -half])
    return Rule(points, both, (both**2).sum(-1) / 2 - np.log(points))


def finer_bounded_rules(dimension: int) -> Iterator[Rule]:
    """Rules with ever more nodes, for an integral over a bounded region."""
    if dimension > 6:
        return (sobol_rule(4**power // 2, dimension) for power in range(4, 10))
    nodes = {4: (3, 5, 8, 12, 17, 23), 5: (3, 4, 6, 8, 10, 12), 6: (3, 4, 5, 6, 7, 8)}
    return (hermite_rule(n, dimension) for n in nodes.get(dimension, (4, 7, 11, 17, 27, 41, 61)))


def rule_like(rule: Rule, dimension: int) -> Rule:
    """A rule for fewer dimensions that is at least as accurate."""
    if dimension == rule.points.shape[1]:
        return rule
    points = len(rule.points)
    if rule.nodes < points:
        return hermite_rule(rule.nodes + 1, dimension)
    nodes = int(min(points ** (1 / dimension), np.log2(points)))
    is_small = dimension <= 6 and nodes >= 3
    return hermite_rule(nodes, dimension) if is_small else sobol_rule(points, dimension)


def _product(points: Array, log_weights: Array, dimension: int) -> Rule:
    index = np.indices([len(points)] * dimension).reshape(dimension, -1).T
    total = log_weights[index].sum(-1) - dimension * np.log(2 * np.pi) / 2
    return Rule(len(points), points[index], total)
