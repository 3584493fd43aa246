"""From a row per study and test, arm or outcome, to a row per study."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metalib.tables.cells import listing, plain, quote, taken, texts_of
from metalib.tables.numbers import is_not_reported
from metalib.tables.roles import ARMS, CELLS, GROUPS, MATRIX_COLUMN, is_of_pair, split
from metalib.tables.rows import Rows

LONE_OUTCOME = "effect"


def tests(rows: Rows) -> Rows:
    """Each test gets its own columns."""
    rows = _filled(rows, list(GROUPS.values()))
    names = _names(rows, "test")
    if len(set(names)) == 1:
        rows.log.refuse(f"Column {rows.name('test')} names only one test, so none can be compared.")
    rows.log.note(
        "Studies have rows for several tests, so the table was read as paired. To count each "
        "row as an independent study, analyse it as accuracy."
    )
    return _widened(rows, "test", names, CELLS)


def arms(rows: Rows, names: Sequence[str]) -> Rows:
    """Each arm gets its own columns. `names` are those of the treated arm and the control."""
    own = [name for name in rows.measures if name != "increment"]
    rows = _filled(rows, [own])
    roles = dict(zip(map(plain, names), ARMS, strict=True))
    arms = [roles.get(plain(text), "") for text in rows.parts["arm"]]
    for row in rows.where(np.array(arms) == ""):
        rows.problem(row, "arm", "it names no arm. Fill it in.")
    return replace(_widened(rows.kept(), "arm", arms, own, ARMS), outcomes=())


def outcomes(rows: Rows) -> Rows:
    """Each outcome gets its own columns. One without a name is called "effect"."""
    own = [name for name in rows.measures if split(name)[1] in ("estimate", "se")]
    of_arms = [name for name in rows.measures if name.startswith(ARMS)]
    if "outcome" not in rows.parts:
        rows.log.note(f"The table has one outcome, which was named '{LONE_OUTCOME}'.")
        names = [LONE_OUTCOME] * len(rows.labels)
    else:
        rows = _filled(rows, [own, of_arms] if of_arms else [own])
        names = _names(rows, "outcome")
    scale = rows.units.pop("estimate", None)
    rows.units |= {f"{name}_estimate": scale for name in names if scale}
    if len(set(names)) > 1:
        _matrices_to_correlations(rows, names)
        return _widened(rows, "outcome", names, [*own, *of_arms])
    # Several results of one outcome stay in rows of their own.
    for name in own:
        rows.put(f"{names[0]}_{name}", rows.measures.pop(name), name)
    kept = {name: values for name, values in rows.measures.items() if not is_of_pair(name)}
    return replace(rows, measures=kept, outcomes=(names[0],))


def _filled(rows: Rows, groups: Sequence[Sequence[str]]) -> Rows:
    """Leave out the rows in which no group of cells is filled in."""
    filled = np.any([rows.whole(group) for group in groups], axis=0)
    for row in rows.where(~filled):
        says = f"has no numbers in {rows.unit} {rows.lines[row]}, which was left out."
        rows.log.note(f"{rows.study(row)} {says}", "omission")
    rows = replace(rows, usable=rows.usable & filled).kept()
    if not rows.labels:
        rows.log.refuse(f"No study has usable numbers. Fill in {rows.name(*groups[0])}.")
    return rows


def _names(rows: Rows, part: str) -> list[str]:
    """The outcome or test of each row, spelt to go into a column's name."""
    spellings: dict[str, str] = {}
    names = []
    for row, text in enumerate(rows.parts[part]):
        word = "_".join(text.split())
        # A final hyphen, as in "ER-", would be taken for a separator.
        word = word[:-1] + "−" if word.endswith("-") else word
        names.append(spellings.setdefault(plain(text.replace("_", " ")), word))
        if is_not_reported(text):
            rows.problem(row, part, f"it names no {part}. Fill it in.")
        elif names[-1] != word:
            rows.log.note(
                f"In column {rows.name(part)}, {quote(word)} was read as {quote(names[-1])}."
            )
        if text != names[-1] and word == names[-1]:
            rows.spellings.setdefault(names[-1], " ".join(text.split()))
    rows.log.raise_problems()
    return names


