"""Tables and sentences for the joint meta-analysis of several tests."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib import plots
from metalib.base.words import capitalised, joined, readable, spoken
from metalib.engines import cross_tables
from metalib.engines.arrays import Array
from metalib.formatting import (
    UNDEFINED,
    RateUnit,
    enough_decimals,
    in_percent,
    limits,
    number,
    percent,
    with_interval,
)
from metalib.models.accuracy.counts import MEASURES
from metalib.models.bayes import sampling as sampling
from metalib.models.paired.counts import JOINT_RATES
from metalib.models.paired.result import PairedResult
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.result import Estimate, Result
from metalib.plots.forest import Subgroups
from metalib.publishing import page
from metalib.review import sentences
from metalib.review.refits import Quantity, Review, refit_like
from metalib.review.sentences import UNNAMED, Names, people_tested

SHORT = "† The sampling fell short of its targets, so the row is provisional."


def marked(name: str, fit: JointResult) -> str:
    """A row's name, with a dagger if its numbers are provisional."""
    return name if fit.convergence.converged else f"{name} †"


def warning(fits: Mapping[str, JointResult] | Mapping[tuple[int, str], JointResult]) -> str:
    """The note for the dagger, if any row has one."""
    return "" if all(fit.convergence.converged for fit in fits.values()) else SHORT


def studies_table(fit: PairedResult, rows: Array | slice = slice(None)) -> pd.DataFrame:
    """Positives out of those tested and, where it is known, the cross-classification."""
    counts, columns = fit.counts, {}
    for group, heading in enumerate(("Diseased", "Healthy")):
        for at, test in enumerate(counts.tests):
            pairs = zip(counts.positives[:, group, at], counts.totals[:, group, at], strict=True)
            columns[heading, readable(test)] = [
                f"{x:,.0f}/{n:,.0f}" if n else UNDEFINED for x, n in pairs
            ]
        if len(counts.tests) == 2:
            cells = cross_tables.cells(*counts.first_pair)[..., group]
            # The word joiner keeps a heading's two signs on one line.
            for name, cell in zip(map("\u2060".join, product("+−", repeat=2)), cells, strict=True):
                columns[heading, name] = [number(count, 0) for count in cell]
        else:
            for (i, a), (j, b) in combinations(enumerate(counts.tests), 2):
                both = counts.overlaps[:, group, i, j]
                columns[heading, f"{readable(a)} and {spoken(b)}"] = [
                    number(count, 0) for count in both
                ]
            columns[heading, "All three"] = [number(n, 0) for n in counts.all_three[:, group]]
    table = pd.DataFrame(columns, index=counts.labels.rename("Study"))[rows]
    return table.loc[:, (table != UNDEFINED).any()]


def summary_table(fit: PairedResult) -> pd.DataFrame:
    """Each test's rates, then every comparison on four scales."""
    rows: dict[tuple[str, str], tuple[str, float, int]] = {}
    for test in fit.tests:
        rows["Pooled rates (%)", readable(test)] = f"{{}}[{test}]", 100, 1
    for test in fit.tests:
        rows["Range for a new study (%)", readable(test)] = f"prediction_{{}}[{test}]", 100, 1
    for a, b in combinations(fit.tests, 2):
        heading = f"{readable(a)} against {spoken(b)}"
        rows[heading, "Difference (points)"] = f"{{}}_difference[{a},{b}]", 100, 1
        rows[heading, "Difference in logits"] = f"logit_{{}}_difference[{a},{b}]", 1, 2
        rows[heading, "Odds ratio"] = f"{{}}_odds_ratio[{a},{b}]", 1, 2
        rows[heading, "Ratio"] = f"{{}}_ratio[{a},{b}]", 1, 3
    cells: dict[tuple[str, str], dict[str, str]] = {key: {} for key in rows}
    for (key, (term, factor, decimals)), measure in product(rows.items(), MEASURES):
        estimate = fit.estimates.get(term.replace("{}", measure, 1), Estimate()).times(factor)
        # Only a difference may round to 0.
        decimals = enough_decimals(estimate, decimals, () if "{}_difference" in term else (0, 100))
        show = limits if term.startswith("prediction") else with_interval
        cells[key][measure.capitalize()] = show(estimate, decimals)
    return pd.DataFrame.from_dict(cells, orient="index")


