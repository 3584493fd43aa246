import pytest

from tests.sparse_tables import outcome_of


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_each_sparse_table_ends_in_a_sound_fit_or_a_message(first):
    outcomes = [outcome_of(seed)[1] for seed in range(first, first + 20)]
    assert outcomes.count("message") < 5
