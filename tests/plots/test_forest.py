import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import metalib
from metalib import InputError, fit_proportions, plots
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


def rows_of(figure):
    """The text of each row, from the top."""
    rows = {}
    for text in figure.texts:
        rows.setdefault(round(text.get_position()[1], 6), []).append(text.get_text())
    return [rows[level] for level in sorted(rows, reverse=True)]


@pytest.fixture(scope="module")
def pet():
    return metalib.fit_accuracy(metalib.load("pet"), rho_interval="wald")


def test_coupled_intervals_get_half_the_width(pet):
    figure = plots.coupled_forest(pet)
    assert sum(axes.get_position().width for axes in figure.axes) >= 0.4999


def test_a_subgroup_has_its_own_studies_and_diamond():
    studies = pd.DataFrame({"study": list("abcde"), "events": [2, 30, 4, 34, 9], "total": 40})
    low = fit_proportions(studies.iloc[[0, 2]])
    subgroups = {"Low": (["a", "c"], low), "High": (["b", "d"], "It failed.")}
    fits = {"All": fit_proportions(studies)}
    rows = rows_of(proportions_forest(fits, "rate", order=list("edcba"), subgroups=subgroups))
    assert [row[0] for row in rows[1:12]] == [
        *("Low", "c", "a", "Subgroup"),
        *("High", "d", "b", "Not pooled"),
        *("Other studies", "e", "All"),
    ]
    assert rows[2][1] == "4/40"
    assert rows[4][1].startswith("7.5 (")


def test_studies_are_ordered_by_label_year_or_a_column():
    table = pd.DataFrame({"study": ["Trial 10", "Ötz 2011b", "abe 2019", "Trial 9"]})
    assert plots.study_order(table, "label") == ["abe 2019", "Ötz 2011b", "Trial 9", "Trial 10"]
    assert plots.study_order(table, "year") == ["Ötz 2011b", "abe 2019", "Trial 9", "Trial 10"]
    assert plots.study_order(table.assign(Year=[1, 4, None, 2]), "year")[::3] == [
        "Trial 10",
        "abe 2019",
    ]
    with pytest.raises(InputError, match="Choose from: label"):
        plots.study_order(table.iloc[[0, 3]], "year")


def test_the_hsroc_curve_is_solid_over_the_observed_range_only(pet):
    false_positive = 100 * pet.counts.fp / (pet.counts.fp + pet.counts.tn)
    curves = {line.get_label(): line for line in plots.roc_plane(pet).axes[0].lines}
    solid = curves["HSROC curve, where observed"].get_xdata()
    assert [min(solid), max(solid)] == pytest.approx([0, false_positive.max()], abs=0.01)
    assert max(curves["HSROC curve, extrapolated"].get_xdata()) > 99


def test_a_funnel_shows_the_standard_errors():
    studies = pd.DataFrame({"study": list("abc"), "y_estimate": [1, 2, 4], "y_se": [0.2, 1, 0.5]})
    axes = plots.effect_funnel(metalib.fit_outcomes(studies, level=0.9), "y", "Gain").axes[0]
    assert axes.lines[0].get_xydata() == pytest.approx(studies.iloc[:, 1:].to_numpy())
    assert axes.yaxis_inverted()


def test_ratios_are_shown_as_ratios_on_a_log_axis(tmp_path):
    path = tmp_path / "synthetic.csv"
    path.write_text("study,OR,lower,upper\nA,0.5,0.25,1\nB,2,1,4\nC,1,0.5,2\n", encoding="utf-8")
    fit = metalib.fit_outcomes(metalib.read(path))
    figure = plots.outcome_forest({"Pooled": fit}, "effect", "Odds ratio")
    assert rows_of(figure)[1] == ["A", "33.3%", "0.50 (0.25 to 1.00)"]
    assert rows_of(figure)[4][-1].startswith("1.00 (")
    funnel = plots.effect_funnel(fit, "effect", "Odds ratio").axes[0]
    assert figure.axes[0].get_xscale() == funnel.get_xscale() == "log"
    assert funnel.lines[0].get_xdata() == pytest.approx([0.5, 2, 1])
