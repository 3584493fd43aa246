"""What the numbers say against a reading that the headers allow."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, islice, pairwise, permutations

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.cells import listing, name_key, plain, quote
from metalib.tables.derive.effects import skew
from metalib.tables.plan import Plan
from metalib.tables.recognise.of_arms import NO_NETWORKS, NO_PRE_POST, is_pre_post
from metalib.tables.recognise.of_estimates import limits_in
from metalib.tables.recognise.rules import Reading
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, has_digits
from metalib.tables.roles import ARMS, CORRELATION, MATRIX_COLUMN, Shape, joined, split
from metalib.tables.vocabulary import has

# Fewer rows than this agree with a pattern too often by chance.
_FEWEST = 4
# The SDs of one outcome differ up to about tenfold between real studies.
_UNLIKE_SDS = 20
# The z-scores of two outcomes differ by √(2(1 − r)), which is below this only if r exceeds 0.93.
_ALIKE_SCORES = 0.37
_MOST_COLUMNS = 40
_OTHER_RESULTS = (
    f"{known.LOG_RATIO}|{known.RATIO}|{known.DIFFERENCE}|{known.ESTIMATE}"
    f"|{known.SENSITIVITY}|{known.SPECIFICITY}|tp|fp|tn|fn|controls?|ctrl|placebo"
)


def about_numbers(
    sheet: Sheet, shape: Shape, chosen: Plan, readings: Sequence[Reading]
) -> Iterator[Doubt]:
    """`chosen` is the plan that this reading would make, and `readings` are the other ones."""
    form, effect = shape.form.name, chosen.analysis.get("effect")
    if form in ("events", "errors") and not effect:
        yield from _ignored_results(sheet, shape, readings)
    if form in ("events", "estimates") and not effect and shape.parts == ("",):
        yield from reproduced(sheet)
    if effect in ("OR", "RR", "RD") or (form == "events" and "total" in sheet.roles and not effect):
        yield from _person_time(sheet, effect)
    if effect == "MD":
        yield from _unlike_scales(sheet)
    if is_pre_post(chosen.arms):
        note = f"{NO_PRE_POST} They were compared as if they were two separate groups."
        answered = bool(sheet.wants_arms or sheet.plan.kind)
        yield Doubt(
            "design",
            f"It has results for {listing(chosen.arms)}. {NO_PRE_POST}",
            (),
            note,
            answered,
        )
    if chosen.kind == "outcomes" and "arm" not in sheet.roles:
        yield from _network(sheet)
    if form == "estimates" and not effect:
        for part in shape.parts:
            yield from _scale_of(sheet, part, chosen.units.get(joined(part, "estimate")))
        yield from _one_result_twice(sheet, shape)
        yield from _dose_response(sheet) if shape.parts == ("",) else ()
        yield from () if "increment" in sheet.roles else _increments(sheet, shape.parts[0])


def _ignored_results(sheet: Sheet, shape: Shape, readings: Sequence[Reading]) -> Iterator[Doubt]:
    """Two kinds need so few columns that they are found in sheets of quite other results."""
    outcomes = [name_key(part) for part in shape.parts if shape.form.name == "errors"]
    # metafor writes a proportion's own logit beside xi and ni.
    if "xi" in map(name_key, sheet.headers):
        return
    of_readings = {at for reading in readings for at in reading.roles.values()}
    suspects = [
        at
        for at in sheet.others
        if (np.isfinite(values := sheet.numbers(at)).any() or at in of_readings)
        and (
            has(_OTHER_RESULTS, sheet.headers[at])
            or (outcomes and ((values % 1 > 0) | (values < 0)).any())
            or any(outcome in name_key(sheet.headers[at]) for outcome in outcomes if outcome[1:])
        )
    ]
    if not suspects:
        return
    kind, names = shape.form.kinds[0], listing(sheet.cells.names[at] for at in suspects)
    holds = (
        "standard errors only, for borrowing of strength"
        if outcomes
        else "one proportion in each row"
    )
    answers = [Answer("that reading", {"kind": kind})] + [
        Answer(f"the results in {listing(dict.fromkeys(own['columns'].values()))}", own)
        for own in (
            sheet.naming(r.roles) for r in readings if set(r.roles.values()) & set(suspects)
        )
    ]
    if outcomes and len(suspects) >= len(outcomes):
        estimates = {
            f"{part}_estimate": at for part, at in zip(shape.parts, suspects, strict=False)
        }
        answers.append(Answer("estimates in those columns", sheet.naming(estimates)))
    yield Doubt(
        "results",
        f"The table can be read as {holds}, which makes no use of {names}.",
        tuple(answers),
        f"The table was read as {holds}, although {names} may hold other results.",
        sheet.is_chosen or sheet.is_named(*sheet.results.values()),
    )


def reproduced(sheet: Sheet, *, whatever_is_chosen: bool = False) -> Iterator[Doubt]:
    """A percentage that is one column over another shows which columns hold the counts."""
    roles = sheet.roles
    shares = {
        roles[role]: sheet.values(role) for role in ("proportion", "estimate") if role in roles
    }
    if not shares:
        own = f"prevalence|incidence|^(?:{known.SHARE}|%| )+$"
        shares = {at: sheet.numbers(at) for at in sheet.others if has(own, sheet.headers[at])}
    for at, values in shares.items():
        pairs = _dividing(sheet, values, {*sheet.others, *sheet.results.values()} - set(shares))
        events, total = roles.get("events"), roles.get("total")
        is_confirmed = any(pair[1] == total and events in (None, pair[0]) for pair in pairs)
        # A share that has nothing to do with the chosen counts is that of a subgroup or a trait.
        pairs = [pair for pair in pairs if events is None or {events, total} & set(pair)]
        if not pairs or (is_confirmed and not whatever_is_chosen):
            continue
        share, top, bottom = (quote(sheet.cells.names[own]) for own in (at, *pairs[0]))
        used = listing(dict.fromkeys(sheet.cells.names[own] for own in sheet.results.values()))
        says = f"{share} is {top} divided by {bottom}, but the results would be taken from {used}."
        counted = sheet.naming(dict(zip(("events", "total"), pairs[0], strict=True)))
        answers = [
            Answer(
                f"{top} out of {bottom}",
                counted | {"kind": "proportions"} if sheet.plan.kind else counted,
            )
        ]
        # Never offer to drop most of the rows while their counts are there.
        whole = np.all([has_digits(sheet.cells, own) for own in sheet.results.values()], axis=0)
        is_sparse = 2 * whole.sum() < len(sheet.filled) and sheet.option("incomplete") != "drop"
        if not is_sparse and total != pairs[0][0]:
            answers.append(Answer("those columns all the same", sheet.naming(sheet.results)))
        note = says.replace("would be", "were")
        yield Doubt(
            "results",
            says,
            tuple(answers),
            note,
            sheet.is_named(*sheet.results.values()),
            is_grave=is_sparse,
        )


def _counts(sheet: Sheet, positions: Iterable[int]) -> dict[int, np.ndarray]:
    columns = ((at, sheet.numbers(at)) for at in sorted(positions))
    counts = (
        (at, own) for at, own in columns if np.fmax.reduce(own % 1 + (own < 0), initial=-1) == 0
    )
    return dict(islice(counts, _MOST_COLUMNS))


def _dividing(sheet: Sheet, printed: np.ndarray, positions: Iterable[int]) -> list[tuple[int, int]]:
    """The pairs of columns of counts whose quotient is what is printed."""
    counts = _counts(sheet, positions)
    return [(a, b) for a, b in permutations(counts, 2) if _agree(printed, counts[a] / counts[b])]


def likely_results(sheet: Sheet) -> tuple[Answer, ...]:
    """Readings that the numbers suggest, where the headers give none."""
    positions = sorted({*sheet.others, *sheet.results.values()})
    columns = {
        at: sheet.numbers(at) for at in positions if not has("sd|age|years?", sheet.headers[at])
    }
    columns = dict(
        islice(((at, v) for at, v in columns.items() if np.isfinite(v).any()), _MOST_COLUMNS)
    )
    counts, order = _counts(sheet, columns), list(columns)
    readings: list[dict[str, int]] = []
    for at in columns.keys() - counts:
        readings += [{"events": a, "total": b} for a, b in _dividing(sheet, columns[at], counts)]
    for three in zip(order, order[1:], order[2:], strict=False):
        values = np.array([columns[at] for at in three])
        skews = {"estimate": skew(*values), "ratio": skew(*np.log(values))}
        role = min(skews, key=lambda own: np.nan_to_num(skews[own], nan=1).sum())
        if (skews[role] < 0.3).mean() > 0.6 and (values[1] < values[2]).any():
            readings.append(dict(zip((role, "lower", "upper"), three, strict=True)))
    for before, at in pairwise(order):
        if has(known.ERROR, sheet.headers[at]) and before not in counts:
            readings.append({"estimate": before, "se": at})
    for total in (at for at in counts if has(known.TOTAL, sheet.headers[at]) and not readings):
        below = (at for at in counts if at != total and not (counts[at] > counts[total]).any())
        readings += [{"events": at, "total": total} for at in below if np.nanmax(counts[at]) > 1]
    names = [
        [quote(sheet.cells.names[at]) + f" as {role}" for role, at in own.items()]
        for own in readings
    ]
    return tuple(
        Answer(", ".join(own), sheet.naming(r)) for own, r in zip(names[:3], readings, strict=False)
    )


def _agree(printed: np.ndarray, shares: np.ndarray) -> bool:
    """Whether shares are printed as fractions or percentages, allowing for a slip in a fifth."""
    both = np.isfinite(printed) & np.isfinite(shares)
    printed, shares = printed[both], shares[both]
    if len(set(printed)) < _FEWEST - 1 or (shares > 1).any():
        return False
    digits = next((at for at in range(4) if np.allclose(printed, printed.round(at), atol=1e-9)), 4)
    scales = (1, 100) if digits > 1 else (100,)
    return any(
        (np.abs(scale * shares - printed) <= 0.51 * 10.0**-digits).mean() >= 0.8 for scale in scales
    )


def _person_time(sheet: Sheet, effect: str | None) -> Iterator[Doubt]:
    """A time that grows with the number of people is theirs in all, and not each one's."""
    totals = [sheet.values(role) for role in sheet.results if role.endswith("total")]
    times = []
    for at in sheet.others:
        header, values = sheet.headers[at], sheet.numbers(at)
        if not has(f"{known.PERSON_TIME}|{known.DURATION}", header) or has(
            f"per|mean|median|{known.SHARE}", header
        ):
            continue
        is_year = not ((values < 1900) | (values > 2100)).any()
        grows = any(
            np.nanmedian([*(values / n), 0]) >= 0.5 and _correlation(values, n) > 0.5
            for n in totals
        )
        if np.isfinite(values).any() and (
            has(known.PERSON_TIME, header) or (grows and not is_year)
        ):
            times.append(at)
    if len(times) < len(totals) or not times:
        return
    says = f"{listing(sheet.cells.names[at] for at in times)} may hold person-time"
    if effect:
        answers = [Answer("odds ratios", {"effect": "OR"})]
        answers += (
            [Answer("rate ratios", {"effect": "IRR"})]
            if has(known.PERSON_TIME, sheet.headers[times[0]])
            else []
        )
    else:
        answers = [Answer("a proportion of the people", {"kind": "proportions"})]
        if "events" in sheet.roles:
            rate = sheet.naming({"events": sheet.roles["events"], "time": times[0]})
            answers.append(Answer("a rate", rate))
    note = (
        f"{says}, which was not used: the events were counted among people, however long followed."
    )
    answered = bool(
        sheet.option("effect")
        if effect
        else sheet.plan.kind or sheet.is_named(*sheet.results.values())
    )
    yield Doubt(
        "time", f"{says}, so the events could be a rate.", tuple(answers[::-1]), note, answered
    )


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the logarithms, or NaN if there are too few."""
    logs = np.log([first, second])
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    return float(np.corrcoef(logs)[0, 1]) if logs.shape[1] >= _FEWEST else np.nan


def _unlike_scales(sheet: Sheet) -> Iterator[Doubt]:
    roles = [role for role in sheet.results if role in ("sd", *(f"{arm}_sd" for arm in ARMS))]
    sds, outcomes = (
        np.mean([sheet.values(role) for role in roles] or [[np.nan]], axis=0),
        sheet.keys("outcome"),
    )
    for outcome in dict.fromkeys(outcomes if roles else ()):
        own = sds[(np.array(outcomes) == outcome) & (sds > 0)]
        if own.size and own.max() >= _UNLIKE_SDS * own.min():
            names = listing(dict.fromkeys(sheet.cells.names[sheet.roles[role]] for role in roles))
            says = (
                f"The standard deviations in {names} run from {own.min():.3g} to {own.max():.4g}, "
                "so the studies seem to measure on different scales."
            )
            answers = (
                Answer("standardised mean differences", {"effect": "SMD"}),
                Answer("mean differences, if the unit is the same in all", {"effect": "MD"}),
            )
            note = f"{says} A mean difference is meaningful only if they share one unit."
            yield Doubt("scales", says, answers, note, bool(sheet.option("effect")))


def _estimates(sheet: Sheet, part: str) -> tuple[np.ndarray, np.ndarray]:
    """An outcome's estimates and standard errors, roughly, with ratios as logarithms."""
    own = {
        base: sheet.values(joined(part, base))
        for base in ("estimate", "ratio", "lower", "upper", "se", "variance")
    }
    if joined(part, "ratio") in sheet.roles:
        own |= {
            "estimate": np.log(own["ratio"]),
            "lower": np.log(own["lower"]),
            "upper": np.log(own["upper"]),
        }
    return own["estimate"], np.fmax.reduce(
        [own["se"], own["variance"] ** 0.5, (own["upper"] - own["lower"]) / 3.92]
    )


