"""QUADAS-2 judgements, where a table has columns for them."""

import re

import pandas as pd
from matplotlib.figure import Figure

from metalib.models.options import listed
from metalib.plots.style import BLUE, ORANGE, RED, RULE, legend_below, panels, styled

_QUESTIONS = {
    "Risk of bias": "rob|riskofbias|bias|risk",
    "Applicability concerns": "ac|app|applicability(?:concerns?)?",
}
_DOMAINS = {
    "Patient selection": "ps|patientselection|patients?|selection",
    "Index test": "it|indextest|index",
    "Reference standard": "rs|referencestandard|reference",
    "Flow and timing": "ft|flow(?:and)?timing|flow",
}
_CODES = {
    "Low": ("1", "low", "l"),
    "High": ("2", "high", "h"),
    "Unclear": ("3", "unclear", "u", "?"),
}
_COLOURS = {"Low": BLUE, "Unclear": ORANGE, "High": RED, "Not given": RULE}
_HATCHES = {"Unclear": "////"}


def judgements(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """By study, with a column for each (question, domain) found; and notes on how they were read.

    >>> table = pd.DataFrame({"study": ["A", "B"], "rob_PS": ["low", "High risk"]})
    >>> judgements(table)[0]["Risk of bias", "Patient selection"].tolist()
    ['Low', 'High']
    """
    meanings = {code: verdict for verdict, codes in _CODES.items() for code in codes}
    keys = {re.sub(r"[\W_]|^quadas.?2?", "", name.casefold()): name for name in table}
    found, notes = {}, []
    for question, asked in _QUESTIONS.items():
        for domain, about in _DOMAINS.items():
            pattern = re.compile(f"(?:{asked})(?:{about})|(?:{about})(?:{asked})")
            for name in [name for key, name in keys.items() if pattern.fullmatch(key)][:1]:
                typed = table[name].dropna().astype(str).str.casefold().str.strip()
                codes = typed.str.replace(r"\.0$| (risk|concerns?).*", "", regex=True)
                if unknown := sorted(set(codes) - set(meanings)):
                    notes.append(
                        f"Column {name} is not shown, since it holds {listed(unknown)}. Use low, "
                        "high and unclear, or 1, 2 and 3."
                    )
                    continue
                found[question, domain] = (
                    codes.map(meanings).reindex(table.index).fillna("Not given")
                )
                if codes.str.isdigit().any():
                    notes.append("Codes were read as 1 low, 2 high and 3 unclear.")
    return pd.DataFrame(found, table.index).set_axis(pd.Index(table.study, name="Study")), list(
        dict.fromkeys(notes)
    )


@styled
def summary_bars(found: pd.DataFrame) -> Figure:
    """The share of studies with each judgement, in each domain."""
    questions, domains = found.columns.unique(0), list(found.columns.unique(1))
    figure, grid = panels(1, len(questions), 1.3 + 0.32 * len(domains), sharey=True)
    verdicts = [verdict for verdict in _COLOURS if (found == verdict).any(axis=None)]
    for axes, question in zip(grid[0], questions, strict=True):
        left, rows = 0.0, [domains.index(domain) for domain in found[question]]
        for verdict in verdicts:
            shares = 100 * (found[question] == verdict).mean().to_numpy()
            style = {
                "color": _COLOURS[verdict],
                "hatch": _HATCHES.get(verdict),
                "edgecolor": "white",
            }
            axes.barh(rows, shares, 0.65, left, label=verdict, linewidth=0.8, **style)
            left = left + shares
        axes.set(
            title=question, xlim=(0, 100), xlabel="Studies (%)", ylim=(len(domains) - 0.5, -0.5)
        )
        axes.tick_params(axis="y", length=0)
    grid[0, 0].set_yticks(range(len(domains)), domains)
    legend_below(figure, grid[0, 0])
    return figure
