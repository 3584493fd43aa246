"""Figures for a meta-analysis of proportions."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from metalib.formatting import percent, rate_unit
from metalib.models.proportions.model import ProportionsResult
from metalib.plots.forest import Panel, Pooled, forest, rate_limits
from metalib.plots.style import (
    BLUE,
    fit_styles,
)
from metalib.words import MODEL_NAME


def proportions_forest(fits: Mapping[str, ProportionsResult], measure: str) -> Figure:
    """The studies under the first fit, and a diamond for each of the labelled `fits`."""
    main = next(iter(fits.values()))
    studies = main.study_estimates()
    styles = fit_styles(fits)
    pooled = {
        MODEL_NAME.get(label, label) if fit.modelled else "All participants": Pooled(
            fit["proportion"], styles[label]["color"] if fit.modelled else BLUE
        )
        for label, fit in fits.items()
    }
    if np.isfinite(main["prediction"].lower):
        first, *others = pooled.items()
        pooled = dict(
            [first, ("   a new study", Pooled(main["prediction"], prediction=True)), *others]
        )
    unit = rate_unit(main)
    observed = studies[["proportion", "lower", "upper"]].to_numpy()
    cells = [unit.cell(*row) for row in observed] + [
        unit.cell(np.nan if row.prediction else row.estimate.estimate, *row.estimate[2:])
        for row in pooled.values()
    ]
    counts = [f"{e:,}/{n:,}" for e, n in zip(studies.events, studies.total, strict=True)]
    blanks = [""] * len(pooled)
    panel = Panel(
        f"{measure.capitalize()} ({unit.name})",
        observed * unit.factor,
        [row._replace(estimate=row.estimate.times(unit.factor)) for row in pooled.values()],
        weights=studies.weight.to_numpy(),
        shrunken=studies.shrunken.to_numpy() * unit.factor if main.modelled else None,
        before={"Count": counts + blanks},
        after={
            f"Estimate ({percent(main.level, None)} CI)": cells,
            "Weight": [percent(weight) for weight in studies.weight] + blanks,
        },
        limits=rate_limits(observed, list(pooled.values()), unit.factor),
        reference=main["proportion"].estimate * unit.factor,
    )
    return forest(list(studies.index), list(pooled), [panel])
