"""The guess at what a missing outcome is worth, its range, and what reports say about it."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import metalib
from metalib import borrowing_of_strength
from metalib.papers.copas2018.claims import without_later_cvd
from metalib.papers.copas2018.scenarios import hiding_results, synthetic_pain_trials
from metalib.review.borrowing import best_bet, gains_table

TRIALS = metalib.load("hypertension")


def variance(table, outcome="cvd"):
    return borrowing_of_strength(table)[f"variance_joint[{outcome}]"].estimate


def test_the_range_ends_where_the_prediction_interval_of_the_standard_error_does():
    gaps = without_later_cvd(TRIALS)
    logs = np.log(gaps.cvd_se / gaps.stroke_se).dropna()
    ends = stats.t.interval(0.8, 4, logs.median(), logs.std() * np.sqrt(1 + 1 / 5))
    expected = []
    for end in ends:
        filled = gaps.copy()
        filled.loc[6, ["cvd_se", "corr_cvd_stroke"]] = 0.14 * np.exp(end), 0.368
        expected.append(1 - variance(filled) / variance(gaps))
    guess = borrowing_of_strength(gaps).missing_outcomes().loc["7", "cvd"]
    assert [guess.upper, guess.lower] == pytest.approx(expected)


def test_differing_correlations_give_a_range_though_the_standard_errors_agree():
    gaps = without_later_cvd(TRIALS.assign(cvd_se=TRIALS.stroke_se))
    guess = borrowing_of_strength(gaps).missing_outcomes().iloc[0]
    known = gaps.corr_cvd_stroke.dropna()
    margin = stats.t.ppf(0.9, 4) * np.arctanh(known).std() * np.sqrt(1 + 1 / 5)
    filled = gaps.copy()
    filled.loc[6, ["cvd_se", "corr_cvd_stroke"]] = 0.14, np.tanh(np.arctanh(known.mean()) + margin)
    assert guess.lower < guess.upper == pytest.approx(1 - variance(filled) / variance(gaps))


def test_one_complete_study_gives_no_range():
    lone = TRIALS.copy()
    lone.loc[1:, ["cvd_se", "corr_cvd_stroke"]] = np.nan
    guesses = borrowing_of_strength(lone).missing_outcomes()
    assert guesses.exact.notna().all()
    assert guesses[["lower", "upper"]].isna().all(axis=None)
    assert "too few studies" in best_bet(guesses)
    assert len(gains_table(guesses, "Fall")) == 9


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 1000), st.floats(1e-4, 1e4))
def test_a_guess_lies_in_its_range_whatever_the_order_and_units(seed, unit):
    table = synthetic_pain_trials(seed).filter(regex="study|_se|corr")
    guesses = borrowing_of_strength(table).missing_outcomes()
    assert (np.diff(guesses.assign(top=1)[["lower", "exact", "upper", "top"]]) >= -1e-12).all()
    again = borrowing_of_strength(table[::-1].assign(sleep_se=table.sleep_se * unit))
    parts = ["exact", "lower", "upper"]
    pd.testing.assert_frame_equal(
        again.missing_outcomes()[parts].sort_index(), guesses[parts].sort_index(), atol=1e-9
    )


def test_the_track_record_equals_hiding_results_one_table_at_a_time():
    table, rows = metalib.load("periodontal").filter(regex="study|_se|corr"), []
    for hidden in (*combinations(range(5), 2), *combinations(range(5), 3)):
        holes = table.copy()
        holes.loc[list(hidden), ["depth_se", "corr_depth_attachment"]] = np.nan
        guesses = borrowing_of_strength(holes).missing_outcomes().droplevel("outcome")
        before, real = variance(holes, "depth"), pd.Series(dtype=float)
        for at in hidden:
            answered = pd.concat([holes.drop(at), table.loc[[at]]])
            real[table.study[at]] = 1 - variance(answered, "depth") / before
        covered = real[guesses.index].between(guesses.lower, guesses.upper)
        first = guesses.index[0]
        rows.append((first == real.idxmax(), real[first] / real.max(), covered.sum(), len(real)))
    best, gain, covered, letters = np.mean(rows, axis=0)
    record = hiding_results(table, "depth")
    expected = [20, best, gain, covered / letters]
    assert record[["ways", "best", "gain", "covered"]].tolist() == pytest.approx(expected)


def test_the_track_record_in_the_hypertension_trials():
    record = hiding_results(TRIALS, "stroke")[["ways", "best", "best_by_chance", "covered"]]
    assert record.tolist() == pytest.approx([1002, 0.529, 0.223, 0.782], abs=0.001)


def test_a_review_counts_the_rivals_of_its_first_choice():
    guesses = borrowing_of_strength(without_later_cvd(TRIALS)).missing_outcomes()
    assert "3 of the other 4 could bring more" in best_bet(guesses)
    assert "all lie lower" in best_bet(guesses.iloc[[0, -1]])
    assert best_bet(guesses.iloc[:1]).startswith("Obtaining CVD from 7 might")
