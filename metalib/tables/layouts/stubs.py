"""Outcomes named by stub and suffix, as for mvmeta and mixmeta: b1, b2, V11, V12, V22."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from metalib.tables.findings import Findings, listing
from metalib.tables.kinds import outcomes
from metalib.tables.kinds.base import Layout, Measures
from metalib.tables.layouts import variances
from metalib.tables.limits import MAX_OUTCOMES

_STUBS = (
    *("estimate", "effect", "theta", "beta", "est", "yi", "y", "b"),
    *(log + ratio for log in ("ln", "log") for ratio in ("hr", "or", "rr")),
)
_ESTIMATES = {stub: re.compile(rf"{stub}_?(.+)", re.IGNORECASE) for stub in _STUBS}
# metalib's own order, for when variances stand in for its standard errors.
_ESTIMATES[""] = re.compile(r"(.+)_estimate", re.IGNORECASE)
_SOME_CORRELATION = re.compile(r"(?:ws)?(?:corr|correlation|rho)(?:_?[^\W_]{1,2})?")
_NUMBERED_ERROR = re.compile(r"(?:se|sei|v|vi|var)_?\d+(?:_\d+)?")

_Columns = dict[str, list[int]]


def _match(names: Sequence[str]) -> Layout:
    words = [re.sub(r"[\s_.()-]+", "_", name).strip("_") for name in names]
    columns: _Columns = defaultdict(list)
    for at, word in enumerate(words):
        columns[word.lower()].append(at)
    layouts = [_match_stub(stub, words, dict(columns), names) for stub in _ESTIMATES]
    return max(layouts, key=lambda layout: len(layout.positions))


def _match_stub(stub: str, words: list[str], columns: _Columns, names: Sequence[str]) -> Layout:
    suffixes: dict[str, str] = {}
    found: _Columns = defaultdict(list)
    lone = []
    for at, word in enumerate(words):
        if not (match := _ESTIMATES[stub].fullmatch(word)):
            continue
        suffix = match[1].lower()
        errors = _spelled(columns, ("se", "sei"), stub, [suffix])
        squares = _spelled(columns, ("v", "vi", "var", "variance"), stub, [suffix])
        squares += _spelled(columns, ("v", "var", "s"), stub, _pair(suffix, suffix))
        if squares and suffix.isdigit():
            # Alone, s1 could be a standard error, a standard deviation or a variance.
            errors += _spelled(columns, ("s",), stub, [suffix])
        if not errors and not squares:
            lone += [at] * (suffix.isdigit() or len(stub) > 2 or not stub)
            continue
        outcome = suffixes.setdefault(suffix, word if stub and suffix.isdigit() else match[1])
        found[f"{outcome}_estimate"].append(at)
        found |= {f"{outcome}_se": errors, f"{outcome}_variance": squares}
    # One pair of names, such as bmi and smi, may match by chance.
    if len(suffixes) < (2 if stub else 1):
        return Layout()

    layout = Layout(outcomes=tuple(suffixes.values()))
    if len(suffixes) > MAX_OUTCOMES:
        layout.problems.append(
            f"It has {len(suffixes)} outcomes and the limit is {MAX_OUTCOMES}. Rename the columns "
            "of some."
        )
    else:
        for (a, first), (b, second) in combinations(suffixes.items(), 2):
            pair = _pair(a, b) + _pair(b, a)
            given = _spelled(columns, ("corr", "cor", "rho", "r"), stub, pair)
            found[f"corr_{first}_{second}"] = given
            if not given:
                found[f"cov_{first}_{second}"] = _spelled(columns, ("v", "s", "cov"), stub, pair)
    found = {measure: positions for measure, positions in found.items() if positions}
    if not stub and not any(re.match(r"cov_|.*_variance$", measure) for measure in found):
        return Layout()
    for measure, positions in found.items():
        layout.assign(measure, positions, names)
    _find_correlation(columns, names, layout)
    _account_for_the_rest(columns, lone, names, layout)
    return layout


def _pair(first: str, second: str) -> list[str]:
    return [first + second, f"{first}_{second}"]


def _spelled(columns: _Columns, parts: Sequence[str], stub: str, suffixes: list[str]) -> list[int]:
    """The columns named by one of the parts and one of the suffixes, with or without the stub."""
    spellings = set()
    for part, suffix in product(parts, suffixes):
        if stub:
            for one, two in product(("", "_"), repeat=2):
                spellings |= {part + one + suffix, part + one + stub + two + suffix}
            spellings |= {f"{stub}{gap}{suffix}_{part}" for gap in ("", "_")}
        elif len(part) > 1:
            spellings |= {f"{suffix}_{part}", f"{part}_{suffix}"}
    return sorted(at for spelling in spellings for at in columns.get(spelling, ()))


def _find_correlation(columns: _Columns, names: Sequence[str], layout: Layout) -> None:
    """With two outcomes, a correlation need not name them."""
    if any(measure.startswith(("corr_", "cov_")) for measure in layout.positions):
        return
    candidates = columns.get("corr") or [
        at for word, found in columns.items() if _SOME_CORRELATION.fullmatch(word) for at in found
    ]
    if len(layout.outcomes) != 2 or not candidates:
        return
    if len(candidates) == 1:
        layout.assign("corr_{}_{}".format(*layout.outcomes), candidates, names)
    else:
        layout.problems.append(
            f"Columns {listing(names[at] for at in candidates)} could each be the within-study "
            f"correlation. Choose one, as in -p columns corr={names[candidates[0]]}."
        )


def _account_for_the_rest(
    columns: _Columns, lone: list[int], names: Sequence[str], layout: Layout
) -> None:
    """An outcome with half of its columns must not pass for a covariate."""
    used = list(layout.positions.values())
    if twice := [names[at] for at in dict.fromkeys(used) if used.count(at) > 1]:
        layout.problems.append(f"{listing(twice)} can be read in two ways. Name them like V_1_12.")
    numbered = [at for word in columns if _NUMBERED_ERROR.fullmatch(word) for at in columns[word]]
    if rest := [names[at] for at in lone + numbered if at not in used]:
        layout.notes.append(
            f"{listing(rest)}: read as a covariate, since an outcome needs both an estimate and "
            "its standard error or variance."
        )


def _clean(
    measures: Measures, usable: np.ndarray, layout: Layout, findings: Findings
) -> np.ndarray:
    typed = {measure: name for name, measure in layout.read_as}
    for outcome in layout.outcomes:
        se, variance = f"{outcome}_se", f"{outcome}_variance"
        if variance in measures:
            measures[se] = variances.standard_errors(
                measures.get(se),
                measures.pop(variance),
                typed.get(variance, variance),
                usable,
                findings,
            )
    for a, b in combinations(layout.outcomes, 2):
        if (name := f"cov_{a}_{b}") in measures:
            errors = measures[f"{a}_se"], measures[f"{b}_se"]
            measures[f"corr_{a}_{b}"] = variances.correlations(
                measures.pop(name), *errors, typed.get(name, name), usable, findings
            )
    return outcomes.KIND.clean(measures, usable, layout, findings)


KIND = replace(outcomes.KIND, match=_match, clean=_clean)
