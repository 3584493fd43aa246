"""Figures for a meta-analysis of several outcomes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.base.words import MODEL_NAME, lowered
from metalib.engines.arrays import Array
from metalib.formatting import decimals_for, number, p_value, percent, variance_text, with_interval
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.shared.inference import critical_value
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.result import Estimate
from metalib.plots.arms import ArmNumbers, arm_numbers
from metalib.plots.forest import UNGROUPED, Panel, Pooled, Subgroups, cells, forest, subgroup_rows
from metalib.plots.style import (
    BLUE,
    MUTED,
    fit_styles,
    panel_grid,
    panels,
    reference_line,
    styled,
)


@styled
def rho_profiles(fits: Mapping[str, JointResult]) -> Figure:
    """The profile log-likelihood of the between-study correlation, for each model."""
    figure, grid = panels(1, 1, 3.1)
    axes = grid[0, 0]
    styles = fit_styles(fits)
    for label, fit in fits.items():
        axes.plot(-fit.profile_rho() / 2, label=MODEL_NAME.get(label, label), **styles[label])
    cutoff = -(critical_value(fit.level) ** 2) / 2
    reference_line(axes, y=cutoff)
    axes.annotate(
        f"{percent(fit.level, None)} limit", (0, cutoff), va="bottom", ha="center", size=8.5
    )
    axes.set(
        xlim=(-1, 1), xlabel="Between-study correlation ρ", ylabel="Log-likelihood, from its peak"
    )
    axes.set_ylim(max(axes.get_ylim()[0], 6 * cutoff), -0.1 * cutoff)
    axes.legend()
    return figure


@styled
def correlation_sensitivity(fit: OutcomesResult, names: Mapping[str, str] = {}) -> Figure:
    """Each pooled value and its interval against the assumed within-study correlation."""
    by_correlation = fit.correlation_sensitivity()
    figure, grid = panel_grid(len(fit.outcomes), 2.5)
    for axes, outcome in zip(grid, fit.outcomes, strict=True):
        line = by_correlation.loc[outcome]
        axes.fill_between(line.index, line.lower, line.upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(line.estimate, color=BLUE)
        axes.set_title(names.get(outcome, outcome))
        axes.locator_params(axis="x", nbins=5)
    grid[0].set_ylabel("Pooled value")
    figure.supxlabel("Assumed within-study correlation")
    return figure


def outcome_forest(
    fits: Mapping[str, OutcomesResult],
    outcome: str,
    name: str,
    *,
    order: Sequence[str] | None = None,
    subgroups: Subgroups = UNGROUPED,
    better: Literal["lower", "higher"] | None = None,
) -> Figure:
    """One outcome's studies, with a diamond for each fit; the last fit is the main one.

    A log ratio is shown as the ratio, on a log axis, and Fisher's z as a correlation. Two arms get
    their own numbers, and `better` says which values of the outcome the treated arm should have.
    """
    main, term = list(fits.values())[-1], f"mean[{outcome}]"
    studies, arms = main.study_estimates().loc[outcome], arm_numbers(main, outcome)
    studies = studies.reindex(arms.numbers[0].index) if arms else studies.dropna(subset="estimate")
    pooled = {
        label: Pooled(fit[term], BLUE if fit is main else MUTED) for label, fit in fits.items()
    }
    new_study = main.estimates.get(f"prediction[{outcome}]", Estimate())
    if np.isfinite(new_study.lower):
        pooled["New study"] = Pooled(new_study, prediction=True)
    ratio, shown = outcome in main.ratios, as_reported(main, outcome)
    rows = [*subgroup_rows(subgroups, term), *pooled.values()]
    limits = _limits(studies, main[term], rows, 0 if ratio or arms else main[term].estimate)
    with np.errstate(over="ignore"):
        observed, limits = shown(studies[["estimate", "lower", "upper"]].to_numpy()), shown(limits)
        rows = [row._replace(estimate=Estimate(*shown(row.estimate))) for row in rows]
    decimals = decimals_of(main, outcome)

    def text(estimate: float, lower: float, upper: float) -> str:
        return with_interval(Estimate(estimate, 0, lower, upper), decimals, (0,) if ratio else ())

    estimates = cells(observed, rows, text)
    for at in np.flatnonzero(studies.estimate.isna()):
        estimates[at] = "Not estimable"
    # The sums stand beside the subgroups' diamonds, and the main fit's.
    members = [studies.index.isin(labels) for labels, _ in subgroups.values()]
    blanks = [""] * (len(fits) - 1)
    before = {
        f"{arm}\n{heading}": [*own, *blanks, total]
        for (arm, heading), (*own, total) in (arms.columns(members).items() if arms else ())
    }
    # In a joint fit, a study also counts through its other outcomes.
    if has_weights := not main.correlated and studies.weight.notna().any():
        weights = [*studies.weight, *(studies.weight[each].sum() for each in members)]
        before["Weight"] = [*(percent(w) if w > 0 else "" for w in weights), *blanks, "100%"]
    panel = Panel(
        name,
        observed,
        rows,
        weights=(
            studies.weight if has_weights else (studies.upper - studies.lower) ** -2
        ).to_numpy(),
        before=before,
        after={f"Estimate ({percent(main.level, None)} CI)": estimates},
        limits=tuple(limits),
        reference=float(shown(main[term].estimate)),
        null=float(shown(0.0)),
        log=ratio,
        sides=_sides(arms, better) if arms else None,
    )
    lines = [
        heterogeneity_line(fit, outcome, f"Heterogeneity in {group}")
        for group, (_, fit) in subgroups.items()
        if isinstance(fit, OutcomesResult) and outcome in fit.outcomes
    ]
    lines.append(heterogeneity_line(main, outcome, "Overall" if any(lines) else "Heterogeneity"))
    if arms and not better:
        assumed = "fewer events are" if arms.has_events else "lower values are"
        lines.insert(0, f"“Favours” holds if {assumed} better.")
    labels, footnote = list(studies.index), "\n".join(filter(None, lines))
    return forest(labels, list(pooled), [panel], "Study", order, subgroups, footnote)


def as_reported(fit: OutcomesResult, outcome: str) -> Callable[[Any], Any]:
    """From the scale on which an outcome is pooled to the one on which it is shown."""
    if outcome in fit.ratios:
        return np.exp
    return np.tanh if outcome in fit.correlations else np.asarray


def decimals_of(fit: OutcomesResult, outcome: str) -> int:
    """Those of an outcome's values as reported, alike in the text, the tables and the figures."""
    se = fit[f"mean[{outcome}]"].se
    return (
        decimals_for(se)
        if as_reported(fit, outcome) is np.asarray
        else max(decimals_for(2 * se), 2)
    )


