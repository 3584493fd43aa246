import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from metalib import fit_proportions
from metalib.plots.proportions import proportions_forest


def drawn(labels, rate=0.3, size=50):
    events = np.random.default_rng(1).binomial(size, rate, len(labels))
    studies = pd.DataFrame({"study": labels, "events": events, "total": size})
    figure = proportions_forest({"binomial": fit_proportions(studies, interval="wald")}, "rate")
    figure.draw_without_rendering()
    return figure, {text.get_text(): text for text in figure.findobj(Text)}


def test_labels_stay_text():
    _, texts = drawn(["$5 to $10", r"$\broken{$", "<b>"])
    assert not texts["$5 to $10"].get_parse_math()


def test_rare_events_do_not_round_to_zero():
    assert "Rate (per 100,000)" in drawn(list("ABCD"), rate=2e-4, size=10**6)[1]


@pytest.mark.parametrize(("studies", "tallest"), [(60, 16), (3000, 9)])
def test_many_studies_keep_a_usable_size(studies, tallest):
    figure, _ = drawn([f"A rather long name of a research group {n}" for n in range(studies)])
    assert figure.get_figheight() < tallest
    assert figure.get_figwidth() < 8


@pytest.mark.filterwarnings("ignore:Glyph .* missing from font")
def test_other_fonts_are_searched_only_for_letters_that_need_them():
    assert drawn(["Müller", "Иванов", "C"])[1]["Иванов"].get_fontfamily() == ["DejaVu Sans"]
    assert drawn(["王 2001", "B", "C"])[1]["王 2001"].get_fontfamily()[-1] == "sans-serif"


def test_fits_may_have_any_label():
    studies = pd.DataFrame({"study": list("abc"), "events": [3, 9, 20], "total": 40})
    fits = {label: fit_proportions(studies, model="normal", method=label) for label in ("DL", "ML")}
    assert set(fits) <= {text.get_text() for text in proportions_forest(fits, "rate").findobj(Text)}
