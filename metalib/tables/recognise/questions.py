"""One question for a whole sheet, each of whose answers can be pasted as it stands."""

import json
from collections.abc import Sequence
from typing import Any

from metalib.errors import InputError
from metalib.tables.cells import option
from metalib.tables.log import Log
from metalib.tables.recognise.division import divided
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet
from metalib.tables.selecting import meeting


def question(sheet: Sheet, doubts: Sequence[Doubt], by: str | None) -> str:
    """`by` is the division that has been settled, which no answer but one in three levels undoes.

    Each answer to a doubt is completed with the first possible answer to each of the others.
    """
    given = {"where": sheet.plan.where, "by": by, "columns": _named(sheet)}
    offers: dict[str, str] = {}
    for doubt in doubts:
        for answer in doubt.answers:
            chosen = [answer]
            start = given | ({"by": sheet.option("by")} if answer.stands_alone else {})
            if (options := _possible(sheet, start, chosen)) is None:
                continue
            for other in doubts if not answer.stands_alone else ():
                more = (_possible(sheet, start, [*chosen, own]) for own in other.answers)
                pairs = zip(other.answers, more, strict=True) if other is not doubt else ()
                if first := next((p for p in pairs if p[1] and not p[0].stands_alone), None):
                    chosen, options = [*chosen, first[0]], first[1] or options
            purpose = " and ".join(dict.fromkeys(own.purpose for own in chosen))
            offers.setdefault(_typed(options), purpose)
    says = [doubt.says for doubt in doubts]
    if by and not sheet.option("by"):
        says.insert(0, f"Column '{by}' divides the sheet into separate analyses.")
    return " ".join([*says, *(f"For {purpose}, add {typed}." for typed, purpose in offers.items())])


def _named(sheet: Sheet) -> dict[str, str]:
    """The user's own option columns, which an answer must repeat. A plan keeps its own."""
    aliases = {} if sheet.final else sheet.selection.aliases
    return {name: sheet.cells.names[at] for name, at in aliases.items()}


def _possible(
    sheet: Sheet, given: dict[str, Any], answers: Sequence[Answer]
) -> dict[str, Any] | None:
    """The answers' options together, unless they clash, or leave no rows or too many groups."""
    options = {key: value for key, value in given.items() if value}
    for answer in answers:
        for key, value in answer.options.items():
            if key in ("where", "by") and key in options:
                value = f"{options[key]},{value}"
            elif key == "columns":
                kept = {
                    role: name
                    for role, name in options.get(key, {}).items()
                    if name not in value.values()
                }
                value = kept | value
            elif options.setdefault(key, value) != value:
                return None
            options[key] = value
    try:
        selection = meeting(sheet.selection, options.get("where"), Log())
        divided(Sheet(selection, sheet.plan), options.get("by"), Log())
    except InputError:
        return None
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
