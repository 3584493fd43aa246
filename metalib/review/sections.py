"""The sections that all five notebooks share. Each function writes to the page."""

import math
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd

from metalib.errors import FitError, InputError
from metalib.formatting import decimals_for, limits, number, p_value, percent, with_se
from metalib.models.shared.result import Estimate, Result
from metalib.publishing import page
from metalib.review.figures import MOST_PANELS, quadas_bars, refits_forest, regression_lines
from metalib.review.quadas import judgements
from metalib.review.refits import Review, covariates_in, of
from metalib.words import METHOD_NAME, capitalised, counted, joined

# Fewer studies than this for each coefficient make a meta-regression fragile.
_STUDIES_PER_COEFFICIENT = 10
_MODELS = {
    "binomial": "binomial with random effects",
    "unstructured": "multivariate random effects",
    "diagonal": "random effects, uncorrelated between outcomes",
    "MREM": "multivariate random effects for all thresholds",
}
_METHODS = METHOD_NAME | {"exact": "exact intervals"}


def reading(table: pd.DataFrame, notes: Iterable[str], *, own: bool) -> None:
    """How the file was read, if it is the user's `own`, and all that was left out or changed."""
    source, kind = table.attrs["source"], table.attrs["kind"]
    kind = "paired tests" if kind == "paired" else kind
    how = page.text(table.attrs.get("reading", ""))
    if own:
        page.say(f"{page.text(source)} was analysed as a table of {kind}. {how}")
    page.notes(notes)


def risk_of_bias(table: pd.DataFrame) -> None:
    """The QUADAS-2 judgements, if the table has any."""
    judged, doubts = judgements(table)
    if judged.size or doubts:
        page.say("### Risk of bias and applicability")
        page.notes(doubts)
    if judged.size:
        page.figure(
            quadas_bars(judged),
            "quadas",
            "QUADAS-2 judgements across the studies.",
            alt="Stacked bars of low, unclear and high judgements in each domain.",
        )
        page.table(judged, "quadas", "QUADAS-2 judgements of each study.", folded=len(judged) > 15)


def model_used(fits: Mapping[str, Result]) -> None:
    """For the summary: which model gave the numbers and, if it is not the usual one, why."""
    for name, fit in fits.items():
        which = f" for {page.text(name)}" if len(fits) > 1 else ""
        reasons = " ".join(map(page.text, fit.simplified))
        page.say(f"- **Model{which}:** {_described(fit)}. {reasons}")
    assumed = (note for fit in fits.values() for note in fit.notes if note.endswith("was assumed."))
    for note in dict.fromkeys(assumed):
        page.say(f"- **Assumption.** {page.text(note)}")
    if any("left out" in note.lower() for fit in fits.values() for note in fit.notes):
        page.say("- **Part of the file was left out.** The notes below say what and why.")


def manuscript(methods: str, results: str, explained: str, robust: str) -> None:
    """Two paragraphs to adapt, with what `covariates` and `influence` returned."""
    methods += " We explored heterogeneity by meta-regression." * bool(explained)
    methods += " We checked influence by leaving out one study at a time." * bool(robust)
    page.say(f"""
        ## Text for a manuscript

        > **Methods.** {methods} Analyses used metalib {version("metalib")}.

        > **Results.** {results} {explained} {robust}
    """)


def influence(review: Review, name: str = "influence") -> str:
    """Leave each study out in turn. Returns a sentence for the results."""
    if review.main.studies < 3 or not len(review.main.influence()):
        page.say("These studies are too few, or too uniform, for leaving one out to say anything.")
        return ""
    fits = review.leave_one_out()
    if not (sentence := _influence_sentence(review, fits)):
        page.say("The pooled values cannot be estimated with any study left out.")
        return ""
    chosen = " A one-step approximation picked those studies; the refits are exact."
    chosen *= len(fits) < review.main.studies
    rest = f" for the first {MOST_PANELS} of these, and @tab:{name} for all"
    rest *= len(review.quantities) > MOST_PANELS
    page.say(f"{sentence} @fig:{name} shows every refit{rest}.{chosen}")
    _refits(review, fits, name, "Without", "The pooled values with one study left out", folded=True)
    return sentence


