"""One question for a whole sheet, each of whose answers can be pasted as it stands."""

import json
from collections.abc import Sequence
from itertools import islice
from typing import Any

from metalib.base.errors import InputError
from metalib.tables.cells import option
from metalib.tables.log import Log
from metalib.tables.recognise.division import divided
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.selecting import meeting


def question(sheet: Sheet, doubts: Sequence[Doubt], by: str | None) -> str:
    """`by` is the division that has been settled, which no answer but one in three levels undoes.

    Each answer to a doubt is completed with the first possible answer to each of the others.
    """
    offers: dict[str, str] = {}
    for doubt in doubts:
        for answer in doubt.answers:
            chosen, division = [answer], sheet.option("by") if answer.stands_alone else by
            if not _possible(sheet, division, chosen):
                continue
            for other in doubts:
                rest = (own for own in other.answers if not own.stands_alone)
                if other is not doubt and not answer.stands_alone:
                    chosen += islice((a for a in rest if _possible(sheet, by, [*chosen, a])), 1)
            purpose = " and ".join(dict.fromkeys(own.purpose for own in chosen))
            offers.setdefault(_typed(_possible(sheet, division, chosen)), purpose)
    says = [doubt.says for doubt in doubts]
    if by and not sheet.option("by"):
        says.insert(0, f"Column '{by}' divides the sheet into separate analyses.")
    return " ".join([*says, *(f"For {purpose}, add {typed}." for typed, purpose in offers.items())])


def _possible(sheet: Sheet, by: str | None, answers: Sequence[Answer]) -> dict[str, Any]:
    """The answers' options together, or none if they clash, or leave no rows or too many groups.

    An option replaces the user's own of that name, so it repeats it. A plan keeps its columns.
    """
    named = {} if sheet.final else sheet.naming(sheet.selection.aliases)["columns"]
    given = {"where": sheet.plan.where, "by": by, "columns": named}
    options: dict[str, Any] = {key: value for key, value in given.items() if value}
    for key, value in (pair for answer in answers for pair in answer.options.items()):
        if key in ("where", "by") and key in options:
            options[key] += f",{value}"
        elif key == "columns":
            earlier = options.get(key, {}).items()
            options[key] = {role: at for role, at in earlier if at not in value.values()} | value
        elif options.setdefault(key, value) != value:
            return {}
    try:
        selection = meeting(sheet.selection, options.get("where"), Log())
        divided(Sheet(selection, sheet.plan), options.get("by"), Log())
    except InputError:
        return {}
    asked = {key for answer in answers for key in answer.options} | {"by"}
    return {key: value for key, value in options.items() if key in asked}


def _typed(options: dict[str, Any]) -> str:
    texts = dict(options)
    if columns := options.get("columns"):
        texts["columns"] = ",".join(f"{role}={name}" for role, name in columns.items())
        if any(mark in role + name for role, name in columns.items() for mark in "=\n"):
            texts["columns"] = json.dumps(columns, ensure_ascii=False)
    if "where" in texts:
        texts["where"] = " ".join(texts["where"].split())
    order = sorted(
        texts, key=lambda key: (key == "kind", key != "columns", key == "reference", key)
    )
    return " ".join(option(key, str(texts[key])) for key in order)
