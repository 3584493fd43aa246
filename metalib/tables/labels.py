"""Finds each study's label, and makes the labels unique."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from metalib.tables.cells import Cells, name_key, plain, texts_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.numbers import is_not_reported

_AUTHOR = ("author", "authors", "firstauthor")
_YEAR = ("year", "pubyear", "publicationyear", "yearofpublication", "yr")
# In order of preference; any others present stay as covariates.
_LABEL = (
    *("study", "studyname", "studynames", "studylabel", "studylabels", "studlab", "slab"),
    *("studyid", "studies"),
    *("authoryear", "author/year", "studyyear", "firstauthoryear", *_AUTHOR),
    *("trial", "trialname", "trialid", "étude", "etude", "studie", "estudio"),
    *("studyno", "studynumber", "citation", "paper", "label", "name", "id", "cohort"),
    *("studyidentifier", "identifier", "studynr", "studycode", "studyref", "studyauthor"),
    *("authorname", "authorandyear", "authorsyear", "names", "article", "publication", "trials"),
)
_CITATION = re.compile(r"[^\W\d_]\D{1,60}(?:19|20)\d\d[a-z]?\)?|(?i:total)")
_CONTINUED = "Rows without a label were taken to continue the study above them."
_NUMBERED = "so studies are numbered by their row, and each row counts as an independent study."


def label_position(names: Sequence[str]) -> int | None:
    """The column whose name best suits the study labels, if any does."""
    return _first_of(_LABEL, names)


def _label_column(cells: Cells) -> int | None:
    """By its name or, failing that, as the first column of citations such as "Li 2001"."""
    if (position := label_position(cells.names)) is not None:
        return position
    for at, column in enumerate(cells.columns):
        texts = set(column) - {""} if isinstance(column, list) and cells.names[at] else set()
        if len(texts) > 1 and all(_CITATION.fullmatch(text) for text in texts):
            return at
    return None


def typed_labels(cells: Cells, findings: Findings) -> tuple[int | None, list[str]]:
    """Give the position of the label column, if any, and its cells ("" where blank)."""
    position, account = _label_column(cells), findings.account
    # R and pandas save row names as a first column without a name.
    if position is None and not cells.names[0] and any(texts_of(cells.columns[0])):
        findings.note("The first column has no name and was read as the study labels.")
        account.labels = account.labels or []
        return 0, texts_of(cells.columns[0])
    if position is None:
        findings.note(f"There is no 'study' column, {_NUMBERED}")
        account.labels = []
        return None, [""] * cells.rows
    name, labels = cells.names[position], texts_of(cells.columns[position])
    if sum(name_key(other) == name_key(name) for other in cells.names) > 1:
        findings.problem(f"Column {quote(name)} appears more than once. Rename one.")
    if not any(labels):
        findings.note(f"Column {quote(name)} is blank, {_NUMBERED}")
    used, year = [name], _first_of(_YEAR, cells.names)
    by_author = name_key(name) in _AUTHOR and year is not None
    if not by_author and name_key(name) != "study":
        findings.note_read_as(name, "the study labels")
    if year is not None:
        years = ["" if is_not_reported(when) else when for when in texts_of(cells.columns[year])]
        seen: dict[str, list[str]] = defaultdict(list)
        for label, when in zip(labels, years, strict=True):
            seen[plain(label)] += [when] if label and when else []
        several = [label for label in dict.fromkeys(labels) if len(set(seen[plain(label)])) > 1]
        if by_author:
            findings.note(f"Study labels were made from {listing([name, cells.names[year]])}.")
        elif several:
            findings.note(
                "A label that comes with different years was taken as different studies, and "
                f"given its year: {listing(several)}."
            )
        if by_author or several:
            used.append(cells.names[year])
            labels = _with_years(labels, years, set(labels if by_author else several))
    account.labels = used if account.labels is None else account.labels
    return position, labels


def _with_years(labels: list[str], years: list[str], chosen: set[str]) -> list[str]:
    """A year is often typed in the first of a study's rows only."""
    dated, last = [], ("", "")
    for label, when in zip(labels, years, strict=True):
        when = when or (last[1] if label == last[0] else "")
        dated.append(
            f"{label} {when}" if label and label in chosen and when not in label else label
        )
        last = label, when
    return dated


def study_keys(cells: Cells, *, several_rows: bool = False) -> list[str]:
    """A text for each row, which is the same for the rows of one study."""
    typed = typed_labels(cells, Findings(""))[1]
    if not any(typed):
        return [str(row) for row in range(cells.rows)]
    # The first row may be one of units, with no label.
    typed = [typed[0] or "?", *typed[1:]]
    return [plain(label) for label in filled_labels(typed, several_rows, Findings(""))]


