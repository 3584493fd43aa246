"""Evidence in the numbers that the rows of a study overlap, or differ in earnest."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from metalib.tables.cells import listing, quote
from metalib.tables.numbers import is_wordy
from metalib.tables.recognise.doubts.effects import estimates
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.roles import Shape, is_count

# What follows the year in a label such as "Li 2001 (men)".
_AFTER_YEAR = re.compile(r"(?<=(?:19|20)\d\d)\W.*")
# Classes that are alike reach this F less than once in 1,000 sheets of 14 rows.
_UNLIKE_CLASSES = 20


def whole_and_parts(sheet: Sheet, shape: Shape, kind: str) -> Iterator[Doubt]:
    """The counts of a study's parts add up to those of the whole, and so roughly do weights."""
    stems = {study: _AFTER_YEAR.sub("", study) for study in set(sheet.studies)}
    studies, counts = _numbered([stems[study] for study in sheet.studies]), _counts(sheet, shape)
    is_whole = (several := np.bincount(studies) > 2)[studies]
    for size in counts if len(counts) > 1 else [estimates(sheet, shape.parts[0])[1] ** -2]:
        rest = np.bincount(studies, size)[studies] - size
        is_whole &= (size > 0) & (np.abs(rest - size) <= (0 if len(counts) > 1 else 0.3 * size))
    if not is_whole.any():
        return
    is_part, is_exact = np.isin(studies, studies[is_whole]) & ~is_whole, len(counts) > 1
    label = sheet.roles.get("study", sheet.roles.get("author"))
    for at in (*sheet.others, *([] if label is None else [label])):
        texts = np.array(sheet.cells.texts(at))
        wholes, parts = set(texts[is_whole]), dict.fromkeys(texts[is_part].tolist())
        # Weights add up by chance too, but not for the same class in study after study.
        is_regular = len(wholes) == 1 and is_whole.sum() >= max(3, several.sum() / 2)
        is_named = is_exact and (at == label or (len(wholes) == 1 and is_wordy(list(parts))))
        if not (wholes.isdisjoint(parts) and (is_regular or is_named)):
            continue
        name = sheet.cells.names[at]
        says = (
            f"The rows with {listing(parts)} in {quote(name)} seem to be parts of another row of "
            "their study, so that their people would count twice."
        )
        answers = (
            Answer("the rows of whole studies", {"where": f"{name}!={'|'.join(parts)}"}),
            Answer("all the rows", {"kind": kind}),
        )
        is_said = sheet.is_chosen or bool(sheet.option("rows"))
        yield Doubt(name, says, answers, f"{says} They were all pooled.", is_said)
        return


def have_one_size(sheet: Sheet) -> bool:
    """Whether each study has the same total in all its rows, as if they were the same people."""
    if "total" not in sheet.roles:
        return False
    sizes = set(zip(sheet.studies, sheet.cells.texts(sheet.roles["total"]), strict=True))
    return len(sizes) == len(set(sheet.studies)) <= sheet.cells.rows - 3


def results_differ(sheet: Sheet, at: int, shape: Shape) -> bool:
    """Whether a column's classes explain the results, by a one-way analysis of variance."""
    counts, results = _counts(sheet, shape), estimates(sheet, shape.parts[0])[0]
    if len(counts) > 1:
        results = np.log((counts[0] + 0.5) / (counts[1] + 0.5))
    rows = np.flatnonzero(np.isfinite(results))
    results, codes = results[rows], _numbered(np.array(classes(sheet, at))[rows].tolist())
    if (spare := len(rows) - len(sizes := np.bincount(codes))) < 10:
        return False
    means = (np.bincount(codes, results) / sizes)[codes]
    between = np.sum((means - results.mean()) ** 2) / (len(sizes) - 1)
    return bool(between > _UNLIKE_CLASSES * np.sum((results - means) ** 2) / spare)


def _counts(sheet: Sheet, shape: Shape) -> list[np.ndarray]:
    """The counts of each row, unless they are only the sizes that go with an estimate."""
    roles = filter(is_count, shape.roles) if "estimate" not in shape.roles else ()
    return [sheet.values(role) for role in roles]


def _numbered(texts: Sequence[str]) -> np.ndarray:
    return pd.factorize(np.array(texts, object))[0]
