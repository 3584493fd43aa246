"""The tables and sentences of the report on Hamza, van Houwelingen and Stijnen 2008."""

import math
from collections.abc import Mapping
from itertools import product

import pandas as pd
from scipy.special import expit

from metalib.base.notes import of_kind, without
from metalib.base.words import MODEL_NAME, counted
from metalib.formatting import limits, number, percent, rate_unit, with_se
from metalib.models.proportions.model import ProportionsResult
from metalib.models.shared.result import Result
from metalib.papers.ledger import Entry, count
from metalib.review.sentences import named_notes
from metalib.simulation.runner import statistic

_METHODS = ("normal", "binomial")
# By measure, and then by model or variant.
FitsByMeasure = dict[str, dict[str, ProportionsResult]]


def failed_fits(simulation: pd.DataFrame) -> tuple[int, int]:
    """How many analyses failed, and how many there were."""
    failed = simulation[simulation.statistic == "failed"]
    return round((failed.value * failed.sets).sum()), int(failed.sets.sum())


def coverage_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """Coverage in percent, by scenario, laid out as the paper's Table 2."""
    columns = {
        (name, method.capitalize(), interval): statistic(
            simulation, method, term, interval.lower()
        ).value.map(lambda share: number(100 * share, 1))
        for term, name in {"logit_mean": "Mean logit", "tau2": "τ²"}.items()
        for method in _METHODS
        for interval in ("Wald", "Profile")
    }
    labels = [
        (
            f"{s.studies} studies",
            f"{percent(expit(s.logit_mean), 0)}, τ² {s.tau2:.1f}, size {s.size}",
        )
        for s in statistic(simulation, "normal", "fit", "failed").itertuples()
    ]
    return pd.DataFrame(columns).set_axis(pd.MultiIndex.from_tuples(labels))


def beside_symmetric(simulation: pd.DataFrame) -> pd.DataFrame:
    """The skewed scenarios, with the symmetric ones that differ from them in nothing else."""
    others = ["studies", "logit_mean", "tau2", "size"]
    return simulation[simulation.groupby(others)["skew"].transform("min") < 1]


def skew_table(simulation: pd.DataFrame) -> pd.DataFrame:
    """Bias and profile coverage of the mean logit, with Monte Carlo errors, by degree of skew."""
    ordered = simulation.sort_values(["studies", "size", "skew"], ascending=[True, True, False])
    columns = {}
    for title, name, factor, decimals in (
        ("Bias", "bias", 1, 3),
        ("Coverage (%)", "profile", 100, 1),
    ):
        for method in _METHODS:
            measures = statistic(ordered, method, "logit_mean", name)
            columns[title, method.capitalize()] = [
                with_se(factor * row.value, factor * row.mcse, decimals)
                for row in measures.itertuples()
            ]
    labels = [
        (f"{s.studies} studies of size {s.size}", "No skew" if s.skew == 1 else f"γ = {s.skew:g}")
        for s in measures.itertuples()
    ]
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(labels))


def zero_rules(found: pd.DataFrame, missed: pd.DataFrame | None = None) -> pd.DataFrame:
    """Coverages of τ² in percent under each treatment of an estimate of 0, then `missed` counts."""
    shares = found  # a released name
    table = shares.map(lambda share: number(100 * share, 1))
    table["published"] = shares.published.map(lambda share: number(100 * share, 0))
    if missed is not None:
        counts = missed.map(lambda entries: number(entries, 0)).assign(published="")
        labels = [("Entries that differ, in all scenarios", f"{i} intervals") for i in missed.index]
        table = pd.concat([table, counts.set_axis(pd.Index(labels, tupleize_cols=False))])
    rules = [("Fits at 0 are", rule) for rule in shares.columns[1:]]
    table.columns = pd.MultiIndex.from_tuples([("", "Printed"), *rules])
    table.index = pd.MultiIndex.from_tuples(table.index)
    return table.loc[table.index.unique(0)]


def agreement_sentence(ledger: list[Entry]) -> str:
    """How much of the paper comes back."""
    return (
        f"Of the {count(ledger, 'Table 3')} numbers in the paper's worked example we reproduce "
        f"{count(ledger, 'Table 3', 'reproduced')}, and {count(ledger, 'Table 2', 'within_noise')} "
        f"of its {count(ledger, 'Table 2')} simulated coverages agree with ours within noise."
    )


def notes_of(*analyses: FitsByMeasure) -> list[str]:
    """Each note of these fits once, with small-sample limits for the first binomial fits alone."""
    leading = named_notes({measure: models["binomial"] for measure, models in analyses[0].items()})
    notes = list(leading)
    for fits, model in product(analyses, MODEL_NAME):
        of_model = named_notes({measure: models[model] for measure, models in fits.items()})
        opening = "" if model == "binomial" else f"{MODEL_NAME[model]}: "
        notes += [opening + note for note in without(of_model, "small_sample")]
    return list(dict.fromkeys(notes))


