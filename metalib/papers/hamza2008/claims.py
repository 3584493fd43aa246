"""Hamza, van Houwelingen and Stijnen 2008: what we compute for each number that it prints."""

import math
from functools import partial
from itertools import product

import pandas as pd

from metalib.engines.families import empirical_logits
from metalib.models.proportions.model import fit_proportions
from metalib.models.shared.inference import critical_value
from metalib.models.shared.result import Estimate
from metalib.papers.ledger import (
    PAPER_REPLICATIONS,
    Computed,
    Entry,
    Key,
    NoData,
    Printed,
    Simulated,
    SimulatedShare,
    compare,
    printed_numbers,
)
from metalib.simulation.runner import statistic
from metalib.tables import load, proportions_of

SCENARIO = ["studies", "logit_mean", "tau2", "size"]
_INTERVALS = ("Wald", "profile")
_ZERO_RULES = ["Tested", "Left out", "Misses", "Hits"]


class _About(Simulated):
    """A simulated figure that the text gives as "about" a multiple of five."""

    def allowance(self, printed: Printed) -> float:
        return super().allowance(printed._replace(unit=5))


def ledger(simulation: pd.DataFrame) -> list[Entry]:
    """Every printed number, against the PET data and a run of the paper's scenarios."""
    claims: dict[Key, Computed | NoData] = {
        ("Discussion", "skewed random effects", "bias of the binomial model"): NoData(
            "The paper does not print the scenarios of its skewed simulation."
        )
    }
    sides = proportions_of(load("pet"))
    for measure, table in sides.items():
        claims |= _example(measure, table)
        claims["Text", f"nodes after which the {measure} stops changing", "nodes"] = NoData(
            "The paper says neither which numbers of nodes it tried, nor to how many digits."
        )
    claims |= _appendix(sides["sensitivity"]) | coverages(simulation) | _text(simulation)
    return compare("hamza2008", claims)


def hardest_scenarios(simulation: pd.DataFrame) -> pd.DataFrame:
    """The approximation's bias with small studies and the highest proportion."""
    bias = statistic(simulation, "normal", "logit_mean", "bias")
    return bias.query("size == 40 and logit_mean == 2.57")


def _text(simulation: pd.DataFrame) -> dict[Key, Computed]:
    """The results of section 4 that are in no table."""

    def in_percent(rows: pd.DataFrame, whole: float) -> Simulated:
        """The mean downward bias of some scenarios, with our Monte Carlo error and the paper's."""
        variance = (rows.mcse**2 * (1 + rows.sets / PAPER_REPLICATIONS)).sum() / len(rows) ** 2
        return _About(-100 * rows.value.mean() / whole, 100 * math.sqrt(variance) / whole)

    # "Or more" makes the printed figure the least of these biases, which is at the smaller τ².
    least = hardest_scenarios(simulation).query("tau2 == 0.3")
    logits = in_percent(least, 1)
    cause = (
        f"The bias is {logits.value / 100:.2f} on the logit scale. The paper seems to have written "
        "that as a percentage, without dividing by the true logit of 2.57."
    )
    few = statistic(simulation, "binomial", "tau2", "bias").query("studies == 10 and tau2 == 1")
    coverage = statistic(simulation, "normal", "logit_mean", "wald").nsmallest(1, "value").iloc[0]
    return {
        ("Text", "normal, mean logit, size 40, median 0.93", "least downward bias, about %"): (
            in_percent(least, 2.57).or_else((logits, cause))
        ),
        ("Text", "binomial, τ² of 1, few studies", "downward bias, about %"): in_percent(few, 1),
        ("Text", "normal, mean logit", "lowest coverage, %"): SimulatedShare(
            100 * coverage.value, int(coverage.sets), whole=100
        ),
    }


def zero_rule_table(simulation: pd.DataFrame, entries: list[Entry]) -> pd.DataFrame:
    """The coverages of τ² that differ, under each treatment of an estimate of 0."""
    differing = {
        (e["row"], e["column"]): float(e["published"]) for e in entries if e["verdict"] == "differs"
    }
    rows = {
        (f"{method.capitalize()} model, {interval} interval", row): {"published": differing[key]}
        | {rule: share.value for rule, share in _under_zero_rules(measures, interval).items()}
        for interval in _INTERVALS
        for (row, method), measures in _by_scenario(simulation).items()
        if (key := (row, f"τ², {method}, {interval}")) in differing
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["published", *_ZERO_RULES])


