"""From effects as papers report them to an estimate and its standard error, on one scale."""

from statistics import NormalDist

import numpy as np

from metalib.tables.derive.arms import standardised_variance
from metalib.tables.roles import FISHER_Z, joined
from metalib.tables.rows import Rows

# An interval is lopsided if one arm is this many times the other, which rounding seldom does.
_LOPSIDED = 1.5
# Wide enough for a variance and a standard error that were each rounded to two digits.
_AGREEMENT = 0.1


def standardise(rows: Rows, outcome: str, per: float | None) -> None:
    """Leave an outcome with its estimate and its standard error alone."""
    start, given = joined(outcome, ""), rows.measures
    estimate, se = f"{start}estimate", f"{start}se"
    if "r" in given:
        _fisher_z(rows)
    if f"{start}ratio" in given:
        _logarithms(rows, start)
    if f"{start}variance" in given:
        _from_variance(rows, se, f"{start}variance")
    if f"{start}lower" in given:
        _from_limits(rows, start)
    if se not in given:
        _from_sizes(rows, start)
    for row in rows.where(given[se] <= 0):
        says = f"a standard error must be above 0, not {given[se][row]:g}. Correct it."
        rows.problem(row, se, says)
    if per is not None:
        _rescale(rows, estimate, se, per)


def skew(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Limits on the estimate's own scale lie equally far on either side of it, which gives 0."""
    return np.asarray(np.abs(np.log((upper - estimate) / (estimate - lower))))


def _fisher_z(rows: Rows) -> None:
    rows.whole(["r", "total"])
    r, size = rows.measures.pop("r"), rows.measures.pop("total")
    for row in rows.where(np.abs(r) >= 1):
        rows.problem(row, "r", f"a correlation lies between -1 and 1, not at {r[row]:g}. Check it.")
    for row in rows.where(size <= 3):
        rows.incomplete(row, "total", "a correlation needs more than 3 people")
    rows.put("estimate", np.where(size > 3, np.arctanh(r), np.nan), "r")
    rows.put("se", np.where(size > 3, (size - 3) ** -0.5, np.nan), "total")
    rows.units["estimate"] = FISHER_Z
    rows.log.note(f"The correlations in {rows.name('r')} are analysed as Fisher's z.")


def _logarithms(rows: Rows, start: str) -> None:
    ratio, given = f"{start}ratio", rows.measures
    names = [start + base for base in ("ratio", "lower", "upper") if start + base in given]
    for row in rows.where(np.fmin.reduce([given[name] for name in names]) <= 0):
        rows.problem(row, ratio, "a ratio and its limits must be above 0. Check the three.")
    given |= {name: np.log(given[name]) for name in names}
    rows.put(f"{start}estimate", given.pop(ratio), ratio)
    rows.units[f"{start}estimate"] = f"log {rows.units.get(ratio, 'ratio')}"
    rows.log.note(f"The ratios in {rows.name(ratio)} are analysed as logarithms.")
    if errors := [start + base for base in ("se", "variance") if start + base in given]:
        rows.log.note(f"{rows.name(*errors)} was taken to be on the scale of the logarithm.")


def _from_variance(rows: Rows, se: str, variance: str) -> None:
    variances = rows.measures.pop(variance)
    roots = np.sqrt(np.where(variances > 0, variances, np.nan))
    if se in rows.measures:
        rows.log.note("Variances were checked against the standard errors, and fill blank ones.")
        rows.measures[se] = np.where(np.isnan(rows.measures[se]), roots, rows.measures[se])
    else:
        rows.log.note("Standard errors were computed as the square roots of the variances.")
        rows.put(se, roots, variance)
    errors = rows.measures[se]
    wrong = (variances <= 0) | (np.abs(errors / roots - 1) > _AGREEMENT)
    for row in rows.where(wrong):
        says = f"a variance must be above 0, not {variances[row]:g}. Correct it."
        if variances[row] > 0:
            says = (
                f"the variance {variances[row]:g} is not the square of the standard error "
                f"{errors[row]:g}. Check both, or use a plan that gives a role to one of them."
            )
        rows.problem(row, variance, says)
    rows.usable = rows.usable & ~wrong


def _from_limits(rows: Rows, start: str) -> None:
    """The limits serve in the rows that give no standard error."""
    names = [start + base for base in ("estimate", "lower", "upper")]
    se, given = f"{start}se", rows.measures
    usable, needed = rows.usable, np.isnan(given.get(se, np.nan))
    rows.usable = usable & needed
    rows.whole(names)
    estimate, lower, upper = given[names[0]], given.pop(names[1]), given.pop(names[2])
    outside = (estimate < lower) | (estimate > upper) | (upper == lower)
    for row in rows.where(outside):
        says = "it does not lie between its limits. Check the three against the study."
        rows.problem(row, names[0], says)
    rows.note_all(
        skew(estimate, lower, upper) > np.log(_LOPSIDED),
        f"The interval is not centred on {rows.name(names[0])} in <studies>, so the standard error "
        "is rough there. A slip in typing would also cause this.",
        "caution",
    )
    level = rows.units.get(names[1]) or rows.units.get(names[2], "95%")
    errors = (upper - lower) / (2 * NormalDist().inv_cdf(0.5 + float(level.rstrip("%")) / 200))
    if rows.where(~np.isnan(errors)):
        rows.log.note(f"Standard errors were worked out from the limits, at {level}.")
    rows.put(se, np.where(needed, errors, given.get(se, np.nan)), se if se in given else names[1])
    rows.usable = usable & ~(needed & outside)


def _from_sizes(rows: Rows, start: str) -> None:
    names = [f"{start}estimate", f"{start}treated_total", f"{start}control_total"]
    for name in names[1:]:
        rows.measures[name] = np.where(rows.measures[name] > 0, rows.measures[name], np.nan)
    rows.whole(names)
    variance = standardised_variance(rows.measures[names[0]], *map(rows.measures.pop, names[1:]))
    rows.put(f"{start}se", np.sqrt(variance), names[1])
    rows.units[names[0]] = "standardised mean difference"
    rows.log.note(
        f"{rows.name(names[0])} was taken as a standardised difference d between two independent "
        "groups, with the variance 1/n₁ + 1/n₂ + d²/(2(n₁ + n₂)).",
        "assumption",
    )


def _rescale(rows: Rows, estimate: str, se: str, per: float) -> None:
    given = rows.measures
    for row in rows.where(~np.isnan(given[estimate]) & ~(given["increment"] > 0)):
        rows.incomplete(row, "increment", "it gives no increment above 0")
    for name in (estimate, se):
        given[name] = np.where(
            given["increment"] > 0, given[name] * per / given["increment"], np.nan
        )
    rows.log.note(
        f"Each effect was rescaled from its increment in {rows.name('increment')} to one of "
        f"{per:g}, which takes the effect (for a ratio, its logarithm) to be linear.",
        "assumption",
    )
