"""Figures for a meta-analysis of several outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.engines.arrays import Array
from metalib.formatting import decimals_for, percent, with_interval
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.shared.inference import critical_value
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.result import Estimate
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
from metalib.words import MODEL_NAME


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
) -> Figure:
    """One outcome's studies, with a diamond for each fit; the last fit is the main one.

    An outcome that is known to be a log ratio is shown as the ratio, on a log axis.
    """
    main, term = list(fits.values())[-1], f"mean[{outcome}]"
    studies = main.study_estimates().loc[outcome].dropna(subset="estimate")
    pooled = {
        label: Pooled(fit[term], BLUE if fit is main else MUTED) for label, fit in fits.items()
    }
    new_study = main.estimates.get(f"prediction[{outcome}]", Estimate())
    if np.isfinite(new_study.lower):
        pooled["New study"] = Pooled(new_study, prediction=True)
    ratio = outcome in main.ratios
    shown = np.exp if ratio else np.asarray
    observed = shown(studies[["estimate", "lower", "upper"]].to_numpy())
    rows = [*subgroup_rows(subgroups, term), *pooled.values()]
    limits = _limits(studies, main[term], rows, 0 if ratio else main[term].estimate)
    with np.errstate(over="ignore"):
        rows = [row._replace(estimate=Estimate(*shown(row.estimate))) for row in rows]
    decimals = max(decimals_for(2 * main[term].se), 2 if ratio else 0)

    def text(estimate: float, lower: float, upper: float) -> str:
        return with_interval(Estimate(estimate, 0, lower, upper), decimals, (0,) if ratio else ())

    panel = Panel(
        name,
        observed,
        rows,
        weights=1 / (studies.upper - studies.lower).to_numpy() ** 2,
        after={f"Estimate ({percent(main.level, None)} CI)": cells(observed, rows, text)},
        limits=tuple(shown(limits)),
        reference=float(shown(main[term].estimate)),
        null=float(shown(0.0)),
        log=ratio,
    )
    return forest(list(studies.index), list(pooled), [panel], order=order, subgroups=subgroups)


def _limits(studies: pd.DataFrame, main: Estimate, pooled: Sequence[Pooled], also: float) -> Array:
    """An axis for every interval, unless a prediction's or a subgroup's dwarfs the studies'."""
    needed = [studies.lower.min(), studies.upper.max(), main.lower, main.upper, also]
    reach = np.ptp(needed) / 2
    others = np.clip([row.estimate[2:] for row in pooled], min(needed) - reach, max(needed) + reach)
    low, high = np.nanmin(others, initial=min(needed)), np.nanmax(others, initial=max(needed))
    return np.array([low, high]) + (high - low) * np.array([-0.05, 0.05])
