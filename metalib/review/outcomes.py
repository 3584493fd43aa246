"""Tables for a meta-analysis of several outcomes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from metalib import plots
from metalib.base.notes import of_kind
from metalib.base.words import capitalised, counted, joined, lowered, spoken
from metalib.formatting import (
    decimals_for,
    enough_decimals,
    limits,
    number,
    p_value,
    percent,
    variance_limits,
    variance_text,
    with_se,
)
from metalib.models.outcomes.arms import Arms
from metalib.models.outcomes.funnel import egger_test
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.outcomes.model import fit_separately as fit_separately
from metalib.plots.arms import ArmNumbers, arm_numbers
from metalib.plots.forest import Subgroups
from metalib.plots.outcomes import as_reported, decimals_of
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.borrowing import display_names
from metalib.review.manuscript import Passage
from metalib.review.other_methods import other_methods as other_methods
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import Names, by_row
from metalib.tables import check
from metalib.tables.kinds.outcomes import outcomes_in
from metalib.tables.table import MEASURES

# The name that the reader gives to the only outcome of a table.
LONE_OUTCOME = "effect"
_FEWEST_IN_FUNNEL = 3
_TIED_TO_THEIR_ERRORS = ("OR", "RR", "RD", "IRR", "SMD")
_ESTIMATORS = {"REML": "Viechtbauer 2005", "DL": "DerSimonian and Laird 1986"}
_OUTSIDE_ITS_INTERVAL = (
    "An estimate lies outside its interval, because the two come from different methods, which "
    "weight the studies differently. The amount of heterogeneity is therefore in doubt."
)
_HOW = {
    "exact": "It conditions on each study's total of events, and so needs no continuity correction "
    "(Stijnen et al. 2010).",
    "mantel_haenszel": "It needs no continuity correction (Mantel and Haenszel 1959).",
    "peto": "It needs no continuity correction (Yusuf et al. 1985).",
}


def pooled_table(fits: Mapping[str, OutcomesResult], names: Mapping[str, str]) -> pd.DataFrame:
    """Each outcome's pooled value and spread under several fits, with ratios as ratios."""
    rows, transformed = (
        {},
        {name for fit in fits.values() for name in (*fit.ratios, *fit.correlations)},
    )
    for (outcome, name), (label, fit) in product(names.items(), fits.items()):
        mean, (pooled, new_study) = fit[f"mean[{outcome}]"], _quantities(fit, outcome, name)
        decimals = decimals_for(min(each[f"mean[{outcome}]"].se for each in fits.values()))
        shown = decimals if outcome not in transformed else pooled.decimals
        row = {"Mean (SE)": with_se(mean.estimate, mean.se, decimals)}
        if transformed:
            row = {"Estimate": number(pooled.of(fit).estimate, shown)}
        rows[capitalised(pooled.name if transformed else name), label] = row | {
            f"{percent(fit.level, None)} CI": limits(pooled.of(fit), shown),
            "τ": number(fit[f"tau2[{outcome}]"].estimate ** 0.5, decimals),
            **_within_cell(fit, outcome, decimals),
            "Prediction interval": limits(new_study.of(fit), shown),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def between_table(fit: OutcomesResult, names: Mapping[str, str]) -> pd.DataFrame:
    """Between-study variances on the diagonal, covariances above it and correlations below."""
    cells = fit.between.map(lambda value: number(value, decimals_for(abs(value)) + 1))
    for first, second in combinations(fit.outcomes, 2):
        cells.loc[second, first] = number(fit[f"rho[{first},{second}]"].estimate)
    return cells.rename(index=names, columns=names)


def evidence_sentence(table: pd.DataFrame, names: Mapping[str, str], extent: str = "") -> str:
    """How many studies, and if the table says so how many people. Plain text."""
    sizes = table.filter(regex="(?i)^(participants|patients|n|sample.?size)$").select_dtypes(
        "number"
    )
    people = (
        f" of {sizes.iloc[:, 0].sum():,.0f} participants"
        if sizes.size and sizes.notna().all(axis=None) and not table.attrs.get("shared")
        else ""
    )
    counts = {name: table[f"{outcome}_se"].count() for outcome, name in names.items()}
    sentence = f"The analysis included {extent or check(table, 'outcomes').size}{people}"
    if set(counts.values()) == {len(table)}:
        return f"{sentence}."
    return f"{sentence}: {joined(f'{count} with {name}' for name, count in counts.items())}."


def arms_sentence(fit: OutcomesResult, names: Mapping[str, str]) -> str:
    """How many people and events each arm has, in plain text; empty unless there are two arms."""
    arms = {name: arm_numbers(fit, outcome) for outcome, name in names.items()}
    amounts = {name: _amounts(each) for name, each in arms.items() if each}
    if len(amounts) == 1:
        return f"In all, {fit.extent} had {amounts.popitem()[1]}{by_row(fit)}."
    each = "; ".join(f"for {name}, {amount}" for name, amount in amounts.items())
    return f"In all there were {fit.extent}: {each}{by_row(fit)}." if amounts else ""


def _amounts(arms: ArmNumbers) -> str:
    sums = [arm.sum() for arm in arms.numbers]
    parts, among = [], "among" if "total" in sums[0] else "in"
    for name, own in zip(arms.names, sums, strict=True):
        size = f"{own.total:,.0f}" if "total" in own else f"{own.time:,.10g} units of person-time"
        if arms.has_events:
            size = f"{counted(int(own.events), 'event', 'events')} {among} {size}"
        parts.append(f"{size} in the {lowered(name)} arm")
    if "total" not in sums[0]:
        return joined(parts)
    return f"{sums[0].total + sums[1].total:,.0f} participants: {joined(parts)}"


def methods_paragraph(fit: OutcomesResult) -> str:
    """The method, as it could stand in a manuscript."""
    measures = joined(dict.fromkeys(filter(None, (_measure(fit, each) for each in fit.outcomes))))
    aim = f"We estimated the pooled {measures}" if measures else "We pooled the estimates"
    how = [_HOW.get(fit.arms_model, "")]
    if len(fit.outcomes) > 1:
        aim = "We pooled the outcomes jointly"
        how.append(f"The measure of effect was the {measures}." if measures else "")
    if any(
        note.values.get("correct") == "treatment_arm" for note in of_kind(fit.notes, "assumption")
    ):
        how.append("Empty cells got a treatment-arm correction (Sweeting et al. 2004).")
    if fit.multilevel:
        how.append(
            "It has one variance between studies and another between a study's estimates "
            "(Konstantopoulos 2011)."
        )
    if fit.ratios and fit.arms_model == "normal":
        how.append("Ratios were pooled on the log scale.")
    if fit.correlations:
        how.append("Correlations were pooled as Fisher's z, with the variance 1/(n − 3).")
    if not fit.is_common_effect and fit.interval_rule != "small_sample":
        how.append("Prediction intervals use a t distribution (Higgins et al. 2009).")
    i2 = "(Q − df)/Q"
    if not fit.is_common_effect:
        i2 = "the share of τ² in its sum with the typical variance within a study"
    how.append(f"We measured heterogeneity by I², as {i2} (Higgins and Thompson 2002).")
    if _corrects_only_to_show(fit):
        how.append("For I² and the studies' own intervals, 0.5 was added where a cell is empty.")
    sources = ["van Houwelingen et al. 2002"] if fit.correlated else []
    if fit.method in _ESTIMATORS and not fit.multilevel:
        sources.append(_ESTIMATORS[fit.method])
    return page.text(sentences.methods(fit, aim, " ".join(filter(None, how)), sources=sources))


def pooled_sentence(fit: OutcomesResult, outcome: str, name: str) -> str:
    """One outcome's result, as it could stand in a manuscript."""
    pooled, new_study = _quantities(fit, outcome, name)
    value = pooled.of(fit)
    decimals = enough_decimals(value, pooled.decimals, pooled.ends)
    sentence = (
        f"The pooled {pooled.name} was {number(value.estimate, decimals)} "
        f"({percent(fit.level, None)} CI {limits(value, decimals)})"
    )
    if math.isnan(new_study.of(fit).lower):
        return f"{sentence}."
    return f"{sentence}, with a prediction interval of {limits(new_study.of(fit), decimals)}."


def heterogeneity_sentence(fit: OutcomesResult, names: Mapping[str, str]) -> str:
    """I², Cochran's Q and, if it has an interval, τ², for each outcome of two studies or more."""
    shares, variances, level, is_outside = [], [], percent(fit.level, None), False
    for outcome, row in fit.heterogeneity().query("df > 0").iterrows():
        which, details = f" for {page.text(names[str(outcome)])}" if len(names) > 1 else "", []
        # An empty Q-profile interval is stored as 0 to 0, which would read as certainty.
        if (i2 := fit.estimates.get(f"i2[{outcome}]")) and i2.upper == 0:
            details.append("no interval, as the studies agree more closely than chance allows")
        elif i2:
            details.append(f"{level} CI {percent(i2.lower, 0)} to {percent(i2.upper, 0)}")
            is_outside |= not i2.lower <= i2.estimate <= i2.upper
            variances.append(f"{_variance_phrase(fit, f'tau2[{outcome}]')}{which}")
        if not math.isnan(row.p):
            details.append(f"Q = {number(row.q)} on {row.df:.0f} df, {p_value(row.p)}")
        shares.append(
            f"{percent(row.i2, 0)}{which}" + (f" ({'; '.join(details)})" if details else "")
        )
    if fit.multilevel:
        between, within = (
            _variance_phrase(fit, f"{term}[{outcome}]") for term in ("tau2", "tau2_within")
        )
        across = f"{between} between studies and " if fit.studies > 1 else ""
        return (
            f"The variance was {across}{within} within them. I² for both together was {shares[0]}."
        )
    if not shares:
        return ""
    text = f"I² was {joined(shares)}" + (f", and τ² was {joined(variances)}." if variances else ".")
    return f"{text} {_OUTSIDE_ITS_INTERVAL}" if is_outside else text


def _variance_phrase(fit: OutcomesResult, term: str) -> str:
    text = variance_text(fit[term].estimate)
    if math.isnan(fit[term].upper):
        return text
    return f"{text} ({percent(fit.level, None)} CI {variance_limits(fit[term])})"


def _within_cell(fit: OutcomesResult, outcome: str, decimals: int) -> dict[str, str]:
    if not fit.multilevel:
        return {}
    return {"SD within studies": number(fit[f"tau2_within[{outcome}]"].estimate ** 0.5, decimals)}


def forest_key(fit: OutcomesResult, outcome: str) -> str:
    """For a forest plot's caption: what its marks mean."""
    key = f"Squares grow with {'precision' if fit.correlated else 'weight'}. A diamond is a pooled"
    new_study = fit.estimates.get(f"prediction[{outcome}]")
    if new_study and math.isfinite(new_study.lower):
        key += " estimate, and a pale bar the prediction interval for a new study."
    else:
        key += " estimate."
    if _corrects_only_to_show(fit):
        key += " A study with an empty cell is drawn with 0.5 added, but pooled as it is."
    return key


def _corrects_only_to_show(fit: OutcomesResult) -> bool:
    if fit.arms_model not in ("exact", "mantel_haenszel"):
        return False
    arms = Arms.of(check(fit.table, "outcomes"))
    return bool(arms and (arms.has_empty_cell & arms.informative).any())


def small_studies(fit: OutcomesResult, names: Mapping[str, str]) -> Passage:
    """Set a section of funnel plots. Returns the results of Egger's tests, where they apply."""
    tests = {outcome: egger_test(fit, outcome) for outcome in names}
    said = {
        outcome: sentences.asymmetry_sentence(
            test, "Egger's test", f"the {page.text(measure_name(fit, outcome, names[outcome]))}"
        )
        for outcome, test in tests.items()
    }
    page.say(f"""
        ## Are small studies different?

        {" ".join(dict.fromkeys(said.values()))} Publication bias is only one cause of a lopsided
        funnel plot. The test is weak, and is read at the 10% level.
    """)
    for at, (outcome, test) in enumerate(tests.items()):
        if len(test.points) >= _FEWEST_IN_FUNNEL:
            name = measure_name(fit, outcome, names[outcome])
            line = None if test.reason else (test.intercept, test.slope)
            page.figure(
                plots.effect_funnel(fit, outcome, name, line),
                f"funnel-{at}",
                f"""A funnel plot of the {page.text(name)}. Chance alone would put
                {percent(fit.level, None)} of the studies in the triangle, if all shared the pooled
                value.""",
                alt=f"Each study's standard error against its {name}.",
            )
    results = " ".join(said[outcome] for outcome, test in tests.items() if not test.reason)
    if results and check(fit.table, "outcomes").effect in _TIED_TO_THEIR_ERRORS:
        caution = (
            "This measure's standard error depends on the estimate, so the test can find "
            "asymmetry where there is no bias."
        )
        page.say(caution)
        results += f" {caution}"
    methods = "We tested for funnel-plot asymmetry at the 10% level by Egger's test"
    return Passage(results, methods, "Egger et al. 1997") if results else Passage()


def measure_name(fit: OutcomesResult, outcome: str, name: str) -> str:
    """What an outcome's pooled value is, such as "odds ratio" or "value of pain"."""
    measure = _measure(fit, outcome)
    if outcome == LONE_OUTCOME:
        return measure or name
    return f"{measure} for {name}" if measure else f"value of {name}"


def _measure(fit: OutcomesResult, outcome: str) -> str:
    """Such as "odds ratio" or "mean difference"; empty if the table does not say."""
    if outcome in fit.correlations:
        return "correlation"
    asked = MEASURES.get(str(fit.options.get("effect")).upper())
    return fit.ratios.get(outcome) or asked or fit.table.attrs.get("measures", {}).get(outcome, "")


def forest(fits: Mapping[str, OutcomesResult], outcome: str, name: str, **options: Any) -> Figure:
    """An outcome's forest plot, whose axis names the measure. The last fit is the main one."""
    name = measure_name([*fits.values()][-1], outcome, name)
    return plots.outcome_forest(fits, outcome, capitalised(name), **options)


def _quantities(fit: OutcomesResult, outcome: str, name: str) -> tuple[Quantity, Quantity]:
    """An outcome's pooled value, and its range in a new study."""
    (term, new_study), measure = fit.terms_of(outcome), _measure(fit, outcome)
    is_ratio, shown = outcome in fit.ratios, as_reported(fit, outcome)
    pooled = Quantity(
        measure_name(fit, outcome, name),
        term,
        decimals=decimals_of(fit, outcome),
        observed=fit.reported(outcome).estimate.map(shown).astype(float),
        ends=(0,) if is_ratio else (-1, 1) if outcome in fit.correlations else (),
        null=float(shown(0.0)),
        log=is_ratio,
        weights=fit.study_estimates().weight[outcome],
        measure="" if measure == MEASURES["MD"] else measure,
    )
    return pooled, replace(pooled, name=f"{pooled.name} in a new study", term=new_study)


def names_in(table: pd.DataFrame) -> dict[str, str]:
    """The outcomes of a table, each with its name in words."""
    names = display_names(tuple(outcomes_in(table)))
    names |= {stem: name for stem, name in table.attrs.get("names", {}).items() if stem in names}
    if measure := table.attrs.get("measures", {}).get(LONE_OUTCOME):
        names[LONE_OUTCOME] = measure
    return names


def separately(fit: OutcomesResult) -> OutcomesResult:
    """Each of a fit's outcomes pooled on its own, by the same method."""
    shared = {
        name: fit.options[name]
        for name in ("method", "level", "interval", "rows", "correction", "correct")
    }
    return fit_separately(fit.table, **shared)


def review_of(table: pd.DataFrame, fit: OutcomesResult, named: Names) -> Review:
    """A review that follows each outcome's pooled value."""
    names = names_in(table)
    pooled, new_study = zip(*(_quantities(fit, *each) for each in names.items()), strict=True)
    results = (pooled_sentence(fit, outcome, page.text(name)) for outcome, name in names.items())
    arms = [page.text(lowered(spoken(name))) for name in table.attrs.get("arms", ())]
    compared = [f"This compares the {arms[0]} arm with the {arms[1]} arm."] if arms else []
    evidence = arms_sentence(fit, names) or evidence_sentence(table, names, fit.extent)

    def figures(order: Sequence[str] | None, subgroups: Subgroups) -> dict[str, Figure]:
        return {
            f"A forest plot of the {quantity.name}": forest(
                {"Pooled": fit},
                outcome,
                names[outcome],
                order=order,
                subgroups=subgroups,
                better=named.better,
            )
            for outcome, quantity in zip(names, pooled, strict=True)
        }

    return Review(
        table,
        fit,
        partial(refit_like, fit),
        pooled,
        most_refits=40 if len(names) < 5 else 10,
        details=new_study,
        findings={
            "Result": " ".join(filter(None, [*results, sentences.robust_doubts(fit), *compared])),
            "Evidence": page.text(evidence),
            "Heterogeneity": heterogeneity_sentence(fit, names),
        },
        methods=methods_paragraph(fit),
        figures=figures,
    )
