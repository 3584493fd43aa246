"""Several fits side by side: one table, one forest plot, and notes on those that differ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import pandas as pd

from metalib.base.words import capitalised, joined, listed
from metalib.models.shared.result import Result
from metalib.publishing import page
from metalib.review.figures import MOST_PANELS, fits_forest
from metalib.review.refits import Quantity
from metalib.review.sentences import interval_name, robust_doubts

Fits = Mapping[str, Result | str]
"""By label, a fit or the reason why there is none."""
_KINDS_WITH_EXACT_FALLBACK = ("proportions", "accuracy", "paired")


@dataclass(frozen=True)
class Comparison:
    """Labelled fits, and the quantities that they are compared on."""

    heading: str
    """What the labels are, such as "Without" or a covariate's name."""
    fits: Fits
    quantities: Sequence[Quantity]
    own: Mapping[str, Sequence[Quantity]] = field(default_factory=dict)
    """By label, the quantities of a fit that has other measures, terms or units."""

    @property
    def intervals(self) -> str:
        """For a caption, such as ", with 95% Wald intervals"."""
        fitted = [fit for fit in self.fits.values() if isinstance(fit, Result)]
        names = dict.fromkeys(interval_name(fit) for fit in fitted)
        text = f", with {listed(names, None, ' or ')} intervals" if names else ""
        if any(fit.simplified and fit.kind in _KINDS_WITH_EXACT_FALLBACK for fit in fitted):
            return f"{text}, or exact ones where a rate could not be modelled"
        return text

    def table(self, name: str, subject: str, folded: bool = False) -> None:
        """A row for each fit, with its number of studies. `subject` starts the caption."""
        shown = {label: self.own.get(label, self.quantities) for label in self.fits}
        units: dict[str, set[str]] = {}
        for quantity in chain(*shown.values()):
            units.setdefault(quantity.name, set()).add(quantity.unit)
        rows = {}
        for label, fit in self.fits.items():
            rows[label] = {"Studies": _size(fit)}
            for each in shown[label]:
                if len(units[each.name]) == 1:
                    rows[label][each.label] = each.cell(fit)
                elif not isinstance(fit, str):
                    rows[label][capitalised(each.name)] = f"{each.cell(fit)} {each.unit}"
        table = pd.DataFrame(list(rows.values()), list(rows)).rename_axis(capitalised(self.heading))
        page.table(table, name, f"{subject}{self.intervals}.", folded=folded)

    def figure(
        self,
        name: str,
        subject: str,
        overall: Result | None = None,
        reference: Result | None = None,
        order: Sequence[str] | None = None,
    ) -> None:
        """The same as a forest plot. The last three arguments are as for `fits_forest`."""
        names = [each.name for each in self.quantities]
        others = {label for label, own in self.own.items() if [q.name for q in own] != names}
        drawn = replace(self, fits={k: fit for k, fit in self.fits.items() if k not in others})
        caption = f"{subject}{drawn.intervals}."
        if others:
            caption += " Those of another measure are in the table only."
        if len(names) > MOST_PANELS:
            caption += f" It shows the first {MOST_PANELS} of the {len(names)} results."
        if overall or reference:
            caption += " The dotted line marks the main estimate."
        heading = capitalised(self.heading)
        page.figure(
            fits_forest(self.quantities, drawn.fits, heading, overall, order, reference, self.own),
            name,
            caption,
            alt=f"A forest plot, with one estimate and interval for each row of “{heading}”.",
        )

    def notes(self, main: Result) -> None:
        """Why some fits failed, had to be simpler than `main`, or have a doubtful interval."""
        reasons: dict[str, list[str]] = {}
        for label, fit in self.fits.items():
            for reason in _reasons(fit, main):
                reasons.setdefault(reason, []).append(label)
        page.notes(
            f"{capitalised(self.heading)} {joined(labels)}: {reason}"
            for reason, labels in reasons.items()
        )


def section_heading(name: str, title: str) -> str:
    """Within one group of a sheet, which gives it another name, a section is a level lower."""
    return f"{'##' if name.isalpha() else '###'} {title}"


def _reasons(fit: Result | str, main: Result) -> list[str]:
    if isinstance(fit, str):
        return [fit]
    # A part that is simplified as the whole is has the same note, but with its own counts.
    simplified = fit.simplified if len(fit.simplified) > len(main.simplified) else ()
    known = ("", *main.simplified, robust_doubts(main))
    return [reason for reason in (*simplified, robust_doubts(fit)) if reason not in known]


def _size(fit: Result | str) -> str:
    if isinstance(fit, str):
        return "no fit"
    return f"{fit.studies:,}" + (f" ({fit.rows:,} rows)" if fit.rows > fit.studies else "")
