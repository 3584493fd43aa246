"""Numbers as a journal prints them."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from metalib.models.proportions.model import ProportionsResult
from metalib.models.shared.result import Estimate

UNDEFINED = "–"
_MOST_EXTRA_DECIMALS = 5
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_VAST = 1_000_000


def number(value: float, decimals: int = 2) -> str:
    """Fixed decimals, a true minus sign, and no negative zero.

    >>> number(-1234.567), number(-0.001), number(float("nan"))
    ('−1,234.57', '0.00', '–')
    """
    if math.isnan(value):
        return UNDEFINED
    text = f"{value:z,.{decimals}f}"
    if 1e12 <= abs(value) < math.inf:
        digits, power = f"{value:.1e}".split("e+")
        text = f"{digits} × 10{power.translate(_RAISED)}"
    return text.replace("inf", "∞").replace("-", "−")


def percent(share: float, decimals: int | None = 1) -> str:
    """A share in percent; with `decimals` None, as many as it needs.

    >>> percent(0.9004), percent(0.975, None)
    ('90.0%', '97.5%')
    """
    if math.isnan(share):
        return UNDEFINED
    return f"{100 * share:g}%" if decimals is None else f"{number(100 * share, decimals)}%"


def enough_decimals(pooled: Estimate, decimals: int, ends: Container[float] = ()) -> int:
    """`decimals`, or more if rounding would claim too much: by closing the interval to a point, or
    by putting the estimate on one of the `ends` of its scale, such as 0 or 100%.

    >>> enough_decimals(Estimate(99.97, 0, 99.7, 99.99), 1, ends=(0, 100))
    2
    """
    for tried in range(decimals, decimals + _MOST_EXTRA_DECIMALS + 1):
        point, _, lower, upper = (round(float(value), tried) for value in pooled)
        closed = lower == upper and pooled.lower != pooled.upper
        if not closed and (point not in ends or point == pooled.estimate):
            return tried
    # What is left is the computer's own rounding.
    return decimals


def limits(found: Estimate, decimals: int = 2) -> str:
    """An interval, as "1.40 to 3.40". A limit does not round to 0, or spell out a vast ratio.

    >>> limits(Estimate(lower=0.0031, upper=2)), limits(Estimate(lower=5e-33, upper=1.9e32))
    ('0.003 to 2.00', '<0.0001 to >1,000,000')
    """
    if math.isnan(found.lower) and math.isnan(found.upper):
        return UNDEFINED
    decimals = enough_decimals(found, decimals)
    return " to ".join(_limit_texts(found, decimals))


def _limit_texts(interval: Estimate, decimals: int) -> tuple[str, str]:
    lower, upper = (_limit(value, decimals) for value in interval[2:])
    # Only a ratio's limits lie so many powers of ten apart.
    centre = interval.lower if math.isnan(interval.estimate) else interval.estimate
    if interval.lower >= 0 and centre > 0 and max(_VAST, 1000 * centre) < interval.upper < math.inf:
        upper = f">{_VAST:,}"
    return lower, upper


def _limit(value: float, decimals: int) -> str:
    if value == 0:
        return "0"
    for tried in range(decimals, decimals + 3):
        if round(float(value), tried) != 0:
            return number(value, tried)
    return f"{'<' if value > 0 else '>−'}{number(10.0**-tried, tried)}"


def decimals_for(se: float) -> int:
    """Enough decimals to show two digits of a standard error, on whatever scale.

    >>> decimals_for(5.561), decimals_for(0.0695)
    (1, 3)
    """
    return max(1 - math.floor(math.log10(se)), 0) if 0 < se < math.inf else 2


def variance_text(variance: float) -> str:
    """A variance to two significant digits or more, whatever its scale."""
    fewest = 2 if variance < 100 else 0
    return number(variance, max(decimals_for(variance), fewest)) if variance else "0"


def variance_limits(variance: Estimate) -> str:
    """A variance's interval.

    >>> variance_limits(Estimate(lower=0, upper=0.0123))
    '0 to 0.012'
    """
    return f"{variance_text(variance.lower)} to {variance_text(variance.upper)}"


def with_interval(found: Estimate, decimals: int = 2, ends: Container[float] = ()) -> str:
    """An estimate and its interval, as "2.20 (1.40 to 3.40)"; either may be missing."""
    decimals = enough_decimals(found, decimals, ends)
    text, span = number(found.estimate, decimals), limits(found, decimals)
    if span == UNDEFINED:
        return text
    return f"({span})" if text == UNDEFINED else f"{text} ({span})"


def in_percent(rate: Estimate) -> str:
    """A rate and its interval in percent, as "76.6 (70.2 to 82.0)"."""
    return with_interval(rate.times(100), 1, ends=(0, 100))


def ratio_text(ratio: Estimate, decimals: int = 2) -> str:
    """A ratio and its interval; a small one does not round to 0."""
    return with_interval(ratio, decimals, ends=(0,))


def interval_table(rows: Mapping[Any, tuple[Estimate, int]], level: float) -> pd.DataFrame:
    """Estimates and their intervals, each to its own number of decimals."""
    interval = f"{percent(level, None)} interval"
    cells = {}
    for key, (value, fewest) in rows.items():
        decimals = enough_decimals(value, fewest, ends=(0, 100))
        cells[key] = {
            "Estimate": number(value.estimate, decimals),
            interval: limits(value, decimals),
        }
    return pd.DataFrame.from_dict(cells, orient="index")


def p_value(p: float) -> str:
    """As "p = 0.012" or "p < 0.001"."""
    return "p < 0.001" if p < 0.001 else f"p = {number(p, 3)}"


def with_se(value: float, se: float, decimals: int = 2) -> str:
    """An estimate and its standard error, as "2.20 (0.44)"."""
    text = number(value, decimals)
    return text if math.isnan(se) else f"{text} ({number(se, decimals)})"


@dataclass(frozen=True)
class RateUnit:
    """Percent, or for rare events a unit in which the rate does not round to 0.

    >>> rare = Estimate(0.000222, 0, 0.000206, 0.00024)
    >>> RateUnit.suiting(rare.estimate).sentence(rare, 0.95)
    '22.2 per 100,000 (95% CI 20.6 to 24.0)'
    """

    factor: int = 100
    decimals: int = 1
    of_time: bool = False
    """Whether it counts events in person-time, which no 100% bounds."""

    @classmethod
    def in_time(cls, rate: float) -> "RateUnit":
        """The smallest round amount of person-time that has an event."""
        factors = (1, 100, 1000, 100_000, 1_000_000, 1_000_000_000)
        factor = next((f for f in factors if not 0 < rate * f < 1), factors[-1])
        return cls(factor, 2 if rate * factor < 10 else 1, of_time=True)

    @classmethod
    def suiting(cls, rate: float) -> "RateUnit":
        """The unit and decimals that keep this rate clear of 0 and 100%."""
        if 0.99 < rate < 1:
            return cls(100, -math.floor(math.log10(1 - rate)) - 1)
        factors = (100, 1000, 100_000, 1_000_000, 1_000_000_000)
        return cls(next((f for f in factors if not 0 < rate * f < 1), factors[-1]))

    @property
    def name(self) -> str:
        if self.of_time:
            amount = f"{self.factor:,} units" if self.factor > 1 else "unit"
            return f"per {amount} of person-time"
        return "%" if self.factor == 100 else f"per {self.factor:,}"

    @property
    def highest(self) -> float:
        return math.inf if self.of_time else 1

    def __call__(self, rate: float) -> str:
        """A rate with its unit."""
        scaled, decimals = self._scaled(Estimate(rate))
        return self._named(number(scaled.estimate, decimals))

    def span(self, rate: Estimate) -> str:
        """An interval with its unit."""
        scaled, decimals = self._scaled(rate)
        lower, upper = _limit_texts(scaled, decimals)
        return f"{self._named(lower) if self.name == '%' else lower} to {self._named(upper)}"

    def cell(self, rate: float, lower: float, upper: float) -> str:
        """A rate and its interval, for a column whose heading has the unit."""
        return with_interval(*self._scaled(Estimate(rate, math.nan, lower, upper)))

    def sentence(self, rate: Estimate, level: float) -> str:
        """A rate and its confidence interval, for prose."""
        scaled, decimals = self._scaled(rate)
        span = self.span(rate) if self.name == "%" else limits(scaled, decimals)
        return (
            f"{self._named(number(scaled.estimate, decimals))} ({percent(level, None)} CI {span})"
        )

    def _scaled(self, rate: Estimate) -> tuple[Estimate, int]:
        scaled = rate.times(self.factor)
        return scaled, enough_decimals(scaled, self.decimals, ends=(0, self.factor * self.highest))

    def _named(self, text: str) -> str:
        return text + ("" if self.name == "%" else " ") + self.name


def rate_unit(fit: ProportionsResult) -> RateUnit:
    """The unit that suits the pooled proportion or, if that is 0, its upper limit."""
    value = fit[fit.term]
    # A small unit would make a very wide interval hard to read.
    pooled = max(value.estimate, value.upper / 10) if value.estimate else value.upper
    return RateUnit.in_time(pooled) if fit.is_rate else RateUnit.suiting(pooled)
