"""The sections that the reviews of all kinds share. Each function writes to the page."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from metalib import __version__
from metalib.analysis import Analysis
from metalib.formatting import UNDEFINED, percent
from metalib.models.shared.result import Result
from metalib.models.shared.self_check import self_check
from metalib.publishing import page
from metalib.review.figures import quadas_bars
from metalib.review.quadas import judgements
from metalib.review.refits import Review, under
from metalib.review.sensitivity import covariates as covariates
from metalib.review.sensitivity import influence as influence
from metalib.review.sensitivity import planned_sensitivities as planned_sensitivities
from metalib.review.sentences import INTERVAL_NAME, disclosed, interval_name, lowered, model_phrase
from metalib.words import capitalised, joined


def reading(table: pd.DataFrame, notes: Iterable[str], *, own: bool) -> None:
    """How the file was read, if it is the user's `own`, and all that was left out or changed."""
    source, kind = table.attrs["source"], table.attrs["kind"]
    kind = "paired tests" if kind == "paired" else kind
    how = page.text(table.attrs.get("reading", ""))
    if own:
        page.say(f"{page.text(source)} was analysed as a table of {kind}. {how}")
    page.notes(notes)


def risk_of_bias(table: pd.DataFrame) -> None:
    """The QUADAS-2 judgements, if the table has any."""
    judged, doubts = judgements(table)
    if judged.size or doubts:
        page.say("### Risk of bias and applicability")
        page.notes(doubts)
    if judged.size:
        page.figure(
            quadas_bars(judged),
            "quadas",
            "QUADAS-2 judgements across the studies.",
            alt="Stacked bars of low, unclear and high judgements in each domain.",
        )
        page.table(judged, "quadas", "QUADAS-2 judgements of each study.", folded=len(judged) > 15)


def summary(review: Review, **more: str) -> None:
    """The findings, any `more` of them by heading, the model, and how the file was understood."""
    findings = {**review.findings, **{key.replace("_", " "): text for key, text in more.items()}}
    fits = {"": review.main} | {name: part.main for name, part in review.parts.items()}
    _bullets(findings | _model_lines(fits) | _account(review.table))


def account(table: pd.DataFrame) -> None:
    """For the summary: what was taken as a study, a group and a result, and what was not used."""
    _bullets(_account(table))


def model_used(fits: Mapping[str, Result]) -> None:
    """For the summary: each fit's model, and what was simplified, assumed or left out."""
    _bullets(_model_lines(fits))


def intervals(review: Review) -> None:
    """The two kinds of interval, and how often each held the truth in simulated reviews."""
    main = review.main
    if not main.modelled:
        return
    page.say("## How far can the intervals be trusted?")
    if main.rows > main.studies:
        page.say(f"""
            The analysis has {main.extent}. Rows from one study are not independent, so every
            interval allows for that by a jackknife over whole studies. To count each row as a
            study, add `-p rows independent`.
        """)
        return
    page.say(f"""
        Conventional ({INTERVAL_NAME[_conventional(main)]}) intervals are too narrow when studies
        are few, because the variation between studies is then poorly known.
        Small-sample intervals allow for that. This report uses
        {INTERVAL_NAME.get(main.interval, main.interval)} intervals, and @tab:intervals sets the two
        kinds side by side.
    """)
    both_intervals(review, "intervals", "The main results")
    if check := _self_check(review):
        page.say(check)


def both_intervals(review: Review, name: str, subject: str) -> None:
    """A table of the results with small-sample intervals and with conventional ones."""
    main, rows = review.main, {}
    rules = {"Small-sample": "small_sample"}
    if main.modelled and main.rows == main.studies:
        rules["Conventional"] = _conventional(main)
    sources = [(part.main, part.quantities) for part in review.parts.values()]
    sources.append((main, [*(() if review.parts else review.quantities), *review.details]))
    for fit, quantities in sources:
        fits = {heading: under(fit, rule) for heading, rule in rules.items()}
        for quantity in quantities:
            cells = {heading: quantity.cell(each) for heading, each in fits.items()}
            if set(cells.values()) != {UNDEFINED}:
                rows[quantity.label] = cells if len(cells) > 1 else {"Estimate": quantity.cell(fit)}
    caption = f"{subject}, with {percent(main.level, None)} intervals."
    page.table(pd.DataFrame.from_dict(rows, orient="index"), name, caption)


