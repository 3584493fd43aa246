"""Tables and sentences for a meta-analysis of test accuracy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import pandas as pd
from matplotlib.figure import Figure

from metalib import plots
from metalib.base.words import METHOD_NAME, counted, joined
from metalib.formatting import (
    RateUnit,
    enough_decimals,
    in_percent,
    interval_table,
    limits,
    number,
    percent,
    ratio_text,
    with_interval,
    with_se,
)
from metalib.models.accuracy.clinical import FunnelTest, predictive_values, revman_parameters
from metalib.models.accuracy.clinical import deeks_test as deeks_test
from metalib.models.accuracy.clinical import prevalences_of as prevalences_of
from metalib.models.accuracy.model import MEASURES, AccuracyResult
from metalib.models.shared.options import choose, yes_or_no
from metalib.models.shared.result import Estimate
from metalib.plots.forest import Subgroups
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.manuscript import Passage
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import UNNAMED, Names, people_tested
from metalib.tables import check

_MODELS = ("binomial", "normal")
_OF_ONE_MODEL = ("method", "se", "correction", "correct", "nodes")


def studies_table(normal: AccuracyResult) -> pd.DataFrame:
    """Each study's counts, and the logits that the normal model works from."""
    studies = normal.study_estimates()
    logits = normal.as_outcomes() if normal.outcomes else pd.DataFrame()
    columns = {}
    for measure in MEASURES:
        rows, heading = studies.loc[measure], measure.capitalize()
        columns[heading, "Count"] = [f"{row.events:,}/{row.total:,}" for row in rows.itertuples()]
        columns[heading, "%"] = [in_percent(Estimate(rate)) for rate in rows.proportion]
        if measure in normal.outcomes:
            pairs = logits[[f"{measure}_estimate", f"{measure}_se"]].to_numpy()
            columns[heading, "Logit (SE)"] = [with_se(logit, se, 3) for logit, se in pairs]
    return pd.DataFrame(columns, index=rows.index.rename("Study"))


def models_table(fits: Mapping[str, AccuracyResult]) -> pd.DataFrame:
    """The parameters of several fits."""
    rows: dict[str, dict[tuple[str, str], str]] = {}
    for name, fit in fits.items():
        rows[name] = {}
        for measure in MEASURES:
            heading = f"Logit {measure}"
            rows[name][heading, "Mean (SE)"] = with_se(*fit[f"logit_{measure}"][:2], 3)
            rows[name][heading, "τ²"] = number(fit[f"tau2_{measure}"].estimate, 3)
        rows[name]["", "ρ"] = number(fit["rho"].estimate)
    return pd.DataFrame.from_dict(rows, orient="index")


def summary_table(fit: AccuracyResult) -> pd.DataFrame:
    """What a clinician reads, then the same fit in the HSROC parameters."""
    rows: dict[tuple[str, str], tuple[Estimate, int]] = {}
    for measure in MEASURES:
        rows["Summary point", f"{measure.capitalize()} (%)"] = fit[measure].times(100), 1
    rows["Summary point", "Likelihood ratio of a positive test"] = fit["lr_positive"], 2
    rows["Summary point", "Likelihood ratio of a negative test"] = fit["lr_negative"], 2
    rows["Summary point", "Diagnostic odds ratio"] = fit["dor"], 1
    for measure in MEASURES:
        span = fit[f"prediction_{measure}"].times(100)
        rows["Prediction for a new study", f"{measure.capitalize()} (%)"] = span, 1
    area = fit.hsroc_area()
    rows["HSROC curve", "Area under the whole curve"] = area.auc, 2
    observed = RateUnit().span(Estimate(math.nan, math.nan, *area.specificities))
    rows["HSROC curve", f"Mean sensitivity at specificities of {observed} (%)"] = (
        area.partial.times(100),
        1,
    )
    for term, name in {
        "lambda": "Accuracy Λ",
        "theta": "Threshold Θ",
        "beta": "Shape β",
        "var_accuracy": "Variance of accuracy",
        "var_threshold": "Variance of threshold",
    }.items():
        rows["HSROC parameters", name] = fit[f"hsroc_{term}"], 2
    return interval_table(rows, fit.level)


def studies_sentence(fit: AccuracyResult, names: Names = UNNAMED) -> str:
    """How much evidence there is, as a clause."""
    tp, fn, fp, tn = map(int, fit.counts.drop(columns="study").sum())
    return people_tested(fit, tp + fn, fp + tn, names)


