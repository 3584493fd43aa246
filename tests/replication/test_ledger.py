import math

import pytest

from metalib.replication import hamza2008
from metalib.replication.ledger import Computed, NoData, SimulatedShare, compare, count, judge
from metalib.simulation import simulate
from metalib.simulation.proportions import PAPER_SCENARIOS

KEY = ("Table", "row", "column")


@pytest.mark.parametrize(
    ("printed", "claim", "verdict"),
    [
        ("0.50", Computed(0.51), "reproduced"),
        ("0.50", Computed(0.5101), "differs"),
        ("0.50", Computed(math.nan), "differs"),
        # Four combined errors at a pooled rate of 0.92 are 0.0485, and rounding adds 0.005.
        ("0.95", SimulatedShare(0.90, 1000), "within_noise"),
        ("0.95", SimulatedShare(0.89, 1000), "differs"),
        ("95", SimulatedShare(89, 1000, whole=100), "differs"),
        ("0.00", SimulatedShare(0.0, 1000), "within_noise"),
        ("0.50", NoData("Not printed."), "no_data"),
    ],
)
def test_verdicts(printed, claim, verdict):
    assert judge(KEY, printed, claim)["verdict"] == verdict


def test_no_printed_number_may_go_unanswered():
    with pytest.raises(KeyError, match="481 printed numbers"):
        compare("hamza2008", {})


@pytest.fixture(scope="module")
def simulation():
    return simulate(PAPER_SCENARIOS, replications=40, jobs=1)


def test_hamza_2008_is_covered_and_every_difference_has_a_reason(simulation):
    ledger = hamza2008.ledger(simulation)
    assert (count(ledger, "Table 2"), count(ledger, "Table 3")) == (384, 72)
    assert count(ledger, "Table 3", "reproduced") == 70
    assert all(entry["note"] for entry in ledger if entry["verdict"] == "differs")


def test_a_wrong_coverage_is_not_explained_away(simulation):
    broken = simulation.copy()
    broken.loc[broken.statistic.str.startswith("profile") & (broken.studies == 100), "value"] = 0.5
    wrong = [
        entry
        for entry in hamza2008.ledger(broken)
        if entry["row"].startswith("100 ") and entry["column"] == "τ², binomial, profile"
    ]
    assert [(entry["verdict"], entry["note"]) for entry in wrong] == [("differs", "")] * 12
