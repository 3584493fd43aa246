import math
import re

import numpy as np
import pytest

from metalib import InputError, load
from metalib.papers.copas2018 import claims as copas2018
from metalib.papers.copas2018.scenarios import estimated_borrowing
from metalib.papers.hamza2009 import claims as hamza2009
from metalib.papers.hamza2009.scenarios import synthetic_cage, synthetic_fnac
from metalib.papers.ledger import (
    Computed,
    NoData,
    OpenEntry,
    Simulated,
    SimulatedShare,
    compare,
    count,
    from_rounded_inputs,
    judge,
    open_entries,
)
from metalib.publishing.ledger import check_entries, totals
from metalib.publishing.typeset import template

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


@pytest.mark.parametrize(
    ("claim", "verdict", "loose"),
    [
        # Four errors and the rounding come to 0.125 without the design's error, and 0.205 with it.
        (Simulated(0.83, 0.03, design_error=0.04), "within_noise", False),
        (Simulated(0.82, 0.03, design_error=0.04), "within_noise", True),
        (Simulated(0.75, 0.03, design_error=0.04), "within_noise", True),
        (Simulated(0.74, 0.03, design_error=0.04), "differs", False),
        (SimulatedShare(0.90, 1000, design_error=0.02), "within_noise", False),
        (SimulatedShare(0.89, 1000, design_error=0.02), "within_noise", True),
        (SimulatedShare(0.80, 1000, design_error=0.02), "differs", False),
    ],
)
def test_agreement_by_the_allowance_for_the_design_is_loose(claim, verdict, loose):
    entry = judge(KEY, "0.95", claim)
    assert (entry["verdict"], entry.get("loose", False)) == (verdict, loose)
    assert count([entry], verdict="loose") == totals([entry])["loose"] == loose
    assert count([entry], verdict=verdict) == totals([entry])[verdict] == (not loose)


def test_the_page_counts_loose_entries_apart():
    firm, loose = (judge(KEY, "0.95", Simulated(v, 0.01, design_error=0.1)) for v in (0.94, 0.7))
    view = template("ledger.html").module
    assert re.findall(r"<b>(\d+)</b>", view.totals(totals([firm, loose, loose]), False)) == list(
        "01200"
    )
    assert "1 within noise, 2 too loose to tell" in " ".join(
        view.section([firm, loose, loose]).split()
    )
    assert "loose" not in view.section([firm]) + view.totals(totals([firm]), False)
    assert "seed and the processor" in view.totals(totals([firm]), True)
    with pytest.raises(ValueError, match="can be loose"):
        check_entries([loose | {"verdict": "differs"}])


def test_no_printed_number_may_go_unanswered():
    with pytest.raises(KeyError, match="486 printed numbers"):
        compare("hamza2008", {})


@pytest.mark.parametrize(
    ("printed", "claim", "gap", "excused"),
    [
        ("34.2", Computed(37.3), 3.1, True),
        ("34.2", Computed(35.0), 3.1, True),
        ("34.2", Computed(37.5), 3.1, False),
        ("34.2", Computed(74.6), 3.1, False),
        ("34.2", Computed(31.1), 3.1, False),
        ("34.2", Computed(math.nan), 3.1, False),
        ("34.2", Computed(74.6).or_else((Computed(34.2), "A cause.")), 3.1, False),
        ("0.95", SimulatedShare(0.85, 1000), -0.06, True),
        ("0.95", SimulatedShare(0.80, 1000), -0.06, False),
        ("0.95", SimulatedShare(0.80, 100), -0.06, True),
    ],
)
def test_an_open_entry_is_held_to_its_gap(printed, claim, gap, excused):
    entry = judge(KEY, printed, claim, OpenEntry(gap, "We tried."))
    assert entry["verdict"] == "differs"
    assert entry["note"] == ("Cause not established. We tried." if excused else "")
    assert open_entries([entry]) == [entry] * excused


def test_rounding_is_propagated_to_the_attainable_range():
    claim = from_rounded_inputs(lambda x: {KEY: x[:, 0] / x[:, 1]}, np.array([1.0, 2.0]), 0.05)[KEY]
    assert (claim.lowest, claim.highest) == pytest.approx((0.95 / 2.05, 1.05 / 1.95))
    verdicts = [judge(KEY, text, claim)["verdict"] for text in ("0.538", "0.540", "0.464", "0.462")]
    assert verdicts == ["reproduced", "differs", "reproduced", "differs"]


def test_estimates_turn_on_the_comparison_of_pooled_values():
    trials = load("hypertension")
    simulation = estimated_borrowing(copas2018.within_covariances(), 1, replications=100)
    assert count(copas2018.ledger(trials, simulation), verdict="no_data") == 10
    made_up = trials.assign(cvd_estimate=0.0, stroke_estimate=0.0)
    assert copas2018.is_the_papers(made_up)
    assert count(copas2018.ledger(made_up, simulation), "Section 3.2", "differs") == 10
    assert not copas2018.is_the_papers(trials.assign(cvd_se=trials.cvd_se * 1.1))


def test_hamza_2009_from_its_printed_estimates():
    fnac, cage = hamza2009.printed_lines("FNAC"), hamza2009.printed_lines("CAGE")
    assert cage["β"].tolist()[:5] == pytest.approx([0.839, 1.236, 1.020, 1.018, 1.022], abs=1e-3)
    assumed = fnac["assumed correlation"].tolist()[:5]
    assert assumed == pytest.approx([0, -0.976, -0.399, -0.626, -0.065], abs=1e-3)
    areas = fnac.AUC.tolist()
    assert areas == pytest.approx([0.8905, 0.9556, 0.9246, 0.9403, 0.8972, 0.9090], abs=2e-4)


def test_given_study_tables_every_printed_estimate_is_compared():
    tables = {"FNAC": synthetic_fnac(1), "CAGE": synthetic_cage(1)}
    analyses = {name: hamza2009.analyse(name, table) for name, table in tables.items()}
    entries = hamza2009.ledger(analyses)
    assert not [entry for entry in entries if entry["computed"] is None]
    assert analyses["FNAC"].mrem.options["negative_covariance"]
    # Stand-ins are not the paper's data, so they must not pass; but they must be near it.
    assert any(entry["verdict"] == "differs" and not entry["note"] for entry in entries)
    rates = [e for e in entries if e["column"].startswith(("sensitivity", "specificity"))]
    assert max(abs(e["computed"] - float(e["published"])) for e in rates) < 0.2
    with pytest.raises(InputError, match="primary_care"):
        hamza2009.analyse("CAGE", tables["FNAC"])