def labels_repeat(cells: Cells) -> bool:
    """Whether a good share of the rows continue a study, as in a table with a row per cut-off."""
    return bool(cells.names) and _repeat(typed_labels(cells, Findings(""))[1])


def _repeat(labels: list[str]) -> bool:
    return any(labels) and len(set(map(plain, labels)) - {""}) <= 0.75 * len(labels)


def filled_labels(typed: list[str], several_rows: bool, findings: Findings) -> list[str]:
    """Each row's study. With several rows to a study, its label is often in the first only."""
    if not (several_rows or (typed[0] and typed.count("") > 1 and _repeat(typed))):
        if not any(typed):
            return [str(row + 1) for row in range(len(typed))]
        if blank := [f"Row {row + 1}" for row, label in enumerate(typed) if not label]:
            findings.note(f"Rows without a label were named by their position: {listing(blank)}.")
        return [label or f"Row {row + 1}" for row, label in enumerate(typed)]
    if not typed[0]:
        findings.refuse(
            "Its first row has no study label. Add a column 'study' that names each row's study."
        )
    if not all(typed):
        findings.note(_CONTINUED)
    labels: list[str] = []
    spellings: dict[str, str] = {}
    for label in typed:
        # A slip such as "li 2001" would split one study in two.
        labels.append(spellings.setdefault(plain(label), label) if label else labels[-1])
    for label in dict.fromkeys(typed):
        if label and label != (first := spellings[plain(label)]):
            findings.note_among(
                "Labels that differ in case or spacing were taken as one study",
                f"{quote(label)} as {quote(first)}",
            )
    return labels


def with_labels_continued(cells: Cells, findings: Findings) -> Cells:
    """Repeat a study's label and year in each of its rows, before the rows are parted."""
    position = _label_column(cells)
    typed = [] if position is None else texts_of(cells.columns[position])
    if position is None or all(typed) or not _repeat(typed):
        return cells
    columns = list(cells.columns)
    for at in {position, _first_of(_YEAR, cells.names) or position}:
        columns[at] = texts = list(texts_of(columns[at]))
        for row in range(1, cells.rows):
            texts[row] = texts[row] or ("" if typed[row] else texts[row - 1])
    findings.note(_CONTINUED)
    return replace(cells, columns=columns)


def numbered(labels: list[str], findings: Findings) -> list[str]:
    """Give each row a label of its own, and record which rows share a study."""
    account, unique = findings.account, made_unique(labels, "{} ({})")
    first: dict[str, str] = {}
    shared = {
        own: account.shared.get(study, study)
        for own, label in zip(unique, labels, strict=True)
        if own != (study := first.setdefault(plain(label), own))
    }
    repeated = listing(dict.fromkeys(shared.values()))
    if shared and account.independent:
        findings.note(
            f"Repeated labels were numbered: {repeated}. Each row counts as an independent study, "
            "although a study's rows are of different tests, which may share their participants.",
            "assumption",
        )
    elif shared and not shared.items() <= account.shared.items():
        account.shared |= shared
        account.several_rows = True
        findings.note(
            f"Repeated labels were numbered: {repeated}. Rows with one label are one study, "
            "unless the option rows counts each as an independent study."
        )
    return unique


def unnumbered(cells: Cells) -> Cells:
    """Undo `numbered`, for a table that no longer says which rows share a study."""
    if cells.names[:1] != ["study"]:
        return cells
    labels = texts_of(cells.columns[0])
    stems = [re.sub(r" \([1-9]\d{0,2}\)$", "", label) for label in labels]
    known = set(labels)
    firsts = {stem for stem in stems if {stem, f"{stem} (2)"} <= known}
    restored = [
        stem if stem in firsts else label for stem, label in zip(stems, labels, strict=True)
    ]
    return replace(cells, columns=[restored, *cells.columns[1:]])


def made_unique(texts: list[str], form: str) -> list[str]:
    """Number the second and later copies of a text, avoiding texts already in use.

    >>> made_unique(["A", "A", "A (2)"], "{} ({})")
    ['A', 'A (3)', 'A (2)']
    """
    taken = set(texts)
    copies: Counter[str] = Counter()
    unique = []
    for text in texts:
        copies[text] += 1
        new = text
        if copies[text] > 1:
            while (new := form.format(text, copies[text])) in taken:
                copies[text] += 1
            taken.add(new)
        unique.append(new)
    return unique


def _first_of(wanted: Sequence[str], names: Sequence[str]) -> int | None:
    keys = [name_key(name) for name in names]
    return next((keys.index(key) for key in wanted if key in keys), None)
