"""The effect that compares two arms. The formulas are those of metafor's escalc."""

import numpy as np

from metalib.engines import two_arms
from metalib.tables.kinds.proportions import check_events
from metalib.tables.plan import Plan
from metalib.tables.roles import ARMS, joined
from metalib.tables.rows import Measures, Rows

# Each effect's scale, and what it needs of an arm.
EFFECTS = {
    "OR": ("log odds ratio", ("events", "total")),
    "RR": ("log risk ratio", ("events", "total")),
    "RD": ("risk difference", ("events", "total")),
    "IRR": ("log rate ratio", ("events", "time")),
    "MD": ("mean difference", ("mean", "sd", "total")),
    "SMD": ("standardised mean difference", ("mean", "sd", "total")),
}
_CORRECTION = 0.5


def compare(rows: Rows, outcome: str, plan: Plan) -> None:
    """Check an outcome's arms, if it has any, and work out its estimate unless that is given."""
    if not (effect := plan.analysis.get("effect")):
        return
    start, (scale, needs) = joined(outcome, ""), EFFECTS[effect]
    arms = [_arm(rows, f"{start}{arm}_", needs) for arm in ARMS]
    both = rows.usable & ~np.isnan([*arms[0].values(), *arms[1].values()]).any(axis=0)
    for arm in arms:
        both &= arm[needs[-1]] > (1 if "sd" in needs else 0)
    empty = np.zeros(len(both), bool)
    if "sd" in needs:
        estimate, variance = _of_means(effect, *arms)
    else:
        counts = np.array([[*arm.values()] for arm in arms]).transpose(2, 0, 1)
        empty = both & two_arms.has_empty_cell(effect, counts)
        estimate, variance = two_arms.effects(effect, counts, _CORRECTION * empty[:, None])
    estimate, error = np.where(both, [estimate, np.sqrt(variance)], np.nan)
    if f"{start}estimate" in rows.measures:
        # A checked table keeps its estimates, but may have lost its notes in a merge.
        empty &= np.isclose(rows.measures[f"{start}se"], error)
    else:
        rows.put(f"{start}estimate", estimate, f"{start}treated_{needs[0]}")
        rows.put(f"{start}se", error, f"{start}treated_{needs[0]}")
        rows.units[f"{start}estimate"] = scale
        rows.note_all(~both, "No effect could be worked out where an arm is missing: <studies>.")
    cells = "both arms' events" if effect == "IRR" else "all four cells"
    wording = f"{_CORRECTION} was added to {cells} where one is empty: <studies>."
    rows.note_all(empty, wording, "assumption", correction=_CORRECTION)


def _arm(rows: Rows, start: str, needs: tuple[str, ...]) -> Measures:
    """The numbers of one arm. Those that the effect does not use are dropped."""
    given = rows.measures
    if "total" in needs and f"{start}total" not in given:
        rows.whole([f"{start}events", f"{start}non_events"])
        total = given[f"{start}events"] + given[f"{start}non_events"]
        rows.put(f"{start}total", total, f"{start}non_events")
    for name in {"events", "non_events", "total", "time", "mean", "sd"} - set(needs):
        given.pop(start + name, None)
    rows.whole([start + name for name in needs])
    arm = {name: given.pop(start + name) for name in needs}
    given |= {start + name: values for name, values in arm.items()}
    if "sd" in arm:
        for row in rows.where(arm["sd"] <= 0):
            fix = "Check it against the study."
            rows.problem(row, f"{start}sd", f"a standard deviation must be above 0. {fix}")
    else:
        check_events(rows, start)
    return arm


def _of_means(effect: str, first: Measures, second: Measures) -> np.ndarray:
    """Hedges's g has his exact correction, which statsmodels approximates."""
    from scipy.special import gammaln

    difference, sizes = first["mean"] - second["mean"], (first["total"], second["total"])
    if effect == "MD":
        return np.array([difference, first["sd"] ** 2 / sizes[0] + second["sd"] ** 2 / sizes[1]])
    df = sum(sizes) - 2
    pooled = np.sqrt(sum((arm["total"] - 1) * arm["sd"] ** 2 for arm in (first, second)) / df)
    g = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2) * difference / pooled
    return np.array([g, standardised_variance(g, *sizes)])


def standardised_variance(d: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The large-sample variance of a standardised mean difference (Hedges 1981)."""
    return np.asarray(1 / first + 1 / second + d**2 / (2 * (first + second)))
