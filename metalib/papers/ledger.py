"""The rules by which a computed number is set against a printed one.

There is one rule for each kind of number, and none for a single entry. A number that differs gets
a note in one of two ways: another computation gives the printed value, and so shows the cause; or
it is listed in data/published/open/, and its gap has not grown. Without a note it fails the build.
"""

import csv
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import ClassVar, NamedTuple, NotRequired, Self, TypedDict

import numpy as np
from scipy import special

from metalib.base.resources import DATA
from metalib.engines.arrays import Array
from metalib.publishing.ledger import NOT_ESTABLISHED, standing
from metalib.publishing.ledger import open_entries as open_entries

PUBLISHED = DATA / "published"
STANDARD_ERRORS = 4
# The chance of straying that far in one direction.
TAIL = float(special.ndtr(-STANDARD_ERRORS))
PAPER_REPLICATIONS = 1000

# Table, row and column.
Key = tuple[str, str, str]


class Entry(TypedDict):
    table: str
    row: str
    column: str
    published: str
    computed: float | None
    verdict: str
    note: str
    loose: NotRequired[bool]


class Printed(NamedTuple):
    """A printed number, and one unit of its last digit."""

    value: float
    unit: float

    @classmethod
    def of(cls, text: str) -> "Printed":
        """From its text, in which trailing zeros count."""
        return cls(float(text), 10.0 ** int(Decimal(text).as_tuple().exponent))


class OpenEntry(NamedTuple):
    """A difference without a known cause: ours minus the printed value, and what was tried."""

    gap: float
    tried: str


@dataclass(frozen=True)
class Computed:
    """A number that follows from the data: it must agree to one unit of the last printed digit."""

    value: float
    cause: Callable[[Printed], str] | None = field(default=None, kw_only=True)
    """Given a printed value that differs, says why, or nothing. `or_else` sets it."""
    agreement: ClassVar[str] = "reproduced"

    def allowance(self, printed: Printed) -> float:
        """How far the value may be from the printed one."""
        return printed.unit

    def agrees(self, printed: Printed) -> bool:
        """Whether the printed number is within the allowance."""
        return abs(self.value - printed.value) <= self.allowance(printed) * (1 + 1e-9)

    def is_loose(self, printed: Printed) -> bool:
        """Whether it agrees only by the allowance for a design that the paper does not print."""
        return False

    def or_else(self, *alternatives: tuple["Computed", str]) -> Self:
        """The same claim, with other ways in which the paper may have computed the number.

        Each comes with its note. The nearest of those that give the printed value is the cause.

        >>> claim = Computed(0.3).or_else((Computed(-0.3), "The sign is reversed."))
        >>> claim.cause(Printed.of("-0.30")), claim.cause(Printed.of("-0.40"))
        ('The sign is reversed.', '')
        """

        def cause(printed: Printed) -> str:
            agreeing = [(other, note) for other, note in alternatives if other.agrees(printed)]
            agreeing.sort(key=lambda pair: abs(pair[0].value - printed.value))
            return agreeing[0][1] if agreeing else ""

        return replace(self, cause=cause)

    def is_within_gap(self, printed: Printed, gap: float) -> bool:
        """Whether the value lies between the printed one and the one on record, `gap` away.

        It may pass the one on record by as much as it could miss a printed value there.
        """
        recorded = printed._replace(value=printed.value + gap)
        lowest, highest = sorted((printed.value, recorded.value))
        return lowest <= self.value <= highest or self.agrees(recorded)


@dataclass(frozen=True)
class FromRounded(Computed):
    """A number from rounded inputs, which could have given anything from `lowest` to `highest`."""

    lowest: float
    highest: float

    def allowance(self, printed: Printed) -> float:
        room = self.highest - self.value if printed.value > self.value else self.value - self.lowest
        return max(printed.unit, room + printed.unit / 2)


@dataclass(frozen=True)
class _Random(Computed):
    """A simulated or sampled number."""

    design_error: float = field(default=0, kw_only=True)
    """The error that comes from a random design which the paper drew once and does not print."""
    agreement: ClassVar[str] = "within_noise"

    def is_loose(self, printed: Printed) -> bool:
        return self.agrees(printed) and not replace(self, design_error=0).agrees(printed)

    def _allowance_for(self, error: float, printed: Printed) -> float:
        return STANDARD_ERRORS * math.hypot(error, self.design_error) + printed.unit / 2


@dataclass(frozen=True)
class SimulatedShare(_Random):
    """A share of `sets` simulated data sets, out of `whole` (1, 100 for percent, or a count).

    Its error is binomial, at the rate pooled over both simulations.
    """

    sets: int
    whole: float = 1
    paper_sets: int = PAPER_REPLICATIONS

    def allowance(self, printed: Printed) -> float:
        if not self.sets:
            return 0
        both = self.sets + self.paper_sets
        rate = (self.value * self.sets + printed.value * self.paper_sets) / both / self.whole
        error = math.sqrt(max(rate * (1 - rate), 0) * (1 / self.sets + 1 / self.paper_sets))
        return self._allowance_for(error * self.whole, printed)

    def agrees(self, printed: Printed) -> bool:
        """A short run is too lumpy for the normal rule, so its count is also tested exactly."""
        if super().agrees(printed):
            return True
        if not (0 < self.sets < self.paper_sets and 0 <= self.value <= self.whole):
            return False
        from scipy.stats import hypergeom

        ours = round(self.value / self.whole * self.sets)
        theirs = round(printed.value / self.whole * self.paper_sets)
        counts = hypergeom(self.sets + self.paper_sets, ours + theirs, self.sets)
        return bool(min(counts.cdf(ours), counts.sf(ours - 1)) > TAIL)


