"""The result that every fit returns."""

import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from metalib.base.errors import InputError, MetalibError
from metalib.base.notes import DISCLOSED, Note, of_kind, without
from metalib.base.words import counted
from metalib.engines.likelihood import largest_shifts
from metalib.models.shared.estimate import Convergence, Estimate
from metalib.models.shared.fitted import FittedModel
from metalib.models.shared.inference import interval_definition
from metalib.models.shared.options import HARTUNG_KNAPP, INTERVALS, Interval, choose
from metalib.models.shared.refitting import Origin
from metalib.tables import check
from metalib.tables.plan import Frozen

if TYPE_CHECKING:
    from metalib.models.shared.covariate_tests import Test

__all__ = ["FEW_STUDIES", "Convergence", "Estimate", "Refits", "Result"]

FEW_STUDIES = 20
"""With fewer studies than this, conventional intervals are too narrow."""


class _Notes:
    """A field that may be given a function, which is called when the notes are first read.

    Small-sample limits can cost ten times as much as the fit, and a loop of fits never reads them.
    """

    def __get__(self, result: object, owner: object = None) -> tuple[str, ...]:
        if result is None:
            return ()
        if callable(notes := vars(result)["_notes"]):
            notes = vars(result)["_notes"] = notes()
        return notes

    def __set__(self, result: object, notes: tuple[str, ...] | Callable[[], object]) -> None:
        vars(result)["_notes"] = notes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """Labelled estimates, and all that a reader needs to know about how they were made.

    >>> import metalib
    >>> fit = metalib.fit_proportions(metalib.load("pet"), measure="sensitivity")
    >>> round(fit["proportion"].estimate, 3)
    0.9
    >>> list(fit.tidy().columns)
    ['estimate', 'se', 'lower', 'upper']
    """

    kind: str
    model: str
    """A short name for people to read. Programs use `modelled`, `family` and `correlated`."""
    description: str = ""
    """The model in plain words, such as "a bivariate binomial model with random effects"."""
    family: str = "normal"
    """The distribution within a study: "binomial", "normal" or "multinomial"."""
    correlated: bool = False
    """Whether a correlation between studies was fitted."""
    method: str
    scale: str
    level: float
    interval: str = "wald"
    studies: int
    rows: int = 0
    """How many rows were analysed: more than `studies` if some share a study."""
    estimates: Mapping[str, Estimate]
    log_likelihood: float = math.nan
    convergence: Convergence = field(default_factory=Convergence)
    definitions: tuple[str, ...] = ()
    """What the terms and intervals mean."""
    notes: tuple[str, ...] = _Notes()  # type: ignore[assignment]
    """What was left out, changed or simplified for these data."""
    coefficient_terms: Mapping[tuple[str, str], str] = field(default_factory=dict)
    overall: "Result | None" = None
    """From `metalib.fit` with covariates: the same analysis without them."""
    sensitivities: Mapping[str, "Result | str"] = field(default_factory=dict)
    """From `metalib.fit` of a plan: its sensitivity analyses, or why one could not be fitted."""
    _fitted: FittedModel | None = None
    _origin: Origin | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", self.rows or self.studies)

    def __getitem__(self, term: str) -> Estimate:
        if term not in self.estimates:
            raise KeyError(f"no term {term!r}; this fit has {', '.join(self.estimates)}")
        return self.estimates[term]

    @property
    def simplified(self) -> tuple[Note, ...]:
        """Those of the notes that say why a simpler model than the one asked for was fitted."""
        return tuple(of_kind(self.notes, "simplification"))

    @property
    def modelled(self) -> bool:
        """False where the studies allow no model of them all, but only exact or separate ones."""
        return self._fitted is not None

    @property
    def multilevel(self) -> bool:
        """Whether the model has a variance between a study's rows, beside that between studies."""
        return self.rows > self.studies and self._fitted is not None and not self._fitted.clustered

    @property
    def interval_rule(self) -> str:
        """`interval`, unless rows that share a study put the small-sample rule in its place."""
        is_replaced = self.rows > self.studies and self.interval != "robust" and not self.multilevel
        return "small_sample" if is_replaced else self.interval

    @property
    def term_tests(self) -> dict[str, "Test"]:
        """`covariate_tests()`, with each test's F statistic, its method and any doubt about it."""
        return dict(self._fitted.tests_with_all) if self._fitted else {}

    @property
    def extent(self) -> str:
        """Such as "9 studies", or "47 rows from 7 studies"."""
        studies = counted(self.studies, "study", "studies")
        return studies if self.rows == self.studies else f"{self.rows:,} rows from {studies}"

    @property
    def coefficients(self) -> dict[tuple[str, str], Estimate]:
        """A meta-regression's coefficients, by outcome ("" for a proportion) and covariate."""
        return {key: self[term] for key, term in self.coefficient_terms.items()}

    @property
    def options(self) -> Mapping[str, Any]:
        """Every keyword of the function that made it. None leaves the choice to the model."""
        return self._made.options

    @property
    def table(self) -> pd.DataFrame:
        """The table to which it was fitted."""
        return self._made.source.table if self._made.is_derived else self._made.source.copy(False)

    def refit(self, table: pd.DataFrame | None = None, **changes: Any) -> Self:
        """The same analysis of another table, or with some options changed.

        >>> import metalib
        >>> fit = metalib.fit_proportions(metalib.load("pet"), measure="sensitivity", level=0.9)
        >>> other = fit.refit(model="normal")
        >>> other.model, other.level, other.refit(fit.table[:5]).studies
        ('normal', 0.9, 5)
        """
        refitted = self._made.repeated(table, changes)
        if self.overall is None or not refitted.options["formula"]:
            return refitted
        return replace(refitted, overall=self.overall.refit(table, **changes | {"formula": None}))

    def refit_part(self, part: pd.DataFrame, **changes: Any) -> Self:
        """`refit` to some of the table's rows, such that each term keeps its meaning.

        What the whole table settled, such as the scale of a marker, is not chosen again.
        """
        part, settled = self._for_part(part)
        return self.refit(part, **settled | changes)

    def settled_options(self) -> dict[str, Any]:
        """The options that `refit_part` holds at what the whole table settled."""
        return {k: v for k, v in self._for_part(self.table)[1].items() if v is not None}

    def leave_one_out(self, most: int | None = None, **changes: Any) -> "Refits":
        """The fit without each study in turn, or without each of the `most` influential.

        A study is left out with all its rows. `changes` are as for `refit`.

        >>> import metalib
        >>> fit = metalib.fit_proportions(metalib.load("pet"), measure="specificity")
        >>> [refit.studies for refit in fit.leave_one_out(most=2).values()]
        [8, 8]
        """
        refits = Refits()
        for study, part in self.parts_without_each(most).items():
            try:
                refits[study] = (
                    self.refit_part(part, **changes) if len(part) else "It is the only study."
                )
            except MetalibError as error:
                refits[study] = str(error)
        return refits

    def parts_without_each(self, most: int | None = None) -> dict[str, pd.DataFrame]:
        """The tables that `leave_one_out` fits, by the study that each lacks."""
        one_side = self.kind == "proportions" and self.options.get("measure")
        table = self.table
        checked = check(table, "accuracy" if one_side or self._made.is_derived else self.kind)
        labels = checked.frame.study
        studies = labels
        if self.rows > self.studies:
            studies = labels.groupby(checked.studies_of(labels)).transform("first")
        study_of = dict(zip(labels, studies, strict=True))
        influence = self.influence().groupby(study_of, sort=False).sum()
        if influence.empty:
            influence = pd.Series(0.0, studies.unique())
        chosen = influence.nlargest(len(influence) if most is None else most).index
        return {each: checked.frame[studies != each] for each in influence.index if each in chosen}

    def plot(self, **options: Any) -> Any:
        """Its main matplotlib figure: a forest plot, or else a curve or the ROC plane.

        `outcome`, `measure` or `threshold` chooses among several forest plots, and `order` lists
        the studies' labels.
        """
        # Found by name, since the plots build on the models and are slow to import.
        return import_module("metalib.plots.default").figure_of(self, **options)

    def with_interval(self, interval: Any) -> Self:
        """The same fit with another kind of interval."""
        if interval == self.interval:
            return self
        intervals = interval_definition(interval, self.rows > self.studies)
        if interval == "profile" and self.rows == self.studies:
            intervals = "Intervals are from the profile likelihood"
        # Notes are computed on first use, and the one on limits is slow and about to go.
        notes = vars(self)["_notes"]
        notes = notes.__self__.notes if callable(notes) else notes
        return replace(
            self,
            interval=interval,
            notes=tuple(without(notes, "small_sample")),
            definitions=(f"{intervals}. Those of variances and correlations are as fitted.",),
            estimates=self.estimates_with(interval),
            _fitted=self._fitted and replace(self._fitted, interval=interval),
            _origin=self._origin_with(interval=interval),
        )

    def estimates_with(self, interval: Interval) -> dict[str, Estimate]:
        """All the terms with another kind of interval, without fitting again.

        >>> import metalib
        >>> fit = metalib.fit_accuracy(metalib.load("telomerase"), rho_interval="wald")
        >>> wider = fit.estimates_with("small_sample")["specificity"]
        >>> wider.lower < fit["specificity"].lower
        True
        """
        if self._fitted is None:
            return dict(self.estimates)
        model = replace(self._fitted, interval=choose("interval", interval, self._intervals))
        return {**self.estimates, **self._pooled(model)}

    def covariate_tests(self) -> pd.DataFrame:
        """Tests of each term of the formula and, last, of "all" together.

        They are likelihood-ratio tests, by ML whatever the fit's method. With Hartung-Knapp or
        robust intervals, or three levels, they are Wald's. `p` is from χ². `p_small_sample` is from
        the test's small-sample form: an F on `df` and `residual_df` degrees of freedom.
        """
        tests = self.term_tests
        columns = ["statistic", "df", "p", "residual_df", "p_small_sample"]
        rows = [test[: len(columns)] for test in tests.values()]
        return pd.DataFrame(rows, pd.Index(list(tests), name="term"), columns)

    def explained_variance(self) -> pd.DataFrame:
        """By outcome, τ² `without` the covariates and the `residual` τ², and `r2`, the share gone.

        R² is never below 0, and is NaN where there was nothing to explain (Raudenbush 2009). With
        three levels, both variances count. The table is empty without covariates.
        """
        columns = ["without", "residual", "r2"]
        if self._fitted is None or not self.coefficient_terms:
            return pd.DataFrame(columns=columns)
        outcomes = list(dict.fromkeys(outcome for outcome, _ in self.coefficient_terms))
        rows = self._fitted.explained_variance()
        return pd.DataFrame(rows, pd.Index(outcomes, name="outcome"), columns)

    def influence(self) -> pd.Series:
        """By study, roughly how many standard errors a coefficient moves at most without it.

        It is empty if no model was fitted.
        """
        if (model := self._fitted) is None:
            return pd.Series(dtype=float, name="influence")
        shifts = largest_shifts(model.likelihood, model.fit)[0]
        return pd.Series(shifts, pd.Index(model.covariates.frame.study), name="influence")

    def at(self, covariates: Mapping[str, object]) -> Self:
        """The same fit, with its pooled terms at these values of the covariates."""
        raise InputError("This result has no covariates to set.")

    def with_findings(self) -> Self:
        """A new result's last step: notes on its covariates' tests and small-sample limits."""
        tests = self._fitted.covariate_tests if self._fitted else {}
        notes = [test.note(term, self.rows > self.studies) for term, test in tests.items()]
        return replace(self, notes=(*self.notes, *notes))._with_small_sample_note()

    def tidy(self) -> pd.DataFrame:
        """One row per term: estimate, se, lower and upper."""
        terms = pd.Index(list(self.estimates), name="term")
        return pd.DataFrame(list(self.estimates.values()), index=terms, dtype=float)

    def to_dict(self) -> dict[str, Any]:
        """What `metalib fit --json` prints, with None for what is undefined."""
        return {
            "kind": self.kind,
            "model": f"{self.model}, {self.method}",
            "studies": self.studies,
            **({"rows": self.rows} if self.rows > self.studies else {}),
            "converged": self.convergence.converged,
            "estimates": {
                term: {k: float(v) if math.isfinite(v) else None for k, v in row._asdict().items()}
                for term, row in self.estimates.items()
            },
            "notes": list(map(str, self.notes)),
            **({"overall": self.overall.to_dict()} if self.overall else {}),
            **(
                {"sensitivities": Refits(self.sensitivities).to_dict()}
                if self.sensitivities
                else {}
            ),
        }

    def summary(self) -> str:
        """The result as plain text."""
        remarks = [*self.definitions, *(f"Note: {note}" for note in self.notes)]
        wrapped = map(
            textwrap.TextWrapper(88, subsequent_indent="  ", break_on_hyphens=False).fill, remarks
        )
        lines = [self._heading(), "", self._formatted().to_string(), "", *wrapped]
        return "\n\n".join(
            filter(None, [self._overall_text(), "\n".join(lines), self._varied_text()])
        )

    def headline(self) -> str:
        """The terms that a reviewer would report first, in one line."""
        terms = self._headline() or list(self.estimates)[:1]
        values = ([term, *map(_digits, self[term])] for term in terms)
        if math.isnan(self.level):
            return "; ".join(f"{term} {mid}" for term, mid, *_ in values)
        return "; ".join(f"{term} {mid} ({low} to {high})" for term, mid, _, low, high in values)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        before, after = (
            f"<pre>{escape(text)}</pre>" if text else ""
            for text in (self._overall_text(), self._varied_text())
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return (
            f'<div class="metalib-result tex2jax_ignore mathjax_ignore">'
            f"{before}<p><strong>{escape(self._heading())}</strong></p>"
            f"{self._formatted().to_html(border=0)}<p>{escape(' '.join(self.definitions))}</p>"
            f"{f'<ul>{notes}</ul>' if notes else ''}{after}</div>"
        )

    @property
    def _made(self) -> Origin:
        if self._origin is None:
            raise InputError("This result is a part of another. Ask that one for its options.")
        return self._origin

    def _origin_with(self, **changes: Any) -> Origin | None:
        if (origin := self._origin) is None or not changes.keys() <= origin.options.keys():
            return origin
        return replace(origin, options=Frozen({**origin.options, **changes}))

    def _for_part(self, part: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Some rows of the table made ready for a refit, and the options that the whole settled."""
        return part, {}

    @property
    def _intervals(self) -> tuple[str, ...]:
        return INTERVALS

    def _pooled(self, model: Any) -> dict[str, Estimate]:
        """The terms that depend on the kind of interval, or on where the covariates are set."""
        return {}

    def _headline(self) -> list[str]:
        """The terms that a reviewer would report first."""
        return []

    def _with_small_sample_note(self) -> Self:
        return replace(self, notes=self._notes_with_limits)  # type: ignore[arg-type]

    def _notes_with_limits(self) -> tuple[str, ...]:
        notes, model = without(self.notes, "small_sample"), self._fitted
        studies = model.studies() if model else self.studies
        is_conventional = self.interval not in ("small_sample", "robust", *HARTUNG_KNAPP)
        if studies < FEW_STUDIES and is_conventional and self.rows == self.studies:
            wider = self.estimates_with("small_sample")
            limits = {
                term: wider[term][2:]
                for term in self._headline()
                if wider[term].lower < self[term].lower or wider[term].upper > self[term].upper
            }
            spans = "; ".join(f"{t} {_digits(a)} to {_digits(b)}" for t, (a, b) in limits.items())
            text = (
                f"Intervals that rest on fewer than {FEW_STUDIES} studies tend to be too "
                f"narrow. The small-sample limits are: {spans}. To use them throughout, set "
                "interval to small_sample."
            )
            notes += [Note("small_sample", text, limits=limits)] if limits else []
        return tuple(notes)

    def _moved(
        self, covariates: Mapping[str, object], pooled: Mapping[str, Estimate], **changes: Any
    ) -> Self:
        """A copy whose `pooled` terms are for other values of the covariates, and which says so."""
        where = ", ".join(f"{name} = {value}" for name, value in covariates.items())
        note = Note("covariate_values", f"Pooled values are for {where}.", at=dict(covariates))
        notes = (*without(self.notes, "covariate_values"), note)
        changes["_origin"] = self._origin and replace(self._origin, at=dict(covariates))
        moved = replace(self, estimates={**self.estimates, **pooled}, notes=notes, **changes)
        return moved._with_small_sample_note()

    def _overall_text(self) -> str:
        if self.overall is None:
            return ""
        covariates = self.options["formula"].replace("`", "")
        return (
            f"Overall, without covariates ({self.overall.extent}): {self.overall.headline()}\n"
            f"Adjusted for {covariates}, at average covariates ({self.extent}): {self.headline()}\n"
            "The table below is of the adjusted fit."
        )

    def _varied_text(self) -> str:
        lines = ["Sensitivity analyses:"] if self.sensitivities else []
        for name, fit in self.sensitivities.items():
            if isinstance(fit, str):
                lines.append(f"  {name}: it could not be fitted. {fit}")
                continue
            lines.append(f"  {name} ({fit.model}, {fit.method}, {fit.extent}): {fit.headline()}")
            known = (self.overall or self).notes
            lines += [f"    {note}" for note in of_kind(fit.notes, *DISCLOSED) if note not in known]
        return "\n".join(lines)

    def _heading(self) -> str:
        nodes = f", {self.convergence.nodes} quadrature nodes" if self.convergence.nodes else ""
        return f"{self.kind.capitalize()}: {self.model}, {self.method} ({self.extent}{nodes})"

    def _formatted(self) -> pd.DataFrame:
        percent = f"{100 * self.level:g}%"
        names = {"lower": f"lower {percent}", "upper": f"upper {percent}"}
        # A result without intervals has no level, and shows no columns for them.
        shown = (
            self.tidy().dropna(how="all")[["estimate"]] if math.isnan(self.level) else self.tidy()
        )
        return shown.map(_digits).rename(columns=names).rename_axis(None)


class Refits(dict[str, Result | str]):
    """Fits by name. One that failed has the reason in its place."""

    def tidy(self) -> pd.DataFrame:
        """A row for each fit and term: estimate, se, lower and upper."""
        tables = {name: fit.tidy() for name, fit in self.items() if isinstance(fit, Result)}
        return pd.concat(tables, names=["fit"]) if tables else pd.DataFrame()

    def to_dict(self) -> dict[str, Any]:
        """Each fit's `to_dict()`, or the reason why there is none."""
        return {name: fit if isinstance(fit, str) else fit.to_dict() for name, fit in self.items()}

    def __repr__(self) -> str:
        return "\n".join(
            f"{name}: {fit if isinstance(fit, str) else fit.headline()}"
            for name, fit in self.items()
        )


def _digits(value: float) -> str:
    """Four decimals, or more where four would round a small rate to 0 or a large one to 1."""
    if math.isnan(value):
        return "-"
    if 0 < abs(value) < 0.01 or abs(value) >= 1e9:
        return f"{value:#.3g}"
    if 0.999 < value < 1:
        return f"{value:.{min(2 - math.floor(math.log10(1 - value)), 12)}f}"
    return f"{value + 0:.4f}"