def covariates(
    review: Review, covariate: str | None, formula: str | None, name: str = "covariates"
) -> str:
    """Subgroups and meta-regression. Returns a sentence for the results."""
    column = review.column(covariate) if covariate else None
    if not (column or formula):
        if names := covariates_in(review.table):
            page.say(f"""
                No covariate was named. For subgroups or a meta-regression, add `-p covariate NAME`
                with one of: {page.text(", ".join(names))}.
            """)
        else:
            page.say("The table has no covariates. Any further column can serve as one.")
        return ""
    if column and review.is_grouping(column):
        page.say(f"@fig:{name}-groups pools each subgroup of {page.text(column)} on its own.")
        caption = f"The subgroups of {page.text(column)}, each with its own heterogeneity"
        _refits(review, review.subgroups(column), f"{name}-groups", column, caption, folded=False)
    named = page.text(formula or column)
    try:
        fit, statistic, df, p = review.regression(formula or f"`{column}`")
    except (FitError, InputError) as error:
        if formula and isinstance(error, InputError):
            raise
        page.notes([f"No meta-regression was fitted. {error}"])
        return ""
    sentence = (
        f"A meta-regression on {named} was fitted, but its likelihood-ratio test is not available."
    )
    if not math.isnan(p):
        sentence = (
            f"In a meta-regression on {named}, the likelihood-ratio statistic was "
            f"{number(statistic)} on {counted(df, 'degree', 'degrees')} of freedom ({p_value(p)})."
        )
    fragile = " With so few studies, treat it as exploratory." * (
        fit.studies < _STUDIES_PER_COEFFICIENT * df
    )
    page.say(f"{sentence}{fragile} It compares studies, not people, and so cannot show a cause.")
    shown = ("Pooled values are for", "Likelihood-ratio test")
    page.notes(n for n in fit.notes if n not in review.main.notes and not n.startswith(shown))
    page.table(
        _coefficients(fit),
        name,
        f"Meta-regression on {named}, by maximum likelihood, in {fit.studies} studies.",
        note="An intercept is for the first group, or for a covariate of 0."
        + " Coefficients are on the logit scale." * (fit.scale != "as given"),
    )
    if column and not formula and not review.is_grouping(column):
        page.figure(
            regression_lines(review, fit, column),
            name,
            f"The fitted values against {named}, with {percent(fit.level, None)} confidence bands.",
            alt=f"Regression lines against {column}, with the studies as points.",
        )
    return sentence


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


def _influence_sentence(review: Review, fits: Mapping[str, Result | str]) -> str:
    """Each quantity's range over the refits, and which are missing from it. Empty if all are."""
    ranges, missing = [], set()
    for quantity in review.quantities:
        values = pd.Series({s: quantity.of(f).estimate for s, f in fits.items()}, dtype=float)
        shifts = (values - quantity.of(review.main).estimate).abs()
        if shifts.count():
            missing |= set(values.index[values.isna()])
            span = limits(Estimate(lower=values.min(), upper=values.max()), quantity.decimals)
            name = page.text(_lowered(quantity.name))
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


def _refits(
    review: Review,
    fits: Mapping[str, Result | str],
    name: str,
    heading: str,
    caption: str,
    folded: bool,
) -> None:
    caption += f", with {percent(review.main.level, None)} Wald intervals"
    results = [fit for fit in (review.main, *fits.values()) if isinstance(fit, Result)]
    stepped_down = any(fit.simplified for fit in results) and review.main.kind != "outcomes"
    caption += ", or exact ones where a rate could not be modelled." if stepped_down else "."
    page.figure(
        refits_forest(review, fits, capitalised(heading)),
        name,
        caption,
        alt="One interval for each refit, above a diamond for all studies together.",
    )
    rows = {}
    for label, fit in fits.items():
        rows[label] = {"Studies": str(fit.studies) if isinstance(fit, Result) else "no fit"} | {
            quantity.label: quantity.cell(fit) for quantity in review.quantities
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(capitalised(heading))
    page.table(table, name, caption, folded=folded)
    reasons: dict[str, list[str]] = {}
    for label, found in fits.items():
        for reason in found.simplified if isinstance(found, Result) else [found]:
            if reason not in review.main.simplified:
                reasons.setdefault(reason, []).append(label)
    page.notes(
        f"{capitalised(heading)} {joined(labels)}: {reason}" for reason, labels in reasons.items()
    )


def _described(fit: Result) -> str:
    model = _MODELS.get(fit.model, fit.model)
    if (
        fit.kind == "outcomes"
        and fit.model == "unstructured"
        and "rho[" not in "".join(fit.estimates)
    ):
        model = "random effects"
    return f"{page.text(model)}, by {_METHODS.get(fit.method, fit.method)}"


def _coefficients(fit: Result) -> pd.DataFrame:
    rows = {}
    for term, found in fit.estimates.items():
        if term.startswith("coefficient["):
            label = re.sub(
                r"\[(?:T\.)?(.*?)\](?=:|$)", r" = \1", term.removeprefix("coefficient[")[:-1]
            )
            # Except for a single proportion, an outcome's name comes first.
            label = label if fit.kind == "proportions" else label.replace(",", ": ", 1)
            decimals = decimals_for(found.se)
            rows[label] = {
                "Coefficient (SE)": with_se(*found[:2], decimals),
                f"{percent(fit.level, None)} CI": limits(found, decimals),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def _lowered(label: str) -> str:
    return label[0].lower() + label[1:] if label[1:2].islower() else label


def _study(label: str) -> str:
    return ("" if any(map(str.isalpha, label)) else "study ") + page.text(label)
