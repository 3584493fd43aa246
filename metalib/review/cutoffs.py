"""Tables, sentences and sections for a continuous marker with many cut-offs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from metalib.base.errors import MetalibError
from metalib.base.notes import Note, of_kind
from metalib.base.words import capitalised, counted, joined
from metalib.formatting import (
    RateUnit,
    decimals_for,
    in_percent,
    limits,
    number,
    percent,
    with_interval,
)
from metalib.models.accuracy.counts import MEASURES
from metalib.models.accuracy.model import AccuracyResult
from metalib.models.shared.result import Estimate
from metalib.models.thresholds.continuous_result import GROUPS, ContinuousResult, cutoff_name
from metalib.models.thresholds.model import ThresholdsResult
from metalib.plots.cutoffs import marker_distributions, rates_by_cutoff, roc_with_cutoffs
from metalib.plots.forest import Subgroups
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import UNNAMED, Names
from metalib.review.thresholds import evidence_sentence, headline


def with_curve(
    table: pd.DataFrame, fit: ThresholdsResult, thresholds: str | None = None
) -> ThresholdsResult:
    """The fit or, if the MREM gave no curve and offered it, the continuous model in its place."""
    for offer in of_kind(fit.notes, "caution"):
        if offer.values.get("offer"):
            reason = (
                f"The MREM gave no summary curve. {offer.values['finding']} So the continuous "
                "model was fitted to all the cut-offs."
            )
            try:
                other = fit.refit(table, model="continuous")
            except MetalibError as error:
                failure = Note("caution", f"The continuous model gave no curve either. {error}")
                return replace(fit, notes=(*fit.notes, failure))
            return replace(other, notes=(*other.notes, Note("simplification", reason)))
    return fit


def cutoffs_table(fit: ContinuousResult) -> pd.DataFrame:
    """Accuracy at the chosen cut-offs and the best one, with how many studies report each."""
    rows = {}
    for cutoff, key, label in _rows(fit):
        row = {"Studies reporting it": "" if key == "best" else f"{fit.reporting.get(cutoff, 0)}"}
        for measure in MEASURES:
            name, new = capitalised(measure), fit[f"prediction_{measure}_at[{key}]"].times(100)
            row[f"{name} (%)"] = in_percent(fit[f"{measure}_at[{key}]"])
            row[f"{name} in a new study"] = limits(new, 1)
        rows[label] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Cut-off")


def weights_table(fit: ContinuousResult) -> pd.DataFrame:
    """The best cut-off under several weights on sensitivity."""
    rows = {}
    for weight in sorted({1 / 3, 0.5, 2 / 3, fit.weight}):
        best = fit.best_cutoff(weight)
        row = {"Best cut-off": "none"} | {f"{capitalised(m)} (%)": "" for m in MEASURES}
        if math.isfinite(best.estimate):
            rates = fit.rates([best.estimate]).droplevel("cutoff")
            outside = ", extrapolated" if rates.extrapolated.any() else ""
            row["Best cut-off"] = with_interval(best, decimals_for(best.se)) + outside
            for measure in MEASURES:
                row[f"{capitalised(measure)} (%)"] = in_percent(Estimate(*rates.loc[measure][:4]))
        rows[f"{weight:.2g}"] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Weight on sensitivity")


def check_table(fit: ContinuousResult, alone: Mapping[float, AccuracyResult]) -> pd.DataFrame:
    """The model's rates beside those from pooling each cut-off on its own."""
    rows = {}
    for cutoff, own in alone.items():
        name, row = cutoff_name(cutoff), {("", "Studies"): f"{own.studies}"}
        for measure in MEASURES:
            heading = f"{capitalised(measure)} (%)"
            row[heading, "Model"] = number(100 * fit[f"{measure}_at[{name}]"].estimate, 1)
            row[heading, "Pooled alone"] = in_percent(own[measure])
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Cut-off")


def misfit(fit: ContinuousResult, alone: Mapping[float, AccuracyResult]) -> str:
    """Where pooling a cut-off on its own contradicts the model, if anywhere.

    That is where its small-sample interval misses the model. One or two studies cannot measure the
    spread between studies, so their interval has to miss the model's range for a new study.
    """
    outside: dict[str, list[str]] = {}
    for cutoff, own in alone.items():
        name, pooled = cutoff_name(cutoff), own.estimates_with("small_sample")
        for measure in MEASURES:
            new_study = fit[f"prediction_{measure}_at[{name}]"]
            lowest, highest = new_study[2:] if own.studies < 3 else [new_study.estimate] * 2
            if highest < pooled[measure].lower or lowest > pooled[measure].upper:
                outside.setdefault(measure, []).append(name)
    if not outside:
        return ""
    where = "; and ".join(f"{measure} at {joined(names)}" for measure, names in outside.items())
    return (
        f"For {where}, pooling the cut-off on its own differs from the model by more than chance "
        "and the spread between studies explain. Either the logistic shape fits poorly there, or "
        "the studies that report such a cut-off differ from the rest."
    )


