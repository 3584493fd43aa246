"""The section that sets the other methods for two arms, or several rows, beside the main one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from metalib.base.errors import MetalibError
from metalib.base.words import joined
from metalib.formatting import percent, variance_text, with_interval
from metalib.models.outcomes.arms import Arms
from metalib.models.outcomes.result import OutcomesResult
from metalib.models.shared.result import Estimate
from metalib.publishing import page
from metalib.review.comparison import section_heading
from metalib.review.manuscript import Passage
from metalib.review.refits import Review
from metalib.review.sentences import interval_name
from metalib.tables import check

Options = Mapping[str, Any]

# What belongs to the main model, and must not be handed on to another.
_RESET = dict.fromkeys(
    ("method", "tau2_interval", "correction", "correct", "covariance", "correlation")
)


class _Method(NamedTuple):
    in_methods: str
    model: str
    correct: str | None = None
    for_empty_cells: bool | None = None
    """Whether it is only for tables with empty cells, or only for those without."""


_FOR_ARMS = {
    "Exact, random effects": _Method("the exact model (Stijnen et al. 2010)", "exact"),
    "Normal, treatment-arm correction": _Method(
        "a normal model with a treatment-arm correction (Sweeting et al. 2004)",
        "normal",
        "treatment_arm",
        for_empty_cells=True,
    ),
    "Normal, 0.5 added": _Method(
        "a normal model with 0.5 added where a cell is empty", "normal", for_empty_cells=True
    ),
    "Normal, random effects": _Method(
        "a normal random-effects model", "normal", for_empty_cells=False
    ),
    "Mantel-Haenszel, common effect": _Method(
        "the Mantel-Haenszel method (Mantel and Haenszel 1959)", "mantel_haenszel"
    ),
    "Peto, common effect": _Method("Peto's method (Yusuf et al. 1985)", "peto"),
}
# Errors that share people are commonly given this correlation (Pustejovsky and Tipton 2022).
_SHARED_PEOPLE = 0.6


def other_methods(review: Review, name: str = "methods") -> Passage:
    """A table of what the other methods give, if there are any, and how far they disagree."""
    main, [pooled, *more] = review.main, review.quantities
    if not isinstance(main, OutcomesResult) or more:
        return Passage()
    arms = None if main.multilevel else Arms.of(check(main.table, "outcomes", **_effect(main)))
    others = _fitted(main, _for_rows(main) if main.multilevel else _for_arms(arms))
    if not others:
        return Passage()
    review.further.update(others)
    results = _disagreement(review, others)
    page.say(f"""
        {section_heading(name, "What other methods give")}

        {_ROWS_ADVICE if main.multilevel else _arms_advice(arms)} {results}
    """)
    rows = {
        label: {
            f"{pooled.label}, with {percent(main.level, None)} CI": pooled.cell(fit),
            "Interval": interval_name(fit).split(maxsplit=1)[1],
            "τ²": _tau2_cell(fit),
        }
        for label, fit in {"Main analysis": main, **others}.items()
    }
    note = "τ² is the variance between studies and, after a plus sign, that within them."
    page.table(
        pd.DataFrame.from_dict(rows, orient="index").rename_axis("Method"),
        name,
        f"The pooled {page.text(pooled.name)} by each method.",
        note=note if main.multilevel else "",
    )
    if main.multilevel:
        return Passage(
            results,
            "We compared other ways of treating a study's estimates",
            "Pustejovsky and Tipton 2022",
        )
    if main.arms_model == "normal" and arms and arms.has_empty_cell.any():
        results += (
            " The main analysis needs a continuity correction, which biases it if events are rare."
        )
    used = joined(_FOR_ARMS[label].in_methods for label in others)
    return Passage(results, f"For comparison we also used {used}")


_ROWS_ADVICE = (
    "The three-level model lets a study with many estimates count for more, but not in proportion "
    "to their number. Pooling the rows as they are gives such a study more weight, and taking them "
    "as separate studies also makes the interval too narrow."
)


def _effect(fit: OutcomesResult) -> dict[str, Any]:
    return {name: fit.options[name] for name in ("effect", "reference") if name in fit.options}


def _for_arms(arms: Arms | None) -> dict[str, Options]:
    if arms is None:
        return {}
    return {
        label: {"interval": "wald", "model": each.model, "correct": each.correct}
        for label, each in _FOR_ARMS.items()
        if each.model in arms.models() and each.for_empty_cells in (None, arms.has_empty_cell.any())
    }


def _for_rows(main: OutcomesResult) -> dict[str, Options]:
    kept = {name: main.options[name] for name in ("method", "correction", "correct")}
    other = 0.0 if main.options["correlation"] else _SHARED_PEOPLE
    errors = f"correlated {other:g}" if other else "independent"
    return {
        f"Three levels, sampling errors {errors}": kept | {"correlation": other},
        "Rows pooled, jackknife over studies": kept
        | {"rows": "clustered", "interval": "small_sample"},
        "Each row as a study": kept | {"rows": "independent", "interval": "wald"},
    }


def _fitted(main: OutcomesResult, methods: Mapping[str, Options]) -> dict[str, OutcomesResult]:
    """Those of the methods that can be fitted as asked, and are not the main one again."""
    fits = {}
    for label, options in methods.items():
        with suppress(MetalibError):
            fit = main.refit(**{**_RESET, **options})
            is_as_asked = fit.arms_model == options.get("model", fit.arms_model)
            is_main = fit.model == main.model and fit.means.equals(main.means)
            if is_as_asked and not is_main:
                fits[label] = fit
    return fits


def _arms_advice(arms: Arms | None) -> str:
    assert arms is not None
    common = "The common-effect methods allow for no variation between studies."
    if not (empty := int(arms.has_empty_cell.sum())):
        return f"No cell is empty, so no method needs a continuity correction. {common}"
    return (
        f"A cell is empty in {empty} of the {len(arms.counts)} studies. The normal model then "
        "needs a continuity correction, and is biased when events are rare. Most other software "
        f"adds 0.5. The other methods use the counts as they are. {common}"
    )


def _disagreement(review: Review, others: Mapping[str, OutcomesResult]) -> str:
    """The range of the estimates, and whether the methods agree on there being an effect."""
    [pooled] = review.quantities
    own, values = pooled.of(review.main), {label: pooled.of(fit) for label, fit in others.items()}
    points = [value.estimate for value in values.values()]
    lowest, highest, main = (
        with_interval(Estimate(point), pooled.decimals, pooled.ends)
        for point in (min(points), max(points), own.estimate)
    )
    span = f"was {lowest}" if lowest == highest else f"ranged from {lowest} to {highest}"
    text = (
        f"By the other {'methods' if len(others) > 1 else 'method'} the {page.text(pooled.name)} "
        f"{span}, against {main} in the main analysis."
    )
    null = pooled.null or 0

    def side(value: Estimate) -> int:
        return int(value.lower > null) - int(value.upper < null)

    if not (differing := [label for label, value in values.items() if side(value) != side(own)]):
        return f"{text} Every interval {'excluded' if side(own) else 'included'} {null:g}."
    return (
        f"{text} They disagree on whether there is an effect: the main interval "
        f"{'excluded' if side(own) else 'included'} {null:g}, and "
        f"{len(differing)} of the {len(values)} others "
        f"{'did not exclude it on the same side' if side(own) else 'excluded it'} "
        f"({'; '.join(differing)})."
    )


def _tau2_cell(fit: OutcomesResult) -> str:
    terms = [f"{term}[{fit.outcomes[0]}]" for term in ("tau2", "tau2_within")]
    return " + ".join(variance_text(fit[term].estimate) for term in terms if term in fit.estimates)