def _scale_of(sheet: Sheet, part: str, unit: str | None) -> Iterator[Doubt]:
    """A ratio cannot be negative, and its limits lie evenly around it only on the log scale."""
    ratio, estimate = joined(part, "ratio"), joined(part, "estimate")
    at = sheet.roles.get(ratio, sheet.roles.get(estimate, 0))
    name = sheet.cells.names[at]
    if (sheet.values(ratio) < 0).any():
        role = estimate if sheet.is_named(at) else f"log {sheet.headers[at]}"
        says = f"{quote(name)} has values below 0, which no ratio has."
        yield Doubt(name, says, (Answer("logarithms of ratios", sheet.naming({role: at})),))
    limits = [sheet.values(joined(part, limit)) for limit in ("lower", "upper")]
    if not part and "lower" not in sheet.roles:
        limits = [sheet.numbers(own) for own in limits_in(sheet.headers)] or limits
    values = [sheet.values(estimate), *limits]
    like_a_ratio = (skew(*np.log(values)) < skew(*values) / 2).sum()
    if 2 * like_a_ratio > np.isfinite(sum(values)).sum() and not ((limits[0] < 0).any() or unit):
        ratios = (
            [ratio]
            if sheet.is_named(at)
            else [f"{part} {own}".strip() for own in ("OR", "RR", "HR")]
        )
        answers = [Answer(f"it as {role}", sheet.naming({role: at})) for role in ratios]
        yield Doubt(
            name,
            f"The limits of {quote(name)} lie as those of a ratio do.",
            (*answers, Answer("it as it stands", {"kind": "outcomes"})),
            f"{quote(name)} was taken as it stands, although its limits lie as a ratio's do.",
            bool(sheet.plan.kind),
            is_grave=True,
        )


