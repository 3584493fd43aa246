"""What the solutions of the lesson on proportions say. A participant's notebook cannot check it."""

import pandas as pd
from scipy.special import expit

import metalib
from metalib.teaching.checks import _key

PET = metalib.load("pet")


def sensitivity(table, **options):
    fit = metalib.fit_proportions(table, measure="sensitivity", interval="wald", **options)
    return fit["proportion"]


def test_the_confidence_interval_reassures_and_the_prediction_interval_does_not():
    fit = metalib.fit_proportions(metalib.load("telomerase"), measure="specificity")
    assert fit["proportion"].lower > 0.7
    assert fit["prediction"].upper - fit["prediction"].lower > 0.8


def test_more_studies_leave_the_estimate_and_narrow_the_interval_past_the_binomial_models():
    repeated = pd.concat([PET] * 10).assign(study=range(90))
    for options in ({}, {"method": "DL", "correct": "all"}):
        few, many = (sensitivity(table, model="normal", **options) for table in (PET, repeated))
        assert abs(few.estimate - many.estimate) < 0.01
        assert many.upper < sensitivity(repeated).estimate < few.upper


def test_a_smaller_correction_is_further_from_the_binomial_model():
    smaller, half = (sensitivity(PET, model="normal", correction=c).estimate for c in (0.01, 0.5))
    assert smaller < half < sensitivity(PET).estimate


def test_the_smaller_perfect_study_is_pulled_further():
    true_rate = _key("true-rate").right
    assert expit(2.2) < true_rate(3, 3, 2.2, 1) < true_rate(19, 19, 2.2, 1) < 1
