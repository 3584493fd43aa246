"""metafor and lme4 in one R process, and the rule for when their answer agrees with ours."""

import json
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

# R's optimisers stop within about 1e-6 of the peak, so 1e-4 leaves room for them and no more.
HEIGHT = 1e-4
# A point that much below the peak is this many standard errors from it.
DISTANCE = np.sqrt(2 * HEIGHT)
# As a share of an interval's width: lme4 interpolates its limits between a few refits.
LIMITS = 0.01


@dataclass(frozen=True)
class Answer:
    means: np.ndarray
    se: np.ndarray
    between: np.ndarray
    log_likelihood: float
    limits: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Profile limits, lower and upper in turn."""


@dataclass(frozen=True)
class RModel:
    name: str
    method: str = "REML"
    nodes: int = 1
    profile: bool = False
    mode_tolerance: float = 1e-7  # lme4's default

    @property
    def is_laplace(self):
        return self.name == "glmer" and self.nodes == 1


class R:
    def __init__(self, process):
        self._process = process

    @classmethod
    @contextmanager
    def started(cls):
        command = ["Rscript", Path(__file__).with_name("against_r.R")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as process:
            yield cls(process)

    def fit(self, model, tables, repeats=1, at=None):
        """Processor seconds a fit, and each table's answer: None where R gave up."""
        request = {"model": model.name, "options": vars(model), "tables": tables}
        request |= {"repeats": repeats, "at": at}
        print(json.dumps(request, default=np.ndarray.tolist), file=self._process.stdin, flush=True)
        reply = json.loads(self._process.stdout.readline())
        return reply["seconds"], [
            None if isinstance(a, str) else Answer(**{k: np.array(v, float) for k, v in a.items()})
            for a in reply["answers"]
        ]

    def verdict(self, model, table, ours, theirs):
        """One of "agree", "R failed" and "R stopped short", or else what differs.

        R is blamed only if, by its own likelihood, our estimates are as high as we say.
        """
        wrong = [] if theirs is None else differences(ours, theirs, len(set(table["study"])))
        if theirs is not None and not wrong:
            return "agree"
        if theirs is None or theirs.log_likelihood < ours.log_likelihood - HEIGHT:
            size = len(ours.means)
            factor = np.linalg.cholesky(ours.between + 1e-12 * np.eye(size))
            at = {"means": ours.means, "between": ours.between.ravel()}
            at["factor"] = factor.T[np.triu_indices(size)]
            [there] = self.fit(replace(model, profile=False), [table], at=at)[1]
            if there and abs(there.log_likelihood - ours.log_likelihood) < HEIGHT:
                return "R failed" if theirs is None else "R stopped short"
        return f"DIFFER in {', '.join(wrong) or 'having an answer'}"


def differences(ours, theirs, studies):
    """The parts of two answers that are further apart than the optimisers can explain."""
    # The standard error of a variance is at most the variance of one study's estimate.
    variances = studies * np.outer(ours.se, ours.se).ravel()
    widths = np.repeat(np.diff(ours.limits)[::2], 2)
    gaps = {
        "means": (theirs.means - ours.means) / ours.se / DISTANCE,
        "standard errors": (theirs.se / ours.se - 1) / DISTANCE,
        "covariance": (theirs.between - ours.between.ravel()) / variances / DISTANCE,
        "limits": (theirs.limits - ours.limits) / widths / LIMITS,
    }
    if not np.isnan(ours.log_likelihood):  # DerSimonian-Laird has none
        gaps["log-likelihood"] = (theirs.log_likelihood - ours.log_likelihood) / HEIGHT
    return [name for name, gap in gaps.items() if not (np.abs(gap) <= 1).all()]


def counts_table(events, totals):
    """R's long layout of counts (k, d)."""
    return _long(totals > 0, events=events, total=totals)


def estimates_table(estimates, within):
    """R's long layout of estimates (k, d) with their covariances (k, d, d)."""
    reported = ~np.isnan(estimates)
    covariance = block_diag(*within)[np.ix_(reported.ravel(), reported.ravel())]
    return _long(reported, estimate=estimates) | {"within": covariance}


def _long(reported, **columns):
    study, outcome = np.nonzero(reported)
    index = {"study": study.tolist(), "outcome": outcome}
    return index | {name: values[reported] for name, values in columns.items()}
