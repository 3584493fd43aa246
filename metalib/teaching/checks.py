"""Compare a participant's answer with the key, and say what is probably wrong."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.base.errors import InputError
from metalib.models.shared.result import Estimate, Result
from metalib.publishing import page
from metalib.teaching.keys import FunctionKey, Key, all_keys
from metalib.teaching.rounding import judge, marking_scheme
from metalib.teaching.workspace import workspace


class Feedback(NamedTuple):
    right: bool
    text: str


def check_answer(exercise: str, answer: object) -> None:
    """Show whether an answer is right. A wrong or missing one never stops the notebook.

    >>> check_answer("smallest-overlap", 50)
    **Right.** The answer is 50.
    """
    if participant := workspace():
        answer = participant.answer_to(exercise, answer)
    page.say(feedback(exercise, answer).text)
    if page.is_for_report() and isinstance(key := _key(exercise), Key):
        page.show({"kind": "answer", "name": exercise, "scheme": marking_scheme(key)}, "")


def feedback(exercise: str, answer: object) -> Feedback:
    """The verdict on an answer, as Markdown that does not give the right one away.

    >>> feedback("smallest-overlap", 70).text
    '**Not yet.** That is the largest overlap. Make the two tests disagree as often as they can.'
    """
    if exercise not in all_keys():
        raise InputError(f"There is no exercise {exercise!r}. Undo the edit to the check.")
    if answer is None or answer is ...:
        return Feedback(False, "*No answer yet.* Set `answer` in the cell above, and run both.")
    key = _key(exercise)
    if isinstance(key, Key):
        return _of_number(key, answer)
    verdict = _of_function(key, answer)
    if not verdict.right and _has_blanks(answer):
        return Feedback(False, "*No answer yet.* Replace each `...` above, and run both cells.")
    return verdict


def _has_blanks(function: object) -> bool:
    constants = getattr(getattr(function, "__code__", None), "co_consts", ())
    # Python stores `return ..., ...` as one constant.
    tuples = [constant for constant in constants if isinstance(constant, tuple)]
    return ... in constants or any(set(items) == {...} for items in tuples)


def _of_function(key: FunctionKey, answer: object) -> Feedback:
    if not callable(answer):
        return _wrong("The answer should be a function. Give its name, without brackets.")
    results = []
    for arguments in key.inputs:
        try:
            # A participant's function may change its arguments.
            results.append(answer(*deepcopy(arguments)))
        except Exception as error:
            cause = page.text(f"{type(error).__name__}: {error}")
            return _wrong(f"{_called_with(arguments)}, your function stopped with {cause}")
    if all(result is None for result in results):
        return Feedback(False, "*No answer yet.* Make the function above return its result.")

    def disagreements(function: Callable[..., Any]) -> list[tuple]:
        pairs = zip(key.inputs, results, strict=True)
        return [given for given, own in pairs if not _agree(own, function(*given), key.within)]

    missed = disagreements(key.right)
    if not missed:
        return Feedback(True, f"**Right.** It works on all {len(key.inputs)} inputs that we tried.")
    for advice, mistaken in key.mistakes.items():
        if not disagreements(mistaken):
            return _wrong(advice)
    return _wrong(f"{_called_with(missed[0])}, your function is wrong. {key.otherwise}")


def _agree(result: object, target: Any, within: float) -> bool:
    try:
        values = np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        return False
    same_shape = values.squeeze().shape == np.squeeze(target).shape
    return same_shape and np.allclose(values.squeeze(), np.squeeze(target), 0, within, True)


def _called_with(arguments: tuple) -> str:
    shown = (np.array2string(np.asarray(one), precision=3, separator=", ") for one in arguments)
    return f"Called with `{' '.join(', '.join(shown).split())}`"


def _of_number(key: Key, answer: object) -> Feedback:
    if isinstance(answer, pd.Series | np.ndarray | list) and len(answer) == 1:
        answer = next(iter(answer))
    scheme, value = marking_scheme(key), _as_number(answer)
    if not math.isfinite(value):
        return _wrong(_shape_advice(answer) or scheme["replies"]["unreadable"])
    right, reply = judge(scheme, value)
    return Feedback(True, f"**Right.** {reply}") if right else _wrong(reply)


@cache
def _key(exercise: str) -> Key | FunctionKey:
    return all_keys()[exercise]()


def _as_number(answer: object) -> float:
    """NaN unless the answer is one number. Study labels are numbers held as text."""
    if isinstance(answer, bool) or not isinstance(answer, Real | str):
        return math.nan
    try:
        return float(answer.replace("−", "-") if isinstance(answer, str) else answer)
    except (ValueError, OverflowError):
        return math.nan


def _shape_advice(answer: object) -> str:
    if isinstance(answer, Estimate):
        return "That is four numbers. Pick one: `.estimate`, `.se`, `.lower` or `.upper`."
    if isinstance(answer, Result):
        return 'That is the whole fit. Find the term in `.tidy()`, and take `["TERM"].estimate`.'
    if isinstance(answer, float) and math.isnan(answer):
        return "That is undefined (NaN). The fit's `notes` may say why."
    return ""


def _wrong(advice: str) -> Feedback:
    return Feedback(False, f"**Not yet.** {advice}")
