"""The test of a covariate, and how it is worded."""

import math
from typing import Literal, NamedTuple

from metalib.base.notes import Note

FEWEST_ROBUST_DF = 4
"""Below this, robust tests reject too often (Tipton 2015, Psychol Methods 20:375)."""


class Test(NamedTuple):
    """`statistic` and `p` are from χ². `f` and `p_small_sample` are the small-sample form."""

    statistic: float
    df: int
    p: float
    residual_df: float
    p_small_sample: float
    f: float = math.nan
    method: Literal["likelihood_ratio", "hartung_knapp", "robust"] = "likelihood_ratio"
    """The last two have Wald's statistic as their conventional form."""
    doubt: str = ""
    """Why the small-sample form cannot be trusted, as the end of a sentence."""

    @property
    def denominator(self) -> str:
        """The residual degrees of freedom, which for a robust test are not whole."""
        return f"{self.residual_df:.{1 if self.method == 'robust' else 0}f}"

    def note(self, term: str, clustered: bool) -> Note:
        """The test in a sentence. With `clustered`, rows share a study."""
        by_chi = f"χ² = {self.statistic:.2f} on {self.df} df, {_p_value(self.p)}"
        by_f = (
            f"F = {self.f:.2f} on {self.df} and {self.denominator} df, "
            f"{_p_value(self.p_small_sample)}"
        )
        name, form = f"Wald test of {term}", "robust"
        if self.method == "likelihood_ratio":
            name, form = f"Likelihood-ratio test of {term}, by ML", "small-sample"
        elif self.method == "hartung_knapp":
            form = "Hartung-Knapp"
        if math.isnan(self.statistic):
            outcome = "a fit did not converge"
        elif math.isnan(self.p):
            outcome = "there are too few studies"
        elif clustered and self.method == "likelihood_ratio":
            outcome = f"allowing for shared studies, {by_f}"
        elif math.isnan(self.p_small_sample):
            outcome = f"{by_chi}. There are too few studies for its {form} form"
        else:
            outcome = f"{by_chi}. Its {form} form gives {by_f}"
            outcome += f", which cannot be trusted: {self.doubt}" if self.doubt else ""
        return Note("test", f"{name}: {outcome}.", term=term, **self._asdict())


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 1e-3 else f"p = {p:.3f}"
