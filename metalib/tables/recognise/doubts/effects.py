"""Doubts about whether effects are on the scale that they seem to be, and all on the same one."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, plain
from metalib.tables.derive.effects import skew
from metalib.tables.recognise.of_estimates import limits_in
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, has_digits, log_correlation
from metalib.tables.roles import is_of_pair, joined, split

# The SDs of one outcome differ up to about tenfold between real studies.
_UNLIKE_SDS = 20
# The z-scores of two outcomes differ by √(2(1 − r)), which is below this only if r exceeds 0.93.
_ALIKE_SCORES = 0.37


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
        sds = np.mean([sheet.values(role) for role in roles], axis=0)[outcomes == outcome]
        if (sds := sds[sds > 0]).size and sds.max() >= _UNLIKE_SDS * sds.min():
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
    if len(parts) < 2 or any(map(is_of_pair, sheet.roles)):
        return
    scores = {part: np.divide(*estimates(sheet, part)) for part in parts}
    for pair in combinations(parts, 2):
        stems = {known.words(known.VERSION).sub("", part).strip("_") or "effect" for part in pair}
        if len(stems) > 1 and not _are_alike(*(scores[part] for part in pair)):
            continue
        alone = {part: dict[str, int]() for part in pair}
        for role, at in sheet.results.items():
            alone.get(split(role)[0], {})[split(role)[1]] = at
        names = [sheet.names(own.get("ratio", own.get("estimate", 0))) for own in alone.values()]
        readings = zip(names, alone.values(), strict=True)
        answers = [Answer(f"{name} alone", sheet.naming(own)) for name, own in readings]
        answers.append(Answer("both as outcomes", {"kind": "outcomes"}))
        says = f"{names[0]} and {names[1]} seem to be two versions of one result."
        note = f"{says} They were taken as two outcomes, whose errors must be closely correlated."
        is_said = sheet.plan.kind or sheet.option("correlation") or sheet.has_named_results
        yield Doubt("results", says, answers, note, bool(is_said))
        return


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    both = np.isfinite(first + second)
    # Scores that are few, or that hardly vary, are alike too often by chance.
    if both.sum() < 4 or first[both].std() < 1.5 * _ALIKE_SCORES:
        return False
    gap = min(np.mean((first - sign * second)[both] ** 2) for sign in (1, -1)) ** 0.5
    return bool(gap < _ALIKE_SCORES)


def increment_column(sheet: Sheet, part: str) -> int | None:
    """A column that gives each effect's increment of a dose. Its error is proportional to that."""
    errors = estimates(sheet, part)[1]
    is_wide = np.fmax.reduce(errors, initial=0) > 5 * np.fmin.reduce(errors, initial=np.inf)
    for at in sheet.others:
        texts = set(map(plain, sheet.cells.texts(at))) - {""}
        is_named = (
            known.has(known.INCREMENT, sheet.headers[at]) and has_digits(sheet.cells, at).any()
        )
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
