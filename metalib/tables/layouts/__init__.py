"""Other programs' layouts. Each is checked as it stands, then turned into its kind's own."""

from collections.abc import Sequence

from metalib.tables.cells import Cells
from metalib.tables.findings import Findings, listing
from metalib.tables.kinds import match_kinds
from metalib.tables.kinds.base import MAP_THEM, Kind, Layout
from metalib.tables.layouts import effect_rows, paired_cells, paired_rows, paired_suffixes, stubs

_BY_NAMES = (stubs.KIND, effect_rows.KIND, paired_suffixes.KIND, paired_cells.KIND)
# Fewer known names, such as "cases" and "n", may only describe the sample.
_CONVINCING = 4


def recognised_columns(names: Sequence[str]) -> int:
    """How many of the names the best-fitting kind or layout knows."""
    layouts = [*match_kinds(names).values(), *(kind.match(names) for kind in _BY_NAMES)]
    return max(len(layout.positions) for layout in layouts)


def choose_layout(
    cells: Cells, wanted: str | None, findings: Findings
) -> tuple[Kind, Layout] | None:
    """Another program's layout, if one fits the cells better than a kind's own does."""
    if by_test := paired_rows.layout_of(cells, wanted, findings):
        return paired_rows.KIND, by_test
    matches = [(kind, kind.match(cells.names)) for kind in _BY_NAMES]
    matches = [match for match in matches if match[1].positions]
    if not matches:
        return None
    own = match_kinds(cells.names)
    suitable = [match for match in matches if wanted in (None, match[0].name)]
    if not suitable:
        if wanted in own and own[wanted].problems and not (found := matches[0])[1].problems:
            findings.problem(f"Its columns fit the kind {found[0].name}, not {wanted}.")
        return None
    kind, layout = max(suitable, key=lambda match: len(match[1].positions))
    rivals = {name: rival for name, rival in own.items() if wanted in (None, name)}
    if _is_outdone(kind, layout, rivals, findings):
        return None
    if layout.problems:
        for problem in layout.problems[:-1]:
            findings.problem(problem)
        found_names = listing(filter(None, cells.names))
        findings.refuse(f"{layout.problems[-1]} The columns found are {found_names}. {MAP_THEM}")
    return kind, layout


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
