"""Numbers as a journal prints them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from metalib.models.result import Estimate

UNDEFINED = "–"


def number(value: float, decimals: int = 2) -> str:
    """Fixed decimals, a true minus sign, and no negative zero.

    >>> number(-1234.567), number(-0.001), number(float("nan"))
    ('−1,234.57', '0.00', '–')
    """
    if math.isnan(value):
        return UNDEFINED
    text = f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.1e}"
    return text.replace("inf", "∞").replace("-", "−")


def percent(share: float, decimals: int | None = 1) -> str:
    """A share in percent; with `decimals` None, as many as it needs.

    >>> percent(0.9004), percent(0.975, None)
    ('90.0%', '97.5%')
    """
    if math.isnan(share):
        return UNDEFINED
    return f"{100 * share:g}%" if decimals is None else f"{number(100 * share, decimals)}%"


def limits(found: Estimate, decimals: int = 2) -> str:
    """An interval, as "1.40 to 3.40"."""
    if math.isnan(found.lower) and math.isnan(found.upper):
        return UNDEFINED
    return f"{number(found.lower, decimals)} to {number(found.upper, decimals)}"


def decimals_for(se: float) -> int:
    """Enough decimals to show two digits of a standard error, on whatever scale.

    >>> decimals_for(5.561), decimals_for(0.0695)
    (1, 3)
    """
    return max(1 - math.floor(math.log10(se)), 0) if 0 < se < math.inf else 2


def with_interval(found: Estimate, decimals: int = 2) -> str:
    """An estimate and its interval, as "2.20 (1.40 to 3.40)"; either may be missing."""
    text, span = number(found.estimate, decimals), limits(found, decimals)
    if span == UNDEFINED:
        return text
    return f"({span})" if text == UNDEFINED else f"{text} ({span})"


def interval_table(rows: Mapping[Any, tuple[Estimate, int]], level: float) -> pd.DataFrame:
    """Estimates and their intervals, each to its own number of decimals."""
    interval = f"{percent(level, None)} interval"
    cells = {
        key: {"Estimate": number(found.estimate, decimals), interval: limits(found, decimals)}
        for key, (found, decimals) in rows.items()
    }
    return pd.DataFrame.from_dict(cells, orient="index")


def p_value(p: float) -> str:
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

    @classmethod
    def suiting(cls, rate: float) -> "RateUnit":
        if 0.99 < rate < 1:
            return cls(100, -math.floor(math.log10(1 - rate)) - 1)
        factors = (100, 1000, 100_000, 1_000_000, 1_000_000_000)
        return cls(next((f for f in factors if not 0 < rate * f < 1), factors[-1]))

    @property
    def name(self) -> str:
        return "%" if self.factor == 100 else f"per {self.factor:,}"

    def bare(self, rate: float) -> str:
        return number(rate * self.factor, self.decimals)

    def __call__(self, rate: float) -> str:
        return self.bare(rate) + ("" if self.factor == 100 else " ") + self.name

    def span(self, found: Estimate) -> str:
        """An interval with its unit."""
        lower = self(found.lower) if self.factor == 100 else self.bare(found.lower)
        return f"{lower} to {self(found.upper)}"

    def cell(self, rate: float, lower: float, upper: float) -> str:
        return with_interval(
            Estimate(rate, math.nan, lower, upper).times(self.factor), self.decimals
        )

    def sentence(self, found: Estimate, level: float) -> str:
        span = self.span(found) if self.factor == 100 else limits(found.times(self.factor), 1)
        return f"{self(found.estimate)} ({percent(level, None)} CI {span})"
