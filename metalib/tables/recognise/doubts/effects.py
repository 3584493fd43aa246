"""Doubts about whether effects are on the scale that they seem to be, and all on the same one."""

import re
from collections.abc import Iterator
from itertools import filterfalse, islice

import numpy as np

from metalib.tables import packed
from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, plain, quote
from metalib.tables.derive.effects import skew
from metalib.tables.numbers import is_not_reported, is_wordy, roughly
from metalib.tables.recognise.of_estimates import limits_in
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, each_or_one, grows_with, has_digits
from metalib.tables.roles import joined

# The SDs of one outcome differ up to about tenfold between real studies.
_UNLIKE_SDS = 20
_MEASURES = {
    "log ratio": known.LOG_RATIO,
    "ratio": known.RATIO,
    "standardised": known.STANDARDISED,
    "difference": known.DIFFERENCE,
}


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
    at, (estimate, error) = sheet.roles.get(joined(part, "estimate")), estimates(sheet, part)
    if at is None or sheet.roles.keys() & {"outcome", "increment"}:
        return
    is_split = _two_sizes(error[error > 0], estimate[error > 0], 15, 2)
    if is_split and increment_column(sheet, part) is None:
        says = (
            f"Some estimates in {sheet.names(at)} and their errors are over 15 times the size of "
            "the others, so the studies seem to use different units."
        )
        answers = [Answer("the effects as they stand, if they share one", {"kind": "outcomes"})]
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
    if unit or (limits[0] < 0).any() or (values[0] < 0).any() or estimate not in sheet.roles:
        return
    rows, (column, measures) = np.isfinite(sum(values)).sum(), _measures(sheet)
    # These headers say that they hold no ratio.
    is_open = not known.has(f"{known.DIFFERENCE}|yi|te", sheet.headers[at])
    if is_skewed := 2 * (skew(*np.log(values)) < skew(*values) / 2).sum() > rows:
        says = f"The limits of {name} lie as those of a ratio do."
    elif is_open and measures == {"ratio"}:
        says = f"Column {sheet.names(column)} says that {name} holds ratios."
    elif is_open and (np.abs(np.log(values[0])) < 0.2).sum() > 0.75 * rows > 2:
        says = f"The values of {name} lie near 1, as ratios do."
    else:
        return
    roles = [ratio] if sheet.is_named(at) else [joined(part, own) for own in ("OR", "RR", "HR")]
    answers = [Answer(f"it as {role}", sheet.naming({role: at})) for role in roles]
    answers.append(Answer("it as it stands", {"kind": "outcomes"}))
    note = f"{says} It was taken as it stands."
    if is_skewed:
        note = f"{name} was taken as it stands, although its limits lie as a ratio's do."
    yield Doubt(name, says, answers, note, bool(sheet.plan.kind), is_grave=is_skewed)


def error_against_limits(sheet: Sheet) -> Iterator[Doubt]:
    """Any usual level and any rounding leave most errors within twice what their limits imply."""
    limits = limits_in(sheet.headers)
    if not (limits and {"estimate", "se"} <= sheet.roles.keys()) or "lower" in sheet.roles:
        return
    estimate, (lower, upper) = sheet.values("estimate"), map(sheet.numbers, limits)
    # Limits that are not centred on the estimate are on another scale, as those of a ratio are.
    is_centred = np.abs(lower + upper - 2 * estimate) < 0.2 * (upper - lower)
    implied, given = (upper - lower)[is_centred] / 3.92, sheet.values("se")[is_centred]
    if 2 * ((given > 2 * implied) | (implied > 2 * given)).sum() > len(sheet.filled):
        error = sheet.roles["se"]
        says = (
            f"The errors in {sheet.names(error)} disagree with the limits {sheet.names(*limits)}."
        )
        by_limits = {"estimate": sheet.roles["estimate"], "lower": limits[0], "upper": limits[1]}
        answers = [
            Answer("the limits", sheet.naming(by_limits)),
            Answer("the errors", sheet.naming({"se": error})),
        ]
        yield Doubt("errors", says, answers, f"{says} The errors were used.", sheet.is_named(error))


