import numpy as np
import pytest
from matplotlib.text import Text

import metalib
from metalib.papers.copas2018.claims import without_later_cvd
from metalib.papers.copas2018.tables import TRIAL_NAMES
from metalib.plots.borrowing import borrowing_plots


def test_a_label_is_nearest_its_own_trial_or_is_joined_to_it():
    trials = metalib.load("hypertension").assign(study=TRIAL_NAMES)
    results = [metalib.borrowing_of_strength(each) for each in (trials, without_later_cvd(trials))]
    figure = borrowing_plots(results, ["Complete", "With gaps"])
    figure.draw_without_rendering()
    for axes, result in zip(figure.axes, results, strict=True):
        places = result.contributions()[["w_hat", "w"]]
        points = axes.transData.transform(places)
        assert sorted(label.get_text() for label in axes.texts) == sorted(TRIAL_NAMES)
        for label in axes.texts:
            assert label.xy == pytest.approx(tuple(places.loc[label.get_text()]))
            corners = Text.get_window_extent(label).get_points()
            distances = np.hypot(*(points - points.clip(*corners)).T)
            assert label.arrow_patch or places.index[distances.argmin()] == label.get_text()
