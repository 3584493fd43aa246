"""Doubts about whether effects are on the scale that they seem to be, and all on the same one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, plain, quote
from metalib.tables.derive.effects import skew
from metalib.tables.limits import MAX_OUTCOMES
from metalib.tables.recognise.of_estimates import limits_in
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, has_digits, log_correlation
from metalib.tables.roles import is_of_pair, joined, split

# The SDs of one outcome differ up to about tenfold between real studies.
_UNLIKE_SDS = 20
# The z-scores of two outcomes differ by √(2(1 − r)), which is below this only if r exceeds 0.93.
_ALIKE_SCORES = 0.37
# Whoever names them under "outcome" means two, unless they differ by little more than rounding.
_SAME_SCORES = 0.12


def estimates(sheet: Sheet, part: str) -> tuple[np.ndarray, np.ndarray]:
    """An outcome's estimates and standard errors, roughly, with ratios as logarithms."""
    bases = ("estimate", "ratio", "lower", "upper", "se", "variance")
    estimate, ratio, lower, upper, se, variance = (sheet.values(joined(part, b)) for b in bases)
    if joined(part, "ratio") in sheet.roles:
        estimate, lower, upper = np.log([ratio, lower, upper])
    return estimate, np.fmax.reduce([se, np.sqrt(variance), (upper - lower) / 3.92])


def unlike_scales(sheet: Sheet) -> Iterator[Doubt]:
    roles = [role for role in ("sd", "treated_sd", "control_sd") if role in sheet.roles]
    outcomes = np.array(sheet.keys("outcome"))
    for outcome in dict.fromkeys(outcomes if roles else ()):
        sds, means = (
            np.mean([sheet.values(role.replace("sd", base)) for role in roles], axis=0)
            for base in ("sd", "mean")
        )
        own = (outcomes == outcome) & (sds > 0)
        sds, means = sds[own], means[own]
        if sds.size and (sds.max() >= _UNLIKE_SDS * sds.min() or _two_sizes(sds, means, 4, 1)):
            says = (
                f"The standard deviations in {sheet.names(*(sheet.roles[r] for r in roles))} run "
                f"from {sds.min():.3g} to {sds.max():.4g}, so the studies seem to measure on "
                "different scales."
            )
            answers = (
                Answer("standardised mean differences", {"effect": "SMD"}),
                Answer("mean differences, if the unit is the same in all", {"effect": "MD"}),
            )
            note = f"{says} A mean difference is meaningful only if they share one unit."
            yield Doubt("scales", says, answers, note, bool(sheet.option("effect")))


def unlike_units(sheet: Sheet, part: str) -> Iterator[Doubt]:
    """Standard errors vary with the size of a study too, so they must be much further apart."""
    if joined(part, "estimate") not in sheet.roles or not {"outcome", "increment"}.isdisjoint(
        sheet.roles
    ):
        return
    estimate, error = estimates(sheet, part)
    if (
        _two_sizes(error[error > 0], estimate[error > 0], 15, 2)
        and increment_column(sheet, part) is None
    ):
        says = (
            f"Some estimates in {sheet.names(sheet.roles[joined(part, 'estimate')])} and their "
            "errors are over 15 times the size of the others, so the studies seem to use "
            "different units."
        )
        answers = [
            Answer("the effects as they stand, if the unit is the same", {"kind": "outcomes"})
        ]
        note = f"{says} They were pooled as they stand."
        yield Doubt("scales", f"{says} Convert them to one.", answers, note, bool(sheet.plan.kind))


def _two_sizes(spreads: np.ndarray, values: np.ndarray, factor: float, fewest: int) -> bool:
    """Whether the rows fall into two sets, whose spreads and values are both `factor` apart."""
    order = np.argsort(spreads)
    spreads, values = spreads[order], np.abs(values[order])
    return any(
        np.median(values[at:]) >= factor * np.median(values[:at])
        for at in np.flatnonzero(spreads[1:] >= factor * spreads[:-1]) + 1
        if fewest <= at <= len(values) - fewest
    )


def scale_of(sheet: Sheet, part: str, unit: str | None) -> Iterator[Doubt]:
    """A ratio cannot be negative, and its limits lie evenly around it only on the log scale."""
    ratio, estimate = joined(part, "ratio"), joined(part, "estimate")
    at = sheet.roles[ratio if ratio in sheet.roles else estimate]
    name = sheet.names(at)
    if (sheet.values(ratio) < 0).any():
        role = estimate if sheet.is_named(at) else f"log {sheet.headers[at]}"
        answers = [Answer("logarithms of ratios", sheet.naming({role: at}))]
        yield Doubt(name, f"{name} has values below 0, which no ratio has.", answers)
    limits = [sheet.values(joined(part, limit)) for limit in ("lower", "upper")]
    if not part and "lower" not in sheet.roles:
        limits = [sheet.numbers(own) for own in limits_in(sheet.headers)] or limits
    values = [sheet.values(estimate), *limits]
    like_a_ratio = (skew(*np.log(values)) < skew(*values) / 2).sum()
    if 2 * like_a_ratio > np.isfinite(sum(values)).sum() and not ((limits[0] < 0).any() or unit):
        roles = [ratio] if sheet.is_named(at) else [joined(part, own) for own in ("OR", "RR", "HR")]
        answers = [Answer(f"it as {role}", sheet.naming({role: at})) for role in roles]
        answers.append(Answer("it as it stands", {"kind": "outcomes"}))
        says = f"The limits of {name} lie as those of a ratio do."
        note = f"{name} was taken as it stands, although its limits lie as a ratio's do."
        yield Doubt(name, says, answers, note, bool(sheet.plan.kind), is_grave=True)


