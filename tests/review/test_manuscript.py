"""Reviews, read as the Word files that go to a journal. All the tables are synthetic."""

import io
import re

import docx
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from PIL import Image

import metalib
from metalib import plots
from metalib.base.resources import DATA
from metalib.publishing import figures
from metalib.review import manuscript
from metalib.review.quadas import at_low_risk

TRIALS = pd.DataFrame(
    {
        "study": [f"Synthetic {year}" for year in range(2001, 2009)],
        "treated_events": [3, 0, 7, 12, 0, 5, 9, 4],
        "treated_total": [100, 80, 150, 210, 60, 120, 200, 90],
        "control_events": [9, 4, 10, 30, 0, 6, 21, 11],
        "control_total": [100, 82, 148, 205, 60, 118, 199, 91],
        "risk_of_bias": ["low", "high", "low", "low", "high", "some concerns", "low", "low"],
        "setting": ["ward", "clinic"] * 4,
    }
)


class Read:
    def __init__(self, file):
        document = docx.Document(file)
        self.sections, heading = {}, ""
        for paragraph in document.paragraphs:
            if paragraph.style.name == "Heading 1":
                heading = paragraph.text
            else:
                self.sections[heading] = f"{self.sections.get(heading, '')}{paragraph.text}\n"
        self.tables = [
            [[cell.text.replace("\xa0", " ") for cell in row.cells] for row in table.rows]
            for table in document.tables
        ]
        self.text = " ".join([*self.sections.values(), *map(str, self.tables)])

    def row(self, label):
        return next(row for table in self.tables for row in table if row[0] == label)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Analyses a table. Its figures are laid out, but one pixel is saved in place of each."""
    pixel = io.BytesIO()
    Image.new("L", (1, 1)).save(pixel, "png")

    def analysed(source, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(figures._Drawing, "saved", lambda *_: pixel.getvalue())
            paths = metalib.analyze(source, out=tmp_path_factory.mktemp("review"), **options)
        review = Read(next(path for path in paths if path.suffix == ".docx"))
        assert not re.search(r"\b(nan|inf|None)\b|\de[+-]\d|(CI|\() ?0\.0+ to|`|-p ", review.text)
        return review

    return analysed


@pytest.fixture(scope="module")
def trials(read, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    TRIALS.assign(size=TRIALS.treated_total).to_csv(folder / "trials.csv", index=False)
    (folder / "trials.toml").write_text(
        'format = 1\nfile = "trials.csv"\nwhere = "size<210"\n[analysis]\ncovariate = "setting"\n'
        '[[sensitivity]]\nname = "Peto"\nmodel = "peto"\n'
        '[[sensitivity]]\nname = "Risks"\neffect = "RR"\n'
    )
    return read(folder / "trials.toml")


KEPT = TRIALS[TRIALS.treated_total < 210]


def test_a_two_arm_review_counts_people_and_events(trials):
    assert (
        "7 studies had 1,598 participants: 28 events among 800 in the treatment arm and 61 events "
        "among 798 in the control arm"
    ) in trials.sections["Results"]
    assert trials.row("Synthetic 2002")[1:3] == ["0/80", "4/82"]


def test_the_summary_and_the_methods_say_what_where_excluded(trials):
    for section in ("Summary", "Methods"):
        assert (
            "“size<210” were analysed. That left out 1 study: Synthetic 2004."
            in (trials.sections[section])
        )


def test_each_subgroup_has_its_result_and_the_comparison_is_indirect(trials):
    for name, rows in KEPT.groupby("setting"):
        ratio = metalib.fit_outcomes(rows, model="exact")["ratio[effect]"].estimate
        said = f"{name} ({len(rows)} studies) gave a pooled odds ratio of {ratio:.2f}"
        assert said in trials.sections["Results"]
    assert "comparison is indirect" in trials.sections["Summary"]


def test_sensitivity_analyses_share_a_table_and_low_risk_is_added_unasked(trials):
    low = metalib.fit_outcomes(KEPT[KEPT.risk_of_bias == "low"], model="exact")["ratio[effect]"]
    peto = metalib.fit_outcomes(KEPT, model="peto")["ratio[effect]"]
    assert trials.row("Low risk of bias")[1] == "4"
    assert trials.row("Low risk of bias")[2].startswith(f"{low.estimate:.2f} (")
    assert trials.row("Peto")[2].startswith(f"{peto.estimate:.2f} (")
    # A risk ratio must not stand in the column of the odds ratios.
    assert trials.row("Analysis")[2:] == ["Odds ratio", "Risk ratio"]
    assert trials.row("Risks")[2] == ""
    assert "“Risks”, of 7 studies, gave a pooled risk ratio of" in trials.sections["Results"]


def test_the_cumulative_analysis_starts_from_the_first_three_studies(trials):
    ratio = metalib.fit_outcomes(KEPT[:3], model="exact")["ratio[effect]"].estimate
    assert f"end of 2003, 3 studies gave a pooled odds ratio of {ratio:.2f}" in trials.text


def assert_references_match(review):
    cited = manuscript.citations(review.sections["Methods"])
    assert cited
    assert cited <= manuscript.sources().keys()
    entries = {manuscript.sources()[key].replace("*", "") for key in cited}
    assert set(review.sections["References"].splitlines()) == entries


def test_the_references_are_those_that_the_methods_cite(trials):
    assert_references_match(trials)
    assert "Stijnen T" in trials.sections["References"]
    assert "Reitsma" not in trials.text


def test_accuracy_has_grades_table_and_says_whom_a_covariate_left_out(read, hard):
    review = read(hard / "accuracy_covariate_gaps.csv", covariate="x")
    assert "leaves out 3 of the 10 studies" in review.sections["Summary"]
    assert review.row("Test result")[-2:] == ["Participants (studies)", "Certainty (GRADE)"]
    assert review.row("True positives")[-2:] == ["1,700 (10 studies)", ""]
    assert_references_match(review)


def test_subgroups_are_reported_where_no_regression_can_be_fitted(read, hard):
    summary = read(hard / "proportions_separated.csv", covariate="grp").sections["Summary"]
    assert re.findall(r"gave a pooled proportion of ([\d.]+)%", summary) == ["0.0", "32.2"]
    assert "No meta-regression on grp could be fitted" in summary


def test_a_vast_interval_is_called_uninformative(read, hard):
    summary = read(hard / "ratios_two_studies.csv", level=0.999).sections["Summary"]
    assert "<0.0001 to >1,000,000" in summary
    assert "uninformative" in summary


def test_an_ordinary_interval_is_not(trials):
    assert "uninformative" not in trials.text


def test_each_group_has_its_own_unit(read):
    table = pd.DataFrame(
        {
            "study": list("ABC") * 2,
            "outcome": ["death"] * 3 + ["nausea"] * 3,
            "events": [11, 12, 10, 310, 312, 311],
            "total": [100_000] * 3 + [1000] * 3,
        }
    )
    review = read(table, by="outcome")
    assert re.fullmatch(r"11\.0 \(.*\) per 100,000", review.row("death")[2])
    assert re.fullmatch(r"31\.1 \(.*\) %", review.row("nausea")[2])
    assert "comparison between them is indirect" in review.sections["Results"]


def test_outcomes_with_one_measure_share_an_overview_and_know_what_is_better(read, monkeypatch):
    sides, draw = [], plots.outcome_forest

    def recorded(*arguments, better, **options):
        sides.append(better)
        return draw(*arguments, better=better, **options)

    monkeypatch.setattr(plots, "outcome_forest", recorded)
    trials = TRIALS.iloc[:, :5]
    table = pd.concat([trials[:3].assign(outcome="healed"), trials[5:].assign(outcome="walking")])
    review = read(table, by="outcome", better="higher", model="peto")
    assert [row[0] for row in review.tables[0]] == ["Outcome", "healed", "walking"]
    assert review.sections["Methods"].count("We estimated the pooled odds ratio") == 1
    assert sides == ["higher", "higher"]


def test_tests_have_readable_names_and_an_indirect_comparison_says_so(read):
    table = pd.read_csv(DATA / "templates" / "paired.csv").drop(columns=["both_tp", "both_fp"])
    table.columns = table.columns.str.replace("mri", "magnetic_resonance_imaging")
    table.loc[0, table.columns.str.startswith("ct_")] = np.nan
    review = read(table, model="normal")
    count = len(table)
    assert (
        f"CT with magnetic resonance imaging is partly indirect: {count - 1} of its {count} studies"
    ) in review.sections["Summary"]
    assert not re.search(r"\bCt\b|_resonance", review.sections["Results"] + str(review.tables))
    assert_references_match(review)


@pytest.mark.parametrize(
    ("columns", "low"),
    [
        ({"rob_PS": [1, 1, 2], "rob_RS": [1, 3, 1], "ac_PS": [2, 1, 1]}, [True, False, False]),
        ({"RoB D1": ["low", "high", "low"], "RoB overall": ["high", "low", None]}, [0, 1, 0]),
        ({"risk": ["low", "high", "low"], "bias_mm": [1, 2, 1]}, None),
    ],
)
def test_which_studies_are_at_low_risk(columns, low):
    chosen = at_low_risk(pd.DataFrame({"study": list("ABC"), **columns}))
    assert (None if chosen is None else chosen.tolist()) == low


@pytest.mark.parametrize(("better", "left"), [(None, "treatment"), ("higher", "control")])
def test_a_two_arm_forest_has_what_an_editor_expects(better, left):
    fit = metalib.fit_outcomes(TRIALS, model="mantel_haenszel")
    figure = plots.outcome_forest({"Pooled": fit}, "effect", "Odds ratio", better=better)
    texts = [text.get_text() for text in figure.texts]
    a, n, c, m = TRIALS.iloc[:, 1:5].to_numpy().T
    weights = (n - a) * c / (n + m)
    assert {"3/100", "40/1,010", f"{weights[0] / weights.sum():.1%}", "Not estimable"} <= set(texts)
    assert f"← Favours {left}" in texts
    assert "Heterogeneity: I² = " in texts[-1]
    assert ("if fewer events are better" in texts[-1]) == (better is None)


def odd_counts(groups):
    """A few rows of events and non-events, many of them 0, with a covariate that has gaps."""
    cell = st.sampled_from([0, 0, 1, 2, 9, 400])
    row = st.tuples(*[cell] * 2 * groups, st.sampled_from(["a", "b", None]))
    return st.lists(row, min_size=1, max_size=5)


def _table(kind, rows):
    *cells, group = map(pd.Series, zip(*rows, strict=True))
    if kind == "accuracy":
        columns = dict(zip(("tp", "fn", "fp", "tn"), cells, strict=True))
    elif kind == "estimates":
        columns = {"estimate": cells[0] - cells[1], "se": 0.01 + cells[1]}
    else:
        arms = ("treated_", "control_") if kind == "arms" else ("",)
        columns = {}
        for arm, events, others in zip(arms, cells[::2], cells[1::2], strict=True):
            columns |= {f"{arm}events": events, f"{arm}total": events + others + 1}
    labels = [f"Synthetic {2000 + at}" for at in range(len(rows))]
    return pd.DataFrame({"study": labels, **columns, "site": group})


@pytest.mark.parametrize("kind", ["proportions", "estimates", "arms", "accuracy"])
# A review is too slow to be built again and again while a failure is shrunk.
@settings(max_examples=4, phases=[Phase.generate])
@given(data=st.data(), level=st.sampled_from([0.95, 0.999]))
def test_a_table_that_can_be_fitted_can_be_reviewed(read, kind, data, level):
    table = _table(kind, data.draw(odd_counts(1 + (kind in ("arms", "accuracy")))))
    try:
        metalib.fit(table, level=level)
    except metalib.MetalibError:
        assume(False)
    covariate = "site" if table.site.nunique() > 1 else None
    assert read(table, level=level, covariate=covariate).sections["Results"].strip()