def estimates_table(wald: FitsByMeasure, profile: FitsByMeasure) -> pd.DataFrame:
    """Estimates with both kinds of interval, from fits by measure and then by model."""
    rows = {}
    for measure, models in wald.items():
        unit = rate_unit(models["binomial"])
        terms = {
            "logit_mean": ("Mean logit", 1, 2),
            "proportion": (f"Median ({unit.name})", unit.factor, unit.decimals),
            "tau2": ("τ²", 1, 2),
        }
        for model, fit in models.items():
            for term, (name, factor, decimals) in terms.items():
                by_wald, profiled = (
                    fit[term].times(factor),
                    profile[measure][model][term].times(factor),
                )
                rows[f"{measure.capitalize()}: {MODEL_NAME[model].lower()}", name] = {
                    "Estimate (SE)": with_se(by_wald.estimate, by_wald.se, decimals),
                    "Wald interval": limits(by_wald, decimals),
                    "Profile interval": limits(profiled, decimals),
                }
    return pd.DataFrame.from_dict(rows, orient="index")


def methods_table(fits: FitsByMeasure) -> pd.DataFrame:
    """The pooled proportion and τ² of fits by measure and then by a description."""
    rows: dict[str, dict[tuple[str, str], str]] = {}
    for measure, variants in fits.items():
        unit = rate_unit(next(iter(variants.values())))
        for name, fit in variants.items():
            rate, _, lower, upper = fit["proportion"]
            rows.setdefault(name, {}).update(
                {
                    (measure.capitalize(), f"Median ({unit.name})"): unit.cell(rate, lower, upper),
                    (measure.capitalize(), "τ²"): number(fit["tau2"].estimate),
                }
            )
    return pd.DataFrame.from_dict(rows, orient="index")


def two_arms_table(fits: Mapping[str, Result], odds_ratio: float) -> pd.DataFrame:
    """Fits of a synthetic table of two arms, under the values that it was drawn from."""
    rows = {"The truth": [number(odds_ratio), "", number(0)]}
    for name, fit in fits.items():
        ratio = fit["ratio[effect]"]
        rows[name] = [number(ratio.estimate), limits(ratio), number(fit["tau2[effect]"].estimate)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["Odds ratio", "Interval", "τ²"])


def to_report(fit: ProportionsResult) -> ProportionsResult:
    """The fit, with the small-sample interval if it warns that its own is too narrow."""
    return fit.with_interval("small_sample") if of_kind(fit.notes, "small_sample") else fit


def headline(exact: ProportionsResult, rough: ProportionsResult) -> str:
    """The binomial model's answer beside the approximation's."""
    unit = rate_unit(exact)
    pooled = unit.sentence(exact["proportion"], exact.level)
    if not exact.modelled:
        return f"{pooled}, by an exact interval: these studies do not support a model."
    widened = ", with an interval widened for so few" if exact.interval == "small_sample" else ""
    text = (
        f"{pooled} by the binomial model, from {exact.studies} studies{widened}. The usual normal "
        f"approximation gives {unit(rough['proportion'].estimate)}."
    )
    new = exact["prediction"]
    if math.isnan(new.lower):
        return text
    return f"{text} In a new study the truth may be from {unit(new.lower)} to {unit(new.upper)}."


def at_zero_sentence(models: dict[str, ProportionsResult], measure: str) -> str:
    """Whether each model's profile interval for τ² reaches zero."""
    exact, rough = (models[model] for model in MODEL_NAME)
    verdict = {
        (True, True): f"both models reject one {measure} common to all studies",
        (True, False): f"only the binomial model rejects one {measure} common to all studies",
        (False, True): f"only the approximation rejects one {measure} common to all studies",
        (False, False): f"neither model rejects one {measure} common to all studies",
    }[exact["tau2"].lower > 0, rough["tau2"].lower > 0]
    first, second = (number(fit.profile("tau2", [0]).iloc[0]) for fit in (exact, rough))
    return (
        f"For the {measure}, $D$ at $\\tau^2 = 0$ is {first} under the binomial model and {second} "
        f"under the approximation, so {verdict}."
    )


def nodes_sentence(
    by_nodes: dict[int, ProportionsResult], settled: ProportionsResult, measure: str
) -> str:
    """What the Laplace approximation gives, and from where the estimates stand still."""
    tolerance = 0.001
    moving = [n for n, fit in by_nodes.items() if fit.convergence.integration_error > tolerance]
    enough = max(moving, default=0) + 1
    outcome = (
        f"from {counted(enough, 'node', 'nodes')} on, the estimates are within {tolerance} of "
        "their final values"
        if enough in by_nodes
        else f"{max(by_nodes)} nodes are still too few"
    )
    return (
        f"For the {measure}, one node gives $\\tau^2$ = {number(by_nodes[1]['tau2'].estimate, 3)} "
        f"in place of {number(settled['tau2'].estimate, 3)}; {outcome}, and we used "
        f"{settled.convergence.nodes}."
    )


def contrast_sentence(models: dict[str, ProportionsResult], measure: str) -> str:
    """What the normal approximation makes of the same studies."""
    unit, exact, rough = rate_unit(models["binomial"]), models["binomial"], models["normal"]
    return (
        f"For the {measure}, the approximation gives {unit(rough['proportion'].estimate)} where "
        f"the binomial model gives {unit(exact['proportion'].estimate)}, and a τ² of "
        f"{number(rough['tau2'].estimate)} against {number(exact['tau2'].estimate)}."
    )
