"""Which kind of table a file holds. Each kind is a module with a `KIND`."""

from collections.abc import Sequence
from importlib import import_module

from metalib.errors import InputError
from metalib.kinds import KINDS
from metalib.tables.cells import Cells
from metalib.tables.findings import Findings, quote
from metalib.tables.kinds.base import MAP_THEM, Kind, Layout
from metalib.tables.labels import labels_repeat
from metalib.tables.numbers import is_wordy
from metalib.words import listed

_KINDS: dict[str, Kind] = {name: import_module(f"{__name__}.{name}").KIND for name in KINDS}


def check_kind(name: str) -> None:
    """Refuse a name that is not a kind of table."""
    if name not in KINDS:
        raise InputError(f"There is no kind of table {name!r}. Choose from: {', '.join(KINDS)}.")


def match_kinds(names: Sequence[str]) -> dict[str, Layout]:
    """What each kind makes of these column names."""
    return {name: kind.match(names) for name, kind in _KINDS.items()}


def refuse_layout(layout: Layout, names: Sequence[str], findings: Findings) -> None:
    """Stop if a layout has problems, and list the columns."""
    for problem in layout.problems[:-1]:
        findings.problem(problem)
    if layout.problems:
        findings.refuse(f"{layout.problems[-1]} {_found(names)}")


def _found(names: Sequence[str]) -> str:
    return (
        f"The columns found are {listed(map(quote, filter(None, names)), 60) or 'none'}. {MAP_THEM}"
    )


def choose_kind(cells: Cells, wanted: str | None, findings: Findings) -> tuple[Kind, Layout]:
    """Match the columns to the wanted kind or, without one, to the kind that knows most of them."""
    names, layouts = cells.names, match_kinds(cells.names)
    numeric = [
        "" if is_wordy(column) else n for n, column in zip(names, cells.columns, strict=True)
    ]
    for name, layout in layouts.items():
        # A column of words, such as "Event" or "Patients", does not compete for a count.
        if (
            layout.positions
            and not (without := _KINDS[name].match(numeric)).problems
            and len(without.positions) == len(layout.positions)
        ):
            layouts[name] = layout = without
        # With one row per study, a column of cut-offs is only a covariate.
        if layout.several_rows and wanted != name and (layout.problems or not labels_repeat(cells)):
            layouts[name] = Layout(problems=["It has one row per study."])
    # Beside an estimate, events and a total describe the sample.
    best = max(
        layouts,
        key=lambda name: (
            len(found := layouts[name].positions),
            any(m.endswith("_estimate") for m in found) and not layouts[name].problems,
        ),
    )
    chosen = wanted or best
    kind, layout = _KINDS[chosen], layouts[chosen]

    # Beside tp, fn, fp and tn, columns such as "cases" and "n" describe the sample.
    doubtful = layout.problems or (layout.read_as and best == "accuracy")
    if chosen != best and doubtful and not layouts[best].problems:
        findings.refuse(
            f"Its columns are those of the kind {best}, not {chosen}, which needs {kind.needs}. "
            f"Analyse it as {best}{_KINDS[best].other_uses.get(chosen, '')}."
        )
    if not layout.positions:
        options = [kind] if wanted else _KINDS.values()
        needs = "; or ".join(f"{option.needs} ({option.name})" for option in options)
        findings.refuse(f"No known columns were found. Name them {needs}. {_found(names)}")
    refuse_layout(layout, names, findings)

    for other in KINDS:
        if (
            wanted is None
            and not layout.several_rows
            and other != chosen
            and not layouts[other].problems
        ):
            findings.note(f"The table was read as {chosen}; its columns would also fit {other}.")
    return kind, layout