def missed_by_zero_rule(simulation: pd.DataFrame) -> pd.DataFrame:
    """How many printed coverages of τ² each treatment of an estimate of 0 fails to give."""
    printed = printed_numbers("hamza2008")
    misses = pd.DataFrame(
        {"interval": interval.capitalize(), "rule": rule}
        | {
            "missed": not share.agrees(
                Printed.of(printed["Table 2", row, f"τ², {method}, {interval}"])
            )
        }
        for interval in _INTERVALS
        for (row, method), measures in _by_scenario(simulation).items()
        for rule, share in _under_zero_rules(measures, interval).items()
    )
    return misses.pivot_table("missed", "interval", "rule", "sum", sort=False)[_ZERO_RULES]


def _example(measure: str, table: pd.DataFrame) -> dict[Key, Computed]:
    normal = partial(fit_proportions, table, model="normal", correct="all")
    fits = {
        "normal": (normal(), normal(method="ML")),
        "binomial": (fit_proportions(table, interval="wald"), fit_proportions(table)),
    }
    names = {"logit_mean": "logit {}", "proportion": "{}", "tau2": "τ² of logit {}"}
    claims = {}
    for (model, (wald, profile)), (term, name) in product(fits.items(), names.items()):
        row = f"{model}, {name.format(measure)}"
        value = wald[term]
        claims["Table 3", row, "estimate"] = Computed(value.estimate)
        claims["Table 3", row, "SE"] = Computed(value.se)
        claims["Table 3", row, "Wald lower"] = Computed(value.lower)
        reasons = [_with_t_quantile(value)] if term == "tau2" else []
        claims["Table 3", row, "Wald upper"] = Computed(value.upper).or_else(*reasons)
        claims["Table 3", row, "profile lower"] = Computed(profile[term].lower)
        claims["Table 3", row, "profile upper"] = Computed(profile[term].upper)
    percent = {model: 100 * wald["proportion"].estimate for model, (wald, _) in fits.items()}
    percent["difference"] = percent["binomial"] - percent["normal"]
    return claims | {
        ("Section 5", f"median {measure}, %", c): Computed(v) for c, v in percent.items()
    }


def _with_t_quantile(tau2: Estimate) -> tuple[Computed, str]:
    quantile = critical_value(0.95, df=1000)
    upper = tau2.estimate * math.exp(quantile * tau2.se / tau2.estimate)
    return Computed(upper), (
        f"The paper's SAS code sets df=1000, which makes the multiplier {quantile:.4f} and not "
        f"{critical_value(0.95):.4f}. With it we get {upper:.3f}."
    )


def _appendix(table: pd.DataFrame) -> dict[Key, Computed]:
    columns = empirical_logits(table.events.to_numpy(), table.total.to_numpy(), 0.5)
    return {
        ("Appendix", f"study {study}", name): Computed(value)
        for name, values in zip(("logit sensitivity", "variance"), columns, strict=True)
        for study, value in zip(table.study, values, strict=True)
    }


def _by_scenario(simulation: pd.DataFrame) -> dict[tuple[str, str], pd.DataFrame]:
    return {
        (f"{studies} studies, mean {mean:.2f}, τ² {tau2:.2f}, size {size}", method): (
            measures.set_index(["term", "statistic"])
        )
        for (studies, mean, tau2, size, method), measures in simulation.groupby(
            [*SCENARIO, "method"]
        )
    }


def coverages(simulation: pd.DataFrame) -> dict[Key, Computed]:
    """Our figures for Table 2, under the paper's names."""
    claims: dict[Key, Computed] = {}
    for (row, method), measures in _by_scenario(simulation).items():
        for (term, name), interval in product(
            {"logit_mean": "mean", "tau2": "τ²"}.items(), _INTERVALS
        ):
            value, sets = measures.loc[(term, interval.lower()), ["value", "sets"]]
            key = ("Table 2", row, f"{name}, {method}, {interval}")
            claims[key] = SimulatedShare(value, int(sets))
    return claims


def _under_zero_rules(measures: pd.DataFrame, interval: str) -> dict[str, SimulatedShare]:
    """The coverage of τ² under each treatment of the fits that estimate it at 0."""
    name, sets = interval.lower(), int(measures.sets["tau2", "zero"])
    misses, hits = (measures.value["tau2", f"{name}_zero_{rule}"] for rule in ("misses", "covers"))
    positive = 1 - (hits - misses)
    rules = {
        "Left out": SimulatedShare(
            misses / positive if positive else math.nan, round(positive * sets)
        ),
        "Misses": SimulatedShare(misses, sets),
        "Hits": SimulatedShare(hits, sets),
    }
    if interval == "profile":
        rules["Tested"] = SimulatedShare(measures.value["tau2", name], sets)
    return rules
