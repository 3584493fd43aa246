"""Sentences that the reviews of several kinds of table share."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from metalib.base.notes import DISCLOSED, Kind, Note, of_kind, prefixed, without
from metalib.base.words import METHOD_NAME, capitalised, counted, listed
from metalib.base.words import lowered as lowered
from metalib.formatting import number, p_value, percent
from metalib.models.shared.funnel import FunnelTest
from metalib.models.shared.result import Result
from metalib.review.manuscript import cited

INTERVAL_NAME = {
    "small_sample": "small-sample",
    "wald": "Wald",
    "profile": "profile-likelihood",
    "hartung_knapp": "Hartung-Knapp",
    "modified_hartung_knapp": "modified Hartung-Knapp",
    "robust": "cluster-robust",
}
_INTERVAL_DETAILS = {
    "t": ", on k − 1 degrees of freedom for k studies (Follmann and Proschan 1999)",
    "hartung_knapp": " (Knapp and Hartung 2003)",
    "modified_hartung_knapp": ", whose standard error is never below the model's (Knapp and "
    "Hartung 2003)",
    "robust": ", from the CR2 variance with Satterthwaite's degrees of freedom (Tipton 2015)",
}
_TAU2_INTERVAL_SOURCE = {
    "q_profile": "the Q-profile method (Viechtbauer 2007)",
    "profile": "the profile likelihood (Hardy and Thompson 1996)",
}


class Names(NamedTuple):
    """What the reviewer calls the test and the condition, as Markdown. Either may be empty."""

    test: str = ""
    condition: str = ""
    better: str | None = None
    """What the reviewer calls a good outcome: "lower" or "higher"."""

    @property
    def subject(self) -> str:
        """The start of a sentence about the test."""
        if self.condition:
            return f"For detecting {self.condition}, {self.test or 'the test'}"
        return capitalised(self.test) or "The test"


UNNAMED = Names()


def named_notes(fits: Mapping[str, Result]) -> list[str]:
    """Each note once, with the name of its fit unless all fits share it."""
    shared = set.intersection(*(set(fit.notes) for fit in fits.values()))
    notes = [
        note if note in shared else prefixed(f"{capitalised(name)}: ", note)
        for name, fit in fits.items()
        for note in fit.notes
    ]
    return list(dict.fromkeys(notes))


def further_notes(fits: Mapping[str, Result], main: Result) -> list[str]:
    """The notes of other fits that the main one lacks, each after the names of its fits."""
    owners: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for note in without(fit.notes, "small_sample"):
            if note not in main.notes:
                owners.setdefault(note, []).append(name)
    return [f"{'; '.join(names)}: {note}" for note, names in owners.items()]


def people_tested(fit: Result, diseased: float, healthy: float, names: Names = UNNAMED) -> str:
    """How many studies, and how many people in each group."""
    return (
        f"{fit.extent} tested {diseased:,.0f} people with {names.condition or 'the disease'} and "
        f"{healthy:,.0f} without it{by_row(fit)}"
    )


def by_row(fit: Result) -> str:
    """What a total of people means if rows share a study."""
    return " (a person in several rows counts in each)" if fit.rows > fit.studies else ""


def model_phrase(fit: Result) -> str:
    """The model and how it was fitted."""
    method = METHOD_NAME.get(fit.method)
    model = fit.description or fit.model
    return f"{model}, fitted by {method}" if method else model


def interval_name(fit: Result) -> str:
    """Such as "95% Wald"."""
    rule = fit.interval_rule
    return f"{percent(fit.level, None)} {INTERVAL_NAME.get(rule, rule)}"


def methods(
    fit: Result, aim: str, how: str = "", others: Iterable[Result] = (), sources: Iterable[str] = ()
) -> str:
    """A methods paragraph in plain text. It ends with all that the fits have to disclose.

    `aim` starts it, as in "We pooled the proportions", and `how` follows the model's name and
    its `sources`.
    """
    model = f"{model_phrase(fit)}{cited(*sources)}"
    parts = [f"{aim} with {model}.", how, _intervals(fit)]
    parts += [heterogeneity_methods(fit), *disclosed([fit, *others])]
    return " ".join(filter(None, parts))


def heterogeneity_methods(fit: Result) -> str:
    """How τ² and I² got their intervals, if it was not by Wald's method."""
    source = _TAU2_INTERVAL_SOURCE.get(getattr(fit, "tau2_interval", ""))
    variances = "The variances' intervals" if fit.multilevel else "The intervals of τ² and I²"
    if fit.correlated and getattr(fit, "tau2_interval", "") == "q_profile":
        source = f"{source}, for each outcome on its own"
    return f"{variances} are from {source}." if source and fit.modelled else ""


