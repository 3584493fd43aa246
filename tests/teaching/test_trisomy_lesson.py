import pytest

import metalib
from metalib.base.resources import DATA
from metalib.papers.trikalinos2013.exercises import _margins_fit


def test_the_paired_template_shows_what_the_solutions_say():
    table = metalib.read(DATA / "templates" / "paired.csv")
    joint = metalib.fit_paired(table, interval="small_sample")
    alone = joint.refit(covariance="separate")
    specificity = joint["specificity_difference[ct,mri]"]
    assert joint["sensitivity_difference[ct,mri]"].upper < 0
    assert specificity.lower < 0 < specificity.upper
    assert alone["sensitivity[ct]"].se == pytest.approx(joint["sensitivity[ct]"].se, rel=0.1)


def test_the_explorer_gains_at_no_correlation_and_more_at_a_high_one():
    fits = [_margins_fit(correlation) for correlation in (None, 0, 0.6)]
    for measure in ("sensitivity", "specificity"):
        alone, at_zero, at_high = (fit[f"{measure}_difference[humerus,femur]"].se for fit in fits)
        assert alone > at_zero > at_high
