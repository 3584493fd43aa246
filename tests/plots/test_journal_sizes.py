"""Every kind of figure in a review, with long names, at the widths of one column and of two."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import metalib
from metalib import plots, review
from metalib.models.accuracy.clinical import deeks_test
from metalib.plots.sizes import TALLEST, text_width, use_width, wrapped
from metalib.review import figures
from metalib.review.quadas import judgements
from metalib.tables import at_threshold

LONG = "Okonkwo-Lindqvist and the Synthetic Collaborative Group {}, cohort {}"
MEASURE = "Standardised mean difference in health-related quality of life"
TESTS = {"humerus": "magnetic_resonance_imaging", "femur": "contrast_enhanced_mammography"}


def long_names(table):
    names = {s: LONG.format(1990 + at // 2, "AB"[at % 2]) for at, s in enumerate(table.study)}
    return table.assign(study=table.study.map(names))


def halves(table, fit):
    parts = {"Tertiary referral centres in high-income countries": table.iloc[::2]}
    parts["Primary care and community screening programmes"] = table.iloc[1::2]
    return {name: (list(part.study), fit(part)) for name, part in parts.items()}


@cache
def drawings():
    accuracy_table = long_names(metalib.load("telomerase")).assign(
        year_in_which_the_recruitment_of_participants_began=np.arange(1990, 2000),
        rob_PS="low",
        rob_RS="high",
        ac_PS="unclear",
    )
    accuracy = metalib.fit_accuracy(accuracy_table, rho_interval="wald")
    groups = halves(accuracy_table, lambda part: metalib.fit_accuracy(part, rho_interval="wald"))
    year = accuracy_table.columns[-4]
    by_year = metalib.fit_accuracy(accuracy_table, formula=year, rho_interval="wald")
    analysis = review.of(accuracy_table, accuracy)
    rates = metalib.fit_proportions(accuracy_table, measure="sensitivity", interval="wald")
    gums = long_names(metalib.load("periodontal"))
    outcomes, borrowing = metalib.fit_outcomes(gums), metalib.borrowing_of_strength(gums)
    names = {outcome: f"{MEASURE}, {outcome}" for outcome in outcomes.outcomes}
    trisomy = metalib.load("trisomy_completed").dropna(subset="humerus_tp")
    trisomy.columns = trisomy.columns.str.replace(
        "humerus|femur", lambda m: TESTS[m[0]], regex=True
    )
    paired = metalib.fit_paired(
        long_names(trisomy.filter(regex="study|_(tp|fn|fp|tn)$")), model="normal"
    )
    wells = long_names(metalib.load("wells"))
    thresholds = metalib.fit_thresholds(wells)
    marker = metalib.fit_thresholds(
        metalib.load("feno_all_cutoffs"), model="continuous", transform="log", random_scale=False
    )
    fits = {name: fit for name, (_, fit) in groups.items()}
    return {
        "coupled forest": lambda: plots.coupled_forest(accuracy, subgroups=groups),
        "roc": lambda: plots.roc_plane(accuracy),
        "roc by subgroup": lambda: plots.roc_plane(accuracy, subgroups=groups),
        "predictive": lambda: plots.predictive_curves(accuracy),
        "deeks": lambda: plots.funnel(deeks_test(accuracy)),
        "refits": lambda: figures.fits_forest(analysis.quantities, fits, "Setting", accuracy),
        "bubbles": lambda: figures.regression_lines(analysis, by_year, year),
        "quadas": lambda: figures.quadas_bars(judgements(accuracy_table)[0]),
        "proportions": lambda: plots.proportions_forest({"binomial": rates}, MEASURE),
        "sizes": lambda: plots.size_plot(rates, MEASURE),
        "outcome": lambda: plots.outcome_forest({"Pooled": outcomes}, "depth", MEASURE),
        "funnel": lambda: plots.effect_funnel(outcomes, "depth", MEASURE, (0.3, 0.1)),
        "assumed": lambda: plots.correlation_sensitivity(outcomes, names),
        "shares": lambda: plots.contribution_bars([borrowing], [MEASURE]),
        "unknown": lambda: plots.unknown_correlation(borrowing, names),
        "paired forest": lambda: plots.measure_forest(paired, "specificity"),
        "paired planes": lambda: plots.roc_planes(paired),
        "pairing": lambda: plots.pairing_gain(paired, paired),
        "thresholds": lambda: plots.summary_and_studies(thresholds),
        "threshold forest": lambda: plots.threshold_forest(thresholds, at_threshold(wells, 1), 1),
        "cut-offs": lambda: plots.rates_by_cutoff(marker),
        "marker": lambda: plots.marker_distributions(marker),
        "marker's roc": lambda: plots.roc_with_cutoffs(marker),
    }


def drawn_texts(figure):
    """Each text that is really drawn, with its box in points. Ticks beyond an axis are not."""
    boxes, draw = {}, Text.draw

    def recorded(text, renderer):
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer).get_points() * 72 / figure.dpi
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", recorded)
        FigureCanvasAgg(figure).draw()
    return boxes


def faults(figure):
    boxes, corner = drawn_texts(figure), figure.get_size_inches() * 72
    for text, (low, high) in boxes.items():
        if text.get_fontsize() < 7:
            yield f"small: {text.get_text()}"
        if (low < -1).any() or (high > corner + 1).any():
            yield f"outside: {text.get_text()}"
    for (one, a), (other, b) in combinations(boxes.items(), 2):
        if (np.minimum(a[1], b[1]) - np.maximum(a[0], b[0]) > 0.5).all():
            yield f"overprinted: {one.get_text()} | {other.get_text()}"


@pytest.fixture(params=[85, 170])
def width(request):
    use_width(request.param)
    yield request.param
    use_width(None)


def test_no_text_is_small_cut_off_or_overprinted(width):
    wrong = {}
    for name, draw in drawings().items():
        figure = draw()
        assert figure.get_figwidth() * 25.4 == pytest.approx(width), name
        pages = [page() for page in getattr(figure, "pages", ())] or [figure]
        wrong[name] = [fault for page in pages for fault in faults(page)]
        wrong[name] += ["tall" for page in pages if page.get_figheight() > TALLEST]
    assert not "\n".join(f"{name}: {fault}" for name, own in wrong.items() for fault in own)


def test_faults_are_seen():
    figure = Figure(figsize=(2, 1))
    figure.text(0.1, 0.5, "Ultrasound")
    figure.text(0.3, 0.5, "Mammography, too long for the figure", size=6)
    assert [fault.split(":")[0] for fault in faults(figure)] == ["small", "outside", "overprinted"]


def test_eighty_long_names_stay_whole_and_run_over_pages(width):
    names = [LONG.format(1980 + at // 2, "AB"[at % 2]) for at in range(80)]
    table = pd.DataFrame({"study": names, "events": np.arange(80) % 17, "total": 40})
    figure = plots.proportions_forest({"binomial": metalib.fit_proportions(table)}, "rate")
    pages = [draw() for draw in figure.pages]
    shown = {"".join(text.get_text().split()) for page in pages for text in page.texts}
    assert {name.replace(" ", "") for name in names} <= shown
    assert max(page.get_figheight() for page in pages) <= TALLEST
    assert len({axes.get_xlim() for page in pages for axes in page.axes}) == 1


def test_text_is_measured_as_it_is_drawn():
    figure = Figure(dpi=600)
    text = figure.text(0, 0, "Müller-Wöhrmann 2019 (12/340)", size=8, family="DejaVu Sans")
    drawn = np.diff(drawn_texts(figure)[text][:, 0]).item() / 72
    assert text_width(text.get_text(), 8) == pytest.approx(drawn, rel=0.02)
    assert wrapped("x" * 40, 1, 8).replace("\n", "") == "x" * 40


def test_an_impossible_width_is_refused():
    with pytest.raises(metalib.InputError, match="in millimetres"):
        use_width(3.5)
