"""Riley et al. 2007: the CD4 trials, and the arithmetic behind the report's conclusions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import metalib
from metalib.papers.ledger import NoData, judge, printed_numbers
from metalib.papers.riley2007 import claims, scenarios, tables
from metalib.simulation import simulate
from metalib.teaching.checks import _key

PRINTED = printed_numbers("riley2007")


def entries(computed):
    return {
        key[1:]: judge(key, text, computed[key]) for key, text in PRINTED.items() if key in computed
    }


def test_the_cd4_table_reproduces_the_separate_fits():
    ledger = entries(claims._cd4(metalib.load("cd4")))
    separate = [entry for (row, _), entry in ledger.items() if row == "CD4, separate"]
    assert [entry["verdict"] for entry in separate[:5]] == ["reproduced"] * 5
    assert separate[5]["computed"] == pytest.approx(379.8, abs=0.05)
    assert ledger["CD4, joint", "ρ"]["verdict"] == "no_data"
    assert "we get 380.7 to 451.5" in ledger["CD4, joint", "τ², outcome 2"]["note"]


def test_the_papers_range_of_correlations_brackets_its_joint_fit():
    fits = claims.cd4_across_correlations(metalib.load("cd4"))
    # The variances at two of the correlations were computed outside metalib.
    assert np.diag(fits[0].between) == pytest.approx([0.0497, 418.7], rel=0.001)
    assert np.diag(fits[-0.08].between) == pytest.approx([0.0465, 404.4], rel=0.001)
    across = pd.DataFrame(map(claims._estimates, fits.values()))
    for column, ours in across.items():
        assert ours.min() <= float(PRINTED["Table 3", "CD4, joint", column]) <= ours.max()


def test_known_correlations_turn_on_the_comparison_of_the_joint_fit():
    table = metalib.load("cd4").assign(corr_aids_cd4=-0.08)
    assert claims.cd4_across_correlations(table) == {}
    assert not isinstance(claims._cd4(table)["Table 3", "CD4, joint", "ρ"], NoData)


def test_a_statistic_is_split_by_the_boundary():
    """Of 100 fits 90 cover, and all 40 that are inside do. So 50 of the other 60 cover."""
    rows = [
        (method, f"mean_{j}", "coverage", value, sets)
        for j in (1, 2)
        for method, value, sets in (("joint", 0.9, 100), ("joint, interior", 1.0, 40))
    ]
    simulation = pd.DataFrame(rows, columns=["method", "term", "statistic", "value", "sets"])
    split = tables.by_boundary(simulation, "joint", "mean", "coverage")
    assert split.to_dict() == pytest.approx({"boundary": 50 / 60, "inside": 1})


def test_the_floor_leaves_the_median_variance_alone():
    floored = scenarios.FLOORED_SCENARIOS[1]
    _, within = floored.draw(np.random.default_rng(1), 50)
    variances = within[..., [0, 1], [0, 1]]
    assert variances.min() == pytest.approx(0.1)
    assert np.median(variances, axis=(1, 2)) == pytest.approx(floored.median_variance, rel=0.02)


@pytest.mark.parametrize(("factor", "agrees"), [(1, False), (1e-2, True), (1e-4, True)])
def test_scenario_viii_needs_small_variances_but_does_not_fix_their_size(factor, agrees):
    scenario = replace(scenarios.VIII_AS_PRINTED[1], variance_scale=factor)
    simulation = simulate([scenario], replications=100, jobs=1).query("method == 'joint'")
    ours = dict(claims._simulated(simulation))
    keys = [("Table 4", "(viii), 50 studies, joint", f"mean SE, outcome {j}") for j in (1, 2)]
    verdicts = {judge(key, PRINTED[key], ours[key[2]])["verdict"] for key in keys}
    assert verdicts == {"within_noise" if agrees else "differs"}


def test_the_exercises_show_what_their_solutions_say():
    assert _key("subtract-the-noise").right < -1 < _key("less-noise").right
    assert -0.6 < _key("how-sure-is-rho").right < 0
    sensitivity = metalib.fit_accuracy(metalib.load("pet"))["sensitivity"].estimate
    assert _key("after-a-positive-scan").right < sensitivity - 0.15
