"""Of three or four tests, the shares of a typical study who are positive on two, or on all three.

They are the paper's joint rates. Here they follow from the pooled rates and the odds ratios. Each
pair's makes a possible table; if the pairs' cannot hold together, that of all three is NaN.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from metalib.base.notes import Note
from metalib.engines import cross_tables
from metalib.engines.arrays import Array
from metalib.models.accuracy.counts import MEASURES
from metalib.models.paired.composite import CompositeModel
from metalib.models.paired.counts import JOINT_RATES, PairedCounts
from metalib.models.shared.delta import Delta
from metalib.models.shared.inference import as_rate, wald
from metalib.models.shared.result import Estimate
from metalib.tables.kinds.paired import GROUPS


def joint_rates(model: CompositeModel, counts: PairedCounts) -> dict[str, Estimate]:
    """Such as joint_tpr[A,B] and joint_tpr[A,B,C], where the studies' joint counts inform them."""
    terms = {}
    for term, logits in _logits(model, counts):
        estimate, se = Delta.scalar(logits)
        df = np.inf if model.interval == "wald" and not model.uses_jackknife else model.spare()
        terms[term] = as_rate(wald(estimate, se, model.level, df))
    return terms


def three_way_notes(terms: dict[str, Estimate], counts: PairedCounts) -> list[Note]:
    """Why a count of those positive on all three tests gave no rate, or what was assumed."""
    notes = []
    for group, name in enumerate(GROUPS):
        if np.isnan(counts.all_three[:, group]).all():
            continue
        if np.isnan(terms.get(_term(group, counts.tests), Estimate()).estimate):
            text = (
                f"Among the {name}, the share positive on all three tests is undefined: a pair "
                "has no odds ratio, or the pairs' joint rates cannot hold together."
            )
            notes.append(Note("simplification", text))
        elif not _interaction(counts, group)[1]:
            text = (
                f"Among the {name}, the counts cannot show whether two tests agree more when the "
                "third is positive. The share positive on all three takes it that they do not."
            )
            notes.append(Note("assumption", text))
    return notes


def _logits(model: CompositeModel, counts: PairedCounts) -> Iterator[tuple[str, Array]]:
    """Each term, and its logit at the delta method's points."""
    fit, crossed = model.fit, model.likelihood.crossed_groups.tolist()
    interactions, variances = np.transpose([_interaction(counts, group) for group in (0, 1)])
    size = fit.coefficients.size + len(crossed)
    # Estimated given the pairs' counts, the interactions are uncorrelated with the rest.
    covariance = block_diag(
        model.whole_covariance[:size, :size], np.diag(variances * model.covariates.inflation)
    )
    odds_ratios = np.append(fit.log_odds_ratios, interactions)
    delta = Delta(replace(fit, parameters=odds_ratios[None], covariance=covariance[None]))
    by_rate = delta.coefficients.reshape(len(delta.coefficients), len(model.names), -1) @ model.row
    means = dict(zip(model.names, by_rate.T, strict=True))
    for group, (measure, sign) in enumerate(zip(MEASURES, (1, -1), strict=True)):
        tables = []
        for at, pair in enumerate(combinations(counts.tests, 2)):
            if 2 * at + group in crossed:
                logits = sign * np.array([means[f"{measure}[{test}]"] for test in pair])
                ratio = delta.parameters[:, crossed.index(2 * at + group)]
                tables.append(cross_tables.probabilities(logits, ratio))
                yield _term(group, pair), logit(tables[-1][0])
        if len(tables) == 3 and not np.isnan(counts.all_three[:, group]).all():
            (ab, only_a, only_b, _), (ac, _, only_c, _), (bc, *_) = tables
            others = cross_tables.cells_of_three(
                ab + only_a, ab + only_b, ac + only_c, ab, ac, bc, np.ones_like(ab)
            )
            share = cross_tables.share_on_all_three(others, delta.parameters[:, group - 2])
            yield _term(group, counts.tests), logit(share)


def _interaction(counts: PairedCounts, group: int) -> tuple[float, float]:
    """The log three-way odds ratio and its variance; both 0 if the counts do not estimate it."""
    given = ~np.isnan(counts.all_three[:, group])
    if not given.any():
        return 0.0, 0.0
    pairs = counts.overlaps[given, group][:, *np.triu_indices(3, 1)]
    margins = *counts.positives[given, group].T, *pairs.T, counts.totals[given, group, 0]
    cells = cross_tables.cells_of_three(*margins)
    return cross_tables.three_way_interaction(cells, counts.all_three[given, group])


def _term(group: int, tests: tuple[str, ...]) -> str:
    return f"{JOINT_RATES[group]}[{','.join(tests)}]"
