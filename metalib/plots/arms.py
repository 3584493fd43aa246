"""Each arm's own numbers as text, for a forest plot and for the table of studies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from metalib.base.words import capitalised, readable
from metalib.engines.arrays import Array
from metalib.formatting import number
from metalib.models.outcomes.result import OutcomesResult
from metalib.tables import check


class ArmNumbers(NamedTuple):
    """The names of the treated arm and the control, and for each its numbers by study."""

    names: tuple[str, ...]
    numbers: tuple[pd.DataFrame, ...]
    """Of the columns events, mean, sd, total and time, those that the table has."""

    @property
    def has_events(self) -> bool:
        return "events" in self.numbers[0]

    def columns(self, subgroups: Sequence[Array] = ()) -> dict[tuple[str, str], list[str]]:
        """By arm and heading, each study's cell and then the sums, where they have a meaning.

        The sums are of each of the `subgroups`, which are masks of the studies, and then of all.
        """
        columns, decimals = {}, pd.concat(self.numbers).apply(_decimals)
        for name, arm in zip(self.names, self.numbers, strict=True):
            sums = pd.DataFrame([*(arm[members].sum() for members in subgroups), arm.sum()])
            rows = pd.concat([arm, sums], ignore_index=True)
            text = rows.apply(lambda values: values.apply(number, args=(decimals[values.name],)))
            if self.has_events:
                size = "total" if "total" in arm else "time"
                columns[name, f"events/{size}"] = list(text.events + "/" + text[size])
            else:
                means = text["mean"] + " (" + text.sd + ")"
                columns[name, "mean (SD)"] = [*means[: len(arm)], *[""] * len(sums)]
                columns[name, "n"] = list(text.total)
        return columns


def arm_numbers(fit: OutcomesResult, outcome: str) -> ArmNumbers | None:
    """Those of the studies that report an outcome, or None unless the table has two arms."""
    table = check(fit.table, "outcomes", reference=fit.options.get("reference"))
    if not table.effect:
        return None
    prefix = f"{outcome}_" if len(table.outcomes) > 1 else ""
    frame = table.frame.set_index("study")[list(table.arm_columns)]
    arms = [
        frame.loc[:, frame.columns.str.startswith(start)].rename(columns=lambda c: c.split("_")[-1])
        for start in (f"{prefix}treated_", f"{prefix}control_")
    ]
    is_whole = pd.concat(arms, axis=1).notna().all(axis=1)
    names = tuple(capitalised(readable(name)) for name in table.arms)
    return ArmNumbers(names, tuple(arm[is_whole] for arm in arms))


def _decimals(values: pd.Series) -> int:
    """As many as were typed or, for values that were worked out, enough for four digits."""
    typical = values.abs().median()
    most = max(3 - math.floor(math.log10(typical)), 0) if typical > 0 else 4
    return next((n for n in range(most) if np.allclose(values.round(n), values, 1e-12, 0)), most)
