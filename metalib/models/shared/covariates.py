"""A covariate formula → a design matrix. A formula names columns and runs no code."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from metalib.engines.arrays import Array
from metalib.errors import InputError
from metalib.tables import StudyTable
from metalib.words import listed

_CATEGORICAL = re.compile(r"C\((?:`([^`]+)`|(\w+))\)")
MAX_COEFFICIENTS = 50


@dataclass(frozen=True)
class Covariates:
    """The studies that can be analysed under a formula, and their design."""

    frame: pd.DataFrame
    matrix: Array
    names: tuple[str, ...] = ("Intercept",)
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _spec: Any = field(default=None, repr=False)

    @property
    def average(self) -> Array:
        """The design row at which pooled values are reported."""
        return self.matrix.mean(0)

    def for_outcomes(self, count: int) -> Array:
        """The design (k, d, d × c) in which each of d outcomes has coefficients of its own."""
        blocks = np.einsum("de,kc->kdec", np.eye(count), self.matrix)
        return blocks.reshape(len(self.matrix), count, -1)

    def reductions(self) -> dict[str, Array]:
        """The matrix without each term that is not part of an interaction."""
        terms = {} if self._spec is None else self._spec.term_indices
        constant = np.ones((len(self.matrix), 1))
        # In "0 + group" the group's columns are also the intercept, which must stay.
        has_mean = np.allclose(self.matrix @ np.linalg.lstsq(self.matrix, constant)[0], 1)
        lost = has_mean and "Intercept" not in self.names
        return {
            str(term): orth(
                np.hstack([np.delete(self.matrix, columns, 1), constant[:, : int(lost)]])
            )
            for term, columns in terms.items()
            if str(term) != "1" and not any(set(term.factors) < set(o.factors) for o in terms)
        }

    def row_at(self, values: Mapping[str, object]) -> Array:
        """The design row for one value of each covariate."""
        if unknown := set(values) - set(self.columns):
            raise InputError(f"{sorted(unknown)[0]!r} is not in the formula of this fit.")
        check_single_values(values)
        return self.rows_for(pd.DataFrame([dict(values)]))[0]

    def rows_for(self, values: pd.DataFrame) -> Array:
        """Design rows for other values of the covariates."""
        if self._spec is None:
            return np.ones((len(values), 1))
        levels = _levels(self.frame, self.columns, self._spec.formula)
        for column in self.columns:
            if column not in values or values[column].isna().any():
                raise InputError(f"Give a value of {column!r} in every row to predict at.")
            if column not in levels:
                if not pd.api.types.is_numeric_dtype(values[column]):
                    raise InputError(f"{column!r} is a number in the fitted table. Give numbers.")
            elif not values[column].isin(levels[column]).all():
                raise InputError(f"{column!r} can only be one of: {listed(levels[column])}.")
        return np.asarray(self._spec.get_model_matrix(_coded(values, levels), context={}), float)


def check_single_values(values: Mapping[str, object]) -> None:
    for name, value in values.items():
        if not pd.api.types.is_scalar(value):
            raise InputError(f"Give one value of {name!r}, not {value!r}.")


def covariates_of(table: StudyTable, formula: str | None) -> Covariates:
    """Apply a formula such as "year + C(setting)". Studies with a blank in it are left out."""
    if not isinstance(formula, str | None):
        raise InputError(f"A formula is text, such as 'year + setting', not {formula!r}.")
    if formula is None or formula.strip(" ~") in ("", "1"):
        return Covariates(table.frame, np.ones((len(table.frame), 1)))
    parsed, columns = _parse(formula, table)
    blank = table.frame[list(columns)].isna()
    notes = [
        f"Left out for not reporting {column}: {', '.join(table.frame.study[blank[column]])}."
        for column in columns
        if blank[column].any()
    ]
    frame = table.frame[~blank.any(axis=1)].reset_index(drop=True)
    levels = _levels(frame, columns, parsed)
    for column in columns:
        distinct = frame[column].nunique()
        if distinct < 2:
            raise InputError(
                f"{table.source}: {column} does not vary among the studies that report it. "
                "Take it out of the formula."
            )
        if column in levels and (distinct > MAX_COEFFICIENTS or distinct == len(frame)):
            raise InputError(
                f"{table.source}: {column} is taken as a grouping, and has {distinct} groups "
                f"({listed(levels[column], 4)}). Merge groups, or make every cell a number."
            )
    sizes = {column: len(values) - 1 for column, values in levels.items()}
    width = sum(
        np.prod([float(sizes.get(_column_of(f), 1)) for f in term.factors]) for term in parsed
    )
    if width > MAX_COEFFICIENTS:
        raise InputError(f"The formula has more than {MAX_COEFFICIENTS} coefficients. Use fewer.")
    design = parsed.get_model_matrix(_coded(frame, levels), context={})
    matrix, names = np.asarray(design, dtype=float), tuple(design.columns)
    check_estimable(matrix, names, table.source)
    notes.append(
        "Pooled values are for a study with average covariates, and τ² is the variance that the "
        "covariates leave unexplained."
    )
    return Covariates(frame, matrix, names, columns, tuple(notes), design.model_spec)


def check_estimable(matrix: Array, names: tuple[str, ...], source: str, spare: int = 1) -> None:
    """Refuse a design with too few studies, or with a column that the others determine."""
    studies, size = matrix.shape
    if studies < size + spare:
        raise InputError(
            f"{source}: {size} coefficients need at least {size + spare} studies, and there are "
            f"{studies}. Use fewer covariates."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    redundant = np.abs(np.diag(np.linalg.qr(matrix, mode="r"))) <= 1e-9 * lengths
    if redundant.any():
        raise InputError(
            f"{source}: {names[redundant.argmax()]} adds nothing to the terms before it in these "
            "studies. Take it out of the formula."
        )


def _parse(formula: str, table: StudyTable) -> tuple[Any, tuple[str, ...]]:
    from formulaic import Formula, SimpleFormula  # slow to import
    from formulaic.errors import FormulaicError

    advice = (
        "Join column names with +, : or *, as in 'year + C(setting)', and put a name with spaces "
        f"in backticks. Covariates in {table.source}: {listed(table.covariates, 30) or 'none'}."
    )
    bare = formula.strip().removeprefix("~").strip()
    try:
        parsed = Formula(f"`{bare}`" if bare in table.covariates else bare)
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise InputError(f"The formula {formula!r} cannot be read. {advice}") from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {formula!r} should have a right-hand side only. {advice}")
    factors = [factor for term in parsed for factor in term.factors if factor.expr != "1"]
    for factor in factors:
        if _column_of(factor) not in table.covariates:
            raise InputError(f"{factor.expr!r} in the formula is not a covariate. {advice}")
    if not factors:
        raise InputError(f"The formula {formula!r} names no covariate. {advice}")
    return parsed, tuple(dict.fromkeys(map(_column_of, factors)))


def _column_of(factor: Any) -> str:
    """The column that a factor names; empty for any other expression."""
    if factor.eval_method.value == "lookup":
        return str(factor.expr)
    match = _CATEGORICAL.fullmatch(factor.expr)
    return (match[1] or match[2]) if match else ""


def _levels(frame: pd.DataFrame, columns: tuple[str, ...], formula: Any) -> dict[str, list[Any]]:
    """The groups of each grouping column: sorted, unless the user has ordered them."""
    marked = {_column_of(f) for t in formula for f in t.factors if f.eval_method.value == "python"}
    return {
        column: [
            int(level) if isinstance(level, float) and level.is_integer() else level
            for level in frame[column]
            .astype("category")
            .cat.remove_unused_categories()
            .cat.categories
        ]
        for column in columns
        if column in marked or not pd.api.types.is_numeric_dtype(frame[column])
    }


def _coded(frame: pd.DataFrame, levels: dict[str, list[Any]]) -> pd.DataFrame:
    coded = frame.copy()
    for column, groups in levels.items():
        coded[column] = pd.Categorical(frame[column].astype(object), categories=groups)
    return coded
