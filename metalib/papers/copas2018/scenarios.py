"""The simulation of Copas, Jackson, White and Riley 2018, section 5, and our own examples."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from metalib.engines.arrays import Array, outer
from metalib.engines.borrowing import contributions, gains, precisions
from metalib.engines.moments import truncated_moments
from metalib.models.outcomes.borrowing import BorrowingResult, borrowing_of_strength
from metalib.models.outcomes.chasing import guessed_gains
from metalib.models.shared.within_study import WithinStudy
from metalib.papers.copas2018.tables import TRIAL_NAMES
from metalib.simulation.runner import generator_for, replications_for
from metalib.tables import check, load

PAPER_SCALES = (0.0, 0.5, 1.0, 1.5, 2.0)
_RESAMPLES = 200
# Results can be hidden in 2ᵏ ways. Beyond this many, a sample of the ways is tried.
_MOST_PATTERNS = 2**10


@dataclass(frozen=True)
class HeterogeneityScenario:
    """The between-study covariance is `scale` times the harmonic mean of the within-study ones."""

    scale: float

    def true_covariances(self, within: Array) -> Array:
        harmonic = np.linalg.inv(np.linalg.inv(within).mean(-3, keepdims=True))
        return within + self.scale * harmonic


def estimated_borrowing(
    within: Array, primary: int, *, replications: int = 1000, seed: int = 1
) -> pd.DataFrame:
    """How well borrowing is recovered when the between-study covariance is estimated.

    By scale: the `true` efficiency, the median `estimated` one, and the median rank correlation
    (`ranks`) of estimated with true B. The medians' Monte Carlo errors are by bootstrap.
    """
    studies, dimension, _ = within.shape
    reported, rows = np.ones((studies, dimension), dtype=bool), {}
    sets = replications_for(replications)
    for scenario in map(HeterogeneityScenario, PAPER_SCALES):
        generator, total = generator_for(seed, scenario), scenario.true_covariances(within)
        noise = generator.standard_normal((sets, studies, dimension, 1))
        estimates = (np.linalg.cholesky(total) @ noise)[..., 0]
        known = np.broadcast_to(within, (sets, *within.shape))
        between = truncated_moments(estimates, known, np.ones((studies, 1)))
        truth, fitted = (
            contributions(v, reported, primary) for v in (total, known + between[:, None])
        )
        shifts = rankdata(fitted.borrowed, axis=-1) - rankdata(truth.borrowed)
        ranks = 1 - 6 * (shifts**2).sum(-1) / (studies**3 - studies)
        row = rows[scenario.scale] = {"true": float(truth.efficiency), "sets": sets}
        for name, values in {"estimated": fitted.efficiency, "ranks": ranks}.items():
            again = [np.median(generator.choice(values, sets)) for _ in range(_RESAMPLES)]
            row |= {name: float(np.median(values)), f"{name}_mcse": float(np.std(again))}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scale")


def hiding_results(table: pd.DataFrame, primary: str, seed: int = 1) -> pd.Series:
    """How well `missing_outcomes` does when a complete table's primary results are hidden.

    Every way of hiding at least two and keeping at least two is tried, with a common effect. `best`
    is how often the first-ranked study is the best to ask, and `gain` is the mean share of the best
    study's gain that it brings; ties are broken at random. `best_by_chance` and `gain_by_chance`
    are for a random choice, and `best_by_size` and `gain_by_size` for the study with the most
    `participants`, if the table gives them. `covered` is how often a range holds the real gain, and
    `width` is the median ratio of its ends.
    """
    checked = check(table, "outcomes")
    within = WithinStudy.of(checked.frame, checked.outcomes, checked.source).covariances(None)
    studies, outcomes, _ = within.shape
    at, hidden = checked.outcomes.index(primary), _patterns(studies, seed)
    reported = ~(hidden[..., None] & (np.arange(outcomes) == at))
    guesses = guessed_gains(within, reported, np.zeros((outcomes, outcomes)), at)
    present = precisions(within, reported)
    real = gains(present.sum(1, keepdims=True), np.linalg.inv(within) - present, at)["exact"]
    guessed = np.zeros(hidden.shape)
    guessed[hidden] = guesses.exact
    relative = real / real.max(1, keepdims=True)
    choices = {"": np.isclose(guessed, guessed.max(1, keepdims=True)), "_by_chance": hidden}
    if "participants" in table:
        sizes = hidden * table.participants.to_numpy(float)
        choices["_by_size"] = sizes == sizes.max(1, keepdims=True)
    record = {"studies": studies, "ways": len(hidden)}
    for name, values in {"best": np.isclose(relative, 1), "gain": relative}.items():
        for suffix, chosen in choices.items():
            record[name + suffix] = np.average(values, axis=1, weights=chosen).mean()
    record["covered"] = np.mean((guesses.lower <= real[hidden]) & (real[hidden] <= guesses.upper))
    record["width"] = np.median(guesses.upper / guesses.lower)
    return pd.Series(record)


def one_letter() -> pd.DataFrame:
    """The guessed (`exact`) and `real` gains if HDFP, MRC-1 and Sy-Chi had not reported stroke."""
    trials = load("hypertension").assign(study=TRIAL_NAMES).set_index("study", drop=False)

    def without_stroke(names: list[str]) -> BorrowingResult:
        holes = trials.copy()
        holes.loc[names, ["stroke_se", "corr_cvd_stroke"]] = np.nan
        return borrowing_of_strength(holes.reset_index(drop=True), primary="stroke")

    silent, term = ["HDFP", "MRC-1", "Sy-Chi"], "variance_joint[stroke]"
    before = without_stroke(silent)
    letters = before.missing_outcomes().droplevel("outcome").loc[silent]
    after = [without_stroke([other for other in silent if other != name]) for name in silent]
    return letters.assign(real=[1 - each[term].estimate / before[term].estimate for each in after])


def _patterns(studies: int, seed: int) -> Array:
    if 2**studies <= _MOST_PATTERNS:
        hidden = np.array(list(product([False, True], repeat=studies)))
    else:
        hidden = np.random.default_rng(seed).random((_MOST_PATTERNS, studies)) < 0.5
    return hidden[(hidden.sum(1) >= 2) & (hidden.sum(1) <= studies - 2)]


def synthetic_pain_trials(seed: int) -> pd.DataFrame:
    """Twelve synthetic trials of three standardised outcomes, with some outcomes unreported."""
    generator, trials, names = np.random.default_rng([seed, 3]), 12, ("pain", "function", "sleep")
    sizes = generator.integers(40, 400, (trials, 1))
    errors = 2 / np.sqrt(sizes) * generator.lognormal(0, 0.2, (trials, 3))
    loadings = generator.uniform(0.45, 0.95, (trials, 3))
    correlation = np.where(np.eye(3) == 1, 1, outer(loadings))
    total = correlation * outer(errors) + 0.01 * (0.7 + 0.3 * np.eye(3))
    noise = np.linalg.cholesky(total) @ generator.standard_normal((trials, 3, 1))
    estimates = np.array([-0.4, -0.3, -0.2]) + noise[..., 0]
    reported = np.ones((trials, 3), dtype=bool)
    reported[[2, 5, 8, 11], 0] = reported[[3, 11], 1] = reported[[0, 5, 9], 2] = False

    table = pd.DataFrame({"study": [f"Synthetic {letter}" for letter in "ABCDEFGHIJKL"]})
    for at, name in enumerate(names):
        table[f"{name}_estimate"] = np.where(reported[:, at], estimates[:, at], np.nan)
        table[f"{name}_se"] = np.where(reported[:, at], errors[:, at], np.nan)
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        table[f"corr_{a}_{b}"] = np.where(
            reported[:, i] & reported[:, j], correlation[:, i, j], np.nan
        )
    table.attrs["source"] = "the synthetic pain trials"
    return table