def pooled_phrase(fit: AccuracyResult) -> str:
    """Both measures with their intervals."""
    # Percent throughout, with more decimals near 100.
    units = {m: RateUnit.suiting(max(fit[m].estimate, 0.5)) for m in MEASURES}
    return joined(
        f"a {measure} of {unit.sentence(fit[measure], fit.level)}"
        for measure, unit in units.items()
        if not math.isnan(fit[measure].estimate)
    )


def methods_paragraph(fit: AccuracyResult) -> str:
    """The method, as it could stand in a manuscript."""
    how = "The random effects are normal on the logit scale." if fit.modelled else ""
    sources = ["Reitsma et al. 2005"] if fit.correlated else []
    if fit.modelled and fit.family == "binomial":
        sources.append("Chu and Cole 2006" if fit.correlated else "Hamza et al. 2008")
    if not math.isnan(fit["hsroc_beta"].estimate):
        how += " The summary ROC curve follows from the same fit (Harbord et al. 2007)."
    aim = "We pooled sensitivity and specificity"
    return page.text(sentences.methods(fit, aim, how, sources=sources))


def results_paragraph(fit: AccuracyResult, names: Names = UNNAMED) -> str:
    """The result, as it could stand in a manuscript."""
    text = f"In all, {studies_sentence(fit, names)}. {names.subject} had {pooled_phrase(fit)}."
    if not math.isnan(fit["dor"].estimate):
        text += (
            f" The likelihood ratio was {ratio_text(fit['lr_positive'], 1)} for a positive test "
            f"and {ratio_text(fit['lr_negative'])} for a negative one."
        )
    if not math.isnan(fit["rho"].estimate):
        edge = ", on the boundary" if abs(fit["rho"].estimate) == 1 else ""
        text += f" The between-study correlation was {number(fit['rho'].estimate)}{edge}"
        kind = "Wald" if fit.options.get("rho_interval") == "wald" else "profile"
        has_limits = not math.isnan(fit["rho"].lower)
        text += f" ({kind} interval {limits(fit['rho'])})." if has_limits else "."
    return f"{text} {heterogeneity_sentence(fit)}"


def per_thousand_table(fit: AccuracyResult, prevalences: Sequence[float]) -> pd.DataFrame:
    """What would happen to 1,000 people at each prevalence."""
    columns = {}
    for prevalence, values in predictive_values(fit, prevalences).iterrows():
        cells: dict[str, str] = {}
        for measure, share, right, wrong in (
            ("sensitivity", prevalence, "True positives", "False negatives (missed)"),
            ("specificity", 1 - prevalence, "True negatives", "False positives (false alarms)"),
        ):
            people = 1000 * share
            correct = fit[measure].times(people)
            rest = Estimate(
                people - correct.estimate, math.nan, people - correct.upper, people - correct.lower
            )
            decimals = 0 if people >= 20 else 1
            # "0 missed" would be a promise. Both rows get the same decimals, so that they add up.
            decimals = max(enough_decimals(part, decimals, ends=(0,)) for part in (correct, rest))
            cells |= {right: with_interval(correct, decimals), wrong: with_interval(rest, decimals)}
        for name, label in {"ppv": "Positive", "npv": "Negative"}.items():
            rates = values[[name, f"{name}_lower", f"{name}_upper"]]
            cells[f"{label} predictive value (%)"] = RateUnit().cell(*rates)
        columns["Prevalence", percent(prevalence, None)] = pd.Series(cells)
    return pd.DataFrame(columns)


def findings_table(fit: AccuracyResult, prevalences: Sequence[float]) -> pd.DataFrame:
    """`per_thousand_table` as GRADE lays it out. The certainty is left for the reviewers."""
    table, studies = per_thousand_table(fit, prevalences), fit.study_estimates()
    evidence = []
    for measure in MEASURES:
        totals = studies.total[measure][lambda total: total > 0]
        count = len(set(check(fit.table, "accuracy").studies_of(totals.index)))
        evidence += 2 * [f"{totals.sum():,.0f} ({counted(count, 'study', 'studies')})"]
    return pd.concat(
        [
            table,
            pd.DataFrame(
                {("", "Participants (studies)"): evidence, ("", "Certainty (GRADE)"): ""},
                table.index[: len(evidence)],
            ),
        ],
        axis=1,
    ).rename_axis("Test result")


