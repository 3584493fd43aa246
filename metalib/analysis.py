"""From a plan to its fits: the one route that commands, review notebooks and Python all take."""

import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeAlias, get_args, get_type_hints

import pandas as pd

from metalib.base.errors import FitError, InputError, MetalibError
from metalib.base.notes import Note
from metalib.base.options import OPTIONS, of_stage, refuse_unknown
from metalib.base.words import joined
from metalib.models.shared.options import HARTUNG_KNAPP
from metalib.models.shared.recommended import recommended
from metalib.models.shared.result import Refits, Result
from metalib.tables import Groups, check, propose, read_plan
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.tables.plan import Plan, Sensitivity, is_plan, mistakes_in
from metalib.tables.reading import reopened

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | Plan
Fit = Callable[..., Result]

_PLAN_HEADING = "# To renew the report, change this file and run metalib analyze on it.\n"
_TABLE_WAS_CHANGED = "# The notebook changes the table after reading it, and this plan does not.\n"
_ALWAYS_SPELT_OUT = ("model", "method", "interval", "level", "rows")
_COVARIATES = ("covariate", "formula")
_CHOOSE_THE_MODEL = {"model", "method", "effect", "rows", "interval"}
# Options that not every model has, in the order in which they are given up.
_TIED_TO_THE_MODEL = (
    *("correlation", "tau2_interval", "rho_interval", "correct", "correction", "se", "nodes"),
    *("transform", "cutoffs", "covariance", "method", "interval", "model"),
)
_OF_SAMPLING = ("seed", "draws", "max_draws", "prior_mean_sd", "prior_tau_max", "prior_correlation")
_NOT_IN_REVIEWS = ("groups", "slope_formula", "threshold_formula")
_NOT_BY_GROUP = ("prevalence", "primary", "bayes", "quick", *_OF_SAMPLING)


def fit(source: Source, **options: Any) -> Result | Refits:
    """Do what `metalib fit` does, and return the result.

    With a covariate that is the adjusted fit, and its `overall` is the fit without. A plan's
    sensitivity analyses are in its `sensitivities`. A sheet that is divided into groups gives a
    dict of results, with the reason in place of any that failed.

    Args:
        source: a table's file, a plan's file, a `Plan` or a DataFrame.
        options: `kind`, and any option of the command. They win over the plan's.

    >>> from metalib.base.resources import DATA
    >>> result = fit(DATA / "templates" / "proportions.csv", covariate="setting")
    >>> [round(each["proportion"].estimate, 3) for each in (result.overall, result)]
    [0.144, 0.149]
    """
    analysis = Analysis.of(source, for_review=False, **options)
    results = analysis.results()
    return results if analysis.groups.by else results[""]  # type: ignore[return-value]


def proposed(source: Source, **options: Any) -> Plan:
    """What `metalib plan` prints. A plan that names its columns is final, and is not proposed."""
    written, named = reopened(_written_plan(source))
    if written.columns:
        return written.with_options(**options)
    stated = written.stated | {"columns": named}
    table = source if written.file is None else written.file
    return replace(propose(table, **stated | options), sensitivities=written.sensitivities)


