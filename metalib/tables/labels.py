"""Each row's study, and labels that are unique."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from metalib.tables.cells import Cells, listing, made_unique, plain, quote
from metalib.tables.log import Log
from metalib.tables.numbers import is_not_reported
from metalib.tables.rows import Rows, note_about

_CONTINUED = "Rows without a label were taken to continue the study above them."
_NUMBERED = "so studies are numbered by their row, and each row counts as an independent study."


def typed_labels(cells: Cells, roles: Mapping[str, int], log: Log) -> list[str]:
    """The label that each row was given, which is "" where it is blank.

    An author is joined with the year. A study is given its year only if it has several.
    """
    at = roles.get("study", roles.get("author"))
    if at is None:
        log.note(f"There is no 'study' column, {_NUMBERED}")
        return [""] * cells.rows
    labels = cells.texts(at)
    if not cells.headers[at]:
        log.note("The first column has no name and was read as the study labels.")
    if not any(labels):
        log.note(f"Column {quote(cells.names[at])} is blank, {_NUMBERED}")
    if "year" not in roles:
        return labels
    years = ["" if is_not_reported(when) else when for when in cells.texts(roles["year"])]
    if "study" not in roles:
        names = [cells.names[at], cells.names[roles["year"]]]
        log.note(f"Study labels were made from {listing(names)}.")
        return _with_years(labels, years, set(labels))
    if several := with_several_years(labels, years):
        log.note(
            "A label that comes with different years was taken as different studies, and "
            f"given its year: {listing(several)}."
        )
    return _with_years(labels, years, set(several))


def with_several_years(labels: list[str], years: list[str]) -> list[str]:
    seen: dict[str, set[str]] = defaultdict(set)
    for label, when in zip(labels, years, strict=True):
        seen[plain(label)] |= {when} if label and not is_not_reported(when) else set()
    return [label for label in dict.fromkeys(labels) if len(seen[plain(label)]) > 1]


def _with_years(labels: list[str], years: list[str], chosen: set[str]) -> list[str]:
    """A year is often typed in the first of a study's rows only."""
    dated, last = [], ("", "")
    for label, when in zip(labels, years, strict=True):
        when = when or (last[1] if label == last[0] else "")
        needs_year = label and label in chosen and when not in label
        dated.append(f"{label} {when}" if needs_year else label)
        last = label, when
    return dated


def repeat(labels: list[str]) -> bool:
    """Whether a good share of the rows continue a study, as in a table with a row per cut-off."""
    return any(labels) and len(set(map(plain, labels)) - {""}) <= 0.75 * len(labels)


def filled_labels(typed: list[str], several_rows: bool, log: Log) -> list[str]:
    """Each row's study. With several rows to a study, its label is often in the first only."""
    if not (several_rows or (typed[0] and typed.count("") > 1 and repeat(typed))):
        if not any(typed):
            return [str(row + 1) for row in range(len(typed))]
        if blank := [f"Row {row + 1}" for row, label in enumerate(typed) if not label]:
            log.note(f"Rows without a label were named by their position: {listing(blank)}.")
        return [label or f"Row {row + 1}" for row, label in enumerate(typed)]
    if not typed[0]:
        log.refuse(
            "Its first row has no study label. Add a column 'study' that names each row's study."
        )
    if not all(typed):
        log.note(_CONTINUED)
    labels: list[str] = []
    spellings: dict[str, str] = {}
    for label in typed:
        # A slip such as "li 2001" would split one study in two.
        labels.append(spellings.setdefault(plain(label), label) if label else labels[-1])
        if label and label != labels[-1]:
            log.note_among(
                "Labels that differ in case or spacing were taken as one study",
                f"{quote(label)} as {quote(labels[-1])}",
            )
    return labels


def with_labels_continued(cells: Cells, roles: Mapping[str, int], log: Log) -> Cells:
    """Repeat a study's label and year in each of its rows, before the rows are parted."""
    position = roles.get("study", roles.get("author"))
    typed = [] if position is None else cells.texts(position)
    if position is None or all(typed) or not repeat(typed):
        return cells
    columns = list(cells.columns)
    for at in {position, roles.get("year", position)}:
        columns[at] = texts = list(cells.texts(at))
        for row in range(1, cells.rows):
            texts[row] = texts[row] or ("" if typed[row] else texts[row - 1])
    log.note(_CONTINUED)
    return replace(cells, columns=columns)


def number(rows: Rows, *, independent: bool = False) -> None:
    """Give each row a label of its own, and record which rows share a study."""
    unique = made_unique(rows.labels, "{} ({})")
    first: dict[str, str] = {}
    shared = {
        own: rows.shared.get(study, study)
        for own, label in zip(unique, rows.labels, strict=True)
        if own != (study := first.setdefault(plain(label), own))
    }
    rows.labels, says = unique, "Repeated labels were numbered: <studies>."
    if shared and independent:
        wording = (
            f"{says} Each row counts as an independent study, although a study's rows are of "
            "different tests, which may share their participants."
        )
        rows.log.notes.append(note_about(shared, wording, "assumption"))
    elif shared and not shared.items() <= rows.shared.items():
        rows.shared = rows.shared | shared
        wording = (
            f"{says} Rows with one label are one study, unless the option rows counts each as an "
            "independent study."
        )
        rows.log.notes.append(note_about(shared, wording, "reading"))


def unnumbered(cells: Cells) -> Cells:
    """Undo `number`, for a table that no longer says which rows share a study."""
    if "study" not in cells.names:
        return cells
    columns, at = list(cells.columns), cells.names.index("study")
    labels = cells.texts(at)
    stems = [re.sub(r" \([1-9]\d{0,3}\)$", "", label) for label in labels]
    known = set(labels)
    firsts = {stem for stem in stems if {stem, f"{stem} (2)"} <= known}
    columns[at] = [stem if stem in firsts else own for stem, own in zip(stems, labels, strict=True)]
    return replace(cells, columns=columns)
