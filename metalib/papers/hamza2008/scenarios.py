"""The simulated scenarios and synthetic tables for Hamza, van Houwelingen and Stijnen 2008."""

from itertools import product

from metalib.simulation.proportions import ProportionsScenario

_SIZES = ((40, 30), (500, 450))

PAPER_SCENARIOS = tuple(
    ProportionsScenario(studies, mean, tau2, *size)
    for studies, mean, tau2, size in product(
        (10, 25, 50, 100), (0.41, 1.11, 2.57), (0.3, 1.0), _SIZES
    )
)

# The paper does not print its skewed scenarios. These skew its hardest symmetric ones.
SKEWED_SCENARIOS = tuple(
    ProportionsScenario(studies, 2.57, 1.0, *size, skew)
    for studies, size, skew in product((10, 25), _SIZES, (0.67, 0.33))
)
