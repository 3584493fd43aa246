"""A claim is shown only while its numbers support it."""

import numpy as np
import pandas as pd
import pytest

from metalib import FitError
from metalib.notebook import Conclusions

CLAIM = "Larger trials\n    lend more."
UNSUPPORTED = [False, np.nan < 1, [True, False], pd.Series([1.0, np.nan]) > 0, pd.Series([]) > 0]


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("holds", [True, np.float64(1) < 2, pd.DataFrame([[1, 2]]) > 0])
def test_a_supported_claim_is_kept(strict, holds, capsys):
    conclude = Conclusions(strict)
    assert conclude(holds, CLAIM, otherwise="They do not.") == CLAIM
    conclude.check(holds, CLAIM)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("holds", UNSUPPORTED)
def test_an_unsupported_claim_stops_the_run_that_it_was_written_for(holds):
    conclude = Conclusions(strict=True)
    for call in (conclude, conclude.check):
        with pytest.raises(FitError, match=r"“Larger trials lend more\.”"):
            call(holds, CLAIM)


@pytest.mark.parametrize("holds", UNSUPPORTED)
def test_any_other_run_drops_rewords_or_withdraws_it(holds, capsys):
    conclude = Conclusions(strict=False)
    assert conclude(holds, CLAIM) == ""
    assert conclude(holds, CLAIM, otherwise="They do not.") == "They do not."
    conclude.check(holds, CLAIM)
    assert "do not support the statement above: “Larger trials" in capsys.readouterr().out


@pytest.mark.parametrize("holds", [0.3, "Larger trials lend more.", None])
def test_what_is_not_a_comparison_is_refused(holds):
    with pytest.raises(TypeError, match="True or False"):
        Conclusions(strict=False)(holds, CLAIM)
