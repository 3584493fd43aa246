"""Several tests told apart by a suffix, as for CopulaREMADA: TP1, …, TN2, or tp_ct, …, tn_mri."""

import re
from collections.abc import Sequence
from dataclasses import replace

from metalib.tables.kinds import paired
from metalib.tables.kinds.base import Layout

_SUFFIXED = re.compile(
    r"(?P<cell>tp|fn|fp|tn)(?:[\s_.-]*(?P<number>\d+)|[\s_.-]+\(?(?P<name>[^()%]+)\)?)",
    re.IGNORECASE,
)


def _match(names: Sequence[str]) -> Layout:
    renamed, tests = list(names), set()
    for at, name in enumerate(names):
        match = _SUFFIXED.fullmatch(name)
        # "TP (n)" is a count with its unit.
        if match and (test := match["name"] or f"test{match['number']}").casefold() != "n":
            renamed[at] = f"{test}_{match['cell'].lower()}"
            tests.add(test.casefold())
    if len(tests - {"both"}) < 2:
        return Layout()
    layout = paired.KIND.match(renamed)
    layout.read_as = [
        (names[at], measure) for measure, at in layout.positions.items() if names[at] != renamed[at]
    ]
    return layout


KIND = replace(paired.KIND, match=_match)
