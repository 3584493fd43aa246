"""One proportion per study: events out of a total or, for a rate, in a person-time."""

import re

import numpy as np

from metalib.tables.kinds.base import Kind
from metalib.tables.rows import Rows


def check_events(rows: Rows, start: str = "") -> None:
    """Refuse more events than people, and events in no time. `start` names an arm."""
    events = rows.measures[f"{start}events"]
    if (total := rows.measures.get(f"{start}total")) is not None:
        for row in rows.where(events > total):
            says = f"{events[row]:.0f} events exceed the total of {total[row]:.0f}"
            fix = f"Check it and {rows.name(f'{start}total')}; the two may be swapped."
            rows.problem(row, f"{start}events", f"{says}. {fix}")
    else:
        time = rows.measures[f"{start}time"]
        for row in rows.where((time < 0) | ((time == 0) & (events > 0))):
            rows.problem(row, f"{start}time", "a person-time must be above 0. Check it.")


def _check(rows: Rows) -> None:
    size = "total" if "total" in rows.measures else "time"
    rows.measures = {name: rows.measures[name] for name in ("events", size)}
    check_events(rows)
    rows.leave_out(
        np.isnan([*rows.measures.values()]).any(axis=0), f"lacks its events or its {size}"
    )
    rows.leave_out(rows.measures[size] == 0, "has no participants")


KIND = Kind("events and total", "a proportion", re.compile("events|total"), _check)
