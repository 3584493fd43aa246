"""The section on subgroups and meta-regression."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from metalib.base.errors import FitError, InputError
from metalib.base.notes import of_kind, without
from metalib.base.words import METHOD_NAME, capitalised, joined
from metalib.formatting import decimals_for, limits, percent, with_se
from metalib.models.shared.result import Result
from metalib.plots.forest import UNGROUPED, Subgroups
from metalib.publishing import page
from metalib.review import regression
from metalib.review.comparison import Comparison
from metalib.review.figures import regression_lines
from metalib.review.manuscript import Passage
from metalib.review.refits import Review, covariates_in, of, refit_interval, under
from metalib.review.sentences import disclosed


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
    is_line = not (formula or grouping)
    sentence, fit = _regression(review, formula or term, named, name, bool(formula), is_line)
    if fit and is_line:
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
    subject = f"The subgroups of {named}, each pooled on its own"
    compared = Comparison(_in_words(column), fits, review.quantities)
    compared.table(name, subject)
    compared.notes(review.main)
    groups = {
        label: (list(review.table.study[rows[label]].unique()), fits[label]) for label in rows
    }
    if not study_figures(
        review, name, f", by {named}. Each subgroup is pooled on its own.", groups
    ):
        compared.figure(name, subject, overall=under(review.main, refit_interval(review.main)))
    return sentence


def _directness(review: Review, rows: Mapping[str, pd.Series]) -> str:
    """Whether the subgroups are compared within studies, or only between them."""
    subgroups = pd.DataFrame(rows).groupby(review.study_of_rows()).any().sum(axis=1)
    if len(rows) < 2 or (within := int((subgroups > 1).sum())) == len(subgroups):
        return ""
    if within:
        return (
            f"Between subgroups, the comparison is partly indirect: {within} of the "
            f"{len(subgroups)} studies are in more than one."
        )
    return "Between subgroups, the comparison is indirect, since no study is in more than one."


def _regression(
    review: Review, formula: str, named: str, name: str, strict: bool, is_line: bool
) -> tuple[str, Result | None]:
    """Its test and coefficients. With `strict`, a formula that cannot be used is refused."""
    try:
        fit = review.refit(review.table, formula=formula, **_with_tau2_limits(review.main))
    except (FitError, InputError) as error:
        if strict and isinstance(error, InputError):
            raise
        page.notes(f"No meta-regression was fitted. {error}")
        return f"No meta-regression on {named} could be fitted.", None
    sentence = regression.results_sentence(fit, named, is_line)
    if fit.studies < review.main.studies or fit.rows < review.main.rows:
        omitted = [each for each in disclosed([fit], ["omission"]) if each not in review.main.notes]
        unit = "studies" if fit.studies < review.main.studies else "rows"
        whole, part = getattr(review.main, unit), getattr(fit, unit)
        sentence += f" The meta-regression leaves out {whole - part} of the {whole} {unit}."
        sentence += f" {page.text(' '.join(omitted))}"
    page.say(f"{sentence} {regression.caveats(fit)}")
    _overall_and_adjusted(review, fit, formula, f"{name}-adjusted")
    notes = without(fit.notes, "covariate_values", "test", "small_sample", "omission")
    doubts = {
        note.values["robust"]: note
        for note in of_kind(notes, "caution")
        if note.values.get("robust") in fit.coefficient_terms.values()
    }
    page.notes(note for note in notes if note not in (*review.main.notes, *doubts.values()))
    if fit.coefficients:
        note = "An intercept is for the first group, or for a covariate of 0."
        if scale := regression.scale_name(fit):
            note += f" Coefficients are on {scale}."
        for (_, covariate), term in fit.coefficient_terms.items():
            if term in doubts:
                note += (
                    f" The robust interval of “{page.text(covariate)}” cannot be trusted: "
                    f"{doubts[term].values['doubt']}."
                )
        by_method = f", by {METHOD_NAME[fit.method]}" if fit.method in METHOD_NAME else ""
        caption = f"Meta-regression on {named} in {fit.extent}{by_method}."
        page.table(_coefficients(fit), name, caption, note=note)
    return sentence, fit


def _overall_and_adjusted(review: Review, fit: Result, formula: str, name: str) -> None:
    label = f"Adjusted for {formula.replace('`', '')}"
    # A refit may have a quicker kind of interval than the main fit.
    review.further[label] = adjusted = under(fit, review.main.interval)
    fits = {"Overall, without covariates": review.main, label: adjusted}
    Comparison("Estimate", fits, review.quantities).table(
        name, "The overall result, and the result for a study with average covariates"
    )


def _with_tau2_limits(fit: Result) -> dict[str, Any]:
    """Refits are spared the limits of τ², but a meta-regression shows them."""
    return {"tau2_interval": asked} if (asked := fit.options.get("tau2_interval")) else {}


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
