"""Figures for a meta-analysis of proportions."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from metalib.base.words import MODEL_NAME, capitalised
from metalib.formatting import percent, rate_unit
from metalib.models.proportions.model import ProportionsResult
from metalib.plots.forest import (
    UNGROUPED,
    Panel,
    Pooled,
    Subgroups,
    cells,
    forest,
    rate_limits,
    subgroup_rows,
)
from metalib.plots.style import BLUE, fit_styles


def proportions_forest(
    fits: Mapping[str, ProportionsResult],
    measure: str,
    *,
    order: Sequence[str] | None = None,
    subgroups: Subgroups = UNGROUPED,
) -> Figure:
    """The studies under the first fit, and a diamond for each of the labelled `fits`."""
    main = next(iter(fits.values()))
    studies = main.study_estimates()
    styles = fit_styles(fits)
    pooled = {
        MODEL_NAME.get(label, label) if fit.modelled else "All participants": Pooled(
            fit[fit.term], styles[label]["color"] if fit.modelled else BLUE
        )
        for label, fit in fits.items()
    }
    if np.isfinite(main["prediction"].lower):
        first, *others = pooled.items()
        pooled = dict([first, ("New study", Pooled(main["prediction"], prediction=True)), *others])
    unit = rate_unit(main)
    observed = studies[[main.term, "lower", "upper"]].to_numpy()
    rows = [*subgroup_rows(subgroups, main.term), *pooled.values()]
    sizes = studies["time" if main.is_rate else "total"]
    counts = [f"{e:,}/{n:,.10g}" for e, n in zip(studies.events, sizes, strict=True)]
    panel = Panel(
        f"{capitalised(measure)} ({unit.name})",
        observed,
        rows,
        weights=studies.weight.to_numpy(),
        shrunken=studies.shrunken.to_numpy() if main.modelled else None,
        before={
            "Events/time" if main.is_rate else "Count": counts,
            "Weight": [percent(weight) for weight in studies.weight],
        },
        after={f"Estimate ({percent(main.level, None)} CI)": cells(observed, rows, unit.cell)},
        limits=rate_limits(observed, pooled.values(), unit),
        reference=main[main.term].estimate,
        factor=unit.factor,
    )
    return forest(list(studies.index), list(pooled), [panel], order=order, subgroups=subgroups)
