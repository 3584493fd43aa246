"""What speaks against a reading that the headers allow: its numbers, its design, or its rows."""

from collections.abc import Iterator, Sequence

from metalib.tables.plan import Plan
from metalib.tables.recognise.doubts import counts, designs, effects, pooling, times, versions
from metalib.tables.recognise.rules import Reading
from metalib.tables.recognise.sheet import Doubt, Sheet
from metalib.tables.roles import Shape, joined


def about(sheet: Sheet, shape: Shape, chosen: Plan, others: Sequence[Reading]) -> Iterator[Doubt]:
    """`chosen` is the plan that this reading would make, and `others` are the other readings."""
    effect = chosen.analysis.get("effect")
    form, is_single = "two arms" if effect else shape.form.name, shape.parts == ("",)
    if form in ("events", "errors"):
        yield from counts.ignored_results(sheet, shape, others)
    if is_single and (form in ("events", "estimates") or effect in ("OR", "RR", "RD")):
        yield from counts.reproduced(sheet)
    if is_single and form == "cells":
        yield from counts.swapped_cells(sheet)
    if form == "events" or effect in ("OR", "RR", "RD"):
        yield from times.person_time(sheet, effect)
    if form == "events":
        yield from pooling.arms_in_labels(sheet)
    if effect in ("OR", "RR", "RD"):
        yield from counts.unused_means(sheet)
    if "arm" in sheet.roles:
        yield from counts.levels_with_ratios(sheet)
    if effect == "MD":
        yield from effects.unlike_scales(sheet)
    if chosen.kind == "outcomes":
        yield from designs.out_of_scope(sheet, chosen.arms)
    if form == "estimates":
        for part in shape.parts:
            yield from effects.scale_of(sheet, part, chosen.units.get(joined(part, "estimate")))
        yield from versions.one_result_twice(sheet, shape.parts)
        yield from effects.increments(sheet, shape.parts[0])
        yield from effects.unlike_units(sheet, shape.parts[0])
        yield from effects.unlike_measures(sheet)
        yield from effects.error_against_limits(sheet)
    yield from pooling.marked_rows(sheet, str(chosen.kind))
    yield from pooling.about_rows(sheet, shape, str(chosen.kind))
