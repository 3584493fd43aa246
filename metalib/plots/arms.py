"""Each arm's own numbers as text, for a forest plot and for the table of studies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from metalib.base.words import capitalised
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

    def columns(self) -> dict[tuple[str, str], list[str]]:
        """By arm and heading, each study's cell and then the sum, where one has a meaning."""
        columns = {}
        for name, arm in zip(self.names, self.numbers, strict=True):
            text = pd.concat([arm, arm.sum().to_frame().T]).map(_plain)
            if self.has_events:
                size = "total" if "total" in arm else "time"
                columns[name, f"events/{size}"] = list(text.events + "/" + text[size])
            else:
                columns[name, "mean (SD)"] = [*(text["mean"] + " (" + text.sd + ")")[:-1], ""]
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
    names = tuple(map(capitalised, table.arms))
    return ArmNumbers(names, tuple(arm[is_whole] for arm in arms))


def _plain(value: float) -> str:
    """As it was typed, or to four digits if it was worked out."""
    if value == round(value) or abs(value) >= 1000:
        return f"{value:z,.0f}".replace("-", "−")
    return np.format_float_positional(value, 4, fractional=False, trim="-").replace("-", "−")
