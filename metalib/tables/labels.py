"""Finds each study's label, and makes the labels unique."""

from collections import Counter
from collections.abc import Sequence

from metalib.tables.cells import Cells, name_key, plain, texts_of
from metalib.tables.findings import Findings, listing, quote

_AUTHOR = ("author", "authors", "firstauthor")
_YEAR = ("year", "pubyear", "publicationyear", "yearofpublication")
# In order of preference; any others present stay as covariates.
_LABEL = (
    *("study", "studyname", "studylabel", "studlab", "slab", "studyid", "studies"),
    *("authoryear", "author/year", "studyyear", "firstauthoryear", *_AUTHOR),
    *("trial", "trialname", "trialid", "étude", "etude", "studie", "estudio"),
    *("studyno", "studynumber", "citation", "paper", "label", "name", "id", "cohort"),
)
_NUMBERED = "so studies are numbered by their row, and each row counts as an independent study."


def label_position(names: Sequence[str]) -> int | None:
    """The column whose name best suits the study labels, if any does."""
    return _first_of(_LABEL, names)


def typed_labels(cells: Cells, findings: Findings) -> tuple[int | None, list[str]]:
    """Give the position of the label column, if any, and its cells ("" where blank)."""
    position = label_position(cells.names)
    # R and pandas save row names as a first column without a name.
    if position is None and not cells.names[0] and any(texts_of(cells.columns[0])):
        findings.note("The first column has no name and was read as the study labels.")
        return 0, texts_of(cells.columns[0])
    if position is None:
        findings.note(f"There is no 'study' column, {_NUMBERED}")
        return None, [""] * cells.rows
    name, labels = cells.names[position], texts_of(cells.columns[position])
    if sum(name_key(other) == name_key(name) for other in cells.names) > 1:
        findings.problem(f"Column {quote(name)} appears more than once. Delete or rename one.")
    if not any(labels):
        findings.note(f"Column {quote(name)} is blank, {_NUMBERED}")
    year = _first_of(_YEAR, cells.names)
    if name_key(name) in _AUTHOR and year is not None:
        findings.note(f"Study labels were made from {listing([name, cells.names[year]])}.")
        years = texts_of(cells.columns[year])
        labels = [
            f"{author} {when}" if author and when not in author else author
            for author, when in zip(labels, years, strict=True)
        ]
    elif name_key(name) != "study":
        findings.note_read_as(name, "the study labels")
    return position, labels


def labels_repeat(cells: Cells) -> bool:
    """Whether a good share of the rows continue a study, as in a table with a row per cut-off."""
    labels = typed_labels(cells, Findings(""))[1] if cells.names else []
    return any(labels) and len(set(map(plain, labels)) - {""}) <= 0.75 * len(labels)


def unique_labels(typed: list[str], findings: Findings) -> list[str]:
    """For one row per study: fill in the blank labels, and number the repeated ones."""
    if any(typed) and not all(typed):
        labels = [label or f"Row {row + 1}" for row, label in enumerate(typed)]
        blank = [label for label, text in zip(labels, typed, strict=True) if not text]
        findings.note(f"Rows without a label were named by their position: {listing(blank)}.")
    else:
        labels = [label or str(row + 1) for row, label in enumerate(typed)]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        findings.note(
            f"Repeated labels were numbered: {listing(repeated)}. Each row counts as an "
            "independent study, so check that they do not share participants. If the rows are "
            "one study's tests, cut-offs or outcomes, say which in a column named test, threshold "
            "or outcome."
        )
    unique = made_unique(labels, "{} ({})")
    findings.shared |= {new: old for new, old in zip(unique, labels, strict=True) if new != old}
    return unique


def continued_labels(typed: list[str], findings: Findings) -> list[str]:
    """For several rows per study, where a label is often typed in the first of them only."""
    if not typed[0]:
        findings.refuse(
            "Its first row has no study label. Add a column 'study' that names each row's study."
        )
    if not all(typed):
        findings.note("Rows without a label were taken to continue the study above them.")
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