def _measures(sheet: Sheet) -> tuple[int, set[str]]:
    """A column whose cells name each row's measure, as OR and SMD do, and the kinds in it."""
    for at in (at for at in sheet.others if is_wordy(sheet.cells.columns[at])):
        texts = dict.fromkeys(sheet.cells.texts(at))
        measures = {
            next((name for name, own in _MEASURES.items() if known.words(own).fullmatch(text)), "")
            for text in islice(filterfalse(is_not_reported, texts), 20)
        }
        if measures and "" not in measures:
            return at, measures
    return -1, set()


def unlike_measures(sheet: Sheet) -> Iterator[Doubt]:
    at, measures = _measures(sheet)
    if len(measures) > 1 and "outcome" not in sheet.roles:
        name, texts = sheet.cells.names[at], dict.fromkeys(filter(None, classes(sheet, at)))
        says = f"Column {quote(name)} names measures on different scales ({listing(texts)})."
        # A plan's roles serve all its groups, and a ratio needs another than the rest.
        each, *alone = each_or_one(name, islice(texts, 4))
        answers = alone if "ratio" in measures else [each, *alone]
        answers.append(Answer("the effects as they stand, if they share one", {"kind": "outcomes"}))
        note = f"{says} They were pooled as they stand."
        yield Doubt(name, says, answers, note, bool(sheet.plan.kind) or sheet.in_formula(at))


def increment_column(sheet: Sheet, part: str) -> int | None:
    """A column that gives each effect's increment of a dose. Its error is proportional to that."""
    errors = estimates(sheet, part)[1]
    is_wide = np.fmax.reduce(errors, initial=0) > 5 * np.fmin.reduce(errors, initial=np.inf)
    for at in sheet.others:
        is_named = known.has(known.INCREMENT, sheet.headers[at])
        may_be = known.has(known.MAY_BE_INCREMENT, sheet.headers[at])
        if isinstance(sheet.cells.columns[at], np.ndarray) and not (is_named or may_be or is_wide):
            continue
        if len(texts := set(map(plain, set(sheet.cells.texts(at)))) - {""}) < 2:
            continue
        worded = [text for text in texts if re.match(r"per[\d.]|per1?sd", text)]
        if 2 * len(worded) > len(texts) or (is_named and has_digits(sheet.cells, at).any()):
            return at
        if may_be and grows_with(_sizes(sheet, at), errors, 0.6, z=2):
            return at
        recurs = len(texts) <= 0.75 * len(errors)
        if is_wide and recurs and grows_with(_sizes(sheet, at), errors, 0.9):
            return at
    return None


def _sizes(sheet: Sheet, at: int) -> np.ndarray:
    return roughly(packed.piece(sheet.cells.texts(at), "increment", ()))


def increments(sheet: Sheet, part: str) -> Iterator[Doubt]:
    if "increment" in sheet.roles or (at := increment_column(sheet, part)) is None:
        return
    name, values, answers = sheet.cells.names[at], _sizes(sheet, at)[sheet.filled], []
    if (values > 0).all():
        sizes, studies = np.unique(values, return_counts=True)
        for size in sizes[np.argsort(-studies, kind="stable")[:4]]:
            options = sheet.naming({"increment": at}) | {"per": f"{size:g}"}
            answers.append(Answer(f"all of them rescaled to {size:g}", options))
    answers += each_or_one(name, ())
    answers.append(Answer("the effects as they stand", {"kind": "outcomes"}))
    texts = listing(dict.fromkeys(filter(None, sheet.cells.texts(at))))
    says = f"Column {sheet.names(at)} suggests effects for different increments ({texts})."
    answered = bool(sheet.plan.kind) or sheet.in_formula(at)
    yield Doubt(name, says, answers, f"{says} They were pooled as they stand.", answered)
