"""The sections that refit a review: by subgroup, with covariates, and without each study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd

from metalib.base.errors import FitError, InputError
from metalib.base.notes import without
from metalib.base.words import METHOD_NAME, capitalised, joined
from metalib.formatting import decimals_for, limits, percent, with_se
from metalib.models.shared.result import Estimate, Result
from metalib.plots.forest import UNGROUPED, Subgroups
from metalib.publishing import page
from metalib.review import regression
from metalib.review.figures import MOST_PANELS, fits_forest, regression_lines
from metalib.review.manuscript import Passage
from metalib.review.refits import Quantity, Review, covariates_in, of, refit_interval, under
from metalib.review.sentences import disclosed, interval_name, lowered


def influence(review: Review, name: str = "influence") -> Passage:
    """Leave each study out in turn. Returns a sentence for the results."""
    if review.main.studies < 3 or not len(review.main.influence()):
        page.say("These studies are too few, or too uniform, for leaving one out to say anything.")
        return Passage()
    fits = review.leave_one_out()
    if not (sentence := _influence_sentence(review, fits)):
        page.say("The pooled values cannot be estimated with any study left out.")
        return Passage()
    shown = f"@fig:{name} shows every refit."
    if len(review.quantities) > MOST_PANELS:
        shown = f"@fig:{name} shows the first {MOST_PANELS} of these, and @tab:{name} all of them."
    if len(fits) < review.main.studies:
        shown += " A one-step approximation picked those studies; the refits are exact."
    page.say(f"{sentence} {shown}")
    caption = f"The pooled values with one study left out, {with_intervals(review, fits)}."
    _fits_figure(review, fits, name, "Without", caption)
    fits_table(review.quantities, fits, name, "Without", caption, folded=True)
    failures(review, fits, "Without")
    return Passage(sentence, "We checked influence by leaving out one study at a time")


def covariates(
    review: Review, covariate: str | None, formula: str | None, name: str = "covariates"
) -> Passage:
    """Subgroups and meta-regression. Returns their results, and what could not be done."""
    if not (covariate or formula):
        if names := covariates_in(review.table):
            page.advice(f"""
                No covariate was named. For subgroups or a meta-regression, add `-p covariate NAME`
                with one of: {page.text(", ".join(names))}.
            """)
        else:
            page.advice("The table has no covariates. Any further column can serve as one.")
        return Passage()
    column = review.column(covariate) if covariate else ""
    as_groups = (covariate or "").strip().casefold() != column.casefold()
    grouping = bool(column) and (as_groups or review.is_grouping(column))
    subgroups = _subgroups(review, column, f"{name}-groups") if grouping else ""
    term = f"C(`{column}`)" if as_groups else f"`{column}`"
    named = page.text(formula or _in_words(column))
    sentence, fit = _regression(review, formula or term, named, name, strict=bool(formula))
    if fit and not (formula or grouping):
        bubbles = any(len(quantity.weights) for quantity in review.quantities)
        page.figure(
            regression_lines(review, fit, column),
            name,
            f"""The fitted values against {named}, with {percent(fit.level, None)} confidence bands.
            {"A bubble's area grows with its study's weight." if bubbles else ""}""",
            alt=f"Regression lines against {column}, with the studies as points.",
        )
    done = (
        [f"pooled each subgroup of {page.text(_in_words(column))} on its own"] if grouping else []
    )
    if fit:
        tests = regression.methods_phrase(fit)
        done.append(f"fitted a meta-regression on {named}{f', with {tests}' if tests else ''}")
    methods = f"To explore heterogeneity we {joined(done)}" if done else ""
    return Passage(f"{subgroups} {sentence}", methods)


def covariates_section(
    table: pd.DataFrame,
    fit: Result | None,
    covariate: str | None,
    formula: str | None,
    **options: Any,
) -> None:
    """A section of subgroups and meta-regression, if a covariate or formula is given.

    `fit` is the main fit to the table, or None if it has no estimates. `options` are as for `of`.
    """
    if covariate or formula:
        page.say("## Subgroups and meta-regression")
        if fit is None:
            page.notes(
                "The table has no estimates, so there is nothing for a covariate to explain."
            )
        else:
            covariates(of(table, fit, **options), covariate, formula)


def study_figures(review: Review, name: str, ending: str, groups: Subgroups = UNGROUPED) -> bool:
    """The review's own figures of the studies, if it has any. `ending` completes each caption."""
    drawn = review.figures(review.order, groups) if review.figures else {}
    for at, (what, figure) in enumerate(drawn.items()):
        page.figure(figure, f"{name}-{at}", page.text(what) + ending, alt=f"{what}.")
    return bool(drawn)