@dataclass(frozen=True, eq=False)
class Analysis:
    """A plan and its tables. `of` reads them, and refuses an option that would do nothing."""

    plan: Plan
    groups: Groups
    frame: pd.DataFrame | None = None
    """The DataFrame that stands in for the plan's file."""
    for_review: bool = False
    """Whether what the plan leaves open goes to the recommended method, and not to R's default."""
    given: Collection[str] = ()
    """The options that came from the caller, and not from a plan."""
    notes: tuple[Note, ...] = ()
    _varied: dict[str, Groups] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source, *, for_review: bool = False, **options: Any) -> Self:
        """Read a source, as for `fit`."""
        frame = source if isinstance(source, pd.DataFrame) else None
        written, named = reopened(_written_plan(source))
        # On a bare table, `columns` names some of the columns and leaves the rest to be guessed.
        hints = None if written.columns else options.pop("columns", named)
        plan = written.with_options(**options)
        if plan.kind == "proportions" and "measure" in plan.analysis:
            plan = replace(plan, kind="accuracy")
        groups = read_plan(plan, frame, columns=hints)
        plan = _without_arms_as_covariate(groups)
        given = [name for name, value in options.items() if value is not None and name != "kind"]
        analysis = cls(plan, groups, frame, for_review, given)
        analysis._check_options()
        return analysis._reconciled(set(written.analysis) - set(options))

    @classmethod
    def of_notebook(cls, data: str, plan: str, kind: str | None, **parameters: Any) -> Self:
        """For a review's notebook: its table, the text of its plan, and its other parameters."""
        file = Path(data).expanduser()
        # A notebook may have been moved into one folder with its table.
        if not os.path.exists(file) and os.path.exists(file.name):
            file = Path(file.name)
        written = Plan.from_toml(plan, file=file)
        given = {name: value for name, value in parameters.items() if value is not None}
        hints = {"columns": given.pop("columns")} if "columns" in given else {}
        whole = written.with_options(kind=written.kind or kind, **given)
        return cls.of(whole, for_review=True, **hints)

    @property
    def table(self) -> pd.DataFrame:
        """The one table of an analysis that has no groups."""
        if self.groups.by:
            raise InputError(f"{self.groups.by} divides this sheet. Keep one group with where.")
        return self._tables[""]

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of that table's main fit, which has no covariates."""
        return self._options(self.table)

    def sampling_options(self) -> dict[str, Any]:
        """Those of the plan's options that only a Bayesian fit takes."""
        return {name: v for name, v in self.plan.analysis.items() if name in _OF_SAMPLING}

    def kind_of(self, table: pd.DataFrame) -> str:
        """The kind of fit. One side of an accuracy table is a table of proportions."""
        kind: str = table.attrs["kind"]
        return "proportions" if kind == "accuracy" and "measure" in self.plan.analysis else kind

    def main_fits(self) -> Refits:
        """Each group's fit without covariates, or why it has none. It fails only if all do."""
        return self._each(lambda _, table: self._function(table)(table, **self._options(table)))

    def results(self) -> Refits:
        """Each group's result, as `fit` describes it."""
        return self._each(self._result)

    def sensitivities(self, main: Result, group: str = "") -> Refits:
        """The plan's sensitivity analyses of a main fit, or why one could not be fitted."""
        fits = Refits()
        for sensitivity in self.plan.sensitivities:
            with mistakes_in(f"In the sensitivity analysis {sensitivity.name!r}:"):
                table = self._table_of(sensitivity, main, group)
                try:
                    fits[sensitivity.name] = self._varied_fit(sensitivity, main, table)
                except MetalibError as error:
                    if not (group or isinstance(error, FitError)):
                        raise
                    fits[sensitivity.name] = str(error)
        return fits

    def to_dict(self, results: Refits) -> dict[str, Any]:
        """What `metalib fit --json` prints."""
        fits = {name: each.to_dict() for name, each in results.items() if isinstance(each, Result)}
        failed = {name: each for name, each in results.items() if isinstance(each, str)}
        if not self.groups.by:
            return fits[""]
        return {"by": self.groups.by, "groups": fits} | ({"failed": failed} if failed else {})

    def spelt_out(self) -> Plan:
        """The plan, with the recommended options in it if it is for a review."""
        return self.plan.with_options(**_shared(map(self._options, self._tables.values())))

    def left_open(self) -> tuple[Note, ...]:
        """A note on what a review would choose where `fit` takes the defaults of R and Stata."""
        chosen = replace(self, for_review=True).spelt_out().analysis
        settings = {name: v for name, v in chosen.items() if name not in self.plan.analysis}
        lines = joined(f'{name} = "{value}"' for name, value in settings.items())
        text = (
            f"metalib analyze would add {lines} to this plan, so its report can "
            "differ. To get the same numbers here, add that under [analysis]."
        )
        return (Note("caution", text, recommended=settings),) if settings else ()

    def plan_text(self, fits: Mapping[str, Result], folder: Path) -> str:
        """The plan's file for a folder, with every choice of these main fits, one for each group.

        The fits have the last word, since a notebook's owner may have changed them.
        """
        chosen = _shared(_chosen(each, self.plan.analysis) for each in fits.values())
        planned = {} if self.groups.by else dict.fromkeys(self.options)
        implied = _shared(map(_implied, fits.values()))
        text = self.plan.with_options(**planned | implied | chosen).to_toml(folder)
        if self.groups.by or all(each.table.equals(self.table) for each in fits.values()):
            return f"{_PLAN_HEADING}{text}"
        return f"{_TABLE_WAS_CHANGED}{text}"

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = self.groups.tables
        return {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame)}

    @cached_property
    def _recommended(self) -> dict[str, Any]:
        """What suits every group, so that one plan can say what was fitted to each."""
        given = self.plan.options("fitting")
        tables = (check(table, table.attrs["kind"]) for table in self._tables.values())
        each = [recommended(table, given) for table in tables]
        return ({"interval": "small_sample"} if "interval" in each[0] else {}) | _shared(each)

    def _function(self, table: pd.DataFrame) -> Fit:
        asks_for_borrowing = "primary" in self.given and not self.for_review
        kind = self.kind_of(table)
        if kind == "outcomes" and (asks_for_borrowing or table.filter(regex="_estimate$").empty):
            return import_module("metalib.models.outcomes.borrowing").borrowing_of_strength
        return _fit_function(kind)

    def _options(self, table: pd.DataFrame) -> dict[str, Any]:
        options = {**(self._recommended if self.for_review else {}), **self.plan.analysis}
        unwanted = ["formula"]
        # These then belong to the Bayesian model that a review adds beside its main fit.
        if self.for_review or ("bayes" in options and options.get("method", "").lower() != "bayes"):
            unwanted += _OF_SAMPLING
        keywords = _keywords(self._function(table))
        return {k: v for k, v in options.items() if k in keywords and k not in unwanted}

    def _valid(self, table: pd.DataFrame, in_plan: bool) -> list[str]:
        """The options that mean something for a table. A plan may hold those of its report."""
        kind, of_report = self.kind_of(table), in_plan or self.for_review
        keywords = [*_keywords(_fit_function(kind) if of_report else self._function(table))]
        if "formula" in keywords:
            keywords.append("covariate")
        if kind == "outcomes" and len(outcomes_in(table)) > 1:
            keywords.append("primary")
        valid = [
            name
            for name, option in OPTIONS.items()
            if name in keywords
            or option.stage == "reading"
            or (of_report and option.stage == "report" and kind in (option.kinds or [kind]))
        ]
        if not self.for_review:
            return valid
        refused = [*_NOT_IN_REVIEWS, *(_NOT_BY_GROUP if self.groups.by else ())]
        if "bayes" not in valid:
            refused += _OF_SAMPLING
        names = ["test", "condition"] if self.groups.by else []
        return [name for name in valid + names if name not in refused]

    def _check_options(self) -> None:
        subject = joined(dict.fromkeys(map(self.kind_of, self._tables.values())))

        def valid(in_plan: bool) -> dict[str, None]:
            tables = self._tables.values()
            return {name: None for table in tables for name in self._valid(table, in_plan)}

        refuse_unknown(self.given, valid(in_plan=False), subject)
        refuse_unknown(self.plan.analysis, valid(in_plan=True), subject)
        for each in self.plan.sensitivities:
            with mistakes_in(f"In the sensitivity analysis {each.name!r}:"):
                refuse_unknown(each.changes, valid(in_plan=True), subject)
        if self.for_review and self.plan.analysis.get("method", "").lower() == "bayes":
            raise InputError(
                "A review cannot lead with method Bayes, since it refits its model many times. Use "
                "metalib fit for that or, for paired tests, set bayes to true."
            )
        if not self.for_review and {*_COVARIATES} <= set(self.given):
            raise InputError(
                "Give either covariate or formula. A formula may hold several columns."
            )

    def _reconciled(self, inherited: set[str]) -> Self:
        """Where the caller changes a plan's model, give up what belongs to the former one alone."""
        if _CHOOSE_THE_MODEL.isdisjoint(self.given) or inherited.isdisjoint(_TIED_TO_THE_MODEL):
            return self
        table = next(iter(self._tables.values()))
        _, dropped = _accepted(self._function(table), table, self._options(table), inherited)
        plan = self.plan.with_options(**dict.fromkeys(dropped))
        return replace(self, plan=plan, notes=_dropping_notes(dropped))

    def _each(self, fitted: Callable[[str, pd.DataFrame], Result]) -> Refits:
        fits: dict[str, Result | MetalibError] = {}
        for name, table in self.groups.tables.items():
            try:
                fits[name] = table if isinstance(table, InputError) else fitted(name, table)
            except MetalibError as error:
                fits[name] = error
        errors = [each for each in fits.values() if isinstance(each, MetalibError)]
        if len(errors) == len(fits):
            raise errors[0]
        return Refits(
            {k: each if isinstance(each, Result) else str(each) for k, each in fits.items()}
        )

    def _result(self, group: str, table: pd.DataFrame) -> Result:
        function = self._function(table)
        result = main = function(table, **self._options(table))
        formula = formula_for(table, self.plan.analysis) if "formula" in main.options else None
        if formula:
            result = self._adjusted(main, formula)
        if self.plan.sensitivities:
            result = replace(result, sensitivities=self.sensitivities(main, group))
        return result

    def _adjusted(self, main: Result, formula: str) -> Result:
        """As a review does, a plan gives its overall result even if its covariates give none."""
        try:
            return replace(main.refit(formula=formula), overall=main)
        except MetalibError as error:
            # A formula that is just what was typed may itself be the mistake.
            as_typed = formula in map(self.plan.analysis.get, _COVARIATES)
            if {*_COVARIATES} & {*self.given} or (as_typed and isinstance(error, InputError)):
                raise
            text = f"No meta-regression could be fitted, so this is the overall result. {error}"
            return replace(main, notes=(*main.notes, Note("simplification", text)))

    def _table_of(
        self, sensitivity: Sensitivity, main: Result, group: str
    ) -> pd.DataFrame | InputError:
        if not of_stage(sensitivity.changes, "reading"):
            return main.table
        if sensitivity.name not in self._varied:
            self._varied[sensitivity.name] = read_plan(self.plan.varied(sensitivity), self.frame)
        absent = InputError("None of this group's rows is left.")
        return self._varied[sensitivity.name].tables.get(group, absent)

    def _varied_fit(
        self, sensitivity: Sensitivity, main: Result, table: pd.DataFrame | InputError
    ) -> Result:
        if isinstance(table, InputError):
            raise table
        changes = {name: v for name, v in sensitivity.changes.items() if name in main.options}
        if formula := formula_for(table, sensitivity.changes):
            changes["formula"] = formula
        # On other rows alone, each term has to keep its meaning.
        settled = {} if changes else main.settled_options()
        inherited = _chosen(main, self.plan.analysis) | settled
        options = {name: v for name, v in (inherited | changes).items() if v is not None}
        result, dropped = _accepted(
            self._function(table), table, options, {*inherited} - {*changes}
        )
        instead = "the default"
        if dropped.get("interval") in (*HARTUNG_KNAPP, "robust"):
            # Wald's intervals would look more precise than the main analysis for no reason.
            result, instead = result.refit(interval="small_sample"), "small-sample intervals"
        return replace(result, notes=(*result.notes, *_dropping_notes(dropped, instead)))


