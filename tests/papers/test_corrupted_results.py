"""Each paper's ledger passes as computed, and fails once a result is corrupted."""

import pytest

from metalib.papers import copas2018, hamza2008, hamza2009, riley2007
from metalib.papers.ledger import count, open_entries
from metalib.publishing.ledger import failures
from metalib.simulation import simulate
from metalib.tables import load


def failing(ledger):
    """The row and column of each entry that would fail a build."""
    return {(entry["row"], entry["column"]) for entry in ledger if failures([entry])}


def changed(simulation, query, change):
    chosen = simulation.eval(query)
    assert chosen.any()
    return simulation.assign(value=simulation.value.mask(chosen, change(simulation.value)))


@pytest.fixture(scope="module")
def pet():
    return simulate(hamza2008.scenarios.PAPER_SCENARIOS, replications=40, jobs=1)


def test_hamza_2008_passes(pet):
    ledger = hamza2008.claims.ledger(pet)
    assert (count(ledger, "Table 2"), count(ledger, "Table 3")) == (384, 72)
    assert count(ledger, "Table 3", "reproduced") == 70
    assert not failing(ledger)


@pytest.mark.parametrize("interval", ["Wald", "profile"])
def test_hamza_2008_fails_on_wrong_coverages_whether_listed_or_not(pet, interval):
    query = f"term == 'tau2' and statistic == '{interval.lower()}' and studies == 10"
    wrong = failing(hamza2008.claims.ledger(changed(pet, query, lambda value: 0 * value)))
    assert len(wrong) == 24
    assert ("10 studies, mean 2.57, τ² 0.30, size 40", f"τ², normal, {interval}") in wrong


def test_hamza_2008s_bias_of_35_percent_is_explained_only_while_ours_is_that_in_logits(pet):
    (entry,) = (e for e in hamza2008.claims.ledger(pet) if e["published"] == "35")
    assert (entry["verdict"], entry["computed"]) == ("differs", pytest.approx(13, abs=3))
    assert "logit scale" in entry["note"]
    halved = changed(pet, "term == 'logit_mean' and statistic == 'bias'", lambda value: value / 2)
    assert failing(hamza2008.claims.ledger(halved)) == {(entry["row"], entry["column"])}


def test_hamza_2008_fails_on_a_wrong_fit(pet, monkeypatch):
    fit = hamza2008.claims.fit_proportions
    monkeypatch.setattr(
        hamza2008.claims, "fit_proportions", lambda table, **options: fit(table[1:], **options)
    )
    wrong = failing(hamza2008.claims.ledger(pet))
    assert ("binomial, sensitivity", "estimate") in wrong
    assert ("binomial, τ² of logit sensitivity", "Wald upper") in wrong


@pytest.fixture(scope="module")
def riley():
    scenarios = riley2007.scenarios
    designs = (scenarios.PAPER_SCENARIOS + scenarios.VIII_AS_PRINTED, scenarios.ACCURACY_SCENARIOS)
    return [simulate(design, replications=50, jobs=1) for design in designs]


def test_riley_2007_passes(riley):
    assert not failing(riley2007.claims.ledger(*riley, None))


@pytest.mark.parametrize(
    ("scenario", "outcome", "row"),
    [
        ("name == '(i)' and studies == 50", 1, "(i), 50 studies, joint"),
        ("name == '(ii)' and studies == 50", 2, "(ii), 50 studies, joint"),
        # The cause of (viii)'s difference holds only while (viii′) gives the printed value.
        ("name == '(viii′)' and studies == 50", 1, "(viii), 50 studies, joint"),
    ],
)
def test_riley_2007_fails_on_one_halved_standard_error(riley, scenario, outcome, row):
    query = f"{scenario} and method == 'joint' and term == 'mean_{outcome}' and statistic == 'se'"
    outcomes = changed(riley[0], query, lambda value: value / 2)
    wrong = failing(riley2007.claims.ledger(outcomes, riley[1], None))
    assert wrong == {(row, f"mean SE, outcome {outcome}")}


@pytest.fixture(scope="module")
def borrowing():
    within = copas2018.claims.within_covariances()
    return copas2018.scenarios.estimated_borrowing(within, 1, replications=200)


def test_copas_2018_fails_only_on_a_wrong_simulation(borrowing):
    trials = load("hypertension")
    assert not failing(copas2018.claims.ledger(trials, borrowing))
    wrong = borrowing.assign(estimated=borrowing.estimated - 0.03 * (borrowing.index == 2))
    assert failing(copas2018.claims.ledger(trials, wrong)) == {("α = 2", "median estimated E")}


def test_copas_2018_fails_if_the_correlations_are_halved(borrowing, monkeypatch):
    shares = copas2018.claims.contributions
    monkeypatch.setattr(
        copas2018.claims, "contributions", lambda v, *rest: shares(v * [[1, 0.5], [0.5, 1]], *rest)
    )
    wrong = failing(copas2018.claims.ledger(load("hypertension"), borrowing))
    assert {("stroke", "E"), ("trial 9", "100 B")} < wrong


def test_hamza_2009_passes_with_three_open_entries():
    ledger = hamza2009.claims.ledger({})
    assert not failing(ledger)
    assert len(open_entries(ledger)) == 3


@pytest.mark.parametrize(
    ("function", "error", "entries"),
    [
        # One entry with a named cause, and one that is listed as open.
        ("area", 0.004, {("FNAC, MREM", "AUC"), ("CAGE, MREM", "AUC, other care")}),
        ("assumed_correlation", 0.01, {("FNAC, D on S", "assumed correlation")}),
        ("assumed_correlation", 0.01, {("FNAC, Major axis", "assumed correlation")}),
    ],
)
def test_hamza_2009_fails_on_a_small_error(monkeypatch, function, error, entries):
    right = getattr(hamza2009.claims, function)
    monkeypatch.setattr(hamza2009.claims, function, lambda *values: right(*values) + error)
    assert entries < failing(hamza2009.claims.ledger({}))