def robust_doubts(fit: Result) -> str:
    """Why the robust interval of a pooled value cannot be trusted; empty if it can."""
    doubts = [n.values["doubt"] for n in of_kind(fit.notes, "caution") if "robust" in n.values]
    return f"The robust interval cannot be trusted: {doubts[0]}." if doubts else ""


def disclosed(fits: Iterable[Result], kinds: Iterable[Kind] = DISCLOSED) -> list[str]:
    """What the fits left out, assumed or simplified. All assumed correlations get one sentence."""
    notes = of_kind((note for fit in fits for note in fit.notes), *kinds)
    assumed = sorted({note.values["correlation"] for note in notes if assumes_correlation(note)})
    sentences = [_for_readers(note) for note in notes if not assumes_correlation(note)]
    if of_rows := [note for note in notes if note.values.get("rows") == "multilevel"]:
        value = of_rows[0].values["correlation"]
        how = f"have a correlation of {number(value)}" if value else "be independent"
        return [*sentences, f"The sampling errors of a study's estimates were assumed to {how}."]
    if assumed:
        ends = dict.fromkeys(number(value) if value else "0" for value in (assumed[0], assumed[-1]))
        sentences.append(
            "Where a study did not report a within-study correlation, it was assumed to be "
            f"{' to '.join(ends)}."
        )
    return sentences


def assumes_correlation(note: str) -> bool:
    """Whether a note records a value that stands in for unknown within-study correlations."""
    return isinstance(note, Note) and note.kind == "assumption" and "correlation" in note.values


def asymmetry_sentence(test: FunnelTest, name: str, result: str) -> str:
    """A test of funnel-plot asymmetry, read at the 10% level, or why there is none."""
    if test.reason:
        return f"{name} does not apply: {test.reason}."
    verdict = f"gave no evidence that {result} depends on study size"
    if test.p < 0.1:
        direction = "higher" if test.slope > 0 else "lower"
        verdict = f"suggested that {result} is {direction} in smaller studies"
    return f"{name} {verdict} ({p_value(test.p)})."


def _intervals(fit: Result) -> str:
    """The kind of interval, with its source or, if it is our own, in full."""
    if fit.method == "exact":
        return f"We give exact {percent(fit.level, None)} intervals for the summed counts."
    text = f"We give {interval_name(fit)} intervals"
    if fit.interval_rule != "small_sample":
        return f"{text}{_INTERVAL_DETAILS.get(fit.interval, '')}."
    text += (
        ", by a rule that is metalib's own and has not been published. With k studies, the "
        "distance from an estimate to each limit is √(k/(k − 1)) times the larger of two margins: "
        "z times the model's standard error, and t on k − 1 degrees of freedom times the standard "
        "error from a one-step jackknife over the studies. Each further coefficient of a "
        "meta-regression takes one degree of freedom."
    )
    if fit.kind == "proportions" and fit.method == "ML":
        text += " The interval is widened where needed to include the profile-likelihood one."
    if any(term.startswith("prediction") for term in fit.estimates):
        text += " A prediction interval has the variance τ² + (1 + √k) SE², and t on k − 2."
    return text


def _for_readers(note: Note) -> str:
    """A note without its advice to whoever runs the analysis."""
    if note.values.get("rows") == "clustered":
        return (
            "Rows with the same label were taken to be one study. Intervals and tests count each "
            "study once, while the estimates weight every row."
        )
    if where := note.values.get("where"):
        studies = note.values.get("studies", ())
        count = counted(len(studies), "study", "studies")
        lost = f"That left out {count}: {listed(studies, 30)}." if studies else "No study was lost."
        return f"Only rows that meet “{where}” were analysed. {lost}"
    return note