def formula_for(table: pd.DataFrame, options: Mapping[str, Any]) -> str | None:
    """The options' formula, or that of their covariate, which may be typed in any letter case.

    >>> formula_for(pd.DataFrame(columns=["Dose group"]), {"covariate": "c(dose group)"})
    'C(`Dose group`)'
    """
    if options.get("formula") or not (covariate := options.get("covariate")):
        return options.get("formula")
    spelt, typed = {name.casefold(): f"`{name}`" for name in table}, covariate.strip().casefold()
    as_groups = re.fullmatch(r"c\(\s*`?(.*?)`?\s*\)", typed)
    if typed not in spelt and as_groups and as_groups[1] in spelt:
        return f"C({spelt[as_groups[1]]})"
    return spelt.get(typed, covariate)


def _written_plan(source: Source) -> Plan:
    if isinstance(source, Plan):
        return source
    if isinstance(source, pd.DataFrame):
        return Plan()
    if not isinstance(source, str | PathLike):
        raise InputError(f"Give a file, a plan or a DataFrame, not {type(source).__name__}.")
    return Plan.load(source) if is_plan(source) else Plan(Path(os.path.expanduser(source)))


def _without_arms_as_covariate(groups: Groups) -> Plan:
    """A covariate that became the arms being compared has nothing left to explain."""
    plan, arms = groups.plan, (groups.compared or "").casefold()
    named = {key: plan.analysis.get(key, "").strip(" `") for key in _COVARIATES}
    return plan.with_options(**{k: None for k, v in named.items() if v and v.casefold() == arms})


