"""A table or a result goes in, a matplotlib figure comes out."""

from metalib.plots.accuracy import coupled_forest, predictive_curves, roc_plane
from metalib.plots.borrowing import borrowing_plots, contribution_bars, unknown_correlation
from metalib.plots.cutoffs import marker_distributions, rates_by_cutoff, roc_with_cutoffs
from metalib.plots.funnels import effect_funnel, funnel, size_plot
from metalib.plots.labels import study_order
from metalib.plots.outcomes import correlation_sensitivity, outcome_forest, rho_profiles
from metalib.plots.paired import measure_forest, pairing_gain, roc_planes, traces
from metalib.plots.proportions import proportions_forest
from metalib.plots.sizes import use_width
from metalib.plots.style import use_style
from metalib.plots.thresholds import summary_and_studies, threshold_forest

__all__ = [
    "borrowing_plots",
    "contribution_bars",
    "correlation_sensitivity",
    "coupled_forest",
    "effect_funnel",
    "funnel",
    "marker_distributions",
    "measure_forest",
    "outcome_forest",
    "pairing_gain",
    "predictive_curves",
    "proportions_forest",
    "rates_by_cutoff",
    "rho_profiles",
    "roc_plane",
    "roc_planes",
    "roc_with_cutoffs",
    "size_plot",
    "study_order",
    "summary_and_studies",
    "threshold_forest",
    "traces",
    "unknown_correlation",
    "use_style",
    "use_width",
]
