"""Whether small studies report other effects than large ones."""

from metalib.models.outcomes.model import OutcomesResult
from metalib.models.shared.funnel import FunnelTest, asymmetry
from metalib.models.shared.options import choose


def egger_test(fit: OutcomesResult, outcome: str) -> FunnelTest:
    """Regress one outcome's estimates on their SEs, weighting by 1 / SE².

    The slope is the intercept of Egger et al. 1997 (BMJ 315:629).

    >>> import metalib
    >>> egger_test(metalib.fit_outcomes(metalib.load("periodontal")), "depth").reason
    'it needs at least 10 studies of the outcome, and there are 5'
    """
    points = fit.reported(choose("outcome", outcome, fit.outcomes))
    return asymmetry(fit, points, points.estimate, points.se**-2, "the outcome")