def fits_table(
    quantities: Sequence[Quantity],
    fits: Mapping[str, Result | str],
    name: str,
    heading: str,
    caption: str,
    folded: bool = False,
    own: Mapping[str, Sequence[Quantity]] = {},
) -> None:
    """A row for each fit, with its number of studies and each quantity, or those of its `own`."""
    shown = {label: own.get(label, quantities) for label in fits}
    units: dict[str, set[str]] = {}
    for quantity in chain(*shown.values()):
        units.setdefault(quantity.name, set()).add(quantity.unit)
    rows = {}
    for label, fit in fits.items():
        size = "no fit" if isinstance(fit, str) else f"{fit.studies:,}"
        if not isinstance(fit, str) and fit.rows > fit.studies:
            size += f" ({fit.rows:,} rows)"
        rows[label] = {"Studies": size}
        for each in shown[label]:
            if len(units[each.name]) == 1:
                rows[label][each.label] = each.cell(fit)
            elif not isinstance(fit, str):
                rows[label][capitalised(each.name)] = f"{each.cell(fit)} {each.unit}"
    table = pd.DataFrame(list(rows.values()), list(rows)).rename_axis(
        capitalised(_in_words(heading))
    )
    page.table(table, name, caption, folded=folded)


def _subgroups(review: Review, column: str, name: str) -> str:
    """A table and figures of the subgroups. Returns each one's result."""
    fits, named = review.subgroups(column), page.text(_in_words(column))
    results = "; ".join(
        f"{page.text(label)} could not be pooled"
        if isinstance(fit, str)
        else f"{page.text(label)} ({fit.extent}) gave {review.values(fit)}"
        for label, fit in fits.items()
    )
    rows = review.rows_by(column)
    sentence = f"By {named} (@tab:{name}), {results}. {_directness(review, rows)}"
    page.say(sentence)
    caption = (
        f"The subgroups of {named}, each with its own heterogeneity, "
        f"{with_intervals(review, fits)}."
    )
    fits_table(review.quantities, fits, name, column, caption)
    failures(review, fits, column)
    groups = {
        label: (list(review.table.study[rows[label]].unique()), fits[label]) for label in rows
    }
    if not study_figures(
        review, name, f", by {named}. Each subgroup is pooled on its own.", groups
    ):
        _fits_figure(replace(review, order=None), fits, name, _in_words(column), caption)
    return sentence


def _directness(review: Review, rows: Mapping[str, pd.Series]) -> str:
    """Whether the subgroups are compared within studies, or only between them."""
    subgroups = pd.DataFrame(rows).groupby(review.study_of_rows()).any().sum(axis=1)
    if len(rows) < 2 or (within := int((subgroups > 1).sum())) == len(subgroups):
        return ""
    if within:
        return (
            f"The comparison is partly indirect: {within} of the {len(subgroups)} studies are in "
            "more than one subgroup."
        )
    return "The comparison is indirect, since no study is in more than one subgroup."


def _regression(
    review: Review, formula: str, named: str, name: str, strict: bool = True
) -> tuple[str, Result | None]:
    """Its test and coefficients. With `strict`, a formula that cannot be used is refused."""
    try:
        fit = review.refit(review.table, formula=formula, **_with_tau2_limits(review.main))
    except (FitError, InputError) as error:
        if strict and isinstance(error, InputError):
            raise
        page.notes(f"No meta-regression was fitted. {error}")
        return f"No meta-regression on {named} could be fitted.", None
    sentence = regression.results_sentence(fit, named)
    if fit.studies < review.main.studies or fit.rows < review.main.rows:
        omitted = [each for each in disclosed([fit], ["omission"]) if each not in review.main.notes]
        unit = "studies" if fit.studies < review.main.studies else "rows"
        whole, part = getattr(review.main, unit), getattr(fit, unit)
        sentence += f" The meta-regression leaves out {whole - part} of the {whole} {unit}."
        sentence += f" {page.text(' '.join(omitted))}"
    page.say(f"{sentence} {regression.caveats(fit)}")
    _overall_and_adjusted(review, fit, formula, f"{name}-adjusted")
    notes = without(fit.notes, "covariate_values", "test", "small_sample", "omission")
    page.notes(note for note in notes if note not in review.main.notes)
    if fit.coefficients:
        scale = ""
        if fit.family != "normal":
            scale = f" Coefficients are on the {'log' if fit.scale == 'log' else 'logit'} scale."
        if getattr(fit, "correlations", ()):
            scale = " Coefficients are on Fisher's z scale."
        if any(quantity.log for quantity in review.quantities):
            scale = " For a ratio, coefficients are on the log scale."
        by_method = f", by {METHOD_NAME[fit.method]}" if fit.method in METHOD_NAME else ""
        page.table(
            _coefficients(fit),
            name,
            f"Meta-regression on {named} in {fit.extent}{by_method}.",
            note=f"An intercept is for the first group, or for a covariate of 0.{scale}",
        )
    return sentence, fit


