"""Which kind of table a file holds. Each kind is a module with a `KIND`."""

from collections.abc import Sequence
from importlib import import_module

from metalib.errors import InputError
from metalib.kinds import KINDS
from metalib.tables.findings import Findings, listing
from metalib.tables.kinds.base import MAP_THEM, Kind, Layout

_KINDS: dict[str, Kind] = {name: import_module(f"{__name__}.{name}").KIND for name in KINDS}


def check_kind(name: str) -> None:
    """Refuse a name that is not a kind of table."""
    if name not in KINDS:
        raise InputError(f"There is no kind of table {name!r}. Choose from: {', '.join(KINDS)}.")


def match_kinds(names: Sequence[str]) -> dict[str, Layout]:
    """What each kind makes of these column names."""
    return {name: kind.match(names) for name, kind in _KINDS.items()}


def choose_kind(
    names: Sequence[str], wanted: str | None, findings: Findings, labels_repeat: bool
) -> tuple[Kind, Layout]:
    """Match the columns to the wanted kind or, without one, to the kind that knows most of them."""
    if wanted is not None:
        check_kind(wanted)
    layouts = match_kinds(names)
    for name, layout in layouts.items():
        # With one row per study, a column of cut-offs is only a covariate.
        if layout.several_rows and wanted != name and (layout.problems or not labels_repeat):
            layouts[name] = Layout(problems=["It has one row per study."])
    best = max(layouts, key=lambda name: len(layouts[name].positions))
    chosen = wanted or best
    kind, layout = _KINDS[chosen], layouts[chosen]
    found = f"The columns found are {listing(filter(None, names)) or 'none'}. {MAP_THEM}"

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
        findings.refuse(f"No known columns were found. Name them {needs}. {found}")
    if layout.problems:
        for problem in layout.problems[:-1]:
            findings.problem(problem)
        findings.refuse(f"{layout.problems[-1]} {found}")

    for other in KINDS:
        if (
            wanted is None
            and not layout.several_rows
            and other != chosen
            and not layouts[other].problems
        ):
            findings.note(f"The table was read as {chosen}; its columns would also fit {other}.")
    return kind, layout