def heterogeneity_line(fit: OutcomesResult, outcome: str, subject: str = "Heterogeneity") -> str:
    """Such as "Heterogeneity: τ² = 0.31; I² = 92%; Q = 152.23 on 12 df (p < 0.001)"."""
    q, df, p, i2 = fit.heterogeneity().loc[outcome, ["q", "df", "p", "i2"]]
    variances = {"τ²": f"tau2[{outcome}]", "τ² within studies": f"tau2_within[{outcome}]"}
    values = {
        name: fit.estimates.get(term, Estimate()).estimate for name, term in variances.items()
    }
    parts = [f"{k} = {variance_text(v)}" for k, v in values.items() if np.isfinite(v)]
    if np.isfinite(i2):
        parts.append(f"I² = {percent(i2, 0)}")
    if np.isfinite(p):
        unbroken = p_value(p).replace(" ", "\N{NO-BREAK SPACE}")
        parts.append(f"Q = {number(q)} on {df:.0f} df ({unbroken})")
    return f"{subject}: {'; '.join(parts)}." if df and parts else ""


def _sides(arms: ArmNumbers, better: str | None) -> tuple[str, str]:
    treated, control = (f"Favours {lowered(name)}" for name in arms.names)
    return (control, treated) if better == "higher" else (treated, control)


def _limits(studies: pd.DataFrame, main: Estimate, pooled: Sequence[Pooled], also: float) -> Array:
    """An axis for every interval, unless a prediction's or a subgroup's dwarfs the studies'."""
    own = pd.Series([studies.lower.min(), studies.upper.max(), also])
    own = own[np.isfinite(own)] if np.isfinite(own).any() else pd.Series([0.0])
    # With very few studies the pooled interval can dwarf them too.
    reach = np.ptp(own) or 1
    needed = [*own, *np.clip(pd.Series(main[2:]).dropna(), own.min() - reach, own.max() + reach)]
    reach = np.ptp(needed) / 2 or 1
    others = np.clip([row.estimate[2:] for row in pooled], min(needed) - reach, max(needed) + reach)
    low, high = np.nanmin(others, initial=min(needed)), np.nanmax(others, initial=max(needed))
    return np.array([low, high]) + (high - low or 2) * np.array([-0.05, 0.05])