def _fit_function(kind: str) -> Fit:
    function: Fit = getattr(import_module(f"metalib.models.{kind}.model"), f"fit_{kind}")
    return function


def _keywords(function: Fit) -> dict[str, Any]:
    """A fit function's options, with their defaults."""
    _, *keywords = inspect.signature(function).parameters.values()
    return {keyword.name: keyword.default for keyword in keywords}


def _shared(options: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    first, *others = options
    return {k: v for k, v in first.items() if all(each.get(k) == v for each in others)}


def _chosen(result: Result, planned: Collection[str]) -> dict[str, Any]:
    """A fit's options, less the minor ones that were left at their defaults."""
    defaults = _keywords(_fit_function(result.kind))
    return {
        name: value
        for name, value in result.options.items()
        if value is not None
        and (name in _ALWAYS_SPELT_OUT or name in planned or value != defaults.get(name))
    }


def _implied(result: Result) -> dict[str, str]:
    """The model, method and interval that a fit's defaults came to, as options."""
    if result.kind == "thresholds":
        return {"model": result.settled_options().get("model", "mrem")}
    # The other kinds name a model by its distribution.
    hints = get_type_hints(_fit_function(result.kind))["model"]
    models = {name for member in (hints, *get_args(hints)) for name in get_args(member)}
    if not result.modelled or result.family not in models:
        return {}
    implied = {"model": result.family, "interval": result.interval}
    return implied | ({"method": "REML"} if result.method == "REML" else {})


def _accepted(
    function: Fit, table: pd.DataFrame, options: Mapping[str, Any], inherited: Collection[str]
) -> tuple[Result, dict[str, Any]]:
    """The fit with as many inherited options as its model takes, and those that it does not.

    A model refuses an option before it starts to fit, so the attempts that fail are quick.
    """
    tied = [name for name in _TIED_TO_THE_MODEL if name in inherited and name in options]
    refusal = None
    for count in range(len(tied) + 1):
        for dropped in combinations(tied, count):
            try:
                result = function(table, **{k: v for k, v in options.items() if k not in dropped})
            except InputError as error:
                # The last refusal is about what the user asked for, and nothing inherited.
                refusal = error
            else:
                return result, {name: options[name] for name in dropped}
    assert refusal is not None
    raise refusal


def _dropping_notes(dropped: Mapping[str, Any], instead: str = "the default") -> tuple[Note, ...]:
    settings = joined(f"{name} = {value}" for name, value in dropped.items())
    text = f"This analysis cannot take the plan's {settings}, and has {instead} instead."
    return (Note("assumption", text, dropped=dict(dropped)),) if dropped else ()
