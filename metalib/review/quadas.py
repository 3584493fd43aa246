"""Judgements of the risk of bias, where a table has columns for them."""

import re

import numpy as np
import pandas as pd

from metalib.base.words import listed

_QUESTIONS = {
    "Risk of bias": "rob|riskofbias|bias|risk",
    "Applicability concerns": "ac|app|applicability(?:concerns?)?",
}
_PEOPLE = "pat(?:ients?)?|participants?"
_DOMAINS = {
    "Patient selection": f"ps|(?:{_PEOPLE})(?:sel(?:ection)?)?|selection",
    "Index test": "it|indextest|index",
    "Reference standard": "rs|(?:ref(?:erence)?|gold)(?:standard|std|test)?",
    "Flow and timing": "ft|flow(?:and)?timing|flow|timing",
}
# These describe the participants, and hold low and high too.
_NOT_JUDGEMENTS = re.compile(f"({_PEOPLE}|index)risk|risk({_PEOPLE}|index)")
_MEANT = re.compile(r"(?i)quadas|bias|applicab|\brob(?![a-z])")
_OF_BIAS = re.compile(r"(?i)bias|(?<![a-z])rob(?:ins)?(?![a-z])")
_OVERALL = re.compile(r"(?i)overall|total|summary")
_OTHER_VERDICTS = ("some", "moderate", "serious", "critical", "medium", "no information")
_CODES = {
    "Low": ("1", "low", "l"),
    "High": ("2", "high", "h"),
    "Unclear": ("3", "unclear", "u", "?"),
}


def judgements(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """By study, with a column for each (question, domain) judged; and notes on how they were read.

    >>> table = pd.DataFrame({"study": ["A", "B"], "rob_PS": ["low", "High risk"]})
    >>> judgements(table)[0]["Risk of bias", "Patient selection"].tolist()
    ['Low', 'High']
    """
    meanings = {code: verdict for verdict, codes in _CODES.items() for code in codes}
    keys = {re.sub(r"[\W_]|^quadas.?2?", "", name.casefold()): name for name in table}
    keys = {key: name for key, name in keys.items() if not _NOT_JUDGEMENTS.fullmatch(key)}
    judged, notes, matched = {}, [], set()
    for question, asked in _QUESTIONS.items():
        for domain, about in _DOMAINS.items():
            pattern = re.compile(f"(?:{asked})(?:{about})|(?:{about})(?:{asked})")
            for name in [name for key, name in keys.items() if pattern.fullmatch(key)][:1]:
                matched.add(name)
                codes = _codes(table[name])
                if unknown := sorted(set(codes) - set(meanings)):
                    notes.append(
                        f"Column {name} is not shown, since it holds {listed(unknown)}. Use low, "
                        "high and unclear, or 1, 2 and 3."
                    )
                    continue
                judged[question, domain] = (
                    codes.map(meanings).reindex(table.index).fillna("Not given")
                )
                if codes.str.isdigit().any():
                    notes.append("Codes were read as 1 low, 2 high and 3 unclear.")
    if matched and (
        rest := [name for name in table if _MEANT.search(name) and name not in matched]
    ):
        notes.append(
            f"Not shown, since each names no further domain of QUADAS-2: {listed(rest)}. "
            "The domains can be named rob_PS, rob_IT, rob_RS, rob_FT, ac_PS, ac_IT and ac_RS."
        )
    by_study = pd.DataFrame(judged, table.index).set_axis(pd.Index(table.study, name="Study"))
    return by_study, list(dict.fromkeys(notes))


def at_low_risk(table: pd.DataFrame) -> pd.Series | None:
    """Whether each row is at low risk of bias overall or, if that is not judged, in every domain.

    It is None for a table with no judgements. Only QUADAS-2's domains may be coded as numbers.

    >>> table = pd.DataFrame({"study": ["A", "B"], "Risk of bias": ["Low", "Some concerns"]})
    >>> at_low_risk(table).tolist()
    [True, False]
    """
    words = {*_OTHER_VERDICTS, *(code for codes in _CODES.values() for code in codes[1:])}
    # With a row for each cut-off, a judgement may be typed in a study's first row only.
    table = table.groupby("study").ffill().assign(study=table.study)
    codes = {name: _codes(table[name]) for name in table if _OF_BIAS.search(name)}
    lows = {
        name: column.isin(_CODES["Low"]).reindex(table.index, fill_value=False)
        for name, column in codes.items()
        if len(column) and column.isin(words).all()
    }
    if overall := [low for name, low in lows.items() if _OVERALL.search(name)]:
        return overall[0]
    judged = judgements(table)[0]
    domains = [
        judged[column].to_numpy() == "Low" for column in judged if column[0] == "Risk of bias"
    ]
    if not (lows or domains):
        return None
    return pd.Series(np.all([*lows.values(), *domains], axis=0), table.index)


def _codes(column: pd.Series) -> pd.Series:
    typed = column.dropna().astype(str).str.casefold().str.strip()
    return typed.str.replace(r"\.0$| (risk|concerns?).*", "", regex=True)
