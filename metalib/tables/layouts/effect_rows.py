"""One estimate per row, as for metafor: yi with vi or sei, and an outcome column if several."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metalib.tables.cells import name_key
from metalib.tables.findings import Findings
from metalib.tables.kinds import outcomes
from metalib.tables.kinds.base import Layout, Measures, match_names
from metalib.tables.layouts import long, variances

_SYNONYMS = {
    "estimate": {"yi", "est", "effect", "effectsize", "es", "te", "beta"},
    "se": {"sei", "stderr", "stderror", "standarderror", "sete"},
    "variance": {"vi", "var"},
}
_OUTCOME = ("outcome", "outcomes", "outcomename", "endpoint")
_MATRIX_COLUMN = re.compile(r"v(\d\d?)i")
_ONLY_OUTCOME = "effect"


def _match(names: Sequence[str]) -> Layout:
    keys = [name_key(name) for name in names]
    present = {
        measure: synonyms
        for measure, synonyms in _SYNONYMS.items()
        if not {measure, *synonyms}.isdisjoint(keys)
    }
    if "estimate" not in present or len(present) < 2:
        return Layout()
    layout = match_names(names, present)
    if key := next((key for key in _OUTCOME if key in keys), None):
        layout.row_names, layout.part, layout.several_rows = keys.index(key), "outcome", True
        if keys.count(key) > 1:
            layout.problems.append(f"Column '{key}' appears more than once. Rename one.")
        for at, key in enumerate(keys):
            if _MATRIX_COLUMN.fullmatch(key):
                layout.assign(key, [at], names)
    return layout


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    if "variance" in measures:
        column = {measure: name for name, measure in layout.read_as}.get("variance", "variance")
        measures["se"] = variances.standard_errors(
            measures.get("se"), measures.pop("variance"), column, usable, findings
        )
    if layout.row_names is None:
        findings.note(f"The table has one outcome, which was named '{_ONLY_OUTCOME}'.")
        for part in ("estimate", "se"):
            measures[f"{_ONLY_OUTCOME}_{part}"] = measures.pop(part)
        return outcomes.KIND.clean(measures, usable, Layout(outcomes=(_ONLY_OUTCOME,)), findings)

    outcomes.check_errors(measures, "se", usable, findings)
    usable = long.filled_rows(measures, [("estimate", "se")], usable, findings)
    _matrices_to_correlations(measures, usable, findings)
    return usable


def _matrices_to_correlations(measures: Measures, usable: np.ndarray, findings: Findings) -> None:
    """In v1i, v2i, … a study's rows hold its covariance matrix. Make it one of correlations."""
    names = sorted(filter(_MATRIX_COLUMN.fullmatch, measures), key=lambda name: int(name[1:-1]))
    if not names:
        return
    given = np.column_stack([measures.pop(name) for name in names])
    studies = defaultdict(list)
    for row in np.flatnonzero(usable).tolist():
        studies[findings.labels[row]].append(row)
    found = np.full(given.shape, np.nan)
    for rows in studies.values():
        block, errors = given[rows, : len(rows)], measures["se"][rows]
        if len(rows) == 1 or np.isnan(block).all():
            continue
        with np.errstate(all="ignore"):
            scaled = block / np.outer(errors, errors[: block.shape[1]])
        if (
            len(rows) <= len(names)
            and np.allclose(np.diag(scaled), 1, atol=0.05)
            and np.allclose(scaled, scaled.T, equal_nan=True)
        ):
            found[rows, : len(rows)] = scaled
        else:
            findings.row_problem(
                rows[0],
                "columns v1i, v2i, …",
                "in the study's rows they are not a symmetric matrix with the variances on its "
                "diagonal. Put the rows in the order of these columns, or rename the columns.",
            )
    findings.note("Within-study correlations were computed from the covariances in v1i, v2i, ….")
    measures |= {long.correlation_with(at): column for at, column in enumerate(found.T)}


KIND = replace(outcomes.KIND, match=_match, clean=_clean)
