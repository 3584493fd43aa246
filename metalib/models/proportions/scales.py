"""What differs between a proportion and a rate in person-time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from metalib.engines.arrays import Array
from metalib.engines.families import Binomial, Family, Poisson
from metalib.models.shared.estimate import Estimate
from metalib.models.shared.inference import as_rate, as_ratio, exact_limits, exact_rate_limits


@dataclass(frozen=True)
class Scale:
    """The terms, the count model and the link of one kind of result."""

    term: str
    mean_term: str
    link: str
    size: str
    """The column that the events are out of."""
    model: str
    family: Family
    inverse: Callable[[Array], Array]
    transform: Callable[[Estimate], Estimate]
    exact_limits: Callable[[Array, Array, float], tuple[Array, Array]]
    exact_name: str

    def bounded(self, mean: Estimate) -> Estimate:
        """The mean as reported. Where a profile limit was not found, it runs to the scale's end."""
        shown, highest = self.transform(mean), self.inverse(np.array(np.inf))
        return shown._replace(
            lower=float(np.fmax(shown.lower, 0)), upper=float(np.fmin(shown.upper, highest))
        )


PROPORTION = Scale(
    term="proportion",
    mean_term="logit_mean",
    link="logit",
    size="total",
    model="binomial",
    family=Binomial(),
    inverse=expit,
    transform=as_rate,
    exact_limits=exact_limits,
    exact_name="Clopper and Pearson's",
)
RATE = Scale(
    term="rate",
    mean_term="log_rate",
    link="log",
    size="time",
    model="poisson",
    family=Poisson(),
    inverse=np.exp,
    transform=as_ratio,
    exact_limits=exact_rate_limits,
    exact_name="Garwood's",
)
