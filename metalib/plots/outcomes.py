"""Figures for a meta-analysis of several outcomes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.models.inference import critical_value
from metalib.models.joint_result import JointResult
from metalib.models.outcomes import OutcomesResult
from metalib.models.result import Estimate
from metalib.plots.forest import Panel, Pooled, forest
from metalib.plots.style import (
    BLUE,
    INK,
    MUTED,
    RULE,
    fit_styles,
    panel_grid,
    panels,
    reference_line,
    styled,
)
from metalib.reporting.numbers import decimals_for, percent, with_interval
from metalib.reporting.words import MODEL_NAME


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
def surrogate(fit: OutcomesResult, outcome: str, marker: str, names: Mapping[str, str]) -> Figure:
    """Each study's two estimates, and the true `outcome` predicted from a true `marker`."""
    figure, grid = panels(1, 1, 3.9)
    axes, studies = grid[0, 0], fit.study_estimates()
    x, y = studies.loc[marker], studies.loc[outcome]
    axes.hlines(y.estimate, x.lower, x.upper, color=RULE, linewidth=0.9)
    axes.vlines(x.estimate, y.lower, y.upper, color=RULE, linewidth=0.9)
    axes.plot(x.estimate, y.estimate, "o", color=INK, label="Trials", zorder=3)
    values = np.linspace(x.estimate.min(), x.estimate.max(), 40)
    line = pd.DataFrame([fit.predict_outcome(outcome, {marker: value}) for value in values])
    axes.plot(values, line.estimate, color=BLUE, label="Predicted true effect")
    label = f"{percent(fit.level, None)} prediction interval"
    axes.fill_between(values, line.lower, line.upper, color=BLUE, alpha=0.2, lw=0, label=label)
    reference_line(axes, x=0, y=0)
    axes.set(xlabel=names[marker], ylabel=names[outcome])
    figure.legend(loc="outside lower center", ncols=3)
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
