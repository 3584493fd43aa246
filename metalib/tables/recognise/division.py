"""The option `by`: a sheet that holds several analyses, as a sheet for each."""

from collections import defaultdict
from dataclasses import replace

from metalib.tables.cells import listing, quote
from metalib.tables.limits import MAX_GROUPS
from metalib.tables.log import Log
from metalib.tables.recognise.rows import classes
from metalib.tables.recognise.sheet import Sheet
from metalib.tables.selecting import continued


def columns_by(sheet: Sheet, by: str, log: Log) -> list[int]:
    """The column that `by` names, or the several between its commas."""
    names = [by] if sheet.selection.position(by) is not None else by.split(",")
    return list(dict.fromkeys(sheet.selection.column(name.strip(), "by", log) for name in names))


def divided(sheet: Sheet, by: str | None, log: Log) -> dict[str, Sheet]:
    """The rows with each value, in order of appearance. Without `by`, the one name is ""."""
    if not by:
        return {"": sheet}
    positions, cells = columns_by(sheet, by, log), sheet.cells
    names, groups = [cells.names[at] for at in positions], defaultdict(list)
    for row, values in enumerate(zip(*(classes(sheet, at) for at in positions), strict=True)):
        groups[values if all(values) else ()].append(row)
    if lines := [str(cells.lines[row]) for row in groups.pop((), [])]:
        says = f"Left out for having no value in {listing(names)}"
        log.note(f"{says}: {cells.unit} {', '.join(lines)}.", "omission")
    if not 0 < len(groups) <= MAX_GROUPS:
        log.refuse(
            f"Column {listing(names)} has {len(groups)} values, and by takes 1 to {MAX_GROUPS} "
            "groups. Name another column, or keep some of the values with the option where."
        )
    selection, sheets = continued(sheet.selection, log), {}
    for values, rows in groups.items():
        says = " and ".join(f"{quote(n)} is {quote(v)}" for n, v in zip(names, values, strict=True))
        sheets[", ".join(values)] = replace(sheet, selection=selection.taken(rows, says, positions))
    return sheets