def one_result_twice(sheet: Sheet, parts: Sequence[str]) -> Iterator[Doubt]:
    """Two versions of a result, such as crude and adjusted, have nearly the same z-scores."""
    # Whoever gives their correlation means to fit them together.
    if any(map(is_of_pair, sheet.roles)):
        return
    outcomes = _in_rows(sheet) if "outcome" in sheet.roles else _side_by_side(sheet, parts)
    gap = _SAME_SCORES if "outcome" in sheet.roles else _ALIKE_SCORES
    for pair in combinations(outcomes, 2):
        stems = {
            known.words(known.VERSION).sub("", own.name).strip("_ ") or "effect" for own in pair
        }
        if len(stems) > 1 and not _are_alike(pair[0].scores, pair[1].scores, gap):
            continue
        answers = [Answer(f"{own.shown} alone", own.alone) for own in pair]
        answers.append(Answer("both as outcomes", {"kind": "outcomes"}))
        says = f"{pair[0].shown} and {pair[1].shown} seem to be two versions of one result."
        note = f"{says} They were taken as two outcomes, whose errors must be closely correlated."
        is_named = len(parts) > 1 and sheet.has_named_results
        is_said = sheet.plan.kind or sheet.option("correlation") or is_named
        yield Doubt("results", says, answers, note, bool(is_said))
        return


class _Outcome(NamedTuple):
    name: str
    shown: str
    scores: np.ndarray
    alone: Mapping[str, Any]
    """The options that analyse it without the others."""


def _side_by_side(sheet: Sheet, parts: Sequence[str]) -> Iterator[_Outcome]:
    for part in parts:
        own = {split(role)[1]: at for role, at in sheet.results.items() if split(role)[0] == part}
        shown = sheet.names(own.get("ratio", own.get("estimate", 0)))
        yield _Outcome(part, shown, np.divide(*estimates(sheet, part)), sheet.naming(own))


def _in_rows(sheet: Sheet) -> Iterator[_Outcome]:
    at, scores = sheet.roles["outcome"], np.divide(*estimates(sheet, ""))
    names = classes(sheet, at)
    by_place = dict(zip(zip(sheet.studies, names, strict=True), scores, strict=True))
    for name in islice(filter(None, dict.fromkeys(names)), MAX_OUTCOMES):
        own = [by_place.get((study, name), np.nan) for study in dict.fromkeys(sheet.studies)]
        yield _Outcome(
            name, quote(name), np.array(own), {"where": f"{sheet.cells.names[at]}={name}"}
        )


def _are_alike(first: np.ndarray, second: np.ndarray, gap: float) -> bool:
    both = np.isfinite(first + second)
    # Scores that are few, or that hardly vary, are alike too often by chance.
    if both.sum() < 4 or first[both].std() < 1.5 * _ALIKE_SCORES:
        return False
    first, second = first[both], second[both]
    # Adjusting shrinks the scores somewhat, and a version may have the opposite sign.
    slope = first @ second / (second @ second)
    slope = np.sign(slope) * (np.clip(abs(slope), 0.75, 1.33) if both.sum() > 6 else 1)
    return bool(np.mean((first - slope * second) ** 2) ** 0.5 < gap)


def increment_column(sheet: Sheet, part: str) -> int | None:
    """A column that gives each effect's increment of a dose. Its error is proportional to that."""
    errors = estimates(sheet, part)[1]
    is_wide = np.fmax.reduce(errors, initial=0) > 5 * np.fmin.reduce(errors, initial=np.inf)
    for at in sheet.others:
        is_named = known.has(known.INCREMENT, sheet.headers[at])
        if isinstance(sheet.cells.columns[at], np.ndarray) and not (is_named or is_wide):
            continue
        texts = set(map(plain, set(sheet.cells.texts(at)))) - {""}
        is_named = is_named and bool(has_digits(sheet.cells, at).any())
        is_worded = all(re.match(r"per[\d.]|per1?sd", text) for text in texts)
        recurs = len(texts) <= 0.75 * len(errors)
        grows = is_wide and recurs and log_correlation(sheet.numbers(at), errors) > 0.9
        if len(texts) > 1 and (is_named or is_worded or grows):
            return at
    return None


def increments(sheet: Sheet, part: str) -> Iterator[Doubt]:
    if "increment" in sheet.roles or (at := increment_column(sheet, part)) is None:
        return
    name, values, answers = sheet.cells.names[at], sheet.numbers(at)[sheet.filled], []
    if (values > 0).all():
        sizes, studies = np.unique(values, return_counts=True)
        for size in sizes[np.argsort(-studies, kind="stable")[:4]]:
            options = sheet.naming({"increment": at}) | {"per": f"{size:g}"}
            answers.append(Answer(f"all of them rescaled to {size:g}", options))
    answers.append(Answer(f"an analysis of each {sheet.names(at)}", {"by": name}))
    answers.append(Answer("the effects as they stand", {"kind": "outcomes"}))
    texts = listing(dict.fromkeys(filter(None, sheet.cells.texts(at))))
    says = f"Column {sheet.names(at)} suggests effects for different increments ({texts})."
    answered = bool(sheet.plan.kind) or sheet.in_formula(at)
    yield Doubt(name, says, answers, f"{says} They were pooled as they stand.", answered)
