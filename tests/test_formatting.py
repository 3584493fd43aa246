"""Rounding must not turn a very good test into a perfect one, or an interval into a point."""

import re

import pandas as pd
import pytest
from matplotlib.text import Text

import metalib
from metalib.formatting import RateUnit, in_percent, ratio_text, with_interval
from metalib.models.shared.result import Estimate
from metalib.plots.accuracy import coupled_forest
from metalib.review import accuracy, paired, thresholds

# Synthetic screening studies, with 1 false positive in about 5,000.
SCREENING = pd.DataFrame(
    {
        "study": list("ABCDEF"),
        "tp": [995, 1990, 1494, 797, 1196, 2991],
        "fn": [5, 10, 6, 3, 4, 9],
        "fp": [20, 31, 14, 45, 22, 18],
        "tn": [99_980, 149_969, 89_986, 199_955, 119_978, 79_982],
    }
)
OVERSTATED = re.compile(r"(100|0)(\.0+)?( \(.*)?|.*?(?<![\d.,−])([\d.]+) to \4\)?")


def overstated(cells):
    return [cell for cell in cells if OVERSTATED.fullmatch(cell)]


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (in_percent(Estimate(0.766, 0, 0.702, 0.82)), "76.6 (70.2 to 82.0)"),
        (in_percent(Estimate(0.9998, 0, 0.9997, 0.9999)), "99.98 (99.97 to 99.99)"),
        (in_percent(Estimate(1, 0, 0.9, 1)), "100.0 (90.0 to 100.0)"),
        (in_percent(Estimate(1, 0, 0.9997, 1)), "100.00 (99.97 to 100.00)"),
        (in_percent(Estimate()), "–"),
        (ratio_text(Estimate(0.004, 0, 0.002, 0.009)), "0.004 (0.002 to 0.009)"),
        (with_interval(Estimate(0.02, 0, 0.01, 0.03), 1), "0.02 (0.01 to 0.03)"),
        (with_interval(Estimate(0.02, 0, -1, 1), 1), "0.0 (−1.0 to 1.0)"),
        (with_interval(Estimate(1, 0, 1 - 1e-15, 1)), "1.00 (1.00 to 1.00)"),
        (RateUnit()(0.9998), "99.98%"),
        (RateUnit().span(Estimate(lower=0.9997, upper=0.9999)), "99.97% to 99.99%"),
    ],
)
def test_decimals_are_added_only_where_needed(shown, expected):
    assert shown == expected


def test_a_screening_test_is_not_shown_as_perfect():
    fit = metalib.fit_accuracy(SCREENING, rho_interval="wald")
    tables = accuracy.summary_table(fit)[:7], accuracy.per_thousand_table(fit, [0.001, 0.05])
    forest = [text.get_text() for text in coupled_forest(fit).findobj(Text)]
    assert not overstated(cell for table in tables for cell in table.to_numpy().flat)
    assert not overstated(cell for cell in forest if " to " in cell)


def test_nor_is_it_at_one_of_several_thresholds():
    counts = {"diseased_1": SCREENING.tp - 90, "diseased_2": 90, "diseased_3": SCREENING.fn}
    counts |= {"healthy_1": SCREENING.fp, "healthy_2": 300, "healthy_3": SCREENING.tn}
    fit = metalib.fit_thresholds(pd.DataFrame(counts))
    assert not overstated(thresholds.thresholds_table(fit).to_numpy().flat)
    assert "of 1.00 " not in thresholds.headline(fit)


def test_nor_beside_another_test():
    first = SCREENING.set_index("study")
    second = first.assign(fp=first.fp + 9, tn=first.tn - 9)
    fit = metalib.fit_paired(first.add_prefix("A_").join(second.add_prefix("B_")), model="normal")
    assert not overstated(paired.summary_table(fit).Specificity[:5])
    assert not overstated(paired.models_table({"Joint": fit}).iloc[1])


@pytest.mark.parametrize(
    ("interval", "text"),
    [
        (Estimate(0.21, 1, 0.0042, 10.5), "0.21 (0.004 to 10.50)"),
        (Estimate(1.2, 40, 7e-33, 1.9e32), "1.20 (<0.0001 to >1,000,000)"),
        (Estimate(0.4, 0.2, -0.0012, 0.8), "0.40 (−0.001 to 0.80)"),
        (Estimate(0.4, 0.2, 0, 2.127), "0.40 (0 to 2.13)"),
        (Estimate(2e6, 1, 1e6, 3e6), "2,000,000.00 (1,000,000.00 to 3,000,000.00)"),
    ],
)
def test_a_limit_is_never_a_false_zero_or_a_vast_ratio(interval, text):
    assert with_interval(interval) == text