def revman_table(fit: AccuracyResult) -> pd.DataFrame:
    """Review Manager's parameters, with a minus sign that it can read."""
    rows = {
        (group, name): number(value, 4).replace("−", "-")
        for group, parameters in revman_parameters(fit).items()
        for name, value in parameters.items()
    }
    return pd.Series(rows, name="Value").to_frame()


def funnel_sentence(test: FunnelTest) -> str:
    """The result of Deeks's test, or why there is none."""
    return sentences.asymmetry_sentence(test, "Deeks's test of funnel-plot asymmetry", "accuracy")


def funnel_passage(test: FunnelTest) -> Passage:
    """For the manuscript: the result of Deeks's test, or why there is none."""
    if test.reason:
        return Passage(funnel_sentence(test))
    methods = "We tested for funnel-plot asymmetry at the 10% level by Deeks's test"
    return Passage(funnel_sentence(test), methods, "Deeks et al. 2005")


def heterogeneity_sentence(fit: AccuracyResult) -> str:
    """The prediction intervals of both measures."""
    parts = [
        f"a {measure} of {RateUnit().span(fit[f'prediction_{measure}'])}"
        for measure in MEASURES
        if not math.isnan(fit[f"prediction_{measure}"].lower)
    ]
    if not parts:
        return "These studies do not allow a prediction interval."
    return f"For a new study, the {percent(fit.level, None)} prediction was {joined(parts)}."


def each_model(fit: AccuracyResult) -> dict[str, AccuracyResult]:
    """The fit, and then the others of the binomial and normal models, joint and separate."""
    model, joint = (
        choose("model", fit.options["model"], _MODELS),
        yes_or_no("joint", fit.options["joint"]),
    )
    fits = {(model, joint): fit}
    for other, together in product(_MODELS, (True, False)):
        if (other, together) not in fits:
            defaults = {} if other == model else dict.fromkeys(_OF_ONE_MODEL)
            fits[other, together] = fit.refit(model=other, joint=together, **defaults)
    return {
        f"{name.capitalize()}, {'joint' if together else 'separate'}": each
        for (name, together), each in fits.items()
    }


def methods_note(fits: Mapping[str, AccuracyResult]) -> str:
    """How each family of models was fitted."""
    methods = {
        fit.family: METHOD_NAME[fit.method] for fit in fits.values() if fit.method in METHOD_NAME
    }
    return " ".join(
        f"The {name} models are fitted by {method}." for name, method in methods.items()
    )


def review_of(table: pd.DataFrame, fit: AccuracyResult, names: Names) -> Review:
    """A review that follows the sensitivity and the specificity."""
    studies = fit.study_estimates()
    # Percent throughout, with more decimals near 100.
    rates = [
        Quantity(
            m.capitalize(),
            m,
            100,
            1,
            studies.proportion[m],
            "%",
            (0, 100),
            weights=studies.total[m],
        )
        for m in MEASURES
    ]
    ratios = {
        "lr_positive": "Likelihood ratio of a positive test",
        "lr_negative": "Likelihood ratio of a negative test",
        "dor": "Diagnostic odds ratio",
    }
    details = [
        Quantity(name, term, 1, 1 if term == "dor" else 2, ends=(0,))
        for term, name in ratios.items()
    ]
    details += [
        replace(rate, name=f"{rate.name} in a new study", term=f"prediction_{measure}")
        for measure, rate in zip(MEASURES, rates, strict=True)
    ]

    def figures(order: Sequence[str] | None, subgroups: Subgroups) -> dict[str, Figure]:
        forest = plots.coupled_forest(fit, order=order, subgroups=subgroups)
        roc = plots.roc_plane(fit, subgroups=subgroups)
        return {"Forest plots of sensitivity and specificity": forest, "The ROC plane": roc}

    return Review(
        table,
        fit,
        partial(refit_like, fit),
        rates,
        details=details,
        findings={
            "Result": f"{names.subject} had {pooled_phrase(fit)}.",
            "Evidence": f"In all, {studies_sentence(fit, names)}.",
            "Heterogeneity": heterogeneity_sentence(fit),
        },
        methods=methods_paragraph(fit),
        figures=figures,
    )
