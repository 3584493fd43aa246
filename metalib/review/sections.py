"""The sections that the reviews of all kinds share. Each function writes to the page."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.analysis import Analysis
from metalib.base.notes import Kind, kind_of, without
from metalib.base.words import capitalised, joined
from metalib.models.outcomes.result import OutcomesResult
from metalib.models.shared.options import HARTUNG_KNAPP
from metalib.models.shared.result import Result
from metalib.plots.sizes import use_width
from metalib.publishing import page
from metalib.publishing.figures import use_formats
from metalib.review.covariates import covariates as covariates
from metalib.review.figures import quadas_bars
from metalib.review.intervals import both_intervals as both_intervals
from metalib.review.intervals import conventional
from metalib.review.intervals import intervals as intervals
from metalib.review.manuscript import Passage, write
from metalib.review.quadas import at_low_risk, judgements
from metalib.review.refits import Review, under
from metalib.review.sensitivity import cumulative as cumulative
from metalib.review.sensitivity import influence as influence
from metalib.review.sensitivity import sensitivity as sensitivity
from metalib.review.sentences import INTERVAL_NAME, disclosed, interval_name, model_phrase

_ROUTINE: tuple[Kind, ...] = ("reading", "small_sample")
TWO_COLUMNS = 170  # mm
_SMALL_SAMPLE_RULES = ("small_sample", "robust", *HARTUNG_KNAPP)


def size_figures(planned: Analysis) -> None:
    """Draw and export the figures that follow as the plan says."""
    use_width(planned.plan.analysis.get("figure_width", TWO_COLUMNS))
    use_formats(planned.plan.analysis.get("figure_format"))


def reading(table: pd.DataFrame, notes: Iterable[str], *, own: bool) -> None:
    """How the file was read, if it is the user's `own`, and all that was left out or changed."""
    source, kind = table.attrs["source"], table.attrs["kind"]
    kind = "paired tests" if kind == "paired" else kind
    how = page.text(table.attrs.get("reading", ""))
    if own:
        page.advice(f"{page.text(source)} was analysed as a table of {kind}. {how}")
    notes = list(notes)
    page.notes(without(notes, *_ROUTINE), [note for note in notes if kind_of(note) in _ROUTINE])


def risk_of_bias(table: pd.DataFrame) -> Passage:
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
    if not judged.size:
        return Passage()
    results = "@fig:quadas and @tab:quadas give the judgements of bias and applicability."
    if (low := at_low_risk(table)) is not None:
        low = low.groupby(table.study).all()
        share = f"{low.sum() or 'none'} of the {len(low)} studies"
        results += f" The risk of bias was low throughout in {share}."
    return Passage(results, "Risk of bias was judged with QUADAS-2", "Whiting et al. 2011")


def summary(review: Review, **more: str) -> None:
    """The findings, any `more` of them by heading, the model, and how the file was understood."""
    findings = {**review.findings, **{key.replace("_", " "): text for key, text in more.items()}}
    _bullets(findings | _model_lines({"": review.main}) | _account(review.table))


def account(table: pd.DataFrame) -> None:
    """For the summary: what was taken as a study, a group and a result, and what was not used."""
    _bullets(_account(table))


def model_used(fits: Mapping[str, Result]) -> None:
    """For the summary: each fit's model, and what was simplified, assumed or left out."""
    _bullets(_model_lines(fits))


def manuscript(methods: str, results: str, *passages: str) -> None:
    """Text to adapt, and its references. The `passages` are what other sections returned."""
    write([methods], [results, *passages], passages)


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
    plain, chosen = dict(fits), {}
    for label, fit in fits.items():
        if fit.interval not in _SMALL_SAMPLE_RULES:
            continue
        default = fit.with_wald_tau2() if isinstance(fit, OutcomesResult) else fit
        plain[label] = under(default, conventional(fit))
        # Programs may look for the small-sample intervals, whichever a review leads with.
        for rule in dict.fromkeys([fit.interval, *(() if fit.multilevel else ["small_sample"])]):
            chosen[f"{label}, {INTERVAL_NAME[rule]} intervals"] = under(fit, rule)
    records = {label: fit.to_dict() for label, fit in (plain | chosen).items()}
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