def _one_result_twice(sheet: Sheet, shape: Shape) -> Iterator[Doubt]:
    """Two versions of a result, such as crude and adjusted, have nearly the same z-scores."""
    if any(CORRELATION.fullmatch(role) or MATRIX_COLUMN.fullmatch(role) for role in sheet.roles):
        return
    estimates = {part: _estimates(sheet, part) for part in shape.parts if part}
    for pair in combinations(estimates, 2):
        scores = np.array([estimates[part][0] / estimates[part][1] for part in pair])
        scores = scores[:, np.isfinite(scores).all(axis=0)]
        varies = scores.shape[1] >= _FEWEST and scores[0].std() > 1.5 * _ALIKE_SCORES
        gap = (
            min(np.sqrt(np.mean((scores[0] - sign * scores[1]) ** 2)) for sign in (1, -1))
            if varies
            else np.inf
        )
        rests = [known.words(known.VERSION).sub("", part).strip("_") or "effect" for part in pair]
        if gap > _ALIKE_SCORES and rests[0].casefold() != rests[1].casefold():
            continue
        alone = [
            {
                base: at
                for role, at in sheet.results.items()
                for own, base in [split(role)]
                if own == part
            }
            for part in pair
        ]
        names = [
            quote(sheet.cells.names[own.get("ratio", own.get("estimate", 0))]) for own in alone
        ]
        says = f"{names[0]} and {names[1]} seem to be two versions of one result."
        answers = [
            Answer(f"{name} alone", sheet.naming(own))
            for name, own in zip(names, alone, strict=True)
        ]
        answers.append(Answer("both, as two outcomes", {"kind": "outcomes"}))
        note = (
            f"{says} They were taken as two outcomes, whose estimates must be closely correlated."
        )
        is_said = (
            sheet.plan.kind
            or sheet.option("correlation")
            or sheet.is_named(*sheet.results.values())
        )
        yield Doubt("results", says, tuple(answers), note, bool(is_said))
        return


