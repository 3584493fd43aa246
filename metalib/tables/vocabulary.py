"""Every word that a header is known by. Only the making of a plan looks at these."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from metalib.tables.cells import name_key

# Whole names, in order of preference. Any others that are present stay as covariates.
AUTHORS = ("author", "authors", "firstauthor")
YEARS = ("year", "pubyear", "publicationyear", "yearofpublication", "yr")
LABELS = (
    *("study", "studyname", "studynames", "studylabel", "studylabels", "studlab", "slab"),
    *("studyid", "studies"),
    *("authoryear", "author/year", "studyyear", "firstauthoryear", *AUTHORS),
    *("trial", "trialname", "trialid", "étude", "etude", "studie", "estudio"),
    *("studyno", "studynumber", "citation", "paper", "label", "name", "id", "cohort"),
    *("studyidentifier", "identifier", "studynr", "studycode", "studyref", "studyauthor"),
    *("authorname", "authorandyear", "authorsyear", "names", "article", "publication", "trials"),
    "studyorsubgroup",
)
OUTCOMES = ("outcome", "outcomes", "outcomename", "endpoint")
CUTOFFS = ("threshold", "cutoff", "cutoffs", "cutpoint", "cutoffvalue", "cutoffpoint", "thresholds")
# The short names of the R packages metafor and meta, spelt out.
SHORT_NAMES = {
    **{"ai": "events1", "bi": "nonevents1", "ci": "events2", "di": "nonevents2"},
    **{"tpos": "events t", "tneg": "nonevents t", "cpos": "events c", "cneg": "nonevents c"},
    **{"t1i": "time1", "t2i": "time2"},
    **{
        f"{short}{arm}{ending}": f"{part} {arm}"
        for shorts, part in [("erx", "events"), ("m", "mean"), (("s", "sd"), "sd"), ("n", "n")]
        for short in shorts
        for arm in "etc012"
        for ending in ("", "i")
    },
}

# The rest are patterns of whole words in any case. A space stands for any gap, or none.
_NUMBER_OF = "(?:n|noof|numberof|total)?"
EVENTS = (
    f"{_NUMBER_OF}(?:events?|cases?)(?:count)?|successes|responders|positives|deaths?|numerator"
    "|^(?:num|r|xi|(?:no|number|n)? positive)$"
)
TOTAL = (
    f"n?totals?n?|sample size|denominator|denom|{_NUMBER_OF}(?:participants|patients)|subjects"
    "|population|tested|^(?:no|number|n)? examined$|n|ni"
)
PERSON_TIME = (
    "(?:person|patient|participant|subject|wom[ae]n|child|infant|catheter|device|ventilator|bed)s? "
    "(?:time|years?|yrs?|months?|weeks?|days?|hours?)(?: of| follow up| at risk| observed)*"
    "|(?:years|days|time) at risk|pt? (?:yr?s?|years?|yar|yo|yfu|time)"
)
DURATION = "time|years?|yrs|months?|weeks?|days?|follow up|fu|exposure|risk|observation|ti?"
PERCENT = "%|percent(?:age)?|pct"
SHARE = f"{PERCENT}|prevalence|prev|prop(?:ortion)?|incidence|rate"
CELLS = {
    "tp": "n?tps?|t(?:rue)? pos(?:itives?)?(?:tp)?",
    "fn": "n?fns?|f(?:alse)? neg(?:atives?)?(?:fn)?",
    "fp": "n?fps?|f(?:alse)? pos(?:itives?)?(?:fp)?",
    "tn": "n?tns?|t(?:rue)? neg(?:atives?)?(?:tn)?",
}
HEALTHY = "(?:non|not|no|without) (?:diseased?|cases?)|nodis|nondis|controls?|healthy|well"
DISEASED = "(?:with )?diseased?|ndis|cases?|affected|ill"
SENSITIVITY = "sensitivity|sens|sen|tpr|true positive rate|^s[en](?= %?$)"
SPECIFICITY = "specificity|spec|spe|tnr|true negative rate|^sp(?= %?$)"
RATIOS = {
    "odds ratio": "a?or|odds ratios?",
    "hazard ratio": "a?hr|hazard ratios?",
    "risk ratio": "a?rr|risk ratios?|relative risks?",
    "rate ratio": "irr|(?:incidence )?rate ratios?",
    "prevalence ratio": "prevalence ratios?",
}
RATIO = "|".join([*RATIOS.values(), "sir|smr|^ratio$"])
LOG_RATIO = f"(?:ln|log) (?:{RATIO}|ratio)"
STANDARDISED = (
    "smd|(?:standardi[sz]ed|std) (?:mean )?diff(?:erence)?|hedges (?:s )?g|cohens? (?:s )?d"
    "|^[gd]$|(?<=[(])[gd](?=[)])"
)
DIFFERENCE = f"{STANDARDISED}|w?md|rd|mean diff(?:erence)?|risk difference"
PLAIN_ESTIMATE = "effect size|estimate|effect|est|es|yi|te|beta"
FISHER_Z = "fishers? (?:s )?z"
ESTIMATE = f"effect estimate|estimates|giv mean|coef(?:ficient)?|{FISHER_Z}|{PLAIN_ESTIMATE}"
ERROR = "(?:giv )?sei?|sete|s[.]e[.]?|st(?:d|and(?:ard)?)? err(?:or)?"
VARIANCE = "variance|var|vi"
LOWER = "(?:ci)?(?:lower|low|lo|l[lb])(?:ci)?|lc[il]|ci (?:l|start|min)|l(?=9[059])"
UPPER = "(?:ci)?(?:upper|high|up|hi|u[lb])(?:ci)?|uc[il]|ci (?:u|end|max)|u(?=9[059])"
CORRELATION = (
    "(?:pearson|spearman)s? (?:s )?(?:r|rho)?|cor(?:r|relation)?(?: coef(?:ficient)?)?|ri?|rho|rxy"
)
NAMED_CONTROL = (
    "controls?|ctrl|placebo|sham|usual|comparator|wait list|un(?:exposed|treated|vaccinated)"
)
CONTROL = (
    f"{NAMED_CONTROL}|ctl|cont?|^c$|pbo|standard|comparison|reference|ref"
    r"|^no[nt]?(?![^\W_]).*|^none$|^0$|^false$|^n$"
)
EVERYONE = "all|overall|total|both|combined|pooled|everyone|any|entire|whole"
INCLUDED = "(?:included?|eligible|keep)(?: in (?:the )?(?:ma|(?:meta )?analysis|review))?"
EXCLUDED = "(?:excluded?|omit(?:ted)?)(?: from (?:the )?(?:ma|(?:meta )?analysis|review))?"
YES, NO = "y|yes|true|x|1|excluded?", "n|no|false|0|excluded?"
BEFORE = "pre(?:test|treatment|op|intervention)?|before|baseline|t0"
AFTER = (
    "post(?:test|treatment|op|intervention)?|after|follow up|final|end(?:point)?|t[1-9]"
    "|days?|weeks?|months?"
)
VERSION = (
    r"crude|raw|(?:un)?adj(?:usted)?|model(?: \d)?|(?:uni|multi)varia(?:te|ble)|final|change|gain"
    "|itt|pp"
)
INCREMENT = "increments?|increase|^per|^units?$|step|unit change|contrast size"
MAY_BE_INCREMENT = "units?|contrast|^iqr|delta|scale|change|exposure"
CLERICAL = (
    "(?:extract|abstract|review|cod|rat|read|assess|apprais|observ|check|screen|verifi)[oe]rs?"
    "|extracted|abstracted|checked|verified|entered|[a-z]+ed by|extraction|initials"
    "|notes?|comments?|remarks?|source|page|table|figure|doi|url|pmid|file|date|entry|row|record|esid"
    "|(?:effect|es|obs) (?:id|no|nr)|^id$"
)
LEVEL = "(?:9[059] %? )?(?:ci|conf(?:idence)? (?:int(?:erval)?|limits?))(?: 9[059] %?)?|9[059] %?"
TREATMENTS = (
    "treat(?:ment)?s?|trt|intervention|arm|group|drug|comparator|comparison|contrast|control"
    r"|^t(?=\W*[12]\W*$)"
)
# A header with one of these is about a result, and is not the result itself.
ABOUT = f"lower|upper|[lu]c[il]|l[lb]|u[lb]|{LEVEL}|se|sd|var|weight|logit|p val(?:ue)?"
PER = re.compile(r"(?i)(?:per|/)[\s_]*([1-9][\d ,.]*0)(?=[\W_]*$)")
_FILLERS = rf"{LEVEL}|number|num|no(?=\.| of| $)|of|in|the|group|arm|limit|bound|n"
_LETTER, _HUMP = r"[^\W\d_]", "(?<=[a-z])(?=[A-Z])"

Positions = dict[str, list[int]]
"""The columns that could have each role."""


def first_named(wanted: Sequence[str], headers: Sequence[str]) -> int | None:
    """The column that has the earliest of the wanted names, if any has one."""
    keys = [name_key(header) for header in headers]
    return next((keys.index(key) for key in wanted if key in keys), None)


@lru_cache(maxsize=256)
def words(vocabulary: str) -> re.Pattern[str]:
    """A vocabulary as a pattern. A capital after a small letter starts a word, as in logHR."""
    spaced = vocabulary.replace(" ", r"[\W_]*")
    return re.compile(rf"(?:(?<!{_LETTER})|{_HUMP}|(?=%))(?i:{spaced})(?:(?!{_LETTER})|{_HUMP})")


def has(vocabulary: str, header: str) -> bool:
    return bool(words(vocabulary).search(header))


def roles_in(headers: Sequence[str], vocabularies: Mapping[str, str]) -> dict[str, Positions]:
    """The columns in each role, grouped by the rest of their names. The first role that fits wins.

    >>> roles_in(["Events", "n", "No. of events (control)"], {"events": EVENTS, "total": TOTAL})
    {'': {'events': [0], 'total': [1]}, 'control': {'events': [2]}}
    """
    spellings: dict[str, str] = {}
    groups: dict[str, Positions] = defaultdict(dict)
    known = tuple(vocabularies.items())
    for at, header in enumerate(headers):
        if role_and_rest := _role(header, known):
            role, rest = role_and_rest
            groups[spellings.setdefault(rest.casefold(), rest)].setdefault(role, []).append(at)
    return dict(groups)


@lru_cache(maxsize=8192)
def _role(header: str, vocabularies: tuple[tuple[str, str], ...]) -> tuple[str, str] | None:
    role = next((role for role, known in vocabularies if has(known, header)), None)
    if role is None:
        return None
    for known in (*(known for _, known in vocabularies), _FILLERS):
        header = words(known).sub(" ", header)
    return role, "_".join(re.findall(r"[^\W_]+", header))


def unit_of(base: str, header: str) -> str | None:
    """What a header says of the numbers in a role.

    >>> unit_of("estimate", "lnORdeath"), unit_of("lower", "L90"), unit_of("ratio", "score")
    ('log odds ratio', '90%', None)
    """
    if base in ("ratio", "estimate"):
        header = re.sub(r"(?i)\b((?:ln|log)(?:hr|or|rr))", r"\1 ", header)
        start, logged = ("(?:ln|log) ", "log ") if base == "estimate" else ("", "")
        for ratio, known in RATIOS.items():
            if has(f"{start}(?:{known})", header):
                return logged + ratio
        return "Fisher's z" if base == "estimate" and has(FISHER_Z, header) else None
    if base == "lower" and (level := re.search(r"(?<!\d)9[09](?!\d)", header)):
        return f"{level[0]}%"
    if base == "proportion" and (per := PER.search(header)):
        return "per " + re.sub(r"\D", "", per[1])
    return "%" if base == "proportion" and has(PERCENT, header) else None


# What a column may say of its rows, by the last word of its header.
_MEANINGS = {
    "analysis": "^analysis(?:name|group|number)",
    "test": "(?<!pre)(?<!post)(?<!^la)test|marker|assay|modality|modalities|imaging|analyte",
    "outcome": "outcome|outcomemeasure|endpoint|event(?!s)|complication"
    "|(?:side|adverse)(?:effect|event)",
    "cut-off": "threshold|cutoff|cutpoint|cutoffpoint",
    "arm": "(?<![fh])arm|treatment|intervention|exposure|drug|regimen|trt|treat",
    "method": "(?:^|test|testing|assay|detection|diagnostic|screening|measurement|imaging)"
    "(?:method|technique|tool|instrument|questionnaire|scale|device|kit|measure)",
    "group": "^(?:study|treatment|intervention|exposure)?(?:group|grp|condition)",
    "time": "time|timepoint|followup|visit|week|month|dose",
    "subgroup": "subgroup|subgrp|subset|strat(?:um|a)",
    "part": "group|^age|cohort|site|cent(?:re|er)|sex|gender|country|region|population|setting",
}
_MEANING = {
    meaning: re.compile(f".*(?:{nouns})s?(?:name|type|[a-z]+ed|value|nr|no|id|code|\\d)?")
    for meaning, nouns in _MEANINGS.items()
}
# Words that make such a header one of the study's quality, its design or its patients.
_OTHERWISE = (
    "reference|ref|gold|standard|rob|ac|bias|risk|quadas|applicability|concerns?|^number|n"
    "|prior|previous|to|at|after|before|notes?|comments?|remarks?"
)


@lru_cache(maxsize=4096)
def meaning_of(header: str) -> str | None:
    """What differs between rows that differ in a column with this header, if that is known.

    >>> [meaning_of(name) for name in ("Index test", "Cut-off (mg/L)", "Reference test")]
    ['test', 'cut-off', None]
    """
    key = name_key(re.sub(r"(?<=\S) *[(\[].*", "", header))
    if has(_OTHERWISE, header):
        return None
    return next((meaning for meaning, known in _MEANING.items() if known.fullmatch(key)), None)