def joint_rates_table(fit: PairedResult) -> pd.DataFrame:
    """Of three or four tests, the percentages positive on two or three; empty if none is known."""
    rows = {}
    for chosen in [*combinations(fit.tests, 2), *combinations(fit.tests, 3)]:
        terms = [f"{rate}[{','.join(chosen)}]" for rate in JOINT_RATES]
        if any(term in fit.estimates for term in terms):
            rates = (fit.estimates.get(term, Estimate()) for term in terms)
            rows[capitalised(joined(map(spoken, chosen)))] = [in_percent(rate) for rate in rates]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["Diseased (%)", "Healthy (%)"])
    return table.rename_axis("Positive on")


def models_table(fits: Mapping[str, PairedResult]) -> pd.DataFrame:
    """The first two tests' rates and their difference, by several fits."""
    rows = {}
    for measure in MEASURES:
        for name, fit in fits.items():
            a, b = fit.tests[:2]
            difference = fit[f"{measure}_difference[{a},{b}]"].times(100)
            rows[f"{measure.capitalize()} (%)", marked(name, fit)] = {
                **{readable(test): in_percent(fit[f"{measure}[{test}]"]) for test in (a, b)},
                f"{readable(a)} − {spoken(b)}": with_interval(difference, 1),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def simultaneous_table(fit: PairedResult) -> pd.DataFrame:
    """Every difference in percentage points, with its three kinds of interval."""
    kinds: dict[str, Any] = {
        "Individual": "individual",
        "Bonferroni": "Bonferroni",
        "Scheffé": "Scheffe",
    }
    intervals = {heading: fit.intervals(kind) for heading, kind in kinds.items()}
    rows = {}
    for measure in MEASURES:
        for a, b in combinations(fit.tests, 2):
            if (term := f"{measure}_difference[{a},{b}]") in intervals["Individual"]:
                rows[f"{measure.capitalize()}, {spoken(a)} − {spoken(b)}"] = {
                    "Difference": number(100 * fit[term].estimate, 1),
                    **{k: limits(terms[term].times(100), 1) for k, terms in intervals.items()},
                }
    return pd.DataFrame.from_dict(rows, orient="index")


def width_ratio(joint: PairedResult, separate: PairedResult, term: str) -> float:
    """The width of a term's interval in the joint analysis, over that in separate ones."""
    return (joint[term].upper - joint[term].lower) / (separate[term].upper - separate[term].lower)


def widths_sentence(joint: PairedResult, separate: PairedResult) -> str:
    """How pairing changes the intervals of the first two tests, as plain text.

    It is empty without a comparison.
    """
    a, b = joint.tests[:2]
    differences = {m: width_ratio(joint, separate, f"{m}_difference[{a},{b}]") for m in MEASURES}
    ratios = {m: ratio for m, ratio in differences.items() if not math.isnan(ratio)}
    if not ratios:
        return ""
    own = [width_ratio(joint, separate, f"{m}[{test}]") for m in ratios for test in (a, b)]
    pair = f" between {spoken(a)} and {spoken(b)}" if len(joint.tests) > 2 else ""
    return (
        f"The interval of the difference{pair} is "
        f"{joined(f'{percent(ratio, 0)} as wide for {m}' for m, ratio in ratios.items())} in the "
        "joint analysis as in separate ones. The intervals of the tests’ own rates are "
        f"{percent(min(own), 0)} to {percent(max(own), 0)} as wide."
    )


def studies_sentence(fit: PairedResult, names: Names = UNNAMED) -> str:
    """How many studies and people there are, and how much they report."""
    counts = fit.counts
    sizes = np.where(counts.parallel[:, None], counts.totals.sum(-1), counts.totals.max(-1)).sum(0)
    complete = np.all(counts.totals.any(1), axis=1).sum()
    crossed = counts.known.any((1, 2, 3)).sum()
    return (
        f"In all, {people_tested(fit, sizes[0], sizes[1], names)}; {complete or 'none'} reported "
        f"every test, and {crossed or 'none'} said how many people were positive on two of them."
    )


def directness_sentence(fit: PairedResult) -> str:
    """Whether the tests are compared within studies; empty if they are in every one."""
    tested = fit.counts.totals.sum(1) > 0
    shares = {
        f"{spoken(a)} with {spoken(b)}": (
            tested[:, [i, j]].all(1).sum(),
            tested[:, [i, j]].any(1).sum(),
        )
        for (i, a), (j, b) in combinations(enumerate(fit.tests), 2)
    }
    unit = "studies" if fit.rows == fit.studies else "rows"
    return " ".join(
        f"The comparison of {pair} is {'partly ' if both else ''}indirect: {both or 'none'} of its "
        f"{either} {unit} reported both tests."
        for pair, (both, either) in shares.items()
        if both < either
    )


def methods_sentence(fit: PairedResult, pairs: Sequence[Result] = ()) -> str:
    """The method as plain text, as it could stand in a manuscript."""
    how = "The random effects are normal on the logit scale." if fit.modelled else ""
    if pairs:
        how += " We compared each pair of tests by a multinomial model of that pair alone."
    sources = ["Trikalinos et al. 2013"] if fit.modelled else []
    if fit.family == "multinomial":
        sources += ["Plackett 1965", *(["Varin et al. 2011"] if len(fit.tests) > 2 else [])]
    return sentences.methods(fit, "We pooled the rates", how, pairs, sources)


def comparison_sentence(fit: PairedResult, measure: str) -> str:
    """One measure of every test, and the differences, as plain text."""
    rates = [
        f"{RateUnit.suiting(estimate.estimate).sentence(estimate, fit.level)} for {spoken(test)}"
        for test in fit.tests
        if not math.isnan((estimate := fit[f"{measure}[{test}]"]).estimate)
    ]
    differences = [
        f"{spoken(a)} minus {spoken(b)} was {with_interval(estimate.times(100), 1)} percentage "
        "points"
        for a, b in combinations(fit.tests, 2)
        if not math.isnan((estimate := fit[f"{measure}_difference[{a},{b}]"]).estimate)
    ]
    if not rates:
        return ""
    return "; ".join([f"{measure.capitalize()} was {joined(rates)}", *differences]) + "."


def samplers_sentence() -> str:
    """The versions behind a Bayesian fit."""
    return f"Sampling used NumPyro {version('numpyro')} and JAX {version('jax')}."


def review_of(table: pd.DataFrame, fit: PairedResult, names: Names) -> Review:
    """A review that follows the differences between the tests."""
    rates = [
        Quantity(f"{measure} of {spoken(test)}", f"{measure}[{test}]", 100, 1, {}, "%", (0, 100))
        for measure, test in product(MEASURES, fit.tests)
    ]
    said = [*(comparison_sentence(fit, measure) for measure in MEASURES), directness_sentence(fit)]
    result = page.text(" ".join(said))

    def figures(order: Sequence[str] | None, subgroups: Subgroups) -> dict[str, Figure]:
        return {
            f"Forest plots of each test's {measure}": plots.measure_forest(
                fit, measure, order=order, subgroups=subgroups
            )
            for measure in MEASURES
        }

    return Review(
        table,
        fit,
        partial(refit_like, fit),
        _differences(fit),
        # Among many studies a refit is slow, and one study matters little.
        most_refits=3 if fit.rows > 100 else 24 // len(fit.tests),
        details=rates,
        findings={"Result": result, "Evidence": studies_sentence(fit, names)},
        methods=page.text(methods_sentence(fit)),
        figures=figures,
    )


def _differences(fit: PairedResult) -> list[Quantity]:
    """Between each two tests, in percentage points."""
    observed = fit.study_estimates().proportion
    return [
        Quantity(
            f"{spoken(a)} − {spoken(b)} difference in {measure}",
            f"{measure}_difference[{a},{b}]",
            factor=100,
            decimals=1,
            observed=observed[f"{measure}[{a}]"] - observed[f"{measure}[{b}]"],
            unit="points",
            ends=(-100, 100),
            null=0,
        )
        for measure, (a, b) in product(MEASURES, combinations(fit.tests, 2))
    ]