def manuscript(methods: str, results: str, explained: str, robust: str) -> None:
    """Two paragraphs to adapt, with what `covariates` and `influence` returned."""
    if explained:
        methods += " We explored heterogeneity by meta-regression, with likelihood-ratio tests."
    if robust:
        methods += " We checked influence by leaving out one study at a time."
    page.say(f"""
        ## Text for a manuscript

        > **Methods.** {methods} Analyses used metalib {__version__}.

        > **Results.** {results} {explained} {robust}
    """)


def record(fits: Mapping[str, Result], data: Analysis | str, **others: Any) -> None:
    """Hand the fits to the JSON. A label has conventional intervals, so that it matches R's.

    A fit with another kind of interval follows under a longer label. `data` is the analysis, whose
    plan is then written with the choices of the main fit, which comes first. It may be a file.
    """
    if isinstance(data, Analysis):
        names = data.groups.tables if data.groups.by else [*fits][:1]
        page.attach_plan(partial(data.plan_text, {k: fits[k] for k in names if k in fits}))
        others["used"] = {**data.plan.analysis, **others.get("used", {})}
        data = str(data.plan.file)
    conventional, chosen = {}, {}
    for label, fit in fits.items():
        conventional[label] = fit
        if fit.interval == "small_sample":
            conventional[label] = under(fit, _conventional(fit))
            chosen[f"{label}, small-sample intervals"] = fit
    records = {label: fit.to_dict() for label, fit in (conventional | chosen).items()}
    page.record(records, data={"studies": Path(data).expanduser()}, **others)


def _bullets(texts: Mapping[str, str]) -> None:
    lines = [f"- **{capitalised(heading)}.** {text}" for heading, text in texts.items() if text]
    if lines:
        page.say("\n".join(lines))


def _account(table: pd.DataFrame) -> dict[str, str]:
    return {"The file": page.text(table.attrs.get("account", ""))}


def _model_lines(fits: Mapping[str, Result]) -> dict[str, str]:
    models: dict[str, list[str]] = {}
    for name, fit in fits.items():
        named = fit.modelled and not math.isnan(fit.level)
        intervals = f", with {interval_name(fit)} intervals" if named else ""
        text = " ".join([f"{capitalised(model_phrase(fit))}{intervals}.", *fit.simplified])
        models.setdefault(text, []).append(name)
    lines = {
        f"Model for {joined(names)}" if len(models) > 1 and all(names) else "Model": text
        for text, names in models.items()
    }
    lines["Assumed"] = " ".join(disclosed(fits.values(), ["assumption"]))
    lines["Left out"] = " ".join(disclosed(fits.values(), ["omission"]))
    return {page.text(heading): page.text(text) for heading, text in lines.items()}


def _conventional(fit: Result) -> str:
    return "profile" if (fit.kind, fit.family) == ("proportions", "binomial") else "wald"


def _self_check(review: Review) -> str:
    if (check := self_check(review.main)) is None:
        return ""
    names = {quantity.term: page.text(lowered(quantity.name)) for quantity in review.quantities}
    held = {
        rule: joined(
            f"{percent(share, 0)} for the {names[term]}" if len(check) > 1 else percent(share, 0)
            for term, share in check[rule].items()
        )
        for rule in ("small_sample", "conventional")
    }
    count, level = check.reviews.min(), review.main.level
    text = (
        f"As a check, we simulated {count:,} reviews with studies of the same sizes as these, "
        "taking the estimates as the truth. The share of small-sample intervals that held the "
        f"truth was {held['small_sample']}. For conventional intervals it was "
        f"{held['conventional']}. Chance alone can move such a share by about "
        f"{200 * math.sqrt(level * (1 - level) / count):.0f} points from {percent(level, None)}."
    )
    if review.main.convergence.boundary:
        text += (
            " A variance or a correlation is estimated at its boundary here, and taking that as "
            "the truth can flatter the conventional interval."
        )
    return text
