"""The option `columns`: the user's word on which of the file's columns is which."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from metalib.tables.cells import name_key, plain
from metalib.tables.findings import Findings, listing, quote

# A comma starts a new pair only if an equals sign follows, so that a name may hold commas.
_BETWEEN_PAIRS = re.compile(r"[,;](?=[^,;=]*=)")
_OUR_NAME = re.compile(
    r"study|events|total|threshold|test|outcome|corr(_.+)?|(diseased|healthy)(_\d+)?|arm"
    r"|(.+_)?(tp|fn|fp|tn|estimate|se|variance)"
)
_FORM = 'Write it like "tp=True hits,fn=Missed", with the name in the file second.'


@dataclass(frozen=True)
class ColumnMap:
    """Pairs of metalib's name and the file's, or of the file's and metalib's."""

    pairs: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, columns: Mapping[str, str] | str | None, findings: Findings) -> "ColumnMap":
        """From a mapping, JSON, or text such as "tp=Hits,fn=Missed" (see `read`)."""
        given: object = columns
        if columns is None:
            given = []
        elif isinstance(columns, Mapping):
            given = list(columns.items())
        elif isinstance(columns, str):
            given = _parsed(columns.strip())
        if not isinstance(given, list) or not all(map(_is_pair, given)):
            findings.refuse(f"The option columns cannot be {quote(str(columns))}. {_FORM}")
        return cls(tuple((left.strip(), right.strip()) for left, right in given))

    def preview(self, names: Sequence[str]) -> tuple[list[str], int]:
        """The names after renaming, and how many were found, for a row that may be the header."""
        targets = self._targets(names, Findings(""))
        return [targets.get(at, name) for at, name in enumerate(names)], len(targets)

    def applied(self, names: Sequence[str], findings: Findings) -> list[str]:
        """The names after renaming. A column whose name is taken by another gives it up."""
        targets = self._targets(names, findings)
        for target, count in Counter(map(str.casefold, targets.values())).items():
            if count > 1:
                findings.problem(f"The option columns gives {quote(target)} twice. Keep one.")
        if len(targets) < len(self.pairs):
            findings.raise_problems()
        taken, renamed = {name_key(target) for target in targets.values()}, list(names)
        for at, name in enumerate(names):
            if at in targets or name_key(name) in taken:
                # Words on both sides keep a displaced name from being recognised.
                renamed[at] = targets.get(at, f"unused {name} column")
                findings.note_read_as(name, renamed[at])
        return renamed

    def _targets(self, names: Sequence[str], findings: Findings) -> dict[int, str]:
        targets: dict[int, str] = {}
        for new, old in self.pairs:
            found, reverse = positions_of(old, names), positions_of(new, names)
            if reverse and (not found or (_is_ours(old) and not _is_ours(new))):
                new, old, found = old, new, reverse
                # With "tp=Hist" mistyped, an existing column tp must not be renamed instead.
                if _is_ours(old) and not _is_ours(new):
                    old, found = new, []
            if not found:
                findings.problem(
                    f"The option columns names {quote(old)}, which is not a column. "
                    f"Choose from {listing(filter(None, names))}."
                )
            elif len(found) > 1:
                findings.problem(
                    f"Several columns are named {quote(old)}. Rename them in the file."
                )
            elif found[0] in targets:
                findings.problem(f"The option columns uses {quote(old)} twice. Keep one.")
            else:
                targets[found[0]] = new
        return targets


def _parsed(text: str) -> object:
    if not text.startswith("{"):
        parts = _BETWEEN_PAIRS.split(text.rstrip(",; ")) if text else []
        return [tuple(part.split("=", 1)) for part in parts]
    try:
        return json.loads(text, object_pairs_hook=list)
    except (ValueError, RecursionError):
        return None


def _is_pair(pair: object) -> bool:
    return (
        isinstance(pair, tuple)
        and len(pair) == 2
        and all(isinstance(name, str) and name.strip() for name in pair)
    )


def _is_ours(name: str) -> bool:
    return bool(_OUR_NAME.fullmatch(name.casefold()))


def positions_of(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns of exactly that name or, failing that, of that name in any case and spacing."""
    return [at for at, name in enumerate(names) if name == wanted] or [
        at for at, name in enumerate(names) if plain(name) == plain(wanted)
    ]
