"""The ledger arranged for reading. The verdicts themselves are reached elsewhere."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

Entry = dict[str, Any]
AnyEntry = TypeVar("AnyEntry", bound=Mapping[str, Any])

_FIELDS = ("table", "row", "column", "published", "computed", "verdict", "note")
# Part of the format of an entry: the note of an open one begins with these words.
NOT_ESTABLISHED = "Cause not established"
VERDICTS = ("reproduced", "within_noise", "differs", "no_data")
# The label and meaning of each heading under which entries are counted.
STANDINGS = {
    "reproduced": (
        "Reproduced",
        "Equal within one unit of the last printed digit, or within what the rounding of the "
        "printed inputs allows.",
    ),
    "within_noise": (
        "Within noise",
        "A simulated or sampled figure within four combined Monte Carlo standard errors, plus "
        "rounding.",
    ),
    "loose": (
        "Too loose to tell",
        "Agrees only once we allow for a part of the simulation’s design that the paper does not "
        "print. This is not counted as agreement.",
    ),
    "differs": (
        "Differs",
        "None of these. A note gives the cause, or says that it is not established.",
    ),
    "no_data": ("No data", "The paper’s input is not available."),
}


def check_entries(entries: Iterable[Entry]) -> None:
    """Refuse entries that the page could not show.

    >>> check_entries([{"table": "Table 1", "row": "Mean", "column": "ML", "published": "1.0"}])
    Traceback (most recent call last):
    ValueError: A ledger entry lacks computed, verdict, note.
    """
    for entry in entries:
        if missing := [field for field in _FIELDS if field not in entry]:
            raise ValueError(f"A ledger entry lacks {', '.join(missing)}.")
        if entry["verdict"] not in VERDICTS:
            raise ValueError(f"The verdict {entry['verdict']!r} is none of {', '.join(VERDICTS)}.")
        if entry.get("loose") and entry["verdict"] != "within_noise":
            raise ValueError("Only an entry with the verdict within_noise can be loose.")


def standing(entry: Mapping[str, Any]) -> str:
    """The heading under which an entry is counted: its verdict, unless it is marked as loose.

    >>> standing({"verdict": "within_noise"}), standing({"verdict": "within_noise", "loose": True})
    ('within_noise', 'loose')
    """
    return "loose" if entry.get("loose") else entry["verdict"]


def totals(entries: Iterable[Entry]) -> dict[str, int]:
    """Count the entries under every heading.

    >>> totals([{"verdict": "differs"}, {"verdict": "within_noise", "loose": True}])
    {'reproduced': 0, 'within_noise': 0, 'loose': 1, 'differs': 1, 'no_data': 0}
    """
    counts = Counter(map(standing, entries))
    return {name: counts[name] for name in STANDINGS}


def rests_on_sampling(record: Mapping[str, Any]) -> bool:
    """Whether a run has MCMC fits to compare, whose path depends on the seed and the processor.

    >>> rests_on_sampling({"fits": {"Bayes": {"converged": True, "monte_carlo_error": {}}}})
    True
    """
    return any("monte_carlo_error" in fit and fit["converged"] for fit in record["fits"].values())


def grouped(entries: Iterable[Entry], field: str) -> dict[str, list[Entry]]:
    """Group entries by a field, in order of first appearance.

    >>> grouped([{"note": "Misprint."}, {"note": "Misprint."}], "note")
    {'Misprint.': [{'note': 'Misprint.'}, {'note': 'Misprint.'}]}
    """
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(_stripped(entry[field]), []).append(entry)
    return groups


def open_entries(ledger: Iterable[AnyEntry]) -> list[AnyEntry]:
    """The known differences that have no known cause.

    >>> open_entries([{"note": "A misprint."}, {"note": "Cause not established."}])
    [{'note': 'Cause not established.'}]
    """
    return [entry for entry in ledger if _stripped(entry["note"]).startswith(NOT_ESTABLISHED)]


def failures(entries: Sequence[Entry]) -> list[str]:
    """Name the entries that fail a build: those that differ and have no note.

    >>> entry = dict(zip(_FIELDS, ["Table 3", "Mean", "ML", "1.50", 1.7, "differs", ""]))
    >>> failures([entry])
    ['Table 3, Mean, ML: printed 1.50, computed 1.700']
    """
    return [
        f"{entry['table']}, {entry['row']}, {entry['column']}: "
        f"printed {entry['published']}, computed {computed_text(entry)}"
        for entry in entries
        if entry["verdict"] == "differs" and not _stripped(entry["note"])
    ]


def computed_text(entry: Entry) -> str:
    """Show our number to one more decimal than the paper's.

    >>> computed_text({"published": "-0.25", "computed": -0.25349})
    '−0.253'
    """
    if entry["computed"] is None:
        return "–"
    printed = str(entry["published"]).strip()
    fraction = re.search(r"\.(\d+)", printed)
    decimals = len(fraction[1]) + 1 if fraction else 1
    notation = "e" if re.search(r"\d[eE][-+−]?\d", printed) else "f"
    number = f"{entry['computed']:z.{decimals}{notation}}".replace("-", "−")
    return f"{number}%" if printed.endswith("%") else number


def gap_text(entry: Entry) -> str:
    """Our number minus the paper's, or a dash if either is no number.

    >>> gap_text({"published": "0.95", "computed": 0.89})
    '−0.060'
    """
    try:
        gap = entry["computed"] - float(str(entry["published"]).replace("−", "-").rstrip("% "))
    except (TypeError, ValueError):
        return "–"
    return ("+" if gap > 0 else "") + computed_text(entry | {"computed": gap})


def _stripped(value: object) -> str:
    return "" if value is None else str(value).strip()
