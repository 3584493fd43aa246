import pytest

import metalib
from metalib.base.resources import DATA


def test_the_paired_template_shows_what_the_solutions_say():
    table = metalib.read(DATA / "templates" / "paired.csv")
    joint = metalib.fit_paired(table, interval="small_sample")
    alone = joint.refit(covariance="separate")
    specificity = joint["specificity_difference[ct,mri]"]
    assert joint["sensitivity_difference[ct,mri]"].upper < 0
    assert specificity.lower < 0 < specificity.upper
    assert alone["sensitivity[ct]"].se == pytest.approx(joint["sensitivity[ct]"].se, rel=0.1)
