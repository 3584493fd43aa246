"""The result that every fit returns."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any, NamedTuple, Self

import pandas as pd

from metalib.engines.likelihood import Fit, Likelihood, largest_shifts
from metalib.errors import InputError


class Estimate(NamedTuple):
    """One quantity with its standard error and interval. NaN stands for undefined."""

    estimate: float = math.nan
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan

    def times(self, factor: float) -> "Estimate":
        """The same quantity in another unit; `factor` is positive."""
        return Estimate(*(value * factor for value in self))


@dataclass(frozen=True)
class Convergence:
    """How the maximum was reached. A fit that does not converge raises FitError instead."""

    converged: bool = True
    """False only for MCMC that fell short of its targets, whose numbers carry a warning."""
    iterations: int = 0
    boundary: bool = False
    """Whether a variance is estimated at 0 or a correlation at ±1."""
    nodes: int = 0
    """Quadrature nodes per random effect; 0 where nothing was integrated numerically."""
    integration_error: float = 0.0
    """The largest change in an estimate or the log-likelihood when the nodes were last raised."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """Labelled estimates, and all that a reader needs to know about how they were made.

    >>> import metalib
    >>> fit = metalib.fit_proportions(metalib.load("pet"), measure="sensitivity")
    >>> round(fit["proportion"].estimate, 3)
    0.9
    >>> list(fit.tidy().columns)
    ['estimate', 'se', 'lower', 'upper']
    """

    kind: str
    model: str
    method: str
    scale: str
    level: float
    studies: int
    estimates: Mapping[str, Estimate]
    log_likelihood: float = math.nan
    convergence: Convergence = Convergence()
    definitions: tuple[str, ...] = ()
    """What the terms and intervals mean."""
    notes: tuple[str, ...] = ()
    """What was left out, changed or simplified for these data."""
    simplified: tuple[str, ...] = ()
    """Those of the notes that say why a simpler model than the one asked for was fitted."""

    def __getitem__(self, term: str) -> Estimate:
        if term not in self.estimates:
            raise KeyError(f"no term {term!r}; this fit has {', '.join(self.estimates)}")
        return self.estimates[term]

    def influence(self) -> pd.Series:
        """By study, roughly how many standard errors a coefficient moves at most without it.

        It is empty if no model was fitted.
        """
        if (core := self._core()) is None:
            return pd.Series(dtype=float, name="influence")
        likelihood, fit, labels = core
        return pd.Series(
            largest_shifts(likelihood, fit)[0], pd.Index(labels, name="study"), name="influence"
        )

    @property
    def coefficient_count(self) -> int:
        """How many means and regression coefficients were fitted."""
        return 0 if (core := self._core()) is None else core[1].coefficients.size

    def at(self, covariates: Mapping[str, object]) -> Self:
        """The same fit, with its pooled terms at these values of the covariates."""
        raise InputError("This result has no covariates to set.")

    def _core(self) -> tuple[Likelihood, Fit, Sequence[str]] | None:
        """The engine's likelihood and fit, and the studies' labels."""
        return None

    def tidy(self) -> pd.DataFrame:
        """One row per term: estimate, se, lower and upper."""
        terms = pd.Index(list(self.estimates), name="term")
        return pd.DataFrame(list(self.estimates.values()), index=terms, dtype=float)

    def to_dict(self) -> dict[str, Any]:
        """What `metalib fit --json` prints, with None for what is undefined."""
        return {
            "kind": self.kind,
            "model": f"{self.model}, {self.method}",
            "studies": self.studies,
            "converged": self.convergence.converged,
            "estimates": {
                term: {k: float(v) if math.isfinite(v) else None for k, v in row._asdict().items()}
                for term, row in self.estimates.items()
            },
            "notes": list(self.notes),
        }

    def summary(self) -> str:
        """The result as plain text."""
        remarks = [*self.definitions, *(f"Note: {note}" for note in self.notes)]
        wrapped = [textwrap.fill(remark, 88, subsequent_indent="  ") for remark in remarks]
        return "\n".join([self._heading(), "", self._formatted().to_string(), "", *wrapped])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return (
            f'<div class="metalib-result tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self._heading())}</strong></p>"
            f"{self._formatted().to_html(border=0)}<p>{escape(' '.join(self.definitions))}</p>"
            f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
        )

    def _moved(
        self, covariates: Mapping[str, object], pooled: Mapping[str, Estimate], **changes: Any
    ) -> Self:
        """A copy whose `pooled` terms are for other values of the covariates, and which says so."""
        where = ", ".join(f"{name} = {value}" for name, value in covariates.items())
        notes = [note for note in self.notes if not note.startswith("Pooled values are for")]
        notes.append(f"Pooled values are for {where}.")
        return replace(self, estimates={**self.estimates, **pooled}, notes=tuple(notes), **changes)

    def _heading(self) -> str:
        studies = f"{self.studies} {'study' if self.studies == 1 else 'studies'}"
        nodes = f", {self.convergence.nodes} quadrature nodes" if self.convergence.nodes else ""
        return f"{self.kind.capitalize()}: {self.model}, {self.method} ({studies}{nodes})"

    def _formatted(self) -> pd.DataFrame:
        percent = f"{100 * self.level:g}%"
        names = {"lower": f"lower {percent}", "upper": f"upper {percent}"}
        # A result without intervals has no level, and shows no columns for them.
        shown = (
            self.tidy().dropna(how="all")[["estimate"]] if math.isnan(self.level) else self.tidy()
        )
        return shown.map(_digits).rename(columns=names).rename_axis(None)


def _digits(value: float) -> str:
    """Four decimals, or more where four would round a small rate to 0 or a large one to 1."""
    if math.isnan(value):
        return "-"
    if 0 < abs(value) < 0.01 or abs(value) >= 1e9:
        return f"{value:#.3g}"
    if 0.999 < value < 1:
        return f"{value:.{min(2 - math.floor(math.log10(1 - value)), 12)}f}"
    return f"{value + 0:.4f}"
