"""The sections that refit a review: by subgroup, with covariates, and without each study."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from metalib.analysis import Analysis
from metalib.errors import FitError, InputError
from metalib.formatting import decimals_for, limits, percent, with_se
from metalib.models.shared.result import Estimate, Result
from metalib.notes import DISCLOSED, of_kind, without
from metalib.plots.forest import UNGROUPED, Subgroups
from metalib.publishing import page
from metalib.review import regression
from metalib.review.figures import MOST_PANELS, fits_forest, regression_lines
from metalib.review.refits import Quantity, Review, covariates_in, of, refit_interval, under
from metalib.review.sentences import interval_name, lowered
from metalib.words import METHOD_NAME, capitalised, joined


def influence(review: Review, name: str = "influence") -> str:
    """Leave each study out in turn. Returns a sentence for the results."""
    if review.parts:
        return " ".join(influence(part, key) for key, part in _each_part(review, name)).strip()
    if review.main.studies < 3 or not len(review.main.influence()):
        page.say("These studies are too few, or too uniform, for leaving one out to say anything.")
        return ""
    fits = review.leave_one_out()
    if not (sentence := _influence_sentence(review, fits)):
        page.say("The pooled values cannot be estimated with any study left out.")
        return ""
    shown = f"@fig:{name} shows every refit."
    if len(review.quantities) > MOST_PANELS:
        shown = f"@fig:{name} shows the first {MOST_PANELS} of these, and @tab:{name} all of them."
    if len(fits) < review.main.studies:
        shown += " A one-step approximation picked those studies; the refits are exact."
    page.say(f"{sentence} {shown}")
    caption = f"The pooled values with one study left out, {_with_intervals(review, fits)}."
    _fits_figure(review, fits, name, "Without", caption)
    fits_table(review.quantities, fits, name, "Without", caption, folded=True)
    _failures(review, fits, "Without")
    return sentence


def covariates(
    review: Review, covariate: str | None, formula: str | None, name: str = "covariates"
) -> str:
    """Subgroups and meta-regression. Returns a sentence for the results."""
    if not (covariate or formula):
        # The counts behind an effect share its error, and would seem to explain it.
        counts = review.table.attrs.get("arm_columns", ())
        if names := [name for name in covariates_in(review.table) if name not in counts]:
            page.say(f"""
                No covariate was named. For subgroups or a meta-regression, add `-p covariate NAME`
                with one of: {page.text(", ".join(names))}.
            """)
        else:
            page.say("The table has no covariates. Any further column can serve as one.")
        return ""
    if review.parts:
        found = {
            label: covariates(part, covariate, formula, key)
            for label, (key, part) in zip(review.parts, _each_part(review, name), strict=True)
        }
        return " ".join(f"{page.text(label)}: {text}" for label, text in found.items() if text)
    if not covariate:
        return _regression(review, str(formula), page.text(formula), name)[0]
    column = review.column(covariate)
    as_groups = covariate.strip().casefold() != column.casefold()
    if grouping := as_groups or review.is_grouping(column):
        _subgroups(review, column, f"{name}-groups")
    term = f"C(`{column}`)" if as_groups else f"`{column}`"
    named = page.text(formula or column)
    sentence, fit = _regression(review, formula or term, named, name, strict=bool(formula))
    if fit and not (formula or grouping):
        page.figure(
            regression_lines(review, fit, column),
            name,
            f"The fitted values against {named}, with {percent(fit.level, None)} confidence bands.",
            alt=f"Regression lines against {column}, with the studies as points.",
        )
    return sentence


def planned_sensitivities(
    review: Review, planned: Analysis, group: str = "", name: str = "sensitivity"
) -> None:
    """The plan's sensitivity analyses beside the main one, if it has any."""
    if not (fits := planned.sensitivities(review.main, group)):
        return
    page.say(f"{'###' if group else '##'} Sensitivity analyses")
    caption = "The main analysis, and each that the plan sets beside it."
    # With another effect, a term of the same name is another quantity.
    alike = {
        label: fit for label, fit in fits.items() if _scale(fit) in (None, _scale(review.main))
    }
    fits_table(
        review.quantities, {"Main analysis": review.main, **alike}, name, "Analysis", caption
    )
    for at, (label, fit) in enumerate(fits.items()):
        if isinstance(fit, Result):
            review.further[f"Sensitivity: {label}"] = fit
            if label not in alike:
                own = of(fit.table, fit).quantities
                fits_table(own, {label: fit}, f"{name}-{at}", "Analysis", "On another scale.")
        notes = [fit] if isinstance(fit, str) else of_kind(fit.notes, *DISCLOSED)
        page.notes(f"{label}: {note}" for note in notes if note not in review.main.notes)