def increment_columns(sheet: Sheet, part: str) -> list[int]:
    """Columns that give each effect's increment of a dose. Its error is proportional to that."""
    errors, columns = _estimates(sheet, part)[1], []
    for at in sheet.others:
        texts, values = {plain(text) for text in sheet.cells.texts(at)} - {""}, sheet.numbers(at)
        is_named = has(known.INCREMENT, sheet.headers[at]) and has_digits(sheet.cells, at).any()
        is_worded = all(re.match(r"per[\d.]|per1?sd", text) for text in texts)
        is_round = not (values * 100 % 1 > 1e-6).any() and 2 * len(texts) <= 1.5 * len(values)
        grows = is_round and len(values) > _FEWEST and _correlation(values, errors) > 0.9
        is_wide = grows and np.nanmax(errors) > 5 * np.nanmin(errors)
        if len(texts) > 1 and (is_named or is_worded or is_wide):
            columns.append(at)
    return columns


def _increments(sheet: Sheet, part: str) -> Iterator[Doubt]:
    for at in increment_columns(sheet, part)[:1]:
        name, values = sheet.cells.names[at], sheet.numbers(at)
        texts = listing(dict.fromkeys(filter(None, sheet.cells.texts(at))))
        says = f"Column {quote(name)} suggests effects for different increments ({texts})."
        answers = []
        if (values[sheet.filled] > 0).all():
            sizes, studies = np.unique(values[sheet.filled], return_counts=True)
            answers = [
                Answer(
                    f"all of them rescaled to {size:g}",
                    sheet.naming({"increment": at}) | {"per": f"{size:g}"},
                )
                for size in sizes[np.argsort(-studies, kind="stable")[:4]]
            ]
        answers += [
            Answer(f"an analysis of each {quote(name)}", {"by": name}),
            Answer("them as they stand, if it means something else", {"kind": "outcomes"}),
        ]
        note = f"{says} They were pooled as they stand."
        yield Doubt(name, says, tuple(answers), note, bool(sheet.plan.kind) or sheet.in_formula(at))


