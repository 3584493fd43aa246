"""The sentence that says what each column was taken as."""

from collections.abc import Collection, Iterable, Sequence

from metalib.base.words import joined, listed
from metalib.tables.cells import plain, quote
from metalib.tables.roles import FISHER_Z, LABELS, OF_ROWS, split
from metalib.tables.rows import Rows
from metalib.tables.selecting import Selection

_MEANINGS = {
    "test": "test",
    "outcome": "outcome",
    "arm": "arm",
    "threshold": "cut-off",
    "increment": "increment",
}


def arm_names(rows: Rows, arms: Sequence[str]) -> dict[str, str]:
    """A readable name for each of two arms: "bcg" and "no bcg" for Yes and No under bcg."""
    column = rows.sources.get("arm", "")
    if column and {*map(plain, arms)} in ({"yes", "no"}, {"y", "n"}, {"true", "false"}):
        return {arm: column if plain(arm)[0] in "yt" else f"no {column}" for arm in arms}
    usual = (f"{column} {arm}" for arm in arms) if column else ("Treatment", "Control")
    names = {arm: arm if len(arm) > 1 else name for arm, name in zip(arms, usual, strict=False)}
    return names | {"treated": "treatment"}


def account(
    selection: Selection, rows: Rows, result: str, scales: Iterable[str], given: Collection[str]
) -> str:
    """`result` is what a row holds, as "a proportion", unless the `scales` of its estimates say.

    Columns go by their names in the file, but for those of the `given` roles.
    """
    plurals = (
        "correlations" if own == FISHER_Z else f"{own.removeprefix('log ')}s" for own in scales
    )
    result = "a rate" if "time" in rows.measures else joined(sorted(set(plurals))) or result
    cells, roles = selection.cells, selection.roles
    # Stacking adds a column for the test, one for each cell and perhaps one for the study.
    width = roles["tp"] - 1 if selection.stacked_from else len(cells.names)

    def named(wanted: Iterable[str]) -> list[str]:
        names = {
            roles[role]: role if role in given else cells.names[roles[role]] for role in wanted
        }
        return [names[at] for at in sorted(names) if at < width]

    labels = _all(named(roles.keys() & set(LABELS)))
    parts = ["Each row was taken as a study" + (f", named by {labels}" if labels else "")]
    if labels and (rows.shared or rows.parts or "threshold" in rows.measures):
        parts = [f"Rows with the same {labels} were taken as one study"]
    for base, meaning in _MEANINGS.items():
        if names := named(role for role in roles if split(role)[1] == base):
            parts.append(f"{_all(names)} as the {meaning}")
    results = [*selection.stacked_from, *named(r for r in roles if split(r)[1] not in OF_ROWS)]
    taken = f"{', '.join(parts)}, and {_all(results)} as its results ({result})"
    if selection.conditions:
        taken += f", in the rows where {joined(selection.conditions)}"
    used = {*roles.values(), *selection.selectors}
    unused = [cells.names[at] for at in cells.filled if at not in used and at < width]
    if not unused:
        return f"{taken}; every column was used."
    if len(unused) == 1:
        return (
            f"{taken}; {_all(unused)} is not used in the main result, and may serve as a covariate."
        )
    return f"{taken}; {_all(unused)} are not used in the main result, and may serve as covariates."


def _all(names: list[str]) -> str:
    return joined(map(quote, names)) if len(names) <= 40 else listed(map(quote, names), 40)
