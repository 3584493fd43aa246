"""Doubts about events that are counted among people, while their person-time stands unused."""

from collections.abc import Iterator

import numpy as np

from metalib.tables import vocabulary as known
from metalib.tables.recognise.of_arms import arms_in
from metalib.tables.recognise.sheet import Answer, Doubt, Sheet, grows_with, has_digits
from metalib.tables.vocabulary import has

_PEOPLE = (
    f"{known.TOTAL}|{known.NAMED_CONTROL}|screened|invited|approached|eligible|enrolled"
    "|randomi[sz]ed"
)


def person_time(sheet: Sheet, effect: str | None) -> Iterator[Doubt]:
    """Events that are counted among people, beside the time for which those were followed."""
    totals = [role for role in sheet.results if role.endswith("total")]
    if not 0 < len(totals) <= len(times := time_columns(sheet)):
        return
    # A time goes with the arm whose name it has, or else with the arm in the same place.
    totals.sort(key=sheet.roles.__getitem__)
    if sum(has(known.CONTROL, sheet.headers[at]) for at in times) == 1:
        totals.sort(key=lambda role: role.startswith("control"))
        times.sort(key=lambda at: has(known.CONTROL, sheet.headers[at]))
    events = {role: at for role, at in sheet.results.items() if role.endswith("events")}
    roles = (role.removesuffix("total") + "time" for role in totals)
    timed = sheet.naming(events | dict(zip(roles, times, strict=False)))
    if effect:
        arms = arms_in(sheet.headers).values()
        is_known = sum(own.keys() >= {"events", "time"} for own in arms) >= len(totals)
        rates = ({} if is_known else timed) | {"effect": "IRR"}
        answers = [Answer("rate ratios", rates), Answer("odds ratios", {"effect": "OR"})]
        answered = bool(sheet.option("effect"))
    else:
        answers = [Answer("a rate", timed)] if events else []
        answers.append(Answer("a proportion of the people", {"kind": "proportions"}))
        answered = bool(sheet.plan.kind) or sheet.has_named_results
    says = f"{sheet.names(*times)} may hold person-time"
    note = f"{says}, but the events were counted among people, however long they were followed."
    yield Doubt("time", f"{says}, so the events could be a rate.", answers, note, answered)


def time_columns(sheet: Sheet) -> list[int]:
    """The columns of person-time. One that grows with the number of people is theirs in all."""
    totals = [sheet.values(role) for role in sheet.results if role.endswith("total")]
    has_events = any(role.endswith("events") for role in sheet.results)
    named, growing = [], []
    for at in sheet.others:
        header, time = sheet.headers[at], sheet.numbers(at)
        if has(f"per|mean|median|{known.SHARE}", header) or not has_digits(sheet.cells, at).any():
            continue
        if has(known.PERSON_TIME, header):
            named.append(at)
        elif (has_events or has(known.DURATION, header)) and (np.abs(time - 2000) > 100).any():
            growing += [at] if any(_grows(header, time, total) for total in totals) else []
    return named if len(named) >= len(totals) else sorted(named + growing)


def _grows(header: str, time: np.ndarray, total: np.ndarray) -> bool:
    """Under a header that says nothing of time, the numbers must be beyond chance."""
    if has(known.DURATION, header):
        return grows_with(time, total, 0.5) and np.nanmedian(time / total) > 0.5
    is_sure = grows_with(time, total, 0.5, z=2.3) and not has(_PEOPLE, header)
    return is_sure and np.nanmedian(time / total) > 2