def _dose_response(sheet: Sheet) -> Iterator[Doubt]:
    """Each study has a reference level, with no effect and no error, and several others."""
    estimates, errors = _estimates(sheet, "")
    studies, references = set(sheet.studies), np.flatnonzero((estimates == 0) & ~(errors > 0))
    if 2 * len({sheet.studies[row] for row in references}) > len(studies) and len(
        sheet.filled
    ) > 2 * len(studies):
        says = (
            "Each study has a reference level and further levels of a dose. Dose-response "
            "meta-analysis is out of scope, since a study's levels share that reference."
        )
        advice = " Keep one contrast of each study, such as the highest level against the lowest."
        yield Doubt("design", says + advice, (), says, bool(sheet.plan.kind), is_grave=True)


def _network(sheet: Sheet) -> Iterator[Doubt]:
    """Two columns name the arms of each comparison, and some treatment is in both."""
    named = [at for at in sheet.others if has(known.TREATMENTS, sheet.headers[at])]
    for first, second in combinations(named, 2):
        texts = [sheet.cells.texts(at) for at in (first, second)]
        pairs = list(dict.fromkeys(pair for pair in zip(*texts, strict=True) if all(pair)))
        treatments = [{plain(pair[side]) for pair in pairs} for side in (0, 1)]
        is_coded = not np.isnan(sheet.numbers(first)).all() and not sheet.headers[first].endswith(
            "1"
        )
        if len(pairs) > 2 and treatments[0] & treatments[1] and not is_coded:
            a, b = sheet.cells.names[first], sheet.cells.names[second]
            says = (
                f"{quote(a)} and {quote(b)} name {len(pairs)} different comparisons. {NO_NETWORKS}"
            )
            answers = (
                Answer("an analysis of each comparison", {"by": f"{a},{b}"}, True),
                Answer(
                    "the first of them", {"where": f"{a}={pairs[0][0]},{b}={pairs[0][1]}"}, True
                ),
            )
            yield Doubt(
                "design", says, answers, f"{says} They were pooled as one.", bool(sheet.plan.kind)
            )
            return
