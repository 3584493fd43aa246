"""Figures for a meta-analysis of several outcomes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from metalib.formatting import decimals_for, percent, with_interval
from metalib.models.outcomes.model import OutcomesResult
from metalib.models.shared.inference import critical_value
from metalib.models.shared.joint_result import JointResult
from metalib.models.shared.result import Estimate
from metalib.plots.forest import Panel, Pooled, forest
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
    found = fit.correlation_sensitivity()
    figure, grid = panel_grid(len(fit.outcomes), 2.5)
    for axes, outcome in zip(grid, fit.outcomes, strict=True):
        line = found.loc[outcome]
        axes.fill_between(line.index, line.lower, line.upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(line.estimate, color=BLUE)
        axes.set_title(names.get(outcome, outcome))
    grid[0].set_ylabel("Pooled value")
    figure.supxlabel("Assumed within-study correlation")
    return figure


def outcome_forest(fits: Mapping[str, OutcomesResult], outcome: str, name: str) -> Figure:
    """One outcome's studies, with a diamond for each fit; the last fit is the main one."""
    main = list(fits.values())[-1]
    studies = main.study_estimates().loc[outcome].dropna(subset="estimate")
    pooled = {
        label: Pooled(fit[f"mean[{outcome}]"], BLUE if fit is main else MUTED)
        for label, fit in fits.items()
    }
    new_study = main.estimates.get(f"prediction[{outcome}]", Estimate())
    if np.isfinite(new_study.lower):
        pooled["   a new study"] = Pooled(new_study._replace(estimate=np.nan), prediction=True)
    observed = studies[["estimate", "lower", "upper"]].to_numpy()
    rows = [Estimate(e, np.nan, *ends) for e, *ends in observed] + [
        p.estimate for p in pooled.values()
    ]
    decimals = decimals_for(2 * main[f"mean[{outcome}]"].se)
    panel = Panel(
        name,
        observed,
        list(pooled.values()),
        weights=1 / (studies.upper - studies.lower).to_numpy() ** 2,
        after={
            f"Estimate ({percent(main.level, None)} CI)": [with_interval(r, decimals) for r in rows]
        },
        reference=main[f"mean[{outcome}]"].estimate,
    )
    return forest(list(studies.index), list(pooled), [panel])