def _by_study(rows: Rows) -> dict[str, list[int]]:
    members: dict[str, list[int]] = {}
    for row, label in enumerate(rows.labels):
        members.setdefault(label, []).append(row)
    return members


def _widened(
    rows: Rows, part: str, names: list[str], own: Sequence[str], order: Sequence[str] = ()
) -> Rows:
    """Give each of the `names` its copy of the `own` measures. The rest describe the study."""
    order, by_study = tuple(order or dict.fromkeys(names)), _by_study(rows)
    firsts = [members[0] for members in by_study.values()]
    place = {label: at for at, label in enumerate(by_study)}
    studies = np.array([place[label] for label in rows.labels])
    wide = replace(
        rows,
        labels=list(by_study),
        lines=[rows.lines[row] for row in firsts],
        usable=np.ones(len(firsts), bool),
        measures={},
        others={},
        parts={role: [texts[row] for row in firsts] for role, texts in rows.parts.items()},
        outcomes=order,
    )
    for name in order:
        has_it = np.array(names) == name
        for measure in own:
            wide.put(f"{name}_{measure}", np.full(len(firsts), np.nan), measure)
            wide.measures[f"{name}_{measure}"][studies[has_it]] = rows.measures[measure][has_it]
    lost = []
    of_studies = {name: values for name, values in rows.measures.items() if name not in own}
    for columns, into in ((of_studies, wide.measures), (rows.others, wide.others)):
        for name, column in columns.items():
            texts = texts_of(column)
            filled = [
                [r for r in own if not is_not_reported(texts[r])] for own in by_study.values()
            ]
            if any(len({texts[row] for row in members}) > 1 for members in filled):
                lost.append(rows.sources.get(name, name) if name in of_studies else name)
            else:
                chosen = [
                    [*members, first][0] for members, first in zip(filled, firsts, strict=True)
                ]
                into[name] = taken(column, chosen)  # type: ignore[assignment]
    rows.log.note(
        f"The table has a row per study and {part} ({listing(order)}). "
        "Rows with the same label were joined into one study."
    )
    if lost:
        rows.log.note(f"Columns left out, since they vary within a study: {listing(lost)}.")
    return wide


def _matrices_to_correlations(rows: Rows, names: list[str]) -> None:
    """In v1i, v2i, … a study's rows hold its covariance matrix. Give each pair its correlation."""
    columns = sorted(filter(MATRIX_COLUMN.fullmatch, rows.measures), key=lambda own: int(own[1:-1]))
    if not columns:
        return
    given = np.column_stack([rows.measures.pop(own) for own in columns])
    for members in _by_study(rows).values():
        block, errors = given[members, : len(members)], rows.measures["se"][members]
        if len(members) == 1 or np.isnan(block).all():
            continue
        scaled = block / np.outer(errors, errors[: block.shape[1]])
        is_square = len(members) <= len(columns) and np.allclose(np.diag(scaled), 1, atol=0.05)
        if not (is_square and np.allclose(scaled, scaled.T, equal_nan=True)):
            says = (
                "in the study's rows they are not a symmetric matrix with the variances on its "
                "diagonal. Put the rows in the order of these columns."
            )
            rows.problem(members[0], columns, says)
            continue
        for later, earlier in zip(*np.tril_indices(len(members), -1), strict=True):
            pair = sorted((names[members[earlier]], names[members[later]]), key=names.index)
            if (name := "corr_{}_{}".format(*pair)) not in rows.measures:
                rows.put(name, np.full(len(names), np.nan), columns[earlier])
            rows.measures[name][members] = scaled[later, earlier]
    rows.log.note("Within-study correlations were computed from the covariances in v1i, v2i, ….")