def _scale(fit: Result | str) -> object:
    return None if isinstance(fit, str) else fit.table.attrs.get("measures", {})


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
) -> None:
    """A row for each fit, with its number of studies and each quantity."""
    rows = {}
    for label, fit in fits.items():
        size = "no fit" if isinstance(fit, str) else f"{fit.studies:,}"
        if not isinstance(fit, str) and fit.rows > fit.studies:
            size += f" ({fit.rows:,} rows)"
        rows[label] = {"Studies": size} | {each.label: each.cell(fit) for each in quantities}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(capitalised(heading))
    page.table(table, name, caption, folded=folded)


def _each_part(review: Review, name: str) -> Iterator[tuple[str, Review]]:
    for at, (label, part) in enumerate(review.parts.items()):
        page.say(f"### {page.text(label)}")
        yield f"{name}-{at}", replace(part, order=review.order)


def _subgroups(review: Review, column: str, name: str) -> None:
    fits, named = review.subgroups(column), page.text(column)
    page.say(f"@tab:{name} pools each subgroup of {named} on its own.")
    caption = (
        f"The subgroups of {named}, each with its own heterogeneity, "
        f"{_with_intervals(review, fits)}."
    )
    fits_table(review.quantities, fits, name, column, caption)
    _failures(review, fits, column)
    groups = {
        label: (list(review.table.study[rows].unique()), fits[label])
        for label, rows in review.rows_by(column).items()
    }
    if not study_figures(
        review, name, f", by {named}. Each subgroup is pooled on its own.", groups
    ):
        _fits_figure(replace(review, order=None), fits, name, column, caption)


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
        return "", None
    sentence = regression.results_sentence(fit, named)
    page.say(f"{sentence} {regression.caveats(fit)}")
    notes = without(fit.notes, "covariate_values", "test", "small_sample")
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
            unit = quantity.unit if quantity.unit in ("", "%") else f" {quantity.unit}"
            ranges.append(f"{name} from {span}{unit} (moved most by {_study(shifts.idxmax())})")
    if not ranges:
        return ""
    which = "each study"
    if len(fits) < review.main.studies:
        which = f"each of the {len(fits)} most influential studies"
    sentence = f"Leaving out {which} in turn gave a pooled {joined(ranges)}."
    if needed := [_study(study) for study in fits if study in missing]:
        sentence += f" Not every value could be estimated without {' or '.join(needed)}."
    return sentence


def _with_intervals(review: Review, fits: Mapping[str, Result | str]) -> str:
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


def _failures(review: Review, fits: Mapping[str, Result | str], heading: str) -> None:
    """Why some refits failed, or had to be simpler than the main fit."""
    reasons: dict[str, list[str]] = {}
    for label, found in fits.items():
        for reason in found.simplified if isinstance(found, Result) else [found]:
            if reason not in review.main.simplified:
                reasons.setdefault(reason, []).append(label)
    page.notes(
        f"{capitalised(heading)} {joined(labels)}: {reason}" for reason, labels in reasons.items()
    )


def _coefficients(fit: Result) -> pd.DataFrame:
    rows, labels = {}, getattr(fit, "labels", {})
    several = len({outcome for outcome, _ in fit.coefficients}) > 1 or fit.kind == "thresholds"
    for (outcome, covariate), found in fit.coefficients.items():
        decimals = decimals_for(found.se)
        rows[(capitalised(labels.get(outcome, outcome)), covariate) if several else covariate] = {
            "Coefficient (SE)": with_se(*found[:2], decimals),
            f"{percent(fit.level, None)} CI": limits(found, decimals),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _study(label: str) -> str:
    return ("" if any(map(str.isalpha, label)) else "study ") + page.text(label)
