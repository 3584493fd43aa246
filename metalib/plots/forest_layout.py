"""Where a forest plot's rows and columns go, so that it fits a given width and a page's height.

Columns that do not fit side by side continue in a further band, which repeats the rows' names.
All lengths are in inches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from metalib.plots.sizes import text_width, wrapped

GAP = 0.1
# Each type size in points, with the narrowest plot that is worth keeping it for.
_SIZES = {8.5: 2.0, 8.0: 1.9, 7.5: 1.35, 7.0: 1.15}
# Names wrap at this share of the width. They may be squeezed to the second share.
_NAMES_SHARE, _SQUEEZED_SHARE = 0.38, 0.22
_SHORT_HEADING = 0.8


class Row(NamedTuple):
    """A study, a pooled value or the title of a subgroup."""

    name: str
    at: int | None = None
    """Its position among the values of a panel. A title has none."""
    share: float = 1
    """Of a row's usual height. A row that has less shows no text."""
    above: float = 0
    """Further space, in rows."""
    ruled: bool = False


@dataclass(frozen=True)
class Column:
    """Text, by position among a panel's values, or the place of a panel's plot."""

    heading: str = ""
    cells: Sequence[str] = ()
    panel: int | None = None
    left: float = 0
    width: float = 0

    @property
    def right(self) -> float:
        return self.left + self.width


@dataclass(frozen=True)
class Band:
    """The names, and the columns that stand beside them."""

    heading: str
    rows: Sequence[Row]
    columns: Sequence[Column]
    size: float

    @property
    def line(self) -> float:
        """From one line of a text to its next."""
        return 1.2 * self.size / 72

    @property
    def step(self) -> float:
        """From one row to the next."""
        return 1.72 * self.size / 72

    @property
    def header(self) -> float:
        headings = [self.heading, *(column.heading for column in self.columns)]
        return self.step + self.line * max(heading.count("\n") for heading in headings)

    def height_of(self, row: Row) -> float:
        return self.step * (row.above + row.share) + self.line * row.name.count("\n")

    @property
    def height(self) -> float:
        """Down to the axis."""
        return self.header + sum(map(self.height_of, self.rows)) + 0.4 * self.step

    def pages(self, tallest: float) -> Iterator["Band"]:
        """Its rows in as few parts as are each at most `tallest`, and about equally long."""
        heights = [self.height_of(row) for row in self.rows]
        room = tallest - (self.height - sum(heights)) - 2 * max(heights)
        each = sum(heights) / -(-sum(heights) // max(room, self.step))
        start, filled = 0, 0.0
        for at, (row, height) in enumerate(zip(self.rows[:-1], heights, strict=False)):
            filled += height
            # A subgroup's title stays with its first study.
            if filled >= each and row.at is not None:
                yield replace(self, rows=self.rows[start : at + 1])
                start, filled = at + 1, 0.0
        yield replace(self, rows=self.rows[start:])


def bands(
    heading: str, rows: Sequence[Row], groups: Sequence[Sequence[Column]], width: float
) -> list[Band]:
    """Set `groups` of columns, none of which is split, in the largest type that lets them fit."""
    for size, narrowest_plot in _SIZES.items():
        longest = max(text_width(row.name, _as_if(row, size)) for row in (Row(heading, 0), *rows))
        least = min(longest, max(_SQUEEZED_SHARE * width, 0.9))
        measured = [[_measured(column, size, narrowest_plot) for column in g] for g in groups]
        packed = _packed(measured, width - least)
        spare = width - max(sum(column.width for column in band) for band in packed)
        if len(packed) == 1 and spare >= least:
            break
    names_width = min(longest, max(min(_NAMES_SHARE * width, spare), least))
    rows = [row._replace(name=wrapped(row.name, names_width, _as_if(row, size))) for row in rows]
    heading = wrapped(heading, names_width, size)
    return [
        Band(heading, _filled(rows, band), _placed(band, names_width, width), size)
        for band in packed
    ]


def _as_if(row: Row, size: float) -> float:
    """A title is bold, and as wide as if its type were larger."""
    return 1.14 * size if row.at is None else size


def _filled(rows: Sequence[Row], columns: Sequence[Column]) -> list[Row]:
    """A band of text alone has no use for rows in which it would be blank."""
    if any(column.panel is not None for column in columns):
        return list(rows)
    filled = {at for column in columns for at, cell in enumerate(column.cells) if cell}
    return [row for row in rows if row.at is None or row.at in filled]


def _measured(column: Column, size: float, narrowest_plot: float) -> Column:
    if column.panel is not None:
        return replace(column, width=narrowest_plot + 2 * GAP)
    widest = max((text_width(cell, size) for cell in column.cells), default=0)
    heading = wrapped(column.heading, max(widest, _SHORT_HEADING * size / 7), size)
    return replace(column, heading=heading, width=max(widest, text_width(heading, size)) + GAP)


def _packed(groups: Sequence[Sequence[Column]], room: float) -> list[list[Column]]:
    packed: list[list[Column]] = [[]]
    for group in filter(None, groups):
        if packed[-1] and sum(column.width for column in (*packed[-1], *group)) > room:
            packed.append([])
        packed[-1] += group
    return packed


def _placed(columns: Sequence[Column], left: float, right: float) -> list[Column]:
    """The plots share what room is left over or, if there are none, the text does."""
    growing = [column for column in columns if column.panel is not None] or columns
    extra = (right - left - sum(column.width for column in columns)) / len(growing)
    placed = []
    for column in columns:
        width = column.width + (extra if column in growing else 0)
        placed.append(replace(column, left=left, width=width))
        left += width
    return placed
