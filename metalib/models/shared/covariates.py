"""A covariate formula → a design matrix. A formula names columns and runs no code."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.linalg import orth

from metalib.base.errors import InputError
from metalib.base.notes import Note
from metalib.base.words import counted, listed
from metalib.engines.arrays import Array
from metalib.engines.jackknife import sums_by_study
from metalib.models.shared.options import Rows, choose
from metalib.tables import StudyTable
from metalib.tables.cells import quote

_CATEGORICAL = re.compile(r"C\((?:`([^`]+)`|(\w+))\)")
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")
MAX_COEFFICIENTS = 50
_TOO_LARGE = f"The formula has more than {MAX_COEFFICIENTS} coefficients. Use fewer."
_MOST_PRODUCTS = 5_000


@dataclass(frozen=True)
class Covariates:
    """The rows that can be analysed under a formula, their studies, and their design."""

    frame: pd.DataFrame
    matrix: Array
    clusters: Array
    """The study of each row, numbered from 0."""
    source: str
    names: tuple[str, ...] = ("Intercept",)
    columns: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    left_out: str = ""
    """The end of a message about too few studies: those that were dropped, if any."""
    _spec: Any = field(default=None, repr=False)
    _factors: Mapping[str, str] = field(default_factory=dict)
    """The column behind each factor of the formula, such as code for C(code)."""

    @property
    def studies(self) -> int:
        return int(self.clusters.max()) + 1

    @property
    def clustered(self) -> bool:
        """Whether some rows share a study."""
        return self.studies < len(self.frame)

    @property
    def inflation(self) -> float:
        """Rows for each study: the factor by which a likelihood may overstate what is known."""
        return len(self.frame) / self.studies

    @property
    def average(self) -> Array:
        """The design row at which pooled values are reported."""
        return self.matrix.mean(0)

    def studies_with(self, reported: Array) -> int:
        """The fewest studies that report an outcome. `reported` is (k, d)."""
        return int((sums_by_study(reported, self.clusters) > 0).sum(0).min())

    def restriction(self, method: str, reported: Array) -> float:
        """The rows that REML charges for each coefficient: a study's worth. It is 0 for ML.

        Charging one row would let repeated rows shrink τ². `reported` is (k, d).
        """
        if method != "REML" or not reported.size:
            return 0.0
        studies = (sums_by_study(reported, self.clusters) > 0).sum(0)
        enough = (studies > len(self.names)).all()
        return float((reported.sum(0) / studies).min()) if enough else 1.0

    def for_outcomes(self, count: int) -> Array:
        """The design (k, d, d × c) in which each of d outcomes has coefficients of its own."""
        blocks = np.einsum("de,kc->kdec", np.eye(count), self.matrix)
        return blocks.reshape(len(self.matrix), count, -1)

    def refuse_shared_rows(self, model: str) -> None:
        """For a model that has no way to allow for rows that share a study."""
        if self.clustered:
            raise InputError(
                f"{self.source} has {len(self.frame)} rows from {self.studies} studies, and "
                f"{model} cannot allow for that. Fit by ML, or set rows to independent if each "
                "row is a study of its own."
            )

    def terms(self, outcomes: Iterable[str]) -> dict[tuple[str, str], str]:
        """The terms of the coefficients, by outcome and a label such as "setting = clinic"."""
        # formulaic writes that column as C(setting)[T.clinic].
        labels = [_CATEGORICAL.sub(r"\1\2", _LEVEL.sub(r" = \1", name)) for name in self.names]
        return {
            (outcome, label): f"coefficient[{','.join(filter(None, [outcome, name]))}]"
            for outcome in (outcomes if self.columns else ())
            for label, name in zip(labels, self.names, strict=True)
        }

    def restrictions(self) -> dict[str | None, Array]:
        """A basis of the coefficients that remain without a term, or under None without any.

        A term that is part of an interaction is not taken out on its own.
        """
        terms = {} if self._spec is None else self._spec.term_indices
        identity = np.eye(len(self.names))
        # In "0 + group" the group's columns are also the intercept, which must stay.
        constant: Array = identity[:, :1]
        if self.names[0] != "Intercept":
            constant = np.linalg.lstsq(self.matrix, np.ones((len(self.matrix), 1)))[0]
            constant = constant[:, : int(np.allclose(self.matrix @ constant, 1))]
        kept: dict[str | None, Array] = {
            str(term): orth(np.hstack([np.delete(identity, columns, 1), constant]), 1e-9)
            for term, columns in terms.items()
            if str(term) != "1" and not any(set(term.factors) < set(o.factors) for o in terms)
        }
        return kept | {None: constant}

    def check_estimable(self, reported: Array, what: str = "", spare: int = 1) -> None:
        """Refuse the formula if the rows marked as `reported` cannot estimate it."""
        source = ", ".join(filter(None, [self.source, what]))
        studies, size = len(set(self.clusters[reported])), len(self.names)
        if studies < size + spare and (self.columns or not studies):
            raise InputError(
                f"{source}: {size} coefficients need at least {size + spare} studies, and there "
                f"are {studies}. Use fewer covariates.{self.left_out}"
            )
        check_independent(self.matrix[reported], self.names, source)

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
        levels = _levels(self.frame, self._factors)
        for column in self.columns:
            if column not in values or values[column].isna().any():
                raise InputError(f"Give a value of {column!r} in every row to predict at.")
            if column not in levels:
                if not pd.api.types.is_numeric_dtype(values[column]):
                    raise InputError(f"{column!r} is a number in the fitted table. Give numbers.")
            elif not values[column].isin(levels[column]).all():
                raise InputError(f"{column!r} can only be one of: {listed(levels[column])}.")
        return np.asarray(self._spec.get_model_matrix(_coded(values, self._factors, levels)), float)


def check_single_values(values: Mapping[str, object]) -> None:
    for name, value in values.items():
        if not pd.api.types.is_scalar(value):
            raise InputError(f"Give one value of {name!r}, not {value!r}.")


def covariates_of(
    table: StudyTable, formula: str | None, rows: str = "clustered", multilevel: bool = False
) -> Covariates:
    """Apply a formula such as "year + C(setting)". Rows with a blank in it are left out.

    With `multilevel`, the model itself allows for rows that share a study, so they get no note.
    """
    if not isinstance(formula, str | None):
        raise InputError(f"A formula is text, such as 'year + setting', not {formula!r}.")
    plain = formula is None or formula.strip(" ~") in ("", "1")
    parsed, factors = (None, {}) if plain else _parse(str(formula), table)
    columns = tuple(dict.fromkeys(factors.values()))
    blank = table.frame[list(columns)].isna()
    notes = [
        Note("omission", f"Left out for not reporting {column}: {', '.join(labels)}.", rows=labels)
        for column in columns
        if (labels := list(table.frame.study[blank[column]]))
    ]
    left_out = "".join([table.left_out, *(f" {note}" for note in notes)])
    frame = table.frame[~blank.any(axis=1)].reset_index(drop=True) if columns else table.frame
    if frame.empty:
        raise InputError(f"{table.source}: no study reports every covariate.{left_out}")
    clusters, shared = _clusters(table, frame, columns, choose("rows", rows, get_args(Rows)))
    shared = () if multilevel else shared
    everyone = Covariates(
        frame, np.ones((len(frame), 1)), clusters, table.source, notes=shared, left_out=left_out
    )
    if parsed is None:
        return everyone
    levels = _levels(frame, factors)
    for column in columns:
        distinct = frame[column].nunique()
        if distinct < 2:
            raise InputError(
                f"{table.source}: {column} does not vary among the studies that report it. "
                f"Take it out of the formula.{left_out}"
            )
        if column in levels and (distinct > MAX_COEFFICIENTS or distinct == len(frame)):
            raise InputError(
                f"{table.source}: {column} is taken as a grouping, and has {distinct} groups "
                f"({listed(levels[column], 4)}). Merge groups, or make every cell a number."
                f"{left_out}"
            )
    sizes = {column: len(values) - 1 for column, values in levels.items()}
    width = sum(
        np.prod([float(sizes.get(factors.get(f.expr, ""), 1)) for f in term.factors])
        for term in parsed
    )
    # An interaction of groupings has a coefficient for each cell, with or without its margins.
    cells = max(
        np.prod([sizes.get(factors.get(f.expr, ""), 0) + 1.0 for f in term.factors])
        for term in parsed
    )
    if max(width, cells) > MAX_COEFFICIENTS:
        raise InputError(_TOO_LARGE)
    design = parsed.get_model_matrix(_coded(frame, factors, levels))
    average = Note(
        "covariate_values",
        "Pooled values are for a study with average covariates, and τ² is the variance that the "
        "covariates leave unexplained.",
    )
    covariates = replace(
        everyone,
        matrix=np.asarray(design, dtype=float),
        names=tuple(design.columns),
        columns=columns,
        notes=(*notes, *shared, average),
        _spec=design.model_spec,
        _factors=factors,
    )
    covariates.check_estimable(np.ones(len(frame), dtype=bool))
    return covariates


def _clusters(
    table: StudyTable, frame: pd.DataFrame, columns: tuple[str, ...], rows: str
) -> tuple[Array, tuple[Note, ...]]:
    """The study of each row, and a note if there is any doubt about it."""
    clusters = table.studies_of(frame.study)
    studies = len(set(clusters))
    if studies == len(frame):
        return clusters, ()
    text = f"There are {len(frame):,} rows from {counted(studies, 'study', 'studies')}"
    if rows == "independent":
        text += ", and each row was taken as a study of its own, as asked."
        return np.arange(len(frame)), (Note("assumption", text, rows=rows),)
    text += (
        ". A study's rows may describe the same people, so intervals and tests count each study "
        "once, by a jackknife over studies, while the estimates weight every row. If each row is a "
        "study of its own, set rows to independent."
    )
    if table.kind == "outcomes" and len(table.outcomes) == 1:
        text += " For a three-level model, which weights the studies better, set it to multilevel."
    notes, by_study = [Note("assumption", text, rows=rows)], frame.groupby(clusters)
    for column in columns:
        varying = by_study.study.first()[by_study[column].nunique() > 1]
        text = f"{column} varies within a study ({listed(varying, 4)})"
        if len(varying) and table.kind == "proportions":
            raise InputError(
                f"{table.source}: {text}, and a meta-regression would compare those rows as if "
                "they came from different studies. To compare two arms within their studies, use "
                f"--as outcomes. For an analysis of each value, use -p by {quote(column)}. If each "
                "row is a study of its own, use -p rows independent."
            )
        if len(varying):
            text += (
                ". Its values are compared across all the studies and not within each, so the "
                "comparison is indirect, and its interval may be much wider than a direct one."
            )
            notes.append(Note("assumption", text, column=column))
    return clusters, tuple(notes)


def check_independent(matrix: Array, names: tuple[str, ...], source: str) -> None:
    """Refuse a design with a column that the others determine."""
    lengths = np.linalg.norm(matrix, axis=0)
    square = np.pad(matrix, [(0, max(len(names) - len(matrix), 0)), (0, 0)])
    redundant = np.abs(np.diag(np.linalg.qr(square, mode="r"))) <= 1e-9 * lengths
    if redundant.any():
        raise InputError(
            f"{source}: {names[redundant.argmax()]} adds nothing to the terms before it in these "
            "studies. Take it out of the formula."
        )


def _parse(formula: str, table: StudyTable) -> tuple[Any, dict[str, str]]:
    """The formula, and the column behind each of its factors."""
    from formulaic import Formula, SimpleFormula  # slow to import
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    advice = (
        "Join column names with +, : or *, as in 'year + C(setting)', and put a name with spaces "
        f"in backticks. Covariates in {table.source}: {listed(table.covariates, 30) or 'none'}."
    )
    bare = formula.strip().removeprefix("~").strip()
    text = f"`{bare}`" if bare in table.covariates else bare
    try:
        tree = DefaultFormulaParser().get_ast(text)
        is_vast = _products(tree) > _MOST_PRODUCTS
        parsed = None if is_vast else Formula(text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"The formula {formula!r} cannot be read. {advice}") from error
    if is_vast:
        raise InputError(_TOO_LARGE)
    if column := _multiplied_by_itself(tree):
        raise InputError(
            f"In a formula, a power or a product of {column} with itself is just {column}. For a "
            "curve, add a column of its squares to the table, and name that."
        )
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {formula!r} should have a right-hand side only. {advice}")
    factors: dict[str, str] = {}
    for factor in (factor for term in parsed for factor in term.factors if factor.expr != "1"):
        if (column := factors.get(factor.expr) or _column_of(factor)) not in table.covariates:
            raise InputError(f"{factor.expr!r} in the formula is not a covariate. {advice}")
        if factor.expr == "Intercept":
            raise InputError(
                "A covariate cannot be called Intercept, which is the model's constant. Give it "
                "another name, as with -p columns baseline=Intercept, and use that."
            )
        # C(code) is looked up under that name and never evaluated, so a column may be called C.
        factors[factor.expr], factor.eval_method = column, "lookup"
    if not factors:
        raise InputError(f"The formula {formula!r} names no covariate. {advice}")
    return parsed, factors


def _products(node: Any) -> int:
    """How many terms it takes to multiply a formula out. Twenty crossed factors take a million."""
    if not hasattr(node, "args"):
        return 1
    counts, symbol = [_products(each) for each in node.args], node.operator.symbol
    if symbol in ("**", "^") and (power := str(node.args[1])).isdecimal():
        return max(counts[0], 2) ** min(int(power), 20)
    if symbol == ":":
        return math.prod(counts)
    return sum(counts) + (math.prod(counts) if symbol == "*" else 0)


def _multiplied_by_itself(node: Any) -> str | None:
    """A column in a term such as n^2 or n:n, which formulaic would reduce to n in silence."""
    parts = list(getattr(node, "args", ()))
    if len(parts) == 2 and hasattr(parts[0], "token"):
        first, second = parts[0].token, getattr(parts[1], "token", None)
        is_power = node.operator.symbol in ("^", "**") and second != "1"
        if is_power or (node.operator.symbol in (":", "*") and first == second):
            return str(first)
    return next(filter(None, map(_multiplied_by_itself, parts)), None)


def _column_of(factor: Any) -> str:
    """The column that a factor names; empty for any other expression."""
    if factor.eval_method.value == "lookup":
        return str(factor.expr)
    match = _CATEGORICAL.fullmatch(factor.expr)
    return (match[1] or match[2]) if match else ""


def _levels(frame: pd.DataFrame, factors: Mapping[str, str]) -> dict[str, list[Any]]:
    """The groups of each grouping column: sorted, unless the user has ordered them."""
    return {
        column: [
            int(level) if isinstance(level, float) and level.is_integer() else level
            for level in frame[column]
            .astype("category")
            .cat.remove_unused_categories()
            .cat.categories
        ]
        for factor, column in factors.items()
        if factor != column or not pd.api.types.is_numeric_dtype(frame[column])
    }


def _coded(
    frame: pd.DataFrame, factors: Mapping[str, str], levels: dict[str, list[Any]]
) -> pd.DataFrame:
    """A column for each factor of the formula."""
    coded = {
        factor: pd.Categorical(frame[column].astype(object), levels[column])
        if column in levels
        else frame[column]
        for factor, column in factors.items()
    }
    return pd.DataFrame(coded, frame.index)
