"""Tables and sentences for a meta-analysis of proportions."""

import math

import pandas as pd

from metalib.models.proportions import ProportionsResult
from metalib.reporting.numbers import RateUnit, interval_table, limits, number, percent, with_se
from metalib.reporting.words import MODEL_NAME, counted


def rate_unit(fit: ProportionsResult) -> RateUnit:
    """The unit that suits the pooled proportion or, if that is 0, its upper limit."""
    return RateUnit.suiting(fit["proportion"].estimate or fit["proportion"].upper)


def estimates_table(
    wald: dict[str, dict[str, ProportionsResult]], profile: dict[str, dict[str, ProportionsResult]]
) -> pd.DataFrame:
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
                found, profiled = (
                    fit[term].times(factor),
                    profile[measure][model][term].times(factor),
                )
                rows[f"{measure.capitalize()}: {MODEL_NAME[model].lower()}", name] = {
                    "Estimate (SE)": with_se(found.estimate, found.se, decimals),
                    "Wald interval": limits(found, decimals),
                    "Profile interval": limits(profiled, decimals),
                }
    return pd.DataFrame.from_dict(rows, orient="index")


def methods_table(fits: dict[str, dict[str, ProportionsResult]]) -> pd.DataFrame:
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


def studies_sentence(fit: ProportionsResult, measure: str) -> str:
    """How much evidence there is, and how many studies have an empty cell."""
    studies = fit.study_estimates()
    extreme = int(studies.proportion.isin([0, 1]).sum())
    sentence = (
        f"The {measure} rests on {studies.total.sum():,} people in "
        f"{counted(fit.studies, 'study', 'studies')} (@fig:forest-{measure})"
    )
    return sentence + (f", {extreme} of which observed 0% or 100%." if extreme else ".")


def evidence_sentence(fit: ProportionsResult) -> str:
    """How many studies, events and participants there are."""
    events, people = fit.study_estimates()[["events", "total"]].sum()
    return (
        f"In all, {counted(fit.studies, 'study', 'studies')} reported "
        f"{counted(events, 'event', 'events')} among {people:,} participants."
    )


def summary_table(fit: ProportionsResult) -> pd.DataFrame:
    """The pooled proportion and the measures of heterogeneity."""
    unit = rate_unit(fit)
    rows = {
        f"Pooled proportion ({unit.name})": (fit["proportion"].times(unit.factor), unit.decimals),
        f"Prediction for a new study ({unit.name})": (
            fit["prediction"].times(unit.factor),
            unit.decimals,
        ),
        "τ², on the logit scale": (fit["tau2"], 2),
        "I² (%)": (fit["i2"].times(100), 0),
    }
    return interval_table(rows, fit.level)


def studies_table(fit: ProportionsResult) -> pd.DataFrame:
    """Each study's counts, with its observed and shrunken proportions."""
    unit, studies = rate_unit(fit), fit.study_estimates()
    columns = {name.capitalize(): studies[name].map("{:,}".format) for name in ("events", "total")}
    for heading, names in {
        "Observed": ["proportion", "lower", "upper"],
        "Shrunken": ["shrunken", "shrunken_lower", "shrunken_upper"],
    }.items():
        columns[f"{heading} ({unit.name})"] = [unit.cell(*row) for row in studies[names].to_numpy()]
    return pd.DataFrame(columns).rename_axis("Study")


def headline(exact: ProportionsResult, rough: ProportionsResult) -> str:
    """The binomial model's answer beside the approximation's."""
    unit = rate_unit(exact)
    found = unit.sentence(exact["proportion"], exact.level)
    if not exact.modelled:
        return f"{found}, by an exact interval: these studies do not support a model."
    return (
        f"{found} across {exact.studies} studies by the binomial model. The usual normal "
        f"approximation gives {unit(rough['proportion'].estimate)}."
    )


def methods_sentence(fits: dict[str, ProportionsResult]) -> str:
    """The method, as it could stand in a manuscript."""
    if not any(fit.modelled for fit in fits.values()):
        return "No random-effects model could be fitted, so we give an exact interval."
    return (
        "We pooled proportions with a binomial model with normal random effects on the logit "
        "scale, fitted by maximum likelihood, and give profile-likelihood intervals."
    )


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


def pooled_sentence(fit: ProportionsResult, measure: str) -> str:
    """The result, as it could stand in a manuscript."""
    unit = rate_unit(fit)
    pooled = f"The pooled {measure} was {unit.sentence(fit['proportion'], fit.level)}"
    if not fit.modelled:
        return f"{pooled}, by an exact interval for all participants together."
    sentence = (
        f"{pooled}, with a between-study variance of {number(fit['tau2'].estimate)} "
        f"({limits(fit['tau2'])}) on the logit scale and I² = {percent(fit['i2'].estimate, 0)}."
    )
    if math.isnan(fit["prediction"].lower):
        return sentence
    level = percent(fit.level, None)
    return f"{sentence} Its {level} prediction interval was {unit.span(fit['prediction'])}."


def contrast_sentence(models: dict[str, ProportionsResult], measure: str) -> str:
    """What the normal approximation makes of the same studies."""
    unit, exact, rough = rate_unit(models["binomial"]), models["binomial"], models["normal"]
    return (
        f"For the {measure}, the approximation gives {unit(rough['proportion'].estimate)} where "
        f"the binomial model gives {unit(exact['proportion'].estimate)}, and a τ² of "
        f"{number(rough['tau2'].estimate)} against {number(exact['tau2'].estimate)}."
    )
