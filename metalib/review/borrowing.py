"""Tables and sentences on borrowing of strength."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from metalib.base.words import capitalised, spoken
from metalib.formatting import decimals_for, limits, number, percent
from metalib.models.outcomes.borrowing import BorrowingResult
from metalib.models.outcomes.chasing import RANGE_LEVEL
from metalib.models.shared.result import Estimate
from metalib.publishing import page
from metalib.tables.kinds.outcomes import outcomes_in

MOST_ROWS = 15


def display_names(outcomes: tuple[str, ...]) -> dict[str, str]:
    """Column stems as words.

    >>> display_names(("cvd", "pain_score"))
    {'cvd': 'CVD', 'pain_score': 'pain score'}
    """
    return {name: spoken(name) for name in outcomes}


def studies_table(table: pd.DataFrame, result: BorrowingResult) -> pd.DataFrame:
    """Each study's standard errors and its shares of the primary outcome's precision."""
    names, shares = display_names(result.outcomes), result.contributions()
    columns = {key: [*cells, ""] for key, cells in _design_columns(table).items()}
    if pd.api.types.is_numeric_dtype(sizes := table.get("participants")):
        columns = {
            ("", "People"): [number(n, 0) for n in (*sizes, sizes.sum(skipna=False))]
        } | columns
    for heading, part, decimals in (("T", "total", 1), ("B", "borrowed", 2)):
        values = [*shares[part], shares[part].sum()]
        columns[f"For {names[result.primary]} (%)", heading] = [
            number(100 * v, decimals) for v in values
        ]
    ratios = [*(number(100 * ratio, 1) for ratio in shares.ratio), ""]
    columns[f"For {names[result.primary]} (%)", "R"] = ratios
    return pd.DataFrame(columns, index=pd.Index([*shares.index, "All studies"], name="Study"))


def _design_columns(table: pd.DataFrame) -> dict[tuple[str, str], Any]:
    errors = {outcome: table[f"{outcome}_se"] for outcome in outcomes_in(table)}
    columns = {
        ("Standard error", capitalised(name)): [
            number(se, decimals_for(2 * errors[outcome].min())) for se in errors[outcome]
        ]
        for outcome, name in display_names(tuple(errors)).items()
    }
    if len(columns) == 2 and len(known := table.filter(regex="^corr_").columns):
        columns["", "Correlation"] = [number(rho) for rho in table[known[0]]]
    return columns


def efficiency_table(results: Mapping[str, BorrowingResult]) -> pd.DataFrame:
    """Each result's primary outcome, pooled alone and jointly."""
    rows = {}
    for label, result in results.items():
        alone, joint = (
            result[f"variance_{how}[{result.primary}]"].estimate ** 0.5
            for how in ("alone", "joint")
        )
        decimals = decimals_for(joint) + 1
        rows[capitalised(label)] = {
            ("SE of the pooled value", "Alone"): number(alone, decimals),
            ("SE of the pooled value", "Jointly"): number(joint, decimals),
            ("", "Efficiency E"): number(result.efficiency, 3),
            ("", "Worth in studies"): number(result.extra_studies, 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def gains_table(
    gains: pd.DataFrame, heading: str, planned: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The top of a ranking from `leave_one_out`, `add_one_in` or `missing_outcomes`."""
    top = gains.head(MOST_ROWS).reset_index()
    columns: dict[tuple[str, str], Any] = {}
    if planned is not None:
        columns |= _design_columns(planned.set_index("study").loc[top.study].reset_index())
    if "outcome" in top:
        columns["", "Outcome"] = top.outcome.map(display_names(tuple(top.outcome)))
        columns["", "Assumed SE"] = top.assumed_se.map(lambda se: number(se, decimals_for(se)))
    titles = {"exact": "Exact", "approximate": "Approximate", "exact_primary_only": "Primary alone"}
    if "lower" in top:
        titles = {"exact": "Guess"}
    for name, title in titles.items():
        if name in top:
            columns[f"{heading} (%)", title] = (100 * top[name]).map(lambda gain: number(gain, 1))
    if "lower" in top:
        columns[f"{heading} (%)", f"{percent(RANGE_LEVEL, 0)} range"] = [
            limits(Estimate(lower=100 * row.lower, upper=100 * row.upper), 1)
            for row in top.itertuples()
        ]
    return pd.DataFrame(columns).set_axis(pd.Index(top.study, name="Study"))


def unreported_section(result: BorrowingResult, name: str = "chase", whose: str = "") -> None:
    """Show what each unreported outcome might be worth, and how little that settles."""
    guesses = result.missing_outcomes()
    if guesses.empty:
        return
    primary = page.text(display_names(result.outcomes)[result.primary])
    page.say(f"@tab:{name} guesses what the unreported outcomes would add. {best_bet(guesses)}")
    page.table(
        gains_table(guesses, "Fall in variance"),
        name,
        f"Unreported outcomes{whose}, by a guess at what obtaining each would do for {primary}.",
        note="""The missing standard error and correlations are assumed to be like those of the
        studies that report that outcome. The range allows for how much those studies differ, and
        needs at least two of them.""",
    )


def best_bet(guesses: pd.DataFrame) -> str:
    """The first choice of `missing_outcomes`, and whether the ranges set it apart from the rest."""
    (study, outcome), first, others = guesses.index[0], guesses.iloc[0], guesses.iloc[1:]
    result = f"{page.text(display_names((outcome,))[outcome])} from {page.text(study)}"
    if math.isnan(first.lower):
        return f"The highest guess is for {result}, but too few studies report it to give a range."
    gain = f"might cut the variance by {percent(first.lower)} to {percent(first.upper)}"
    if others.empty:
        return f"Obtaining {result} {gain}."
    opening = f"The best bet is {result}, which {gain}."
    if rivals := int((~(others.upper < first.lower)).sum()):
        return f"{opening} It is only a bet: {rivals} of the other {len(others)} could bring more."
    return f"{opening} The other ranges all lie lower, though real gains can fall outside them."


def gain_phrase(result: BorrowingResult) -> str:
    """What the joint analysis does for the primary outcome."""
    worth = f"as much as {number(result.extra_studies, 1)} more studies would"
    if result.extra_studies < 0.05:
        worth = "less than a tenth of a further study would"
    return (
        f"lowers the variance by {percent(1 - result.efficiency)} ($E = "
        f"{number(result.efficiency, 3)}$), {worth}"
    )


def main_lender(result: BorrowingResult) -> tuple[str, float]:
    """The study that lends most, and its share of all borrowing."""
    borrowed = result.contributions().borrowed
    return borrowed.idxmax(), borrowed.max() / borrowed.sum() if borrowed.sum() > 1e-12 else 0.0
