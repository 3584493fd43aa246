"""Judge a number that may have been rounded. A page applies the same rule, in lesson.js."""

from decimal import Decimal
from typing import Any

from metalib.teaching.keys import Key

# Two fits of one model may differ by this share of an exercise's tolerance.
_SLACK = 0.1
_CLOSE = 5
_EXACT = 1e-9


def marking_scheme(key: Key) -> dict[str, Any]:
    """All that `judge` needs, as plain values that a page can hold.

    >>> marking_scheme(Key(0.5, {"Halve it.": 1}, "Think again."))["mistakes"]
    [[1.0, 'Halve it.']]
    """
    right = float(key.right)
    stated = f"{right:.3g}".replace("-", "−")
    # A right answer must not be told that the answer is another number.
    confirmation = (
        f"Our solution gives {stated}. Other fair choices of options give other values."
        if key.also_right
        else f"The answer is {stated}."
    )
    return {
        "right": [right, *map(float, key.also_right)],
        "mistakes": [[float(value), advice] for advice, value in key.mistakes.items()],
        "slips": [
            [100 * right, "That is a percentage. Divide it by 100."],
            [-right, "The size is right, but not the sign."],
        ],
        "within": key.within,
        "slack": _SLACK * key.within,
        "close": _CLOSE * key.within,
        "exact": _EXACT,
        "replies": {
            "right": confirmation,
            "coarse": "That is close, but has too few digits to tell. Give one or two more.",
            "close": "That is close. Keep more digits along the way, or let Python keep them.",
            "otherwise": key.otherwise,
            "unreadable": "The answer should be one number, with a decimal point and no unit.",
        },
    }


def judge(scheme: dict[str, Any], value: float) -> tuple[bool, str]:
    """Whether a number is right, and the reply to it.

    A number stands for every value that rounds to it. A mistake is named only when it is the one
    explanation, and one significant digit identifies nothing unless it is exact.

    >>> scheme = marking_scheme(Key(0.137, {"Wrong model.": 0.141}, "Think again."))
    >>> judge(scheme, 0.141), judge(scheme, 0.14)[1][:27]
    ((False, 'Wrong model.'), 'That is close, but has too ')
    """
    replies = scheme["replies"]
    gap = min(abs(value - right) for right in scheme["right"])
    if gap <= scheme["within"]:
        return True, replies["right"]
    exact = [text for wrong, text in scheme["mistakes"] if abs(value - wrong) <= scheme["exact"]]
    if exact:
        return False, exact[0]

    unit, digits = _precision(value)
    reach = max(unit / 2, scheme["slack"]) + scheme["exact"]
    mistakes, slips = (
        [text for wrong, text in scheme[kind] if abs(value - wrong) <= reach]
        for kind in ("mistakes", "slips")
    )
    if gap <= reach and digits > 1 and not mistakes:
        return True, replies["right"]
    # Within a whole unit, since digits may have been cut off and not rounded.
    if gap < unit - scheme["exact"] and (gap <= reach or mistakes):
        return False, replies["coarse"]
    explanations = mistakes or slips
    if len(explanations) == 1 and digits > 1:
        return False, explanations[0]
    return False, replies["close" if gap <= scheme["close"] else "otherwise"]


def _precision(value: float) -> tuple[float, int]:
    """The unit of a number's last decimal place, and how many significant digits it has."""
    if value.is_integer():
        return 1.0, len(str(abs(int(value))))
    _, digits, exponent = Decimal(repr(value)).as_tuple()
    return 10.0 ** int(exponent), len(digits)