def parameters_table(fit: ContinuousResult) -> pd.DataFrame:
    """Each group's distribution, and how much it varies between studies."""
    columns = {}
    for group in GROUPS:
        values = {"Location": fit[f"location[{group}]"], "Scale": fit[f"scale[{group}]"]}
        values["Variance of the location"] = fit[f"var_location[{group}]"]
        if fit.random_scale:
            values["Variance of the log scale"] = fit[f"var_log_scale[{group}]"]
        columns[capitalised(group)] = {
            name: with_interval(value, decimals_for(value.se)) for name, value in values.items()
        }
    return pd.DataFrame(columns)


def best_sentence(fit: ContinuousResult) -> str:
    """The best cut-off, and the accuracy there."""
    best, unit = fit["best_cutoff"], RateUnit()
    rule = "Youden's index" if fit.weight == 0.5 else f"a weight of {fit.weight:g} on sensitivity"
    if math.isnan(best.estimate):
        return f"By {rule}, no cut-off did clearly better than giving everybody the same result."
    decimals = decimals_for(best.se)
    rates = [f"{m} was {unit.sentence(fit[f'{m}_at[best]'], fit.level)}" for m in MEASURES]
    outside = fit.rates([best.estimate]).extrapolated.any()
    return (
        f"By {rule} the best cut-off was {number(best.estimate, decimals)} "
        f"({percent(fit.level, None)} CI {limits(best, decimals)}), where {joined(rates)}."
        + (" That is outside the range of cut-offs that the studies report." if outside else "")
    )


def heterogeneity_sentence(fit: ContinuousResult) -> str:
    """The prediction intervals at the best cut-off or, if there is none, at a chosen one."""
    key, where = "best", "the best cut-off"
    if math.isnan(fit["best_cutoff"].estimate):
        key = cutoff_name(max(fit.chosen_cutoffs, key=lambda c: fit.reporting.get(c, 0)))
        where = f"a cut-off of {key}"
    spans = [f"{RateUnit().span(fit[f'prediction_{m}_at[{key}]'])} for {m}" for m in MEASURES]
    return (
        f"At {where}, the {percent(fit.level, None)} prediction interval for a new study was "
        f"{joined(spans)}."
    )


def selection_sentence(fit: ContinuousResult) -> str:
    """The warning about cut-offs that were chosen after the results were seen."""
    single = int((fit.study_points().groupby("study").size() == 1).sum())
    here = f" Here {counted(single, 'study reports', 'studies report')} a single cut-off."
    return (
        "A study that reports only the cut-off that worked best in its own data flatters the test, "
        f"and the model cannot correct for that.{here if single else ''}"
    )


def figures(fit: ContinuousResult) -> dict[str, Figure]:
    """The three figures of `section`."""
    return {
        "rates": rates_by_cutoff(fit),
        "distributions": marker_distributions(fit),
        "curve": roc_with_cutoffs(fit),
    }


