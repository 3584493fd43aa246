"""From the numbers that a sheet gives to those of its kind: counts, one row a study, effects."""

from metalib.tables.derive import arms, counts, effects, joining
from metalib.tables.plan import Plan
from metalib.tables.roles import Shape
from metalib.tables.rows import Rows


def derive(rows: Rows, shape: Shape, plan: Plan) -> Rows:
    """Work out what is missing. Afterwards, the measures have the names of a checked table."""
    form, rows.outcomes = shape.form.name, tuple(filter(None, shape.parts))
    # The order of the file's columns must not matter from here on.
    rows.measures = {
        role: rows.measures[role] for role in shape.roles if role in rows.measures
    } | rows.measures
    if form == "sizes":
        counts.from_sizes(rows, shape.parts)
    elif form == "crossed":
        counts.from_crossed(rows)
    elif form == "events":
        counts.from_proportion(rows)
    if "test" in rows.parts:
        rows = joining.tests(rows)
    if plan.kind != "outcomes":
        return rows
    if "arm" in rows.parts:
        rows = joining.arms(rows, plan.arms)
    for outcome in shape.parts:
        arms.compare(rows, outcome, plan)
        effects.standardise(rows, outcome, plan.analysis.get("per"))
    rows.measures.pop("increment", None)
    return joining.outcomes(rows) if shape.parts == ("",) else rows
