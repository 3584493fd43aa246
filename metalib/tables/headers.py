"""What the words of a header say: a column's role, and the arm, test or outcome that it is for."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from metalib.tables.cells import name_key

# Vocabularies are patterns of whole words in any case. A space stands for any gap, or none.
EVENTS = "events?|cases?|successes|responders|positives|deaths?|numerator|^(?:num|r|xi)$"
TOTAL = (
    "totals?|sample size|denominator|denom|participants|patients|subjects|population|tested|n|ni"
)
SHARE = "%|percent(?:age)?|pct|prevalence|prev|prop(?:ortion)?|incidence|rate"
RATIOS = {
    "odds ratio": "a?or|odds ratios?",
    "hazard ratio": "a?hr|hazard ratios?",
    "risk ratio": "a?rr|risk ratios?|relative risks?",
    "rate ratio": "irr|(?:incidence )?rate ratios?",
    "prevalence ratio": "prevalence ratios?",
}
RATIO = "|".join(RATIOS.values())
LOG_RATIO = f"(?:ln|log) (?:{RATIO})"
DIFFERENCE = (
    "[sw]?md|rd|(?:standardi[sz]ed )?mean diff(?:erence)?|risk difference|hedges (?:s )?g"
    "|cohens? (?:s )?d|^g$|^d$"
)
ESTIMATE = "effect (?:size|estimate)|estimates?|effect|est|es|yi|te|beta|coef(?:ficient)?"
SENSITIVITY = "sensitivity|sens|sen|tpr|true positive rate|^s[en](?= %?$)"
SPECIFICITY = "specificity|spec|spe|tnr|true negative rate|^sp(?= %?$)"
CONTROL = (
    "controls?|ctrl|ctl|cont?|^c$|placebo|pbo|sham|usual|standard|comparator|comparison|reference"
    r"|ref|wait list|un(?:exposed|treated|vaccinated)|^no[nt]?(?![^\W_]).*|^none$|^0$|^false$|^n$"
)
LEVEL = "(?:9[059] %? )?(?:ci|conf(?:idence)? (?:int(?:erval)?|limits?))(?: 9[059] %?)?|9[059] %?"
_FILLERS = rf"{LEVEL}|number|num|no(?=\.| of| $)|of|in|the|group|arm|limit|bound|n"
_LETTER, _HUMP = r"[^\W\d_]", "(?<=[a-z])(?=[A-Z])"

Roles = dict[str, list[int]]


@lru_cache(maxsize=256)
def words(vocabulary: str) -> re.Pattern[str]:
    """A vocabulary as a pattern. A capital after a small letter starts a word, as in logHR."""
    spaced = vocabulary.replace(" ", r"[\W_]*")
    return re.compile(rf"(?:(?<!{_LETTER})|{_HUMP}|(?=%))(?i:{spaced})(?:(?!{_LETTER})|{_HUMP})")


def roles_in(names: Sequence[str], vocabularies: Mapping[str, str]) -> dict[str, Roles]:
    """The columns in each role, grouped by the rest of their names. The first role that fits wins.

    >>> roles_in(["Events", "n", "No. of events (control)"], {"events": EVENTS, "total": TOTAL})
    {'': {'events': [0], 'total': [1]}, 'control': {'events': [2]}}
    """
    spellings: dict[str, str] = {}
    groups: dict[str, Roles] = defaultdict(dict)
    for at, name in enumerate(names):
        if found := _role(name, tuple(vocabularies.items())):
            role, rest = found
            groups[spellings.setdefault(rest.casefold(), rest)].setdefault(role, []).append(at)
    return dict(groups)


@lru_cache(maxsize=4096)
def _role(name: str, vocabularies: tuple[tuple[str, str], ...]) -> tuple[str, str] | None:
    role = next((role for role, known in vocabularies if words(known).search(name)), None)
    if role is None:
        return None
    for known in (LEVEL, *(known for _, known in vocabularies), _FILLERS):
        name = words(known).sub(" ", name)
    return role, "_".join(re.findall(r"[^\W_]+", name))


@lru_cache(maxsize=4096)
def ratio_named(name: str, *, logged: bool = False) -> str | None:
    """The ratio that a header names, with its logarithm or, unless `logged`, without.

    >>> ratio_named("OS_logHR"), ratio_named("lnORdeath"), ratio_named("score")
    ('hazard ratio', 'odds ratio', None)
    """
    name = re.sub(r"(?i)\b((?:ln|log)(?:hr|or|rr))", r"\1 ", name)
    start = "(?:ln|log) " if logged else "(?:(?:ln|log) )?"
    return next(
        (r for r, known in RATIOS.items() if words(f"{start}(?:{known})").search(name)), None
    )


# What a column may say of its rows, by the last word of its header.
_MEANINGS = {
    "test": "(?<!pre)(?<!post)(?<!^la)test|marker|assay|modality|modalities|imaging|analyte",
    "outcome": "outcome|outcomemeasure|endpoint|event(?!s)|complication"
    "|(?:side|adverse)(?:effect|event)",
    "cut-off": "threshold|cutoff|cutpoint|cutoffpoint",
    "arm": "(?<![fh])arm|treatment|intervention|exposure|drug|regimen|trt|treat",
    "method": "(?:^|test|testing|assay|detection|diagnostic|screening|measurement|imaging)"
    "(?:method|technique|tool|instrument|questionnaire|scale|device|kit|measure)",
    "group": "^(?:study|treatment|intervention|exposure)?(?:group|grp|condition)",
    "time": "time|timepoint|followup|visit|week|month|dose",
    "part": "group|^age|cohort|site|cent(?:re|er)|sex|gender|country|region|sample|population"
    "|setting",
}
_MEANING = {
    meaning: re.compile(f".*(?:{nouns})s?(?:name|type|used|evaluated|value|nr|no|id|code|\\d)?")
    for meaning, nouns in _MEANINGS.items()
}
# Words that make such a header one of the study's quality, its design or its patients.
_OTHERWISE = (
    "reference|ref|gold|standard|rob|ac|bias|risk|quadas|applicability|concerns?|number|n"
    "|prior|previous|to|at|after|before"
)


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> str | None:
    """What differs between rows that differ in a column with this header, if that is known.

    >>> [meaning_of(name) for name in ("Index test", "Cut-off (mg/L)", "Reference test")]
    ['test', 'cut-off', None]
    """
    key = name_key(re.sub(r"(?<=\S) *[(\[].*", "", name))
    if words(_OTHERWISE).search(name):
        return None
    return next((meaning for meaning, known in _MEANING.items() if known.fullmatch(key)), None)
