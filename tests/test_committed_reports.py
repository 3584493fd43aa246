"""reports/ holds what today's code computes. When this fails, run `make reports` and commit.

A quick build settles everything that is neither simulated nor sampled. Some seeded scenarios are
rerun in full, and short chains are compared within their Monte Carlo error.
"""

import json
import math
import re

import pandas as pd
import pytest

from metalib.base.resources import NOTEBOOKS
from metalib.papers.hamza2008 import claims as hamza2008
from metalib.papers.riley2007 import claims as riley2007
from metalib.simulation import bivariate, proportions, simulate

REPORTS = NOTEBOOKS.parent / "reports"
# The sections, and the ledger's "table, row, column", that depend on replications or draws.
RANDOM = {
    "pet_proportions": ("which-model", "Table 2|Text"),
    "telomerase_cd4_brma": ("does-the-boundary|counts-four", "Table [45]|Text"),
    "hypertension_borrowing": ("random-effects", "Table 2"),
    "fnac_cage_mrem": ("does-the-mrem", "$^"),
    "trisomy_paired_tests": (
        "part-two|the-paper-s-six|what-the-authors-ran",
        r".*\b[bef]\b|.*highest TPR odds",
    ),
}
OF_THE_RUN = "summary|the-paper-s-numbers|methods-and-sources|how-this-report"


def record_in(folder, name):
    return json.loads((folder / f"{name}.json").read_text("utf-8"))


def shown_numbers(folder, name):
    """The numbers that a reader sees in each section that a quick build leaves alone."""
    page = (folder / f"{name}.html").read_text("utf-8")
    _, *parts = re.split(r'<h2 id="(.*?)">', re.sub(r"(?s)<(pre|script).*?</\1>", "", page))
    return {
        anchor: re.findall(r"-?\d+(?:\.\d+)?", re.sub("<[^>]*>", " ", text).replace("−", "-"))
        for anchor, text in zip(parts[::2], parts[1::2], strict=True)
        if not re.match(f"{OF_THE_RUN}|{RANDOM[name][0]}", anchor)
    }


def as_printed(text):
    """Another processor may round the last decimal the other way."""
    decimals = len(text.partition(".")[2])
    return pytest.approx(float(text), abs=1.01 * 10**-decimals if decimals else 0)


def numbers(fit):
    return pd.DataFrame(fit["estimates"], dtype=float).unstack().to_dict()


def assert_same_posterior(quick, full):
    """Within four Monte Carlo errors of the two medians.

    Chains this short know their own error poorly, so they are credited with 25 effective draws at
    most. Four errors are then one posterior SD.
    """
    assert (quick["converged"], full["converged"]) == (False, True)
    for rate, errors in full["monte_carlo_error"].items():
        committed = full["estimates"][rate]
        of_quick = max(quick["monte_carlo_error"][rate]["estimate"], committed["se"] / 4)
        allowed = 4 * math.hypot(of_quick, errors["estimate"])
        assert quick["estimates"][rate]["estimate"] == pytest.approx(
            committed["estimate"], abs=allowed
        )


@pytest.mark.parametrize("name", sorted(path.stem for path in NOTEBOOKS.glob("*.py")))
def test_a_quick_build_agrees(name, quick_report):
    folder = quick_report(name)
    assert "fewer replications" in (folder / f"{name}.html").read_text("utf-8")
    quick, committed = record_in(folder, name), record_in(REPORTS, name)
    assert committed["parameters"]["quick"] is False

    assert list(quick["fits"]) == list(committed["fits"])
    for label, fit in committed["fits"].items():
        if fit["model"].endswith("Bayes"):
            assert_same_posterior(quick["fits"][label], fit)
        else:
            expected = pytest.approx(numbers(fit), rel=1e-4, abs=1e-6, nan_ok=True)
            assert numbers(quick["fits"][label]) == expected, label

    for rebuilt, entry in zip(quick["ledger"], committed["ledger"], strict=True):
        if not re.match(RANDOM[name][1], "{table}, {row}, {column}".format(**entry)):
            if entry["computed"] is not None:
                entry["computed"] = pytest.approx(entry["computed"], rel=1e-4, abs=1e-6)
            assert rebuilt == entry

    ours, theirs = shown_numbers(folder, name), shown_numbers(REPORTS, name)
    assert list(ours) == list(theirs)
    assert sum(map(len, theirs.values())) > 100
    for section, printed in theirs.items():
        assert list(map(float, ours[section])) == list(map(as_printed, printed)), section


@pytest.mark.parametrize(
    ("name", "scenarios", "claims_of"),
    [
        ("pet_proportions", proportions.PAPER_SCENARIOS[:12:5], hamza2008.coverages),
        (
            "telomerase_cd4_brma",
            (*bivariate.PAPER_SCENARIOS[2:22:2], bivariate.VIII_AS_PRINTED[0]),
            riley2007.table_4,
        ),
        ("telomerase_cd4_brma", bivariate.ACCURACY_SCENARIOS[:1], riley2007.table_5),
    ],
)
def test_seeded_scenarios_come_out_as_committed(name, scenarios, claims_of):
    committed = record_in(REPORTS, name)
    settings = {key: committed["parameters"][key] for key in ("replications", "seed")}
    claims = claims_of(simulate(scenarios, jobs=1, **settings))
    entries = {(e["table"], e["row"], e["column"]): e["computed"] for e in committed["ledger"]}
    shared = entries.keys() & claims.keys()
    assert len(shared) >= 20
    expected = pytest.approx({key: entries[key] for key in shared}, rel=1e-4, abs=1e-6)
    assert {key: claims[key].value for key in shared} == expected


def test_the_committed_row_e_matches_an_independent_sampler():
    """The values were computed outside metalib, from trisomy_completed.csv.

    No script was kept, and JAGS samples this row poorly as the paper writes it.
    """
    jags = [(35.3, 27.6, 45.1), (35.5, 24.2, 48.5), (5.0, 3.0, 8.0), (7.5, 5.2, 11.0)]
    fit = record_in(REPORTS, "trisomy_paired_tests")["fits"]["11 studies, row e"]
    terms = [f"{m}[{t}]" for m in ("sensitivity", "specificity") for t in ("humerus", "femur")]
    for term, percents in zip(terms, jags, strict=True):
        median, lower, upper = (percent / 100 for percent in percents)
        if term.startswith("specificity"):
            median, lower, upper = 1 - median, 1 - upper, 1 - lower
        ours, errors = fit["estimates"][term], fit["monte_carlo_error"][term]
        # The other run's error, in posterior SDs, is that of 2,000 effective draws.
        theirs = {"estimate": (median, 0.028), "lower": (lower, 0.06), "upper": (upper, 0.06)}
        for part, (value, in_sds) in theirs.items():
            allowed = 4 * math.hypot(errors[part], in_sds * ours["se"]) + 0.0005
            assert ours[part] == pytest.approx(value, abs=allowed), (term, part)