@dataclass(frozen=True)
class Simulated(_Random):
    """Any other simulated figure. `error` combines our standard error and the paper's."""

    error: float

    def allowance(self, printed: Printed) -> float:
        return self._allowance_for(self.error, printed)


@dataclass(frozen=True)
class NoData:
    """A number whose input is not available."""

    reason: str


Claims = Mapping[Key, Computed | NoData]


def printed_numbers(paper: str | Path) -> dict[Key, str]:
    """The text of every number in data/published/PAPER.csv."""
    return {key: row["published"] for key, row in _rows(_file_of(paper)).items()}


def listed_as_open(paper: str | Path) -> dict[Key, OpenEntry]:
    """The entries of data/published/open/PAPER.csv."""
    file = _file_of(paper).parent / "open" / _file_of(paper).name
    rows = _rows(file) if file.exists() else {}
    return {key: OpenEntry(float(row["gap"]), row["tried"]) for key, row in rows.items()}


def _file_of(paper: str | Path) -> Path:
    return Path(paper) if Path(paper).suffix == ".csv" else PUBLISHED / f"{paper}.csv"


def _rows(path: Path) -> dict[Key, dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {(row["table"], row["row"], row["column"]): row for row in csv.DictReader(file)}


def compare(paper: str | Path, claims: Claims) -> list[Entry]:
    """One entry for every number in data/published/PAPER.csv. None may go unanswered.

    For a paper of your own, `paper` is the path of such a file.
    """
    printed, listed = printed_numbers(paper), listed_as_open(paper)
    if unanswered := [key for key in printed if key not in claims]:
        raise KeyError(f"{len(unanswered)} printed numbers have no counterpart: {unanswered[:3]}")
    if unknown := [key for key in listed if key not in printed]:
        raise KeyError(f"These are listed as open, but the paper does not print them: {unknown}")
    return [judge(key, text, claims[key], listed.get(key)) for key, text in printed.items()]


def judge(
    key: Key, published: str, claim: Computed | NoData, listed: OpenEntry | None = None
) -> Entry:
    """The verdict on one printed number.

    >>> key = ("Table 1", "mean", "estimate")
    >>> [judge(key, text, Computed(1.234))["verdict"] for text in ("1.24", "1.240")]
    ['reproduced', 'differs']
    """
    computed, verdict, note = None, "no_data", ""
    if isinstance(claim, NoData):
        note = claim.reason
    else:
        printed = Printed.of(published)
        computed = float(claim.value) if math.isfinite(claim.value) else None
        verdict = claim.agreement if claim.agrees(printed) else "differs"
        if verdict == "differs" and computed is not None:
            note = _why(claim, printed, listed)
    table, row, column = key
    entry = Entry(
        table=table,
        row=row,
        column=column,
        published=published,
        computed=computed,
        verdict=verdict,
        note=note,
    )
    if isinstance(claim, Computed) and claim.is_loose(Printed.of(published)):
        entry["loose"] = True
    return entry


def _why(claim: Computed, printed: Printed, listed: OpenEntry | None) -> str:
    """A listed entry is held to its gap, even if some cause should happen to fit."""
    if listed is None:
        return claim.cause(printed) if claim.cause else ""
    if claim.is_within_gap(printed, listed.gap):
        return f"{NOT_ESTABLISHED}. {listed.tried}".strip()
    return ""


def from_rounded_inputs(
    compute: Callable[[Array], Mapping[Key, Array]], inputs: Array, rounding: Array | float
) -> dict[Key, FromRounded]:
    """Each computed number, with the range that inputs within `rounding` of these can give.

    `compute` takes a leading axis of input sets. The range is searched towards the corner that
    raises each number most and the one that lowers it most, so every value in it is attained.
    """
    half = np.broadcast_to(rounding, inputs.shape)
    nudges = np.eye(inputs.size).reshape(-1, *inputs.shape) * half
    centre, up, down = (compute(at) for at in (inputs[None], inputs + nudges, inputs - nudges))
    claims = {}
    for key, (value,) in centre.items():
        corner = np.sign(up[key] - down[key]).reshape(inputs.shape) * half
        reached = compute(inputs + np.multiply.outer(np.linspace(-1, 1, 21), corner))[key]
        claims[key] = FromRounded(float(value), float(reached.min()), float(reached.max()))
    return claims


def count(ledger: list[Entry], table: str | None = None, verdict: str | None = None) -> int:
    """How many entries belong to a table, have a verdict, or both.

    Loose entries are counted under "loose", and not under "within_noise".
    """
    return sum(table in (None, e["table"]) and verdict in (None, standing(e)) for e in ledger)