def _overall_and_adjusted(review: Review, fit: Result, formula: str, name: str) -> None:
    label = f"Adjusted for {formula.replace('`', '')}"
    # A refit may have a quicker kind of interval than the main fit.
    review.further[label] = adjusted = under(fit, review.main.interval)
    fits_table(
        review.quantities,
        {"Overall, without covariates": review.main, label: adjusted},
        name,
        "Estimate",
        "The overall result, which the summary reports, and the result for a study with average "
        "covariates.",
    )


def _with_tau2_limits(fit: Result) -> dict[str, Any]:
    """Refits are spared the limits of τ², but a meta-regression shows them."""
    return {"tau2_interval": asked} if (asked := fit.options.get("tau2_interval")) else {}


def _influence_sentence(review: Review, fits: Mapping[str, Result | str]) -> str:
    """Each quantity's range over the refits, and which are missing from it. Empty if all are."""
    ranges, missing = [], set()
    for quantity in review.quantities:
        values = pd.Series({s: quantity.of(f).estimate for s, f in fits.items()}, dtype=float)
        shifts = (values - quantity.of(review.main).estimate).abs()
        if shifts.count():
            missing |= set(values.index[values.isna()])
            span = limits(Estimate(lower=values.min(), upper=values.max()), quantity.decimals)
            name = page.text(lowered(quantity.name))
            most = _study(shifts.idxmax())
            ranges.append(f"{name} from {span}{quantity.suffix} (moved most by {most})")
    if not ranges:
        return ""
    which = "each study"
    if len(fits) < review.main.studies:
        which = f"each of the {len(fits)} most influential studies"
    sentence = f"Leaving out {which} in turn gave a pooled {joined(ranges)}."
    if needed := [_study(study) for study in fits if study in missing]:
        sentence += f" Not every value could be estimated without {' or '.join(needed)}."
    return sentence


def with_intervals(review: Review, fits: Mapping[str, Result | str]) -> str:
    """The kind of the refits' intervals, for a caption."""
    main = under(review.main, refit_interval(review.main))
    results = [fit for fit in (main, *fits.values()) if isinstance(fit, Result)]
    exact = any(
        fit.simplified and fit.family != "normal" and fit.kind != "outcomes" for fit in results
    )
    otherwise = ", or exact ones where a rate could not be modelled" if exact else ""
    return f"with {interval_name(main)} intervals{otherwise}"


def _fits_figure(
    review: Review, fits: Mapping[str, Result | str], name: str, heading: str, caption: str
) -> None:
    main = under(review.main, refit_interval(review.main))
    page.figure(
        fits_forest(review.quantities, fits, capitalised(heading), main, review.order),
        name,
        caption,
        alt="One interval for each refit, above a diamond for all studies together.",
    )


def failures(review: Review, fits: Mapping[str, Result | str], heading: str) -> None:
    """Why some refits failed, or had to be simpler than the main fit."""
    reasons: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for reason in fit.simplified if isinstance(fit, Result) else [fit]:
            if reason not in review.main.simplified:
                reasons.setdefault(reason, []).append(label)
    page.notes(
        f"{capitalised(heading)} {joined(labels)}: {reason}" for reason, labels in reasons.items()
    )


def _coefficients(fit: Result) -> pd.DataFrame:
    rows, labels = {}, getattr(fit, "labels", {})
    several = len({outcome for outcome, _ in fit.coefficients}) > 1 or fit.kind == "thresholds"
    for (outcome, covariate), value in fit.coefficients.items():
        decimals = decimals_for(value.se)
        rows[(capitalised(labels.get(outcome, outcome)), covariate) if several else covariate] = {
            "Coefficient (SE)": with_se(*value[:2], decimals),
            f"{percent(fit.level, None)} CI": limits(value, decimals),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _in_words(column: str) -> str:
    return column.replace("_", " ")


def _study(label: str) -> str:
    return ("" if any(map(str.isalpha, label)) else "study ") + page.text(label)
