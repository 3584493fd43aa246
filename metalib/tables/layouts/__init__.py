"""Other layouts. Each is checked as it stands, and then brought a step nearer a kind's own."""

from collections.abc import Iterator, Sequence

from metalib.kinds import KINDS
from metalib.tables.cells import Cells, name_key, texts_of
from metalib.tables.findings import Findings
from metalib.tables.kinds import match_kinds, refuse_layout
from metalib.tables.kinds.base import Kind, Layout
from metalib.tables.layouts import (
    arms,
    counts,
    effect_rows,
    effects,
    paired_cells,
    paired_rows,
    paired_suffixes,
    stubs,
)
from metalib.tables.layouts.packed import unpacked
from metalib.tables.numbers import is_number, is_wordy

_BY_NAMES = (stubs.KIND, effect_rows.KIND, paired_suffixes.KIND, paired_cells.KIND)
_CONVERSIONS = (counts.TESTS, effects.KIND, arms.KIND, counts.PROPORTION)
# Fewer known names, such as "cases" and "n", may only describe the sample.
_CONVINCING = 4

Step = tuple[Cells, Kind, Layout]


def recognised_columns(names: Sequence[str]) -> int:
    """How many of the names the best-fitting kind or layout knows, if they can be a header."""
    layouts = [*match_kinds(names).values(), *(k.match(names) for k in _BY_NAMES + _CONVERSIONS)]
    known = max(len(layout.positions) for layout in layouts)
    # In a row of numbers, an "n" means no.
    return 0 if known < 2 <= sum(map(is_number, names)) else known


def next_layout(
    cells: Cells, wanted: str | None, done: list[Kind], findings: Findings
) -> Step | None:
    """The layout that fits the cells better than a kind's own does, if one is not yet `done`."""
    for step in _steps(cells, wanted, findings):
        if step[2].positions and step[1] not in done:
            refuse_layout(step[2], cells.names, findings)
            return step
    return None


def _steps(cells: Cells, wanted: str | None, findings: Findings) -> Iterator[Step]:
    own = match_kinds(cells.names)
    if findings.account.settled and wanted and not own[wanted].problems:
        return
    # Numbers under "outcomes" say how many a study has, and not which one a row holds.
    names = [
        "" if name_key(name) == "outcomes" and not is_wordy(texts_of(column)) else name
        for name, column in zip(cells.names, cells.columns, strict=True)
    ]
    matches = [(kind, kind.match(names)) for kind in _BY_NAMES]
    matches = [match for match in matches if match[1].positions]
    named = [*own.items(), *((kind.name, layout) for kind, layout in matches)]
    # Standard errors alone are no result: their estimates may be under another name.
    whole = {
        name
        for name, layout in named
        if not layout.problems
        and not all(m.endswith("_se") or m.startswith("corr_") for m in layout.positions)
    }
    yield from _conversions(cells, wanted, whole, findings)
    if by_test := paired_rows.layout_of(cells, wanted, findings):
        yield cells, paired_rows.KIND, by_test
    if suitable := [match for match in matches if wanted in (None, match[0].name)]:
        kind, layout = max(suitable, key=lambda match: len(match[1].positions))
        rivals = {name: rival for name, rival in own.items() if wanted in (None, name)}
        if not _is_outdone(kind, layout, rivals, findings):
            yield cells, kind, layout
    elif matches and wanted and own[wanted].problems and not matches[0][1].problems:
        findings.problem(f"Its columns fit the kind {matches[0][0].name}, not {wanted}.")


def _conversions(
    cells: Cells, wanted: str | None, whole: set[str], findings: Findings
) -> Iterator[Step]:
    """Results that have to be worked out. The `whole` kinds have theirs in the table already."""
    given, of_tests = findings.options, whole - {"proportions", "outcomes"}
    of_arms = given.effect is not None or given.reference is not None
    open_to = {wanted} - whole if wanted else set() if of_tests else set(KINDS)
    if not (open_to or of_arms):
        return
    cells = unpacked(cells)
    if open_to - {"proportions", "outcomes"} and not of_tests:
        yield cells, counts.TESTS, counts.TESTS.match(cells.headers)
    if ("outcomes" in open_to or of_arms) and not findings.account.effect:
        reported = effects.KIND.match(cells.headers)
        # An "estimate" beside counts may be their own proportion, or their ratio.
        named = any(measure.endswith(("ratio", "difference")) for measure in reported.positions)
        if of_arms or "outcomes" not in whole:
            if named and not of_arms:
                yield cells, effects.KIND, reported
            yield cells, arms.KIND, arms.side_by_side(cells, wanted, findings)
            yield arms.in_rows(cells, wanted, findings)
        unchecked = "outcomes" not in whole or {"estimate", "lower"} <= set(reported.positions)
        if unchecked and (wanted or "proportions" not in whole):
            yield cells, effects.KIND, reported
    some_cells = {"tp", "fn", "fp", "tn"} & set(map(name_key, cells.names))
    # The arms of an effect, in a row each, start as proportions too.
    proportions = "proportions" in open_to or (wanted == "outcomes" and not whole)
    if proportions and not (some_cells or (of_tests if wanted else whole)):
        yield cells, counts.PROPORTION, counts.PROPORTION.match(cells.headers)


def _is_outdone(kind: Kind, layout: Layout, rivals: dict[str, Layout], findings: Findings) -> bool:
    known = len(layout.positions)
    for name, rival in rivals.items():
        size, differs = len(rival.positions), name != kind.name
        if not rival.problems and (size >= known or (differs and size >= _CONVINCING)):
            if differs and not layout.problems:
                findings.note(
                    f"The table was read as {name}; its columns would also fit {kind.name}."
                )
            return True
    return any(len(rival.positions) > known for rival in rivals.values())