def section(
    fit: ContinuousResult, drawn: Mapping[str, Figure], alone: Mapping[float, AccuracyResult]
) -> None:
    """The model and its results, given its `figures` and `fit.pooled_alone()`."""
    confidence = sentences.interval_name(fit)
    x, side = r"\log c" if fit.transform == "log" else "c", "above" if fit.high else "below"
    difference = f"m_i - {x}" if fit.high else f"{x} - m_i"
    varying = "Both vary" if fit.random_scale else "The scale is common, and the location varies"
    page.say(rf"""
        ## Accuracy at every cut-off

        The continuous model gives the marker a logistic distribution, one in the diseased and one
        in the healthy of each study $i$. The chance of a positive result, {side} a cut-off $c$, is

        $$\operatorname{{expit}}\left(\frac{{{difference}}}{{s_i}}\right),$$

        with a location $m_i$ and a scale $s_i$. {varying} between studies. The counts between a
        study's cut-offs are multinomial, so every reported cut-off is used, and an empty cell
        needs no correction. @fig:rates shows the fit, and @tab:cutoffs its values.
    """)
    page.figure(
        drawn["rates"],
        "rates",
        """Accuracy against the cut-off. A grey line joins the cut-offs of one study. The confidence
        band is for the typical study, and the prediction band for a new one.""",
        alt="Fitted sensitivity and specificity against the cut-off, over the studies' points.",
    )
    page.table(
        cutoffs_table(fit),
        "cutoffs",
        f"Accuracy in the typical study, with {confidence} intervals, and the range for a new one.",
        note="Every row rests on all the studies.",
    )
    page.advice("For other cut-offs, add `-p cutoffs A,B,C`.")
    page.say(f"""
        ## The best cut-off

        {best_sentence(fit)} Youden's index counts a point of sensitivity and a point of specificity
        alike, and is largest where the two distributions in @fig:distributions cross. If a missed
        case matters more than a false alarm, or less, @tab:weights shows how the choice moves.

        {selection_sentence(fit)}
    """)
    page.figure(
        drawn["distributions"],
        "distributions",
        """The fitted distributions of the marker in the typical study. They are shaded over the
        range of the reported cut-offs; beyond it their shape is assumed.""",
        alt="Two overlapping bell-shaped curves, for people with and without the disease.",
    )
    page.table(
        weights_table(fit),
        "weights",
        "The cut-off that maximises a weighted sum of sensitivity and specificity.",
        note="A weight of 0.5 gives Youden's index.",
    )
    page.advice("For another weight, add `-p weight W`.")
    page.say(f"## The summary curve\n\nThe test has {headline(fit)} (@fig:curve).")
    page.figure(
        drawn["curve"],
        "curve",
        "The summary ROC curve. Its bands are for the sensitivity at a given specificity.",
        alt=f"A summary ROC curve with the cut-offs marked: {headline(fit)}.",
    )
    correlation = fit["corr_location"].estimate
    page.table(
        parameters_table(fit),
        "parameters",
        f"The continuous model, for the {'logarithm of the ' if fit.transform == 'log' else ''}"
        "marker.",
        note=f"The two locations have a correlation of {number(correlation)} between studies."
        if math.isfinite(correlation)
        else "",
    )
    if alone:
        inside = (
            "Chance and the spread between studies can explain every difference. Where few studies "
            "report a cut-off, only a gross misfit would show."
        )
        page.say(f"""
            ## Does the model fit?

            @tab:check pools each cut-off on its own, from the studies that report it, with no
            assumption about the marker's distribution. {misfit(fit, alone) or inside}
        """)
        page.table(
            check_table(fit, alone),
            "check",
            f"The model beside a separate analysis of each cut-off, with {confidence} intervals.",
            note="Each is a bivariate binomial model or, with too few studies, a simpler one.",
        )


def review_of(table: pd.DataFrame, fit: ContinuousResult, names: Names = UNNAMED) -> Review:
    """A review that follows the area and the best cut-off. Its refits keep the fit's scale."""
    followed = {"Area under the curve": "auc", "Best cut-off": "best_cutoff"}
    lowest, highest = map(cutoff_name, fit.reporting.index[[0, -1]])
    how = (
        "The counts between each study's cut-offs are multinomial (Hoyer et al. 2018; Jones et "
        "al. 2019), and "
        f"values {'above' if fit.high else 'below'} a cut-off count as positive."
    )

    def group_figures(_: object, subgroups: Subgroups) -> dict[str, Figure]:
        return {} if subgroups else {"Accuracy against the cut-off": rates_by_cutoff(fit)}

    return Review(
        table,
        fit,
        partial(refit_like, fit),
        [Quantity.plain(*each, fit) for each in followed.items()],
        most_refits=5 if len(table) <= 300 else 3,
        details=[
            Quantity(f"{m} at {label}", f"{m}_at[{key}]", 100, 1, {}, "%", (0, 100))
            for _, key, label in _rows(fit)
            for m in MEASURES
        ],
        findings={
            "Result": f"{names.subject} had {headline(fit)}. {best_sentence(fit)}",
            "Evidence": f"{evidence_sentence(fit, names)} They report {len(fit.reporting)} "
            f"different cut-offs, from {lowest} to {highest}.",
            "Heterogeneity": heterogeneity_sentence(fit),
            "Caution": selection_sentence(fit),
        },
        methods=page.text(sentences.methods(fit, "We analysed all cut-offs together", how)),
        figures=group_figures,
    )


def _rows(fit: ContinuousResult) -> list[tuple[float, str, str]]:
    """The chosen cut-offs and the best, in order: the value, its name in terms, and a label."""
    rows = [(cutoff, cutoff_name(cutoff), cutoff_name(cutoff)) for cutoff in fit.chosen_cutoffs]
    if math.isfinite((best := fit["best_cutoff"]).estimate):
        rows.append(
            (best.estimate, "best", f"{number(best.estimate, decimals_for(best.se))}, best")
        )
    lowest, highest = fit.reporting.index[[0, -1]]
    return [
        (cutoff, key, label if lowest <= cutoff <= highest else f"{label}, extrapolated")
        for cutoff, key, label in sorted(rows)
    ]
